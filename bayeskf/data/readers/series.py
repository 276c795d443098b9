"""Dated series of any frequency, such as covariates, from a frame or a file."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.grid import date_label
from bayeskf.data.readers.request import Request, Source, naming
from bayeskf.data.readers.tables import files
from bayeskf.data.readers.tables.numbers import looks_like_number
from bayeskf.data.readers.tables.sheets import from_frame, without_asides
from bayeskf.data.readers.tables.table import Column, Table
from bayeskf.exceptions import DataError

SeriesSource: TypeAlias = Source | pd.Series | Mapping[str, pd.Series]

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
    source: SeriesSource,
    like: pd.Index,
    wanted: Collection[str] | None = None,
    request: Request | None = None,
) -> dict[str, Dated]:
    """Return each column beside the dates by its name, or only those that are ``wanted``.

    Time must be of the kind of ``like``.
    """
    # With dt given, a month that has no day is taken at its end, when its value can first be known.
    request = replace(request or Request(), dt="calendar")
    with naming(source):
        table, axis = _table(source, request)
        ticks, time = table.axis(axis, table.dayfirst([axis]))
        if (dated := time == "dates") != clock.is_dated(like):
            kind = "date" if clock.is_dated(like) else "time in years"
            raise DataError(f"The series must be indexed by {kind}, as the panel is.")
        others = [column for column in table.columns if column is not axis]
        columns = [column for column in others if wanted is None or column.header in wanted]
        names = [column.header for column in columns]
        if not all(names) or (not names and wanted is None):
            raise DataError("Each covariate needs a column with a name, beside the dates.")
        if twice := [name for name in names if names.count(name) > 1]:
            raise DataError(f"Two covariates are named {twice[0]!r}. Rename one.")
        numbers = table.numbers([_numeric(column) for column in columns])
        return {k: _ordered(k, ticks, x, dated) for k, x in zip(names, numbers, strict=True)}


def _table(source: SeriesSource, request: Request) -> tuple[Table, Column]:
    """Return the table and its column of dates."""
    if isinstance(source, pd.Series):
        source = source.to_frame("" if source.name is None else source.name)
    if isinstance(source, Mapping) and all(isinstance(x, pd.Series) for x in source.values()):
        source = pd.DataFrame(source)
    if isinstance(source, pd.DataFrame):
        if source.index.nlevels > 1:
            raise DataError("The index must be the dates alone.")
        table = from_frame(source, request)
        if len(table.columns) > source.shape[1]:
            return table, table.columns[0]
    elif files.is_file(source):
        table = files.main_table(files.load(source, request), request)
    else:
        raise DataError(
            "Covariates must be a DataFrame or a named Series, indexed by date, or a file; not "
            f"{type(source).__name__}."
        )
    if len(table.dates) != 1:
        raise DataError("The series must be indexed by date, or have one column of dates.")
    table = without_asides(table)
    return table, table.dates[0]


def _numeric(column: Column) -> Column:
    """Return true and false as ones and zeros, and refuse any other text."""
    if column.sample and {str(x).lower() for x in column.sample} <= _FLAGS.keys():
        cells = column.cells.astype(object).map(lambda x: _FLAGS.get(str(x).strip().lower(), x))
        return replace(column, cells=cells)
    if column.sample and all(
        isinstance(x, str) and not looks_like_number(x) for x in column.sample
    ):
        raise DataError(
            f"The column {column.header!r} holds text, such as {column.sample[0]!r}. Leave it out, "
            "or list the covariates to read in with_covariates(frame, names)."
        )
    return column


def _ordered(name: str, ticks: np.ndarray, values: np.ndarray, dated: bool) -> Dated:
    ticks, values = ticks[~np.isnan(values)], values[~np.isnan(values)]
    if not len(values):
        raise DataError(f"The series {name!r} has no values.")
    if np.isnan(ticks).any():
        raise DataError(f"The series {name!r} has a value with no date.")
    ticks, values = np.unique(np.column_stack([ticks, values]), axis=0).T
    dates = clock.to_index(ticks, dated)
    if (infinite := np.isinf(values)).any():
        raise DataError(f"The series {name!r} is infinite on {date_label(dates[infinite][0])}.")
    if (twice := np.diff(ticks) == 0).any():
        row = twice.argmax()
        raise DataError(
            f"The series {name!r} has two values on {date_label(dates[row])}: "
            f"{values[row]:g} and {values[row + 1]:g}. Keep one."
        )
    return Dated(dates, values)
