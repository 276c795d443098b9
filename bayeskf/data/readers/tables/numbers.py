"""Numbers as people write them: decimal commas, thousands separators, currency signs."""

import re
from decimal import Decimal
from numbers import Real
from typing import TypeGuard

import numpy as np

from bayeskf.data.readers.tables.cells import Describe, is_missing
from bayeskf.data.refusal import Refusal, each
from bayeskf.exceptions import DataError

_CURRENCY = re.compile(r" ?(US\$|USD|EUR|GBP|[$\u00a2\u00a3\u00a5\u20ac]) ?")
_EIGHTHS = re.compile(r"([0-9]+)'([0246])")  # grain prices: 450'2 is 450 2/8 cents
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPING = str.maketrans("", "", " '\u2019")
_FORMS = {
    point: re.compile(
        rf"[+-]?(([0-9]+|[1-9][0-9]{{0,2}}([{group} '\u2019][0-9]{{3}})+|[1-9][0-9]?(,[0-9]{{2}})+,"
        rf"[0-9]{{3}})([{point}][0-9]*)?|[{point}][0-9]+)([eE][+-]?[0-9]+)?"
    )
    for point, group in (".,", ",.")
}


def is_number(cell: object) -> TypeGuard[float]:
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool)


def looks_like_number(cell: object) -> bool:
    if not isinstance(cell, str):
        return is_number(cell) and not is_missing(cell)
    text = _bare(cell)
    return any(form.fullmatch(text) for form in (*_FORMS.values(), _EIGHTHS))


def read_numbers(
    values: list[object], describe: Describe, decimal: str | None, delimiter: str = ""
) -> np.ndarray:
    """Return values that share one decimal mark as numbers, NaN for a blank."""
    numbers = np.full(len(values), np.nan)
    texts = {}
    for position, value in enumerate(values):
        if isinstance(value, str):
            if not is_missing(value):
                texts[position] = _bare(value)
        elif is_number(value):
            numbers[position] = value
        elif not is_missing(value):
            raise DataError(f"{describe(position)} is not a number. Correct it or leave it blank.")
    point, reason = (decimal, "") if decimal else _decimal_mark(texts, describe, delimiter)
    for position, text in texts.items():
        if text.replace(point, "", 1).isdecimal() or text.lower().lstrip("+-") == "inf":
            numbers[position] = float(text.replace(",", "."))
        elif _FORMS[point].fullmatch(text):
            digits = text.translate(_GROUPING).replace("," if point == "." else ".", "")
            numbers[position] = float(digits.replace(",", "."))
        elif eighths := _EIGHTHS.fullmatch(text):
            numbers[position] = float(eighths[1]) + int(eighths[2]) / 8
        elif looks_like_number(text):
            raise DataError(
                f"{describe(position)} does not have the decimal mark {point!r}{reason}. "
                "Write all numbers one way, and pass that decimal=."
            )
        elif text.startswith("="):
            raise DataError(
                f"{describe(position)} is a formula with no stored result. Open the workbook in a "
                "spreadsheet program and save it."
            )
        else:
            raise DataError(f"{describe(position)} is not a number. Correct it or leave it blank.")
    return numbers


def _bare(text: str) -> str:
    """Take off a currency sign, and put a minus where Python expects it."""
    if text[:1].isdigit() and text[-1:].isdigit():
        return text
    text = _CURRENCY.sub("", text).replace("\u2212", "-").replace("\u2013", "-")
    if text.startswith("(") and text.endswith(")"):
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if text.endswith("-") else text


def _decimal_mark(texts: dict[int, str], describe: Describe, delimiter: str) -> tuple[str, str]:
    """Return the decimal mark that some cell proves, and which cell that is."""
    doubtful = {}
    for position, text in texts.items():
        if _EITHER_WAY.fullmatch(text):
            doubtful[text[-4]] = position
        elif not text.isdecimal():
            fitting = [point for point, form in _FORMS.items() if form.fullmatch(text)]
            if len(fitting) == 1:
                return fitting[0], f" of {describe(position)}"
    # Gas at 2.915 is ordinary. Beside 998, or between semicolons, 1.002 may be a thousand and two.
    hundreds = any(len(text) == 3 and text.isdecimal() for text in texts.values())
    if "," in doubtful or (doubtful and (delimiter == ";" or hundreds)):
        raise Refusal(
            f"{describe(doubtful.get(',', doubtful.get('.', 0)))} may have a decimal mark or a "
            'thousands separator, and no other number settles which. Pass decimal="." or '
            'decimal=",".',
            each("decimal", ".,"),
        )
    return ".", ""
