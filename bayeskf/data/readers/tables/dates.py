"""Dates as people write them. The order of day and month is proved or given, never guessed."""

import calendar
import datetime
import re
from functools import lru_cache

import numpy as np

from bayeskf.data.calendars.grammars import MONTH_NAMES
from bayeskf.data.readers.tables.cells import Describe, as_text, is_missing
from bayeskf.data.readers.tables.numbers import is_number, looks_like_number
from bayeskf.data.refusal import Refusal, each
from bayeskf.exceptions import DataError

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_SERIAL_1970 = 25_569
_SERIAL_1904_SHIFT = 1_462

_WEEKDAY = r"(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*\.?,? )?"
# A time of day and its zone are ignored: the date is the one written.
_TIME = (
    r"(?:(?:T|,? |:| AT )[0-9]{1,2}[:.][0-9]{2}[-+:.,/_()\w ]{0,50}|T[0-9]{4,6}Z?|Z|[+-][0-9:]{5})?"
)
_NAME = rf"(?P<month>{'|'.join(MONTH_NAMES)})\.?"
_DAY = r"(?P<day>[0-9]{1,2})(?:ST|ND|RD|TH|\.)?"
_YEAR = r"(?P<year>[0-9]{4}|[0-9]{2})"
_GAP = r"(?:[-/ ]|\. ?)"
_SHAPES = [
    re.compile(_WEEKDAY + shape + _TIME)
    for shape in (
        rf"(?P<year>[0-9]{{4}})(?:{_GAP}|\u5e74)(?P<month>[0-9]{{1,2}})(?:{_GAP}|\u6708){_DAY}\u65e5?",
        rf"(?P<first>[0-9]{{1,2}}){_GAP}(?P<second>[0-9]{{1,2}}){_GAP}{_YEAR}",
        rf"{_DAY}[-/ ]?{_NAME},?[-/ ]?{_YEAR}",
        rf"{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_YEAR}",
        rf"(?P<year>[0-9]{{4}})[-/ ]{_NAME}[-/ ]{_DAY}",
        r"(?P<year>(?:19|20)[0-9]{2})(?P<month>[01][0-9])(?P<day>(?!00)[0-3][0-9])",
    )
]
_MONTH_SHAPES = [
    re.compile(shape)
    for shape in (
        r"(?P<year>[12][0-9]{3})(?:[-/: ]| ?M|\u5e74)(?P<month>0?[1-9]|1[0-2])\u6708?",
        r"(?P<year>(?:19|20)[0-9]{2})(?P<month>0[1-9]|1[0-2])",
        r"(?P<month>0?[1-9]|1[0-2])[-/](?P<year>[12][0-9]{3})",
        # Not Jan-05, which a spreadsheet also writes for the fifth of January.
        rf"{_NAME}[-/ ]?(?P<year>[12][0-9]{{3}})",
        rf"(?P<year>[12][0-9]{{3}})[-/ ]{_NAME}",
    )
]


def _parts(cell: object) -> dict[str, str] | None:
    if is_number(cell) and 19_000_000 < cell < 21_000_000 and cell == int(cell):
        cell = str(int(cell))
    if not isinstance(cell, str) or not 6 <= len(cell) <= 90:
        return None
    return _text_parts(cell)


# The files of a folder repeat each other's dates.
@lru_cache(maxsize=32_768)
def _text_parts(cell: str) -> dict[str, str] | None:
    text = " ".join(cell.upper().split())
    return next((m.groupdict() for shape in _SHAPES if (m := shape.fullmatch(text))), None)


def looks_like_date(cell: object) -> bool:
    if isinstance(cell, datetime.date | np.datetime64):
        return not is_missing(cell)
    return _parts(cell) is not None


def is_value(cell: object) -> bool:
    return looks_like_date(cell) or looks_like_number(cell)


def _month_end(cell: object) -> float:
    """Return the last day of a month written as 1999:01, 199901 or Jan 1999; else NaN."""
    text = as_text(cell).upper() if isinstance(cell, str) or is_number(cell) else ""
    match = next(filter(None, (shape.fullmatch(text) for shape in _MONTH_SHAPES)), None)
    if match is None:
        return np.nan
    month = MONTH_NAMES.get(match["month"]) or int(match["month"])
    return _day(match["year"], str(month), str(calendar.monthrange(int(match["year"]), month)[1]))


def looks_like_month(cell: object) -> bool:
    return not np.isnan(_month_end(cell))


