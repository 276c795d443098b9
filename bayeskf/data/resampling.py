"""A panel on fewer dates: the last quoted one of each week, month or other period."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.parts import Parts
from bayeskf.exceptions import DataError, warn


def resample(parts: Parts, rule: str | pd.DateOffset, dt: clock.StepRule) -> Parts:
    if not clock.is_dated(parts.dates):
        raise DataError("resample needs dates, but time in this panel is numeric.")
    quoted = np.flatnonzero(~np.isnan(parts.prices).all(axis=1))
    if not len(quoted):
        raise DataError("The panel has no quotes to resample.")
    try:
        offset = pd.tseries.frequencies.to_offset(rule)
        if offset.n < 1 or pd.Timestamp(0) + 2 * offset < pd.Timestamp(0) + pd.Timedelta(days=1):
            raise ValueError("it is shorter than a day")
        last = pd.Series(quoted, parts.dates[quoted]).resample(offset).last()
    except (AttributeError, TypeError, ValueError) as error:
        raise DataError(
            f'rule must be a period of pandas, such as "W-WED" or "ME", not {rule!r}: {error}'
        ) from None
    rows = last.dropna().to_numpy(int)
    fewer = parts.unremarked().take(rows, slice(None))
    if dt is None:
        dt = _step_of(fewer, np.diff(rows))
    return replace(fewer, dt=clock.check_rule(dt, fewer.dates))


def _step_of(fewer: Parts, strides: np.ndarray) -> clock.StepRule:
    """Return the ``dt`` that keeps the time between the dates that are left."""
    if not isinstance(fewer.dt, float) or not len(strides):
        return fewer.dt
    if not np.ptp(strides):
        return fewer.dt * int(strides[0])
    weekends = clock.is_weekend(clock.to_ticks(fewer.dates)).any()
    warn(
        f"The periods hold {strides.min()} to {strides.max()} rows of {fewer.dt:.6g} years, so no "
        f"one step fits them. Time is now counted in {'days' if weekends else 'weekdays'}. Pass "
        "dt= for a fixed step."
    )
    return "calendar" if weekends else None
