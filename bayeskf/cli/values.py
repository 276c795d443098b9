"""From the text of an option to its value."""

import json
import math
from argparse import ArgumentTypeError
from collections.abc import Callable, Collection
from fractions import Fraction


def at_least(least: int) -> Callable[[str], int]:
    """Return a reader of whole numbers from this one up."""

    def read(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"expected a whole number of at least {least}, not {text!r}")
        return int(text)

    return read


def number(text: str) -> float:
    """Read 0.25 or 1/4."""
    try:
        return float(Fraction(text)) if "/" in text else float(text)
    except (ValueError, ArithmeticError):
        raise ArgumentTypeError(f"expected a number such as 0.25 or 1/52, not {text!r}") from None


def probability(text: str) -> float:
    """Read a number strictly between 0 and 1."""
    if not 0 < (value := number(text)) < 1:
        raise ArgumentTypeError(f"expected a number between 0 and 1, such as 0.9, not {text!r}")
    return value


def step(text: str) -> str | float:
    """Read the years between rows."""
    return text if text == "calendar" else number(text)


def numbers(text: str) -> list[float]:
    """Read numbers with commas between them."""
    return [number(part) for part in text.split(",")]


def numbers_or_name(text: str) -> list[float] | str:
    """Read numbers, or else the name of a file or a sheet."""
    try:
        return numbers(text)
    except ArgumentTypeError:
        return text


def numbers_or_names(text: str) -> list[float | str]:
    """Read items with commas between them, each a number if it can be."""
    items = [numbers_or_name(part) for part in names(text)]
    return [x if isinstance(x, str) else x[0] for x in items]


def period(text: str) -> tuple[str, str]:
    """Read a first and a last date, or one month that is both."""
    if len(ends := names(text)) > 2 or not all(ends):
        raise ArgumentTypeError(f"expected START,END such as 2025-07-01,2025-07-31, not {text!r}")
    return ends[0], ends[-1]


def horizons(text: str) -> list[int]:
    """Read counts of dates with commas between them."""
    return [at_least(1)(part) for part in text.split(",")]


def count_or_labels(text: str) -> int | list[str]:
    """Read a count of the nearest contracts, or their labels."""
    return int(text) if text.isdecimal() else [x.strip() for x in text.split(",") if x.strip()]


def position_or_name(text: str) -> int | str:
    """Read a sheet. Four digits are a year, and so a name."""
    return int(text) if text.isdecimal() and len(text) < 4 else text


def assignment(text: str) -> tuple[str, str]:
    """Read NAME=VALUE."""
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.strip(), value


def position(text: str) -> tuple[str, float]:
    """Read CONTRACT=UNITS. A label may hold an equals sign, and a number cannot."""
    name, _, units = text.rpartition("=")
    if not (name.strip() and units):
        raise ArgumentTypeError(f"expected CONTRACT=UNITS, not {text!r}")
    return name.strip(), number(units)


def key(text: str, labels: Collection[str]) -> str | float:
    """Read a contract. A number is years to expiry, unless it is one of the panel's labels."""
    try:
        return float(text) if text not in labels and math.isfinite(float(text)) else text
    except ValueError:
        return text


def parameter(text: str) -> tuple[str, float | list]:
    """Read kappa=1.5, or error_sd=[0.02,0.01]."""
    name, value = assignment(text)
    try:
        return name, json.loads(value) if value.startswith("[") else number(value)
    except json.JSONDecodeError:
        raise ArgumentTypeError(f"expected a list such as [0.1,0.2], not {value!r}") from None


def names(text: str) -> list[str]:
    """Read names with commas between them."""
    return [name.strip() for name in text.split(",")]
