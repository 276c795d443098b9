"""Quotes that stand still while the market moves, and dates on which the whole curve repeats."""

from typing import Protocol

import numpy as np
import pandas as pd

from bayeskf.data.grid import Grid, date_label
from bayeskf.data.wording import counted

# A run of n unchanged quotes is stale if its neighbours move by over 3 + 2 n of its usual misses.
_MISSES_A_RUN, _MISSES_A_DATE = 3, 2
_COINCIDENCE = 2.0  # the log odds against a repeat that count for nothing
# A repeat of the whole curve is stale if the odds against it pass this, as nearby dates show them.
_ODDS, _NEARBY_DATES = 50, 21


class Gridded(Protocol):
    """A panel, which itself imports this module."""

    @property
    def grid(self) -> Grid: ...


def find_stale(grid: Grid) -> np.ndarray:
    """Return which quotes (T, N) are stale. The first quote of a run is not: it was fresh."""
    stale = np.zeros(grid.prices.shape, dtype=bool)
    moves = _moves(grid)
    still, moving = moves == 0, abs(moves) > 0
    if not still.any() or not moving.any() or len(grid.contracts) < 2:
        return stale
    # Not the very smallest move, which may come from one price that is off the exchange's grid.
    ticks = _quantiles(np.where(moving, abs(moves), np.nan), 0.01)
    ticks = np.where(np.isnan(ticks), np.nanmin(ticks), ticks)
    stale[1:] = _left_behind(grid, moves, ticks) | (still & _repeated_dates(moves, ticks)[:, None])
    return stale


def describe_stale(panel: Gridded) -> str:
    """Return sentences that name the stale contracts and dates, or "" if there are none."""
    found = name_stale(panel.grid)
    if not found:
        return ""
    return f"The panel has {found}. Use panel.drop_stale() to treat such quotes as missing."


def name_stale(grid: Grid) -> str:
    """Return the count of stale quotes and their longest runs, or "" if there are none."""
    stale = find_stale(grid)
    if not stale.any():
        return ""
    whole = (stale.sum(axis=1) > 1) & (stale | np.isnan(grid.prices)).all(axis=1)
    names = ["the whole curve", *grid.contracts]
    marks = np.column_stack([whole, stale & ~whole[:, None]]).T
    columns, edges = np.nonzero(np.diff(marks, axis=1, prepend=False, append=False))
    columns, starts, stops = columns[::2], edges[::2], edges[1::2]
    # The longest first, and then the latest, which bear most on forecasts.
    order = np.lexsort((-stops, starts - stops))
    runs = [f"{names[columns[k]]} {_span(grid.dates[starts[k] : stops[k]])}" for k in order[:4]]
    others = len(order) - len(runs)
    more = f" and {counted(others, 'more run')}" if others else ""
    count = counted(stale.sum(), "stale quote")
    if whole.any():
        count += f", with {counted(whole.sum(), 'stale date')}"
    return f"{count} ({', '.join(runs)}{more})"


def _span(dates: pd.Index) -> str:
    first, last = date_label(dates[0]), date_label(dates[-1])
    return f"on {first}" if len(dates) == 1 else f"from {first} to {last}"


def _moves(grid: Grid) -> np.ndarray:
    """Return each contract's change (T - 1, N), or zero where its column is carried over a roll."""
    repeats = grid.prices[1:] == grid.prices[:-1]
    # One repeat in one column is a coincidence: the price is that of another contract.
    beside = np.pad(repeats, ((1, 1), (0, 0)))
    whole = (repeats | np.isnan(grid.prices[1:])).all(axis=1, keepdims=True)
    return np.where(repeats & (beside[:-2] | beside[2:] | whole), 0.0, grid.changes(grid.prices))


def _left_behind(grid: Grid, moves: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """Return the cells of each run of unchanged quotes whose neighbours went on without it."""
    moving, sizes = abs(moves) > 0, np.maximum(abs(grid.prices[1:]), ticks)
    # In proportion as well, because a yield near zero has less room to move than its neighbours.
    absolute, relative = _implied(moves), _implied(moves / sizes) * sizes
    misses = _quantiles(np.where(moving, abs(moves - absolute), np.nan), 0.5)
    scores = np.minimum(abs(absolute), abs(relative)) / (np.nan_to_num(misses) + ticks)

    rows, columns = np.nonzero(moves == 0)
    ids = grid.ids[1:][rows, columns]
    order = np.lexsort((rows, ids))
    rows, columns, ids = rows[order], columns[order], ids[order]
    runs = np.cumsum(np.r_[False, (np.diff(ids) != 0) | (np.diff(rows) != 1)])
    # A date on which no neighbour moves says nothing either way.
    excess = np.nan_to_num(scores[rows, columns] - _MISSES_A_DATE)
    # However noisy the quotes, each further repeat is a coincidence if moves are many ticks wide.
    odds = np.log1p(np.fmin(misses, abs(absolute)) / ticks.min())[rows, columns]
    further = np.diff(runs, prepend=-1) == 0
    excess = np.where(
        further & (odds > _COINCIDENCE), np.fmax(excess, 0) + odds - _COINCIDENCE, excess
    )
    behind = np.zeros(moves.shape, dtype=bool)
    behind[rows, columns] = (np.bincount(runs, excess) > _MISSES_A_RUN)[runs]
    return behind


def _implied(moves: np.ndarray) -> np.ndarray:
    """Return the least move that the nearest moving contracts on either side agree on."""
    moved = np.where(moves == 0, np.nan, moves).T
    nearer, farther = np.full((2, *moved.shape), np.nan)
    for j in range(1, len(moved)):
        nearer[j] = np.where(np.isnan(moved[j - 1]), nearer[j - 1], moved[j - 1])
        farther[-j - 1] = np.where(np.isnan(moved[-j]), farther[-j], moved[-j])
    return np.clip(0, np.fmin(nearer, farther), np.fmax(nearer, farther)).T


def _repeated_dates(moves: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """Return the dates on which every quote repeats, where that is too rare to be chance."""
    moved = (abs(moves) > 0).any(axis=1)
    repeated = ~moved & ((moves == 0).sum(axis=1) > 1)
    # About how many values the curve's level could have taken, times how many its slope could.
    level = np.fmax.reduce(abs(moves) / ticks, axis=1)
    slope = (np.fmax.reduce(moves, axis=1) - np.fmin.reduce(moves, axis=1)) / np.median(ticks)
    outcomes = pd.Series(((1 + level) * (1 + slope))[moved])
    usual = outcomes.rolling(_NEARBY_DATES, min_periods=1, center=True).median().to_numpy()
    runs = np.cumsum(moved)
    # Moves of one tick give four outcomes, and such a market may rest for any length of time.
    odds = (usual[(runs - 1).clip(min=0)] - 4) * np.bincount(runs, repeated)[runs]
    return repeated & (odds > _ODDS)


def _quantiles(values: np.ndarray, share: float) -> np.ndarray:
    """Return a quantile of each column's known values, or NaN if it has none."""
    places = (share * (~np.isnan(values)).sum(axis=0)).astype(int)
    return np.sort(values, axis=0)[places, np.arange(values.shape[1])]
