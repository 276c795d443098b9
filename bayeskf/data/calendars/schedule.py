"""Which contract sits in each cell of a panel, and when it expires."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayeskf.data.calendars.clock import DAYS_A_YEAR, is_dated, ticks_a_year, to_ticks

UNKNOWN = -1
SAME_TIME = 1e-6  # ticks or years: closer than this is a matter of rounding


@dataclass(frozen=True, eq=False)
class Schedule:
    """Everything about a panel's cells but their prices."""

    maturities: np.ndarray  # (T, N) years, NaN where the contract is unknown
    expiries: np.ndarray  # (T, N) ticks, NaN in the same cells
    ids: np.ndarray  # (T, N) equal in the cells that hold one contract, else UNKNOWN
    constant: np.ndarray  # (N,) whether the column is a constant maturity
    named: bool = False  # laid out from named contracts, so an unknown cell is an unlisted one

    def __post_init__(self) -> None:
        for array in (self.maturities, self.expiries, self.ids, self.constant):
            array.setflags(write=False)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Schedule, (*self.cells, self.constant, self.named)

    def take(self, rows: slice | np.ndarray, columns: slice | np.ndarray) -> "Schedule":
        cells = (np.ascontiguousarray(array[rows, columns]) for array in self.cells)
        maturities, expiries, ids = cells
        return Schedule(maturities, expiries, ids, self.constant[columns], self.named)

    @property
    def cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.maturities, self.expiries, self.ids

    def previous(self) -> np.ndarray:
        """Return the column that held each cell's contract one row earlier, or -1."""
        now, before = self.ids[1:], self.ids[:-1]
        width = self.ids.shape[1]
        previous = np.full(self.ids.shape, -1, dtype=np.int64)
        known = now != UNKNOWN
        stayed = (now == before) & known
        previous[1:] = np.where(stayed, np.arange(width), -1)
        rows, columns = np.nonzero(known & ~stayed)
        if len(rows):
            # One sorted search over the rows that moved: key = (row, id).
            moved, which = np.unique(rows, return_inverse=True)
            span = int(self.ids.max()) + 2
            keys = (np.arange(len(moved))[:, None] * span + before[moved]).ravel()
            order = np.argsort(keys, kind="stable")
            wanted = which * span + now[rows, columns]
            found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
            previous[rows + 1, columns] = np.where(keys[found] == wanted, found % width, -1)
        return previous


def expiry_ticks(dates: pd.Index, maturities: np.ndarray) -> np.ndarray:
    ahead = np.rint(DAYS_A_YEAR * maturities) if is_dated(dates) else maturities
    return to_ticks(dates)[:, None] + ahead


def last_expiries(ids: np.ndarray, expiries: np.ndarray) -> np.ndarray:
    """Return, by id, the expiry seen last: the nearer it is, the less the day count matters."""
    last_cell = np.full(ids.max(initial=UNKNOWN) + 2, -1)
    np.maximum.at(last_cell, ids.ravel(), np.arange(ids.size))
    # The spare last entry is what UNKNOWN indexes.
    last_cell[-1] = -1
    return np.where(last_cell >= 0, expiries.ravel()[last_cell], np.nan)


def constant_columns(maturities: np.ndarray) -> np.ndarray:
    """Return which columns keep one maturity throughout."""
    lowest, highest = np.fmin.reduce(maturities), np.fmax.reduce(maturities)
    level = ~(highest - lowest > 1e-9)
    known = ~np.isnan(maturities)
    if known.sum(axis=0).max() < 2:
        # Nothing is seen to age or not: whole months are taken for nominal maturities.
        months = 12 * maturities[known]
        return np.full(len(level), bool((abs(months - np.rint(months)) < 1e-3).all()))
    # Among rolling columns, a rarely quoted one can repeat a maturity by chance.
    return level if level.all() else level & (known[1:] & known[:-1]).any(axis=0)


def infer_schedule(
    dates: pd.Index, maturities: np.ndarray, constant: np.ndarray | None = None
) -> Schedule:
    """Follow contracts through a table of maturities, and complete it where that is possible."""
    constant = constant_columns(maturities) if constant is None else constant
    maturities = np.where(np.isnan(maturities) & constant, np.fmin.reduce(maturities), maturities)
    expiries = expiry_ticks(dates, maturities)
    ids = np.full(maturities.shape, UNKNOWN, dtype=np.int32)
    if not constant.all():
        rolling = np.flatnonzero(~constant) if constant.any() else slice(None)
        ids[:, rolling] = track(dates, maturities[:, rolling])
        if (ids[:, rolling] == UNKNOWN).any():
            expiry_of = last_expiries(ids, expiries)
            ids[:, rolling] = _fill_holes(to_ticks(dates), ids[:, rolling], expiry_of)
            rows, columns = np.nonzero(np.isnan(maturities) & (ids != UNKNOWN))
            expiries[rows, columns] = expiry_of[ids[rows, columns]]
            left = expiries[rows, columns] - to_ticks(dates)[rows]
            maturities[rows, columns] = left.clip(min=0) / ticks_a_year(dates)
    own_ids = ids.max() + 1 + np.arange(constant.sum())
    ids[:, constant] = np.where(np.isnan(maturities[:, constant]), UNKNOWN, own_ids)
    return Schedule(maturities, expiries, ids, constant)


