"""Parsed cells before their maturities are settled, and the columns that every layout has."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.grammars import Code, readings_of
from bayeskf.data.limits import check_shape
from bayeskf.data.readers.cells import clean, distinct, is_missing
from bayeskf.data.readers.dates import (
    DateStyle,
    describer,
    looks_like_date,
    looks_like_month,
    proven_order,
    read_dates,
)
from bayeskf.data.readers.headers import meaning
from bayeskf.data.readers.numbers import looks_like_number, read_numbers
from bayeskf.data.readers.request import Request, shown
from bayeskf.data.readers.table import Table
from bayeskf.data.refusal import Refusal
from bayeskf.exceptions import DataError

MONTHLY = "months taken at their last day"


@dataclass(frozen=True)
class Records:
    """One entry per cell. A wide table's are in its own order, column after column."""

    dated: bool
    ticks: np.ndarray  # NaN in a row with neither date nor price
    labels: list[str]  # empty if the table names no contracts
    columns: np.ndarray  # positions in labels
    prices: np.ndarray
    maturities: np.ndarray | None = None
    unit: str | None = None  # of the maturities, if something other than the caller says
    expiries: np.ndarray | None = None  # ticks
    shape: tuple[int, int] | None = None  # of a wide table
    product: str = ""
    counted: bool = False  # ticks are row numbers
    headers: dict[str, str] = field(default_factory=dict)  # of a wide table's prices, by label
    codes: list[Code] = field(default_factory=list)  # what the labels mean, once that is settled

    def take(self, keep: np.ndarray) -> "Records":
        """Return some entries, with only the labels that they use."""
        if keep.all():
            return self
        columns, used = pd.factorize(self.columns[keep], sort=True)
        return replace(
            self,
            ticks=self.ticks[keep],
            labels=[self.labels[k] for k in used] if self.labels else [],
            codes=[self.codes[k] for k in used] if self.codes else [],
            columns=columns,
            prices=self.prices[keep],
            maturities=None if self.maturities is None else self.maturities[keep],
            expiries=None if self.expiries is None else self.expiries[keep],
            shape=None,
        )


def concatenate(parts: list[Records]) -> Records:
    """Return records of one kind as one, with each label once."""
    if len(parts) == 1:
        return parts[0]
    every_label = [label for part in parts for label in part.labels]
    merged, labels = pd.factorize(np.array(every_label, dtype=object))
    starts = np.cumsum([0, *(len(part.labels) for part in parts)])
    columns = np.concatenate([p.columns + start for p, start in zip(parts, starts, strict=False)])

    def joined(name: str) -> Any:
        arrays = [getattr(part, name) for part in parts]
        return None if arrays[0] is None else np.concatenate(arrays)

    return replace(
        parts[0],
        **{name: joined(name) for name in ("ticks", "prices", "maturities", "expiries")},
        labels=list(labels),
        columns=merged[columns] if every_label else columns,
        shape=None,
        product=max(part.product for part in parts),
        headers={},
    )


def date_style(table: Table, columns: Sequence[int], request: Request) -> DateStyle:
    dayfirst = request.dayfirst
    for column in columns:
        if dayfirst is None and table.columns[column].dtype.kind == "O":
            dayfirst = proven_order(distinct(table.columns[column])[1])
    headers = {header.upper() for header in table.header}
    if dayfirst is None and {"TRADEDATE", "PRODUCT SYMBOL"} <= headers:
        dayfirst = False  # part of CME's format, whose files hold a single date
    return DateStyle(dayfirst, table.from_1904)


def first_values(column: pd.Series) -> list[Any]:
    values = (clean(cell) for cell in column)
    return list(islice((value for value in values if not is_missing(value)), 20))


def spells_dates(column: pd.Series) -> bool:
    periods = isinstance(column.dtype, pd.PeriodDtype)
    return periods or any(map(looks_like_date, first_values(column)))


def holds_months(column: pd.Series) -> bool:
    values = first_values(column) if column.dtype.kind in "Oiuf" else []
    return bool(values) and all(map(looks_like_month, values))


def may_be_month(label: str) -> bool:
    """Return whether a label can name a delivery month."""
    readings = readings_of(label)
    return bool(readings.delivery or readings.numbered)


