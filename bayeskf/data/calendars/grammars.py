"""What one label can say: a rank (CL01), a delivery month (CLG90), a tenor (3M), or spot.

To read a new vendor's labels, add a row to GRAMMARS.
"""

import re
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Literal, NamedTuple

from bayeskf.data.calendars.products import MONTH_LETTERS, find_product

_ENGLISH = "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER"
MONTH_NAMES = {
    name[:length]: number for number, name in enumerate(_ENGLISH.split(), 1) for length in (3, 4, 9)
}

# Common symbols with no expiry rule. They settle labels: ESH1 is not rank 1 of ESH.
_SYMBOLS = re.compile(
    "QM|QG|HH|BZ|QS|TTF|PL|PA|KC|SB|CT|CC|OJ|LC|LE|LH|HE|FC|GF|ES|NQ|YM|ZN|ZF|ZB|ZQ"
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
#: The months of delivery in each kind of contract.
PERIODS = {"month": 1, "quarter": 3, "season": 6, "year": 12}
_SEASON_STARTS = {"SUM": 4, "WIN": 10}
_TENORS_A_YEAR = {"D": 365, "W": 365 / 7, "M": 12, "Y": 1}

# What vendors put around a code, which says nothing of the contract.
_CHINESE = "DCE|XDCE|SHFE?|XSGE|CZCE?|ZCE|XZCE|INE|XINE|GFEX?|CFFEX|CFE|CCFX"
_WESTERN = "NYM|NYMEX|XNYM|CBT|CBOT|XCBT|CMX|COMEX|XCEC|CME|XCME|NYB|NYBOT|ICE|IFEU|IFUS|EEX|LME"
# Before a mere number, as in Dec/23, a word is part of the code.
_WORD = r"[A-Z]+[:/](?![0-9]{1,3}$|(19|20)[0-9]{2}$)"
_BEFORE = rf"CHRIS/[A-Z]+_|{_WORD}|[/@]|({_CHINESE})\."
_AFTER = rf"[ .](COMB[ .])?(COMDTY|INDEX)|\.({_WESTERN}|{_CHINESE})|!"
_DECORATION = re.compile(rf"^({_BEFORE})|({_AFTER})$")

_ROOT = r"(?P<root>[A-Z]{1,4}?|[0-9][A-Z]{1,2})"
_LETTER = rf"(?P<month>[{MONTH_LETTERS}])"
_NAME = rf"(?P<month>{'|'.join(MONTH_NAMES)})"
_MM = r"(?P<month>0[1-9]|1[0-2])"
_YEAR = r"(?P<year>(19|20|21)[0-9]{2}|[0-9]{2})"
_YYYY = r"(?P<year>(19|20)[0-9]{2})"
_RANK = r"(?P<rank>[0-9]{1,3})"
_COUNT = r"(?P<count>[0-9]{1,4}(\.[0-9]+)?)"
_UNIT = r"(?P<unit>D|DAY|W|WEEK|M|MO|MONTH|Y|YR|YEAR)S?"
_OF = rf"({_ROOT}[ _-]+)?"
_GAP = r"[ _'/-]"
_QUARTER = r"(?P<quarter>[1-4])"
_PLAIN_RANK = rf"{_ROOT}?[ _.-]?{_RANK}"


class Grammar(NamedTuple):
    """One way to spell a label. The pattern's named groups become a `Code`."""

    # A numbered month is YYMM or YMM.
    kind: Literal["rank", "month", "numbered", "quarter", "season", "year", "tenor", "spot"]
    example: str
    pattern: str  # for the whole label, in capitals and without its decoration
    sure: bool = False  # a label that fits has no other reading in a later row
    as_written: bool = False  # the pattern is for the label with its own case and decoration


GRAMMARS = (
    Grammar("rank", "CLc1", rf"(?P<root>[A-Z]{{1,4}})c{_RANK}", sure=True, as_written=True),
    Grammar("rank", "NG.c.0", rf"{_ROOT}\.C\.(?P<from_zero>[0-9]{{1,3}})", sure=True),
    Grammar(
        "month",
        "CLK24 (May '24)",
        rf"(?i)({_BEFORE})??({_ROOT}[ /_-]?)??(?P<letter>[{MONTH_LETTERS}])(?P<digits>[0-9]{{0,4}})"
        rf"({_AFTER})? ?\({_NAME}[ '\u2019-]*{_YEAR}\)",
        sure=True,
        as_written=True,
    ),
    # Refinitiv adds the decade on expiry. Its quarters and years, such as TFMBQ, are not months.
    Grammar(
        "month",
        "TFMBMJ3^2",
        rf"(?P<root>[A-Z0-9]{{1,8}})(?<![A-Z]{{2}}[BP][QSY]){_LETTER}[0-9]?(?P<digit>[0-9])"
        r"\^(?P<decade>[0-9])",
        sure=True,
    ),
    Grammar("month", "2023J", rf"{_YYYY}{_LETTER}", sure=True),
    Grammar("quarter", "Q2-23", rf"{_OF}Q{_QUARTER}({_GAP}+|(?=[0-9]{{4}})){_YEAR}", sure=True),
    Grammar("quarter", "2Q23", rf"{_OF}{_QUARTER}Q{_GAP}*{_YEAR}", sure=True),
    Grammar("quarter", "2023-Q2", rf"{_OF}{_YEAR}{_GAP}*Q{_QUARTER}", sure=True),
    Grammar("quarter", "Q223", rf"{_OF}Q{_QUARTER}{_YEAR}"),
    Grammar(
        "season",
        "Win-23/24",
        rf"{_OF}(?P<season>SUM(MER)?|WIN(TER)?){_GAP}*{_YEAR}([/-](20)?[0-9]{{2}})?",
        sure=True,
    ),
    Grammar("year", "Cal-2024", rf"{_OF}(CAL|CY|YEAR|YR|Y){_GAP}*{_YYYY}", sure=True),
    Grammar("year", "Cal-24", rf"{_OF}(CAL|CY|YEAR|YR){_GAP}*{_YEAR}"),
    Grammar("tenor", "3M", rf"{_COUNT} ?{_UNIT}", sure=True),
    Grammar("tenor", "DGS3MO", rf"(?P<stem>DGS|DFII){_COUNT}(?P<unit>MO)?", sure=True),
    Grammar("tenor", "SVENY05", rf"(?P<stem>SVEN(Y|PY|F)){_COUNT}", sure=True),
    # A unit of one letter must touch its number, since CL1_d is no day.
    Grammar(
        "tenor",
        "Yield curve 5-year spot rate",
        rf"(?P<stem>\D*[^\d.,]|\D*[A-Z]\.|){_COUNT}([ _.-](?=[A-Z]{{2}}))?{_UNIT}"
        r"(?P<tail>[^\dA-Z]\D*)?",
    ),
    Grammar("spot", "Cash", r"(.*[^A-Z])?(SPOT|CASH)([^A-Z].*)?", sure=True),
    Grammar(
        "rank",
        "Natural Gas Futures Contract 4",
        rf"(?P<words>.*?)(CONTRACT|NEARBY|RANK|FUTURES?|MONTH)[ _#.-]*{_RANK}( ?\(.*\))?",
        sure=True,
    ),
    Grammar("month", "Mar-24", rf"{_OF}{_NAME}{_GAP}*{_YEAR}", sure=True),
    Grammar("rank", "CL01", _PLAIN_RANK),
    Grammar("rank", "CL/1", rf"{_ROOT}[/:]{_RANK}"),
    Grammar("month", "CLG90", rf"{_ROOT}[ _-]?{_LETTER}[ _-]?({_YEAR}|(?P<digit>[0-9]))"),
    Grammar("month", "G24", rf"{_LETTER}{_YEAR}"),
    Grammar("month", "CL_2010F", rf"{_ROOT}[ _-]?{_YEAR}{_LETTER}"),
    Grammar("month", "2024-03", rf"({_ROOT}[ _-]?)?{_YYYY}[/-]?{_MM}(-01|00)?"),
    # A column of 20241200 is written with a decimal point once it has a blank.
    Grammar("month", "20241200.0", rf"{_YYYY}{_MM}(00)?\.0+"),
    Grammar("month", "3/2024", rf"(?P<month>0?[1-9]|1[0-2])/{_YYYY}"),
    Grammar("numbered", "m2101", rf"(?P<root>[A-Z]{{1,4}})?(?P<year>[0-9]{{1,2}}){_MM}"),
)


@dataclass(frozen=True)
class Code:
    """The meaning of a label. One that means nothing has only defaults."""

    root: str = ""  # the product
    rank: int | None = None  # 1 is the nearest
    month: int | None = None  # in which delivery starts
    year: str = ""  # of delivery, as written: one, two or four digits
    tenor: float | None = None  # years
    stem: str = ""  # the words around a tenor, which the columns of one curve share
    spot: bool = False
    months: int = 1  # of delivery: one of PERIODS
    numbered: bool = field(default=False, compare=False)  # the month is written as in m2101
    lettered: bool = field(default=False, compare=False)  # or as its letter, which only codes do

    def __bool__(self) -> bool:
        return self != _NOTHING


_NOTHING = Code()


@dataclass(frozen=True)
class Readings:
    """The ways to read one label."""

    other: Code = _NOTHING  # as anything but a delivery month
    delivery: Code | None = None  # with a month's letter or name, or a year of four digits
    numbered: Code | None = None  # as YYMM or YMM
    period: Code | None = None  # as a quarter, a season or a year


@lru_cache(maxsize=32_768)
def readings_of(label: str) -> Readings:
    """Return the first reading of each sort that the grammars give."""
    if len(label) > 200:
        return Readings()
    written = " ".join(label.split())
    bare = _DECORATION.sub("", written.upper())
    # In NBP/Mar-24 the first word is all that names the product.
    word = re.match(rf"(?!({_WESTERN}|{_CHINESE})\b){_WORD}", written.upper())
    found: dict[str, Code] = {}
    for grammar in GRAMMARS:
        match = re.fullmatch(grammar.pattern, written if grammar.as_written else bare)
        if match and (code := _code(grammar.kind, match)):
            if word and code.month and not code.root:
                code = replace(code, root=product_symbol(word[0][:-1]))
            sort = {"month": "delivery", "numbered": "numbered"}.get(grammar.kind, "other")
            found.setdefault("period" if code.months > 1 else sort, code)
            if grammar.sure:
                break
    return Readings(**found)


def _code(kind: str, match: re.Match[str]) -> Code:
    parts = {name: text.upper() for name, text in match.groupdict().items() if text}
    root = parts.get("root", "")
    if kind == "spot":
        return Code(spot=True)
    if kind == "tenor":
        stem = " ".join(re.findall(r"[^\W_]+", f"{parts.get('stem', '')} {parts.get('tail', '')}"))
        years = float(parts["count"]) / _TENORS_A_YEAR[parts.get("unit", "Y")[0]]
        return Code(tenor=years, stem=stem)
    if kind == "rank":
        words = parts.get("words", root).strip(" _.-")
        described = (symbol for name, symbol in _DESCRIPTIONS.items() if name in words)
        rank = int(parts["rank"]) if "rank" in parts else int(parts["from_zero"]) + 1
        return Code(next(described, product_symbol(words)), rank)
    year = parts.get("year") or parts.get("decade", "") + parts["digit"]
    if (months := PERIODS.get(kind, 1)) > 1:
        start = _SEASON_STARTS.get(
            parts.get("season", "")[:3], 3 * int(parts.get("quarter", 1)) - 2
        )
        return Code(product_symbol(root), month=start, year=year, months=months)
    month = month_number(parts["month"])
    if kind == "numbered":
        return Code(root, month=month, year=year, numbered=True)
    # A label that gives its month twice must agree with itself.
    first = parts.get("letter", parts["month"])
    if month_number(first) != month or not year.endswith(parts.get("digits", "")[-2:]):
        return Code()
    return Code(product_symbol(root), month=month, year=year, lettered=first in MONTH_LETTERS)


def product_symbol(name: str) -> str:
    """Return one symbol for the several names of a product: WTI is CL."""
    name = name.strip().upper()
    return _ALIASES.get(name) or _DESCRIPTIONS.get(name) or name


def is_symbol(name: str) -> bool:
    symbol = product_symbol(name)
    return bool(find_product(symbol) or _SYMBOLS.fullmatch(symbol))


def is_plain(label: str) -> bool:
    """Return whether a rank is spelled without a vendor's decoration."""
    return bool(re.fullmatch(_PLAIN_RANK, label.upper())) and not re.search("[A-Z]c[0-9]", label)


def may_be_month(label: str) -> bool:
    readings = readings_of(label)
    return bool(readings.delivery or readings.numbered or readings.period)


def month_number(text: str) -> int | None:
    """Read 3, 03, H, Mar or March."""
    text = text.upper()
    if re.fullmatch("0?[1-9]|1[0-2]", text):
        return int(text)
    return MONTH_LETTERS.find(text) + 1 or None if len(text) == 1 else MONTH_NAMES.get(text)


def month_name(number: int) -> str:
    return _ENGLISH.split()[number - 1].title()


def month_label(month: int) -> str:
    """Spell a month since 1970 for a message: "December 2024"."""
    return f"{month_name(month % 12 + 1)} {1970 + month // 12}"


def rank_label(root: str, rank: int) -> str:
    return f"{root or 'F'}{rank:02d}"


def natural_key(label: str) -> list[tuple[int, str]]:
    """Sort F5 before F13."""
    parts = re.findall(r"([0-9]{1,9})|([^0-9]+)", label)
    return [(int(digits or -1), text) for digits, text in parts]
