"""What a contract label says: a rank (CL01), a delivery month (CLG90), a tenor (3M), or spot."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

MONTH_LETTERS = "FGHJKMNQUVXZ"
_ENGLISH = "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER"
MONTH_NAMES = {
    name[:length]: number for number, name in enumerate(_ENGLISH.split(), 1) for length in (3, 4, 9)
}

# Common symbols. They only settle labels that read two ways: NG1 is not N for February 2021.
_SYMBOLS = re.compile(
    "CL|NG|HO|RB|XB|HU|QM|QG|HH|BZ|CO|BRN|QS|TTF|HG|GC|SI|PL|PA|C|S|W|O|ZC|ZS|ZW|ZM|ZL|SM|BO|KW|KE"
    "|KC|SB|CT|CC|OJ|LC|LE|LH|HE|FC|GF|ES|NQ|YM|VX|UX|ZN|ZF|ZB|ZQ"
)
_ALIASES = {"WTI": "CL", "XB": "RB", "RBOB": "RB", "ULSD": "HO", "RCLC": "CL", "RNGC": "NG"}
# How the EIA names its series; the first that fits wins.
_DESCRIPTIONS = {
    "RBOB": "RB",
    "REGULAR GASOLINE": "HU",
    "HEATING OIL": "HO",
    "NATURAL GAS": "NG",
    "HENRY HUB": "NG",
    "OK CRUDE OIL": "CL",
    "WTI": "CL",
}
_TENORS_A_YEAR = {"D": 365, "W": 365 / 7, "M": 12, "Y": 1}

_ROOT = r"(?P<root>[A-Z]{1,4}?|[0-9][A-Z]{1,2})"
_LETTER = rf"(?P<month>[{MONTH_LETTERS}])"
_YEAR = r"(?P<year>(19|20|21)[0-9]{2}|[0-9]{2})"
_NAME = rf"(?P<month>{'|'.join(MONTH_NAMES)})"
_RANK = r"(?P<rank>[0-9]{1,3})"
_VENDOR = re.compile(r"^(CHRIS/[A-Z]+_|[A-Z]+[:/]|[/@])|[ .](COMB[ .])?(COMDTY|INDEX)$|\.NYM$|!$")
_PLAIN_RANK = re.compile(rf"{_ROOT}?[ _.-]?{_RANK}")
_WORDED_RANK = re.compile(
    rf"(?P<words>.*?)(CONTRACT|NEARBY|RANK|FUTURES?|MONTH)[ _#.-]*{_RANK}( ?\(.*\))?"
)
_MONTHS = [
    re.compile(pattern)
    for pattern in (
        rf"({_ROOT}[ _-]+)?{_NAME}[ _'/-]*{_YEAR}",
        rf"{_ROOT}[ _-]?{_LETTER}[ _-]?({_YEAR}|(?P<digit>[0-9]))",
        rf"{_LETTER}{_YEAR}",
        rf"{_ROOT}[ _-]?{_YEAR}{_LETTER}",
        rf"({_ROOT}[ _-]?)?(?P<year>(19|20)[0-9]{{2}})[/-]?(?P<month>0[1-9]|1[0-2])(-01)?",
        r"(?P<month>0?[1-9]|1[0-2])/(?P<year>(19|20)[0-9]{2})",
    )
]


@dataclass(frozen=True)
class Code:
    """The meaning of a label. One that means nothing has only defaults."""

    root: str = ""  # the product
    rank: int | None = None  # 1 is the nearest
    month: int | None = None  # of delivery
    year: str = ""  # of delivery, as written: one, two or four digits
    tenor: float | None = None  # years
    spot: bool = False


def product_symbol(name: str) -> str:
    """Return one symbol for the several names of a product: WTI is CL."""
    name = name.strip().upper()
    return _ALIASES.get(name) or _DESCRIPTIONS.get(name) or name


def is_symbol(name: str) -> bool:
    return bool(_SYMBOLS.fullmatch(product_symbol(name)))


def parse_codes(labels: Iterable[str]) -> list[Code]:
    """Read labels together, since ``SM1`` is a rank beside ``SM2`` and June beside ``SN1``."""
    readings = [_readings(label) for label in labels]
    months_seen = defaultdict(set)
    for other, delivery in readings:
        if delivery and not _SYMBOLS.fullmatch(other.root):
            months_seen[delivery.root].add(delivery.month)

    def choose(other: Code, delivery: Code | None) -> Code:
        if delivery is None:
            return other
        if other.rank is None or months_seen[delivery.root] - {delivery.month}:
            return delivery
        known = _SYMBOLS.fullmatch(delivery.root) and not _SYMBOLS.fullmatch(other.root)
        return delivery if known else other

    codes = [choose(*reading) for reading in readings]
    # Labels that count from 0 may start at the spot price or at the nearest contract.
    from_zero = {code.root for code in codes if code.rank == 0}
    return [Code() if c.rank is not None and c.root in from_zero else c for c in codes]


def is_plain(label: str) -> bool:
    """Return whether a rank is spelled without a vendor's decoration."""
    return bool(_PLAIN_RANK.fullmatch(label.upper())) and not re.search("[A-Z]c[0-9]", label)


