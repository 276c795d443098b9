"""Files that invite a wrong reading. Those in cases/misread/ are made up, in vendors' shapes."""

import pandas as pd
import pytest

from bayeskf import DataError, Panel, read_panel
from bayeskf.data.calendars.grammars import GRAMMARS, PERIODS, readings_of
from tests.data.samples import CASES, clean, expiries_of, quotes, read, suggested, wide

ROUGH = {"expiries": "approximate"}


@pytest.fixture(autouse=True)
def _in_the_folder(monkeypatch):
    monkeypatch.chdir(CASES / "misread")


def curve(panel):
    """The first date's prices by maturity."""
    return dict(zip(panel.maturities.iloc[0], panel.prices.iloc[0], strict=True))


def one_day(*labels):
    return pd.DataFrame([range(1, len(labels) + 1)], pd.to_datetime(["2024-03-04"]), labels)


def offered(frame, **options):
    return suggested(lambda: read_panel(frame, **options), data=frame)


@pytest.mark.parametrize("grammar", GRAMMARS, ids=lambda grammar: grammar.example)
def test_each_grammar_reads_its_example(grammar):
    readings = readings_of(grammar.example)
    if grammar.kind in ("month", "numbered"):
        assert (readings.delivery if grammar.kind == "month" else readings.numbered).month
    elif grammar.kind in PERIODS:
        assert readings.period.months == PERIODS[grammar.kind]
    else:
        assert getattr(readings.other, grammar.kind)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("01_spot_rate_headers.csv", {1: 3.31, 5: 2.42, 10: 2.45}),
        ("02_columns_in_another_order.csv", {0.25: 5.47, 1: 4.91, 2: 4.62, 10: 4.21}),
        ("04_yields_beside_parameters.csv", {1: 4.93, 2: 4.57, 5: 4.17, 10: 4.24}),
        ("05_labels_with_a_prefix.csv", {0.5: 5.36, 1: 4.97, 5: 4.20, 10: 4.21}),
    ],
)
def test_files_of_yields(name, expected):
    assert curve(read_panel(name)) == expected


@pytest.mark.parametrize(
    "spelling",
    [
        "R_{}{}",
        "US{}{}",
        "X{}{}",
        "CMT.{}{}",
        "{}{} yield",
        "Zero {}-{word} spot rate (%)",
        "{} {word}s",
    ],
)
def test_words_around_tenors_are_passed_over(spelling):
    tenors = [(24, "M", "month"), (6, "M", "month"), (10, "Y", "year")]
    frame = one_day(*(spelling.format(count, unit, word=word) for count, unit, word in tenors))
    assert curve(read_panel(frame)) == {0.5: 2, 2: 1, 10: 3}
    long = frame.rename_axis("date").reset_index().melt("date")
    assert read_panel(long) == read_panel(frame)


def test_two_curves_are_not_taken_for_one():
    frame = one_day("US_1Y", "US_5Y", "DE_1Y", "DE_10Y")
    assert list(map(curve, offered(frame))) == [{1: 1, 5: 2}, {1: 3, 10: 4}]
    frame = one_day("SVENY01", "SVENY02", "SVENY03", "SVENF01", "SVENF02", "OTHER1", "OTHER2")
    assert list(map(curve, offered(frame))) == [{1: 1, 2: 2, 3: 3}, {1: 4, 2: 5}]
    assert list(map(curve, offered(one_day("Bill 3M", "Note 2Y")))) == [{0.25: 1, 2: 2}]
    (panel,) = offered(one_day("CL1", "CL2", "Basis 30D"))
    assert list(panel.contracts) == ["CL01", "CL02"]


@pytest.mark.parametrize("labels", [("12M", "1Y"), ("WTI spot", "Brent spot")])
def test_two_labels_never_share_a_maturity_in_silence(labels):
    with pytest.raises(DataError, match="both read as"):
        read_panel(one_day(*labels))
    assert "share their maturities" in repr(read_panel(one_day(*labels), maturities=[1, 1]))


def test_lists_go_with_the_columns_in_the_order_written():
    columns = {"price": ["DGS3MO", "DGS1", "DGS2", "DGS10"]}
    name, years = "02_columns_in_another_order.csv", [0.25, 1, 2, 10]
    assert read_panel(name, columns=columns, maturities=years) == read_panel(name)
    order = ["CL03", "CL01", "CL02"]
    for side, values in ("maturities", "maturity"), ("expiries", "expiry"):
        matrix = {side: wide(values)[order].to_numpy()}
        assert read_panel(wide(), columns={"price": order}, **matrix) == clean()


