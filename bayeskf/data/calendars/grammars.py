"""What one label can say: a rank (CL01), a delivery month (CLG90), a tenor (3M), or spot."""

import re
from dataclasses import dataclass, field
from functools import lru_cache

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
_TENORS_A_YEAR = {"D": 365, "W": 365 / 7, "M": 12, "Y": 1}

_ROOT = r"(?P<root>[A-Z]{1,4}?|[0-9][A-Z]{1,2})"
_LETTER = rf"(?P<month>[{MONTH_LETTERS}])"
_YEAR = r"(?P<year>(19|20|21)[0-9]{2}|[0-9]{2})"
_NAME = rf"(?P<month>{'|'.join(MONTH_NAMES)})"
_RANK = r"(?P<rank>[0-9]{1,3})"
_CHINESE_EXCHANGE = "DCE|XDCE|SHFE?|XSGE|CZCE?|ZCE|XZCE|INE|XINE|GFEX?|CFFEX|CFE|CCFX"
_VENDOR = re.compile(
    rf"^(CHRIS/[A-Z]+_|[A-Z]+[:/]|[/@]|({_CHINESE_EXCHANGE})\.)|[ .](COMB[ .])?(COMDTY|INDEX)$"
    rf"|\.(NYM|CBT|CMX|{_CHINESE_EXCHANGE})$|!$"
)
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
        rf"({_ROOT}[ _-]?)?(?P<year>(19|20)[0-9]{{2}})[/-]?(?P<month>0[1-9]|1[0-2])(-01|00)?",
        r"(?P<month>0?[1-9]|1[0-2])/(?P<year>(19|20)[0-9]{2})",
    )
]
# As the Chinese exchanges write them: m2101, and in Zhengzhou TA101.
_NUMBERED_MONTH = re.compile(r"(?P<root>[A-Z]{1,4})?(?P<year>[0-9]{1,2})(?P<month>0[1-9]|1[0-2])")
_SPELLED_OUT = re.compile(rf"(?P<code>.*?) ?\({_NAME}[ '\u2019-]*{_YEAR}\)")
_CODE_BEFORE_BRACKET = re.compile(rf"({_ROOT}[ /_-]?)??{_LETTER}(?P<year>[0-9]{{0,4}})")


@dataclass(frozen=True)
class Code:
    """The meaning of a label. One that means nothing has only defaults."""

    root: str = ""  # the product
    rank: int | None = None  # 1 is the nearest
    month: int | None = None  # of delivery
    year: str = ""  # of delivery, as written: one, two or four digits
    tenor: float | None = None  # years
    spot: bool = False
    numbered: bool = field(default=False, compare=False)  # the month is written as in m2101


@dataclass(frozen=True)
class Readings:
    """The ways to read one label."""

    other: Code  # as anything but a delivery month
    delivery: Code | None = None  # with a month's letter or name, or a year of four digits
    numbered: Code | None = None  # as YYMM or YMM


def product_symbol(name: str) -> str:
    """Return one symbol for the several names of a product: WTI is CL."""
    name = name.strip().upper()
    return _ALIASES.get(name) or _DESCRIPTIONS.get(name) or name


def is_symbol(name: str) -> bool:
    symbol = product_symbol(name)
    return bool(find_product(symbol) or _SYMBOLS.fullmatch(symbol))


def is_plain(label: str) -> bool:
    """Return whether a rank is spelled without a vendor's decoration."""
    return bool(_PLAIN_RANK.fullmatch(label.upper())) and not re.search("[A-Z]c[0-9]", label)


@lru_cache(maxsize=32_768)
def readings_of(label: str) -> Readings:
    if len(label) > 200:
        return Readings(Code())
    capitals = " ".join(label.upper().split())
    if spelled := _SPELLED_OUT.fullmatch(capitals):
        return Readings(Code(), _spelled_out(spelled))
    # A column of 20241200 is written with a decimal point once it has a blank.
    text = re.sub(r"(?<=^[0-9]{8})\.0+$|(?<=^[0-9]{6})\.0+$", "", _VENDOR.sub("", capitals))
    if certain := _one_way(label, text):
        return Readings(certain)

    other, delivery, numbered = Code(), None, None
    if plain := _PLAIN_RANK.fullmatch(text):
        other = Code(product_symbol(plain["root"] or ""), int(plain["rank"]))
    if match := next(filter(None, (pattern.fullmatch(text) for pattern in _MONTHS)), None):
        parts = match.groupdict()
        root, year = product_symbol(parts.get("root") or ""), parts["year"] or parts["digit"]
        delivery = Code(root, month=month_number(parts["month"]), year=year)
        other = Code() if len(parts["month"]) > 2 else other
    if match := _NUMBERED_MONTH.fullmatch(text):
        month = int(match["month"])
        numbered = Code(match["root"] or "", month=month, year=match["year"], numbered=True)
    return Readings(other, delivery, numbered)


def _one_way(label: str, text: str) -> Code | None:
    if reuters := re.fullmatch(rf"([A-Z]{{1,4}})c{_RANK}", label):
        return Code(product_symbol(reuters[1]), int(reuters["rank"]))
    if databento := re.fullmatch(rf"{_ROOT}\.C\.{_RANK}", text):
        return Code(product_symbol(databento["root"]), int(databento["rank"]) + 1)
    if re.search(r"(?<![A-Z])(SPOT|CASH)(?![A-Z])", text):
        return Code(spot=True)
    if tenor := re.fullmatch(
        r"([0-9]{1,4}(?:\.[0-9]+)?) ?(D|DAY|W|WEEK|M|MO|MONTH|Y|YR|YEAR)S?", text
    ):
        return Code(tenor=float(tenor[1]) / _TENORS_A_YEAR[tenor[2][0]])
    if worded := _WORDED_RANK.fullmatch(text):
        words = worded["words"].strip(" _.-")
        described = (symbol for name, symbol in _DESCRIPTIONS.items() if name in words)
        return Code(next(described, product_symbol(words)), int(worded["rank"]))
    return None


def _spelled_out(label: re.Match[str]) -> Code | None:
    """Read "J (Apr 24)" or "CLK24 (May '24)", unless its two halves disagree."""
    month, year = MONTH_NAMES[label["month"]], label["year"]
    code = _CODE_BEFORE_BRACKET.fullmatch(label["code"])
    code = code or _CODE_BEFORE_BRACKET.fullmatch(_VENDOR.sub("", label["code"]))
    if not code or month_number(code["month"]) != month or not year.endswith(code["year"][-2:]):
        return None
    return Code(product_symbol(code["root"] or ""), month=month, year=year)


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
