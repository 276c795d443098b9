"""The days of an average, the contract that is read on each, and what is known already."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeskf.data import Panel
from bayeskf.data.calendars import clock
from bayeskf.data.calendars.listing import trading_days
from bayeskf.data.contracts import (
    Contract,
    contracts_of,
    nearest_contracts,
    quotes_of,
    split_strips,
)
from bayeskf.data.limits import MAX_YEARS
from bayeskf.data.panel import parts_of
from bayeskf.data.selection import bounds
from bayeskf.exceptions import DataError, ModelError

NEAREST = "nearest"
_ROUNDING = 1e-6 * clock.DAYS_A_YEAR  # of maturities that were written to six decimals


class Period(NamedTuple):
    """The average is ``known`` plus the sum of ``weights`` times the prices on ``days``."""

    named: Contract  # what is averaged, for a result's labels
    contracts: list[Contract]  # the K that are still to be read
    days: np.ndarray  # (n,) since 1970, after the panel's last date
    weights: np.ndarray  # (n, K)
    known: float
    past: np.ndarray  # the days that gave it

    @property
    def attrs(self) -> dict[str, object]:
        """What a result says of it."""
        days = np.r_[self.past, self.days]
        span = " to ".join(map(clock.day_label, days[[0, -1]]))
        return {"average": span, "fixings": len(days), "past_fixings": len(self.past)}


def is_nearest(key: object) -> bool:
    """Return whether a key stands for the nearest contract as it rolls."""
    return isinstance(key, str) and key == NEAREST


def period_of(panel: Panel, key: object, average: object) -> Period:
    """Return the period that `price_option` was given, or raise what is wrong with it."""
    days, today = _fixing_days(panel, average), clock.to_ticks(panel.dates)[-1]
    if is_nearest(key):
        named, read = Contract(NEAREST), nearest_contracts(panel, days)
    else:
        (named,) = contracts_of(panel, [key])
        _require_lasting(named, days)
        read = [named] * len(days)
    past = days <= today
    known = _known_prices(panel, read[: past.sum()], days[past]).sum() / len(days)
    contracts, weights = split_strips(distinct := list(dict.fromkeys(read[past.sum() :])))
    weights = weights[[distinct.index(x) for x in read[past.sum() :]]] / len(days)
    return Period(named, contracts, days[~past], weights, float(known), days[past])


def _fixing_days(panel: Panel, average: object) -> np.ndarray:
    """Return the exchange's trading days in the period, and any others that the panel has."""
    if not isinstance(average, tuple | list) or len(average) != 2:
        raise ModelError(
            "average must be the first and the last day of a period, such as ('2025-07-01', "
            f"'2025-07-31'), or its first and last month; got {average!r}."
        )
    if not clock.is_dated(dates := panel.dates):
        raise DataError("An average is over trading days, and time in this panel is numeric.")
    ends = [bounds(dates, x, "Each end of average")[k] for k, x in enumerate(average)]
    first, last = clock.to_ticks(pd.Index(ends))
    span, ticks = f"from {clock.day_label(first)} to {clock.day_label(last)}", clock.to_ticks(dates)
    if last < first:
        raise DataError(f"The period runs backwards, {span}.")
    if last - ticks[-1] > MAX_YEARS * clock.DAYS_A_YEAR:
        raise DataError(f"The period {span} ends over {MAX_YEARS} years ahead.")
    days = np.arange(first, last + 1)
    if clock.is_weekend(ticks).mean() < 1 / 7 or np.median(np.diff(ticks, prepend=0)) > 1:
        calendar = trading_days(parts_of(panel).product, dates)
        days = days[np.is_busday(clock.to_days(days), busdaycal=calendar) | np.isin(days, ticks)]
    if not len(days):
        raise DataError(f"There is no trading day {span}.")
    if days[-1] <= ticks[-1]:
        raise ModelError(
            f"The period {span} is over by the panel's last date, {clock.day_label(ticks[-1])}. "
            "The option is worth its payoff, and needs no model."
        )
    return days


def _require_lasting(named: Contract, days: np.ndarray) -> None:
    first = split_strips([named])[0][0]
    if first.expiry is None:
        raise DataError(
            f"{first.label} is a constant maturity, which is another contract on each day. An "
            "average needs a contract with an expiry."
        )
    if days[-1] > first.expiry + _ROUNDING:
        raise DataError(
            f"The period ends on {clock.day_label(days[-1])}, and so outlives {first.label}, which "
            f"expires on {clock.day_label(first.expiry + _ROUNDING)}. End it by then, or average "
            f"a later contract or {NEAREST!r}."
        )


def _known_prices(panel: Panel, read: Sequence[Contract], days: np.ndarray) -> np.ndarray:
    """Return each past day's quote of its contract."""
    ticks, prices = clock.to_ticks(panel.dates), np.full(len(days), np.nan)
    rows = np.searchsorted(ticks, days)
    for contract in dict.fromkeys(read):
        own = np.array([x == contract for x in read]) & (ticks[rows] == days)
        prices[own] = quotes_of(panel, [contract], rows[0])[rows[own] - rows[0], 0]
    for k in np.flatnonzero(np.isnan(prices))[:1]:
        lacks, remedy = f"no quote of {read[k].label} on that date", "Add the quote"
        if ticks[rows[k]] != days[k]:
            lacks, remedy = "no such date", "Give the panel every trading day of the period"
            if parts_of(panel).product is None:
                remedy += ", or read it with product= if that was a holiday"
        raise DataError(
            f"The average needs the fixing of {clock.day_label(days[k])}, and the panel has "
            f"{lacks}. {remedy}."
        )
    return prices
