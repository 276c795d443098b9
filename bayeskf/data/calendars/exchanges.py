"""The days on which exchanges close, and those that they count when they fix an expiry."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from bayeskf.data.calendars.clock import DAY

_YEARS = range(1978, 2162)


@dataclass(frozen=True)
class Calendar:
    """Business days: a list of holidays, and the days on which a market departed from it."""

    holidays: Callable[[], Iterable[object]]
    opened: tuple[str, ...] = ()
    closed: tuple[str, ...] = ()

    def also_closed(self, *days: str) -> "Calendar":
        return Calendar(self.holidays, self.opened, (*self.closed, *days))

    def shift(self, days: np.ndarray, count: int = 0) -> np.ndarray:
        """Move each day back to a business day, and from there by ``count`` business days."""
        return np.busday_offset(days, count, roll="backward", busdaycal=business_days(self))


@cache
def business_days(calendar: Calendar) -> np.busdaycalendar:
    listed, opened, closed = (
        np.array(list(days), dtype="M8[D]")
        for days in (calendar.holidays(), calendar.opened, calendar.closed)
    )
    return np.busdaycalendar(holidays=np.r_[np.setdiff1d(listed, opened), closed])


def fridays_after_thanksgiving(last_year: int) -> list[str]:
    novembers = np.array([f"{year}-11-01" for year in range(_YEARS[0], last_year + 1)], "M8[D]")
    thursdays = np.busday_offset(novembers, 3, roll="forward", weekmask="Thu")
    return [str(day) for day in thursdays + DAY]


@cache
def _new_york() -> Iterable[object]:
    import holidays

    # The library's CME calendar leaves out days with a short electronic session, such as Memorial
    # Day, which have no settlement of their own. The stock exchange's has them all.
    return holidays.financial_holidays("NYSE", years=_YEARS)


def _england() -> Iterable[object]:
    import holidays

    return holidays.country_holidays("GB", subdiv="ENG", years=_YEARS)


def _ice_europe() -> Iterable[object]:
    import holidays

    return holidays.financial_holidays("IFEU", years=_YEARS)


# A hurricane and days of mourning closed the stock exchange, but not the commodity markets.
_STOCKS_ONLY = "2007-01-02", "2012-10-29", "2012-10-30", "2018-12-05", "2025-01-09"

NYMEX = Calendar(_new_york, _STOCKS_ONLY, ("1999-12-31", "2004-12-31"))
COMEX = Calendar(_new_york, _STOCKS_ONLY)
CBOT = Calendar(_new_york, (*_STOCKS_ONLY, "2001-09-13", "2001-09-14", "2004-06-11"))
ICE_US = Calendar(_new_york, _STOCKS_ONLY)
CFE = Calendar(_new_york)
# ICE trades on most English bank holidays, but does not count them towards an expiry.
ICE_EUROPE = Calendar(_ice_europe)
ENGLAND = Calendar(_england)
