"""Rows of raw cells, gathered into a rectangle of trimmed values."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayeskf.data.limits import check_table
from bayeskf.exceptions import DataError

_CHUNK_ROWS = 2_000
# Full-width forms, unbreakable spaces and invisible marks.
_PLAIN: dict[int, int | str] = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
    **dict.fromkeys((0xA0, 0x2007, 0x2009, 0x202F, 0x3000), " "),
    **dict.fromkeys((0x200B, 0x200E, 0x200F, 0x202A, 0x202C, 0x2060, 0xFEFF), ""),
}
_MISSING = re.compile(
    r"|NAN?|NAT|<NA>|N\.A\.?|N/A|N\.D\.|ND|NULL|\(NULL\)|\\N|NONE|NIL|MISSING|#N/A.*|#NA|#NV"
    r"|\.{1,3}|[-\u2013\u2014]{1,3}",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Sheet:
    """The cells of a text file or a worksheet. A blank is the empty string."""

    cells: np.ndarray  # (rows, columns) objects
    widths: np.ndarray | None = None  # (rows,) fields on each line of a text file
    delimiter: str = ""
    from_1904: bool = False  # the workbook counts serial dates from 1904


#: A file's sheets or objects by name, each read when it is called. A lone table has no name.
Book: TypeAlias = dict[str, Callable[[], Sheet | pd.DataFrame]]
#: From a position among distinct values to words that quote the value and say where it is.
Describe: TypeAlias = Callable[[int], str]


class Empty(DataError):
    """A file that has no rows. Among several, it is passed over."""


@contextmanager
def reading_as(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a DataError."""
    try:
        yield
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"It cannot be read as {kind}: it is damaged, cut short or protected by a password "
            f"({type(error).__name__}: {error}). Export it again."
        ) from error


def clean(cell: object) -> object:
    """Trim text of padding and of the marks that spreadsheets put around it."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        cell = cell.translate(_PLAIN)
    cell = cell.strip()
    if cell[:1] in "='\"":
        cell = cell.removeprefix("=") if cell.startswith('="') else cell
        quoted = len(cell) > 1 and cell[0] == cell[-1] != "="
        cell = (cell[1:-1] if quoted else cell.removeprefix("'")).strip()
    return cell


def is_missing(cell: object) -> bool:
    if isinstance(cell, str):
        return not cell[:1].isdigit() and bool(_MISSING.fullmatch(cell))
    return cell is None or pd.isna(cell) is True


def as_text(cell: object) -> str:
    """Spell a header or a label, the same whether it was stored as text or not."""
    if isinstance(cell, str):
        return cell
    if is_missing(cell):
        return ""
    if isinstance(cell, float | np.floating):
        return f"{cell:.12g}"
    return str(cell).removesuffix(" 00:00:00")


def distinct(column: pd.Series | np.ndarray) -> tuple[np.ndarray, list[object]]:
    """Return each cell's position in a list of the distinct cleaned values, and that list."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):
        codes, values = pd.factorize(np.array([str(cell) for cell in column], dtype=object))
    cleaned = [clean(value) for value in values.tolist()]
    if (codes < 0).any():
        return np.where(codes < 0, len(cleaned), codes), [*cleaned, ""]
    return codes, cleaned


def gather(rows: Iterable[Sequence[object]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows as a rectangle padded with blanks, and the length of each."""
    rows = iter(rows)
    blocks, lengths, height, width = [], [], 0, 0
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        widths = np.fromiter(map(len, chunk), dtype=np.int32, count=len(chunk))
        height, width = height + len(chunk), max(width, int(widths.max()))
        check_table(height, width)
        flat = np.fromiter(chain.from_iterable(chunk), dtype=object, count=widths.sum())
        # Equal cells come to share one object, which is most of the memory saved.
        codes, values = distinct(flat)
        blocks.append(np.fromiter(values, dtype=object, count=len(values))[codes])
        lengths.append(widths)
    if not width:
        raise Empty("It is empty.")
    cells = np.full((height, width), "", dtype=object)
    for k, (block, widths) in enumerate(zip(blocks, lengths, strict=True)):
        cells[k * _CHUNK_ROWS : (k + 1) * _CHUNK_ROWS][np.arange(width) < widths[:, None]] = block
    return cells, np.concatenate(lengths)
