"""The dates that a long gap leaves out, put back as rows with no quotes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.listing import trading_days
from bayeskf.data.calendars.schedule import UNKNOWN
from bayeskf.data.parts import Parts

LONGEST_STEP = 5  # in usual steps. A holiday week is no longer.
_RECENT_STEPS = 60


def with_gaps_filled(parts: Parts, steps: np.ndarray) -> tuple[Parts, np.ndarray]:
    """Return the parts with blank rows in every long gap, and the row of each original date.

    The usual step is the median of the recent ones, so that later dates change nothing. Blank rows
    continue the rhythm of the dates, and hold each covariate at its last value.
    """
    dates, longest = parts.dates, LONGEST_STEP * (1 + 1e-6)
    for later in dates[1:][steps > longest * steps.min(initial=np.inf)]:
        row = dates.get_loc(later)
        recent = dates[max(row - 1 - _RECENT_STEPS, 0) : row] if row > 1 else dates[1:3]
        usual = np.quantile(clock.steps_between(recent, parts.dt), 0.5, method="lower")
        if (step := clock.steps_between(dates[row - 1 : row + 1], parts.dt)[0]) > longest * usual:
            inside = _left_out(parts, dates[:row], recent, later, round(step / usual))
            dates = dates[:row].append([inside, dates[row:]])
    rows = dates.searchsorted(parts.dates)
    if len(dates) == len(rows):
        return parts, rows
    source = np.searchsorted(rows, np.arange(len(dates)), "right") - 1
    blank = (rows[source] != np.arange(len(dates)))[:, None]
    repeated = parts.take(source, slice(None))
    schedule = replace(
        repeated.schedule,
        maturities=np.where(blank, np.nan, repeated.schedule.maturities),
        expiries=np.where(blank, np.nan, repeated.schedule.expiries),
        ids=np.where(blank, UNKNOWN, repeated.schedule.ids),
    )
    prices, spot = np.where(blank, np.nan, repeated.prices), repeated.spot
    spot = np.where(blank[:, 0], np.nan, spot)
    months = None if repeated.deliveries is None else np.where(blank, np.nan, repeated.deliveries)
    filled = replace(
        repeated, dates=dates, prices=prices, schedule=schedule, spot=spot, deliveries=months
    )
    return filled, rows


def _left_out(
    parts: Parts, before: pd.Index, recent: pd.Index, later: object, steps: int
) -> pd.Index:
    """Return the dates in a gap of about so many steps."""
    if len(before) == 1:  # it has no rhythm, so the next step stands in
        before = before.insert(0, before[0] - (recent[1] - recent[0]))
    dates = clock.next_dates(before, parts.dt, 2 * steps, trading_days(parts.product, before))
    ticks, end = clock.to_ticks(dates), clock.to_ticks(pd.Index([later]))
    inside = dates[ticks < end - np.diff(ticks).min() / 2]
    return inside[clock.steps_between(inside.insert(len(inside), later), parts.dt) > 0]
