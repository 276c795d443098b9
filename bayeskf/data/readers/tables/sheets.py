"""The table inside a sheet or a DataFrame: its header, and the rows that are data."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskf.data.limits import check_table
from bayeskf.data.readers.request import Request
from bayeskf.data.readers.tables.cells import Empty, Sheet, as_text, clean, is_missing
from bayeskf.data.readers.tables.dates import is_value, looks_like_date, looks_like_month
from bayeskf.data.readers.tables.headers import meaning, same_header
from bayeskf.data.readers.tables.numbers import looks_like_number
from bayeskf.data.readers.tables.table import Column, Table
from bayeskf.data.wording import quoted, shown
from bayeskf.exceptions import DataError, listing

_TOP_ROWS = 100
_SPLIT_NUMBER = re.compile(r",-?[0-9]+,[0-9].*,$")
_FOOTER = re.compile(r"(grand )?(total|sum|average|mean|count|rows|records|source|note)s?\b", re.I)
_UNITS = re.compile(r"\D*\b(unit|multiplier|currency|lot|size|scale|decimal|tick)s?\b\D*$", re.I)

Row = list[object]


def table_in(page: Sheet | pd.DataFrame, request: Request) -> Table:
    """Find the header among title rows, and return the rows under it."""
    if not isinstance(page, Sheet):
        return from_frame(page, request)
    rows, used = extent(page)
    top = [list(page.cells[row, used]) for row in rows[:_TOP_ROWS]]
    at, start = _named_header(top, request.chosen.get("date")) or _unnamed_header(top)
    if start > 1:
        request.note(f"header found in row {rows[at] + 1}, data from row {rows[start] + 1}")
    header, *context = (
        [as_text(cell) for cell in row] for row in (*top[at:start], *reversed(top[:at]))
    )
    own, body = rows[at], rows[start:]
    if _has_row_names(page, header, own, body) and (
        meaning(header[0]).role != "date" or looks_like_date(top[start][1])
    ):
        header = ["", *header[:-1]]
    table = replace(from_cells(page, header, body, used, request), context=tuple(context))
    if page.widths is None:
        return table
    widths = page.widths[body]
    for row in body[widths > max(page.widths[own], widths.min())]:
        if page.delimiter == "," and _SPLIT_NUMBER.search(",".join(page.cells[row])):
            raise DataError(
                f"Row {row + 1} has more fields than the header. If a number there holds a comma, "
                "put it in quotes."
            )
    header_width = int(np.searchsorted(used, page.widths[own]))
    return replace(table, widths=np.searchsorted(used, widths), header_width=header_width)


def side_table_in(page: Sheet | pd.DataFrame, request: Request) -> Table:
    """Return a plain table under its title rows. Its header may be missing."""
    if not isinstance(page, Sheet):
        return from_frame(page, request)
    rows, used = extent(page)
    counts = (page.cells[rows] != "").sum(axis=1)
    rows = rows[np.argmax(counts >= min(counts.max(), 2)) :]
    first = list(page.cells[rows[0], used])
    header = [as_text(cell) for cell in first]
    if first[0] != "" and not meaning(header[0]).role and any(map(is_value, first)):
        return from_cells(page, [""] * len(used), rows, used, request)
    if len(rows) == 1:
        raise DataError("It has a header and nothing else.")
    header = ["", *header[:-1]] if _has_row_names(page, header, rows[0], rows[1:]) else header
    return from_cells(page, header, rows[1:], used, request)


def from_frame(frame: pd.DataFrame, request: Request, *, index: bool | None = None) -> Table:
    """Return a frame as a table, led by its index unless that only numbers the rows."""
    check_table(*frame.shape)
    if frame.empty:
        raise Empty("The table is empty.")
    levels = [
        # pandas invents "Unnamed: 3" for a blank header.
        [
            re.sub(r"^Unnamed: \d+.*", "", as_text(clean(x)))
            for x in frame.columns.get_level_values(k)
        ]
        for k in reversed(range(frame.columns.nlevels))
    ]
    cells = [frame.iloc[:, k] for k in range(frame.shape[1])]
    if index is None:
        counts = frame.index.dtype.kind in "iu" and frame.index.name is None
        has_dates = any(meaning(label).role == "date" for label in levels[0])
        has_dates = has_dates or looks_like_date(clean(cells[0].iloc[0]))
        index = not counts or not (has_dates or isinstance(frame.index, pd.RangeIndex))
    if index:
        names = [as_text(name) for name in frame.index.names]
        levels = [[*(names if k == 0 else [""] * len(names)), *v] for k, v in enumerate(levels)]
        cells = [pd.Series(frame.index.get_level_values(k)) for k in range(len(names))] + cells
    rows = np.arange(1, len(frame) + 1)
    columns, context = _columns(levels[0], cells), tuple(levels[1:])
    return Table(request, columns, rows, context, stated_unit=_stated_unit(frame))


def _stated_unit(frame: pd.DataFrame) -> str | None:
    """Return "years" for a frame from ``Panel.to_long``, unless it was converted since."""
    column, longest = frame.get("maturity"), frame.attrs.get("longest_maturity")
    numeric = isinstance(column, pd.Series) and column.dtype.kind == "f"
    return "years" if longest is not None and numeric and not (column > longest).any() else None


def _columns(header: list[str], cells: Iterable[pd.Series]) -> list[Column]:
    pairs = enumerate(zip(header, cells, strict=True))
    return [Column(k, str(name), values, meaning(name)) for k, (name, values) in pairs]


def from_cells(
    sheet: Sheet, header: list[str], rows: np.ndarray, used: np.ndarray, request: Request
) -> Table:
    cells = (pd.Series(sheet.cells[rows, k], dtype=object, copy=False) for k in used)
    return Table(request, _columns(header, cells), rows + 1, (), sheet.delimiter, sheet.from_1904)


def extent(sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the columns that hold anything."""
    held = sheet.cells != ""
    if not held.any():
        raise Empty("It is empty.")
    return np.flatnonzero(held.any(axis=1)), np.flatnonzero(held.any(axis=0))


