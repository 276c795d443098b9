"""Expiries for labels that come without maturities: from a table, by rule, or approximate."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.clock import day_label
from bayeskf.data.calendars.contract_codes import month_label
from bayeskf.data.calendars.labels import delivery_months
from bayeskf.data.calendars.products import (
    MONTH_LETTERS,
    PRODUCTS,
    Product,
    find_product,
    listed_months,
)
from bayeskf.data.readers import approximate, expiry_tables
from bayeskf.data.readers.expiry_tables import CORRECTION_DAYS, ExpiryTable
from bayeskf.data.readers.identity import is_chinese
from bayeskf.data.readers.records import MONTHLY, Records
from bayeskf.data.readers.request import APPROXIMATE, Request, listing, price_columns, shown
from bayeskf.data.refusal import Refusal, Remedy, each
from bayeskf.exceptions import DataError

# Old rules differed from today's by up to this many weekdays.
_LATE_WEEKDAYS = 5
_FARTHEST_YEARS = 30

Expiry = Callable[[np.ndarray], np.ndarray]  # from months since 1970 to days since 1970


def find_expiries(
    found: Records, product: Product | None, table: ExpiryTable | None, request: Request
) -> np.ndarray:
    """Return the expiry of each entry in days since 1970, NaN where there is none."""
    _refuse_unreadable(found, table)
    if not request.approximate and any(code.rank for code in found.codes):
        _note_weekends(found, request)
    if MONTHLY in request.notes:
        request.doubt(
            "maturities are counted from each month's last day, which the file does not state"
        )
    if table is not None:
        return _from_table(found, table, product, request)
    if request.approximate:
        return _approximated(found, product, request)
    if product is None:
        raise _no_rule(found)
    return _by_rule(found, product, {}, request)


def _refuse_unreadable(found: Records, table: ExpiryTable | None) -> None:
    if not found.dated or not found.codes:
        lacking = "no column names the contract" if found.dated else "there are no dates"
        raise DataError(
            f"There are no maturities, and {lacking} to work them out from. Add a maturity column, "
            "or pass maturities=."
        )
    given = table.by_label() if table else {}
    usable = [
        bool(code.rank or code.month) or label.casefold() in given
        for label, code in zip(found.labels, found.codes, strict=True)
    ]
    quoted = np.isin(np.arange(len(usable)), found.columns[~np.isnan(found.prices)])
    needed = quoted if table else np.ones_like(quoted)
    others = [
        t for t, ok, used in zip(found.labels, usable, needed, strict=True) if used and not ok
    ]
    if not others:
        return
    cause = f"{listing(others, 4)} cannot be read as a rank or a delivery month"
    cause += ", and the table has no expiry under that name" if table else ""
    wanted = [found.headers.get(t) for t, ok in zip(found.labels, usable, strict=True) if ok]
    if wanted and all(wanted):
        raise Refusal(
            f"{cause}. List the columns to read with {price_columns(wanted)}.",
            [{"columns": {"price": wanted}}],
        )
    raise DataError(
        f"{cause}. Remove those quotes, or give each label a value in maturities= or expiries=."
    )


def _no_rule(found: Records) -> Refusal:
    remedies: list[Remedy] = [{"expiries": APPROXIMATE}]
    ways = 'Pass expiries= (a table of last trading days), maturities=, or expiries="approximate".'
    if (maybe := find_product(found.product)) and not is_chinese(found):
        return Refusal(
            f"There are no maturities, and {found.product!r} need not mean "
            f'{maybe.name}. If it does, pass product="{found.product}". Otherwise: {ways}',
            [{"product": found.product}, *remedies],
        )
    if found.product:
        place = " on a Chinese exchange" if is_chinese(found) else ""
        cause = f"no expiry rule for {found.product!r}{place}. {ways}"
    else:
        symbols = ", ".join(product.symbol for product in PRODUCTS)
        cause = f"no product named. For {symbols}, product= is enough. Otherwise: {ways}"
    return Refusal(f"There are no maturities, and there is {cause}", remedies)


def _note_weekends(found: Records, request: Request) -> None:
    weekend = found.ticks[clock.is_weekend(found.ticks) & ~np.isnan(found.prices)]
    if len(weekend):
        request.note(
            f"ranks are dated at weekends, first {day_label(weekend.min())}: if these are Friday's "
            "prices, date them so, or a Friday expiry gives them the next contract"
        )


def _is_named(found: Records) -> np.ndarray:
    return np.array([bool(code.month) for code in found.codes])[found.columns]


def _delivery(found: Records) -> np.ndarray:
    return delivery_months(found.codes, found.columns, clock.to_months(found.ticks))


def _each_entry(found: Records, expiry: Expiry, letters: str) -> np.ndarray:
    """Return the expiry of each entry. Ranks count the delivery months with these letters."""
    days, named = np.empty(len(found.ticks)), _is_named(found)
    if named.any():
        where, delivery = pd.factorize(_delivery(found)[named])
        days[named] = expiry(delivery)[where]
        far = named & (days - found.ticks > 365 * _FARTHEST_YEARS) & ~np.isnan(found.prices)
        for cell in np.flatnonzero(far)[:1]:
            raise DataError(
                f"{shown(found.labels[found.columns[cell]])} reads as "
                f"{month_label(_delivery(found)[cell])}, over {_FARTHEST_YEARS} years after its "
                f"quote of {day_label(found.ticks[cell])}. Correct the label, or pass maturities=."
            )
    if not named.all():
        ranks = np.array([code.rank or 1 for code in found.codes])[found.columns]
        first, last = clock.to_months(np.array([found.ticks.min(), found.ticks.max()]))
        years = ranks.max() // len(letters) + 2
        listed = expiry(listed_months(first - 1, last + 12 * years, letters))
        if not (np.diff(listed) > 0).all():
            raise DataError(
                "The given expiries contradict each other, or put the contracts out of order. "
                "Give each contract one, and check its year."
            )
        days[~named] = listed[np.searchsorted(listed, found.ticks) + ranks - 1][~named]
    return days


def _approximated(found: Records, product: Product | None, request: Request) -> np.ndarray:
    letters = request.month_letters or (product.months if product else MONTH_LETTERS)
    named = _is_named(found)
    counted = "every month" if letters == MONTH_LETTERS else f"the months {letters}"
    counted = "" if named.all() else f", {counted} listed"
    request.note(f"expiries approximated as the 15th of the delivery month{counted}")
    if product:
        request.doubt(f"the rule for {product.name} is known: leave expiries= out for exact dates")
    elif not named.all():
        request.doubt(
            "ranks with approximate expiries can be a month or more off: give expiries= a table, "
            "or delivery_months= if not every month is listed"
        )
    days = _each_entry(found, approximate.mid_month, letters)
    if named.any():
        days[named] = approximate.by_last_quotes(found.take(named), days[named], request)
    _refuse_late(found, days, "pass a table as expiries=")
    return days


def _by_rule(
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
    named = _is_named(found)
    days = _each_entry(found, expiry, product.months if named.all() else _counted(product, request))
    if given:
        request.note(f"the table takes the rule's place for {len(given):,} of the contracts")
        for month, day in given.items():
            if abs(off := day - product.expiries(np.array([month]))[0]) > 2 * CORRECTION_DAYS:
                request.doubt(
                    f"the expiry given for {month_label(month)}, {day_label(day)}, is "
                    f"{abs(off):.0f} days from the rule's"
                )
                break
    movable = named & ~np.isin(_delivery(found), list(given))
    days = _moved_by_late_quotes(found, days, movable, product, request)
    _refuse_late(found, days, "give its expiry in expiries= if the rule is what is off", movable)
    return days


def _counted(product: Product, request: Request) -> str:
    """Return the delivery months that ranks count."""
    if product.sparse and not request.month_letters:
        raise Refusal(
            f"Some vendors' ranks of {product.name} count only the months {product.main_months}, "
            "and others also those between, which are listed near the front. Say which with "
            "delivery_months=, or pass a table as expiries=.",
            each("delivery_months", [product.main_months]),
        )
    if product.main_months and not request.month_letters:
        request.doubt(
            f"ranks were counted along every month, but some vendors count {product.main_months} "
            "alone: delivery_months= says which"
        )
    letters = request.month_letters or product.months
    if letters != MONTH_LETTERS:
        request.note(f"ranks count the months {letters}")
    return letters


def _moved_by_late_quotes(
    found: Records, days: np.ndarray, movable: np.ndarray, product: Product, request: Request
) -> np.ndarray:
    """Before the years in which a rule is exact, believe a quote that is a few days late."""
    late = movable & (days < found.ticks) & ~np.isnan(found.prices)
    if product.exact_from:
        late &= clock.to_months(days) < 12 * (product.exact_from - 1970)
    last = pd.Series(found.ticks[late]).groupby(days[late]).max()
    ruled = clock.to_days(last.index.to_numpy())
    last = last[np.busday_count(ruled, clock.to_days(last.to_numpy())) <= _LATE_WEEKDAYS]
    if last.empty:
        return days
    label = found.labels[found.columns[late & (days == last.index[0])][0]]
    more = f", and {len(last) - 1:,} more likewise" if len(last) > 1 else ""
    request.note(
        f"the expiry of {label} moved from {day_label(last.index[0])} to its last quote, "
        f"{day_label(last.iloc[0])}{more}"
    )
    moved = last.reindex(days).to_numpy()
    return np.where(movable & ~np.isnan(moved), moved, days)


def _refuse_late(
    found: Records, days: np.ndarray, remedy: str, by_rule: np.ndarray | None = None
) -> None:
    late = (days < found.ticks) & ~np.isnan(found.prices)
    if not late.any():
        return
    cell, remedies = late.argmax(), []
    if by_rule is not None and by_rule[late].all():
        last = pd.Series(found.ticks[late]).groupby(found.columns[late]).max()
        # Only a few near misses are worth offering as corrections.
        if len(last) <= 5 and (found.ticks - days)[late].max() <= CORRECTION_DAYS:
            remedies = [{"expiries": {found.labels[k]: day_label(day) for k, day in last.items()}}]
    raise Refusal(
        f"{found.labels[found.columns[cell]]} is quoted on {day_label(found.ticks[cell])}, but its "
        f"expiry works out as {day_label(days[cell])}. Remove quotes that were carried on after "
        f"expiry, or {remedy}.",
        remedies,
    )


def _from_table(
    found: Records, table: ExpiryTable, product: Product | None, request: Request
) -> np.ndarray:
    by_label, by_month = table.by_label(), table.by_month(product)
    labelled = all(label.casefold() in by_label for label in found.labels)
    if all(code.rank for code in found.codes) and not labelled:
        if product and by_month and _corrects_ranks(by_month, product, request):
            return _by_rule(found, product, by_month, request)
        if request.month_letters:
            raise DataError("Ranks are counted along this table. Leave delivery_months= out.")
        request.note("ranks counted along the table of expiries")
        return expiry_tables.count_along(found, np.unique(table.days))

    named, quoted = _is_named(found), ~np.isnan(found.prices)
    delivery = np.where(named, _delivery(found), 0)
    if not table.labels and not by_month and named.all() and quoted.any():
        by_month = expiry_tables.pair_with_months(table.days, np.unique(delivery[quoted]))
    # One-digit years come round again, so a label's expiry depends on the date too.
    recurring = any(code.month for code in table.codes)
    days, lacking = np.full(len(found.ticks), np.nan), False
    groups = pd.DataFrame({"column": found.columns, "month": delivery})[quoted]
    for (column, month), cells in groups.groupby(["column", "month"]).groups.items():
        label, is_month = found.labels[column], bool(found.codes[column].month)
        day = by_month.get(month) if is_month else None
        if day is None and not (is_month and recurring and product):
            day = by_label.get(label.casefold())
        if day is None and product and by_month and named.all():
            lacking = True
        elif day is None or np.isnan(day):
            raise expiry_tables.lacking(label, contradictory=day is not None)
        else:
            days[cells] = day
    if lacking and product:
        given = {month: day for month, day in by_month.items() if not np.isnan(day)}
        return _by_rule(found, product, given, request)
    request.note("expiries from the table")
    return days


def _corrects_ranks(by_month: dict[int, float], product: Product, request: Request) -> bool:
    """Return whether a table corrects the rule, and is not a listing of its own."""
    if request.month_letters:
        return True
    months = np.array(sorted(by_month))
    letters = "".join(MONTH_LETTERS[k] for k in np.unique(months % 12))
    unbroken = len(listed_months(months[0], months[-1], letters)) == len(months)
    # Months that come round every year, such as the quarterlies, are what the vendor counts.
    own_cycle = unbroken and 4 <= len(letters) < len(months) and letters != product.months
    whole = bool(product.main_months) and unbroken and len(months) > 3
    return not (own_cycle or whole or (product.sparse and len(months) > 3))
