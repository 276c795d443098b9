"""What the caller asked for, and what the reader has to tell them."""

import codecs
import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from bayeskf.data.calendars.clock import DAYS_A_YEAR, WEEKDAYS_A_YEAR, StepRule
from bayeskf.data.calendars.grammars import month_number
from bayeskf.data.calendars.products import MONTH_LETTERS
from bayeskf.data.limits import Tally
from bayeskf.exceptions import DataError, suggest

APPROXIMATE = "approximate"
UNITS_A_YEAR = {"years": 1, "months": 12, "days": DAYS_A_YEAR, "business days": WEEKDAYS_A_YEAR}
COLUMN_ROLES = ("date", "contract", "price", "maturity", "expiry", "product", "month", "year")


@dataclass(frozen=True)
class Request:
    """The arguments of ``read_panel``, checked."""

    dt: StepRule = None
    maturities: Any = None
    unit: str | None = None
    expiries: Any = None
    product: str | None = None
    columns: Mapping[str, Any] | None = None
    sheet: str | int | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    delivery_months: str | Collection[int] | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    doubtful_encodings: list[str] = field(default_factory=list)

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
                'delivery_months must be month letters such as "HKNUZ", or a list of numbers from '
                f"1 to 12, not {self.delivery_months!r}."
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
        numbers = {month_number(str(month)) or 0 for month in given}
        return "" if 0 in numbers else "".join(MONTH_LETTERS[k - 1] for k in sorted(numbers))

    def for_side_table(self) -> "Request":
        """Return the request for a table of maturities or expiries, which has its own columns."""
        return replace(self, columns=None, sheet=None, notes=[], tally=Tally())

    def doubt(self, text: str) -> None:
        """Record something that looks odd, for the panel's repr."""
        if text not in self.doubts:
            self.doubts.append(text)

    def note(self, text: str) -> None:
        """Record a choice made or something skipped, for the panel's repr."""
        if text not in self.notes:
            self.notes.append(text)


def frame_options(dt: StepRule, maturities: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments for a DataFrame, to which those about files do not apply."""
    valid: tuple[str, ...] = (
        "maturities",
        "unit",
        "expiries",
        "product",
        "columns",
        "dayfirst",
        "decimal",
    )
    valid += ("delivery_months",)
    for name in options:
        if name not in valid:
            raise TypeError(f"Unexpected argument {name!r}. {suggest(name, valid)}")
    return {"dt": dt, "maturities": maturities, **options}


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote a few of a file's own words in a message."""
    words = [shown(item) for item in items]
    more = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def price_columns(headers: list[str]) -> str:
    """Spell the argument that picks these columns, cut short if there are many."""
    names = [json.dumps(header, ensure_ascii=False) for header in headers[:6]]
    return f'columns={{"price": [{", ".join(names + ["..."] * (len(headers) > 6))}]}}'


def shown(item: object) -> str:
    text = str(item)
    return repr(text if len(text) <= 80 else f"{text[:77]}...")
