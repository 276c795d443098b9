"""Last trading days by the exchange's rule, for the NYMEX energy contracts."""

from functools import cache

import numpy as np

from bayeskf.data.calendars.clock import DAY, MONTH

PRODUCTS = {
    "CL": "WTI crude oil",
    "NG": "Henry Hub natural gas",
    "HO": "heating oil",
    "RB": "RBOB gasoline",
    "HU": "unleaded gasoline",
}
# Where NYMEX's count of business days has differed from the stock exchange's.
_OPEN = ["2012-10-29", "2012-10-30"]
_CLOSED = ["1999-12-31", "2004-12-31", "2007-12-24"]
_CLOSED_FOR_GAS = ["2010-12-31"]


def last_trading_days(product: str, delivery: np.ndarray) -> np.ndarray:
    """Return the last trading day (datetime64[D]) of each delivery month (datetime64[M])."""
    if product == "CL":
        # Three business days before the 25th of the month before, or before the last one up to it.
        anchor, back = (delivery - MONTH).astype("M8[D]") + 24 * DAY, 3
    else:
        # The last business day of the month before; for gas, the third last.
        anchor, back = delivery.astype("M8[D]") - DAY, 2 if product == "NG" else 0
    return np.busday_offset(anchor, -back, roll="backward", busdaycal=_calendar(product))


@cache
def _calendar(product: str) -> np.busdaycalendar:
    import holidays

    # The library's CME calendar leaves out days with a short electronic session, such as Memorial
    # Day, which are not business days for expiries. The stock exchange's has them all.
    listed = holidays.financial_holidays("NYSE", years=range(1978, 2101))
    closed = np.setdiff1d(np.array(sorted(listed), dtype="M8[D]"), np.array(_OPEN, dtype="M8[D]"))
    # The day after Thanksgiving used not to count; the refined products were first to count it.
    years = range(1978, 2013 if product in ("CL", "NG") else 2007)
    novembers = np.array([f"{year}-11-01" for year in years], dtype="M8[D]")
    fridays = np.busday_offset(novembers, 3, roll="forward", weekmask="Thu") + DAY
    others = np.array(_CLOSED + _CLOSED_FOR_GAS * (product == "NG"), dtype="M8[D]")
    return np.busdaycalendar(holidays=np.r_[closed, fridays, others])