def rejoin_named(dates: pd.Index, joined: Schedule) -> Schedule:
    """Number afresh the contracts of two stacked named schedules, with one expiry each."""
    ids = track(dates, joined.maturities)
    return replace(joined, ids=ids, expiries=last_expiries(ids, joined.expiries)[ids])


def track(dates: pd.Index, maturities: np.ndarray) -> np.ndarray:
    """Return an id for each cell, shared by the cells whose expiries agree."""
    expiries = expiry_ticks(dates, maturities)
    codes, distinct = pd.factorize(expiries.ravel(), sort=True)
    if not len(distinct):
        return np.full(maturities.shape, UNKNOWN, dtype=np.int32)
    slack = _slack(dates, maturities, expiries)
    starts = np.r_[True, np.diff(distinct) > slack]
    if (distinct[np.r_[starts[1:], True]] - distinct[starts]).max() <= slack:
        cluster = np.r_[np.cumsum(starts) - 1, UNKNOWN].astype(np.int32)
        return cluster[codes].reshape(maturities.shape)
    return _track_drifting(to_ticks(dates), expiries, slack)


def _slack(dates: pd.Index, maturities: np.ndarray, expiries: np.ndarray) -> float:
    """Return how far one contract's implied expiry may move from row to row, in ticks."""
    days = DAYS_A_YEAR * maturities[-200:]
    # Calendar days are exact unless an expiry is revised; business days drift around weekends.
    exact = is_dated(dates) and not (abs(days - np.rint(days)) > 0.02).any()
    slack = (4 if exact else 10) * ticks_a_year(dates) / DAYS_A_YEAR
    gaps = np.diff(np.sort(expiries, axis=1), axis=1)
    return float(min(slack, 0.45 * gaps.min(where=gaps > SAME_TIME, initial=np.inf)))


def _track_drifting(ticks: np.ndarray, expiries: np.ndarray, slack: float) -> np.ndarray:
    """Match each row to the contracts still alive, at the expiry each was last seen with."""
    ids = np.full(expiries.shape, UNKNOWN, dtype=np.int32)
    alive, alive_ids, count = np.array([np.inf]), np.array([UNKNOWN]), 0
    for row, tick in enumerate(ticks):
        columns = np.flatnonzero(~np.isnan(expiries[row]))
        seen, which = np.unique(expiries[row, columns], return_inverse=True)
        above = np.searchsorted(alive, seen)
        below = (above - 1).clip(min=0)
        nearest = np.where(abs(seen - alive[below]) < alive[above] - seen, below, above)
        matched = abs(alive[nearest] - seen) <= slack
        seen_ids = np.where(matched, alive_ids[nearest], count + np.cumsum(~matched) - 1)
        count += int((~matched).sum())
        ids[row, columns] = seen_ids[which]
        # The cap keeps time linear when maturities follow no contracts at all.
        keep = (alive >= tick - slack) & (alive_ids >= count - 20 * expiries.shape[1] - 500)
        keep[nearest[matched]], keep[-1] = False, True
        alive, alive_ids = np.r_[alive[keep], seen], np.r_[alive_ids[keep], seen_ids]
        order = np.argsort(alive)
        alive, alive_ids = alive[order], alive_ids[order]
    return ids


def _fill_holes(ticks: np.ndarray, ids: np.ndarray, expiry_of: np.ndarray) -> np.ndarray:
    """Name the contract at each hole, from its place in the sequence of known expiries."""
    by_expiry = np.argsort(expiry_of)[: np.count_nonzero(~np.isnan(expiry_of))]
    if not len(by_expiry):
        return ids
    sequence = expiry_of[by_expiry]
    place_of = np.full(len(expiry_of), np.nan, dtype=np.float32)
    place_of[by_expiry] = np.arange(len(by_expiry))
    places = place_of[ids]
    front = np.searchsorted(sequence, ticks - SAME_TIME)

    # A column that holds the same contract before and after a hole held it in between.
    frame = pd.DataFrame(places)
    before, after = frame.ffill().to_numpy(), frame.bfill().to_numpy()
    places = np.where(before == after, before, places)
    # A row with nothing known takes its first column from the calendar.
    blank = np.isnan(places).all(axis=1)
    lead = _usual((places[:, 0] - front)[front > 0] if front.any() else places[:, 0])
    guess = front + lead
    fits = blank & ~(guess < before[:, 0]) & ~(guess > after[:, 0])
    places[fits, 0] = guess[fits]

    # Then sideways, by the usual distance between neighbouring columns.
    strides = [_usual(step) for step in np.diff(places, axis=1).T]
    from_left, from_right = places.T.copy(), places.T.copy()
    for j, stride in enumerate(strides):
        np.copyto(from_left[j + 1], from_left[j] + stride, where=np.isnan(from_left[j + 1]))
    for j, stride in reversed(list(enumerate(strides))):
        np.copyto(from_right[j], from_right[j + 1] - stride, where=np.isnan(from_right[j]))
    places = np.where(abs(from_left - from_right) > 0, np.nan, np.fmin(from_left, from_right)).T
    usable = (places >= front[:, None]) & (places < len(sequence)) & (ids == UNKNOWN)
    filled = ids.copy()
    filled[usable] = by_expiry[places[usable].astype(int)]
    return filled


def _usual(values: np.ndarray) -> float:
    """Return the value that nine in ten of the known ones take, or NaN."""
    values = values[~np.isnan(values)]
    if not len(values):
        return np.nan
    middle = float(np.median(values))
    return middle if (values == middle).mean() >= 0.9 else np.nan
