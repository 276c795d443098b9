"""What a table's labels mean, going by all of them and by the dates on which they are quoted.

CFIZ24 is December 2024 of CFI or rank 24 of CFIZ, m2101 is January 2021 or June 2101, and TA101 is
January 2021 or rank 101. No such label says which by itself.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayeskf.data.calendars.grammars import (
    MONTH_NAMES,
    PERIODS,
    Code,
    Readings,
    is_symbol,
    month_label,
    readings_of,
)
from bayeskf.data.calendars.products import MONTH_LETTERS, find_product
from bayeskf.data.refusal import Refusal, each

# Prefixes that number columns without naming a product: F1, M1, Q1, and R's V1 and X1.
GENERIC_ROOTS = frozenset({"", "F", "M", "Q", "Y", "D", "V", "X", "T", "CAL"})
# The one exchange that writes a year as one digit before the month.
_ZHENGZHOU = "AP CF CJ CY FG JR LR MA OI PF PK PL PM PR PX RI RM RS SA SF SH SM SR TA UR WH ZC"
# A curve's nearest column is at most this rank, and its nearest contract this many months away.
_NEAREST_RANK, _NEAREST_MONTHS = 12, 36
_LONGEST_MONTHS, _LONGEST_NUMBERED_MONTHS = 240, 48
# Contracts on an average of prices are quoted a little beyond their month.
_MONTHS_LATE = 2

#: The first and last month since 1970 in which a label is quoted, if that is known.
Span = tuple[int, int] | None


@dataclass(frozen=True)
class _Label:
    text: str
    readings: Readings
    span: Span

    @property
    def rank(self) -> int:
        return self.readings.other.rank or 0


@dataclass(frozen=True)
class _Table:
    """What is known beyond one family of labels."""

    product: str
    months: dict[str, set[int | None]]  # by product, were every label a delivery month
    nearest: dict[str, int]  # the fewest months from a last quote to delivery, likewise
    end: int  # the last month with a quote
    strict: bool
    ranked: bool


def parse_codes(
    labels: Iterable[str],
    spans: Sequence[Span] | None = None,
    product: str = "",
    *,
    strict: bool = False,
    ranked: bool = False,
    periods: bool = False,
) -> list[Code]:
    """Read labels together, since ``SM1`` is a rank beside ``SM2`` and June beside ``SN1``.

    Where both readings remain, the labels are refused if ``strict``, and else taken for ranks.
    ``ranked`` is the caller's word that such labels are ranks, and ``periods`` that Cal25
    is a year.
    """
    texts = list(labels)
    items = [
        _Label(text, readings_of(text), span)
        for text, span in zip(texts, spans or [None] * len(texts), strict=True)
    ]
    families: dict[str, list[_Label]] = defaultdict(list)
    months: dict[str, set[int | None]] = defaultdict(set)
    nearest: dict[str, int] = {}
    settled: dict[str, Code] = {}
    # Beside a label that is surely of a contract, so is Cal25.
    periods |= not ranked and any(
        not item.rank and (item.readings.delivery or item.readings.period) for item in items
    )
    for item in items:
        other, delivery = item.readings.other, item.readings.delivery
        if (period := item.readings.period) and (not item.rank or (periods and _trades(item))):
            settled[item.text] = period
        elif other.rank is not None:
            families[other.root].append(item)
        if delivery and not is_symbol(other.root):
            months[delivery.root].add(delivery.month)
            left = _months_left(delivery, item.span)[1] if item.span else 0
            nearest[delivery.root] = min(left, nearest.get(delivery.root, left))
    end = max((item.span[1] for item in items if item.span), default=0)
    table = _Table(product, months, nearest, end, strict and not ranked, ranked)

    for family in families.values():
        codes = _read_family(family, table)
        settled.update(zip((item.text for item in family), codes, strict=True))
    codes = [settled.get(item.text) or _read_month(item, product) for item in items]
    # A label that is never quoted is written like those that are, and CMT_12M like CMT_6M.
    stems = {code.stem for code in codes if code.stem}
    numbered = {code.root for code in codes if code.numbered}
    expired = {code.root for text, code in zip(texts, codes, strict=True) if "^" in text}
    for position, item in enumerate(items):
        if not item.span and (code := item.readings.numbered) and code.root in numbered:
            codes[position] = code
        elif item.readings.other.stem in stems:
            codes[position] = item.readings.other
        elif expired and not codes[position]:  # TFMBMN3 is still trading, beside TFMBMJ3^2
            code = readings_of(f"{item.text}^0").delivery
            if code and code.root in expired:
                codes[position] = replace(code, year=code.year[1:])
    # Labels that count from 0 may start at the spot price or at the nearest contract.
    from_zero = {code.root for code in codes if code.rank == 0}
    return [Code() if c.rank is not None and c.root in from_zero else c for c in codes]


def delivery_months(codes: Sequence[Code], columns: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return months since 1970. A short year is the first that fits the month ``seen`` in."""
    written = np.array([(int(c.year or 0) - 1970) * 12 + (c.month or 1) - 1 for c in codes])
    cycle = np.array([12 * 10 ** len(code.year) for code in codes])[columns]
    # Looking back a little makes a stale quote an error, not a contract decades away.
    earliest = seen - np.select([cycle == 120, cycle == 1200], [_MONTHS_LATE, 600], 60_000)
    return earliest + (written[columns] - earliest) % cycle


