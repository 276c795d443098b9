"""From the blocks of a table to parsed cells, whose maturities are not yet settled."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.grammars import Code, month_name, month_number
from bayeskf.data.calendars.labels import delivery_months, parse_codes
from bayeskf.data.readers.tables.cells import as_text, is_missing
from bayeskf.data.readers.tables.table import Column, Table, Time
from bayeskf.data.refusal import choose_columns
from bayeskf.data.wording import quoted, shown
from bayeskf.exceptions import DataError


@dataclass(frozen=True)
class Block:
    """A column of prices, and the columns that say when and of what they are."""

    date: Column | None
    price: Column
    label: str = ""  # of all its prices, in a wide table
    contracts: tuple[Column, ...] = ()  # the label of each price, or its month and year
    maturity: Column | None = None
    expiry: Column | None = None
    unit: str | None = None  # of the maturity, if its header says

    @property
    def columns(self) -> list[Column]:
        return [
            c for c in (self.date, self.price, *self.contracts, self.maturity, self.expiry) if c
        ]


class Layout(NamedTuple):
    table: Table
    blocks: list[Block]
    long: bool = False


@dataclass(frozen=True, eq=False)
class Records:
    """One entry per cell. A wide table's are in its own order, column after column."""

    time: Time
    ticks: np.ndarray  # NaN in a row with neither date nor price
    labels: list[str]  # empty if the table names no contracts
    columns: np.ndarray  # positions in labels
    prices: np.ndarray
    maturities: np.ndarray | None = None
    unit: str | None = None  # of the maturities, if something other than the caller says
    expiries: np.ndarray | None = None  # ticks
    product: str = ""
    constant: bool = False  # each label is known to be one maturity
    shape: tuple[int, int] | None = None  # of a wide table
    headers: dict[str, str] = field(default_factory=dict)  # by label, for columns= to pick it
    codes: list[Code] = field(default_factory=list)  # what the labels mean, once that is settled

    @property
    def dated(self) -> bool:
        return self.time == "dates"

    @property
    def quoted(self) -> np.ndarray:
        return ~np.isnan(self.prices)

    @property
    def named(self) -> np.ndarray:
        """Whether each entry is of a named contract."""
        return np.array([bool(code.month) for code in self.codes])[self.columns]

    @property
    def ranks(self) -> np.ndarray:
        """Each entry's rank, or 1 if it has none."""
        return np.array([code.rank or 1 for code in self.codes])[self.columns]

    @cached_property
    def delivery(self) -> np.ndarray:
        """Each named entry's delivery month, since 1970."""
        return delivery_months(self.codes, self.columns, clock.to_months(self.ticks))

    def label(self, marked: np.ndarray) -> str:
        """Return the label of the first of some marked entries."""
        return self.labels[self.columns[marked.argmax()]]

    def headers_of(self, labels: list[str]) -> list[str]:
        return [self.headers.get(label, "") for label in labels]

    def take(self, keep: np.ndarray) -> "Records":
        """Return some entries, with only the labels that they use."""
        if keep.all():
            return self
        columns, used = pd.factorize(self.columns[keep], sort=True)
        return replace(
            self,
            ticks=self.ticks[keep],
            labels=[self.labels[k] for k in used] if self.labels else [],
            codes=[self.codes[k] for k in used] if self.codes else [],
            columns=columns,
            prices=self.prices[keep],
            maturities=None if self.maturities is None else self.maturities[keep],
            expiries=None if self.expiries is None else self.expiries[keep],
            shape=None,
        )


def concatenate(parts: list[Records]) -> Records:
    """Return records of one kind as one, each with its own labels."""
    if len(parts) == 1:
        return parts[0]

    def joined(arrays: list[np.ndarray | None]) -> np.ndarray | None:
        if all(array is None for array in arrays):
            return None
        pairs = zip(arrays, parts, strict=True)
        return np.concatenate([np.nan * part.prices if x is None else x for x, part in pairs])

    starts = np.cumsum([0, *(len(part.labels) for part in parts)])
    return Records(
        parts[0].time,
        np.concatenate([part.ticks for part in parts]),
        [label for part in parts for label in part.labels],
        np.concatenate([part.columns + k for part, k in zip(parts, starts, strict=False)]),
        np.concatenate([part.prices for part in parts]),
        joined([part.maturities for part in parts]),
        next((part.unit for part in parts if part.unit), None),
        joined([part.expiries for part in parts]),
        max(part.product for part in parts),
    )


def merged(columns: np.ndarray, labels: list[str]) -> tuple[np.ndarray, list[str]]:
    """Return positions in a list that has each of the labels once, and that list."""
    positions, distinct = pd.factorize(np.array(labels, dtype=object))
    return positions[columns] if labels else columns, list(distinct)


def with_labels_once(found: Records) -> Records:
    columns, labels = merged(found.columns, found.labels)
    return replace(found, columns=columns, labels=labels)


