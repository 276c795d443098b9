"""What the caller asked for, and what the reader has to tell them."""

import codecs
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from typing import IO, Literal, TypeAlias, TypedDict

import pandas as pd
from numpy.typing import ArrayLike

from bayeskf.data.calendars.clock import DAYS_A_YEAR, WEEKDAYS_A_YEAR, StepRule
from bayeskf.data.calendars.grammars import PERIODS, month_number, product_symbol
from bayeskf.data.calendars.products import MONTH_LETTERS
from bayeskf.data.limits import Tally
from bayeskf.data.refusal import Arguments
from bayeskf.exceptions import DataError, suggest

APPROXIMATE = "approximate"
UNITS_A_YEAR = {"years": 1, "months": 12, "days": DAYS_A_YEAR, "business days": WEEKDAYS_A_YEAR}
COLUMN_ROLES = ("date", "contract", "price", "maturity", "expiry", "product", "month", "year")

Source: TypeAlias = str | os.PathLike[str] | IO[bytes] | IO[str] | pd.DataFrame
#: Maturities or expiries: a list, a mapping from labels, a table, or the name of a sheet.
SideData: TypeAlias = Source | ArrayLike | Mapping[str, object] | pd.Series
Unit: TypeAlias = Literal["years", "months", "days", "business days"]


class FrameOptions(TypedDict, total=False):
    """The arguments of ``read_panel`` that apply to a DataFrame, besides ``maturities``."""

    unit: Unit | None
    expiries: SideData | None
    product: str | None
    columns: Mapping[str, str | Sequence[str]] | None
    dayfirst: bool | None
    decimal: str | None
    delivery_months: str | Collection[int] | None


@dataclass
class Log:
    """What one reading has found out on its way."""

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    encodings: list[str] = field(default_factory=list)  # that fit a file equally well


@dataclass(frozen=True)
class Request:
    """The arguments of ``read_panel``, checked."""

    dt: StepRule = None
    maturities: SideData | None = None
    unit: Unit | None = None
    expiries: SideData | None = None
    product: str | None = None
    columns: Mapping[str, str | Sequence[str]] | None = None
    sheet: str | int | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    delivery_months: str | Collection[int] | None = None
    log: Log = field(default_factory=Log)

    def __post_init__(self) -> None:
        if self.unit is not None and self.unit not in list(UNITS_A_YEAR):
            raise DataError(f"Unknown unit {self.unit!r}. {suggest(self.unit, UNITS_A_YEAR)}")
        if self.decimal not in (None, ".", ","):
            raise DataError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if self.dayfirst not in (None, True, False):
            raise DataError(f"dayfirst must be True or False, not {self.dayfirst!r}.")
        if not isinstance(self.product, str | None):
            raise DataError(f'product must be one symbol, such as "CL", not {self.product!r}.')
        if self.maturities is not None and self.expiries is not None:
            raise DataError("Pass either maturities= or expiries=, not both.")
        if not isinstance(self.columns, Mapping | None):
            raise DataError('columns must map roles to headers, such as {"price": "Close"}.')
        for role in self.columns or ():
            if role not in COLUMN_ROLES:
                raise DataError(
                    f"columns maps roles to headers, and {role!r} is not a role. "
                    f"{suggest(role, COLUMN_ROLES)}"
                )
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise DataError(f'Unknown encoding {self.encoding!r}. Try "cp1252".') from None
        if self.delivery_months is not None and self.maturities is not None:
            raise DataError("delivery_months= does not apply to given maturities. Leave it out.")
        if self.delivery_months is not None and not self.month_letters:
            raise DataError(
                'delivery_months must be month letters such as "HKNUZ" or "3+HKNUZ", or a list of '
                f"numbers from 1 to 12, not {self.delivery_months!r}."
            )

    @property
    def approximate(self) -> bool:
        return isinstance(self.expiries, str) and self.expiries == APPROXIMATE

    @property
    def has_expiry_table(self) -> bool:
        return self.expiries is not None and not self.approximate

    @property
    def month_letters(self) -> str:
        """The delivery months that ranks count, in order; empty if none were given."""
        given = self.delivery_months if isinstance(self.delivery_months, Collection) else ()
        given = str(given).partition("+")[2] if self.serial_months else given
        numbers = {month_number(str(month)) or 0 for month in given}
        return "" if 0 in numbers else "".join(MONTH_LETTERS[k - 1] for k in sorted(numbers))

    @property
    def serial_months(self) -> int:
        """How many of the nearest ranks count every month: 3 in "3+HKNUZ"."""
        given = self.delivery_months if isinstance(self.delivery_months, str) else ""
        return int(match[1]) if (match := re.match(r"([0-9]{1,2})\+", given)) else 0

    @property
    def symbol(self) -> str:
        """The product asked for, or an empty string."""
        name = self.product or ""
        return product_symbol(name.rpartition(":")[0] if self.period else name)

    @property
    def period(self) -> str:
        """The kind of contract asked for, as in "quarter" or "TTF:quarter", or an empty string."""
        kind = (self.product or "").rpartition(":")[2].strip().lower().removesuffix("s")
        return kind if kind in PERIODS else ""

    @property
    def chosen(self) -> Mapping[str, str | Sequence[str]]:
        """The headers that the caller named, by role."""
        return self.columns or {}

    @property
    def arguments(self) -> Arguments:
        """The arguments that were given."""
        given = {x.name: getattr(self, x.name) for x in fields(self) if x.name != "log"}
        return {name: value for name, value in given.items() if value is not None}

    def aside(self) -> "Request":
        """Return the same request with notes of its own, which the panel does not show."""
        return replace(self, log=replace(self.log, notes=[]))

    def for_side_table(self) -> "Request":
        """Return the request for a table of maturities or expiries, which has its own columns."""
        return replace(self, columns=None, sheet=None, log=Log(doubts=self.log.doubts))

    def doubt(self, text: str) -> None:
        """Record something that looks odd, for the panel's repr."""
        if text not in self.log.doubts:
            self.log.doubts.append(text)

    def note(self, text: str) -> None:
        """Record a choice made or something skipped, for the panel's repr."""
        if text not in self.log.notes:
            self.log.notes.append(text)


def frame_request(dt: StepRule, options: Arguments) -> Request:
    """Return the request for a DataFrame, to which the arguments about files do not apply."""
    valid = ["maturities", *FrameOptions.__annotations__]
    if unknown := [name for name in options if name not in valid]:
        raise TypeError(f"Unexpected argument {unknown[0]!r}. {suggest(unknown[0], valid)}")
    return Request(dt, **options)


@contextmanager
def naming(source: object, argument: str = "") -> Iterator[None]:
    """Say in any error which file or argument it is about."""
    try:
        yield
    except DataError as error:
        name = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
        if prefix := (f"{argument}={name}".rstrip("=") if argument else name):
            error.args = (f"{prefix}: {error.args[0]}",)
        raise
