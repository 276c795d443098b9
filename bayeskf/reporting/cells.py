"""A table's cells: numbers to sensible digits, and labels that stay text in every format."""

import html
import math
import re
from typing import NamedTuple

from bayeskf.core import notation

_MOST_DECIMALS, _LARGEST = 6, 1e7
_LATEX = {x: f"\\{x}" for x in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


class Cell(NamedTuple):
    """The same thing in each format."""

    text: str
    latex: str
    html: str
    markdown: str


def words(label: str) -> Cell:
    """Return text that no format takes for markup."""
    text = " ".join(label.split())
    latex = "".join(_LATEX.get(x, x) for x in text)
    # A notebook's MathJax would read what lies between two dollar signs of one element.
    page = html.escape(text).replace("$", "<span>$</span>")
    return Cell(text, latex, page, re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", text))


def parameter(label: str) -> Cell:
    """Return a row of a summary, with its symbol if it has one."""
    name, bracket, index = label.partition("[")
    if (formula := notation.symbol(name)) is None:
        return words(label)
    rest, maths = words(bracket + index), f"${formula}$"
    return Cell(
        label, maths + rest.latex, notation.as_html(formula) + rest.html, maths + rest.markdown
    )


def numbers(text: str, after: str = "") -> Cell:
    """Return formatted numbers, with true minus signs and powers of ten in LaTeX."""
    maths = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text).replace("inf", r"\infty")
    maths = re.sub(r",(?=\d)", "{,}", maths)
    return Cell(text + after, f"${maths}${after}", text + after, text + after)


def rounded(estimate: float, lower: float, upper: float) -> list[str]:
    """Return all three, to two digits of the distance from the estimate to the nearer end."""
    values = estimate, lower, upper
    gaps = [x for x in (abs(estimate - lower), abs(upper - estimate)) if 0 < x < math.inf]
    if not gaps:
        return [f"{x:.4g}" for x in values]
    decimals = 1 - math.floor(math.log10(min(gaps)))
    return [_to_decimals(x, decimals) for x in values]


def _to_decimals(x: float, decimals: int) -> str:
    if x == 0 or not math.isfinite(x):
        return f"{x:g}"
    if decimals > _MOST_DECIMALS or abs(x) >= _LARGEST:
        digits = max(math.floor(math.log10(abs(x))) + decimals, 1)
        return f"{x:.{digits if decimals > _MOST_DECIMALS else min(digits, 3)}e}"
    # An end that rounded to zero would hide which side of zero it is on.
    return f"{x:.{max(decimals, 0)}f}" if round(x, max(decimals, 0)) else f"{x:.1g}"
