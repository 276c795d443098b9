import io

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from bayeskf.cli import main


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
        ("CL03,1,000", "line 1: a book has two columns"),
        ("CL3,ten\nCL04,1", "line 1: the units of CL3 must be a plain number"),
        ("CL09,1", "no contract 'CL09'"),
        ("contract,units", "book is empty"),
    ]:
        assert message in run("risk", "--book book.csv", book, 1)
    assert "Give the book" in run("hedge", "--using CL02", status=2)
    assert "would overwrite book.csv" in run("risk", "--book book.csv -o book.csv", status=2)
