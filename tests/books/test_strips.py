"""A strip gives what its months give, wherever it is a key. All prices here are simulated."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayeskf as bk
from bayeskf.cli import main
from tests.cases import TRUTH, gas_like

pytestmark = pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")

STRIP, MONTHS = bk.Strip("2025-05", "NGN25"), ["NGK25", "NGM25", "NGN25"]
DAYS = np.array([31, 30, 31]) / 92
FIXED = bk.SchwartzSmith(priors={k: x for k, x in TRUTH.items() if k != "error_sd"})


def fit_to(end="2025-03-12"):
    return bk.SchwartzSmith().at(gas_like(end), TRUTH)


def by_month(units, weights=DAYS):
    return dict(zip(MONTHS, units * weights, strict=True))


@settings(max_examples=3)
@given(st.lists(st.integers(1, 9), min_size=3, max_size=3), st.booleans())
def test_paths_are_the_weighted_mean_until_the_first_month_expires(weights, pricing):
    keys = [bk.Strip("NG02", "NG04", weights), STRIP, *MONTHS]
    options = {"measure": "pricing" if pricing else "real_world", "draws": 4, "seed": 0}
    drawn = fit_to().forecast(until="2025-04-30", contracts=keys, **options)
    prices = drawn["price"].to_numpy()[0]
    assert_allclose(prices[..., 0], prices[..., 2:] @ weights / sum(weights))
    assert_allclose(prices[..., 1], prices[..., 2:] @ DAYS)
    assert np.isnan(prices[0, :, 1]).tolist() == list(drawn["date"] > pd.Timestamp("2025-04-28"))
    assert_allclose(drawn["maturity"][:, 1], drawn["maturity"][:, 2])
    again = fit_to().forecast(until="2025-04-30", contracts=drawn["contract"].values, **options)
    assert again.identical(drawn)  # a result's labels are keys


def test_the_fitted_curve_and_the_plots_take_a_strip():
    fit = fit_to()
    curve = fit.curve([0.5, STRIP, *MONTHS], draws=3, seed=0)
    assert_allclose(curve[..., 1], curve[..., 2:].to_numpy() @ DAYS)
    assert_allclose(curve[..., 0], fit.curve(0.5, draws=3, seed=0)[..., 0])
    observed = bk.plot.forecast(fit, 2, contracts=[STRIP]).axes[0].lines[0].get_ydata()
    assert observed[-1] == pytest.approx(fit.panel.prices.iloc[-1, 1:4] @ DAYS)


def test_risk_hedges_and_spreads_are_those_of_the_months():
    fit, options = fit_to(), {"draws": 2000, "steps": 3}
    whole, parts = (bk.risk(fit, x, **options) for x in ({STRIP: 92}, by_month(92)))
    assert_allclose(whole["profit"], parts["profit"], atol=1e-9)
    assert_allclose(whole["value"], parts["value"].sum())
    whole, parts = (bk.hedge(fit, x, "NGU25", 3) for x in ({STRIP: 92}, by_month(92)))
    assert_allclose(whole["position"], parts["position"])
    exact = bk.hedge(fit, by_month(92), [STRIP, "NGU25"], 3)
    assert_allclose(exact["position"][0, 0], [-92, 0], atol=1e-6)
    whole = bk.spread_forecast(fit, (STRIP, "NGU25"), seed=0, **options)
    parts = bk.spread_forecast(fit, weights=by_month(1) | {"NGU25": -1}, seed=0, **options)
    assert_allclose(whole["current"], parts["current"])
    assert_allclose(whole["p_rise"], parts["p_rise"], atol=2e-3)


def test_linked_products_take_strips():
    panels = {"a": gas_like(), "b": gas_like().sel(contracts=4)}
    params = {"a": TRUTH, "b": TRUTH | {"lead_effect": np.array([[0.3, 0.5], [0.6, -0.2]])}}
    desk = bk.Linked(bk.SchwartzSmith()).at(panels, params)
    books = {("b", STRIP): 92}, {("b", k): x for k, x in by_month(92).items()}
    whole, parts = (bk.risk(desk, x, draws=400)["profit"] for x in books)
    assert_allclose(whole, parts, atol=1e-9)
    whole, parts = (bk.hedge(desk, x, [("a", STRIP)])["position"] for x in books)
    assert_allclose(whole, parts)
    with pytest.raises(bk.DataError, match="could be of 'a', 'b'"):
        bk.risk(desk, {STRIP: 1})
    with pytest.warns(bk.FitWarning, match="no column for NGQ25 on"):
        bk.price_option(desk, ("b", bk.Strip("NGN25", "NGQ25")), 70, "2025-03-13", paths=100)
    cases = [(STRIP, {"expiry": "2025-03-26"}), ("nearest", {"average": ("2025-03", "2025-03")})]
    for key, terms in cases:
        strike = float(bk.price_option(desk["a"], key, 70, draws=1, **terms)["forward"][0, 0])
        exact = bk.price_option(desk["a"], key, strike, draws=1, **terms).isel(chain=0, draw=0)
        found = bk.price_option(desk, ("a", key), strike, paths=4000, **terms).squeeze()
        assert abs(found["price"] - exact["price"]) < 4 * found["price_mcse"]
        assert_allclose(found["forward"], strike)
        assert_allclose(found["delta"], exact["delta"], rtol=0.1)


def test_a_backtest_rolls_a_strip_of_labels_and_keeps_one_of_codes():
    panel, rolling = gas_like(), bk.Strip("NG02", "NG03")
    options = {"horizons": 1, "start": len(panel) - 14, "refit_every": 99, "paths": 400, "seed": 0}
    options |= {"garch": False, "bekk": False, "starts": 1, "progressbar": False}
    books = {"strip": {STRIP: 92}, "months": by_month(92), "rolling": {rolling: 1}}
    hedges = {"x": ({STRIP: 92}, [rolling])}
    asked = {"books": books, "hedges": hedges, "spreads": [(rolling, "NG06")], "scale": "price"}
    result = bk.backtest(FIXED, panel, regression_dates=10, **asked, **options)
    rows = {k: x.select_dtypes(float) for k, x in result.book_forecasts.groupby("book")}
    assert_allclose(rows["strip"], rows["months"], atol=1e-9)
    params = bk.mle(FIXED, panel.rows(0, len(panel) - 14), starts=1).params
    profits = result.book_forecasts.query("book == 'rolling'").groupby("origin")["profit"].first()
    spreads = result.spreads.forecasts.set_index("date")["observed"]
    for origin, days in {"2025-02-24": [30, 31], "2025-03-03": [31, 30]}.items():
        prices = panel.prices.loc[origin:, ["NG02", "NG03"]][:2] @ days / 61
        assert profits[origin] == pytest.approx(prices.diff().iloc[1])
        assert spreads[origin] == pytest.approx(prices.iloc[0] - panel.prices.loc[origin, "NG06"])
        then = bk.hedge(FIXED.at(panel.sel(end=origin), params), *hedges["x"])["position"]
        found = result.hedge_positions.set_index("origin").loc[origin, "position"]
        assert found == pytest.approx(float(then.mean()), rel=1e-3)
    with pytest.raises(bk.ModelError, match="scale='price'"):
        bk.backtest(FIXED, panel, spreads=[(rolling, "NG06")], **options)


@pytest.mark.parametrize(
    ("strip", "message"),
    [
        (("2025-03", "2025-06"), "2025-03 expired on 2025-02-26"),
        (("2025-07", "2025-05"), "backwards, from 2025-07 to 2025-05"),
        (("2025-05", "2025-07", [1, 2]), "has 3 months, .* and 2 weights"),
        (("2025-05", "2025-07", [1, -1, 1]), "none negative"),
        (("2025-05", "2025-06", {"2025-06": 1, "2025-05": 2}), "in the order of its months"),
        (("2025-05", 0.77), "delivery month of 0.77y"),
        ((("a", "2025-05"), "2025-07"), "one contract"),
        (("2025-04", "2025-07"), "NGJ25 expires on 2025-03-27, within the horizon"),
    ],
)
def test_a_bad_strip_is_refused(strip, message):
    with pytest.raises(bk.DataError, match=message):
        bk.risk(fit_to(), {bk.Strip(*strip): 1}, until="2025-04-10")


def test_months_that_are_not_listed_or_not_known():
    def fit_of(codes, **options):
        cells = pd.DataFrame(70.0, pd.bdate_range("2024-01-08", periods=3, name="date"), codes)
        rows = cells.rename_axis(columns="contract").stack().rename("price").reset_index()
        return bk.SchwartzSmith().at(bk.read_panel(rows, **options), TRUTH)

    corn = bk.price_option(fit_of(["ZCH24", "ZCK24", "ZCN24"]), "2024-03..2024-07", 70, 0.1)
    assert list(corn["contract"]) == ["ZCH24", "ZCK24", "ZCN24"]
    expiries = {"XXH24": "2024-03-14", "XXU24": "2024-09-13", "XXH25": "2025-03-14"}
    with pytest.raises(bk.DataError, match="spans 2024-04"):
        fit_of(list(expiries), expiries=expiries).forecast(1, contracts="2024-03..2024-09")
    with pytest.raises(bk.DataError, match="delivery month of CL02"):
        bk.SchwartzSmith().at(bk.example_panel(dates=9), TRUTH).forecast(1, contracts="CL02..CL03")
    with pytest.raises(bk.ModelError, match=r"not of the strip 2025-05\.\.NGN25"):
        fit_to().forecast_moments(1, contracts=STRIP)


def test_the_commands_take_strips_and_averages(tmp_path, capsys):
    (fit := fit_to()).save(path := tmp_path / "fit.nc")

    def run(command, line):
        assert main([command, str(path), *line.split(), "-o", "-"]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    table = run("hedge", "--position NGK25..NGN25@1/2/1=100 --using NGK25,NGM25..NGM25,NGN25")
    assert_allclose(table["position"], [-25, -50, -25])
    table = run("price", "--contract 2025-05..NGN25 --strike 70 --expiry 0.1 --draws 2")
    expected = bk.price_option(fit, STRIP, 70, 0.1, draws=1).squeeze()
    assert_allclose(table[[f"delta_{x}" for x in MONTHS]].iloc[0], expected["delta"])
    assert_allclose(table["delta"], expected["delta"].sum())
    table = run("price", "--contract nearest --strike 60,70 --average 2025-03 --rate 0.1 --draws 2")
    expected = bk.price_option(fit, "nearest", [60, 70], average=["2025-03"] * 2, rate=0.1, draws=1)
    assert_allclose(table[["mean", "rho"]].T, expected[["price", "rho"]].to_dataarray().squeeze())
    command = ["price", str(path), "--contract", "NGK25", "--strike", "70"]
    assert main(command) == 2
    assert main([*command, "--expiry", "0.05,0.1", "--draws", "2"]) == 0
    assert f"NGK25 ({fit.panel.prices['NG02'].iloc[-1]:.6g} on " in capsys.readouterr().err