def read_records(layout: Layout) -> Records:
    """Parse all the blocks together, since any cell may settle how dates or numbers are written."""
    table, blocks, long = layout
    dates = list(dict.fromkeys(block.date for block in blocks))
    dayfirst = table.dayfirst(filter(None, [*dates, *(block.expiry for block in blocks)]))
    axes = {column: table.axis(column, dayfirst) for column in dates}
    if len({time == "dates" for _, time in axes.values()}) > 1:
        raise DataError("Some date columns hold dates and others plain numbers. Use dates in all.")
    time = axes[dates[0]][1]
    if any(block.expiry for block in blocks) and time == "dates":
        blocks = [replace(block, maturity=None) for block in blocks]
    elif long and blocks[0].expiry:
        raise DataError("There are expiry dates but time is numeric. Give dates or maturities.")
    if not long:
        _check_short_rows(table, max(block.price.position for block in blocks) + 1)

    spelled = {block.maturity: tenors_in(block.maturity) for block in blocks if block.maturity}
    tenors = {column: years for column, years in spelled.items() if years is not None}
    numeric = [c for b in blocks for c in (b.price, b.maturity) if c and c not in tenors]
    values = dict(zip(numeric, table.numbers(numeric), strict=True)) | tenors
    parts = []
    for block in blocks:
        ticks, prices = axes[block.date][0], values[block.price]
        _refuse_priced(table, block.date, np.isnan(ticks), prices, "date")
        columns, labels = read_labels(table, block.contracts)
        found = Records(time, ticks, labels if long else [block.label], columns, prices)
        if block.maturity:
            unit = "years" if block.maturity in tenors else block.unit
            found = replace(found, maturities=values[block.maturity], unit=unit)
        elif block.expiry and found.dated:
            found = replace(found, expiries=table.days(block.expiry, dayfirst))
        if "" in labels:
            unlabelled = columns == labels.index("")
            _refuse_priced(table, block.contracts[0], unlabelled, prices, "contract")
            found = found.take(~unlabelled)
        parts.append(found)
    if len({part.unit for part in parts if part.maturities is not None}) > 1:
        raise DataError("The maturity columns are in different units. Give them all in one.")
    if long:
        return replace(with_labels_once(concatenate(parts)), product=table.product)
    _refuse_two_blocks(table, blocks, values)
    alone = (block for block in layout.blocks if not (block.maturity or block.expiry))
    headers = {block.label: table.name(block.price) for block in alone}
    return replace(concatenate(parts), shape=(len(table), len(blocks)), headers=headers)


def _refuse_priced(
    table: Table, column: Column | None, blank: np.ndarray, prices: np.ndarray, role: str
) -> None:
    if column and (priced := blank & ~np.isnan(prices)).any():
        raise DataError(
            f"There is a price but no {role} in {table.where(column, priced)}. Fill in the {role} "
            "or remove the row."
        )


def read_labels(table: Table, columns: tuple[Column, ...]) -> tuple[np.ndarray, list[str]]:
    """Return each row's position in a list of labels, and that list. A blank label is empty."""
    if not columns:
        return np.zeros(len(table), dtype=int), []
    codes, values = columns[0].distinct
    texts = ["" if is_missing(value) else as_text(value) for value in values]
    if len(columns) == 2:
        year_codes, years = columns[1].distinct
        codes, pairs = pd.factorize(codes * len(years) + year_codes)
        months, texts = texts, []
        for position, pair in enumerate(pairs):
            month, year = months[pair // len(years)], as_text(years[pair % len(years)])
            number = month_number(month)
            if month and not (number and re.fullmatch("(19|20|21)?[0-9]{2}", year)):
                where = table.where(columns[0], codes == position)
                raise DataError(f"{quoted([month, year])} in {where} is not a month and a year.")
            # By name, since M24 could be a rank.
            texts.append(f"{month_name(number)[:3]} {year}" if number else "")
    return merged(codes, texts)


def tenors_in(column: Column) -> np.ndarray | None:
    """Return years, if a column is written as 3M, 1Y or 30 days throughout."""
    if column.cells.dtype.kind == "m":
        return (column.cells / pd.Timedelta(days=365)).to_numpy(dtype=float, na_value=np.nan)
    if column.is_blank or parse_codes(column.texts[:1])[0].tenor is None:
        return None
    codes, values = column.distinct
    years = [np.nan if is_missing(x) else parse_codes([as_text(x)])[0].tenor for x in values]
    return None if None in years else np.array(years)[codes]


def _refuse_two_blocks(table: Table, blocks: list[Block], values: dict[Column, np.ndarray]) -> None:
    """Refuse a header that comes twice over different numbers, such as levels and their logs."""
    by_label: dict[tuple[str, Column | None], list[Column]] = defaultdict(list)
    for block in blocks:
        by_label[block.label, block.date].append(block.price)
    for first, *others in by_label.values():
        for other in others:
            if other.header == first.header and (abs(values[other] - values[first]) > 0).any():
                raise choose_columns(
                    f"The header {shown(first.header)} occurs twice, over different numbers. The "
                    f"later column is called {shown(table.name(other))}",
                    (
                        [table.name(same[min(k, len(same) - 1)]) for same in by_label.values()]
                        for k in range(max(map(len, by_label.values())))
                    ),
                )


def _check_short_rows(table: Table, needed: int) -> None:
    """Some programs leave out trailing blanks for a run of rows. One short row lost a field."""
    if table.widths is None or not (short := table.widths < needed).any():
        return
    beside = np.r_[False, short[:-1]] | np.r_[short[1:], False]
    if (lone := short & ~beside & (table.widths > 1)).any():
        raise DataError(
            f"There are {table.widths[lone][0]} fields in {table.row_name(lone.argmax())}, not "
            f"{needed}, and nothing shows which is missing. Put an empty field in its place."
        )
    first = table.row_name(short.argmax())
    table.request.note(f"{short.sum():,} short rows padded with blanks on the right, first {first}")
