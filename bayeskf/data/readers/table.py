"""The table inside a sheet or a DataFrame: its header, its rows and its column of dates."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeskf.data.limits import check_table
from bayeskf.data.readers.cells import Sheet, as_text, clean, distinct, is_missing
from bayeskf.data.readers.dates import looks_like_date, looks_like_month
from bayeskf.data.readers.headers import meaning, same_header
from bayeskf.data.readers.numbers import looks_like_number
from bayeskf.data.readers.request import Request, listing, shown
from bayeskf.data.refusal import Refusal
from bayeskf.exceptions import DataError, suggest

_TOP_ROWS = 100
_SPLIT_NUMBER = re.compile(r",-?[0-9]+,[0-9].*,$")
_FOOTER = re.compile(
    r"(grand )?(total|sum|average|mean|count|rows|records|source|note)s?\b.*", re.I
)


@dataclass(frozen=True)
class Table:
    header: list[str]
    columns: list[pd.Series]
    context: tuple[list[str], ...] = ()  # rows next to the header, nearest first
    rows: np.ndarray | None = None  # where each row is in its file, from 1
    widths: np.ndarray | None = None  # fields in each row of a text file
    delimiter: str = ""
    from_1904: bool = False
    header_width: int = 0  # fields in the header of a text file
    files: np.ndarray | None = None  # the file of each row, if there are several
    added: int = 0  # columns at the end that are not in the file

    def __len__(self) -> int:
        return len(self.columns[0])

    def row_name(self, row: int) -> str:
        name = f"row {row + 1 if self.rows is None else self.rows[row]}"
        return name if self.files is None else f"{name} of {self.files[row]}"

    def where(self, column: int, row: int) -> str:
        name = shown(self.header[column]) if self.header[column] else column + 1
        return f"{self.row_name(row)}, column {name}"

    def take(self, keep: np.ndarray) -> "Table":
        if keep.all():
            return self
        rows = np.flatnonzero(keep) + 1 if self.rows is None else self.rows[keep]
        widths = None if self.widths is None else self.widths[keep]
        files = None if self.files is None else self.files[keep]
        return replace(
            self, columns=[c[keep] for c in self.columns], rows=rows, widths=widths, files=files
        )

    def with_column(self, name: str, values: pd.Series) -> "Table":
        header, columns = [*self.header, name], [*self.columns, values]
        return replace(self, header=header, columns=columns, context=(), added=self.added + 1)

    def is_blank(self, column: int) -> bool:
        return all(is_missing(value) for value in distinct(self.columns[column])[1])

    def name(self, column: int) -> str:
        """Return a header, numbered as pandas does if it repeats: Close, Close.1."""
        header = self.header[column]
        before = self.header[:column].count(header)
        return f"{header}.{before}" if before else header

    def position(self, name: object) -> int:
        """Return the column that the caller named."""
        for column, header in enumerate(self.header):
            if same_header(header, as_text(name)):
                return column
        for column in range(len(self.header)):
            if same_header(self.name(column), name):
                return column
        raise DataError(f"There is no column {name!r}. {suggest(name, self.header[:40])}")

    def find(self, role: str, request: Request) -> list[int]:
        """Return the columns that fit a role best: none, one, or several that tie."""
        chosen = request.columns or {}
        if role in chosen:
            names = chosen[role]
            many = isinstance(names, list | tuple | pd.Index)
            return [self.position(name) for name in (names if many else [names])]
        tiers = {
            column: meaning(header).tier
            for column, header in enumerate(self.header)
            if meaning(header).role == role
            and not any(same_header(header, name) for name in chosen.values())
        }
        return [column for column, tier in tiers.items() if tier == min(tiers.values())]

    def one(self, role: str, request: Request) -> int | None:
        found = self.find(role, request)
        if len(found) > 1:
            raise Refusal(
                f"The columns {listing(self.header[k] for k in found)} could each be the {role}. "
                f'Choose with columns={{"{role}": ...}}.',
                [{"columns": {role: self.name(column)}} for column in found],
            )
        return found[0] if found else None


def stack(tables: list[Table], files: list[str]) -> Table:
    """Return tables with one header as one, whose rows remember their files."""
    if len(tables) == 1:
        return tables[0]
    columns = zip(*(table.columns for table in tables), strict=True)
    rows = [np.arange(1, len(t) + 1) if t.rows is None else t.rows for t in tables]
    widths = [table.widths for table in tables if table.widths is not None]
    return replace(
        tables[0],
        columns=[pd.concat(pieces, ignore_index=True) for pieces in columns],
        rows=np.concatenate(rows),
        widths=np.concatenate(widths) if widths else None,
        files=np.repeat(np.array(files, dtype=object), list(map(len, tables))),
    )


def from_frame(frame: pd.DataFrame, *, index: bool | None = None) -> Table:
    """Return a frame as a table, led by its index unless that only numbers the rows."""
    check_table(*frame.shape)
    if frame.empty:
        raise DataError("The table is empty.")
    levels = [
        [as_text(clean(label)) for label in frame.columns.get_level_values(level)]
        for level in reversed(range(frame.columns.nlevels))
    ]
    # pandas invents these for blank headers.
    levels = [[re.sub(r"^Unnamed: \d+.*", "", label) for label in level] for level in levels]
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    if index is None:
        counts = frame.index.dtype.kind in "iu" and frame.index.name is None
        has_dates = any(meaning(label).role == "date" for label in levels[0])
        has_dates = has_dates or any(looks_like_date(clean(c.iloc[0])) for c in columns[:1])
        index = not counts or not (has_dates or isinstance(frame.index, pd.RangeIndex))
    if index:
        names = [as_text(name) for name in frame.index.names]
        levels = [[*(names if k == 0 else [""] * len(names)), *v] for k, v in enumerate(levels)]
        columns = [pd.Series(frame.index.get_level_values(k)) for k in range(len(names))] + columns
    return Table(levels[0], columns, tuple(levels[1:]))


def from_sheet(sheet: Sheet, request: Request) -> Table:
    """Find the header among title rows, and return the rows under it."""
    filled = sheet.cells != ""
    rows, used = np.flatnonzero(filled.any(axis=1)), np.flatnonzero(filled.any(axis=0))
    if not len(rows):
        raise DataError("It is empty.")
    top = [list(sheet.cells[row, used]) for row in rows[:_TOP_ROWS]]
    at, start = _named_header(top, request) or _unnamed_header(top)
    header = [as_text(cell) for cell in top[at]]
    context = [[as_text(cell) for cell in row] for row in (*top[at + 1 : start], *top[:at][::-1])]
    if start > 1:
        request.note(f"header found in row {rows[at] + 1}, data from row {rows[start] + 1}")
    widths = None if sheet.widths is None else sheet.widths[rows[start:]]
    header_width = 0
    if sheet.widths is not None and widths is not None:
        header_width = int(np.searchsorted(used, sheet.widths[rows[at]]))
        # R leaves out the header of its row names, which may be dates or row numbers.
        one_short = (widths == sheet.widths[rows[at]] + 1).all() and header[0] and not header[-1]
        if one_short and (meaning(header[0]).role != "date" or looks_like_date(top[start][1])):
            header = ["", *header[:-1]]
        for row in rows[start:][widths > max(sheet.widths[rows[at]], widths.min())]:
            if _SPLIT_NUMBER.search(",".join(sheet.cells[row])) and sheet.delimiter == ",":
                raise DataError(
                    f"Row {row + 1} has more fields than the header. If a number there holds a "
                    "comma, put it in quotes."
                )
        widths = np.searchsorted(used, widths)
    columns = [pd.Series(sheet.cells[rows[start:], k], dtype=object, copy=False) for k in used]
    return Table(
        header,
        columns,
        tuple(context),
        rows[start:] + 1,
        widths,
        sheet.delimiter,
        sheet.from_1904,
        header_width,
    )


def _is_value(cell: Any) -> bool:
    return looks_like_date(cell) or looks_like_number(cell)


def _named_header(top: list[list[Any]], request: Request) -> tuple[int, int] | None:
    """Return the row that names a date column, and the first row of data."""
    wanted = (request.columns or {}).get("date")
    at = None
    for position, row in enumerate(top):
        filled = [cell for cell in row if cell != ""]
        names_date = any(
            meaning(cell).role == "date" if wanted is None else same_header(cell, wanted)
            for cell in filled
            if isinstance(cell, str)
        )
        setting = len(filled) == 2 and looks_like_date(filled[1])  # a title such as "Date:, ..."
        if at is not None and _is_data(row):
            return at, position
        if names_date and len(filled) > 1 and not setting:
            at = position
    return None


def _is_data(row: list[Any]) -> bool:
    filled = [cell for cell in row if cell != ""]
    if len(filled) == 2 and looks_like_date(filled[1]) and not _is_value(filled[0]):
        return False  # a title such as "Start date, ..."
    return any(_is_value(cell) for cell in filled)


def _unnamed_header(top: list[list[Any]]) -> tuple[int, int]:
    """Return the row above the first that starts with a date, or else holds any value."""
    counts = [sum(cell != "" for cell in row) for row in top]
    dated = [k for k, row in enumerate(top) if looks_like_date(row[0]) and counts[k] > 1]
    valued = [
        k
        for k, row in enumerate(top)
        if any(map(_is_value, row)) and 2 * counts[k] > max(counts) and (k or row[0] != "")
    ]
    if not dated and not valued:
        beginning = listing(filter(None, top[0]))
        raise DataError(f"No rows of dates and prices were found. It begins with {beginning}.")
    start = (dated or valued)[0]
    if sum(map(looks_like_date, top[0][1:])) > 1 and not any(looks_like_date(r[0]) for r in top):
        raise DataError("The dates run across the columns. Transpose it, to one row for each date.")
    if start == 0:
        raise DataError(
            "The first row holds data, not a header. Add a row that names the columns, such as "
            "date,contract,maturity,price."
        )
    return start - 1, start


def date_columns(table: Table, request: Request) -> list[int]:
    """Return the columns of dates: one, one for each block of a wide table, or none."""
    if found := table.find("date", request):
        return found
    first = [value for value in distinct(table.columns[0].iloc[:50])[1] if not is_missing(value)]
    if any(map(looks_like_date, first)) and meaning(table.header[0]).role != "expiry":
        return [0]
    # Months may be those of delivery, unless they stand beside several columns of prices.
    role = meaning(table.header[0]).role
    if (
        first
        and looks_like_month(first[0])
        and role in ("", "month")
        and not table.find("price", request)
    ):
        return [0]
    return [0] if not table.header[0] and any(map(looks_like_number, first)) else []


def without_asides(table: Table, dates: Sequence[int], request: Request) -> Table:
    """Return the table without its comments, repeated headers and footer."""
    if not dates or table.columns[dates[0]].dtype.kind in "iufM":
        return table
    codes, values = distinct(table.columns[dates[0]])
    is_data = np.array([_is_value(value) or looks_like_month(value) for value in values])[codes]
    last = np.flatnonzero(is_data).max(initial=-1)
    odd = np.flatnonzero(~is_data)
    keep = np.ones(len(table), dtype=bool)
    skipped = []
    for row, *cells in zip(odd, *(column.iloc[odd] for column in table.columns), strict=True):
        texts = [as_text(clean(cell)) for cell in cells]
        filled = [text for text in texts if not is_missing(text)]
        repeats = all(map(same_header, texts, table.header)) or texts in table.context
        if not filled or repeats or _is_remark(filled, below_data=row > last):
            keep[row] = False
            skipped += [f"{table.row_name(row)} ({shown(filled[0])})"] if filled else []
        elif len(dates) == 1:
            break  # reading this row's date will say what is wrong with it
    if not keep.any():
        raise DataError(f"The column {shown(table.header[dates[0]])} holds no dates.")
    if skipped:
        more = f" and {len(skipped) - 2:,} more" if len(skipped) > 2 else ""
        request.note(f"skipped as not data: {', '.join(skipped[:2])}{more}")
    return table.take(keep)


def _is_remark(texts: list[str], below_data: bool) -> bool:
    # #REF! and ##### are what a spreadsheet left of a date.
    if texts[0].startswith("#") and not re.fullmatch(r"##+|#[A-Z/0]+[!?]", texts[0]):
        return True
    return below_data and (bool(_FOOTER.match(texts[0])) or not any(map(looks_like_number, texts)))


def side_sheet(sheet: Sheet) -> Table:
    """Return a plain table under its title rows. Its header may be missing."""
    filled = sheet.cells != ""
    counts, used = filled.sum(axis=1), np.flatnonzero(filled.any(axis=0))
    rows = np.flatnonzero(counts)
    if not len(rows):
        raise DataError("It is empty.")
    rows = rows[np.argmax(counts[rows] >= min(counts.max(), 2)) :]
    first = list(sheet.cells[rows[0], used])
    named = first[0] == "" or meaning(as_text(first[0])).role or not any(map(_is_value, first))
    header = [as_text(cell) if named else "" for cell in first]
    if named and sheet.widths is not None and len(rows) > 1 and header[0] and not header[-1]:
        # R leaves out the header of its row names.
        one_short = (sheet.widths[rows[1:]] == sheet.widths[rows[0]] + 1).all()
        header = ["", *header[:-1]] if one_short else header
    rows = rows[1:] if named else rows
    if not len(rows):
        raise DataError("It has a header and nothing else.")
    columns = [pd.Series(sheet.cells[rows, k], dtype=object) for k in used]
    return Table(header, columns, (), rows + 1, None, sheet.delimiter, sheet.from_1904)
