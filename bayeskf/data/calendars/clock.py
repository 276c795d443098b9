"""Time on a panel: its axis, the steps between rows, and the dates that come next.

A tick is a day since 1970 on a dated panel and a year on one with numeric time.
"""

from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from bayeskf.data.grid import date_label
from bayeskf.data.refusal import Refusal
from bayeskf.exceptions import DataError

StepRule = float | Literal["calendar"] | None

DAYS_A_YEAR = 365
WEEKDAYS_A_YEAR = 261
# Every date and expiry must fit datetime64[ns].
FIRST_DAY, LAST_DAY = np.array(["1678-01-01", "2261-12-31"], "M8[D]").astype(int)
DAY, MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
_RECENT_ROWS = 60


def is_dated(dates: pd.Index) -> bool:
    return isinstance(dates, pd.DatetimeIndex)


def ticks_a_year(dates: pd.Index) -> int:
    return DAYS_A_YEAR if is_dated(dates) else 1


def to_ticks(dates: pd.Index) -> np.ndarray:
    values = dates.to_numpy()
    return (values.astype("M8[D]") if is_dated(dates) else values).astype(float)


def to_days(ticks: np.ndarray) -> np.ndarray:
    """Return datetime64[D], with NaT for NaN."""
    known = ~np.isnan(ticks)
    days = np.where(known, ticks, 0).astype(np.int64).astype("M8[D]")
    days[~known] = np.datetime64("NaT", "D")
    return days


def to_months(ticks: np.ndarray) -> np.ndarray:
    """Return months since January 1970."""
    return to_days(ticks).astype("M8[M]").astype(int)


def day_label(tick: float) -> str:
    """Spell a day since 1970 for a message."""
    return str(np.datetime64(int(tick), "D"))


def is_weekend(ticks: np.ndarray) -> np.ndarray:
    return ~np.is_busday(to_days(ticks))


def to_index(ticks: np.ndarray, dated: bool) -> pd.Index:
    if not dated:
        return pd.Index(ticks, dtype=float, name="date")
    if ticks.min() < FIRST_DAY or ticks.max() > LAST_DAY:
        raise DataError("Dates must lie in the years 1678 to 2261. Use a numeric time instead.")
    return pd.DatetimeIndex(to_days(ticks).astype("M8[ns]"), name="date")


def calendar_years(ticks: np.ndarray, dated: bool) -> np.ndarray:
    """Return years of 365.25 days, so that seasons run evenly; or numeric time as it is."""
    return 1970 + ticks / 365.25 if dated else ticks


def calendar_pace(dates: pd.Index) -> float:
    """Return the `calendar_years` in one year of maturity."""
    return DAYS_A_YEAR / 365.25 if is_dated(dates) else 1.0


def check_rule(dt: object, dates: pd.Index) -> StepRule:
    """Return ``dt`` in its stored form, having checked that it makes every step positive."""
    if isinstance(dt, str) and dt == "calendar":
        if not is_dated(dates):
            raise DataError('dt="calendar" needs dates, but time here is numeric. Leave dt out.')
        return "calendar"
    if isinstance(dt, Real) and not isinstance(dt, bool) and 0 < float(dt) < np.inf:
        return float(dt)
    if dt is not None:
        raise DataError(f'dt must be None, "calendar" or a positive number of years, not {dt!r}.')
    if is_dated(dates):
        days = dates.to_numpy().astype("M8[D]")
        # Counted from either end, so that both Friday to Saturday and Sunday to Monday are caught.
        empty = np.minimum(*(np.busday_count(ends[:-1], ends[1:]) for ends in (days, days + DAY)))
        if (idle := empty == 0).any():
            row = idle.argmax()
            raise Refusal(
                f"No whole weekday passes from {date_label(dates[row])} ({dates[row]:%A}) to "
                f"{date_label(dates[row + 1])} ({dates[row + 1]:%A}), and by default time is "
                'counted in weekdays. Pass dt="calendar" if the market trades at weekends; '
                "else remove the weekend rows, or convert times in UTC to the exchange's zone.",
                [{"dt": "calendar"}],
            )
    return None


