"""What a column holds, going by its header."""

import re
from dataclasses import dataclass
from functools import lru_cache

# Headers are compared in lower case with only their letters and digits. Within a role, a header on
# an earlier line is preferred to one on a later line.
_SYNONYMS = {
    "date": (
        "date tradedate tradingdate tradeday tradingday quotedate pricedate settlementdate "
        "settledate valuationdate observationdate obsdate businessdate asofdate asof dates datum "
        "tday fecha 日期 交易日期 交易日",
        "datetime timestamp tsevent period day",
        "time t",
    ),
    "contract": (
        "contract contracts contractcode contractname contractid contractsymbol kontrakt contrat "
        "合约 合约代码 合约名称",
        "ticker symbol code ric security instrument series label",
        "rank nearby position",
        "name variable",
    ),
    "price": (
        "price prices settle settlement settleprice settlementprice pxsettle futuresprice "
        "futureprice preis prix precio 结算价 今结算 今结算价",
        "close closeprice closingprice pxclose last lastprice pxlast 收盘价 今收盘",
        "value px",
    ),
    "maturity": (
        "maturity maturities ttm tte tau timetomaturity timetoexpiry timetoexpiration dte dtm "
        "tomaturity toexpiry toexpiration futactdaysexp laufzeit",
        "tenor term",
    ),
    "expiry": (
        "expiry expiries expiration expirydate expirationdate expdate expires maturitydate "
        "lasttrade lasttradedate lasttradeday lasttradingday lasttradingdate ltd "
        "lasttradeabledt futlasttradedt",
    ),
    "product": (
        "product productsymbol productcode root commodity cmdty tickerprefix tickprefix 品种代码",
    ),
    "month": ("contractmonth deliverymonth delivery", "month"),
    "year": ("contractyear deliveryyear", "year"),
    # Known not to be prices of contracts, so that a wide table may carry them.
    "other": (
        "open high low bid ask volume vol openinterest openint oi change chg pxopen pxhigh pxlow "
        "pxbid pxask pxvolume weekday note notes comment comments remarks currency unit units "
        "开盘价 最高价 最低价 成交量 成交额 持仓量",
    ),
}
_ROLES = {
    word: (role, tier)
    for role, lines in _SYNONYMS.items()
    for tier, line in enumerate(lines)
    for word in line.split()
}
#: The roles that a column may have within one contract's block of a wide table.
FIELDS = ("price", "maturity", "expiry", "other")
_UNITS = {
    "business days": r"(business|trading|working|bus) ?days?|weekdays|bdays",
    "days": r"(calendar )?days?|d",
    "months": r"months?|mos?|m",
    "years": r"years?|yrs?|y",
}
_DAY_COUNTS = ("dte", "dtm", "futactdaysexp")


@dataclass(frozen=True)
class Meaning:
    role: str = ""
    tier: int = 0
    unit: str | None = None  # of a maturity


def _spaced(header: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header[:200]).casefold()


def words_of(header: str) -> list[str]:
    """Split ``Leg1Price`` into leg, 1 and price."""
    return re.findall(r"[^\W\d_]+|\d+", _spaced(header))


@lru_cache(maxsize=4096)
def meaning(header: str) -> Meaning:
    spaced = _spaced(header)
    words = " ".join(re.findall(r"[^\W_]+", spaced))
    unbracketed = re.sub(r"[(\[].*|\b(usd|eur|gbp|utc)\b.*", "", spaced.replace("_", " "))
    unit, rest = None, words
    for name, pattern in _UNITS.items():
        if re.search(rf"\b({pattern})\b", words):
            unit, rest = name, re.sub(rf"\b(in )?({pattern})\b", "", words)
            break
    for text in (words, unbracketed):
        key = re.sub(r"[\W_]", "", text)
        if key in _ROLES:
            role, tier = _ROLES[key]
            return Meaning(role, tier, "days" if key in _DAY_COUNTS else unit)
    if _ROLES.get(rest.replace(" ", ""), ("",))[0] in ("maturity", "expiry"):
        return Meaning("maturity", 0, unit)
    return Meaning()


def split_field(header: str) -> tuple[str, str]:
    """Split ``CL01_price`` or ``ttm CL01`` into a label and a field; the field may be empty."""
    for gap in list(re.finditer(r"[ _.:|-]+", header))[:12]:
        left, right = header[: gap.start()], header[gap.end() :]
        for label, field in ((left, right), (right, left)):
            is_field = meaning(field).role in FIELDS
            is_field = is_field and field.casefold() != "note"  # a Treasury's, as in "Note 2Y"
            if is_field and re.search("[0-9]", label) and not re.search("[0-9]", field):
                return label, field
    return header, ""


def same_header(first: object, second: object) -> bool:
    return str(first).strip().casefold() == str(second).strip().casefold()
