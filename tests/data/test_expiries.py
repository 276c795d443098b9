"""The exchanges' rules, the expiries that correct them, and approximate ones."""

import datetime

import holidays
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayeskf import DataError, read_panel
from tests.data.samples import EXPIRIES, clean, expiries_of, read, suggested, wide

LETTERS = "FGHJKMNQUVXZ"
DAY = datetime.timedelta(days=1)
NEW_YORK = holidays.financial_holidays("NYSE")
ENGLAND = holidays.country_holidays("GB", subdiv="ENG")


def back(day, closed, count=0):
    """Walk back to a business day, and then over ``count`` more."""
    while day.weekday() > 4 or day in closed:
        day -= DAY
    return back(day - DAY, closed, count - 1) if count else day


def last_day(month):
    return month.end_time.date()


def brent(month):
    if month >= pd.Period("2016-03"):
        return back(last_day(month - 2), ENGLAND, int(month.month == 2))
    return back(month.start_time.date() - 15 * DAY, ENGLAND, 1)


def vix(month):
    days = ((month + 1).start_time.date() + k * DAY for k in range(21))
    third_friday = [day for day in days if day.weekday() == 4][2]
    return back(back(third_friday, NEW_YORK) - 30 * DAY, NEW_YORK)


@pytest.mark.parametrize(
    ("root", "rule"),
    [
        ("ZW", lambda month: back(month.start_time.date() + 13 * DAY, NEW_YORK)),
        ("GC", lambda month: back(last_day(month), NEW_YORK, 2)),
        ("BRN", brent),
        ("VX", vix),
    ],
)
def test_rules_against_a_walk_through_the_calendar(root, rule):
    months = pd.period_range("2013-01", "2035-12", freq="M")
    labels = [f"{root}{LETTERS[month.month - 1]}{month.year}" for month in months]
    panel = read_panel(pd.DataFrame(1.0, pd.to_datetime(["2012-06-01"]), labels))
    assert expiries_of(panel) == [str(rule(month)) for month in months]


@pytest.mark.parametrize(
    ("label", "expiry"),
    [
        ("COG16", "2016-01-14"),  # the last under the old rule
        ("COH16", "2016-01-29"),
        ("LCOV20", "2020-08-28"),  # the 31st is a bank holiday
        ("BRNG24", "2023-12-28"),
        ("VXG14", "2014-02-19"),
        ("VXH14", "2014-03-18"),  # April's third Friday is Good Friday
        ("VXM24", "2024-06-18"),  # the Wednesday is Juneteenth
        ("ZSF24", "2024-01-12"),
        ("HGH24", "2024-03-26"),
    ],
)
def test_awkward_months(label, expiry):
    assert expiries_of(read(f"date,{label}\n2014-01-02,5\n")) == [expiry]


@pytest.mark.parametrize(
    ("root", "months"),
    [
        ("ZC", [3, 5, 7, 9, 12, 3]),
        ("ZS", [1, 3, 5, 7, 8, 9, 11, 1]),
        ("ZM", [1, 3, 5, 7, 8, 9, 10, 12, 1]),
        ("ZR", [1, 3, 5, 7, 9, 11, 1]),
    ],
)
def test_ranks_count_the_listed_months(root, months):
    labels = [f"{root}{k + 1}" for k in range(len(months))]
    panel = read_panel(pd.DataFrame(1.0, pd.to_datetime(["2024-01-02"]), labels))
    assert panel.expiries.iloc[0].dt.month.tolist() == months


def test_gold_ranks_need_their_months():
    frame = pd.DataFrame(1.0, pd.to_datetime(["2024-01-02"]), ["GC1", "GC2"])
    panel, _ = suggested(lambda: read_panel(frame), data=frame)
    assert expiries_of(panel) == ["2024-02-27", "2024-04-26"]
    assert read_panel(frame, delivery_months=[2, 4, 6, 8, 10, 12]) == panel
    assert expiries_of(read_panel(frame, delivery_months=LETTERS)) == ["2024-01-29", "2024-02-27"]
    for months in ("ABC", [0], 3, ""):
        with pytest.raises(DataError, match="delivery_months must be"):
            read_panel(frame, delivery_months=months)


@pytest.mark.parametrize("columns", ["contract", "code"])
@pytest.mark.parametrize(
    "given", [{"CLH24": "2024-02-16"}, {"Mar-24": "2024-02-16"}, ["2024-02-16"]]
)
def test_a_few_expiries_correct_the_rule(columns, given):
    panel = read_panel(wide(columns=columns), expiries=given)
    assert expiries_of(panel) == ["2024-01-22", "2024-02-16", "2024-03-20"]
    assert expiries_of(panel, -1) == ["2024-02-16", "2024-03-20", "2024-04-22"]


def test_corrections_far_apart_are_not_counted_as_neighbours():
    given = {
        "CLG24": "2024-01-22",
        "CLG25": "2025-01-21",
        "CLG26": "2026-01-20",
        "CLG27": "2027-01-20",
    }
    assert read_panel(wide(), expiries=given) == clean()


