"""Expiries from delivery months: by the exchange's rule, as far as the quotes bear it out."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.clock import day_label
from bayeskf.data.calendars.grammars import month_label
from bayeskf.data.calendars.products import (
    MONTH_LETTERS,
    Product,
    listed_months,
)
from bayeskf.data.readers.request import Request
from bayeskf.data.readers.roles.records import Records
from bayeskf.data.refusal import Refusal, each
from bayeskf.data.wording import shown
from bayeskf.exceptions import DataError

# A date with no label corrects the rule's expiry that lies within this many days of it.
CORRECTION_DAYS = 10
# Old rules differed from today's by up to this many weekdays.
_LATE_WEEKDAYS = 5
_FARTHEST_YEARS = 30
# No vendor carries a dead contract, with moving prices, for this long.
_GONE_DAYS = 20

Expiry = Callable[[np.ndarray], np.ndarray]  # from months since 1970 to days since 1970


def by_rule(
    found: Records, product: Product, given: dict[int, float], request: Request
) -> np.ndarray:
    """Return the rule's expiries, but for those given by delivery month."""

    def expiry(months: np.ndarray) -> np.ndarray:
        pairs = zip(months.tolist(), product.expiries(months), strict=True)
        return np.array([given.get(month, day) for month, day in pairs])

    request.note(f"expiries by the exchange's rule for {product.name}")
    first = clock.to_months(found.ticks).min() // 12 + 1970
    if product.exact_from and first < product.exact_from:
        request.note(f"before {product.exact_from} that rule may be some days off")
    named = found.named
    letters = product.months if named.all() else _counted(product, request)
    days = each_entry(found, expiry, letters, request.serial_months)
    if given:
        request.note(f"the table takes the rule's place for {len(given):,} of the contracts")
        for month, day in given.items():
            if abs(off := day - product.expiries(np.array([month]))[0]) > 2 * CORRECTION_DAYS:
                request.doubt(
                    f"the expiry given for {month_label(month)}, {day_label(day)}, is "
                    f"{abs(off):.0f} days from the rule's"
                )
                break
    movable = named & ~np.isin(found.delivery, list(given))
    days = _moved_by_late_quotes(found, days, movable, product, request)
    if _has_short_year(found).any():
        later = _next_decade(found, days, product, request) & movable
        days[later] = expiry(found.delivery[later] + 120)
    refuse_late(found, days, "give its expiry in expiries= if the rule is what is off", movable)
    return days


def _counted(product: Product, request: Request) -> str:
    """Return the delivery months that ranks count."""
    if product.sparse and not request.month_letters:
        serial = f"3+{product.main_months}"
        raise Refusal(
            f"Some vendors' ranks of {product.name} count only the months {product.main_months}, "
            "and others also those between, which are listed near the front. Say which with "
            f'delivery_months=, where "{serial}" is three months in a row and then those, or pass '
            "a table as expiries=.",
            each("delivery_months", [product.main_months, serial]),
        )
    if product.main_months and not request.month_letters:
        request.doubt(
            f"ranks were counted along every month, but some vendors count {product.main_months} "
            "alone: delivery_months= says which"
        )
    letters = request.month_letters or product.months
    if not set(MONTH_LETTERS if request.serial_months else letters) <= set(product.months):
        raise DataError(f"{product.name} lists only {product.months}. Correct delivery_months=.")
    if letters != MONTH_LETTERS:
        request.note(f"ranks count {counted_months(letters, request.serial_months)}")
    return letters


def counted_months(letters: str, serial: int) -> str:
    """Say which delivery months ranks count."""
    if letters == MONTH_LETTERS:
        return "every month"
    return f"{serial} months in a row and then " * bool(serial) + f"the months {letters}"


def _moved_by_late_quotes(
    found: Records, days: np.ndarray, movable: np.ndarray, product: Product, request: Request
) -> np.ndarray:
    """Before the years in which a rule is exact, believe a quote that is a few days late."""
    late = movable & (days < found.ticks) & found.quoted
    if product.exact_from:
        late &= clock.to_months(days) < 12 * (product.exact_from - 1970)
    last = pd.Series(found.ticks[late]).groupby(days[late]).max()
    ruled = clock.to_days(last.index.to_numpy())
    last = last[np.busday_count(ruled, clock.to_days(last.to_numpy())) <= _LATE_WEEKDAYS]
    if last.empty:
        return days
    label = found.label(late & (days == last.index[0]))
    more = f", and {len(last) - 1:,} more likewise" if len(last) > 1 else ""
    request.note(
        f"the expiry of {label} moved from {day_label(last.index[0])} to its last quote, "
        f"{day_label(last.iloc[0])}{more}"
    )
    moved = last.reindex(days).to_numpy()
    return np.where(movable & ~np.isnan(moved), moved, days)


