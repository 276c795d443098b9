"""Covariates on a panel's dates, past and to come. A value never moves to an earlier date."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeskf.data.grid import Grid, date_label
from bayeskf.data.readers.records import spells_dates
from bayeskf.data.readers.series import Dated, read_series
from bayeskf.data.refusal import Refusal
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
        regular = len(series.values) >= _REGULAR
        if regular and series.time_to(dates) > _STALE_GAPS * series.gaps.max():
            message = (
                f"The covariate {name!r} ends on {date_label(series.dates[-1])}, and that value is "
                f"carried on to the panel's last date, {date_label(dates[-1])}. Give later values, "
                "or end the panel earlier."
            )
            warnings.warn(message, FitWarning, stacklevel=3)
    return columns


def future_values(
    past: Grid, dates: pd.Index, needed: Mapping[str, int], source: Any
) -> dict[str, np.ndarray]:
    """Return some covariates on the dates of a forecast.

    Parameters
    ----------
    past : Grid
        Of the panel that these dates follow.
    needed : dict
        On how many of the dates each one matters.
    source : DataFrame, Series, dict or path
        Values by date, or else by step.
    """
    if by_step := _by_step(source):
        given = {str(name): x for name, x in source.items()}
    else:
        try:
            given = read_series(source, dates, needed)
        except Refusal as refusal:  # its remedies are options that a forecast does not take
            raise DataError(f"{refusal.cause} Or read the file into a DataFrame first.") from None
    if missing := [repr(name) for name in needed if name not in given]:
        raise DataError(f"covariates lacks future values of {listing(missing)}.")
    if by_step:
        return {name: _stepwise(name, given[name], len(dates)) for name in needed}
    for name, count in needed.items():
        _require_reach(name, given[name], dates[:count])
    return {name: _continuing(name, given[name], past, dates) for name in needed}


def _require_reach(name: str, series: Dated, dates: pd.Index) -> None:
    """Raise if the series' next value would be due by the last of these dates."""
    gaps, usual = series.gaps, 0.0
    if len(gaps):  # months differ in length, but a long hole does not count
        usual = gaps[gaps <= 1.2 * np.quantile(gaps, 0.5, method="lower")].max()
    if series.time_to(dates) > max(usual - 1e-9, 1e-9):
        raise DataError(
            f"The covariate {name!r} ends on {date_label(series.dates[-1])}, but the forecast "
            f"needs it until {date_label(dates[-1])}. Give a value for that date, or pass "
            f"covariates={HELD!r} to hold every covariate at its last value."
        )


def _continuing(name: str, series: Dated, past: Grid, dates: pd.Index) -> np.ndarray:
    """Return the panel's last value on these dates, until the series has a later one."""
    latest, (theirs,) = past.covariates[name][-1], series.last_known(past.dates[-1:])
    if abs(theirs - latest) > 1e-9 * abs(latest):
        message = (
            f"On {date_label(past.dates[-1])} the covariate {name!r} is {latest:.6g} in the panel "
            f"but {theirs:.6g} in covariates=. Only its later values are used: check that they are "
            "in the same unit, and centred alike."
        )
        warnings.warn(message, FitWarning, stacklevel=2)
    later = series.dates > past.dates[-1]
    values = Dated(series.dates[later], series.values[later]).last_known(dates)
    return np.where(np.isnan(values), latest, values)


def _by_step(source: Any) -> bool:
    """Return whether values are listed for each step of a forecast, and not by date."""
    if isinstance(source, pd.DataFrame):
        undated = not any(spells_dates(column) for _, column in source.items())
        return isinstance(source.index, pd.RangeIndex) and undated
    return isinstance(source, Mapping) and not all(
        isinstance(x, pd.Series) for x in source.values()
    )


def _stepwise(name: str, given: Any, steps: int) -> np.ndarray:
    try:
        values = np.asarray(given)
    except ValueError:  # it is ragged
        values = np.array(None)
    dated = isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)
    usable = values.dtype.kind in "biuf" and values.shape in ((), (steps,))
    if dated or not usable or not np.isfinite(values).all():
        raise DataError(
            f"The future values of {name!r} must be one finite number, or one for each of the "
            f"{steps} steps. To give them by date, index every covariate by date."
        )
    return np.full(steps, values, float)
