"""Following contracts through rolls and holes, into the future, and across a join."""

import numpy as np
import pandas as pd
import pytest

from bayeskf import DataError
from bayeskf.data import Panel, example_panel
from tests.data.samples import DATES, assert_same_grid, clean, quotes, rolling, wide

WEEKDAYS = pd.bdate_range("2021-01-01", periods=500)
MONTHLY = pd.date_range("2020-12-01", periods=90, freq="WOM-3TUE")
GRAIN = pd.DatetimeIndex([f"{y}-{m}-14" for y in range(2021, 2029) for m in (3, 5, 7, 9, 12)])


def expected_previous(panel):
    expiries = panel.expiries.to_numpy()
    same = expiries[1:, :, None] == expiries[:-1, None, :]
    return np.vstack([np.full(panel.shape[1], -1), np.where(same.any(2), same.argmax(2), -1)])


def sawtooth(rows, period=20, columns=3):
    step = np.arange(1, rows + 1)[:, None]
    maturities = (period * np.arange(1, columns + 1) - 1 - (step - 1) % period) / 260
    return Panel.from_wide(pd.DataFrame(1.0, step[:, 0] / 260, range(columns)), maturities)


def test_previous_follows_a_roll():
    stay, roll = [0, 1, 2], [1, 2, -1]
    assert clean().grid.previous.tolist() == [[-1] * 3, stay, stay, roll, stay]
    assert clean().sel(contracts=["CL01", "CL03"]).grid.previous[3].tolist() == [-1, -1]
    assert sawtooth(22).grid.previous[19:].tolist() == [stay, roll, stay]
    assert "(rolling)" in repr(clean())


def test_calendar_years():
    # 54 years of 365.25 days after 1970 end at noon on 1 January 2024.
    grid = clean().grid
    assert grid.times[0] == pytest.approx(2024 + 9.5 / 365.25, abs=1e-12)
    assert grid.expiries[0, 0] == pytest.approx(2024 + 20.5 / 365.25, abs=1e-12)


@pytest.mark.parametrize("stride", [1, 5, 21])
@pytest.mark.parametrize("ranks", [[1], [1, 2, 3, 4], [1, 5, 9]])
@pytest.mark.parametrize("year", [252, 262])
def test_contracts_are_followed_when_maturities_count_business_days(stride, ranks, year):
    exact = rolling(WEEKDAYS[::stride], MONTHLY, ranks)
    days = exact.dates.to_numpy().astype("M8[D]")[:, None]
    counted = np.busday_count(days, exact.expiries.to_numpy().astype("M8[D]")) / year
    panel = Panel.from_wide(exact.prices, counted)
    np.testing.assert_array_equal(panel.grid.previous, expected_previous(exact))


@pytest.mark.parametrize("expiries", [MONTHLY, GRAIN])
@pytest.mark.parametrize("ranks", [[1, 2, 3, 4], [1, 5, 9], [2, 3]])
def test_holes_get_their_contracts_back(expiries, ranks):
    full = rolling(WEEKDAYS, expiries, ranks)
    holes = np.random.default_rng(0).random(full.shape) < 0.2
    holes[200:215] = holes[-1] = True
    panel = Panel.from_wide(full.prices.mask(holes), full.maturities.mask(holes))
    assert_same_grid(panel.with_prices(full.prices), full)


@pytest.mark.parametrize("missing", [0, 1, 4, 6, 10, 13])
def test_a_missing_named_quote_does_not_shift_its_neighbours(missing):
    panel = Panel.from_long(quotes().drop(index=missing)[["date", "code", "maturity", "price"]])
    expected = wide().to_numpy(copy=True)
    expected[divmod(missing, 3)] = np.nan
    np.testing.assert_array_equal(panel.prices, expected)
    assert list(panel.contracts) == ["CL01", "CL02", "CL03"]
    assert panel.expiries.equals(clean().expiries)


def test_a_named_contract_has_one_expiry():
    frame = quotes()
    ends = (frame[name].to_numpy().astype("M8[D]") for name in ("date", "expiry"))
    frame["maturity"] = np.busday_count(*ends) / 262
    frame = frame[["date", "code", "maturity", "price"]].copy()
    assert len(np.unique(Panel.from_long(frame).expiries)) == 4
    frame.loc[7, "maturity"] = 0.9
    with pytest.raises(DataError, match="CLH24 on 2024-01-22"):
        Panel.from_long(frame)


@pytest.mark.parametrize(
    ("index", "dt"),
    [
        (pd.bdate_range("2024-01-01", periods=30), None),
        (pd.date_range("2024-01-01", periods=30), "calendar"),
        (pd.date_range("2024-01-02", periods=30, freq="7D"), None),
        (pd.date_range("2024-01-07", periods=30, freq="7D"), None),
        (pd.date_range("2024-01-02", periods=30, freq="14D"), 0.04),
        (pd.date_range("2024-01-02", periods=30, freq="28D"), None),
        *[
            (pd.date_range("2024", periods=30, freq=f), None)
            for f in ("ME", "BME", "MS", "BMS", "QE")
        ],
        (pd.date_range("2024", periods=30, freq="MS") + pd.Timedelta(days=14), None),
        (pd.Index(np.arange(30) / 8), None),
    ],
)
def test_future_dates_keep_the_rhythm(index, dt):
    full = Panel.from_wide(pd.DataFrame(1.0, index.to_numpy(), ["a", "b"]), [0.25, 0.5], dt=dt)
    assert "(constant maturities)" in repr(full)
    assert_same_grid(full.rows(0, 18).ahead(12).with_prices(full.prices), full)


