"""A panel's schedule carried into the future: contracts age, roll and are newly listed."""

from itertools import pairwise

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.labels import ranks_of
from bayeskf.data.calendars.listing import listed_expiries, trading_days
from bayeskf.data.calendars.products import Product, nearest
from bayeskf.data.calendars.schedule import (
    SAME_TIME,
    UNKNOWN,
    Schedule,
    expiry_ticks,
    last_expiries,
    track,
)
from bayeskf.data.grid import date_label
from bayeskf.data.limits import MAX_YEARS
from bayeskf.exceptions import DataError

Cells = tuple[np.ndarray, np.ndarray, np.ndarray]  # maturities, expiries, ids


def future_dates(
    dates: pd.Index, dt: clock.StepRule, steps: int, given: object, product: Product | None
) -> pd.Index:
    """Return the dates of a table of maturities if it has any, else those that come next."""
    index = given.index if isinstance(given, pd.DataFrame) else pd.RangeIndex(0)
    if index.inferred_type in ("date", "datetime"):
        index = pd.DatetimeIndex(index)
    if not clock.is_dated(index) and index.dtype.kind != "f":
        if index.dtype.kind not in "iu":
            raise DataError("Index maturities by date (see pandas.to_datetime), or pass an array.")
        return clock.next_dates(dates, dt, steps, trading_days(product, dates))
    if clock.is_dated(index) != clock.is_dated(dates) or len(index) != steps or index.hasnans:
        raise DataError(f"maturities must be indexed by {steps} dates of the panel's own kind.")
    ticks = clock.to_ticks(index.tz_localize(None) if clock.is_dated(index) else index)
    if not (np.diff(np.r_[clock.to_ticks(dates[-1:]), ticks]) > 0).all():
        raise DataError(
            f"The dates of maturities must increase, starting after {date_label(dates[-1])}."
        )
    future = clock.to_index(ticks, clock.is_dated(dates))
    clock.check_rule(dt, dates[-1:].append(future))
    return future


def continue_schedule(
    dates: pd.Index, contracts: pd.Index, past: Schedule, future: pd.Index, product: Product | None
) -> Cells:
    """Return the cells of the future rows, as the panel's own columns would go on."""
    maturities = np.tile(past.maturities[-1], (len(future), 1))
    expiries = expiry_ticks(future, maturities)
    ids = np.tile(past.ids[-1], (len(future), 1))
    rolling = np.flatnonzero(~past.constant)
    if len(rolling) and (past.ids[:, rolling] != UNKNOWN).any():
        ticks = clock.to_ticks(future)
        ranks = past.take(slice(None), rolling)
        expiries[:, rolling], ids[:, rolling] = _roll(
            dates, ranks_of(contracts[rolling]), ranks, ticks, int(past.ids.max()) + 1, product
        )
        left = (expiries[:, rolling] - ticks[:, None]).clip(min=0)
        maturities[:, rolling] = left / clock.ticks_a_year(dates)
    if (unknown := np.isnan(maturities[0])).any():
        column = unknown.argmax()
        raise DataError(
            f"Contract {contracts[column]} has no maturity on any date, so its future is unknown. "
            "Leave it out with sel(contracts=...), or pass maturities=."
        )
    return maturities, expiries, ids


def impose_schedule(
    dates: pd.Index, contracts: pd.Index, past: Schedule, future: pd.Index, given: object
) -> Cells:
    """Return the cells of the future rows, with maturities that the caller chose."""
    if isinstance(given, pd.Series) and set(map(str, given.index)) == set(contracts):
        given = given.rename(index=str)[contracts]
    if isinstance(given, pd.DataFrame) and set(map(str, given.columns)) == set(contracts):
        given = given.rename(columns=str)[contracts]
    shape = len(future), len(contracts)
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        raise DataError("maturities must be numbers of years.") from None
    if values.shape not in (shape, shape[1:]):
        raise DataError(
            f"maturities has shape {values.shape}. Give one number for each of the {shape[1]} "
            f"contracts, or a table of shape {shape}: steps by contracts."
        )
    if not ((values >= 0) & (values <= MAX_YEARS)).all():
        raise DataError(f"maturities must all be given, in years from 0 to {MAX_YEARS}.")
    maturities = np.broadcast_to(values, shape)
    fresh = int(past.ids.max()) + 1
    if values.ndim == 1 or (len(values) > 1 and (values == values[0]).all()):
        unchanged = past.constant & (abs(past.maturities[-1] - maturities[0]) < SAME_TIME)
        ids = np.tile(np.where(unchanged, past.ids[-1], fresh + np.arange(shape[1])), (shape[0], 1))
    else:
        tracked = track(dates[-1:].append(future), np.vstack([past.maturities[-1], maturities]))
        renumbered = fresh + np.arange(tracked.max() + 2)
        renumbered[tracked[0]] = past.ids[-1]
        ids = renumbered[tracked[1:]]
        stays = past.constant & (abs(maturities - past.maturities[-1]) < SAME_TIME).all(axis=0)
        ids[:, stays] = past.ids[-1, stays]
    return maturities, expiry_ticks(future, maturities), ids.astype(np.int32)


