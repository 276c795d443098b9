"""The made-up files in cases/, each in the shape of a vendor's."""

import pandas as pd
import pytest

from bayeskf import DataError, read_panel
from tests.data.samples import CASES, days_left, expiries_of, suggested

ROUGH = {"expiries": "approximate"}
STRIP = [60.10, 62.30, 64.70]
DECEMBERS = ["2024-12-16", "2025-12-15", "2026-12-14"]
MID_DECEMBERS = ["2024-12-15", "2025-12-15", "2026-12-15"]
MAY_JUNE = ["2024-04-22", "2024-05-21"]
VIX = ["2024-04-17", "2024-05-22"]
MATRIX = ["2024-03-20", "2024-04-17"]
OLD_WTI = ["2001-11-19", "2001-12-19"]
CARRY = ["2024-10-22", "2024-11-20"]
FUTURES = {"columns": {"contract": "Futures"}}


@pytest.fixture(autouse=True)
def _in_the_folder(monkeypatch):
    monkeypatch.chdir(CASES)


@pytest.mark.parametrize(
    ("name", "options", "prices", "expiries"),
    [
        ("01_same_month_strip.csv", ROUGH, STRIP, MID_DECEMBERS),
        ("01_same_month_strip.csv", {"product": "CFI", **ROUGH}, STRIP, MID_DECEMBERS),
        ("01_same_month_strip.csv", {"expiries": DECEMBERS}, STRIP, DECEMBERS),
        ("01_one_contract.csv", ROUGH, [655.25], ["2024-05-15"]),
        ("02_chinese_yymm.csv", ROUGH, [3110, 2950], ["2021-01-15", "2021-05-15"]),
        ("02_zhengzhou_ymm.csv", ROUGH, [3510, 3620], ["2021-01-15", "2021-05-15"]),
        (
            "02_chinese_products.csv",
            {"product": "j", **ROUGH},
            [4100, 3950],
            ["2021-11-15", "2021-12-15"],
        ),
        (
            "02_chinese_products.csv",
            {"product": "a", **ROUGH},
            [6010, 6040],
            ["2021-11-15", "2022-01-15"],
        ),
        (
            "03_brent_approximate.csv",
            {"product": "BRN"},
            [81.1, 80.7, 80.4],
            ["2024-01-31", "2024-02-29", "2024-03-28"],
        ),
        ("04_per_contract", {}, [80.15, 79.65], MAY_JUNE),
        ("04_per_contract/CL*.csv", {}, [80.15, 79.65], MAY_JUNE),
        ("04_per_contract/CLK2024.csv", {}, [80.15], MAY_JUNE[:1]),
        ("04_per_contract/CLK2024.csv", {"product": "CL"}, [80.15], MAY_JUNE[:1]),
        ("05_cfe_labels.csv", FUTURES | ROUGH, [15.15, 16.05], ["2024-04-15", "2024-05-15"]),
        ("05_cfe_labels.csv", FUTURES | {"product": "VX"}, [15.15, 16.05], VIX),
        ("05_barchart_labels.csv", {"product": "CL"}, [80.15, 79.65], MAY_JUNE),
        ("05_yyyymm00_pairs.csv", {"product": "CL"}, [76.4, 76.0], CARRY),
        (
            "05_yyyymm00_pairs.csv",
            {"product": "CL", "columns": {"contract": "PRICE_CONTRACT"}},
            [76.4, 76.0],
            CARRY,
        ),
        (
            "05_yyyymm00_pairs.csv",
            {"product": "CL", "columns": {"price": "CARRY"}},
            [76.4],
            CARRY[:1],
        ),
        ("07_empty_extra_column.csv", {}, [80.1, 79.6], MAY_JUNE),
        ("08_unheaded_side_column.xlsx", {}, [80.1, 79.6], ["2024-03-20", "2024-04-22"]),
        (
            "08_unheaded_side_column.xlsx",
            {"columns": {"price": ["CL1", "CL2"]}},
            [80.1, 79.6],
            ["2024-03-20", "2024-04-22"],
        ),
        ("09_old_wti_expiry.csv", {}, [20.1, 20.3], OLD_WTI),
        ("09_old_wti_expiry.csv", {"expiries": {"CLZ01": "2001-11-19"}}, [20.1, 20.3], OLD_WTI),
        ("10_prices.csv", {"expiries": "10_expiry_matrix.csv"}, [14.1, 15.2], MATRIX),
        ("10_prices.csv", {"expiries": "10_expiry_matrix_r.csv"}, [14.1, 15.2], MATRIX),
        ("10_prices.csv", {"maturities": "10_expiry_matrix_r.csv"}, [14.1, 15.2], MATRIX),
        ("15_junk_sunday.csv", {}, [78.1, 77.6], ["2024-03-20", "2024-04-22"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_first_curve(name, options, prices, expiries):
    panel = read_panel(name, **options)
    assert panel.prices.iloc[0].tolist() == prices
    assert expiries_of(panel) == expiries
    assert days_left(panel)[0] == (pd.to_datetime(expiries) - panel.dates[0]).days.tolist()


def test_dead_contracts_give_up_their_ranks():
    panel = read_panel("03_brent_approximate.csv", **ROUGH)
    assert panel.prices["F01"].tolist() == [81.1, 81.3, 79.8, 82.2, 82.4, 82.9]
    off = panel.expiries - read_panel("03_brent_approximate.csv", product="BRN").expiries.to_numpy()
    assert off.iloc[0].dt.days.abs().max() <= 4
    assert "odd         quotes stop about 44 days before" in repr(panel)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("07_empty_extra_column.csv", "not used: 'Delivery period'"),
        ("08_unheaded_side_column.xlsx", "not used: column 4, which has no header"),
        ("09_old_wti_expiry.csv", "CLZ01 moved from 2001-11-16 to its last quote, 2001-11-19"),
        ("15_junk_sunday.csv", "1 weekend date with every price zero skipped, first 2024-03-10"),
    ],
)
def test_what_was_skipped_or_moved_is_said(name, note):
    assert note in repr(read_panel(name))


def test_months_as_dates():
    panel = read_panel("11_monthly_dates.csv", dt=1 / 12)
    assert panel.dates.strftime("%F").tolist() == ["1999-01-31", "1999-02-28", "1999-03-31"]
    assert panel.maturities.iloc[0].tolist() == [0.25, 1, 5]


@pytest.mark.parametrize(
    ("name", "options", "cause", "first_prices"),
    [
        (
            "02_chinese_products.csv",
            {},
            "several products",
            [[6010, 6040], [4100, 3950], [3310, 3150]],
        ),
        ("05_cfe_labels.csv", {}, 'columns={"contract": "Futures"}', [[15.15, 16.05]]),
        ("06_unknown_long_headers.csv", {}, 'columns={"expiry": "LastTrdDt"}', [[84.1, 83.55]] * 2),
        (
            "06_unknown_long_headers.csv",
            {"columns": {"price": "SettlePrice"}},
            "No contract or expiry column",
            [[84.1, 83.55]] * 2,
        ),
        (
            "07_extra_columns.csv",
            ROUGH,
            'columns={"price": ["F1", "F2", "F3"]}',
            [[80.1, 79.6, 79.1]],
        ),
        ("11_monthly_dates.csv", {}, "dt=1/12", [[4.1, 4.4, 4.9]]),
        ("12_snapshot_no_date.csv", {}, 'Add a column "date"', []),
        (
            "13_two_blocks.csv",
            {"dt": 1 / 52},
            "'1 month' occurs twice",
            [[20, 19], [2.9957, 2.9444]],
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and value.endswith("csv") else "",
)
def test_a_refusal_names_the_cause_and_its_calls_work(name, options, cause, first_prices):
    with pytest.raises(DataError) as caught:
        read_panel(name, **options)
    assert cause in str(caught.value)
    panels = suggested(lambda: read_panel(name, **options))
    assert [panel.prices.iloc[0].tolist() for panel in panels] == first_prices


def test_gbk_is_offered_first():
    assert list(suggested(lambda: read_panel("14_gbk.csv"))[0].contracts) == ["铜一", "铜二"]
