"""The calls that refusals show are run here, and the ordinary layouts that need none."""

import pickle

import pandas as pd
import pytest

from bayeskf import DataError, Panel, read_panel
from tests.data.samples import clean, long, quotes, read, suggested, wide


@pytest.mark.parametrize(
    ("text", "first_prices"),
    [
        ("date,CL1\n01/02/2024,5\n", [5, 5]),
        ("date;CL1\n2024-01-11;1,234\n", [1234, 1.234]),
        ("date,contract,Close,Last\n2024-01-11,CL1,5,6\n", [5, 6]),
        ("date,contract,Close,Close\n2024-01-11,CL1,5,6\n", [5, 6]),
        ("date,contract,Kurs\n2024-01-11,CL1,5\n", [5]),
        ("contract,when,price\nCL1,2024-01-11,5\n", [5]),
        ("Id,When,CL1\na,2024-01-11,5\n", [5]),
        ("Tag,Kode,Kurs\n2024-01-11,CLG24,5\n2024-01-11,CLH24,6\n", [5]),
        ("date,CL1,NG1\n2024-01-11,5,6\n", [5, 6]),
        ("date,product,contract,price\n2024-01-11,CL,G24,5\n2024-01-11,NG,G24,6\n", [5, 6]),
        ("date,CL1\n2024-01-12,5\n2024-01-13,6\n", [5]),
        ("date,CL1,,CL2\n2024-01-11,5,9,6\n", [5]),
        ("date,CLG24,Spot A,Spot B\n2024-01-11,5,6,7\n", [5, 5]),
        ("date,contract,maturity,price\n2024-01-11,a,3,5\n", [5] * 4),
    ],
)
def test_every_call_shown_reads_the_file(text, first_prices, tmp_path):
    path = tmp_path / 'a "made-up" file.csv'
    path.write_text(text)
    panels = suggested(lambda: read_panel(path))
    assert [panel.prices.iloc[0, 0] for panel in panels] == first_prices


def test_each_sheet_gets_its_call(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        wide().to_excel(book, sheet_name="all")
        wide()[:2].to_excel(book, sheet_name="early")
    assert suggested(lambda: read_panel(tmp_path / "book.xlsx")) == [clean(), clean().rows(0, 2)]


def test_frames_get_calls_of_their_own_method():
    frame = long().rename(columns={"price": "Kurs"})
    assert suggested(lambda: Panel.from_long(frame), frame=frame) == [clean()]
    panels = suggested(lambda: Panel.from_wide(wide(), [30, 60, 90]), prices=wide())
    assert [panel.maturities.iloc[0, 0] for panel in panels] == [30, 30 / 12, 30 / 365, 30 / 261]


def test_a_call_that_would_fail_is_not_shown(tmp_path):
    (tmp_path / "a.csv").write_text("date,contract,Close,Last\n2024-01-11,CL1,n/q,6\n")
    assert [p.prices.iloc[0, 0] for p in suggested(lambda: read_panel(tmp_path / "a.csv"))] == [6]


def test_a_stream_is_not_read_twice_and_its_refusal_travels():
    with pytest.raises(DataError, match=r"Try one of these:\n.*data, dayfirst=True") as caught:
        read("date,CL1\n01/02/2024,5\n")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize(
    ("price", "contract"),
    [("P{}", "P{}_contract"), ("settle_{}", "contract_{}"), ("Leg{}Price", "Leg{}Symbol")],
)
def test_pairs_of_price_and_contract_columns(price, contract):
    columns = {}
    for rank, label in enumerate(wide(), 1):
        columns |= {contract.format(rank): wide("code")[label], price.format(rank): wide()[label]}
    assert read(pd.DataFrame(columns).to_csv()) == clean()
    frame = pd.DataFrame(columns).set_axis(list("uavbwc"), axis=1)
    assert read_panel(frame, columns={"price": list("abc"), "contract": list("uvw")}) == clean()


@pytest.mark.parametrize("spelling", ["%Y:%m", "%Y-%m", "%YM%m", "%Y%m", "%m/%Y", "%b %Y"])
@pytest.mark.parametrize("header", ["date", "Month", ""])
def test_monthly_dates(spelling, header):
    ends = pd.date_range("1999-11", periods=4, freq="ME")
    rows = "".join(f"{day:{spelling}},4,5\n" for day in ends)
    assert (
        read(f"{header},3M,1Y\n{rows}Source: made up\n", dt=1 / 12).dates.tolist() == ends.tolist()
    )


def test_side_columns_are_skipped_only_where_no_delimiter_went_astray():
    frame = quotes()[["date", "code", "price"]].assign(**{"": 4.2})
    for table in (frame.to_csv(index=False), wide().assign(**{"": 4.2}).to_csv()):
        panel = read(table)
        assert panel == clean()
        assert "which has no header" in repr(panel)
    with pytest.raises(DataError, match="has no header"):
        read("date,CL1,CL2\n2024-01-11,1,071.5,980\n", columns={"price": ["CL1", "CL2"]})
