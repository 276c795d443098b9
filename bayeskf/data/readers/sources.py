"""From a file or a frame to the records in it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from bayeskf.data.calendars.grammars import Code, product_symbol
from bayeskf.data.calendars.labels import parse_codes
from bayeskf.data.readers import diagnosis, files, long, pairs, wide
from bayeskf.data.readers.cells import Sheet
from bayeskf.data.readers.headers import meaning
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
from bayeskf.data.refusal import Refusal, each
from bayeskf.exceptions import DataError, suggest


@contextmanager
def naming(source: Any, argument: str = "") -> Iterator[None]:
    """Say in any error which file or argument it is about."""
    try:
        yield
    except DataError as error:
        name = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
        if prefix := (f"{argument}={name}".rstrip("=") if argument else name):
            error.args = (f"{prefix}: {error.args[0]}",)
        raise


def read_records(table: Table, request: Request, *, must_be_long: bool = False) -> Records:
    dates = date_columns(table, request)
    table = without_asides(table, dates, request)
    if len(dates) == 1 and (found := pairs.find_pairs(table, request)):
        return pairs.read_pairs(table, dates[0], found, request)
    if must_be_long or long.is_long(table, request):
        return long.read_long(table, dates, request)
    undated = not dates and not isinstance(request.dt, Real)
    if undated and (refusal := diagnosis.no_dates(table)).remedies:
        raise refusal
    series = wide.find_series(table, dates, request)
    if dates and _is_undescribed(series, request):
        single = table.find("price", request) and not request.has_expiry_table
        if single or diagnosis.repeats_dates(table, dates):
            raise diagnosis.no_contracts(table, dates, request)
    return wide.read_wide(table, series, request)


def _is_undescribed(series: list[wide.Series], request: Request) -> bool:
    """Return whether nothing says what the maturity of any column is."""
    described = any(one.maturity is not None or one.expiry is not None for one in series)
    return request.maturities is None and not described and not _names_contracts(series)


def _names_contracts(series: list[wide.Series]) -> bool:
    labels = [one.label for one in series]
    numeric = any(label[:1].isdigit() for label in labels)
    return numeric or set(parse_codes(labels)) != {Code()}


def lacks_contracts(table: Table, request: Request, *, coded: bool) -> bool:
    """Return whether a table is one series of prices that does not say of which contract.

    If the file's name is surely a code, a plain "month" and "year" are those of the trade date.
    """
    if "contract" in (request.columns or {}) or pairs.find_pairs(table, request):
        return False
    table = long.named_by_contents(table, request)
    if columns := long.contract_columns(table, request):
        said = meaning(table.header[columns[0]])
        plain = said.role == "month" and said.tier > 0
        return (
            coded
            and plain
            and "month" not in (request.columns or {})
            and not table.find("contract", request)
        )
    if long.is_long(table, request):
        return True
    dates = date_columns(table, request)
    return len(dates) == 1 and not _names_contracts(
        wide.find_series(table, dates, replace(request, notes=[]))
    )


def of_one_product(parts: list[Records], products: list[str], request: Request) -> list[Records]:
    """Keep the files whose product column holds the product asked for."""
    wanted = product_symbol(request.product or "")
    if wanted not in products:
        raise long.several_products(wanted, products)
    request.note(f"{wanted} only; not used: {listing(p for p in products if p != wanted)}")
    return [part for part in parts if part.product in ("", wanted)]


def main_table(contents: files.Contents, request: Request) -> Table:
    if not isinstance(contents, Xlsx | Xls):
        if request.sheet is not None:
            raise Refusal(
                "sheet= was given, but this is not a workbook. Leave it out.", [{"sheet": None}]
            )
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
        raise Refusal(
            f"{problem} dated rows. Choose one with sheet=, from "
            f"{listing(candidates or names, 30)}.{reasons}",
            each("sheet", candidates),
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
