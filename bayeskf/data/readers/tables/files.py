"""From a file to its table. The format is told by the first bytes, and not by the name."""

import bz2
import gzip
import io
import lzma
import os
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from difflib import SequenceMatcher
from numbers import Integral
from pathlib import Path

import pandas as pd

from bayeskf.data import limits
from bayeskf.data.calendars.labels import parse_codes
from bayeskf.data.readers.request import Request, Source
from bayeskf.data.readers.tables import sheets, workbooks, workspaces
from bayeskf.data.readers.tables.cells import Book, Sheet, reading_as
from bayeskf.data.readers.tables.headers import meaning, words_of
from bayeskf.data.readers.tables.table import Table
from bayeskf.data.readers.tables.text import read_text
from bayeskf.data.refusal import Arguments, Refusal
from bayeskf.data.wording import quoted, shown
from bayeskf.exceptions import DataError, suggest


class MissingFile(DataError, FileNotFoundError):
    """Bad input that ``except FileNotFoundError`` catches too."""


def _read_parquet(data: bytes, tally: limits.Tally) -> Book:
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(data))
    meta = file.metadata
    limits.check_table(meta.num_rows, meta.num_columns)
    tally.add(unpacked=sum(meta.row_group(k).total_byte_size for k in range(meta.num_row_groups)))
    frame = file.read().to_pandas()
    return {"": lambda: frame}


# How a file of each kind begins. Any other is text.
_PACKINGS: list[tuple[bytes, str, Callable[[io.BytesIO], io.BufferedIOBase]]] = [
    (rb"\x1f\x8b", "gzip", gzip.open),
    (rb"BZh[1-9]1AY", "bzip2", bz2.open),
    (rb"\xfd7zXZ", "xz", lzma.open),
]
_FORMATS = [
    (rb"PK\x03\x04", "a workbook", workbooks.read_xlsx),
    (rb"\xd0\xcf\x11\xe0", "a workbook", workbooks.read_xls),
    (rb"PAR1", "Parquet", _read_parquet),
    (rb"RD[XA][23]\r?\n|X\n\0\0\0|A\r?\n[23]\r?\n", "R data", workspaces.read_r),
    (rb"MATLAB [57]\.[03] MAT", "a MATLAB file", workspaces.read_matlab),
    (rb"<stata_dta>|[f-s][\x01\x02]\x01", "a Stata file", workspaces.read_stata),
]


def is_file(source: object) -> bool:
    return isinstance(source, str | os.PathLike | io.IOBase) or (
        not isinstance(source, pd.DataFrame | pd.Series) and hasattr(source, "read")
    )


def load(source: Source | Sheet, request: Request) -> Book:
    if isinstance(source, pd.DataFrame | Sheet):
        return {"": lambda: source}
    if not is_file(source):
        raise DataError(
            "Expected a path, an open file, a DataFrame or a list of them, not "
            f"{type(source).__name__}."
        )
    data = _bytes(source)
    for start, name, unpack in _PACKINGS:
        if re.match(start, data):
            with reading_as(name), unpack(io.BytesIO(data)) as file:
                # Measured before it is kept, so that a file past the limit costs no memory.
                limits.check_bytes(file.seek(limits.MAX_BYTES + 1))
                file.seek(0)
                data = file.read()
    for start, name, read in _FORMATS:
        if re.match(start, data):
            # The libraries warn of styles and classes that they pass over.
            with reading_as(name), warnings.catch_warnings(action="ignore", category=UserWarning):
                return read(data, request.log.tally)
    request.log.tally.add(unpacked=len(data))
    return load(read_text(data, request), request)


def _bytes(source: Source) -> bytes:
    try:
        if hasattr(source, "read"):
            data = source.read(limits.MAX_BYTES + 1)
        else:
            path = Path(source).expanduser()
            limits.check_bytes(path.stat().st_size)
            with path.open("rb") as file:  # a pipe has no size to check beforehand
                data = file.read() if path.is_file() else file.read(limits.MAX_BYTES + 1)
    except FileNotFoundError:
        raise MissingFile("There is no such file. Give the path of a local file.") from None
    except DataError:
        raise
    except (OSError, ValueError) as error:
        raise DataError(f"It cannot be opened ({error}).") from error
    limits.check_bytes(len(data))
    return data.encode(errors="replace") if isinstance(data, str) else data


