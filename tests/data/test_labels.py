"""Labels that read two ways are settled by each other and by the dates, or refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayeskf import DataError, read_panel
from tests.data.samples import expiries_of, read, suggested

LETTERS = "FGHJKMNQUVXZ"


def one_day(day, *labels):
    return pd.DataFrame([np.arange(1.0, len(labels) + 1)], pd.to_datetime([day]), labels)


def months_of(frame, **options):
    return [day[:7] for day in expiries_of(read_panel(frame, expiries="approximate", **options))]


SPELLINGS = {
    "letter": lambda root, m: f"{root}{LETTERS[m.month - 1]}{m.year % 100:02d}",
    "long year": lambda root, m: f"{root}{LETTERS[m.month - 1]}{m.year}",
    "YYMM": lambda root, m: f"{root.lower()}{m.strftime('%y%m')}",
    "YYMM with the exchange": lambda root, m: f"{root}{m.strftime('%y%m')}.DCE",
    "YMM": lambda root, m: f"TA{m.strftime('%y%m')[1:]}",
    "bracket": lambda root, m: f"{LETTERS[m.month - 1]} ({m.strftime('%b %y')})",
    "no day, as a float": lambda root, m: m.strftime("%Y%m00.0"),
    "no day": lambda root, m: m.strftime("%Y%m00"),
}


@settings(max_examples=150)
@given(
    st.sampled_from(["CFI", "MW", "M", "JM", "J", "V", "AL", "EB", "ZN"]),
    st.dates(pd.Timestamp("1995").date(), pd.Timestamp("2035").date()),
    st.sets(st.integers(1, 30), min_size=1, max_size=4),
    st.sampled_from(list(SPELLINGS)),
)
def test_a_contract_is_never_read_as_another(root, day, ahead, spelling):
    months = [pd.Period(day, "M") + count for count in sorted(ahead)]
    frame = one_day(day, *(SPELLINGS[spelling](root, month) for month in months))
    try:
        found = months_of(frame)
    except DataError as error:
        found = months_of(frame, product=root) if "or rank" in str(error) else error
    assert found == list(map(str, months))


@given(
    st.sampled_from(["CFIZ", "XYZ", "F", "M", "CLM", "AB", "NG"]),
    st.integers(1995, 2035),
    st.integers(2, 14),
    st.sampled_from(["{}{}", "{}{:02d}", "{}{:03d}"]),
)
def test_a_rank_is_never_read_as_a_contract(root, year, count, spelling):
    frame = one_day(f"{year}-03-01", *(spelling.format(root, k + 1) for k in range(count)))
    try:
        found = months_of(frame)
    except DataError as error:
        found = months_of(frame, product=root) if "or rank" in str(error) else error
    assert found == [str(pd.Period(f"{year}-03") + k) for k in range(count)]


def test_two_readings_are_both_named_and_product_settles_them():
    frame = one_day("2024-03-14", "MWK4")
    with pytest.raises(DataError, match=r"MW contract for May 2024 or rank 4 of MWK"):
        months_of(frame)
    panels = suggested(lambda: read_panel(frame, expiries="approximate"), data=frame)
    assert [expiries_of(panel) for panel in panels] == [["2024-05-15"], ["2024-06-15"]]


def test_a_contract_that_stops_in_its_month_is_no_rank():
    frame = pd.DataFrame(
        {"EUAZ08": [1, 2, np.nan], "EUAZ09": [3, 4, 5]},
        pd.to_datetime(["2008-06-02", "2008-12-15", "2009-01-05"]),
    )
    assert months_of(frame) == ["2008-12", "2009-12"]


@pytest.mark.parametrize(("day", "month"), [("2005-01-03", "2005-06"), ("2020-01-03", "2020-05")])
def test_the_dates_tell_a_year_from_a_year_and_month(day, month):
    assert months_of(one_day(day, "M2005")) == [month]


def test_a_blank_column_is_written_like_its_neighbours():
    frame = one_day("2019-10-14", "M2001", "M2005", "M2009").replace(2.0, np.nan)
    assert months_of(frame) == ["2020-01", "2020-05", "2020-09"]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["CFIZ21"], "December 2021 or rank 21"),
        (["XY905"], "neither a likely rank"),
        (["CLZ65"], "December 2065, over 30 years"),
        (["m2101", "m2105"], "quoted on 2024-03-14, but its expiry"),
        (["CLK24 (Jun '24)"], "cannot be read|names the contract"),
        (["m2405", "y2405"], "several products"),
        (["M24", "M36"], "June 2024 or rank 24"),
        (["CLM1"], "June 2031 or rank 1"),
        (["Cal25", "Cal26"], "contract of 2025 or rank 25"),
        (["EUA24"], "contract of 2024 or rank 24"),
        (["Q125", "Q225"], "contract of 2025 or rank 125"),
        (["M1", "M2", "Q1"], "'M1' and 'Q1' are both rank 1"),
    ],
)
def test_labels_that_do_not_fit_are_refused(labels, message):
    with pytest.raises(DataError, match=message):
        months_of(one_day("2024-03-14", *labels))


@pytest.mark.parametrize("label", ["rb2410", "c2409", "ZC409", "SM409", "si2409"])
def test_chinese_goods_do_not_take_an_american_rule(label):
    for product in (None, label.rstrip("0123456789")):
        with pytest.raises(DataError, match=r"no expiry rule for .* on a Chinese exchange"):
            read_panel(one_day("2024-03-14", label), product=product)


@pytest.mark.parametrize("labels", [["C1", "C2"], ["W1", "W2"], ["CO2"], ["CK24"]])
def test_a_symbol_with_other_meanings_needs_the_caller(labels):
    with pytest.raises(DataError, match="need not mean"):
        read_panel(one_day("2024-03-01", *labels))


@pytest.mark.parametrize(
    ("label", "product"), [("C 1 Comdty", None), ("Cc1", None), ("C1", "C"), ("C 1 Comdty", "ZC")]
)
def test_corn_by_a_vendors_ticker(label, product):
    assert expiries_of(read_panel(one_day("2024-03-15", label), product=product)) == ["2024-05-14"]


def test_maturities_that_roll_keep_a_label_that_looks_like_a_month():
    rows = [("2023-03-17", 1.93), ("2023-03-20", 1.92), ("2023-03-21", 2.0)]
    text = "date,contract,maturity,price\n" + "".join(f"{d},M24,{t},5\n" for d, t in rows)
    assert read(text).maturities["M24"].tolist() == [1.93, 1.92, 2.0]


def test_chinese_headers_in_gbk():
    text = "日期,合约,收盘价,结算价\n20201014,m2101,3111,3110\n20201014,m2105,2951,2950\n"
    panel = read(text.encode("gbk"), expiries="approximate")
    assert panel.prices.iloc[0].tolist() == [3110, 2950]


def test_delivery_months_declares_ranks():
    frame = one_day("2012-03-01", "F13", "F17")
    (panel,) = suggested(lambda: read_panel(frame, product="CL"), data=frame)
    assert panel == read_panel(frame.set_axis(["CL13", "CL17"], axis=1))
    assert months_of(one_day("1992-03-02", "F13", "F17")) == ["1993-03", "1993-07"]


def test_months_ahead_are_not_junes_of_the_next_decade():
    frame = one_day("2024-03-01", "TTFM1", "TTFM2", "TTFQ1")
    with pytest.raises(DataError, match="or rank 1"):
        months_of(frame)
    assert months_of(frame.iloc[:, :2]) == ["2024-03", "2024-04"]
    with pytest.raises(DataError, match="no product 'CL', only 'CLM'"):
        read_panel(one_day("2024-03-01", "CLM1", "CLM2"), product="CL")


def test_a_month_column_with_short_years_holds_no_ranks():
    panel = read("date,contract month,contract year,price\n2024-03-01,6,24,5\n", product="CL")
    assert expiries_of(panel) == ["2024-05-21"]


def test_a_garbled_label_is_not_dropped_as_another_product_in_silence():
    panel = read("date,contract,price\n2024-03-01,CLK?4,5\n2024-03-01,CLM24,6\n", product="CL")
    assert "odd         left out as naming no contract: 'CLK?4'" in repr(panel)


@pytest.mark.parametrize(
    ("given", "ranks"),
    [
        ({"MWK4": "2024-05-14"}, ["MW01"]),
        ({"Cal25": "2024-12-27", "Cal26": "2025-12-29"}, ["CAL01", "CAL02"]),
    ],
)
def test_a_label_that_spells_its_given_expiry_is_a_contract_in_forecasts_too(given, ranks):
    frame = one_day("2024-03-14", *given)
    years = (pd.to_datetime(list(given.values())) - frame.index[0]).days / 365
    for options in ({"expiries": given}, {"maturities": years.to_numpy()[None]}):
        panel = read_panel(frame, **options)
        assert list(panel.contracts) == ranks
        assert expiries_of(panel.ahead(40), -1) == list(given.values())
