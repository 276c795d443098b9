"""The blocks of a table with one row per date, whose headers name the contracts."""

import re
from collections import defaultdict

import numpy as np

from bayeskf.data.calendars.labels import parse_codes
from bayeskf.data.readers.roles.records import Block
from bayeskf.data.readers.tables.cells import is_missing
from bayeskf.data.readers.tables.dates import looks_like_date
from bayeskf.data.readers.tables.headers import FIELDS, meaning, split_field
from bayeskf.data.readers.tables.numbers import looks_like_number
from bayeskf.data.readers.tables.table import Column, Table
from bayeskf.data.refusal import choose_columns
from bayeskf.data.wording import quoted, shown
from bayeskf.exceptions import DataError


def find_blocks(table: Table) -> list[Block]:
    """Sort a table's columns by contract and field, from the header and the rows around it."""
    request, dates = table.request, table.dates
    chosen = request.chosen.get("price")
    field_chosen = chosen if isinstance(chosen, str) and meaning(chosen).role in FIELDS else ""
    listed = table.find("price") if chosen is not None and not field_chosen else None
    groups: dict[tuple[str, Column | None], dict[Column, str]] = defaultdict(dict)
    unused = []
    for column in table.columns:
        before = [date for date in dates if date.position < column.position]
        if column in dates or (dates and not before and not column.header):
            continue
        label, field = _label_and_field(table, column)
        if not label and not field:
            beyond = not any(table.header[column.position :])
            skip_unnamed(table, column, aside=beyond or listed is not None)
        elif (
            (listed is not None and column not in listed)
            or (not label and meaning(field).role != "price")
            or (not field and _is_remarks(table, column, label))
        ):
            unused.append(column.header)
        else:
            date = max(before, key=lambda c: c.position, default=dates[0] if dates else None)
            groups[label or field, date][column] = field

    blocks = []
    for (label, date), fields in groups.items():
        found = _blocks_of(label, date, fields, field_chosen)
        blocks += found
        unused += [c.header for c in fields if not any(c in block.columns for block in found)]
    if not blocks:
        raise DataError(
            f"No prices were found among the columns {quoted(table.header, 30)}. Name theirs "
            'with columns={"price": ...}.'
        )
    if unused:
        request.note(f"not used: {quoted(dict.fromkeys(unused), 5)}")
    # A list of maturities goes with the columns in the order that the caller wrote them.
    if listed and (request.maturities is not None or request.has_expiry_table):
        blocks.sort(key=lambda block: listed.index(block.price))
    return blocks


def _blocks_of(
    label: str, date: Column | None, fields: dict[Column, str], chosen: str
) -> list[Block]:
    """Return one contract's block. Should it have two, they are compared like any duplicates."""
    said = {column: meaning(field) for column, field in fields.items()}
    prices = [c for c in fields if not fields[c]] or [c for c in fields if said[c].role == "price"]
    if chosen:
        prices = [c for c in fields if fields[c].casefold() == chosen.casefold()]
    best = min((said[column].tier for column in prices), default=0)
    maturity, expiry = (
        next((c for c in fields if said[c].role == role), None) for role in ("maturity", "expiry")
    )
    unit = said[maturity].unit if maturity else None
    return [
        Block(date, price, label, maturity=maturity, expiry=expiry, unit=unit)
        for price in prices
        if said[price].tier == best
    ]


def _is_code(label: str) -> bool:
    """Return whether a label names a contract. A phrase such as "10-year yields" may be a title."""
    (code,) = parse_codes([label])
    return bool(code) and not (code.stem and " " in label)


def _is_ticker(cell: str) -> bool:
    return bool(re.search("[A-Za-z]", cell)) and not looks_like_date(cell) and _is_code(cell)


def _is_remarks(table: Table, column: Column, label: str) -> bool:
    """Return whether a column is not named like a contract and holds no number."""
    if any(parse_codes([label])):
        return False
    if column.is_blank:
        # It may be a contract that is never quoted, if its maturity can come from elsewhere.
        beside = any(split_field(header)[0] == label != header for header in table.header)
        return table.request.maturities is None and not beside and not label[:1].isdigit()
    return not any(map(looks_like_number, column.distinct[1]))


def _label_and_field(table: Table, column: Column) -> tuple[str, str]:
    """Return a column's contract and field, from its header and the cells above and below."""
    header, k = column.header, column.position
    label, field = "", header
    if header and column.role not in (*FIELDS, "product", "month", "year"):
        # "Contract 1 (Dollars per Unit)" is all label.
        whole = header.endswith(")") and _is_code(header)
        label, field = (header, "") if whole else split_field(header)
    own = [row[k] for row in table.context]
    around = own
    if header or not column.is_blank:  # a name may stand only at the start of its block of columns
        spans = (row[max(k - 20, 0) : k + 1] for row in table.context)
        around = [next(filter(None, reversed(span)), "") for span in spans]
    for row, cell in zip(table.context[:3], around, strict=False):
        if not field and meaning(cell).role in FIELDS:
            field = cell if any(meaning(other).role == "price" for other in row) else ""
    if not label:
        named = (cell for cell in own[:2] if cell and field and not meaning(cell).role)
        label = next(filter(_is_ticker, around), "") or next(named, "")
    elif not _is_code(label):
        label = next(filter(_is_ticker, own[:1]), label)
    return label, field


def skip_unnamed(table: Table, column: Column, *, aside: bool) -> None:
    """Pass over a column with no header, if it is ``aside`` and no stray delimiter made it."""
    if column.is_blank:
        return
    # Rows as long as the header have every cell under its own heading.
    aligned = table.widths is None or (
        column.position < table.header_width and (table.widths == table.header_width).all()
    )
    if aside and aligned:
        table.request.note(f"not used: column {column.position + 1}, which has no header")
        return
    filled = np.array([not is_missing(cell) for cell in column.cells])
    cause = f"{shown(column.sample[0])} in {table.where(column, filled)} has no header"
    if not aligned:
        raise DataError(
            f"{cause}. Name the column or, if a value there holds the delimiter, put it in quotes."
        )
    named = [table.name(c) for c in table.columns[1:] if c.header and c.role in ("", "price")]
    raise choose_columns(cause, [named])
