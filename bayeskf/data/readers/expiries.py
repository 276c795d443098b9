"""Expiries for labels that come without maturities: from a table or by the exchange's rule."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock, exchanges
from bayeskf.data.calendars.contract_codes import Code, parse_codes
from bayeskf.data.grid import date_label
from bayeskf.data.readers import long, records, sources
from bayeskf.data.readers.records import Records
from bayeskf.data.readers.request import Request, listing, shown
from bayeskf.exceptions import DataError

APPROXIMATE = "approximate"
# The rules were checked against real expiries from these years on.
_CHECKED_FROM = {"CL": 2007, "NG": 2007, "HO": 1995}


@dataclass(frozen=True)
class ExpiryTable:
    labels: list[str]  # one for each expiry, or none
    days: np.ndarray


def find_expiries(found: Records, codes: list[Code], request: Request) -> np.ndarray:
    """Return the expiry of each entry in days since 1970, NaN where there is none."""
    approximate = isinstance(request.expiries, str) and request.expiries == APPROXIMATE
    by_rule = request.expiries is None or approximate
    unreadable = [t for t, c in zip(found.labels, codes, strict=True) if not (c.rank or c.month)]
    if not found.dated or not codes or (by_rule and unreadable):
        reason = f"{listing(unreadable, 4)} cannot be read as a rank or a delivery month"
        raise DataError(
            f"There are no maturities, and {reason if unreadable else 'no dated contracts'}. Pass "
            "maturities= or expiries=, or say which columns to read with columns=."
        )
    if not approximate and any(code.rank for code in codes):
        _note_weekends(found, request)
    if not by_rule:
        return _from_table(found, codes, _read_table(request, found.product), request)

    if approximate:
        request.note("expiries approximated as the 15th of the delivery month, every month listed")
    elif found.product in exchanges.PRODUCTS:
        request.note(f"expiries by the exchange's rule for {exchanges.PRODUCTS[found.product]}")
        since = _CHECKED_FROM.get(found.product)
        if since and clock.to_days(found.ticks).min() < np.datetime64(f"{since}-01-01"):
            request.note(f"that is today's rule: before {since} it may be some days off")
    else:
        what = f"no expiry rule for {found.product!r}" if found.product else "no product named"
        raise DataError(
            f"There are no maturities, and there is {what}. Pass expiries= (a table of last "
            'trading days), maturities=, or expiries="approximate". For '
            f"{', '.join(exchanges.PRODUCTS)}, product= is enough."
        )

    def expiry(months: np.ndarray) -> np.ndarray:
        delivery = months.astype("M8[M]")
        if approximate:
            return delivery.astype("M8[D]").astype(float) + 14
        return exchanges.last_trading_days(found.product, delivery).astype(float)

    months = _months(found.ticks)
    listed = expiry(np.arange(months.min() - 1, months.max() + 1003))
    ranks = np.array([code.rank or 1 for code in codes])[found.columns]
    days = listed[np.searchsorted(listed, found.ticks) + ranks - 1]
    named = np.array([bool(code.month) for code in codes])[found.columns]
    if named.any():
        where, delivery = pd.factorize(_delivery_months(codes, found.columns, months)[named])
        days[named] = expiry(delivery)[where]
    late = (days < found.ticks) & ~np.isnan(found.prices)
    if approximate:
        # Some contracts trade to the end of their month: those expire on their last quote.
        last = pd.Series(np.where(late, found.ticks, np.nan)).groupby(days).transform("max")
        days = np.where(last <= days + 16, last, days)
        late &= days < found.ticks
    for cell in np.flatnonzero(late)[:1]:
        raise DataError(
            f"{found.labels[found.columns[cell]]} is quoted on {_day(found.ticks[cell])}, but its "
            f"expiry works out as {_day(days[cell])}. Remove quotes that were carried on after "
            "expiry, or pass a table as expiries=."
        )
    return days


def _note_weekends(found: Records, request: Request) -> None:
    weekend = found.ticks[clock.is_weekend(found.ticks) & ~np.isnan(found.prices)]
    if len(weekend):
        request.note(
            f"ranks are dated at weekends, first {_day(weekend.min())}: if these are Friday's "
            "prices, date them so, or a Friday expiry gives them the next contract"
        )


def _day(tick: float) -> str:
    return date_label(np.datetime64(int(tick), "D"))


def _months(days: np.ndarray) -> np.ndarray:
    return clock.to_days(days).astype("M8[M]").astype(int)


def _delivery_months(codes: list[Code], columns: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return months since 1970. A short year is the first that fits the month ``seen`` in."""
    written = np.array([(int(c.year or 0) - 1970) * 12 + (c.month or 1) - 1 for c in codes])[
        columns
    ]
    cycle = np.array([12 * 10 ** len(code.year) for code in codes])[columns]
    # Looking back a little makes a stale quote an error, not a contract decades away.
    earliest = seen - np.select([cycle == 120, cycle == 1200], [2, 600], 60_000)
    return earliest + (written - earliest) % cycle


