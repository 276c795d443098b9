"""Tables with one row per date and one column, or one block of columns, per contract."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from bayeskf.data.calendars.grammars import Code
from bayeskf.data.calendars.labels import parse_codes
from bayeskf.data.readers import records
from bayeskf.data.readers.cells import distinct
from bayeskf.data.readers.dates import looks_like_date
from bayeskf.data.readers.headers import meaning, split_field
from bayeskf.data.readers.long import skip_unnamed
from bayeskf.data.readers.numbers import looks_like_number
from bayeskf.data.readers.records import Records
from bayeskf.data.readers.request import Request, listing, price_columns, shown
from bayeskf.data.readers.table import Table
from bayeskf.data.refusal import Refusal
from bayeskf.exceptions import DataError

_FIELDS = ("price", "maturity", "expiry", "other")


@dataclass(frozen=True)
class Series:
    """Where one contract's columns are."""

    label: str
    date: int | None
    price: int
    maturity: int | None = None
    expiry: int | None = None
    unit: str | None = None


def find_series(table: Table, dates: list[int], request: Request) -> list[Series]:
    """Sort a table's columns by contract and field, from the header and the rows around it."""
    chosen = (request.columns or {}).get("price")
    by_field = isinstance(chosen, str) and meaning(chosen).role in _FIELDS
    listed = table.find("price", request) if chosen is not None and not by_field else None
    blocks: dict[tuple[str, int | None], dict[int, str]] = defaultdict(dict)
    unused = []
    for column, header in enumerate(table.header):
        if column in dates or (column < min(dates, default=0) and not header):
            continue
        date = max((k for k in dates if k < column), default=dates[0] if dates else None)
        label, field = _label_and_field(table, column)
        if not label and not field:
            beyond = not any(table.header[column:])
            skip_unnamed(table, column, request, aside=beyond or listed is not None)
        elif (
            (listed is not None and column not in listed)
            or (not label and meaning(field).role != "price")
            or (not field and _is_remarks(table, column, label, request))
        ):
            unused.append(header)
        else:
            blocks[label or field, date][column] = field

    series = []
    for (label, date), fields in blocks.items():
        roles = {
            role: [k for k, f in fields.items() if meaning(f).role == role] for role in _FIELDS
        }
        prices = [k for k, field in fields.items() if not field] or roles["price"]
        if by_field:
            prices = [
                k for k, field in fields.items() if field.casefold() == str(chosen).casefold()
            ]
        best = min((meaning(fields[k]).tier for k in prices), default=0)
        # Should a contract appear twice, the two are compared like any duplicate quotes.
        prices = [k for k in prices if meaning(fields[k]).tier == best]
        maturity, expiry = (next(iter(roles[role]), None) for role in ("maturity", "expiry"))
        unit = None if maturity is None else meaning(fields[maturity]).unit
        series += [Series(label, date, price, maturity, expiry, unit) for price in prices]
        used = (*prices, maturity, expiry) if prices else ()
        unused += [table.header[k] for k in fields if k not in used]
    if not series:
        raise DataError(
            f"No prices were found among the columns {listing(table.header, 30)}. Name theirs "
            'with columns={"price": ...}.'
        )
    if unused:
        request.note(f"not used: {listing(dict.fromkeys(unused), 5)}")
    return series


def _is_remarks(table: Table, column: int, label: str, request: Request) -> bool:
    """Return whether a column is not named like a contract and holds no number."""
    if parse_codes([label]) != [Code()]:
        return False
    if table.is_blank(column):
        # It may be a contract that is never quoted, if its maturity can come from elsewhere.
        given = request.maturities is not None or any(
            split_field(h)[0] == label != h for h in table.header
        )
        return not given and not label[:1].isdigit()
    return not any(map(looks_like_number, distinct(table.columns[column])[1]))


def _label_and_field(table: Table, column: int) -> tuple[str, str]:
    """Return a column's contract and field, from its header and the cells above and below."""
    header = table.header[column]
    label, field = "", header
    if header and meaning(header).role not in (*_FIELDS, "product", "month", "year"):
        label, field = (header, "") if _is_described(header) else split_field(header)
    # A name may stand only at the start of its block of columns.
    has_data = bool(header) or not table.is_blank(column)
    around = [
        row[column] or (_nearest_left(row, column) if has_data else "") for row in table.context
    ]
    if not field:
        for row, cell in zip(table.context[:3], around, strict=False):
            if meaning(cell).role in _FIELDS and any(meaning(c).role == "price" for c in row):
                field = field or cell
    if not label:
        label = next(filter(_is_ticker, around), "")
        own = (row[column] for row in table.context[:2])
        label = label or next((c for c in own if c and not meaning(c).role and field), "")
    elif parse_codes([label]) == [Code()]:
        label = next((row[column] for row in table.context[:1] if _is_ticker(row[column])), label)
    return label, field


