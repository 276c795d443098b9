"""The rows and columns that ``Panel.sel`` is asked for."""

import datetime
import re
from collections.abc import Iterable
from numbers import Integral, Real

import numpy as np
import pandas as pd

from bayeskf.data.calendars.clock import is_dated
from bayeskf.data.grid import date_label
from bayeskf.exceptions import DataError, suggest

#: A date or a period, or a time in years.
Bound = str | datetime.date | np.datetime64 | pd.Period | float | None


def select_rows(dates: pd.Index, start: object, end: object) -> slice:
    keep = np.ones(len(dates), dtype=bool)
    if start is not None:
        keep &= dates >= bounds(dates, start, "start")[0]
    if end is not None:
        keep &= dates <= bounds(dates, end, "end")[1]
    rows = np.flatnonzero(keep)
    if not len(rows):
        raise DataError(
            f"No date lies within start={start!r} and end={end!r}: the panel runs from "
            f"{date_label(dates[0])} to {date_label(dates[-1])}."
        )
    return slice(rows[0], rows[-1] + 1)


def bounds(dates: pd.Index, value: object, name: str) -> tuple[object, object]:
    """Return the first and last day that a bound covers: "2021" is a year, "2021Q2" a quarter."""
    if not is_dated(dates):
        if not isinstance(value, Real):
            raise DataError(f"Time in this panel is numeric: {name} must be too, not {value!r}.")
        return float(value) - 1e-9, float(value) + 1e-9
    try:
        if isinstance(value, str) and value in ("now", "today"):
            value = pd.Timestamp(value)
        spelled = isinstance(value, str) and re.match(r"[0-9]{4}|.*[A-Za-z]{3}", value)
        if spelled or isinstance(value, np.datetime64 | pd.Period):
            period = value if isinstance(value, pd.Period) else pd.Period(str(value))
            return period.start_time.normalize(), period.end_time.normalize()
        if isinstance(value, datetime.date):
            day = pd.Timestamp(value).tz_localize(None).normalize()
            return day, day
    except (ValueError, AttributeError):
        pass
    raise DataError(f'{name} must be a date, written year first as "2021-01-31", not {value!r}.')


def select_columns(labels: pd.Index, contracts: object) -> slice | np.ndarray:
    if contracts is None:
        return slice(None)
    if isinstance(contracts, Integral) and not isinstance(contracts, bool):
        if not 1 <= int(contracts) <= len(labels):
            raise DataError(
                f"contracts={contracts} cannot be selected: give a count from 1 to {len(labels)}."
            )
        return slice(int(contracts))
    wanted = [contracts] if isinstance(contracts, str) else contracts
    names = [str(name) for name in wanted] if isinstance(wanted, Iterable) else []
    if not names:
        raise DataError(f"contracts must be a count or a list of labels, not {contracts!r}.")
    for name in names:
        if name not in labels:
            raise DataError(f"The panel has no contract {name!r}. {suggest(name, labels)}")
    return np.flatnonzero(labels.isin(names))
