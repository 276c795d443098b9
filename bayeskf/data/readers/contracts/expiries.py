"""Expiries for labels that come without maturities: from a table, by rule, or approximate."""

import numpy as np

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.clock import day_label
from bayeskf.data.calendars.products import PRODUCTS, find_product
from bayeskf.data.readers.contracts import expiry_tables
from bayeskf.data.readers.contracts.approximate import approximated, month_in_labels
from bayeskf.data.readers.contracts.expiry_rules import by_rule
from bayeskf.data.readers.contracts.expiry_tables import ExpiryTable
from bayeskf.data.readers.contracts.identity import exchange_product, is_chinese
from bayeskf.data.readers.contracts.maturities import ranks_or_tenors
from bayeskf.data.readers.request import Request
from bayeskf.data.readers.roles.records import Records
from bayeskf.data.readers.tables.table import MONTHLY
from bayeskf.data.refusal import Refusal, choose_columns, each
from bayeskf.data.wording import quoted
from bayeskf.exceptions import DataError


def find_expiries(found: Records, table: ExpiryTable | None, request: Request) -> np.ndarray:
    """Return the expiry of each entry in days since 1970, NaN where there is none."""
    product = exchange_product(found, request)
    _refuse_unreadable(found, table)
    if not request.approximate and any(code.rank for code in found.codes):
        _note_weekends(found, request)
    if MONTHLY in request.log.notes:
        request.doubt(
            "maturities are counted from each month's last day, which the file does not state"
        )
    if table is not None:
        return expiry_tables.apply(found, table, product, request)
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
    pairs = zip(found.labels, found.codes, strict=True)
    usable = [
        label for label, code in pairs if code.rank or code.month or label.casefold() in given
    ]
    needed = found.take(found.quoted).labels if table else found.labels
    others = sorted(set(needed) - set(usable), key=needed.index)
    if not others:
        return
    cause = f"{quoted(others, 4)} cannot be read as a rank or a delivery month"
    cause += ", and the table has no expiry under that name" if table else ""
    if usable and all(found.headers_of(usable)):
        raise choose_columns(cause, [found.headers_of(usable)])
    raise DataError(
        f"{cause}. Remove those quotes, or give each label a value in maturities= or expiries=."
    )


def _no_rule(found: Records) -> Refusal:
    remedies = ranks_or_tenors(found)
    if letter := month_in_labels(found):
        remedies = [remedy | {"delivery_months": letter} for remedy in remedies]
    ways = 'Pass expiries= (a table of last trading days), maturities=, or expiries="approximate".'
    if any("unit" in remedy for remedy in remedies):
        ways += " If the labels' numbers are constant maturities, pass their unit=."
    if any(code.months > 1 for code in found.codes):
        cause = "There are no maturities, and no rule dates quarters, seasons or years."
        return Refusal(f"{cause} {ways}", remedies)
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
    weekend = found.ticks[clock.is_weekend(found.ticks) & found.quoted]
    if len(weekend):
        request.note(
            f"ranks are dated at weekends, first {day_label(weekend.min())}: if these are Friday's "
            "prices, date them so, or a Friday expiry gives them the next contract"
        )