@lru_cache(maxsize=4096)
def _readings(label: str) -> tuple[Code, Code | None]:
    """Return a label read as anything but a delivery month, and as one."""
    if len(label) > 200:
        return Code(), None
    text = _VENDOR.sub("", " ".join(label.upper().split()))
    if reuters := re.fullmatch(rf"([A-Z]{{1,4}})c{_RANK}", label):
        return Code(product_symbol(reuters[1]), int(reuters["rank"])), None
    if databento := re.fullmatch(rf"{_ROOT}\.C\.{_RANK}", text):
        return Code(product_symbol(databento["root"]), int(databento["rank"]) + 1), None
    if re.search(r"(?<![A-Z])(SPOT|CASH)(?![A-Z])", text):
        return Code(spot=True), None
    if tenor := re.fullmatch(
        r"([0-9]{1,4}(?:\.[0-9]+)?) ?(D|DAY|W|WEEK|M|MO|MONTH|Y|YR|YEAR)S?", text
    ):
        return Code(tenor=float(tenor[1]) / _TENORS_A_YEAR[tenor[2][0]]), None
    if worded := _WORDED_RANK.fullmatch(text):
        words = worded["words"].strip(" _.-")
        described = (symbol for name, symbol in _DESCRIPTIONS.items() if name in words)
        return Code(next(described, product_symbol(words)), int(worded["rank"])), None

    other = Code()
    if plain := _PLAIN_RANK.fullmatch(text):
        other = Code(product_symbol(plain["root"] or ""), int(plain["rank"]))
    for pattern in _MONTHS:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            root, year = product_symbol(parts.get("root") or ""), parts["year"] or parts["digit"]
            delivery = Code(root, month=month_number(parts["month"]), year=year)
            return (Code() if len(parts["month"]) > 2 else other), delivery
    return other, None


def month_number(text: str) -> int | None:
    """Read 3, 03, H, Mar or March."""
    text = text.upper()
    if re.fullmatch("0?[1-9]|1[0-2]", text):
        return int(text)
    return MONTH_LETTERS.find(text) + 1 or None if len(text) == 1 else MONTH_NAMES.get(text)


def ranks_of(labels: Iterable[str]) -> list[int] | None:
    """Return the ranks that the labels spell, if all are ranks of one product."""
    codes = parse_codes(labels)
    ranks = [code.rank for code in codes if code.rank is not None]
    return ranks if len(ranks) == len(codes) and len({c.root for c in codes}) == 1 else None


def named_root(labels: Iterable[str]) -> str | None:
    """Return the product, if the labels are all delivery months of one."""
    codes = parse_codes(labels)
    roots = {code.root for code in codes}
    return roots.pop() if len(roots) == 1 and all(code.month for code in codes) else None


def rank_label(root: str, rank: int) -> str:
    return f"{root or 'F'}{rank:02d}"


def natural_key(label: str) -> list[tuple[int, str]]:
    """Sort F5 before F13."""
    parts = re.findall(r"([0-9]{1,9})|([^0-9]+)", label)
    return [(int(digits or -1), text) for digits, text in parts]
