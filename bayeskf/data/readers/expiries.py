"""Expiries for labels that come without maturities: from a table, by rule, or approximate."""

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.clock import day_label
from bayeskf.data.calendars.products import (
    MONTH_LETTERS,
    PRODUCTS,
    Product,
    find_product,
    listed_months,
)
from bayeskf.data.readers import expiry_tables
from bayeskf.data.readers.approximate import approximated
from bayeskf.data.readers.expiry_rules import by_rule, delivery_of, is_named
from bayeskf.data.readers.expiry_tables import ExpiryTable
from bayeskf.data.readers.identity import is_chinese
from bayeskf.data.readers.records import MONTHLY, Records
from bayeskf.data.readers.request import APPROXIMATE, Request, listing, price_columns
from bayeskf.data.refusal import Refusal, Remedy, each
from bayeskf.exceptions import DataError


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
        return approximated(found, product, request)
    if product is None:
        raise _no_rule(found)
    return by_rule(found, product, {}, request)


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
    wanted = [found.headers.get(t, "") for t, ok in zip(found.labels, usable, strict=True) if ok]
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
    alike = [p for p in PRODUCTS if len(found.product) > 3 and found.product in p.name.upper()]
    if alike:
        hints = ", ".join(f'product="{p.symbol}" for {p.name}' for p in alike)
        cause = f"no expiry rule under the name {found.product!r}. Pass {hints}. Otherwise: {ways}"
        remedies = [*each("product", [p.symbol for p in alike]), *remedies]
    elif found.product:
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


def _from_table(
    found: Records, table: ExpiryTable, product: Product | None, request: Request
) -> np.ndarray:
    by_label, by_month = table.by_label(), table.by_month(product)
    labelled = all(label.casefold() in by_label for label in found.labels)
    if all(code.rank for code in found.codes) and not labelled:
        return _ranks_from_table(found, table, product, request)

    named, quoted = is_named(found), ~np.isnan(found.prices)
    delivery = np.where(named, delivery_of(found), 0)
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
        return by_rule(found, product, given, request)
    request.note("expiries from the table")
    return days


def _ranks_from_table(
    found: Records, table: ExpiryTable, product: Product | None, request: Request
) -> np.ndarray:
    """Count ranks along a table that is the whole listing; let any other correct the rule."""
    listed, by_month = np.unique(table.days), table.by_month(product)
    if not (product and by_month):
        if request.month_letters:
            raise DataError("Ranks are counted along this table. Leave delivery_months= out.")
        request.note("ranks counted along the table of expiries")
        return expiry_tables.count_along(found, listed)
    if request.month_letters:
        return by_rule(found, product, by_month, request)
    try:
        counted = expiry_tables.count_along(found, listed)
    except DataError:
        if _own_months(by_month, product, least=4):
            raise
        return by_rule(found, product, by_month, request)

    months = np.array(sorted(by_month))
    skips = len(listed_months(months[0], months[-1], product.months)) > len(months)
    first_listed = listed_months(months[0] - 12, months[0] - 1, product.months)[-1:]
    skips |= bool(product.expiries(first_listed)[0] >= found.ticks.min())
    # Months with labels are more often corrections, unless the product's vendors skip some.
    least = 4 if table.labels and not product.main_months else 1
    whole = not skips or product.sparse or _own_months(by_month, product, least=least)
    if skips and not product.sparse:
        taken = "the whole listing" if whole else "corrections of the rule"
        request.doubt(
            f"the expiries skip months that {product.name} lists, and were taken for {taken}: "
            "delivery_months= says which months the ranks count"
        )
    if not whole:
        return by_rule(found, product, by_month, request)
    request.note("ranks counted along the table of expiries")
    return counted


def _own_months(by_month: dict[int, float], product: Product, least: int) -> bool:
    """Return whether a table keeps to at least so many months of the year, and skips the rest."""
    months = np.array(sorted(by_month))
    letters = "".join(MONTH_LETTERS[k] for k in np.unique(months % 12))
    unbroken = len(listed_months(months[0], months[-1], letters)) == len(months)
    skips = len(listed_months(months[0], months[-1], product.months)) > len(months)
    return unbroken and skips and len(letters) >= least