def _is_described(header: str) -> bool:
    """Return whether a whole header is a label, as in "Contract 1 (Dollars per Unit)"."""
    return header.endswith(")") and parse_codes([header]) != [Code()]


def _nearest_left(row: list[str], column: int) -> str:
    return next((cell for cell in reversed(row[max(column - 20, 0) : column]) if cell), "")


def _is_ticker(cell: str) -> bool:
    worded = re.search("[A-Za-z]", cell) and not looks_like_date(cell)
    return bool(worded) and parse_codes([cell]) != [Code()]


def read_wide(table: Table, series: list[Series], request: Request) -> Records:
    dates = list(dict.fromkeys(one.date for one in series))
    expiry_columns = [one.expiry for one in series if one.expiry is not None]
    style = records.date_style(table, [k for k in dates if k is not None] + expiry_columns, request)
    axes = {column: records.read_axis(table, column, style, request) for column in dates}
    _, dated, counted = axes[dates[0]]
    if any(axis[1] != dated for axis in axes.values()):
        raise DataError("Some date columns hold dates and others plain numbers. Use dates in all.")
    _check_short_rows(table, max(one.price for one in series) + 1, request)

    numeric = [k for one in series for k in (one.price, one.maturity) if k is not None]
    values = dict(zip(numeric, records.read_columns(table, numeric, request), strict=True))
    for one in series:
        records.refuse_undated(table, one.date, axes[one.date][0], values[one.price])
    _refuse_two_blocks(table, series, values)
    blank = np.full(len(table), np.nan)
    maturities = expiries = None
    if expiry_columns and dated:
        days = {k: records.read_days(table, k, style, request) for k in expiry_columns}
        expiries = np.concatenate([blank if s.expiry is None else days[s.expiry] for s in series])
    elif any(one.maturity is not None for one in series):
        maturities = np.concatenate(
            [blank if s.maturity is None else values[s.maturity] for s in series]
        )
    units = {one.unit for one in series if one.maturity is not None}
    if len(units) > 1:
        raise DataError("The maturity columns are in different units. Give them all in one.")
    return Records(
        dated,
        np.concatenate([axes[one.date][0] for one in series]),
        [one.label for one in series],
        np.repeat(np.arange(len(series)), len(table)),
        np.concatenate([values[one.price] for one in series]),
        maturities,
        next(iter(units), None),
        expiries,
        (len(table), len(series)),
        counted=counted,
        headers=_headers(table, series),
    )


def _refuse_two_blocks(table: Table, series: list[Series], values: dict[int, np.ndarray]) -> None:
    """Refuse a header that comes twice over different numbers, such as levels and their logs."""
    by_label: dict[tuple[str, int | None], list[int]] = defaultdict(list)
    for one in series:
        by_label[one.label, one.date].append(one.price)
    pairs = ((first, other) for first, *others in by_label.values() for other in others)
    for first, other in pairs:
        differ = (abs(values[other] - values[first]) > 0).any()
        if differ and table.header[other] == table.header[first]:
            blocks = [
                [table.name(columns[min(k, len(columns) - 1)]) for columns in by_label.values()]
                for k in range(max(map(len, by_label.values())))
            ]
            raise Refusal(
                f"The header {shown(table.header[first])} occurs twice, over different numbers. "
                f"Choose the first block with {price_columns(blocks[0])}; the later column is "
                f"called {shown(table.name(other))}.",
                [{"columns": {"price": block}} for block in blocks],
            )


def _headers(table: Table, series: list[Series]) -> dict[str, str]:
    """Return the name by which ``columns=`` picks each contract, where that is all it needs."""
    plain = (one for one in series if one.maturity is None and one.expiry is None)
    return {one.label: table.name(one.price) for one in plain}


def _check_short_rows(table: Table, needed: int, request: Request) -> None:
    """Some programs leave out trailing blanks for a run of rows. One short row lost a field."""
    if table.widths is None or not (short := table.widths < needed).any():
        return
    beside = np.r_[False, short[:-1]] | np.r_[short[1:], False]
    for row in np.flatnonzero(short & ~beside & (table.widths > 1))[:1]:
        raise DataError(
            f"There are {table.widths[row]} fields in {table.row_name(row)}, not {needed}, and "
            "nothing shows which is missing. Put an empty field in its place."
        )
    first = table.row_name(int(short.argmax()))
    request.note(f"{short.sum():,} short rows padded with blanks on the right, first {first}")
