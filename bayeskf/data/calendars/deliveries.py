"""Delivery months: which one a cell holds, when one expires, and its exchange code.

A month is a count since January 1970, held as a float so that NaN can say that it is unknown.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.continuation import later_expiries
from bayeskf.data.calendars.labels import parse_codes
from bayeskf.data.calendars.listing import NEAR_DAYS, follows_rule
from bayeskf.data.calendars.products import MONTH_LETTERS, Product, listed_months, nearest
from bayeskf.data.calendars.schedule import Schedule, last_expiries

_DAYS_A_MONTH = 365.25 / 12
_RECENT = 24  # contracts


def ruled_months(product: Product, expiries: np.ndarray) -> np.ndarray:
    """Return the month that expires by the rule within a few days of each expiry, or NaN."""
    known = ~np.isnan(expiries)
    months = np.full(expiries.shape, np.nan)
    if known.any():
        around = clock.to_months(expiries[known])
        listed = listed_months(around.min() - 12, around.max() + 15, product.months)
        days = product.expiries(listed)
        places = nearest(days, expiries[known])
        near = abs(days[places] - expiries[known]) <= NEAR_DAYS
        months[known] = np.where(near, listed[places], np.nan)
    return months


def by_rule(product: Product | None, schedule: Schedule, sure: bool = False) -> np.ndarray | None:
    """Return each cell's month, if the expiries are the rule's or are ``sure`` to be true ones."""
    rolling = np.where(schedule.constant, np.nan, schedule.expiries)
    expiry_of = last_expiries(schedule.ids, rolling)
    known = np.unique(expiry_of[~np.isnan(expiry_of)])
    if product is None or not len(known) or not (sure or follows_rule(product, known)):
        return None
    return ruled_months(product, expiry_of)[schedule.ids]


def by_contract(ids: np.ndarray, months: np.ndarray) -> np.ndarray:
    """Return the months with each given to every cell of its contract, unless it has several."""
    known = ~np.isnan(months) & (ids >= 0)
    lowest, highest = np.full((2, ids.max() + 2), np.nan)
    np.fmin.at(lowest, ids[known], months[known])
    np.fmax.at(highest, ids[known], months[known])
    return np.where(lowest == highest, lowest, np.nan)[ids]


def by_expiry(schedule: Schedule, expiries: np.ndarray, months: Mapping[float, int]) -> np.ndarray:
    """Return the months of the contracts for which a table has one of these expiries."""
    stated = pd.Series(months, dtype=float).reindex(expiries.ravel()).to_numpy()
    return by_contract(
        schedule.ids, np.where(schedule.constant, np.nan, stated.reshape(expiries.shape))
    )


class History(NamedTuple):
    """The contracts whose months a panel knows, in order, and through them the others."""

    months: np.ndarray
    expiries: np.ndarray  # days since 1970
    product: Product | None  # if its rule gives the latest of them

    @classmethod
    def of(cls, schedule: Schedule, cells: np.ndarray, product: Product | None) -> "History":
        months, expiries = (last_expiries(schedule.ids, x) for x in (cells, schedule.expiries))
        known = ~np.isnan(months)
        months, first = np.unique(months[known], return_index=True)
        expiries = expiries[known][first]
        agrees = product and np.mean((ruled_months(product, expiries) == months)[-_RECENT:]) >= 0.8
        return cls(months, expiries, product if agrees else None)

    @property
    def letters(self) -> str:
        """The months that are listed, as far as is known."""
        seen = {MONTH_LETTERS[int(month) % 12] for month in self.months}
        if self.product:
            seen |= set(self.product.months)
        elif np.ptp(self.months) < 11:
            return MONTH_LETTERS
        return "".join(letter for letter in MONTH_LETTERS if letter in seen)

    def months_of(self, expiries: np.ndarray) -> np.ndarray:
        """Return the months of contracts that continue the panel's own, or NaN."""
        if self.product:
            return ruled_months(self.product, expiries)
        place = (expiries - self._lead()) / _DAYS_A_MONTH
        return np.where(abs(place - np.rint(place)) < 1 / 3, np.rint(place), np.nan)

    def expiry_of(self, month: int) -> float:
        """Return a month's expiry: the panel's own, the rule's, or one in the panel's pattern."""
        if month in self.months:
            return float(self.expiries[self.months == month][0])
        if self.product:
            return float(self.product.expiries(np.array([month]))[0])
        usual = np.rint(month * _DAYS_A_MONTH + self._lead())
        # The day that `Panel.ahead` will give it, if it ever rolls into a column.
        later = later_expiries(np.unique(self.expiries), usual + _DAYS_A_MONTH)
        if len(found := later[self.months_of(later) == month]):
            return float(found[0])
        return float(np.busday_offset(clock.to_days(np.array([usual])), 0, "backward").view(int)[0])

    def _lead(self) -> float:
        return float(np.median((self.expiries - self.months * _DAYS_A_MONTH)[-_RECENT:]))


def roots_of(labels: pd.Index, product: Product | None, named: bool) -> list[str]:
    """Return the roots that a panel's codes may have, the one to show first. There may be none."""
    if named and all(re.fullmatch(r".+[0-9]{2}", label) for label in labels):
        own = {labels[0][:-2]} - {"F"}  # as `rank_label` spelled them
    else:
        own = {code.root for code in parse_codes(labels) if code.rank or code.month} - {""}
    if product is None:
        return list(own) if len(own) == 1 else []
    symbols = [symbol.rpartition(":")[2] for symbol in product.symbols]
    return sorted(symbols, key=lambda symbol: symbol not in own)


def to_period(month: float) -> pd.Period:
    return pd.Period(ordinal=int(month), freq="M")


def code_of(roots: list[str], month: float) -> str:
    """Spell a month as "NGF26", or as "2026-01" if the product has no name."""
    period = to_period(month)
    letter = MONTH_LETTERS[period.month - 1]
    return f"{roots[0]}{letter}{period.year % 100:02d}" if roots else str(period)
