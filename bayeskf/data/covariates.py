"""Covariates on a panel's dates, past and to come. A value never moves to an earlier date."""

import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeskf.data.calendars import clock
from bayeskf.data.grid import Grid, date_label
from bayeskf.data.readers.request import Request
from bayeskf.data.readers.series import Dated, SeriesSource, read_series
from bayeskf.data.readers.tables.sheets import from_frame
from bayeskf.data.refusal import Refusal
from bayeskf.exceptions import DataError, FitWarning, listing

HELD = "last"
# A series with fewer values may be a dummy that lists only its changes, and so has no rhythm.
_REGULAR = 5
# A value is overdue after this many usual gaps, but holidays may close a market for some days.
_OVERDUE_GAPS, _HOLIDAYS = 3, 11


def joined(
    dates: pd.Index, source: SeriesSource, names: str | Iterable[str] | None, request: Request
) -> dict[str, np.ndarray]:
    """Return the last known value on each date of the named covariates, or of all."""
    if names is not None:
        names = list(map(str, names if pd.api.types.is_list_like(names) else [names]))
    found, columns = read_series(source, dates, names, request), {}
    _require_all(names or (), found, "The covariates have no column")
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
        overdue = series.ages(dates) > _longest_wait(series)
        if overdue.any():
            last = dates[overdue][-1]
            message = (
                f"The covariate {name!r} {_hole_at(series, last)}, and its last value is carried "
                f"on to {date_label(last)}. Give the missing values, or leave those dates out of "
                "the panel. If it did not change, repeat its value."
            )
            warnings.warn(message, FitWarning, stacklevel=3)
    return columns


def future_values(
    past: Grid,
    dates: pd.Index,
    needed: Mapping[str, int],
    source: SeriesSource | Mapping[str, ArrayLike],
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
    if (steps := _by_step(source)) is not None:
        _require_all(needed, steps, "covariates lacks future values of")
        return {name: _stepwise(name, steps[name], len(dates)) for name in needed}
    try:
        given = read_series(source, dates, needed)
    except Refusal as refusal:  # its remedies are options that a forecast does not take
        raise DataError(f"{refusal.cause} Or read the file into a DataFrame first.") from None
    _require_all(needed, given, "covariates lacks future values of")
    for name, count in needed.items():
        _require_reach(name, given[name], past.dates[-1:], dates[:count])
    return {name: _continuing(name, given[name], past, dates) for name in needed}


def _require_all(names: Iterable[str], found: Mapping[str, object], lack: str) -> None:
    if missing := [repr(name) for name in names if name not in found]:
        raise DataError(f"{lack} {listing(missing)}.")


def _usual_gap(series: Dated) -> float:
    """Return the ticks between most values. Months differ in length, but a hole does not count."""
    gaps = series.gaps
    if not len(gaps):
        return 0.0
    return gaps[gaps <= 1.2 * np.quantile(gaps, 0.5, method="lower")].max()


def _longest_wait(series: Dated) -> float:
    """Return the ticks for which one value may stand before the next counts as missing."""
    if len(series.values) < _REGULAR:
        return np.inf
    gaps, usual = series.gaps, _usual_gap(series)
    rhythmic = (abs(gaps - usual) <= 0.2 * usual).mean() >= 2 / 3
    if not rhythmic or len(np.unique(series.values)) == 2:  # it may list only its changes
        return _OVERDUE_GAPS * gaps.max()
    holidays = _HOLIDAYS * clock.ticks_a_year(series.dates) / clock.DAYS_A_YEAR
    return min(_OVERDUE_GAPS * gaps.max(), max(_OVERDUE_GAPS * usual, holidays))


def _hole_at(series: Dated, date: object) -> str:
    """Say which values lie on either side of a date, as the predicate of a sentence."""
    before, after = series.dates[series.dates <= date], series.dates[series.dates > date]
    if not len(after):
        return f"ends on {date_label(before[-1])}"
    return f"has no value between {date_label(before[-1])} and {date_label(after[0])}"


def _require_reach(name: str, series: Dated, today: pd.Index, dates: pd.Index) -> None:
    """Raise if a value is due on one of these dates, and the series has ended or has a hole."""
    usual, wait = _usual_gap(series), _longest_wait(series)
    if series.dates[0] > today[0]:  # until it starts, the panel's last value stands
        series = Dated(today.append(series.dates), np.r_[np.nan, series.values])
    in_hole = Dated(series.dates, np.r_[series.gaps, np.inf]).last_known(dates) >= wait + 1e-9
    missing = in_hole & (series.ages(dates) > max(usual - 1e-9, 1e-9))
    if missing.any():
        last = dates[missing][-1]
        raise DataError(
            f"The covariate {name!r} {_hole_at(series, last)}, but the forecast needs it until "
            f"{date_label(last)}. Give a value for that date, or pass covariates={HELD!r} to hold "
            "every covariate at its last value."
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


def _by_step(source: object) -> dict[str, ArrayLike] | None:
    """Return the values by name if they are listed for each step of a forecast, and not by date."""
    if isinstance(source, pd.DataFrame):
        columns = [] if source.empty else from_frame(source, Request(), index=False).columns
        dated = any(column.spells_dates for column in columns)
        if dated or not isinstance(source.index, pd.RangeIndex):
            return None
    elif not isinstance(source, Mapping) or all(isinstance(x, pd.Series) for x in source.values()):
        return None
    return {str(name): values for name, values in source.items()}


def _stepwise(name: str, given: ArrayLike, steps: int) -> np.ndarray:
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
