import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from bayeskf.cli import main
from tests.pricing.fits import field

PANEL = bk.example_panel(dates=80, contracts=4)
FEW_DRAWS = "--draws 60 --tune 100 --chains 2 --seed 0"
COMMAND = [sys.executable, "-m", "bayeskf"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Prices, and the maximum-likelihood fits of two models."""
    path = tmp_path_factory.mktemp("cli")
    PANEL.to_long().to_csv(path / "oil.csv", index=False)
    for name in ("two-factor", "gbm"):
        fit = ["fit", str(path / "oil.csv"), "--model", name, "--method", "mle"]
        assert main([*fit, "-o", str(path / f"{name}.nc")]) == 0
    return path


@pytest.fixture
def run(folder, monkeypatch, capsys):
    """A function from a command line and its expected status to stdout and stderr."""
    monkeypatch.chdir(folder)

    def run(line, status=0):
        try:
            returned = main(line.split())
        except SystemExit as stop:
            returned = stop.code
        captured = capsys.readouterr()
        assert returned == status, captured.err
        return captured

    return run


def table(captured):
    return pd.read_csv(io.StringIO(captured.out))


def test_demo_prints_both_fits_and_draws(run, folder):
    out, err = run(f"demo {FEW_DRAWS}")
    assert all(word in out for word in ("true", "posterior mean", "MLE", "kappa", "1.5000"))
    assert "Sampling the posterior" in err
    assert (folder / "forecast.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_fit_uses_the_futures_model_unless_told_otherwise(run):
    run("fit oil.csv --end 2023-03 --method map -o usual.nc")
    assert bk.load("usual.nc").model == bk.read_model("futures-betas")


def test_fit_passes_on_its_options_and_warns_plainly(run):
    part = "--start 2023-02 --end 2023-03 --contracts CL01,CL03,CL04 --dt 1/250"
    out, err = run(f"fit oil.csv --model two-factor {part} {FEW_DRAWS} --diagnose -o post.nc")
    post = bk.load("post.nc")
    expected = bk.read_panel("oil.csv", dt=1 / 250)
    assert post.panel == expected.sel(
        start="2023-02", end="2023-03", contracts=["CL01", "CL03", "CL04"]
    )
    assert "2 chains x 60 draws" in out
    assert "autocorrelation" in out
    assert "warning: The effective sample size" in err
    assert ".py" not in err


def test_the_readers_errors_name_the_flag_that_settles_them(run, folder):
    wide = PANEL.prices.set_axis(list("abcd"), axis=1)
    wide.iloc[5, 0] = -1
    wide.to_csv(folder / "wide.csv", sep=";", decimal=",")
    line = "fit wide.csv --model gbm --method mle"
    assert "--maturities" in run(line, 1).err
    line += " --maturities 1,2,3,4 --unit months"
    assert "--drop-nonpositive" in run(line, 1).err
    assert "sigma" in run(f"{line} --drop-nonpositive").out


def test_forecast_is_the_librarys(run, folder):
    got = table(run("forecast two-factor.nc --steps 3 --seed 1 --level 0.8 -o - --plot fan.svg"))
    drawn = bk.load("two-factor.nc").forecast(3, seed=1)
    assert list(got["contract"]) == ["spot", *PANEL.contracts] * 3
    got, over = got[got["contract"] != "spot"], ("chain", "draw")
    np.testing.assert_allclose(got["lower"], drawn["price"].quantile(0.1, over).to_numpy().ravel())
    np.testing.assert_allclose(got["maturity"], drawn["maturity"].to_numpy().ravel())
    assert "<svg" in (folder / "fan.svg").read_text()
    assert "2y" in run("forecast two-factor.nc --steps 1 --maturities 1,2").out


@pytest.mark.slow
def test_forecast_of_a_spread_has_the_spread(run):
    run("fit oil.csv --model spread --method map -o spread.nc")
    got = table(run("forecast spread.nc --steps 1 -o -")).set_index("contract")["mean"]
    assert got["CL01-CL02"] == pytest.approx(got["CL01"] - got["CL02"])


def test_compare_takes_aic_for_estimates(run):
    got = table(run("compare gbm.nc two-factor.nc -o -"))
    assert list(got["fit"]) == ["two-factor.nc", "gbm.nc"]
    assert got["aic"].is_monotonic_increasing


def test_backtest_writes_scores(run, folder):
    run("backtest oil.csv --model gbm --horizons 1,2 --test-start 2023-04-17 -o s.csv --plot s.png")
    # The last date follows a roll, and its new contract has no earlier price to be scored against.
    assert list(pd.read_csv("s.csv")["n"]) == [5 * 4 - 1, 4 * 4 - 1]
    assert (folder / "s.png").exists()


def test_backtest_scores_spreads_by_period(run):
    command = "backtest oil.csv --model gbm --horizons 1 --test-start 2023-04-17 -o -"
    got = table(run(f"{command} --spreads --by month --no-garch"))
    assert got[["month", "n"]].to_numpy().tolist() == [["2023-04", 5 * 3 - 1]]
    assert "coverage_99" in got
    assert "garch_crps" not in got


@pytest.mark.slow
def test_backtest_tests_leads_and_scores_a_book(run):
    command = "backtest oil.csv --model gbm --horizons 1 --test-start 2023-04-17 --no-garch -o -"
    assert list(table(run(f"{command} --lead"))["score"]) == ["squared_error", "crps", "log_score"]
    command += " --position CL04=1000"
    assert list(table(run(command))["level"]) == [0.95, 0.99]
    got = table(run(f"{command} --using CL02 --regression-dates 30"))
    options = {"horizons": 1, "start": "2023-04-17", "garch": False, "regression_dates": 30}
    hedges = {"book": ({"CL04": 1000}, "CL02")}
    expected = bk.backtest(bk.read_model("gbm"), PANEL, hedges=hedges, **options).hedges
    np.testing.assert_allclose(got[expected.columns], expected, rtol=1e-4)
    assert "which a book's replaces" in run(f"{command} --spreads", 2).err


def test_simulated_panels_read_back(run):
    run("simulate gbm.nc --seed 3 --param sigma=0.1 -o again.csv")
    fit = bk.load("gbm.nc")
    expected = fit.model.simulate(fit.panel, fit.params | {"sigma": 0.1}, seed=3)
    np.testing.assert_allclose(bk.read_panel("again.csv").prices, expected.prices)
    out, err = run("simulate --model gbm --param mu=0.5 --like oil.csv --contracts 2 --seed 0")
    assert bk.read_panel(io.StringIO(out)).shape == (80, 2)
    assert "mu = 0.5\n" in err
    assert run("simulate --seed 1").out == run("simulate --seed 1").out != run("simulate").out


def test_labels_never_become_formulas(run):
    labels = dict(zip(PANEL.contracts, ["=1+1", "+a", "-b", "@c"], strict=True))
    PANEL.to_long().replace({"contract": labels}).to_csv("odd.csv", index=False)
    got = table(run("simulate --like odd.csv"))
    assert set(got["contract"]) == {f"'{label}" for label in labels.values()}


def test_a_printed_model_file_reads_back(run, folder):
    assert "nelson-siegel-seasonal-drift" in run("models").out
    (folder / "mine.toml").write_text(run("models surface").out, "utf-8")
    assert bk.read_model("mine.toml") == bk.Surface()


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required: COMMAND"),
        ("fit absent.csv --model gbm", 1, "absent.csv"),
        ("fit oil.csv --model gmb", 1, "Did you mean 'gbm'"),
        ("fit oil.csv --model oil.csv", 1, "not valid TOML"),
        ("fit oil.csv --model gbm -o ./oil.csv", 2, "would overwrite"),
        ("fit oil.csv --model gbm -o absent/fit.nc", 2, "Cannot write"),
        ("fit oil.csv --model gbm -o .", 2, "folder"),
        ("fit oil.csv --model gbm -o -", 2, "netCDF"),
        ("fit oil.csv --model gbm --draws 0", 2, "at least 1"),
        ("fit oil.csv --model gbm --dt 1/0", 2, "expected a number"),
        ("fit oil.csv --model gbm --method mle --draws 5", 2, "only to --method nuts"),
        ("fit oil.csv --model gbm --start 2031", 1, "No date lies within"),
        ("forecast oil.csv", 1, "not a netCDF file"),
        ("forecast gbm.nc -o gbm.nc", 2, "would overwrite"),
        ("forecast gbm.nc --level 90", 2, "between 0 and 1"),
        ("forecast gbm.nc --plot fan.doc", 2, ".png"),
        ("compare gbm.nc gbm.nc", 2, "two different"),
        ("compare gbm.nc two-factor.nc --ic loo", 1, "needs a result of bk.sample"),
        ("simulate gbm.nc --model gbm", 2, "not both"),
        ("simulate --param kapa=1", 1, "Did you mean 'kappa'"),
        ("simulate --dt 1", 2, "--like"),
        ("demo -o absent/fan.png", 2, "Cannot write"),
    ],
)
def test_a_mistake_gives_one_line_before_any_work(run, line, status, message):
    out, err = run(line, status)
    assert not out
    assert message in err
    assert err.count("\n") == 1


@pytest.mark.parametrize("arguments", ["--help", "--version", "models", "fit --help"])
def test_quick_answers_import_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "bayeskf", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.stdout
    assert "bayeskf.cli" in imported
    assert not imported & {"pymc", "pytensor", "pandas", "matplotlib"}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, "models"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_an_interrupt_is_quiet_and_keeps_the_old_fit(folder):
    before = (folder / "gbm.nc").read_bytes()
    arguments = ["fit", "oil.csv", "--model", "gbm", "--tune", "2000000", "-o", "gbm.nc"]
    # The real sampler runs, and gets the signal once it has asked for a starting point.
    program = f"""
import os, signal, sys, threading
from bayeskf.cli import main
from bayeskf.inference.whitening import Whitened

timer, start = threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT]), Whitened.start
first = threading.Lock()
Whitened.start = lambda *x: (first.acquire(False) and timer.start(), start(*x))[1]
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(main({arguments}))
"""
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=folder, capture_output=True, timeout=300
    )
    assert (done.returncode, done.stdout) == (130, b"")
    assert b"Traceback" not in done.stderr
    assert (folder / "gbm.nc").read_bytes() == before


@pytest.mark.slow
def test_covariates_go_from_a_file_to_a_forecast(run, folder):
    weeks = pd.date_range("2022-12-30", periods=24, freq="7D", name="date")
    stocks = pd.DataFrame({"stocks": np.sin(np.arange(24.0))}, weeks)
    stocks.assign(unit="barrels").to_csv(folder / "stocks.csv")
    fit = "fit oil.csv --model two-factor --method mle --covariates stocks.csv"
    assert "covariate_shift[xi, stocks]" in run(f"{fit} --shift stocks -o stocks.nc").out
    saved = bk.load("stocks.nc")
    assert saved.panel.covariates.equals(PANEL.with_covariates(stocks).covariates)
    ours = table(run("forecast stocks.nc --steps 9 --covariates stocks.csv --seed 0 -o -"))
    run("forecast stocks.nc --covariates last --plot held.png")
    expected = saved.forecast(9, covariates=stocks, seed=0)["spot"].mean(["chain", "draw"])
    np.testing.assert_allclose(ours.loc[ours["contract"] == "spot", "mean"], expected)
    assert "On the command line: --covariates" in run("forecast stocks.nc", 1).err
    assert "would not use --covariates" in run(fit, 2).err
    assert "needs a file of --covariates" in run("fit oil.csv --drift stocks", 2).err
    assert "no column 'stock'" in run(f"{fit} --shift stock", 1).err
    assert "would overwrite" in run(f"{fit} --shift stocks -o stocks.csv", 2).err
    (folder / "own.toml").write_text('model = "GBM"\n[covariates]\ndrift = ["stocks"]')
    line = "backtest oil.csv --model own.toml --covariates stocks.csv --horizons 3 --no-garch"
    assert "holds 'stocks' at the value known at its origin" in run(line).err


def test_covariates_from_two_files(run, folder):
    months = pd.date_range("2022-12-01", periods=7, freq="MS", name="date")
    for name, values in {"a": [0, 1, 0, 2, 1, 0, 1], "b": [1, 0, 0, 3, 1, 1, 2]}.items():
        pd.DataFrame({name: values}, months).to_csv(folder / f"{name}.csv", date_format="%d/%m/%Y")
    files = "--covariates a.csv --covariates b.csv --dayfirst"
    fit = "fit oil.csv --model gbm --method mle --shift a --shift b"
    run(f"{fit} {files} -o ab.nc")
    assert bk.load("ab.nc").model.covariates.shift == ("a", "b")
    assert "2023-05-01" in run(f"forecast ab.nc --steps 6 {files}").out
    assert "Two files of --covariates have the column 'a'" in run(f"{fit} {files} {files}", 1).err


def test_a_price_with_no_mean_is_given_none(run, folder):
    fit = field("moving")
    fit.save(folder / "student.nc")
    done = run("forecast student.nc --steps 2 --seed 0 -o -")
    got = table(done)
    assert list(got) == ["date", "contract", "maturity", "lower", "median", "upper"]
    assert "no mean" in done.err
    expected = fit.forecast(2, seed=0)["spot"].median(["chain", "draw"])
    np.testing.assert_allclose(got.loc[got["contract"] == "spot", "median"], expected)


@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
def test_linked_products_give_what_the_library_gives(run, folder):
    bk.example_panel(1, dates=80, contracts=4).to_long().to_csv(folder / "gas.csv", index=False)
    (folder / "both.toml").write_text('model = "Linked"\n[curve]\nmodel = "GBM"\n')
    run("fit oil.csv gas.csv --model both.toml --method map -o from-file.nc")
    run("fit oil.csv gas.csv --linked --model gbm --method map -o desk.nc")
    desk, book = bk.load("desk.nc"), {("oil", "CL03"): 5, ("gas", 0.2): -4}
    assert desk.model == bk.load("from-file.nc").model == bk.Linked(bk.GBM())
    (folder / "desk.csv").write_text("contract,units\noil:CL03,2\ngas:0.2,-4\n")
    flags = "desk.nc --book desk.csv --position oil:CL03=3 -o -"
    found = run(f"risk {flags} --draws 4000 --seed 1")
    expected = bk.risk(desk, book, draws=4000, seed=1)["value_at_risk"]
    np.testing.assert_allclose(table(found)["value_at_risk"], expected)
    assert "The positions are worth" in found.err
    expected = bk.hedge(desk, book, [("gas", "CL04")], draws=1000)["position"].mean()
    np.testing.assert_allclose(table(run(f"hedge {flags} --using gas:CL04"))["position"], expected)
    assert (
        list(table(run("forecast desk.nc --steps 1 -o -"))["product"]) == ["oil"] * 4 + ["gas"] * 4
    )
    option = "--strike 0 --expiry 0.02 --paths 2000 -o -"
    expected = bk.price_spread_option(desk, [("oil", "CL03"), ("gas", "CL03")], 0, 0.02, paths=2000)
    found = table(run(f"price desk.nc --legs oil:CL03,gas:CL03 {option}"))
    np.testing.assert_allclose(found["mean"], expected["price"].mean())

    for line, status, message in [
        ("fit oil.csv --linked", 2, "at least two"),
        ("compare desk.nc from-file.nc", 1, "compared by 'loo'"),
        ("backtest oil.csv --model both.toml", 2, "links several products"),
        ("forecast desk.nc --plot x.png", 2, "no --plot"),
        ("risk desk.nc --position CL03=1", 1, "Write it as oil:CL03."),
        ("risk desk.nc --position tin:CL03=1", 1, "is not a (product, key)"),
    ]:
        assert message in run(line, status).err
