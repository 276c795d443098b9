"""A product's calendar, applied to a panel only as far as the panel's own history bears it out."""

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.exchanges import business_days
from bayeskf.data.calendars.products import MONTH_LETTERS, Product, listed_months, nearest

# Revised expiries, and those implied by a count of business days, lie this close to the rule's.
NEAR_DAYS = 5
_RECENT_EXPIRIES = 13


def follows_rule(product: Product, known: np.ndarray) -> bool:
    """Return whether most of a panel's latest expiries, given in order, are exactly the rule's."""
    recent = known[-60:]
    return bool(np.isin(recent, _by_rule(product, recent, product.months)).mean() >= 0.8)


def trading_days(product: Product | None, dates: pd.Index) -> np.busdaycalendar:
    """Return the exchange's days, or every weekday if the panel has rows on most holidays."""
    if product is None or not clock.is_dated(dates):
        return np.busdaycalendar()
    calendar, days = business_days(product.trading_days), clock.to_days(clock.to_ticks(dates))
    passed = calendar.holidays[(calendar.holidays >= days[0]) & (calendar.holidays <= days[-1])]
    return np.busdaycalendar() if 2 * np.isin(passed, days).sum() > len(passed) else calendar


def listed_expiries(product: Product | None, known: np.ndarray) -> np.ndarray | None:
    """Return the rule's expiries for the delivery months that a panel holds, far into the future.

    ``known`` are the panel's own, in order. The result is None if they are not the rule's.
    """
    if product is None:
        return None
    recent = known[-_RECENT_EXPIRIES:]
    # A lone contract does not show that the months beside it are skipped.
    main = [product.main_months] if len(recent) > 2 or product.sparse else []
    choices = [*main, product.months] if product.sparse else [product.months, *main]
    fitting = []
    for letters in filter(None, (*choices, MONTH_LETTERS)):
        listed = _by_rule(product, known, letters)
        places = nearest(listed, recent)
        if (abs(listed[places] - recent) <= NEAR_DAYS).all():
            if (np.diff(places) == 1).all():
                return listed
            fitting.append(listed)
    return fitting[0] if fitting else None


def _by_rule(product: Product, around: np.ndarray, letters: str) -> np.ndarray:
    first, last = clock.to_months(around[[0, -1]])
    return product.expiries(listed_months(first - 120, last + 1200, letters))