def steps_between(dates: pd.Index, dt: StepRule) -> np.ndarray:
    if isinstance(dt, float):
        return np.full(len(dates) - 1, dt)
    if dt is None and is_dated(dates):
        days = dates.to_numpy().astype("M8[D]") + DAY
        return np.busday_count(days[:-1], days[1:]) / WEEKDAYS_A_YEAR
    return np.diff(to_ticks(dates)) / ticks_a_year(dates)


def next_dates(dates: pd.Index, dt: StepRule, count: int, open_days: np.busdaycalendar) -> pd.Index:
    """Return the ``count`` dates that continue the rhythm of the latest ones, on open days."""
    recent = to_ticks(dates[-_RECENT_ROWS:])
    ahead = np.arange(1, count + 1)
    lone_step = dt if isinstance(dt, float) else 1 / WEEKDAYS_A_YEAR
    gaps = np.diff(recent) if len(recent) > 1 else np.array([lone_step * ticks_a_year(dates)])
    gap = float(np.quantile(gaps, 0.5, method="lower"))
    if not is_dated(dates):
        # The mean of the usual gaps undoes the rounding of times written to a few decimals.
        return to_index(recent[-1] + ahead * gaps[abs(gaps - gap) < 0.1 * gap].mean(), False)

    days = to_days(recent)
    weekends = not np.is_busday(days).all()
    if gap >= 26 and not (len(gaps) > 1 and (gaps == gap).all() and gap % 7 == 0 and gap < 60):
        future = _next_months(days, ahead * max(round(gap / 30.44), 1), weekends, open_days)
    elif gap >= 6 and abs(gap - 7 * round(gap / 7)) <= 1:
        # The last date may have been moved off its weekday by a holiday.
        offsets = (recent[::-1] - recent[-1] + 3) % 7 - 3
        future = days[-1] + (int(_most_common(offsets)) + ahead * 7 * round(gap / 7)) * DAY
        future = _within_the_week(future, open_days)
    elif weekends and (dt is not None or gap > 3):
        future = days[-1] + ahead * max(round(gap), 1) * DAY
    else:
        weekdays = np.busday_count(days[:-1], days[1:], busdaycal=open_days)
        weekdays = weekdays if len(days) > 1 else np.array([gap * 5 / 7])
        stride = max(round(np.quantile(weekdays, 0.5, method="lower")), 1)
        stride = 1 if len(days) < 4 and gap <= 5 else stride  # too short to tell from a holiday
        future = np.busday_offset(days[-1], ahead * stride, "backward", busdaycal=open_days)
    return to_index(future.astype(float), True)


def _within_the_week(days: np.ndarray, open_days: np.busdaycalendar) -> np.ndarray:
    """Move a holiday to the open day before it or, from a Monday, after it."""
    before = np.busday_offset(days, 0, "backward", busdaycal=open_days)
    after = np.busday_offset(days, 0, "forward", busdaycal=open_days)
    moved = np.where(np.is_busday(days, weekmask="Mon"), after, before)
    return np.where(np.is_busday(days), moved, days)


def _next_months(
    days: np.ndarray, ahead: np.ndarray, weekends: bool, open_days: np.busdaycalendar
) -> np.ndarray:
    months = days.astype("M8[M]")
    since_start = (days - months.astype("M8[D]")).astype(int)
    until_end = ((months + MONTH).astype("M8[D]") - DAY - days).astype(int)
    starts = (months[-1] + ahead * MONTH).astype("M8[D]")
    ends = (months[-1] + (ahead + 1) * MONTH).astype("M8[D]") - DAY
    if until_end.max() <= 3 and (len(days) == 1 or np.ptp(since_start) > 0):
        future = ends
    elif since_start.max() <= 3 and not weekends:
        return np.busday_offset(starts, 0, "forward", busdaycal=open_days)
    else:
        future = np.minimum(starts + int(_most_common(since_start[::-1])) * DAY, ends)
    if weekends:
        return future
    return np.busday_offset(future, 0, "modifiedpreceding", busdaycal=open_days)


def _most_common(values: np.ndarray) -> float:
    """Return the mode, the earliest in a tie."""
    return float(values[(values[:, None] == values).sum(axis=1).argmax()])
