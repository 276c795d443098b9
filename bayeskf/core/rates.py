"""Interest rates as users give them: yearly, continuously compounded, and as fractions."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayeskf.data.calendars.clock import is_dated
from bayeskf.data.grid import date_label
from bayeskf.exceptions import DataError, ModelError


def yearly_rate(rate: Any) -> float:
    """Return one rate, or raise. It may be negative."""
    if isinstance(rate, bool) or not isinstance(rate, Real) or not np.isfinite(float(rate)):
        raise ModelError(f"rate must be one finite number, such as 0.03 for 3%, not {rate!r}.")
    if abs(rate := float(rate)) >= 1:
        raise ModelError(
            f"rate is a fraction, so {rate:g} means {100 * rate:g}% a year. For {rate:g}%, give "
            f"{rate / 100:g}."
        )
    return rate


def rates_on(dates: pd.Index, rate: Any) -> np.ndarray:
    """Return the rate on each date, from a number or from a Series' last known values."""
    if not isinstance(rate, pd.Series):
        return np.full(len(dates), yearly_rate(rate))
    known, index = rate.dropna().to_numpy(), rate.dropna().index
    if index.inferred_type in ("date", "datetime", "datetime64"):
        index = pd.DatetimeIndex(index).tz_localize(None).normalize()
    if index.dtype.kind not in ("M" if is_dated(dates) else "fiu") or index.hasnans:
        kind = "date (see pandas.to_datetime)" if is_dated(dates) else "time in years"
        raise DataError(f"A Series of rates must be indexed by {kind}, as the panel is.")
    if known.dtype.kind not in "fiu":
        raise DataError(f"The Series of rates must hold numbers, not values of type {rate.dtype}.")
    for date in index[index.duplicated()][:1]:
        raise DataError(f"The Series of rates has two values for {date_label(date)}.")
    order = index.argsort()
    rows = np.searchsorted(index.to_numpy()[order], dates.to_numpy(), side="right") - 1
    if rows[0] < 0:
        raise DataError(
            f"The Series of rates has no value on or before {date_label(dates[0])}, the panel's "
            "first date."
        )
    yearly_rate(known[abs(known).argmax()])
    return known[order][rows].astype(float)