def holds_counts(column: pd.Series) -> bool:
    """Return whether a column starts with numbers large enough to be serial dates."""
    values = first_values(column)
    large = (re.fullmatch(r"[1-9][0-9]{4,}([.,][0-9]*)?", str(value)) for value in values)
    return bool(values) and all(large)


def numbers_rows(table: Table, column: int) -> bool:
    """Return whether a column is the row names that R and pandas write, with no header."""
    values = [str(value) for value in first_values(table.columns[column])]
    counts = all(re.fullmatch(r"[0-9]{1,4}(\.0)?", value) for value in values)
    return table.header[column] in ("", "X", "...1") and bool(values) and counts


def holds_dates(column: pd.Series) -> bool:
    """Return whether a column is anything but time in years."""
    numeric = any(map(looks_like_number, first_values(column)))
    return spells_dates(column) or holds_counts(column) or not numeric


def read_days(table: Table, column: int, style: DateStyle, request: Request) -> np.ndarray:
    series = table.columns[column]
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.end_time
    if series.dtype.kind == "M":
        days = pd.DatetimeIndex(series).tz_localize(None).to_numpy().astype("M8[D]")
        return np.where(np.isnat(days), np.nan, days.astype(float))
    codes, values = distinct(series)
    describe = describer(values, codes, lambda row: table.where(column, row))
    return read_dates(values, describe, style, request.dayfirst is not None)[codes]


def read_columns(table: Table, columns: Sequence[int], request: Request) -> list[np.ndarray]:
    """Read numbers from several columns, so that each helps to settle the decimal mark."""
    return read_numbers(
        [table.columns[k] for k in columns],
        lambda k, row: table.where(columns[k], row),
        request.decimal,
        table.delimiter,
    )


def read_axis(
    table: Table, column: int | None, style: DateStyle, request: Request
) -> tuple[np.ndarray, bool, bool]:
    """Return each row's tick, whether ticks are dates, and whether they only count the rows."""
    if column is None:
        return np.arange(len(table), dtype=float), False, True
    if holds_months(table.columns[column]):
        return _read_months(table, column, style, request), True, False
    if holds_dates(table.columns[column]):
        return read_days(table, column, style, request), True, False
    (ticks,) = read_columns(table, [column], request)
    for row in np.flatnonzero(abs(ticks) > 1e6)[:1]:
        raise DataError(f"{ticks[row]} in {table.where(column, row)} is not a time in years.")
    times = np.unique(ticks[~np.isnan(ticks)])
    counts = len(times) > 1 and times[0] in (0, 1) and (np.diff(times) == 1).all()
    named = meaning(table.header[column]).role == "date"
    return ticks, False, bool(counts and (not named or isinstance(request.dt, Real)))


def _read_months(table: Table, column: int, style: DateStyle, request: Request) -> np.ndarray:
    days = read_days(table, column, replace(style, monthly=True), request)
    if request.dt is None:
        gaps = np.diff(np.unique(clock.to_months(days[~np.isnan(days)])))
        raise Refusal(
            f"{shown(first_values(table.columns[column])[0])} in {table.where(column, 0)} is a "
            "month, not a date with a day. Pass dt= to take each row at the end of its month.",
            [{"dt": int(gaps[0]) / 12 if len(set(gaps)) == 1 else "calendar"}],
        )
    request.note(MONTHLY)
    return days


def refuse_undated(table: Table, column: int | None, ticks: np.ndarray, prices: np.ndarray) -> None:
    for row in np.flatnonzero(np.isnan(ticks) & ~np.isnan(prices))[:1]:
        raise DataError(
            f"There is a price but no date in {table.where(column or 0, row)}. Fill in the date or "
            "remove the row."
        )


def index_of(records: Records, request: Request) -> tuple[pd.Index, np.ndarray]:
    """Return the sorted dates, and each entry's position among them."""
    rows, ticks = pd.factorize(records.ticks, sort=True)
    check_shape(len(ticks), 0)
    if records.counted:
        if not isinstance(request.dt, Real):
            raise DataError(
                "No dates were found, only row numbers. Name the column of dates with "
                'columns={"date": ...}, index the rows by date, or pass dt= as a number of years.'
            )
        step = clock.check_rule(request.dt, pd.Index(ticks))
        request.note("time is the row number times dt")
        ticks = ticks * step
    return clock.to_index(ticks, records.dated), rows
