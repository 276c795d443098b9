"""The ``maturities`` argument: one constant for each contract, or a table like the prices."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeskf.data.readers import files, records, sources
from bayeskf.data.readers.cells import Sheet, as_text, clean
from bayeskf.data.readers.headers import meaning
from bayeskf.data.readers.numbers import read_numbers
from bayeskf.data.readers.records import Records
from bayeskf.data.readers.request import Request, listing
from bayeskf.data.readers.table import Table, date_columns, without_asides
from bayeskf.exceptions import DataError


def attach_maturities(found: Records, request: Request) -> tuple[Records, bool]:
    """Return the records with the caller's maturities, and whether these are constants."""
    given: Any = request.maturities
    found = replace(found, maturities=None, expiries=None, unit=None)
    with sources.naming(given, "maturities"):
        if isinstance(given, pd.Series):
            if found.shape == (len(given), 1) and len(given) > 1:
                given = given.to_frame()
            else:
                given = given.tolist() if given.index.dtype.kind in "iu" else dict(given.items())
        if isinstance(given, Mapping):
            labels = [as_text(clean(label)) for label in given]
            return _constants(found, _numbers(list(given.values()), request), labels), True
        if isinstance(given, pd.DataFrame | Sheet) or files.is_file(given):
            inner = request.for_side_table()
            return attach_table(found, sources.side_table(given, inner), inner)
        try:
            values = np.atleast_1d(given)
        except ValueError:
            raise DataError("Its rows differ in length. Give a full table.") from None
        if values.ndim == 1:
            return _constants(found, _numbers(values, request), None), True
        if values.shape != found.shape:
            raise DataError(_misfit(values.shape, found))
        return replace(found, maturities=_numbers(values.ravel(order="F"), request)), False


def _misfit(shape: tuple[int, ...], found: Records) -> str:
    if found.shape is None:
        return "For a long table, give maturities by label: {contract: years}."
    return (
        f"Its shape is {shape} and that of the prices {found.shape}. Give one maturity for each "
        f"of the {found.shape[1]} columns, or a table of the same shape."
    )


def _numbers(values: Any, request: Request) -> np.ndarray:
    return read_numbers([pd.Series(values)], lambda _, k: f"position {k + 1}", request.decimal)[0]


def _constants(found: Records, values: np.ndarray, labels: list[str] | None) -> Records:
    if labels is not None:
        by_label = {label.casefold(): value for label, value in zip(labels, values, strict=True)}
        absent = [label for label in found.labels if label.casefold() not in by_label]
        if absent or not found.labels:
            raise DataError(
                f"It has no maturity for {listing(absent)}. Give one for each contract."
            )
        values = np.array([by_label[label.casefold()] for label in found.labels])
    elif len(values) != len(found.labels) or (found.shape is None and len(values) > 1):
        raise DataError(_misfit(values.shape, found))
    return replace(found, maturities=values[found.columns])


def attach_table(found: Records, table: Table, request: Request) -> tuple[Records, bool]:
    """Return the records with a table's maturities or expiries, and whether they are constants."""
    table = _without_row_names(table, request)
    dates = date_columns(table, request)[:1]
    if dates and not table.find("date", request) and _only_expiries(table, found):
        dates = []
    table = without_asides(table, dates, request)
    height, width = found.shape or (0, len(found.labels))
    dated = bool(dates) and records.holds_dates(table.columns[dates[0]])
    narrow = len(table.header) <= 2 and (len(table) > 1 or width == 1)
    narrow = narrow and not records.spells_dates(table.columns[-1])
    if narrow and not dated and (width > 2 or len(table) != height):
        return _vector(found, table, request), True

    columns = [k for k in range(len(table.header)) if k not in dates]
    if not columns:
        raise DataError("It has dates but no maturities.")
    columns = _matching(found, table, columns)
    style = records.date_style(table, [*dates, *columns], request)
    as_expiries = found.dated and any(records.spells_dates(table.columns[k]) for k in columns)
    if as_expiries:
        cells = np.array([records.read_days(table, k, style, request) for k in columns])
    else:
        cells = np.array(records.read_columns(table, columns, request))
    if len(table) == 1 and height != 1 and not dated and not as_expiries:
        return _constants(found, cells[:, 0], found.labels), True

    ticks, dated, counted = records.read_axis(table, dates[0] if dates else None, style, request)
    if counted or (len(table) == 1 and not dated):
        if (len(table), len(columns)) != found.shape:
            raise DataError(_misfit((len(table), len(columns)), found))
        values = cells.ravel()
    elif dated != found.dated:
        raise DataError("Only one of it and the prices has dates. Index both the same way.")
    else:
        by_date = pd.DataFrame(cells.T, index=ticks)[~np.isnan(ticks)].groupby(level=0)
        lowest = by_date.min()
        if (by_date.max() > lowest).any(axis=None):
            raise DataError(
                "It has a date twice, with different maturities. Keep one row for each."
            )
        rows = lowest.index.get_indexer(found.ticks)
        values = np.vstack([lowest.to_numpy(), np.full(len(columns), np.nan)])[rows, found.columns]
    return replace(found, expiries=values) if as_expiries else replace(
        found, maturities=values
    ), False


def _without_row_names(table: Table, request: Request) -> Table:
    """Leave out the numbers that R writes before a column of dates."""
    if len(table.header) < 3 or not records.numbers_rows(table, 0):
        return table
    rest = replace(table, header=table.header[1:], columns=table.columns[1:])
    return rest if rest.find("date", request) else table


def _only_expiries(table: Table, found: Records) -> bool:
    """Return whether the first column is a contract's expiries, and not the dates of the rows."""
    same_shape = (len(table), len(table.header)) == found.shape
    return same_shape and all(map(records.spells_dates, table.columns))


def _vector(found: Records, table: Table, request: Request) -> Records:
    """Read one column of maturities, after one of labels or row numbers if there are two."""
    (values,) = records.read_columns(table, [len(table.header) - 1], request)
    labels = [as_text(clean(cell)) for cell in table.columns[0]]
    numbered = labels in ([str(k + start) for k in range(len(labels))] for start in (0, 1))
    by_label = len(table.header) == 2 and (not numbered or set(labels) == set(found.labels))
    found = _constants(found, values, labels if by_label else None)
    return replace(found, unit=meaning(table.header[-1]).unit)


def _matching(found: Records, table: Table, columns: list[int]) -> list[int]:
    """Return the table's column for each contract: by label, or in order if no label is shared."""
    by_label = {table.header[k].casefold(): k for k in columns}
    absent = [label for label in found.labels if label.casefold() not in by_label]
    if not absent and found.labels:
        return [by_label[label.casefold()] for label in found.labels]
    if len(absent) < len(found.labels):
        raise DataError(f"It has no column for {listing(absent)}. Give one for each contract.")
    if found.shape is None or len(columns) != found.shape[1]:
        raise DataError(_misfit((len(table), len(columns)), found))
    return columns
