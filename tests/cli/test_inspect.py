"""``bayeskf inspect``, and how the commands take their data."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest

import bayeskf as bk
from bayeskf.cli import main
from tests.data.samples import CASES


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(CASES, tmp_path / "cases"))

    def run(line, status=0):
        assert main(shlex.split(line)) == status
        return capsys.readouterr()

    return run


@pytest.mark.parametrize(
    "data",
    [
        "04_per_contract",
        "04_per_contract/*.csv",
        "04_per_contract/CLK2024.csv 04_per_contract/CLM2024.csv",
    ],
)
def test_inspect_prints_what_would_be_read(data, run):
    out = run(f"inspect {data}").out
    assert out.startswith("Panel: 2 dates x 2 contracts")
    assert re.search(r"2024-03-15 +80\.45 +79\.95", out)
    assert re.search(r"2024-03-15 +2024-04-22 +2024-05-21", out)


def test_inspect_takes_the_options_of_fit(run):
    out = run(
        "inspect 09_old_wti_expiry.csv --expiries CLZ01=2001-11-20 --contracts 1 --start 2001-11-19"
    ).out
    assert re.search(r"Expiries\n +CL01\n2001-11-19 +2001-11-20", out)
    out = run("inspect 10_prices.csv --product GC --delivery-months GJMQVZ").out
    assert re.search(r"2024-03-18 +2024-04-26 +2024-06-26", out)


@pytest.mark.parametrize(
    "line",
    [
        "05_cfe_labels.csv",
        "07_extra_columns.csv",
        "11_monthly_dates.csv",
        "13_two_blocks.csv --dt 1/52",
        "14_gbk.csv",
    ],
)
def test_the_commands_that_a_refusal_shows_work(line, run):
    err = run(f"inspect {line}", 1).err
    commands = re.findall("`bayeskf (.*?)`", err)
    assert commands
    assert err.count("\n") == 1
    for command in commands:
        assert run(command).out.startswith("Panel: ")


def test_an_output_may_not_replace_a_file_of_the_folder(run):
    line = "fit 04_per_contract --model gbm -o 04_per_contract/CLK2024.csv"
    assert "would overwrite" in run(line, 2).err


def test_inspect_imports_no_model():
    code = (
        "import sys; from bayeskf.cli import main\n"
        "status = main(['inspect', sys.argv[1]])\n"
        "sys.exit(status or ' '.join({'pymc', 'pytensor', 'numba'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, CASES / "04_per_contract"], capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")


def test_stale_quotes_are_named_and_dropped_on_request(run):
    panel = bk.example_panel(dates=100, contracts=4)
    prices = panel.prices
    prices.iloc[-3:] = prices.iloc[-4].to_numpy()
    panel.with_prices(prices).to_long().to_csv("stopped.csv", index=False)
    assert "3 stale dates" in run("inspect stopped.csv").out
    out = run("inspect stopped.csv --drop-stale").out
    assert "stale" not in out
    assert "with 3 blank dates" in out