def main_table(book: Book, request: Request) -> Table:
    """Return the table of prices: the sheet asked for, or the only one with dated rows."""
    if request.sheet is not None:
        if "" in book:
            raise Refusal(
                "sheet= was given, but this is not a workbook. Leave it out.", [{"sheet": None}]
            )
        sheet = request.sheet
        by_position = isinstance(sheet, Integral) and 0 <= int(sheet) < len(book)
        name = list(book)[int(sheet)] if by_position else _named(book, sheet)
        if name is None:
            raise DataError(f"There is no sheet {request.sheet!r}. {suggest(request.sheet, book)}")
        return sheets.table_in(book[name](), request)

    taken = [_named(book, side) for side in (request.maturities, request.expiries)]
    names = [name for name in book if name not in taken]
    if len(names) == 1:
        return sheets.table_in(book[names[0]](), request)
    tables, failures = {}, []
    for name in names:
        try:
            table = sheets.table_in(book[name](), request.aside())
        except DataError as error:
            failures.append(f" {shown(name)}: {error}")
            continue
        timed = any(c.role == "date" for c in table.columns) or table.columns[0].spells_dates
        if timed and len(table.columns) > 1:
            tables[name] = table
    # The EIA keeps each product, and its spot prices, on a sheet of their own.
    roots = {name: {c.root for c in parse_codes(t.header)} - {""} for name, t in tables.items()}
    dated = [name for name in tables if request.symbol in roots[name]] or list(tables)
    if len(dated) != 1:
        problem = "Several sheets or objects hold" if dated else "No sheet or object holds"
        raise Refusal(
            f"{problem} dated rows. Choose one with sheet=, from {quoted(dated or names, 30)}. "
            f"maturities= may name another.{'' if dated else ''.join(failures[:3])}",
            _sheet_choices(dated or names, names, request),
        )
    table = tables[dated[0]]
    for note in (f"sheet {shown(dated[0])} of {len(book)}", *table.request.log.notes):
        request.note(note)
    return replace(table, request=request)


def _named(book: Book, name: object) -> str | None:
    """Return the page of this name. One within a list or a struct may go by its last names."""
    if not isinstance(name, str) or not name:
        return None
    inner = [page for page in book if f"/{page}".endswith("/" + name.replace("$", "/"))]
    return name if name in book else inner[0] if len(inner) == 1 else None


def _sheet_choices(candidates: list[str], names: list[str], request: Request) -> list[Arguments]:
    """Offer each sheet, first with the sheet of maturities that is named most like it."""
    sides = [x for x in names if any(meaning(word).role == "maturity" for word in words_of(x))]
    choices: list[Arguments] = []
    for name in [name for name in candidates if name not in sides] or candidates:
        if sides and request.maturities is None and request.expiries is None:
            nearest = max(sides, key=lambda side: SequenceMatcher(a=side, b=name).ratio())
            choices.append({"sheet": name, "maturities": nearest})
        choices.append({"sheet": name})
    return choices


def with_sheets(request: Request, book: Book) -> Request:
    """Replace ``maturities`` or ``expiries`` that name a sheet of the book with its cells."""
    if name := _named(book, request.maturities):
        return replace(request, maturities=book[name]())
    if name := _named(book, request.expiries):
        return replace(request, expiries=book[name]())
    return request


def side_table(source: Source | Sheet, request: Request) -> Table:
    """Return a table of maturities or expiries, which need have neither dates nor a header."""
    request = request.for_side_table()
    page, *others = load(source, request).values()
    if others:
        raise DataError("It has several sheets. Pass the one that is meant as a DataFrame.")
    return sheets.side_table_in(page(), request)
