"""Dated series of any frequency, such as covariates, from a frame or a file."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.grid import date_label
from bayeskf.data.readers import files, records, sources
from bayeskf.data.readers.numbers import looks_like_number
from bayeskf.data.readers.request import Request
from bayeskf.data.readers.table import Table, date_columns, from_frame, without_asides
from bayeskf.exceptions import DataError

_ROUNDING = 1e-9
_FLAGS = {"true": 1.0, "false": 0.0}


class Dated(NamedTuple):
    """The known values of one series, in order of time."""

    dates: pd.Index
    values: np.ndarray

    def last_known(self, dates: pd.Index) -> np.ndarray:
        """Return the last value dated on or before each date, or NaN if there is none yet."""
        rows = np.searchsorted(clock.to_ticks(self.dates), clock.to_ticks(dates) + _ROUNDING)
        return np.r_[np.nan, self.values][rows]

    def ages(self, dates: pd.Index) -> np.ndarray:
        """Return the ticks from the last known value to each date."""
        return clock.to_ticks(dates) - Dated(self.dates, clock.to_ticks(self.dates)).last_known(
            dates
        )

    @property
    def gaps(self) -> np.ndarray:
        """The ticks between its values."""
        return np.diff(clock.to_ticks(self.dates))


def read_series(
    source: Any, like: pd.Index, wanted: Collection[str] | None = None, **options: Any
) -> dict[str, Dated]:
    """Return each column beside the dates by its name, or only those that are ``wanted``.

    Time must be of the kind of ``like``.
    """
    # With dt given, a month that has no day is taken at its end, when its value can first be known.
    request = replace(Request(**options), dt="calendar")
    with sources.naming(source):
        table, axis = _table(source, request)
        style = records.date_style(table, [axis], request)
        ticks, dated, _ = records.read_axis(table, axis, style, request)
        if dated != clock.is_dated(like):
            kind = "date" if clock.is_dated(like) else "time in years"
            raise DataError(f"The series must be indexed by {kind}, as the panel is.")
        columns = [k for k in range(len(table.header)) if k != axis]
        if wanted is not None:
            columns = [k for k in columns if table.header[k] in wanted]
        names = [table.header[k] for k in columns]
        if not all(names) or (not names and wanted is None):
            raise DataError("Each covariate needs a column with a name, beside the dates.")
        for name in (name for name in names if names.count(name) > 1):
            raise DataError(f"Two covariates are named {name!r}. Rename one.")
        table = replace(table, columns=[_flags_as_numbers(x) for x in table.columns])
        for k in (k for k in columns if _is_text(table.columns[k])):
            raise DataError(
                f"The column {table.header[k]!r} holds text, such as "
                f"{records.first_values(table.columns[k])[0]!r}. Leave it out, or list the "
                "covariates to read in with_covariates(frame, names)."
            )
        numbers = records.read_columns(table, columns, request)
        return {k: _ordered(k, ticks, x, dated) for k, x in zip(names, numbers, strict=True)}


def _table(source: Any, request: Request) -> tuple[Table, int]:
    """Return the table and its column of dates."""
    if isinstance(source, pd.Series):
        source = source.to_frame("" if source.name is None else source.name)
    if isinstance(source, Mapping) and all(isinstance(x, pd.Series) for x in source.values()):
        source = pd.DataFrame(source)
    if isinstance(source, pd.DataFrame):
        if source.index.nlevels > 1:
            raise DataError("The index must be the dates alone.")
        table = from_frame(source)
        if len(table.header) > source.shape[1]:
            return table, 0
    elif files.is_file(source):
        table = sources.main_table(files.load(source, request), request)
    else:
        raise DataError(
            "Covariates must be a DataFrame or a named Series, indexed by date, or a file; not "
            f"{type(source).__name__}."
        )
    if len(axes := date_columns(table, request)) != 1:
        raise DataError("The series must be indexed by date, or have one column of dates.")
    return without_asides(table, axes, request), axes[0]


def _flags_as_numbers(column: pd.Series) -> pd.Series:
    """Return a column of true and false as ones and zeros, and any other as it is."""
    spelled = {str(x).lower() for x in records.first_values(column)}
    if not spelled or not spelled <= _FLAGS.keys():
        return column
    return column.astype(object).map(lambda x: _FLAGS.get(str(x).strip().lower(), x))


def _is_text(column: pd.Series) -> bool:
    values = records.first_values(column)
    return bool(values) and all(isinstance(x, str) and not looks_like_number(x) for x in values)


def _ordered(name: str, ticks: np.ndarray, values: np.ndarray, dated: bool) -> Dated:
    ticks, values = ticks[~np.isnan(values)], values[~np.isnan(values)]
    if not len(values):
        raise DataError(f"The series {name!r} has no values.")
    if np.isnan(ticks).any():
        raise DataError(f"The series {name!r} has a value with no date.")
    ticks, values = np.unique(np.column_stack([ticks, values]), axis=0).T
    dates = clock.to_index(ticks, dated)
    for row in np.flatnonzero(np.isinf(values))[:1]:
        raise DataError(f"The series {name!r} is infinite on {date_label(dates[row])}.")
    for row in np.flatnonzero(np.diff(ticks) == 0)[:1]:
        raise DataError(
            f"The series {name!r} has two values on {date_label(dates[row])}: "
            f"{values[row]:g} and {values[row + 1]:g}. Keep one."
        )
    return Dated(dates, values)
