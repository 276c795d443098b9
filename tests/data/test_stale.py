"""Stale quotes, in simulated markets whose true moves are known."""

import numpy as np
import pandas as pd
import pytest

from bayeskf.data import Panel
from bayeskf.data.example import example_panel
from bayeskf.data.stale import describe_stale
from tests.data.samples import rolling

DATES = pd.bdate_range("2023-01-02", periods=250)
BARE = rolling(
    DATES, pd.date_range("2023-01-01", periods=24, freq="MS") + pd.Timedelta(days=19), range(1, 7)
)
ROLL = int(np.flatnonzero(BARE.grid.previous[:, 0] == 1)[5])


def market(tick=0.01):
    level, slope = np.random.default_rng(0).normal(0, [[1.0], [0.3]], (2, 250)).cumsum(axis=1)
    return np.rint((80 + level[:, None] + slope[:, None] * BARE.grid.maturities) / tick) * tick


@pytest.mark.parametrize("columns", [[0], [2], [5], [3, 4, 5], range(6)])
@pytest.mark.parametrize("rows", [slice(240, 250), slice(1, 11), slice(ROLL - 5, ROLL + 5)])
def test_a_carried_price_is_stale_after_its_first_date(rows, columns):
    prices, expected = market(), np.zeros(BARE.shape, dtype=bool)
    prices[rows, columns], expected[rows, columns] = prices[rows.start - 1, columns], True
    panel = BARE.with_prices(prices)
    np.testing.assert_array_equal(panel.stale, expected)
    assert panel.drop_stale() == BARE.with_prices(np.where(expected, np.nan, prices))
    assert not describe_stale(panel.drop_stale())


def test_a_frozen_contract_is_stale_among_noisy_quotes():
    panel = example_panel(dates=80, contracts=6)
    prices = panel.prices.copy()
    prices.iloc[-10:, 5] = prices.iloc[-11, 5]
    assert not panel.stale.any(axis=None)
    assert panel.with_prices(prices).stale.sum().tolist() == [0, 0, 0, 0, 0, 10]


def test_a_contract_is_followed_to_its_next_rank():
    prices = market()
    held = (BARE.grid.ids == BARE.grid.ids[ROLL, 3]) & (abs(np.arange(250) - ROLL) < 4)[:, None]
    prices[held] = prices[ROLL - 4, 4]
    np.testing.assert_array_equal(BARE.with_prices(prices).stale, held)


def test_contracts_and_dates_are_named():
    prices = market()
    prices[-10:, 5], prices[100] = prices[-11, 5], prices[99]
    panel = BARE.with_prices(prices)
    named = (
        "16 stale quotes, with 1 stale date "
        "(C06 from 2023-12-04 to 2023-12-15, the whole curve on 2023-05-22)"
    )
    for text in (describe_stale(panel), repr(panel), panel._repr_html_()):
        assert named in text
        assert "drop_stale()" in text


@pytest.mark.parametrize("tick", [0.01, 0.25, 1, 5, 1000])
def test_coarse_ticks_are_not_stale(tick):
    assert not BARE.with_prices(market(tick)).stale.any(axis=None)


def test_a_quiet_spell_is_not_stale():
    sizes = np.where(abs(np.arange(250) - 125) < 40, 0.004, 1.0)
    level = 80 + np.random.default_rng(0).normal(0, sizes).cumsum()
    prices = pd.DataFrame(level[:, None] * [1, 1.013, 1.021], DATES).round(2)
    assert (prices.diff() == 0).all(axis=1).sum() > 20
    assert not Panel.from_wide(prices, [0.25, 0.5, 1.5]).stale.iloc[96:155].any(axis=None)


def test_a_yield_pinned_near_zero_is_not_stale():
    level = 2 + np.random.default_rng(0).normal(0, 0.05, 250).cumsum()
    yields = pd.DataFrame({"3M": 0.02, "2Y": level / 2, "10Y": level}, DATES).round(2)
    assert not Panel.from_wide(yields, [0.25, 2, 10]).stale.any(axis=None)


def test_one_contract_or_one_date_is_never_stale():
    prices = market()
    prices[-10:] = prices[-11]
    for panel in BARE.with_prices(prices).sel(contracts=1), BARE.rows(0, 1):
        assert panel.stale.shape == panel.shape
        assert not panel.stale.any(axis=None)