def test_a_table_of_a_vendors_own_months_is_counted_along():
    days = ["2024-03-26", "2024-05-29", "2024-07-29", "2024-09-26", "2024-12-27", "2025-03-27"]
    assert expiries_of(read("date,HG1,HG2\n2024-02-01,4,5\n", expiries=days)) == days[:2]


def test_a_plain_list_that_covers_the_ranks_is_their_listing_and_the_doubt_is_said():
    text, days = "date,ZC1,ZC2\n2024-02-08,4,5\n", ["2024-12-13", "2025-12-12"]
    assert expiries_of(read(text, expiries=days)) == days
    assert "taken for the whole listing" in repr(read(text, expiries=days))
    corrected = read(text, expiries=days, delivery_months="HKNUZ")
    assert expiries_of(corrected) == ["2024-03-14", "2024-05-14"]
    with pytest.raises(DataError, match="lists only HKNUZ"):
        read(text, delivery_months="FG")


def test_a_products_name_leads_to_its_symbol():
    frame = pd.DataFrame({"Mar-24": 80.0}, pd.to_datetime(["2024-01-08"]))
    exact, _ = suggested(lambda: read_panel(frame, product="Brent"), data=frame)
    assert expiries_of(exact) == ["2024-01-31"]


def test_a_correction_in_the_wrong_year_is_noticed():
    with pytest.raises(DataError, match="out of order"):
        read_panel(wide(), expiries={"CLH24": "2025-02-20"})
    assert "366 days from" in repr(
        read_panel(wide(columns="code"), expiries={"CLH24": "2025-02-20"})
    )


def test_a_late_quote_moves_only_an_old_expiry_and_only_by_days():
    with pytest.raises(DataError, match="expiry works out as 2001-11-16"):
        read("date,CLZ01\n2001-11-15,5\n2001-11-28,5\n")
    with pytest.raises(DataError, match="expiry works out as 2001-11-15"):
        read("date,CLZ01,CLF02\n2001-11-19,5,6\n", expiries={"CLZ01": "2001-11-15"})
    frame = pd.DataFrame({"CLG24": 5.0, "CLH24": 6.0}, pd.to_datetime(["2024-01-23"]))
    (panel,) = suggested(lambda: read_panel(frame), data=frame)
    assert expiries_of(panel) == ["2024-01-23", EXPIRIES["CLH24"]]


def test_a_plain_list_must_show_which_date_is_whose():
    frame = wide(columns="code").rename(columns=lambda label: f"QQ{label[2:]}")
    days = list(EXPIRIES.values())
    assert expiries_of(read_panel(frame, expiries=days[:4])) == days[:3]
    with pytest.raises(DataError, match="does not show which"):
        read_panel(frame, expiries=["2023-12-19", *days])


def test_a_matrix_of_expiries_in_any_form(tmp_path):
    matrix = wide("expiry")
    rows = [
        f"{k + 1} {row[0]:%F} {' '.join(f'{day:%F}' for day in row[1:])}"
        for k, row in enumerate(matrix.itertuples())
    ]
    (tmp_path / "r.txt").write_text("\n".join(["date V1 V2 V3", *rows]))
    for form in (matrix, matrix.iloc[::-1, ::-1], matrix.to_numpy(), tmp_path / "r.txt"):
        assert read_panel(wide(), expiries=form) == clean()


@settings(max_examples=25)
@given(st.integers(-70, 12), st.integers(0, 60))
def test_last_quotes_date_the_dead_and_guide_the_living(lead, extra):
    months = pd.period_range("2024-04", periods=10, freq="M")
    true = pd.DatetimeIndex([back(m.start_time.date() + (14 + lead) * DAY, ()) for m in months])
    dates = pd.bdate_range("2024-01-02", periods=130 + extra)
    alive = dates.to_numpy()[:, None] <= true.to_numpy()
    panel = read_panel(
        pd.DataFrame(np.where(alive, 1.0, np.nan), dates, months.astype(str)),
        expiries="approximate",
    )
    off = (panel.expiries.iloc[0] - true).dt.days.to_numpy()
    assert abs(off).max() <= 4
    assert abs(off[true < dates[-4]]).max() <= 2
    assert panel.prices.iloc[:-3, 0].notna().all()


def test_a_hole_on_the_last_date_is_no_expiry():
    frame = pd.DataFrame(
        {"KCK24": [1, 1, np.nan], "KCN24": 2.0}, pd.bdate_range("2024-03-18", periods=3)
    )
    panel = read_panel(frame, expiries="approximate")
    assert expiries_of(panel, -1) == ["2024-05-15", "2024-07-15"]
    assert "too few to tell an expiry from a hole" in repr(panel)


def test_a_contract_that_keeps_its_rank_unquoted_is_odd():
    frame = pd.DataFrame(1.0, pd.bdate_range("2024-01-02", "2024-03-14"), ["ZCH24", "ZCK24"])
    assert "kept a rank" not in repr(read_panel(frame))
    frame.loc["2024-02-01":, "ZCH24"] = np.nan
    assert "1 contract kept a rank with no quote" in repr(read_panel(frame))
