"""A book's file: a column of contracts and a column of units, in either order."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from bayeskf.data.readers.request import UNITS_A_YEAR, Request, Source, naming
from bayeskf.data.readers.tables import files, sheets
from bayeskf.data.readers.tables.cells import Sheet, as_text, is_missing
from bayeskf.data.readers.tables.headers import meaning, words_of
from bayeskf.data.readers.tables.numbers import looks_like_number
from bayeskf.data.readers.tables.table import Column, Table
from bayeskf.data.wording import quoted, shown
from bayeskf.exceptions import DataError, warn

# First words of headers. In a book, unlike a panel, a "position" is no rank.
_UNITS = {"unit", "units", "quantity", "qty", "position", "amount", "size", "volume", "holding"}
_LOTS = {"lot", "lots"}
_REMARKS = {"note", "notes", "comment", "comments", "remark", "remarks"}
_TWO_COLUMNS = "A book has two columns, the contract and its units"


def read_positions(
    source: Source, labels: Collection[str], request: Request
) -> list[tuple[str | float, float]]:
    """Return each row's contract, as text or as years, and its units.

    ``labels`` are the panel's, which are never taken for numbers or headers.
    """
    with naming(source):
        page, *others = files.load(source, request).values()
        if others:
            raise DataError("It has several sheets. Save the book in a file of its own.")
        table = _table(page(), labels, request)
        contracts, units = _columns(table, labels)
        if _LOTS & set(words_of(units.header)):
            warn(f"The book's {shown(units.header)} are taken as units, with no size of a lot.")
        unit = contracts.meaning.unit if contracts.role == "maturity" else None
        codes, values = contracts.distinct
        names = np.array([as_text(value) for value in values], dtype=object)[codes]
        numeric = np.array([looks_like_number(x) and bool(unit or x not in labels) for x in names])
        maturities = replace(contracts, cells=contracts.cells.where(numeric))
        # Thousands are as ordinary as decimals here, unless the comma is spoken for.
        wary = replace(table, delimiter="," if table.delimiter == "," else ";")
        years, held = wary.numbers([maturities, units])
        for column, lacking in ((contracts, names == ""), (units, ~np.isfinite(held))):
            if lacking.any():
                raise DataError(f"There is no value in {table.where(column, lacking)}. Give one.")
        years = years / UNITS_A_YEAR[unit or "years"]
        keys = np.where(numeric, years.astype(object), names)
        return list(zip(keys.tolist(), held.tolist(), strict=True))


def _role(header: str) -> str:
    words, role = words_of(header), meaning(header).role
    if role == "maturity" or header.casefold() == "years":
        return "contract"
    if (_UNITS | _LOTS) & set(words):
        return "units"
    if _REMARKS & set(words):
        return "remarks"
    return "contract" if role in ("contract", "month") else ""


def _table(page: object, labels: Collection[str], request: Request) -> Table:
    """Return the rows under the header, if there is one, without titles and comments."""
    if not isinstance(page, Sheet):
        return sheets.from_frame(page, request)
    rows, _ = sheets.extent(page)
    texts = {k: [as_text(x) for x in page.cells[k] if x != ""] for k in rows.tolist()}
    # A row that starts with #N/A is a position whose contract was lost, and no comment.
    comments = {k for k, x in texts.items() if sheets.is_comment(x[0]) and not is_missing(x[0])}
    texts = {k: x for k, x in texts.items() if x[0] in labels or k not in comments}
    at = None
    for row, cells in texts.items():
        if any(x in labels or looks_like_number(x) for x in cells):
            break
        if len(cells) > 1 and (any(map(_role, cells)) or not re.search(r"\d", "".join(cells))):
            at = row
    body = [k for k, x in texts.items() if at is None or (k > at and x != texts[at])]
    if not body:
        raise DataError("The book is empty: it has no row of a contract and its units.")
    used = np.flatnonzero((page.cells[body if at is None else [at, *body]] != "").any(axis=0))
    header = ["" if at is None else as_text(page.cells[at, k]) for k in used]
    return sheets.from_cells(page, header, np.array(body), used, request)


def _columns(table: Table, labels: Collection[str]) -> tuple[Column, Column]:
    """Return the contracts and the units: by a header, by what they hold, or in that order."""
    columns = [c for c in table.columns if _role(c.header) != "remarks"]
    if len(columns) == 3 and columns[0].numbers_rows and all(c.header for c in columns[1:]):
        columns = columns[1:]
    if len(columns) != 2:
        # Any other column, such as a side or a lot's size, may change what the units mean.
        counts = sum(np.array([not is_missing(x) for x in c.cells]) for c in table.columns)
        row = table.row_name(np.argmax(counts != 2))
        found = f": {quoted(table.header)}" if all(table.header) else f", as in {row}"
        raise DataError(f"{_TWO_COLUMNS}, and this has {len(columns)}{found}.")
    first, second = columns
    roles = [_role(column.header) for column in columns]
    if roles[0] != roles[1]:
        swapped = roles[0] == "units" or roles[1] == "contract"
    else:
        named = [any(x in labels or not looks_like_number(x) for x in c.texts) for c in columns]
        if any(table.header) and not any(named):
            raise DataError(
                f"{_TWO_COLUMNS}, and {quoted([first.header, second.header])} do not say which is "
                'which. Call them "maturity" and "units".'
            )
        swapped = not named[0] and all(
            x in labels and not looks_like_number(x) for x in second.texts
        )
    contracts, units = (second, first) if swapped else (first, second)
    if units.role in ("price", "maturity", "expiry", "date"):
        raise DataError(f'{shown(units.header)} does not name units. If they are, call it "units".')
    return contracts, units
