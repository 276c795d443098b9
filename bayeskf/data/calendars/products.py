"""The products whose last trading days follow from a rule. To add one, add a row to PRODUCTS."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayeskf.data.calendars.clock import DAY, MONTH
from bayeskf.data.calendars.exchanges import (
    CBOT,
    CFE,
    COMEX,
    ENGLAND,
    ICE_EUROPE,
    ICE_US,
    NYMEX,
    Calendar,
    fridays_after_thanksgiving,
)

MONTH_LETTERS = "FGHJKMNQUVXZ"

#: From delivery months (datetime64[M]) to last trading days (datetime64[D]).
Rule = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Product:
    """One futures contract of one exchange."""

    symbols: tuple[str, ...]  # the exchange's own first, then vendors'
    name: str
    rule: Rule
    trading_days: Calendar
    exact_from: int | None  # the year from which a quote after the rule's day is an error
    months: str = MONTH_LETTERS  # the delivery months that are listed
    main_months: str = ""  # those of them that some vendors' ranks count alone
    sparse: bool = False  # the other months are listed only near the front

    @property
    def symbol(self) -> str:
        return self.symbols[0]

    def expiries(self, delivery: np.ndarray) -> np.ndarray:
        """Return days since 1970 for delivery months since 1970."""
        return self.rule(delivery.astype("M8[M]")).astype(float)


def _first_day(months: np.ndarray) -> np.ndarray:
    return months.astype("M8[D]")


def _from_month_end(calendar: Calendar, months_before: int, place: int) -> Rule:
    """Return the rule for the last (1), second last (2), ... business day of a month."""

    def rule(delivery: np.ndarray) -> np.ndarray:
        return calendar.shift(_first_day(delivery + (1 - months_before) * MONTH) - DAY, 1 - place)

    return rule


# NYMEX used not to count the day after Thanksgiving; the refined products were first to count it.
_CRUDE_DAYS = NYMEX.also_closed("2007-12-24", *fridays_after_thanksgiving(2012))
_GAS_DAYS = _CRUDE_DAYS.also_closed("2010-12-31")
_REFINED_DAYS = NYMEX.also_closed(*fridays_after_thanksgiving(2006))
_METAL_DAYS = COMEX.also_closed("1996-11-29", "2002-11-29")

_gas = _from_month_end(_GAS_DAYS, months_before=1, place=3)
_refined = _from_month_end(_REFINED_DAYS, months_before=1, place=1)
_metal = _from_month_end(_METAL_DAYS, months_before=0, place=3)


def _wti(delivery: np.ndarray) -> np.ndarray:
    return _CRUDE_DAYS.shift(_first_day(delivery - MONTH) + 24 * DAY, -3)


def _grain(delivery: np.ndarray) -> np.ndarray:
    until_1999 = _from_month_end(CBOT, months_before=0, place=8)(delivery)
    before_the_15th = CBOT.shift(_first_day(delivery) + 13 * DAY)
    return np.where(delivery < np.datetime64("2000-01"), until_1999, before_the_15th)


def _lumber(delivery: np.ndarray) -> np.ndarray:
    return CBOT.shift(_first_day(delivery) + 14 * DAY)


def _brent(delivery: np.ndarray) -> np.ndarray:
    mid_month = ENGLAND.shift(_first_day(delivery) - 15 * DAY, -1)
    month_end = _from_month_end(ENGLAND, months_before=2, place=1)(delivery)
    february = delivery.astype(int) % 12 == 1  # would expire on the eve of the New Year
    month_end = np.where(february, ENGLAND.shift(month_end, -1), month_end)
    return np.where(delivery < np.datetime64("2016-03"), mid_month, month_end)


def _vix(delivery: np.ndarray) -> np.ndarray:
    third_friday = np.busday_offset(_first_day(delivery + MONTH), 2, "forward", weekmask="Fri")
    return CFE.shift(CFE.shift(third_friday) - 30 * DAY)


PRODUCTS = (
    Product(("CL",), "WTI crude oil", _wti, NYMEX, 2007),
    Product(("NG",), "Henry Hub natural gas", _gas, NYMEX, 2007),
    Product(("HO",), "heating oil", _refined, NYMEX, 1995),
    Product(("RB",), "RBOB gasoline", _refined, NYMEX, 2007),
    Product(("HU",), "unleaded gasoline", _refined, NYMEX, None),
    Product(("BRN", "CO", "LCO", "B"), "ICE Brent crude oil", _brent, ICE_EUROPE, 2016),
    Product(("ZC", "C"), "CBOT corn", _grain, CBOT, 1997, "HKNUZ"),
    Product(("ZW", "W"), "CBOT wheat", _grain, CBOT, 1997, "HKNUZ"),
    Product(("KE", "KW"), "Kansas City wheat", _grain, CBOT, 2014, "HKNUZ"),
    Product(("ZO", "O"), "CBOT oats", _grain, CBOT, 1997, "HKNUZ"),
    Product(("ZR", "RR"), "CBOT rough rice", _grain, CBOT, 1997, "FHKNUX"),
    Product(("ZS", "S"), "CBOT soybeans", _grain, CBOT, 1995, "FHKNQUX"),
    Product(("ZM", "SM"), "CBOT soybean meal", _grain, CBOT, 1995, "FHKNQUVZ"),
    Product(("ZL", "BO"), "CBOT soybean oil", _grain, CBOT, 1995, "FHKNQUVZ"),
    Product(("HG",), "COMEX copper", _metal, COMEX, 1996, main_months="HKNUZ"),
    Product(("GC",), "COMEX gold", _metal, COMEX, 1996, main_months="GJMQVZ", sparse=True),
    Product(("SI",), "COMEX silver", _metal, COMEX, 1996, main_months="HKNUZ", sparse=True),
    Product(("VX", "UX", "VIX"), "VIX futures", _vix, CFE, None),
)
# These date the forecasts of three data sets. No label spells their symbols, so no file takes them.
_OF_DATASETS = (
    Product(("ICE:KC",), "ICE coffee", _from_month_end(ICE_US, 0, 9), ICE_US, None, "HKNUZ"),
    Product(("CME:LB",), "CME lumber", _lumber, CBOT, None, "FHKNUX"),
    Product(("CME:LC",), "CME live cattle", _from_month_end(CBOT, 0, 1), CBOT, None, "GJMQVZ"),
)
_BY_SYMBOL = {symbol: product for product in PRODUCTS + _OF_DATASETS for symbol in product.symbols}


def find_product(symbol: str) -> Product | None:
    return _BY_SYMBOL.get(symbol)


def listed_months(first: int, last: int, letters: str) -> np.ndarray:
    """Return the months since 1970, from ``first`` to ``last``, that have one of these letters."""
    months = np.arange(first, last + 1)
    return months[np.isin(months % 12, [MONTH_LETTERS.index(letter) for letter in letters])]


def nearest(listed: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Return the position in a sorted list of the day nearest to each."""
    return np.searchsorted((listed[1:] + listed[:-1]) / 2, days)
