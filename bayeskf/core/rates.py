"""Interest rates as users give them: yearly, continuously compounded, and as fractions."""

from numbers import Real

import numpy as np
import pandas as pd

from bayeskf.data.grid import date_label
from bayeskf.data.readers.series import read_series
from bayeskf.exceptions import DataError, ModelError


def yearly_rate(rate: object) -> float:
    """Return one rate, or raise. It may be negative."""
    if isinstance(rate, bool) or not isinstance(rate, Real) or not np.isfinite(float(rate)):
        raise ModelError(f"rate must be one finite number, such as 0.03 for 3%, not {rate!r}.")
    if abs(rate := float(rate)) >= 1:
        raise ModelError(
            f"rate is a fraction, so {rate:g} means {100 * rate:g}% a year. For {rate:g}%, give "
            f"{rate / 100:g}."
        )
    return rate


def rates_on(dates: pd.Index, rate: float | pd.Series) -> np.ndarray:
    """Return the rate on each date, from a number or from a Series' last known values."""
    if not isinstance(rate, pd.Series):
        return np.full(len(dates), yearly_rate(rate))
    series = read_series(rate.rename("rate"), dates)["rate"]
    if np.isnan((rates := series.last_known(dates))[0]):
        raise DataError(
            f"The Series of rates has no value on or before {date_label(dates[0])}, the panel's "
            "first date."
        )
    yearly_rate(series.values[abs(series.values).argmax()])
    return rates