def _read_table(request: Request, product: str) -> ExpiryTable:
    source: Any = request.expiries
    if isinstance(source, pd.Series):
        source = source.tolist() if source.index.dtype.kind in "iu" else dict(source.items())
    if isinstance(source, Mapping):
        source = pd.DataFrame({"contract": list(source), "expiry": list(source.values())})
    elif isinstance(source, list | tuple | np.ndarray | pd.Index):
        source = pd.DataFrame({"expiry": list(source)})
    inner = replace(request, columns=None, sheet=None, product=product or None, notes=[])
    with sources.naming(source, "expiries"):
        table = long.named_by_contents(sources.side_table(source, inner), inner)
        table, _ = long.one_product(table, inner)
        column = table.one("expiry", inner)
        if column is None:
            dated = [k for k, c in enumerate(table.columns) if records.spells_dates(c)]
            if len(dated) != 1:
                raise DataError(
                    f'No one column of {listing(table.header)} is the expiry. Name it "expiry".'
                )
            column = dated[0]
        days = records.read_days(table, column, records.date_style(table, [column], inner), inner)
        label_columns = long.contract_columns(table, inner)
        if not label_columns and len(table.header) == 2:
            label_columns = [1 - column]
        positions, labels = long.read_labels(table, label_columns)
        known = ~np.isnan(days)
        if labels and len(roots := {code.root for code in parse_codes(labels)} - {""}) > 1:
            if product not in roots:
                raise DataError(
                    f"It has several products, {listing(sorted(roots))}. Pass product=."
                )
            known &= np.array([code.root == product for code in parse_codes(labels)])[positions]
        if not known.any():
            raise DataError("It holds no dates.")
    return ExpiryTable([labels[k] for k in positions[known]] if labels else [], days[known])


def _from_table(
    found: Records, codes: list[Code], table: ExpiryTable, request: Request
) -> np.ndarray:
    theirs = parse_codes(table.labels)
    other = {code.root for code in theirs if code.month} - {"", found.product}
    if found.product and other and len(found.product) > 1:
        raise DataError(f"The expiries are for {listing(other)}, the prices for {found.product!r}.")
    by_label: dict[str, set[float]] = {}
    by_month: dict[int, set[float]] = {}
    months = _delivery_months(theirs, np.arange(len(theirs)), _months(table.days[: len(theirs)]))
    for label, code, month, day in zip(table.labels, theirs, months, table.days, strict=False):
        if code.month:
            by_month.setdefault(int(month), set()).add(day)
        by_label.setdefault(label.casefold(), set()).add(day)

    days = np.full(len(found.ticks), np.nan)
    delivery = _delivery_months(codes, found.columns, _months(found.ticks))
    is_rank = all(code.rank for code in codes)
    if is_rank and not all(label.casefold() in by_label for label in found.labels):
        return _by_rank(found, codes, np.unique(table.days))
    quoted = ~np.isnan(found.prices)
    groups = pd.DataFrame({"column": found.columns, "month": delivery})[quoted]
    groups.loc[~np.array([bool(c.month) for c in codes])[groups["column"]], "month"] = 0
    for (column, month), cells in groups.groupby(["column", "month"]).groups.items():
        label = found.labels[column]
        options = by_month.get(month) if codes[column].month else None
        options = options or by_label.get(label.casefold(), set())
        if len(options) != 1:
            problem = "several expiries" if options else "no expiry"
            raise DataError(f"The table has {problem} for {shown(label)}. Give it exactly one.")
        days[cells] = next(iter(options))
    request.note("expiries from the table")
    return days


def _by_rank(found: Records, codes: list[Code], listed: np.ndarray) -> np.ndarray:
    """Count along the table, which must then skip no contract."""
    places = np.searchsorted(listed, found.ticks)
    places += np.array([code.rank or 1 for code in codes])[found.columns] - 1
    for cell in np.flatnonzero((places >= len(listed)) & ~np.isnan(found.prices))[:1]:
        raise DataError(
            f"The expiries end on {_day(listed[-1])}, too soon for "
            f"{found.labels[found.columns[cell]]} on {_day(found.ticks[cell])}. Add later ones."
        )
    gaps = np.diff(listed)
    usual = np.quantile(gaps, 0.8, method="lower") if len(gaps) else np.inf
    if listed[0] - found.ticks.min() > 1.15 * gaps.max(initial=0) > 0:
        raise DataError(
            f"The expiries start on {_day(listed[0])}, long after the first date, "
            f"{_day(found.ticks.min())}. Add the earlier ones, or the last before that date."
        )
    needed = (listed[1:] >= found.ticks.min()) & (np.arange(len(gaps)) < places.max())
    # A gap that comes back every year is the listing's own, as in the grains.
    for k in np.flatnonzero((gaps > 1.7 * usual) & needed):
        if not (abs(abs(listed[:-1] - listed[k]) - 365) < 15)[gaps > 1.7 * usual].any():
            raise DataError(
                f"The expiries jump from {_day(listed[k])} to {_day(listed[k + 1])}. Ranks are "
                "counted along them, so add the missing contract, or pass maturities=."
            )
    return np.r_[listed, np.nan][places.clip(max=len(listed))]
