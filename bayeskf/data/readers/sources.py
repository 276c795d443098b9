"""From a file or a frame to the records in it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any

from bayeskf.data.calendars.contract_codes import product_symbol
from bayeskf.data.calendars.labels import parse_codes
from bayeskf.data.readers import files, long, wide
from bayeskf.data.readers.cells import Sheet
from bayeskf.data.readers.records import Records, spells_dates
from bayeskf.data.readers.request import Request, listing, shown
from bayeskf.data.readers.table import (
    Table,
    date_columns,
    from_frame,
    from_sheet,
    side_sheet,
    without_asides,
)
from bayeskf.data.readers.workbooks import Xls, Xlsx
from bayeskf.exceptions import DataError, suggest


@contextmanager
def naming(source: Any, argument: str = "") -> Iterator[None]:
    """Say in any error which file or argument it is about."""
    try:
        yield
    except DataError as error:
        name = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
        if prefix := (f"{argument}={name}".rstrip("=") if argument else name):
            error.args = (f"{prefix}: {error}",)
        raise


def read_records(table: Table, request: Request, *, must_be_long: bool = False) -> Records:
    dates = date_columns(table, request)
    table = without_asides(table, dates, request)
    if must_be_long or long.is_long(table, request):
        return long.read_long(table, dates, request)
    return wide.read_wide(table, wide.find_series(table, dates, request), request)


def main_table(contents: files.Contents, request: Request) -> Table:
    if not isinstance(contents, Xlsx | Xls):
        if request.sheet is not None:
            raise DataError("sheet= was given, but this is not a workbook. Leave it out.")
        if isinstance(contents, Sheet):
            return from_sheet(contents, request)
        return from_frame(contents)
    if request.sheet is not None:
        return from_sheet(contents.sheet(_sheet_name(contents, request.sheet)), request)

    taken = [s for s in (request.maturities, request.expiries) if isinstance(s, str)]
    names = [name for name in contents.names if name not in taken]
    if len(names) == 1:
        return from_sheet(contents.sheet(names[0]), request)
    tables, failures = {}, []
    for name in names:
        trial = replace(request, notes=[])
        try:
            table = from_sheet(contents.sheet(name), trial)
        except DataError as error:
            failures.append(f"{shown(name)}: {error}")
            continue
        if table.find("date", replace(trial, columns=None)) or spells_dates(table.columns[0]):
            tables[name] = table, trial.notes
    # The EIA keeps each product, and its spot prices, on a sheet of their own.
    roots = {
        name: {c.root for c in parse_codes(t.header)} - {""} for name, (t, _) in tables.items()
    }
    wanted = [name for name in tables if product_symbol(request.product or "") in roots[name]]
    candidates = wanted or list(tables)
    if len(candidates) != 1:
        problem = "Several sheets hold" if candidates else "No sheet holds"
        reasons = "" if candidates else f" {' '.join(failures[:3])}"
        raise DataError(
            f"{problem} dated rows. Choose one with sheet=, from "
            f"{listing(candidates or names, 30)}.{reasons}"
        )
    table, notes = tables[candidates[0]]
    for note in (f"sheet {shown(candidates[0])} of {len(contents.names)}", *notes):
        request.note(note)
    return table


def _sheet_name(book: Xlsx | Xls, sheet: Any) -> str:
    if isinstance(sheet, Integral) and 0 <= int(sheet) < len(book.names):
        return book.names[int(sheet)]
    if sheet not in book.names:
        raise DataError(f"There is no sheet {sheet!r}. {suggest(sheet, book.names)}")
    return sheet


def with_sheets(request: Request, contents: files.Contents) -> Request:
    """Replace ``maturities`` or ``expiries`` that name a sheet of the workbook with its cells."""
    if isinstance(contents, Xlsx | Xls):
        if isinstance(request.maturities, str) and request.maturities in contents.names:
            return replace(request, maturities=contents.sheet(request.maturities))
        if isinstance(request.expiries, str) and request.expiries in contents.names:
            return replace(request, expiries=contents.sheet(request.expiries))
    return request


def side_table(source: Any, request: Request) -> Table:
    """Return a table of maturities or expiries, which need have neither dates nor a header."""
    contents = source if isinstance(source, Sheet) else files.load(source, request)
    if isinstance(contents, Xlsx | Xls):
        if len(contents.names) != 1:
            raise DataError("It has several sheets. Pass the one that is meant as a DataFrame.")
        contents = contents.sheet(contents.names[0])
    return side_sheet(contents) if isinstance(contents, Sheet) else from_frame(contents)