def delivery_month(code: Code, seen: int) -> int:
    return int(delivery_months([code], np.zeros(1, dtype=int), np.array([seen]))[0])


def _months_left(code: Code, span: tuple[int, int]) -> tuple[int, int]:
    """Return how far off delivery is at a label's first quote, and at its last."""
    delivery = delivery_month(code, span[1])
    return delivery - span[0], delivery - span[1]


def _trades(item: _Label) -> bool:
    """Return whether a label's dates allow it to be the quarter or the year that it spells."""
    if not (item.span and (period := item.readings.period)):
        return True
    first, last = _months_left(period, item.span)
    return last >= -period.months and first <= _LONGEST_MONTHS


def _read_month(item: _Label, product: str) -> Code:
    """Read a label that is no rank. Only four digits leave a doubt: YYYY or YYMM."""
    readings = item.readings
    lettered, numbered = readings.delivery, readings.numbered
    if numbered is None:
        return lettered or readings.other
    if item.span is None:
        bare_or_lettered = not numbered.root or (lettered and not item.text[0].islower())
        far = lettered is not None and not 1950 <= int(lettered.year) < 2100
        return (lettered or readings.other) if bare_or_lettered and not far else numbered
    first, last = _months_left(numbered, item.span)
    if last >= -_MONTHS_LATE and first <= _LONGEST_NUMBERED_MONTHS:
        return numbered
    if lettered and -12 <= _months_left(lettered, item.span)[1] <= _LONGEST_MONTHS:
        return lettered
    # Neither fits the dates. The nearer reading gives the more telling refusal later on.
    if lettered and numbered.root != product:
        return min(lettered, numbered, key=lambda c: abs(_months_left(c, item.span or (0, 0))[1]))
    return numbered if numbered.root and -12 <= last <= _LONGEST_MONTHS else readings.other


def _read_family(family: list[_Label], table: _Table) -> list[Code]:
    """Read labels with the same letters before their numbers: all ranks, or all months."""
    ranks = [item.readings.other for item in family]
    if len(numbered := [c for item in family if (c := item.readings.numbered)]) == len(family):
        return numbered if _are_numbered_months(family, numbered, table.strict) else ranks
    if len(lettered := [c for item in family if (c := item.readings.delivery)]) == len(family):
        return lettered if _are_lettered_months(family, lettered, table) else ranks
    if table.strict:
        _refuse_years(family, table.product)
    return ranks


def _are_lettered_months(family: list[_Label], codes: list[Code], table: _Table) -> bool:
    prefix, root, month = family[0].readings.other.root, codes[0].root, codes[0].month
    if table.product == prefix or prefix in MONTH_NAMES:
        return False
    numbers = {item.rank for item in family}
    from_one, counting = min(numbers) == 1, {1, 2} <= numbers
    dated = [(code, item.span) for item, code in zip(family, codes, strict=True) if item.span]
    left = [_months_left(code, span) for code, span in dated]
    longest = _LONGEST_MONTHS if len(codes[0].year) > 1 else 120
    possible = all(last >= -_MONTHS_LATE and first <= longest for first, last in left)
    likely = possible and min((last for _, last in left), default=0) <= _NEAREST_MONTHS
    # TTFM1, TTFM2 and TTFQ1 are the months and the quarter ahead, as often as June and August.
    periods = from_one and len(codes[0].year) == 1 and table.months[root] <= {6, 8}
    known = is_symbol(root) and len(root) > 1

    if table.months[root] - {month} and not periods:  # the product has other months too
        return not from_one or (table.nearest[root] <= _NEAREST_MONTHS and (possible or known))
    if root and table.product == root:
        return likely or not counting
    if is_symbol(prefix) or (prefix in GENERIC_ROOTS and from_one):
        return False
    # One letter is weak evidence: CM12 is more often a constant maturity than June corn.
    if is_symbol(root) and not counting and (likely or (known and not periods)):
        return True
    if not dated:
        return False

    # A rank goes on after a roll. A contract's quotes end near its month, while the table goes on.
    expired = any(span[1] < table.end and _months_left(c, span)[1] <= 2 for c, span in dated)
    # Nobody numbers columns Z1, Z2, but F13 and M24 are common.
    may_be_ranks = 0 < min(numbers) <= _NEAREST_RANK if root else prefix in GENERIC_ROOTS
    if likely and (expired or not (may_be_ranks or table.ranked)):
        return True
    if table.strict and (likely == may_be_ranks or (known and not counting)):
        raise _two_readings(family, codes, table.product)
    return False


