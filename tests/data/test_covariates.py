"""Covariates join a panel by their last known value, and stay with it."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bayeskf as bk
from bayeskf.data import panel_from_dataset, panel_to_dataset
from bayeskf.data.covariates import future_values

PANEL = bk.example_panel(dates=40, contracts=2)
FRIDAYS = pd.date_range("2022-12-30", periods=9, freq="7D")
WEEKLY = pd.DataFrame({"stocks": 420.5 + np.arange(9.0) ** 2}, FRIDAYS)
JOINED = PANEL.with_covariates(WEEKLY)


@given(st.dictionaries(st.integers(1, 70), st.floats(-1e6, 1e6) | st.just(np.nan), max_size=3))
def test_each_date_takes_what_pandas_knows_by_then(values):
    values = values | {-3: 0.5}
    series = pd.Series(values.values(), PANEL.dates[0] + pd.to_timedelta(list(values), "D"))
    ours = PANEL.with_covariates(series.rename("z")).covariates["z"]
    np.testing.assert_array_equal(ours, series.sort_index().asof(PANEL.dates))


def test_a_value_counts_from_its_own_day_and_never_before():
    stocks = JOINED.covariates["stocks"]
    assert stocks[["2023-01-05", "2023-01-06", "2023-01-09"]].tolist() == [420.5, 421.5, 421.5]


def test_a_month_counts_from_its_last_day():
    months = pd.period_range("2022-12", periods=3, freq="M")
    for index in (months, months.astype(str)):
        ours = PANEL.with_covariates(pd.DataFrame({"cpi": [1, 2, 3]}, index)).covariates["cpi"]
        assert ours[["2023-01-30", "2023-01-31", "2023-02-24"]].tolist() == [1, 2, 2]


@pytest.mark.parametrize(
    "source",
    [
        WEEKLY["stocks"],
        {"stocks": WEEKLY["stocks"]},
        WEEKLY.rename_axis("Date").reset_index(),
        WEEKLY.set_axis(FRIDAYS.strftime("%Y-%m-%d")),
        WEEKLY.set_axis((FRIDAYS + pd.Timedelta("22h")).tz_localize("America/New_York")),
        pd.concat([WEEKLY, WEEKLY.iloc[:2]]),
        WEEKLY.astype(str),
    ],
    ids=["series", "dict", "column", "text", "zoned", "repeated", "text-values"],
)
def test_the_usual_ways_to_hold_a_series(source):
    assert PANEL.with_covariates(source) == JOINED


def test_files(tmp_path):
    WEEKLY.to_csv(tmp_path / "plain.csv")
    WEEKLY.rename_axis("Datum").to_csv(
        tmp_path / "german.csv", sep=";", decimal=",", date_format="%d.%m.%Y"
    )
    WEEKLY.rename_axis("Date").to_excel(tmp_path / "book.xlsx", startrow=2)
    WEEKLY.to_parquet(tmp_path / "table.parquet")
    for path in tmp_path.iterdir():
        assert PANEL.with_covariates(path) == JOINED, path.name


def test_only_the_named_columns_are_read():
    messy = WEEKLY.assign(unit="barrels", late=[np.nan, *range(8)])
    assert PANEL.with_covariates(messy, "stocks") == JOINED
    with pytest.raises(bk.DataError, match="no column 'rigs'"):
        PANEL.with_covariates(messy, ["stocks", "rigs"])


def test_a_file_of_true_and_false(tmp_path):
    (WEEKLY > 430).to_csv(tmp_path / "dummy.csv")
    assert PANEL.with_covariates(tmp_path / "dummy.csv") == PANEL.with_covariates(
        1 * (WEEKLY > 430)
    )


def test_numeric_time_and_a_dummy():
    timed = bk.Panel.from_wide(pd.DataFrame({"A": [5.0, 6, 7]}, [0.1, 0.2, 0.3]), [1.0])
    dummy = pd.Series([False, True], [0.0, 0.1 + 0.2], name="after")
    assert timed.with_covariates(dummy).covariates["after"].tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (WEEKLY[1:], r"'stocks' starts late: on 2023-01-06.*sel\(start='2023-01-06'\)"),
        (WEEKLY.assign(rate=np.nan), "'rate' has no values"),
        (WEEKLY.assign(rate=np.inf), "'rate' is infinite on 2022-12-30"),
        (WEEKLY.assign(unit="barrels"), "'unit' holds text, such as 'barrels'"),
        (pd.concat([WEEKLY, WEEKLY[2:3] + 1]), "'stocks' has two values on 2023-01-13"),
        (pd.concat([WEEKLY, WEEKLY], axis=1), "Two covariates are named 'stocks'"),
        (WEEKLY.set_axis([pd.NaT, *FRIDAYS[1:]]), "'stocks' has a value with no date"),
        (WEEKLY["stocks"].rename(None), "needs a column with a name"),
        (WEEKLY.reset_index(drop=True), "dates"),
        (WEEKLY.set_axis(np.arange(9) / 52), "indexed by date"),
        (WEEKLY.to_numpy(), "not ndarray"),
    ],
)
def test_bad_covariates_are_named(source, message):
    with pytest.raises(bk.DataError, match=message):
        PANEL.with_covariates(source)


def test_a_series_that_stops_early_is_reported():
    with pytest.warns(bk.FitWarning, match="'stocks' ends on 2023-01-27.*2023-02-24"):
        PANEL.with_covariates(WEEKLY[:5])


def test_they_stay_with_the_panel():
    both = JOINED.with_covariates(WEEKLY.rename(columns={"stocks": "rigs"}) / 2)
    assert "stocks, rigs" in repr(both)
    assert PANEL.covariates is None
    assert both not in (JOINED, PANEL)
    part = both.sel(start="2023-01-10", contracts=1).drop_nonpositive()
    assert part.covariates.equals(both.covariates["2023-01-10":])
    assert both.rows(0, 25).append(both.rows(20, None)) == both
    assert pickle.loads(pickle.dumps(both)) == both
    assert panel_from_dataset(panel_to_dataset(both)) == both
    assert (both.ahead(3).covariates[-4:].nunique() == 1).all()


def test_a_revised_value_is_not_appended_unnoticed():
    with pytest.raises(bk.DataError, match="disagree about the covariate 'stocks' on 2023-01-30"):
        JOINED.rows(0, 25).append(PANEL.with_covariates(WEEKLY + 1).rows(20, None))


def test_the_stored_format_with_covariates_opens():
    """The file holds simulated prices. Never rewrite it."""
    stored = xr.load_dataset(Path(__file__).parent / "stored/panel-3.nc", engine="h5netcdf")
    assert stored.attrs["panel_format"] == 3
    assert panel_from_dataset(stored).covariates.equals(JOINED.rows(0, 8).covariates)


YEAR = bk.example_panel(dates=260, contracts=1)


def regular(frequency):
    dates = pd.date_range("2022-06", "2025-06", freq=frequency)
    return pd.Series(np.sin(np.arange(len(dates))), dates, name="z")


def next_month(series):
    past = YEAR.with_covariates(regular("B")).grid
    return future_values(past, YEAR.ahead(20).dates[-20:], {"z": 20}, series)["z"]


@pytest.mark.parametrize("frequency", ["B", "W-WED", "ME"])
def test_a_long_hole_in_the_past_is_reported(frequency):
    series = regular(frequency)
    series["2023-03":"2023-07"] = np.nan
    for source in series, series.dropna():
        with pytest.warns(bk.FitWarning, match=r"no value between 2023-02-2. and 2023-08"):
            YEAR.with_covariates(source)


@pytest.mark.parametrize("frequency", ["B", "W-WED", "MS"])
def test_a_long_hole_in_the_future_is_refused(frequency):
    series = regular(frequency)
    for source in series.drop(series["2024-01":"2024-04"].index), series["2024-06":]:
        if frequency != "MS" or source.index[0].year < 2024:  # else no month has passed yet
            with pytest.raises(bk.DataError, match=r"no value between 2023-12-.. and 2024-0"):
                next_month(source)


@pytest.mark.filterwarnings("error", "ignore:On 2023-12-29 the covariate")
@pytest.mark.parametrize(
    "series",
    [
        *map(regular, ["D", "B", "W-WED", "SME", "ME", "QE"]),
        regular("B").drop(pd.bdate_range("2023-01-23", "2023-01-30")),
        regular("W-WED").drop(pd.to_datetime(["2023-07-05", "2024-01-03"])),
        regular("W-WED").iloc[[0, 1, 2, 3, 4, 5, 150]].gt(0),
        regular("B").iloc[[0, 30, 45, 160, 170, 600]],
    ],
)
def test_holidays_slow_series_and_steps_are_no_holes(series):
    known = series.astype(float)
    np.testing.assert_array_equal(
        YEAR.with_covariates(series).covariates["z"], known.asof(YEAR.dates)
    )
    assert np.isfinite(next_month(series)).all()