def _next_decade(
    found: Records, days: np.ndarray, product: Product, request: Request
) -> np.ndarray:
    """Return the entries that are of the contract ten years on, whose code has the same digit.

    Their prices move after the first contract's expiry, and go on to the end of the file.
    """
    late = (days < found.ticks) & found.quoted & _has_short_year(found)
    late &= clock.to_months(days) >= 12 * ((product.exact_from or 9999) - 1970)
    for cells in pd.Series(days[late], np.flatnonzero(late)).groupby(days[late]).groups.values():
        last = found.ticks[cells].max()
        goes_on = last == found.ticks[found.quoted].max() or last - days[cells[0]] > _GONE_DAYS
        late[cells] = goes_on and np.ptp(found.prices[cells]) > 0
    if late.any():
        request.doubt(
            f"{found.label(late)} is quoted after its expiry on {day_label(days[late][0])}, and "
            f"from then on was taken for {month_label(found.delivery[late][0] + 120)}"
        )
    return late


def _has_short_year(found: Records) -> np.ndarray:
    return np.array([len(code.year) == 1 for code in found.codes])[found.columns]


def each_entry(found: Records, expiry: Expiry, letters: str, serial: int) -> np.ndarray:
    """Return each entry's expiry. Ranks count ``serial`` months, and then those of the letters."""
    days, named = np.empty(len(found.ticks)), found.named
    if named.any():
        where, delivery = pd.factorize(found.delivery[named])
        days[named] = expiry(delivery)[where]
        far = named & (days - found.ticks > 365 * _FARTHEST_YEARS) & found.quoted
        if far.any():
            raise DataError(
                f"{shown(found.label(far))} reads as {month_label(found.delivery[far][0])}, over "
                f"{_FARTHEST_YEARS} years after its quote of {day_label(found.ticks[far][0])}. "
                "Correct the label, or pass maturities=."
            )
    if not named.all():
        ranks = found.ranks
        first, last = clock.to_months(np.array([found.ticks.min(), found.ticks.max()]))
        last += serial + 12 * (ranks.max() // len(letters) + 2)
        months = listed_months(first - 1, last, MONTH_LETTERS if serial else letters)
        listed = expiry(months)
        if not (np.diff(listed) > 0).all():
            raise DataError(
                "The given expiries contradict each other, or put the contracts out of order. "
                "Give each contract one, and check its year."
            )
        front = np.searchsorted(listed, found.ticks)
        main = np.flatnonzero(np.isin(months, listed_months(first - 1, last, letters)))
        beyond = main[np.searchsorted(main, front + serial) + (ranks - serial - 1).clip(min=0)]
        days[~named] = listed[np.where(ranks <= serial, front + ranks - 1, beyond)][~named]
    return days


def refuse_late(
    found: Records, days: np.ndarray, remedy: str, ruled: np.ndarray | None = None
) -> None:
    late = (days < found.ticks) & found.quoted
    if not late.any():
        return
    cell, remedies = late.argmax(), []
    if _has_short_year(found)[cell]:
        first, later = (month_label(found.delivery[cell] + k) for k in (0, 120))
        remedy += f". The code means {first} or {later}: four-digit years would say which"
    elif ruled is not None and ruled[late].all():
        last = pd.Series(found.ticks[late]).groupby(found.columns[late]).max()
        # Only a few near misses are worth offering as corrections.
        if len(last) <= 5 and (found.ticks - days)[late].max() <= CORRECTION_DAYS:
            remedies = [{"expiries": {found.labels[k]: day_label(day) for k, day in last.items()}}]
    raise Refusal(
        f"{found.label(late)} is quoted on {day_label(found.ticks[cell])}, but its "
        f"expiry works out as {day_label(days[cell])}. Remove quotes that were carried on after "
        f"expiry, or {remedy}.",
        remedies,
    )
