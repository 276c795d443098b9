"""Covariates on a panel's dates, past and to come. A value never moves to an earlier date."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeskf.data.grid import date_label
from bayeskf.data.readers.records import spells_dates
from bayeskf.data.readers.series import read_series
from bayeskf.exceptions import DataError, FitWarning, listing

HELD = "last"
# A series with fewer values may be a dummy that lists only its changes, and so cannot go stale.
_REGULAR, _STALE_GAPS = 5, 3


def joined(dates: pd.Index, source: Any, names: Any, **options: Any) -> dict[str, np.ndarray]:
    """Return the last known value on each date of the named covariates, or of all."""
    if names is not None:
        names = list(map(str, names if pd.api.types.is_list_like(names) else [names]))
    found, columns = read_series(source, dates, names, **options), {}
    if missing := [repr(name) for name in names or () if name not in found]:
        raise DataError(f"The covariates have no column {listing(missing)}.")
    for name, series in found.items():
        columns[name] = series.last_known(dates)
        if np.isnan(columns[name][0]):
            first = series.dates[0]
            start = repr(date_label(first)) if isinstance(first, pd.Timestamp) else float(first)
            remedy = f", or begin there with panel.sel(start={start})" * int(first <= dates[-1])
            raise DataError(
                f"The covariate {name!r} starts late: on {date_label(first)}, after the panel's "
                f"first date, {date_label(dates[0])}. Give an earlier value{remedy}."
            )
        if len(series.values) >= _REGULAR and series.overdue(dates) > _STALE_GAPS:
            message = (
                f"The covariate {name!r} ends on {date_label(series.dates[-1])}, and that value is "
                f"carried on to the panel's last date, {date_label(dates[-1])}. Give later values, "
                "or end the panel earlier."
            )
            warnings.warn(message, FitWarning, stacklevel=3)
    return columns


def future_values(
    dates: pd.Index, latest: Mapping[str, float], needed: Mapping[str, int], source: Any
) -> dict[str, np.ndarray]:
    """Return some covariates on the dates of a forecast.

    Parameters
    ----------
    latest : dict
        Each one's value on the date before these.
    needed : dict
        On how many of the dates each one matters.
    source : DataFrame, Series, dict or path
        Values by date, or else by step.
    """
    if _by_step(source):
        _require_all(needed, source)
        return {name: _stepwise(name, source[name], len(dates)) for name in needed}
    given, columns = read_series(source, dates, needed), {}
    _require_all(needed, given)
    for name, count in needed.items():
        series = given[name]
        if series.dates[-1] < dates[0] or series.overdue(dates[:count]) >= 1:
            raise DataError(
                f"The covariate {name!r} ends on {date_label(series.dates[-1])}, but the forecast "
                f"needs it until {date_label(dates[count - 1])}. Give a value for that date, or "
                f"pass covariates={HELD!r} to hold every covariate at its last value."
            )
        values = series.last_known(dates)
        columns[name] = np.where(np.isnan(values), latest[name], values)
    return columns


def _by_step(source: Any) -> bool:
    """Return whether values are listed for each step of a forecast, and not by date."""
    if isinstance(source, pd.DataFrame):
        undated = not any(spells_dates(column) for _, column in source.items())
        return isinstance(source.index, pd.RangeIndex) and undated
    return isinstance(source, Mapping) and not all(
        isinstance(x, pd.Series) for x in source.values()
    )


def _require_all(needed: Mapping[str, int], given: Any) -> None:
    if missing := [repr(name) for name in needed if name not in given]:
        raise DataError(f"covariates lacks future values of {listing(missing)}.")


def _stepwise(name: str, given: Any, steps: int) -> np.ndarray:
    values = np.asarray(given)
    dated = isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)
    usable = values.dtype.kind in "biuf" and values.shape in ((), (steps,))
    if dated or not usable or not np.isfinite(values).all():
        raise DataError(
            f"The future values of {name!r} must be one finite number, or one for each of the "
            f"{steps} steps. To give them by date, index every covariate by date."
        )
    return np.full(steps, values, float)
