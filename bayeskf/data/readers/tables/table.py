"""A table of raw cells: which column has which role, and each column as dates or numbers."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.readers.request import Request
from bayeskf.data.readers.tables import dates
from bayeskf.data.readers.tables.cells import Describe, as_text, clean, distinct, is_missing
from bayeskf.data.readers.tables.headers import Meaning, same_header
from bayeskf.data.readers.tables.numbers import looks_like_number, read_numbers
from bayeskf.data.refusal import Refusal, each
from bayeskf.data.wording import quoted, shown
from bayeskf.exceptions import DataError, suggest

MONTHLY = "months taken at their last day"

Time = Literal["dates", "numeric time", "row numbers"]


@dataclass(frozen=True, eq=False)
class Column:
    """Raw cells under a header, and what they look like."""

    position: int
    header: str
    cells: pd.Series
    meaning: Meaning
    in_file: bool = True  # and not made from the file's name

    @property
    def role(self) -> str:
        return self.meaning.role

    @cached_property
    def distinct(self) -> tuple[np.ndarray, list[object]]:
        """Each cell's position in a list of the distinct values, and that list."""
        return distinct(self.cells)

    @cached_property
    def sample(self) -> list[object]:
        """The first few values that are not blank."""
        head = [value for value in map(clean, self.cells.iloc[:100]) if not is_missing(value)]
        return head[:20] or [value for value in self.distinct[1] if not is_missing(value)][:20]

    @property
    def texts(self) -> list[str]:
        """The sample, spelled as labels are."""
        return [as_text(value) for value in self.sample]

    @property
    def is_blank(self) -> bool:
        return not self.sample

    @property
    def spells_dates(self) -> bool:
        periods = isinstance(self.cells.dtype, pd.PeriodDtype)
        return periods or any(map(dates.looks_like_date, self.sample))

    @property
    def holds_months(self) -> bool:
        return not self.is_blank and all(map(dates.looks_like_month, self.sample))

    @property
    def holds_serials(self) -> bool:
        """Whether it starts with numbers large enough to be serial dates."""
        return self._all_match(r"[1-9][0-9]{4,}([.,][0-9]*)?")

    @property
    def holds_dates(self) -> bool:
        """Whether it is anything but time in years."""
        numeric = any(map(looks_like_number, self.sample))
        return self.spells_dates or self.holds_serials or not numeric

    @property
    def numbers_rows(self) -> bool:
        """Whether it is the row names that R and pandas write, with no header."""
        return self.header in ("", "X", "...1") and self._all_match(r"[0-9]{1,4}(\.0)?")

    def _all_match(self, pattern: str) -> bool:
        return not self.is_blank and all(re.fullmatch(pattern, str(x)) for x in self.sample)


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of one length, with the request for which they are read."""

    request: Request
    columns: list[Column]
    rows: np.ndarray  # where each row is in its file, from 1
    context: tuple[list[str], ...] = ()  # rows next to the header, nearest first
    delimiter: str = ""
    from_1904: bool = False
    widths: np.ndarray | None = None  # fields in each row of a text file
    header_width: int = 0  # fields in the header of a text file
    files: np.ndarray | None = None  # the file of each row, if there are several
    product: str = ""  # if a column names it
    stated_unit: str | None = None  # of the maturities, if `Panel.to_long` wrote them

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def header(self) -> list[str]:
        return [column.header for column in self.columns]

    def take(self, keep: np.ndarray) -> "Table":
        if keep.all():
            return self
        return replace(
            self,
            columns=[replace(column, cells=column.cells[keep]) for column in self.columns],
            rows=self.rows[keep],
            widths=None if self.widths is None else self.widths[keep],
            files=None if self.files is None else self.files[keep],
        )

    def row_name(self, row: int | np.integer) -> str:
        return f"row {self.rows[row]}" + ("" if self.files is None else f" of {self.files[row]}")

    def where(self, column: Column, marked: np.ndarray) -> str:
        """Place the first of some marked cells of a column."""
        name = shown(column.header) if column.header else column.position + 1
        return f"{self.row_name(int(marked.argmax()))}, column {name}"

    def name(self, column: Column) -> str:
        """Return a header, numbered as pandas does if it repeats: Close, Close.1."""
        before = self.header[: column.position].count(column.header)
        return f"{column.header}.{before}" if before else column.header

    def find(self, role: str) -> list[Column]:
        """Return the columns that fit a role best: none, one, or several that tie."""
        chosen = self.request.chosen
        if role in chosen:
            names = chosen[role]
            many = isinstance(names, list | tuple | pd.Index)
            return [self._called(name) for name in (names if many else [names])]
        fitting = [
            column
            for column in self.columns
            if column.role == role
            and not any(same_header(column.header, name) for name in chosen.values())
        ]
        if role == "price":  # an empty column gives way to one with another name
            filled = {column.header for column in fitting if not column.is_blank}
            fitting = [column for column in fitting if column.header in filled] or fitting
        best = min((column.meaning.tier for column in fitting), default=0)
        return [column for column in fitting if column.meaning.tier == best]

    def _called(self, name: object) -> Column:
        found = [c for c in self.columns if same_header(c.header, as_text(name))]
        found = found or [c for c in self.columns if same_header(self.name(c), name)]
        if not found:
            raise DataError(f"There is no column {name!r}. {suggest(name, self.header[:40])}")
        return found[0]

    def has(self, *roles: str) -> bool:
        return any(self.find(role) for role in roles)

    def one(self, role: str) -> Column | None:
        found = self.find(role)
        if len(found) > 1:
            raise Refusal(
                f"The columns {quoted(column.header for column in found)} could each be the "
                f'{role}. Choose with columns={{"{role}": ...}}.',
                each("columns", ({role: self.name(column)} for column in found)),
            )
        return found[0] if found else None

    @cached_property
    def dates(self) -> list[Column]:
        """The columns of dates: one, one for each block of a wide table, or none."""
        if found := self.find("date"):
            return found
        first, values = self.columns[0], self.columns[0].sample
        dated = first.spells_dates and first.role != "expiry"
        timed = not first.header and any(map(looks_like_number, values))
        # Months may be those of delivery, unless they stand beside several columns of prices.
        monthly = any(map(dates.looks_like_month, values[:1])) and first.role in ("", "month")
        return [first] if dated or (monthly and not self.has("price")) or timed else []

    def dayfirst(self, columns: Iterable[Column]) -> bool | None:
        """Return whether the day comes first, if the caller or some date in these columns says."""
        if self.request.dayfirst is not None:
            return self.request.dayfirst
        for column in columns:
            text = column.cells.dtype.kind == "O"
            if text and (proven := dates.proven_order(column.distinct[1])) is not None:
                return proven
        # The month comes first in CME's format, whose files hold a single date.
        cme = {"TRADEDATE", "PRODUCT SYMBOL"} <= set(map(str.upper, self.header))
        return False if cme else None

    def days(self, column: Column, dayfirst: bool | None) -> np.ndarray:
        """Return a column as days since 1970, NaN for a blank."""
        cells = column.cells
        if isinstance(cells.dtype, pd.PeriodDtype):
            cells = cells.dt.end_time
        if cells.dtype.kind == "M":
            days = pd.DatetimeIndex(cells).tz_localize(None).to_numpy().astype("M8[D]")
            return np.where(np.isnat(days), np.nan, days.astype(float))
        codes, values = column.distinct
        told = self.request.dayfirst is not None
        describe = self._describer([column], codes, values)
        return dates.read_dates(values, describe, dayfirst, told, self.from_1904)[codes]

    def numbers(self, columns: Sequence[Column]) -> list[np.ndarray]:
        """Return several columns as numbers, so that each helps to settle the decimal mark."""
        texts = [column for column in columns if column.cells.dtype.kind not in "iuf"]
        parsed = {}
        if texts:
            codes, values = distinct(np.concatenate([c.cells.to_numpy(object) for c in texts]))
            describe = self._describer(texts, codes, values)
            numbers = read_numbers(values, describe, self.request.decimal, self.delimiter)
            parsed = dict(zip(texts, np.split(numbers[codes], len(texts)), strict=True))
        found = (
            parsed[c] if c in parsed else c.cells.to_numpy(float, na_value=np.nan) for c in columns
        )
        # R's NA is a NaN that makes arithmetic warn.
        return [np.where(np.isnan(values), np.nan, values) for values in found]

    def _describer(
        self, columns: list[Column], codes: np.ndarray, values: list[object]
    ) -> Describe:
        def describe(position: int) -> str:
            marked = (codes == position).reshape(len(columns), -1)
            k = int(marked.any(axis=1).argmax())
            return f"{shown(values[position])} in {self.where(columns[k], marked[k])}"

        return describe

    def axis(self, column: Column | None, dayfirst: bool | None) -> tuple[np.ndarray, Time]:
        """Return each row's tick, and what the ticks are."""
        if column is None:
            return np.arange(len(self), dtype=float), "row numbers"
        if column.holds_months and (ends := dates.month_ends(column.distinct[1])) is not None:
            return self._monthly(column, ends[column.distinct[0]]), "dates"
        if column.holds_months or column.holds_dates:
            return self.days(column, dayfirst), "dates"
        (ticks,) = self.numbers([column])
        if (huge := abs(ticks) > 1e6).any():
            where = self.where(column, huge)
            raise DataError(f"{ticks[huge][0]} in {where} is not a time in years.")
        times = np.unique(ticks[~np.isnan(ticks)])
        counts = len(times) > 1 and times[0] in (0, 1) and (np.diff(times) == 1).all()
        counts = counts and (column.role != "date" or isinstance(self.request.dt, Real))
        return ticks, "row numbers" if counts else "numeric time"

    def _monthly(self, column: Column, days: np.ndarray) -> np.ndarray:
        known = ~np.isnan(days)
        if self.request.dt is None:
            gaps = np.diff(np.unique(clock.to_months(days[known])))
            raise Refusal(
                f"{shown(column.sample[0])} in {self.where(column, known)} is a month, not a date "
                "with a day. Pass dt= to take each row at the end of its month.",
                [{"dt": int(gaps[0]) / 12 if len(set(gaps)) == 1 else "calendar"}],
            )
        self.request.note(MONTHLY)
        return days