def _refuse_years(family: list[_Label], product: str) -> None:
    """Refuse numbers that are more likely years than far ranks: Cal25, EUA24, Q125, CAL-05."""
    item = min(family, key=lambda item: item.rank)
    root, period = item.readings.other.root, item.readings.period
    if not item.span or not root or is_symbol(root):
        return
    # Ranks start at 1, and a year has two digits.
    two_digits = item.text[-2:].isdecimal() and item.rank > 1 and root not in GENERIC_ROOTS
    if item.rank <= _NEAREST_RANK and not (period or two_digits):
        return
    years_on = (item.rank - (1970 + item.span[1] // 12)) % 100
    if years_on <= _NEAREST_MONTHS // 12:
        kinds = [name for name, months in PERIODS.items() if period and period.months == months]
        choices = [f"{product}:{name}".lstrip(":") for name in kinds]
        ways = "".join(f'product="{choice}" or ' for choice in choices)
        raise Refusal(
            f"{item.text!r} may be a contract of {1970 + item.span[1] // 12 + years_on} or rank "
            f"{item.rank}. For contracts pass {ways}expiries={{label: date}}; for ranks, say which "
            "months they count with delivery_months=.",
            each("product", choices),
        )


def _are_numbered_months(family: list[_Label], codes: list[Code], strict: bool) -> bool:
    """Return whether three digits are YMM. Only zero-padded ones, as in CL001, may be ranks."""
    root, lowest = codes[0].root, min(item.rank for item in family)
    left = [_months_left(c, i.span)[1] for i, c in zip(family, codes, strict=True) if i.span]
    near = bool(left) and max(left) <= _NEAREST_MONTHS
    if root in _ZHENGZHOU.split() and (near or lowest > 100):
        return True
    if is_symbol(root) or max(item.rank for item in family) < 100:
        return False
    if strict and root and left and not near:
        raise Refusal(
            f"{family[0].text!r} is neither a likely rank nor, read as a year's last digit and a "
            "month, a contract that trades on its dates. Pass maturities=, or correct the labels."
        )
    return near


def _two_readings(family: list[_Label], lettered: list[Code], product: str) -> Refusal:
    item, code = next((i, c) for i, c in zip(family, lettered, strict=True) if i.span)
    prefix = item.readings.other.root
    month = month_label(delivery_month(code, item.span[1] if item.span else 0))
    if not code.root:
        known = find_product(product)
        return Refusal(
            f"{item.text!r} may be the contract for {month} or rank {item.rank}, and neither the "
            "other labels nor the dates settle which. For contracts write the years with four "
            "digits; for ranks, say which months they count with delivery_months=.",
            each("delivery_months", [known.months if known else MONTH_LETTERS]),
        )
    return Refusal(
        f"{item.text!r} may be the {code.root} contract for {month} or rank {item.rank} of "
        f"{prefix}, and neither the other labels nor the dates settle which. Pass "
        f'product="{code.root}" for the month or product="{prefix}" for the rank.',
        each("product", [code.root, prefix]),
    )


def ranks_of(labels: Iterable[str]) -> list[int] | None:
    """Return the ranks that the labels spell, if all are ranks of one product."""
    codes = parse_codes(labels)
    ranks = [code.rank for code in codes if code.rank is not None]
    return ranks if len(ranks) == len(codes) and len({c.root for c in codes}) == 1 else None


def named_root(codes: Sequence[Code]) -> str | None:
    """Return the product, if the codes are all delivery months of one."""
    roots = {code.root for code in codes}
    return roots.pop() if len(roots) == 1 and all(code.month for code in codes) else None