def month_ends(values: list[object]) -> np.ndarray | None:
    """Return the last day of each month, if all the values are months or blank."""
    days = np.array([_month_end(value) for value in values])
    return days if (np.isnan(days) == list(map(is_missing, values))).all() else None


def proven_order(values: list[object]) -> bool | None:
    """Return whether the day comes first, if some date can be read in only one way."""
    for value in values:
        if (parts := _parts(value)) and "first" in parts:
            first, second = int(parts["first"]), int(parts["second"])
            if (first > 12) != (second > 12):
                return first > 12
    return None


def read_dates(
    values: list[object], describe: Describe, dayfirst: bool | None, told: bool, from_1904: bool
) -> np.ndarray:
    """Return days since 1970, NaN for a blank. ``told``: the caller gave the order."""
    days = np.full(len(values), np.nan)
    unordered, typed = {}, []
    for position, value in enumerate(values):
        if is_missing(value):
            continue
        if isinstance(value, np.datetime64):
            value = value.astype("M8[D]").item()
        if isinstance(value, datetime.date):
            days[position] = datetime.date(value.year, value.month, value.day).toordinal() - _EPOCH
            typed.append(value.day)
            continue
        parts = _parts(value)
        if parts is None:
            days[position] = _from_count(value, from_1904)
        elif "first" in parts:
            unordered[position] = parts
            days[position] = _in_order(parts, position, describe, dayfirst)
        else:
            days[position] = _day(parts["year"], parts["month"], parts["day"])
        if np.isnan(days[position]):
            raise DataError(
                f"{describe(position)} is not a date with a day, month and year. Write it as "
                "2024-01-31, or name the right column with columns=."
            )
    if unordered and not told:
        _refuse_year_first(unordered, days, describe)
    if unordered and len(typed) > 1 and max(typed) <= 12 and proven_order(values) is not None:
        raise DataError(
            f"{describe(next(iter(unordered)))} is text, while only dates up to the 12th are "
            "stored as dates: a spreadsheet has probably swapped their day and month. Import the "
            "original file instead."
        )
    return days


def _day(year: str, month: str, day: str) -> float:
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        date = datetime.date(century + int(year), MONTH_NAMES.get(month) or int(month), int(day))
    except ValueError:
        return np.nan
    return date.toordinal() - _EPOCH


def _in_order(
    parts: dict[str, str], position: int, describe: Describe, dayfirst: bool | None
) -> float:
    by_day = _day(parts["year"], parts["second"], parts["first"])
    by_month = _day(parts["year"], parts["first"], parts["second"])
    if dayfirst is None and by_day != by_month and not np.isnan(by_day + by_month):
        raise Refusal(
            f"{describe(position)} may have the day or the month first, and no other date settles "
            "which. Pass dayfirst=True or dayfirst=False.",
            each("dayfirst", [True, False]),
        )
    chosen, other = (by_day, by_month) if dayfirst else (by_month, by_day)
    if np.isnan(chosen) and not np.isnan(other):
        raise DataError(
            f"{describe(position)} does not have the {'day' if dayfirst else 'month'} first, as "
            "other dates or dayfirst= say. Write all dates in one order."
        )
    return chosen


def _refuse_year_first(
    unordered: dict[int, dict[str, str]], days: np.ndarray, describe: Describe
) -> None:
    """24/01/02, 24/01/03 are more likely two days of 2024 than two years apart."""
    if all(len(parts["year"]) == 2 == len(parts["first"]) for parts in unordered.values()):
        other = np.array([_day(p["first"], p["second"], p["year"]) for p in unordered.values()])
        if np.ptp(other) < np.ptp(days[list(unordered)]):
            raise Refusal(
                f"{describe(next(iter(unordered)))} may have the year first or last. Write years "
                "with four digits or, if the year is last, pass dayfirst=True or dayfirst=False.",
                each("dayfirst", [True, False]),
            )


def _from_count(value: object, from_1904: bool) -> float:
    """Read a spreadsheet's serial date or a Unix time; NaN for anything else."""
    if isinstance(value, str) and re.fullmatch(r"[0-9]{1,20}([.,][0-9]*)?", value):
        value = float(value.replace(",", "."))
    if not is_number(value):
        return np.nan
    count = float(value)
    # Lower counts are refused: R, SAS and Stata start from other days, and land there.
    if _SERIAL_1970 <= count < 80_000:
        return count // 1 - _SERIAL_1970 + _SERIAL_1904_SHIFT * from_1904
    for a_second in (1, 1e3):
        if 3e8 <= count / a_second < 4e9:
            return count / a_second // 86_400
    return np.nan