def _has_row_names(sheet: Sheet, header: list[str], own: int, body: np.ndarray) -> bool:
    """Return whether the header is one field short: R leaves out that of its row names."""
    one_short = sheet.widths is not None and (sheet.widths[body] == sheet.widths[own] + 1).all()
    return bool(one_short and header[0] and not header[-1])


def _named_header(top: list[Row], wanted: object) -> tuple[int, int] | None:
    """Return the row that names a date column, and the first row of data."""
    at = None
    for position, row in enumerate(top):
        filled = [cell for cell in row if cell != ""]
        setting = len(filled) == 2 and looks_like_date(filled[1])  # a title such as "Date:, ..."
        if at is not None and (is_value(filled[0]) if setting else any(map(is_value, filled))):
            return at, position
        names_date = any(
            meaning(cell).role == "date" if wanted is None else same_header(cell, wanted)
            for cell in filled
            if isinstance(cell, str)
        )
        if names_date and len(filled) > 1 and not setting:
            at = position
    return None


def _unnamed_header(top: list[Row]) -> tuple[int, int]:
    """Return the row above the first that starts with a date, or else holds any value."""
    counts = [sum(cell != "" for cell in row) for row in top]
    dated = [k for k, row in enumerate(top) if looks_like_date(row[0]) and counts[k] > 1]
    valued = [
        k
        for k, row in enumerate(top)
        if any(map(is_value, row)) and 2 * counts[k] > max(counts) and (k or row[0] != "")
    ]
    if not dated and not valued:
        beginning = quoted(filter(None, top[0]))
        # Vendors export a bare header for a contract that has not traded yet.
        bare = any(meaning(as_text(cell)).role for cell in top[-1])
        error = Empty if bare and len(top) == 1 else DataError
        raise error(f"No rows of dates and prices were found. It begins with {beginning}.")
    start = (dated or valued)[0]
    if sum(map(looks_like_date, top[0][1:])) > 1 and not any(looks_like_date(r[0]) for r in top):
        raise DataError("The dates run across the columns. Transpose it, to one row for each date.")
    if start == 0:
        raise DataError(
            "The first row holds data, not a header. Add a row that names the columns, such as "
            "date,contract,maturity,price."
        )
    while start > 1 and _UNITS.match(as_text(top[start - 1][0])) and counts[start - 2] > 1:
        start -= 1
    return start - 1, start


def without_asides(table: Table) -> Table:
    """Return the table without its rows of units, comments, repeated headers and footer."""
    if not table.dates or table.dates[0].cells.dtype.kind in "iufM":
        return table
    date = table.dates[0]
    codes, values = date.distinct
    is_data = np.array([is_value(value) or looks_like_month(value) for value in values])[codes]
    if is_data.all():
        return table
    data, odd = np.flatnonzero(is_data), np.flatnonzero(~is_data)
    first, last = (data[0], data[-1]) if len(data) else (-1, -1)
    keep, skipped = np.ones(len(table), dtype=bool), []
    for row, *cells in zip(odd, *(c.cells.iloc[odd] for c in table.columns), strict=True):
        texts = [as_text(clean(cell)) for cell in cells]
        filled = [text for text in texts if not is_missing(text)]
        if not filled:
            keep[row] = False
        elif (
            all(map(same_header, texts, table.header))
            or texts in table.context
            or is_comment(filled[0])
            or (row < first and _is_preamble(texts[date.position], filled))
            or (row > last and _is_footer(filled))
        ):
            keep[row] = False
            skipped.append(f"{table.row_name(row)} ({shown(filled[0])})")
        elif len(table.dates) == 1:
            break  # reading this row's date will say what is wrong with it
    if not keep.any():
        raise DataError(f"The column {shown(date.header)} holds no dates.")
    if skipped:
        table.request.note(f"skipped as not data: {listing(skipped, 2)}")
    return table.take(keep)


def is_comment(text: str) -> bool:
    # #REF! and ##### are what a spreadsheet left of a date.
    return text.startswith("#") and not re.fullmatch(r"##+|#[A-Z/0]+[!?]", text)


def _is_preamble(date: str, texts: list[str]) -> bool:
    """Return whether a row has a word for its date, and a unit or a factor for each column."""
    worded = re.fullmatch(r"[^\W\d]\D*", date) and not is_missing(date)
    alike = len(texts) > 2 and len(set(texts[1:])) == 1
    return bool(worded and (_UNITS.match(date) or alike or not any(map(looks_like_number, texts))))


def _is_footer(texts: list[str]) -> bool:
    return bool(_FOOTER.match(texts[0])) or not any(map(looks_like_number, texts))
