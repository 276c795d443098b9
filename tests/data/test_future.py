"""A known product's future: its exchange's holidays and its rule's expiries."""

import pickle
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from bayeskf import DataError, Panel, example_panel, read_panel
from bayeskf.data import panel_from_dataset, panel_to_dataset
from tests.data.samples import assert_same_grid, expiries_of

STORED = Path(__file__).parent / "stored"
CLOSED = {
    2023: "01-02 01-16 02-20 04-07 05-29 06-19 07-04 09-04 11-23 12-25",
    2024: "01-01 01-15 02-19 03-29 05-27 06-19 07-04 09-02 11-28 12-25",
}
US_HOLIDAYS = pd.to_datetime([f"{year}-{day}" for year in CLOSED for day in CLOSED[year].split()])
US_DAYS = pd.bdate_range("2023", "2024-12-31").difference(US_HOLIDAYS)


def ranks(root, dates, numbers=(1, 2), **options):
    return read_panel(pd.DataFrame(1.0, dates, [f"{root}{k}" for k in numbers]), **options)


def future_dates(panel, steps):
    return panel.ahead(steps).dates[len(panel) :].strftime("%F").tolist()


@settings(max_examples=60)
@given(
    st.sampled_from(["CL", "NG", "HO", "ZC", "ZS", "ZL", "HG", "VX"]),
    st.sampled_from([(1,), (1, 2, 3), (1, 5, 9), (3, 4), tuple(range(1, 15))]),
    st.integers(1, 300),
)
def test_the_future_is_what_a_longer_file_would_hold(root, numbers, known):
    full = ranks(root, US_DAYS, numbers)
    ahead = ranks(root, US_DAYS[:known], numbers).ahead(len(full) - known)
    assert_same_grid(ahead.with_prices(full.prices), full)


@pytest.mark.parametrize("months", ["GJMQVZ", "FGHJKMNQUVXZ"])
def test_gold_goes_on_in_the_months_that_it_counted(months):
    full = ranks("GC", US_DAYS, delivery_months=months)
    assert_same_grid(full.rows(0, 5).ahead(len(full) - 5).with_prices(full.prices), full)


def test_a_strip_of_decembers_goes_on_in_decembers():
    frame = pd.DataFrame(1.0, US_DAYS[-60:-40], ["CLZ24", "CLZ25"])
    assert expiries_of(read_panel(frame).ahead(40), -1) == ["2025-11-20", "2026-11-20"]


def test_brent_trades_on_bank_holidays_but_not_on_good_friday():
    panel = ranks("CO", pd.bdate_range(end="2024-03-27", periods=9))
    assert future_dates(panel, 2) == ["2024-03-28", "2024-04-01"]


@pytest.mark.parametrize(
    ("end", "frequency", "expected"),
    [
        ("2024-03-22", "W-FRI", ["2024-03-28", "2024-04-05"]),
        ("2024-05-20", "W-MON", ["2024-05-28", "2024-06-03"]),
        ("2024-02-29", "BME", ["2024-03-28", "2024-04-30"]),
        ("2024-08-01", "BMS", ["2024-09-03", "2024-10-01"]),
    ],
)
def test_a_holiday_moves_a_weekly_or_monthly_date(end, frequency, expected):
    panel = ranks("CL", pd.date_range(end=end, periods=6, freq=frequency))
    assert future_dates(panel, 2) == expected


def test_a_file_with_rows_on_holidays_keeps_them():
    panel = ranks("CL", pd.bdate_range("2024-01-02", "2024-03-28"))
    assert future_dates(panel, 1) == ["2024-03-29"]


def test_the_calendar_survives_every_operation(tmp_path):
    panel = ranks("NG", US_DAYS[US_DAYS <= "2024-03-28"][-30:])
    panel_to_dataset(panel).to_netcdf(tmp_path / "panel.nc", engine="h5netcdf")
    for same in (
        panel.sel(start="2024-03", contracts=2),
        panel.rows(0, 10).append(panel.rows(10, None)),
        panel.drop_nonpositive().with_spot(panel.prices["NG01"]).with_prices(panel.prices * 2),
        pickle.loads(pickle.dumps(panel)),
        Panel.from_long(panel.to_long()),
        panel_from_dataset(xr.load_dataset(tmp_path / "panel.nc", engine="h5netcdf")),
    ):
        assert future_dates(same, 1) == ["2024-04-01"]
        assert expiries_of(same.ahead(45), -1) == ["2024-06-26", "2024-07-29"]


def test_two_products_do_not_join():
    first, later = (ranks("F", US_DAYS[k : k + 3], product=p) for k, p in ((0, "CL"), (3, "NG")))
    with pytest.raises(DataError, match="WTI crude oil and the new one Henry Hub"):
        first.append(later)


def test_a_label_alone_does_not_bring_a_calendar():
    example = example_panel()
    for panel in (example, Panel.from_long(example.to_long())):
        assert panel.ahead(60).dates.equals(pd.bdate_range("2023-01-02", periods=560))
        assert "calendar" not in repr(panel)


@pytest.mark.parametrize(("version", "next_date"), [(1, "2024-03-29"), (2, "2024-04-01")])
def test_stored_panels_open_and_go_on_as_they_did(version, next_date):
    """Both files hold the same simulated prices. Never write them again."""
    stored = xr.load_dataset(STORED / f"panel-{version}.nc", engine="h5netcdf")
    panel = panel_from_dataset(stored)
    assert stored.attrs["panel_format"] == version
    assert panel.prices.iloc[-1].tolist() == [65.66, 65.98, 66.13]
    assert expiries_of(panel, -1) == ["2024-04-22", "2024-05-21", "2024-06-20"]
    assert future_dates(panel, 1) == [next_date]


def test_a_stored_product_must_be_known():
    stored = panel_to_dataset(ranks("CL", US_DAYS[:3]))
    assert "product" in stored.data_vars
    with pytest.raises(DataError, match="no calendar for 'XX'"):
        panel_from_dataset(stored.assign(product="XX"))
    with pytest.raises(DataError, match="damaged"):
        panel_from_dataset(stored.drop_vars("product"))
