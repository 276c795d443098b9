"""Whether later maturities run on from a panel's own: each has aged, or its column has rolled."""

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock

# In days: how far rounding or a count of business days moves an expiry, and a roll's usual range.
_SLACK, _SHORTEST_ROLL, _LONGEST_ROLL = 6.0, 25.0, 190.0
_OTHER_SCALE = 1.25  # business days are to calendar days as 1 to 1.4
_TOO_FAST, _CROWDED = 3.0, 8.0


def find_break(dates: pd.Index, maturities: np.ndarray, known: int) -> tuple[int, int, int] | None:
    """Return the rows either side of a break after the first ``known``, and a column to show it.

    A panel need not hold the contracts that roll into it, so most of its columns must be at odds.
    """
    filled = np.flatnonzero(~np.isnan(maturities).all(axis=1))
    if not len(filled) or not filled[0] < known <= filled[-1]:
        return None
    before, after = filled[filled < known][-1], filled[filled >= known][0]
    days = clock.to_ticks(dates) * clock.DAYS_A_YEAR / clock.ticks_a_year(dates)
    left = clock.DAYS_A_YEAR * maturities
    expiries, elapsed = days[:, None] + left, days[after] - days[before]
    old, new, slack = expiries[before], expiries[after], _SLACK + 0.02 * elapsed
    move = new - old
    shared = ~np.isnan(move)
    constant = abs(move - elapsed) <= _SLACK
    # Maturities that are far too short crowd round the nearest expiry, which matches only one.
    matched = (abs(new[:, None] - old) <= slack).any(axis=1)
    matched &= ~(abs(np.diff(new, prepend=np.nan)) < abs(np.diff(old, prepend=np.nan)) / _CROWDED)
    # In another unit, a few near ones agree by chance.
    if not shared.any() or 3 * (matched | constant).sum() >= 2 * shared.sum():
        return None

    seen = np.diff(expiries[:known], axis=0)
    gaps = np.diff(np.unique(old[~np.isnan(old)]))
    spacings = np.r_[gaps, seen[seen > _SLACK]]
    longest = max(_LONGEST_ROLL, 2 * spacings.max()) if len(spacings) else clock.DAYS_A_YEAR
    rolled = (move >= spacings.min(initial=_SHORTEST_ROLL) - _SLACK) & (
        move <= elapsed + longest + slack
    )
    # A newly listed month pushes farther ones back a rank.
    relisted = (move < 0) & (move >= np.fmin.reduce(seen, initial=0) - slack)
    odd = shared & ~(matched | constant | rolled | relisted)
    # Over a long gap, several rolls of uneven months can look like another scale.
    due = left[before, shared] - elapsed
    rescaled = elapsed < _SHORTEST_ROLL and _is_rescaled(due, left[after, shared], slack)
    if 2 * odd.sum() >= shared.sum() or rescaled or _ages_too_fast(days, left, known):
        return int(before), int(after), int(np.nanargmax(abs(move)))
    return None


def _is_rescaled(due: np.ndarray, given: np.ndarray, slack: float) -> bool:
    """Return whether maturities are a multiple of those due. A roll adds the same to each."""
    if len(due) < 3 or due.min() < 0 or np.ptp(given - due) <= 2 * slack:
        return False
    scale = given.sum() / due.sum()
    fits = (abs(given - scale * due) <= slack * max(scale, 1) / 2).all()
    return bool(fits and not 1 / _OTHER_SCALE < scale < _OTHER_SCALE)


def _ages_too_fast(days: np.ndarray, left: np.ndarray, known: int) -> bool:
    """Return whether most of the later maturities, and not of the earlier, fall far too fast."""
    excess = -np.diff(left, axis=0) - _TOO_FAST * np.diff(days)[:, None]
    earlier, later = (
        2 * (x > _SLACK).sum() > np.isfinite(x).sum() for x in (excess[: known - 1], excess[known:])
    )
    return bool(later and not earlier)