def test_ranks_named_after_a_month_count_that_month():
    with pytest.raises(DataError, match=r'"Z"\)  # maturities of 0.784, 1.78, 2.78 years on 2024'):
        read_panel("03_carbon_decembers.csv")
    (panel,) = suggested(lambda: read_panel("03_carbon_decembers.csv"))
    assert expiries_of(panel) == ["2024-12-15", "2025-12-15", "2026-12-15"]
    assert expiries_of(read_panel(one_day("Jun1", "Jun2"), **ROUGH)) == ["2024-06-15", "2025-06-15"]


def test_numbers_that_skip_are_offered_as_tenors_first():
    with pytest.raises(DataError, match=r"# constant maturities of 0.25, 0.5, 1, 5, 10 years"):
        read_panel("03_months_as_tenors.csv")
    first = suggested(lambda: read_panel("03_months_as_tenors.csv"))[0]
    assert list(curve(first)) == [0.25, 0.5, 1, 5, 10]
    assert list(curve(offered(one_day("Y1", "Y5", "Y10"))[0])) == [1, 5, 10]
    assert list(curve(offered(one_day(3, 6, 12))[0])) == [0.25, 0.5, 1]
    assert expiries_of(offered(one_day("M1", "M2"))[0]) == ["2024-03-15", "2024-04-15"]


def test_an_exchange_after_the_code():
    panel = read_panel("05_exchange_suffix.csv", **ROUGH)
    assert expiries_of(panel) == ["2024-04-15", "2024-06-15", "2024-08-15"]
    assert expiries_of(read_panel(one_day("KCK24.NYB"), **ROUGH)) == ["2024-05-15"]


def test_contracts_of_one_symbol_are_told_apart_by_their_expiries():
    panel = read_panel("06_symbol_and_expiry.csv")
    assert expiries_of(panel) == ["2024-04-05", "2024-06-05"]
    assert panel.prices.iloc[0].tolist() == [64410, 64820]
    gold = quotes()[["date", "maturity", "price"]].assign(name="Gold mini")
    assert read_panel(gold.assign(name=["gold", *["GOLD"] * 14])) == read_panel(
        gold.assign(name="GOLD")
    )
    both = pd.concat([gold, gold.assign(name="Silver", price=5.0)])
    assert [p.prices.iloc[0].tolist() for p in offered(both)] == [[*wide().iloc[0]], [5, 5, 5]]


def test_a_blank_file_is_left_out_with_a_note():
    panel = read_panel("07_one_blank_file")
    assert panel.prices.iloc[0].tolist() == [78.11, 77.52]
    assert "skipped as empty: '07_one_blank_file/CLN2024.csv'" in repr(panel)


def test_rows_of_units_are_skipped_with_a_note():
    name = "08_units_under_the_header.csv"
    for source in name, pd.read_csv(name):
        panel = read_panel(source)
        assert (len(panel), panel.prices.iloc[0].tolist()) == (3, [78.74, 78.11, 77.52])
        assert "skipped as not data" in repr(panel)
    assert read(",CL1,CL2\nLot size,1000,500\n2024-03-04,5,6\n") == read(
        "t,CL1,CL2\n2024-03-04,5,6"
    )
    with pytest.raises(DataError, match="'Monday' in row 2"):
        read("date,CL1,CL2\nMonday,5,6\n2024-03-05,7,8\n")


def test_a_one_digit_year_is_the_next_decade_once_it_has_expired():
    panel = read_panel("09_one_digit_year_twice.csv")
    assert expiries_of(panel) == ["2017-12-27", "2018-01-29"]
    assert expiries_of(panel, -1) == ["2018-01-29", "2027-12-29"]
    assert panel.prices.iloc[-1].tolist() == [2.953, 3.391]
    assert "from then on was taken for January 2028" in repr(panel)


def test_a_carried_quote_is_not_the_next_decade():
    frame = pd.read_csv("09_one_digit_year_twice.csv").replace([3.388, 3.391], 2.738)
    with pytest.raises(DataError, match="January 2018 or January 2028"):
        read_panel(frame)
    assert not offered(frame)


def test_the_files_of_statisticians():
    days, prices = (
        pd.bdate_range("2024-03-04", periods=3),
        [[78.74, 78.11], [78.15, 77.43], [79.13, 78.36]],
    )
    expected = read_panel(pd.DataFrame(prices, days, ["CL1", "CL2"]))
    assert read_panel("10_r.rda") == read_panel("10_stata.dta") == expected
    years = [[0.04, 0.13], [0.037, 0.127], [0.034, 0.124]]
    expected = Panel.from_wide(pd.DataFrame(prices, columns=["V1", "V2"]), years, dt=0.003)
    assert read_panel("10_matlab.mat", sheet="prices", maturities="ttm", dt=0.003) == expected
    assert suggested(lambda: read_panel("10_matlab.mat")) == [expected]