def later_expiries(known: np.ndarray, until: float) -> np.ndarray:
    """Return the days that continue the pattern of some expiries, at least as far as ``until``."""
    return _repeat(known, 0, until, dated=True)[len(known) :]


def _roll(
    dates: pd.Index,
    ranks: list[int] | None,
    past: Schedule,
    future: np.ndarray,
    fresh: int,
    product: Product | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the future expiries and ids of rolling columns."""
    ticks, year = clock.to_ticks(dates), clock.ticks_a_year(dates)
    expiry_of = last_expiries(past.ids, past.expiries)
    known, known_ids = np.unique(expiry_of, return_index=True)
    known, known_ids = known[:-1], known_ids[:-1]  # NaN sorts last
    anchor = np.flatnonzero((past.ids != UNKNOWN).any(axis=1))[-1]
    curve = expiry_of[past.ids[anchor]]

    front = expiry_of[past.ids[: anchor + 1, 0]]
    rolled = np.flatnonzero(np.diff(front) > SAME_TIME)
    jumps = front[rolled + 1] - front[rolled]
    if ranks is not None and not _believable(ranks, curve, jumps, year):
        ranks = None
    places = _places(ranks, past.ids, expiry_of, known, curve, jumps)
    listed = listed_expiries(product, known)
    sequence, places = _sequence(known, curve, places, listed)

    # A first column of rank 3 rolls when rank 1 expires, two places before it.
    nearer = max(ranks[0] - 1, 0) if ranks else 0
    spacing = np.diff(sequence[:13]).mean() if len(sequence) > 1 else year / 12
    unseen = max(nearer - places[0], 0)
    earlier = sequence[0] - spacing * np.arange(unseen, 0, -1)
    if listed is not None and (first := nearest(listed, sequence[0])) >= unseen:
        earlier = listed[first - unseen : first]
    sequence = np.r_[earlier, sequence]
    places = places + unseen
    # Some files leave the front contract a few days before it expires.
    early = front[rolled] - ticks[rolled + 1]
    notice = np.median(early) + 2 * SAME_TIME if len(early) and not nearer else 0
    due = future + max(notice, 0) - SAME_TIME

    dated = clock.is_dated(dates)
    end = _end_of_strip(sequence, places, year)
    strip = _extend(sequence[:end], 0, due[-1], dated, listed)
    rolls = (np.searchsorted(strip, due) - (places[0] - nearer)).clip(min=0)
    sequence = _extend(
        sequence, max(places.max(), end or 0) + rolls[-1] + 1, due[-1], dated, listed
    )
    if end is None:
        expiries = sequence[places + rolls[:, None]]
    else:
        # As the strip moves on, the months between the far contracts are listed.
        strip = _extend(strip, end + rolls[-1], due[-1], dated, listed)
        closest = sequence[np.searchsorted(sequence, strip - year / 30).clip(max=len(sequence) - 1)]
        strip = np.where(
            abs(closest - strip) < min(year / 30, np.diff(strip).min() / 2), closest, strip
        )
        curves = [
            np.r_[strip[: end + n], sequence[sequence > strip[end + n - 1]]][places + n]
            for n in range(rolls[-1] + 1)
        ]
        expiries = np.array(curves)[rolls]
    match = np.searchsorted(known, expiries).clip(max=len(known) - 1)
    serial = np.unique(expiries, return_inverse=True)[1].reshape(expiries.shape)
    ids = np.where(known[match] == expiries, known_ids[match], fresh + serial)
    return np.rint(expiries) if dated else expiries, ids


def _end_of_strip(sequence: np.ndarray, places: np.ndarray, year: int) -> int | None:
    """Return where consecutive contracts end, if only some months are listed beyond, as in oil."""
    gaps = np.diff(sequence[places[0] : places.max() + 1])
    first_year = gaps[np.cumsum(gaps) <= year]
    wide = np.flatnonzero(gaps > 1.8 * first_year.max(initial=0))
    return int(places[0] + wide[0] + 1) if len(first_year) > 3 and len(wide) else None


def _believable(ranks: list[int], curve: np.ndarray, jumps: np.ndarray, year: int) -> bool:
    """Return whether numbers in labels can be ranks: M3 and M6 may be neighbouring quarterlies."""
    if (np.diff(ranks) <= 0).any():
        return False
    quoted = np.flatnonzero(~np.isnan(curve))
    first, last = quoted[0], quoted[-1]
    if first == last:
        return ranks[0] <= 500
    spacing = (curve[last] - curve[first]) / (ranks[last] - ranks[first])
    adjacent = ranks == list(range(1, len(ranks) + 1))
    return adjacent or bool(spacing > 0.6 * (jumps.min() if len(jumps) else year / 12))


def _places(
    ranks: list[int] | None,
    ids: np.ndarray,
    expiry_of: np.ndarray,
    known: np.ndarray,
    curve: np.ndarray,
    jumps: np.ndarray,
) -> np.ndarray:
    """Return how many contracts after the first column each column lies."""
    strides = np.diff(ranks) if ranks else np.ones(len(curve) - 1, dtype=int)
    both = (ids[:, 1:] != UNKNOWN) & (ids[:, :-1] != UNKNOWN)
    for j in np.flatnonzero(both.any(axis=0)):
        row = len(ids) - 1 - both[::-1, j].argmax()
        near, far = expiry_of[ids[row, j : j + 2]]
        between = np.searchsorted(known, far) - np.searchsorted(known, near)
        if ranks is None and len(jumps) and far - near > 1.8 * jumps.max():
            between = max(between, round((far - near) / jumps.mean()))
        current = not np.isnan(curve[j : j + 2]).any()
        if ranks is None or current:
            strides[j] = 0 if near == far else max(strides[j], between)
    return np.r_[0, np.cumsum(strides)]


def _sequence(
    known: np.ndarray, curve: np.ndarray, places: np.ndarray, listed: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return all expiries in order, with those between columns put in, and the columns' places."""
    quoted = np.flatnonzero(~np.isnan(curve))
    unseen: list[float] = []
    for a, b in pairwise(quoted):
        inside = known[(known >= curve[a]) & (known <= curve[b])]
        missing = places[b] - places[a] + 1 - len(inside)
        skipped = _skipped(listed, inside)
        if len(skipped) == missing:
            unseen.extend(skipped)
        elif missing > 0 and len(inside) > 1:
            gaps, parts = np.diff(inside), np.ones(len(inside) - 1, dtype=int)
            for _ in range(missing):
                parts[(gaps / (parts + 0.5)).argmax()] += 1
            for start, gap, count in zip(inside, gaps, parts, strict=False):
                unseen.extend(start + gap * np.arange(1, count) / count)
    sequence = np.union1d(known, unseen)
    # Unquoted columns follow the nearest quoted one on their left.
    leader = quoted[(np.searchsorted(quoted, np.arange(len(curve)), side="right") - 1).clip(min=0)]
    places = np.searchsorted(sequence, curve[leader]) + places - places[leader]
    return sequence, places


def _skipped(listed: np.ndarray | None, seen: np.ndarray) -> np.ndarray:
    """Return the rule's expiries that lie between those seen."""
    if listed is None or not len(seen):
        return np.empty(0)
    places = nearest(listed, seen)
    return listed[np.setdiff1d(np.arange(places[0], places[-1]), places)]


def _extend(
    sequence: np.ndarray, length: int, until: float, dated: bool, listed: np.ndarray | None
) -> np.ndarray:
    """Continue expiries until there are ``length`` and they pass ``until``; by rule if listed."""
    if listed is None:
        return _repeat(sequence, length, until, dated)
    places = nearest(listed, sequence[-13:])
    if len(places) < 2 or np.median(np.diff(places)) == 1:
        new = listed[places[-1] + 1 :]
        new = new[: max(length - len(sequence), int(np.searchsorted(new, until)) + 1, 1)]
    else:
        # The panel keeps some months only, such as Decembers: the rule dates those.
        guessed = _repeat(sequence, length + 1, until + 31, dated)[len(sequence) :]
        new = listed[np.setdiff1d(nearest(listed, guessed), places)]
    return _repeat(np.r_[sequence, new], length, until, dated)


def _repeat(sequence: np.ndarray, length: int, until: float, dated: bool) -> np.ndarray:
    """Continue expiries by their own pattern as far as `_extend` asks."""
    year = 365.25 if dated else 1.0
    gaps = np.diff(sequence[-25:]) if len(sequence) > 1 else np.array([year / 12])
    last_year = sequence[sequence > sequence[-1] - year * (1 - 12 / 365)]
    year_ago = abs(sequence - (sequence[-1] - year)).min() < year * 12 / 365
    yearly = year_ago and np.ptp(gaps) > 100 * SAME_TIME and gaps.min() > year * 20 / 365
    cycle, period = (last_year, year) if yearly else (sequence[-1:], gaps[-12:].mean())
    cycles = max((length - len(sequence)) / len(cycle), (until - sequence[-1]) / period)
    if cycles < 0:
        return sequence
    if cycles * len(cycle) > 1e6:
        raise DataError("The maturities follow no pattern that can go on. Pass maturities=.")
    new = (cycle + period * np.arange(1, int(cycles) + 2)[:, None]).ravel()
    if dated:
        new = np.rint(new)
        if period >= 7 and np.is_busday(clock.to_days(np.rint(sequence[-25:]))).mean() > 0.95:
            new = np.busday_offset(clock.to_days(new), 0, roll="backward").astype(float)
    return np.r_[sequence, new]
