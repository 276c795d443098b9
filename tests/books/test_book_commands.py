import io

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from bayeskf.cli import main
from bayeskf.cli.values import position
from bayeskf.data.readers.positions import read_positions
from bayeskf.data.readers.request import Request
from tests.cases import TRUTH, coded


@pytest.fixture
def run(best, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    best.save("fit.nc")

    def run(command, flags, book="", status=0):
        (tmp_path / "book.csv").write_text(book, "utf-8-sig")
        assert main([command, "fit.nc", "-o", "-", *flags.split()]) == status
        out, err = capsys.readouterr()
        return err if status else pd.read_csv(io.StringIO(out))

    return run


def test_flags_and_files_add_up_to_one_book(run, best):
    flags = "--position CL03=400 --book book.csv --steps 3 --levels 0.9 --draws 2000"
    table = run("risk", flags, "Contract;Units\n\nCL03; 600\n1.5;-1e3\n")
    expected = bk.risk(best, {"CL03": 1000, 1.5: -1000}, 3, 0.9, draws=2000)
    np.testing.assert_allclose(table["value_at_risk"], expected["value_at_risk"])
    np.testing.assert_allclose(table["contribution_1.5y"], expected["contribution"][:, 1])


def test_a_hedge_is_tabulated(run, best):
    table = run("hedge", "--book book.csv --using CL02,0.3 --draws 20 --level 0.5", "CL06,1000")
    expected = bk.hedge(best, {"CL06": 1000}, ["CL02", 0.3], draws=20).isel(chain=0)
    assert list(table["contract"]) == ["CL02", "0.3y"]
    np.testing.assert_allclose(table["position"], expected["position"].mean("draw"))
    np.testing.assert_allclose(table["upper"], expected["position"].quantile(0.75, "draw"))
    np.testing.assert_allclose(table["variance_removed"], expected["variance_removed"].mean())


def test_a_bad_book_is_named(run):
    for book, message in [
        ("CL03,1,000", "two columns, the contract and its units, and this has 3, as in row 1"),
        ("CL3,ten\nCL04,1", "'ten' in row 1, column 2 is not a number"),
        ("CL03\nCL04,1", "no value in row 1"),
        ("CL03;25.000\nCL04;-1.000", "--decimal"),
        ("CL03\t25.000", "thousands separator"),
        ("a,b\n10,0.5", "do not say which is which"),
        ("contract,price\nCL03,70", "does not name units"),
        ("contract,side,units\nCL03,sell,5", "this has 3"),
        ("CL03,1\n#N/A,5", "no contract '#N/A'"),
        ("CL09,1", "no contract 'CL09'"),
        ("contract,units", "book is empty"),
    ]:
        assert message in run("risk", "--book book.csv", book, 1)
    assert "Give the book" in run("hedge", "--using CL02", status=2)
    assert "would overwrite book.csv" in run("risk", "--book book.csv -o book.csv", status=2)


@pytest.mark.parametrize(
    "text",
    [
        "CL03,25000\n0.5,-10",
        "units,maturity\n25000,CL03\n-10,0.5",
        "Position;Contract\n25.000;CL03\n-10;0,5",
        'Desk 1\nAs of,2024-01-31\n\nContract,Qty,Notes\n# hedges\nCL03,"25,000",a\n0.5,(10),',
        "maturity (months)\tunits\nCL03\t25 000\n6\t-10",
        ",contract,units\n0,CL03,25000\n1,0.5,-10",
    ],
)
def test_a_book_reads_as_it_is_meant(text):
    found = read_positions(io.StringIO(text), ["CL03"], Request())
    assert found == [("CL03", 25000), (0.5, -10)]


def test_spellings_of_a_contract_add_up_under_the_stated_decimal_mark(run):
    flags = "--using CL02 --draws 1 --position"
    table = run("hedge", f"{flags} 2.5y=1 --book book.csv --decimal ,", "2.5y;1.000\n2,5;1")
    pd.testing.assert_frame_equal(table, run("hedge", f"{flags} 2.5=1002"))
    assert position("=1+1=5") == ("=1+1", 5)


def test_row_numbers_are_not_maturities(best):
    units = pd.Series([1000, 0, -1000])
    with pytest.raises(bk.DataError, match="no labels"):
        bk.risk(best, units)
    with pytest.warns(bk.FitWarning, match="taken for years"):
        bk.hedge(best, units[2:], "CL02", draws=1)


def test_steps_may_be_a_small_integer(best):
    small, plain = (bk.risk(best, {"CL03": 1}, x, draws=40_000) for x in (np.int16(5), 5))
    assert small.identical(plain)


def test_every_kind_of_key_and_a_date_reach_every_command(run):
    fit = bk.SchwartzSmith().at(coded(), TRUTH)
    fit.save("fit.nc")
    day = fit.panel.expiries.iloc[-1]["CL04"].date()
    book = f"contract,units\nCLK24,1\n2024-06,-2\n{day},3\nCLZ25,4\n"
    table = run("risk", "--book book.csv --until 2024-01-31 --draws 500", book)
    steps = len(fit.forecast(until="2024-01-31", draws=1)["date"])
    expected = bk.risk(fit, {"CL02": 1, "CL03": -2, "CL04": 3, "2025-12": 4}, steps, draws=500)
    np.testing.assert_allclose(table["value_at_risk"], expected["value_at_risk"])
    table = run("hedge", "--position 2024-06=1 --using CL03 --until 2024-01-31 --draws 2")
    assert (table["position"].round(9).item(), table["code"].item()) == (-1, "CLM24")
    table = run("forecast", "--contracts CLJ24,1.5 --until 2024-04-05 --seed 0")
    assert list(table.groupby("contract")["date"].max()) == ["2024-04-05", "2024-03-20"]
    tables = [run("price", f"--legs {x} --strike 0 --expiry 0.1") for x in ("CLM24,2", "CL03,2y")]
    np.testing.assert_array_equal(*tables)