def test_a_weekly_date_moved_by_a_holiday_does_not_move_the_rest():
    index = pd.to_datetime(["2024-03-08", "2024-03-15", "2024-03-22", "2024-03-28"])
    panel = Panel.from_wide(pd.DataFrame({"a": 1.0}, index), [0.5])
    assert panel.ahead(1).dates[-1] == pd.Timestamp("2024-04-05")


@pytest.mark.parametrize("expiries", [MONTHLY, GRAIN])
@pytest.mark.parametrize("ranks", [[1, 2, 3, 4, 5, 6], [1, 5, 9], [3, 4]])
def test_ranks_age_roll_and_are_listed_on(expiries, ranks):
    full = rolling(WEEKDAYS, expiries, ranks)
    past = full.rows(0, 460)
    holed = past.prices
    holed.iloc[-1, 1:] = np.nan
    ahead = Panel.from_wide(holed, past.maturities.where(holed.notna())).ahead(40)
    assert ahead.prices.iloc[460:].isna().all(axis=None)
    np.testing.assert_array_equal(ahead.grid.previous, full.grid.previous)
    np.testing.assert_allclose(ahead.grid.maturities, full.grid.maturities, atol=7.01 / 365)
    seen = np.isin(full.grid.expiries, past.grid.expiries)
    np.testing.assert_array_equal(ahead.grid.maturities[seen], full.grid.maturities[seen])


def test_ranks_apart_roll_by_one_contract_even_before_a_roll_is_seen():
    full = rolling(WEEKDAYS[:60], MONTHLY, [1, 5, 9])
    ahead = full.rows(0, 3).ahead(57).grid.maturities
    assert np.mean(abs(ahead - full.grid.maturities) < 7 / 365) > 0.9


def test_numeric_time_rolls_on():
    ahead, full = sawtooth(30).ahead(100).grid, sawtooth(130).grid
    np.testing.assert_allclose(ahead.maturities, full.maturities, atol=1e-9)
    np.testing.assert_array_equal(ahead.previous, full.previous)


def test_months_between_far_contracts_are_listed_as_the_strip_moves():
    full = rolling(WEEKDAYS[:5], MONTHLY, [*range(1, 15), 18, 24], [f"C{k}" for k in range(1, 17)])
    last = full.ahead(130).grid.maturities[-1]
    assert np.diff(last[:14]).max() < 40 / 365
    assert last[-1] < 2.6


def test_a_file_that_rolls_early_goes_on_rolling_early():
    early = rolling(WEEKDAYS, MONTHLY - pd.Timedelta(days=5), [1, 2, 3])
    full = Panel.from_wide(early.prices, early.maturities + 5 / 365)
    np.testing.assert_array_equal(full.rows(0, 470).ahead(30).grid.previous, full.grid.previous)


def test_a_slice_knows_nothing_of_other_prices():
    panel = example_panel(dates=100)
    other = panel.prices.to_numpy(copy=True)
    other[:20], other[60:] = 1.0, np.nan
    assert_same_grid(*(p.rows(20, 60).ahead(30) for p in (panel, panel.with_prices(other))))


def test_another_schedule_for_the_future():
    panel = clean()
    fixed = panel.ahead(2, [0.5, 1, 2]).grid
    assert fixed.maturities[5:].tolist() == [[0.5, 1, 2]] * 2
    assert fixed.previous[5:].tolist() == [[-1, -1, -1], [0, 1, 2]]
    table = wide("maturity").iloc[2:, ::-1]
    assert_same_grid(panel.rows(0, 2).ahead(3, table).with_prices(panel.prices), panel)


@pytest.mark.parametrize(
    ("steps", "maturities"),
    [
        (0, None),
        (1.5, None),
        (2, [1, 2]),
        (2, [1, 2, np.nan]),
        (2, [-1, 1, 2]),
        (2, np.ones((3, 3))),
        (5, wide("maturity")),
        (2, "long"),
    ],
)
def test_a_future_that_does_not_fit_is_refused(steps, maturities):
    with pytest.raises(DataError, match=r"steps|maturities"):
        clean().ahead(steps, maturities)


@pytest.mark.parametrize("start", [0, 30, 40])
def test_append_restores_a_split_panel(start):
    panel = example_panel(dates=90)
    assert_same_grid(panel.rows(0, 40).append(panel.rows(start, 90)), panel)


def test_append_follows_named_contracts_and_the_first_rule():
    frame = quotes()[["date", "code", "maturity", "price"]]
    joined = Panel.from_long(frame[:9], dt="calendar").append(Panel.from_long(frame[9:]))
    assert_same_grid(joined, Panel.from_long(frame, dt="calendar"))


def test_append_leaves_holes_for_contracts_that_are_absent():
    joined = clean().rows(0, 4).append(clean().sel(contracts=2))
    assert np.argwhere(joined.prices.isna()).tolist() == [[4, 2]]


def test_append_refuses_what_it_would_lose_or_contradict():
    panel, first = clean(), clean().rows(0, 3)
    fixed = Panel.from_wide(wide(), [1, 2, 3])
    skipping = Panel.from_wide(wide().drop(DATES[1]), wide("maturity")).rows(0, 2)
    for early, later, message in [
        (first.sel(contracts=2), panel, "CL03"),
        (first, panel.with_prices(panel.prices + 1), "disagree about CL01 on 2024-01-11"),
        (panel, first, "no date after"),
        (skipping, panel, "2024-01-19, which the first skips"),
        (fixed.rows(0, 3), panel.rows(3, 5), "constant maturity"),
        (first, sawtooth(3), "numeric time"),
    ]:
        with pytest.raises(DataError, match=message):
            early.append(later)
