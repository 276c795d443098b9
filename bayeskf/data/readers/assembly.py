"""From records to a panel: one product, one label for each contract, and maturities in years."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.contract_codes import (
    Code,
    is_plain,
    parse_codes,
    product_symbol,
    rank_label,
)
from bayeskf.data.calendars.schedule import track
from bayeskf.data.grid import date_label
from bayeskf.data.layout import Quotes, lay_out
from bayeskf.data.limits import check_shape
from bayeskf.data.parts import Parts
from bayeskf.data.readers.expiries import find_expiries
from bayeskf.data.readers.maturities import attach_maturities
from bayeskf.data.readers.records import Records, index_of
from bayeskf.data.readers.request import Request, listing, shown
from bayeskf.data.readers.units import in_years
from bayeskf.exceptions import DataError

# Prefixes that number columns without naming a product: F1, M1, Q1, and R's V1 and X1.
_GENERIC_ROOTS = {"", "F", "M", "Q", "Y", "D", "V", "X", "T", "CAL"}


def assemble(found: Records, request: Request, default_unit: str | None = None) -> Parts:
    if request.doubtful_encodings and not "".join(found.labels).isascii():
        raise DataError(
            "The labels are in a code page that the file does not name, perhaps "
            f"{request.doubtful_encodings[0]}. Pass its encoding=."
        )
    keep_order, constant = found.shape is not None, False
    if request.maturities is not None:
        found, constant = attach_maturities(found, request)
    elif request.expiries is not None:
        found = replace(found, maturities=None, expiries=None)
    found = _one_product(found.take(~np.isnan(found.ticks)), request)
    if not len(found.ticks):
        raise DataError("There are no rows with a date and a contract.")
    found = _without_blank_weekends(found, request)
    dates, rows = index_of(found, request)

    is_spot = _spot_entries(found)
    spot = np.full(len(dates), np.nan)
    if is_spot.any():
        request.note(
            f"{listing([found.labels[found.columns[is_spot][0]]])} attached as the spot price"
        )
        spot = spot_prices(dates, rows[is_spot], found.prices[is_spot])
        found, rows = found.take(~is_spot), rows[~is_spot]

    codes = parse_codes(found.labels)
    if not constant:
        _refuse_mixed(found.labels, codes)
    worked_out = found.maturities is None and found.expiries is None
    if worked_out and (constants := _maturities_in_labels(found, codes, request)):
        found, constant, worked_out = constants, True, False
    if found.maturities is not None:
        maturities = in_years(found, found.maturities, request, default_unit)
    else:
        days = find_expiries(found, codes, request) if found.expiries is None else found.expiries
        maturities = (days - found.ticks) / clock.DAYS_A_YEAR

    if found.labels:
        merged, labels = pd.factorize(np.array(_labels(found, codes, worked_out), dtype=object))
        quotes = Quotes(dates, list(labels), rows, merged[found.columns], found.prices, maturities)
        named = False
    else:
        quotes, named = _unlabelled(dates, rows, found.prices, maturities)
    layout = lay_out(
        quotes, keep_order=keep_order, constant=constant, named=named, root=found.product
    )
    if repeats := int(np.isfinite(found.prices).sum() - np.isfinite(layout[2]).sum()):
        request.note(f"{repeats:,} repeated quote{'s' * (repeats > 1)} counted once")
    if layout[3].named:
        request.note(f"{len(quotes.labels):,} named contracts laid out by rank")
    return Parts(*layout, clock.check_rule(request.dt, dates), spot, notes=tuple(request.notes))


def spot_prices(dates: pd.Index, rows: np.ndarray, prices: np.ndarray) -> np.ndarray:
    by_row = pd.Series(prices).groupby(rows)
    lowest = by_row.min()
    for row in lowest.index[(by_row.max() > lowest) | np.isinf(lowest)][:1]:
        raise DataError(
            f"The spot price on {date_label(dates[row])} is infinite, or has duplicates that "
            "disagree. Keep one finite price a day."
        )
    return lowest.reindex(range(len(dates))).to_numpy(dtype=float, copy=True)


def _without_blank_weekends(found: Records, request: Request) -> Records:
    """Skip the weekends of a table with a row for every day, when time is counted in weekdays."""
    if not found.dated or request.dt is not None:
        return found
    weekend, quoted = clock.is_weekend(found.ticks), ~np.isnan(found.prices)
    if not weekend.any() or not quoted.any() or quoted[weekend].any():
        return found
    request.note(f"{len(np.unique(found.ticks[weekend])):,} blank weekend dates skipped")
    return found.take(~weekend)


def _one_product(found: Records, request: Request) -> Records:
    """Keep the product asked for among those that the labels name."""
    codes = parse_codes(found.labels)
    roots = {code.root for code in codes} - _GENERIC_ROOTS
    wanted = product_symbol(request.product or "")
    if wanted and wanted in {code.root for code in codes}:
        keep = np.array([code.root == wanted or code.spot for code in codes])
        keep &= np.array([not code.spot or len(roots) < 2 for code in codes])
        if others := [label for label, kept in zip(found.labels, keep, strict=True) if not kept]:
            request.note(f"{wanted} only; not used: {listing(others, 5)}")
        return replace(found.take(keep[found.columns]), product=wanted)
    # C1, C2 is as often "contract" as corn.
    loose = {"C"} if all(map(is_plain, found.labels)) else set()
    if wanted and (others := sorted(((roots - loose) | {found.product}) - {"", wanted})):
        raise DataError(
            f"There is no product {wanted!r}, only {listing(others)}. Correct product=."
        )
    if len(roots) > 1 and request.maturities is None and any(len(root) > 1 for root in roots):
        choices = listing(sorted(roots), 30)
        raise DataError(f"There are several products. Choose one with product=, from {choices}.")
    return replace(found, product=wanted or (roots.pop() if len(roots) == 1 else found.product))


def _refuse_mixed(labels: list[str], codes: list[Code]) -> None:
    """Refuse one product's ranks beside its named contracts, which would hold quotes twice."""
    ranks = {code.root: label for label, code in zip(labels, codes, strict=True) if code.rank}
    for label, code in zip(labels, codes, strict=True):
        if code.month and code.root and code.root in ranks:
            raise DataError(
                f"{shown(ranks[code.root])} is a rank and {shown(label)} a named contract. Keep "
                "one kind."
            )


def _spot_entries(found: Records) -> np.ndarray:
    """Return the spot prices that cannot be a column: beside named contracts, or undescribed."""
    codes = parse_codes(found.labels)
    futures = [code for code in codes if not code.spot]
    spots = np.array([code.spot for code in codes] or [False])
    undescribed = found.maturities is None or np.isnan(found.maturities[spots[found.columns]]).all()
    tenors = all(code.tenor is not None for code in futures)
    if tenors or not (undescribed or all(code.month for code in futures)):
        spots[:] = False
    if spots.sum() > 1:
        raise DataError(
            f"There are several spot prices: {listing(np.array(found.labels)[spots])}. List the "
            'columns to read with columns={"price": [...]}.'
        )
    return spots[found.columns]


def _maturities_in_labels(found: Records, codes: list[Code], request: Request) -> Records | None:
    """Return the records with constant maturities, if the labels spell them: 3M, Spot or 0.25."""
    if request.expiries is not None or not codes:
        return None
    if all(code.spot or code.tenor is not None for code in codes):
        if request.unit not in (None, "years"):
            raise DataError("The labels carry their own unit. Leave unit= out.")
        years = np.array([code.tenor or 0.0 for code in codes])
        return replace(found, maturities=years[found.columns], unit="years")
    if not all(label.replace(",", ".").replace(".", "", 1).isdecimal() for label in found.labels):
        return None
    if all(code.month for code in codes) or (found.product and not request.unit):
        return None
    if all(code.rank for code in codes) and not request.unit:
        raise DataError(
            f"The labels {listing(found.labels, 4)} may be ranks or maturities. For ranks pass "
            "product= or expiries=; for maturities pass unit=."
        )
    values = np.array([float(label.replace(",", ".")) for label in found.labels])
    return replace(found, maturities=values[found.columns], unit=None)


def _labels(found: Records, codes: list[Code], worked_out: bool) -> list[str]:
    """Return the labels with every spelling of one contract made the same."""
    first_spelling: dict[object, str] = {}
    labels = []
    for label, code in zip(found.labels, codes, strict=True):
        if code.rank and (worked_out or not is_plain(label)):
            label = rank_label(
                found.product if worked_out else code.root or found.product, code.rank
            )
        key = code if code.rank or code.month else label.casefold()
        labels.append(first_spelling.setdefault(key, label))
    return labels


def _unlabelled(
    dates: pd.Index, rows: np.ndarray, prices: np.ndarray, maturities: np.ndarray
) -> tuple[Quotes, bool]:
    """Tell contracts apart by their maturities alone. Return whether they roll, too."""
    for cell in np.flatnonzero(~np.isfinite(maturities) & ~np.isnan(prices))[:1]:
        raise DataError(
            f"A price on {date_label(dates[rows[cell]])} has no maturity. Give one or remove it."
        )
    known = np.isfinite(maturities)
    rows, prices, maturities = rows[known], prices[known], maturities[known]
    columns, values = pd.factorize(maturities, sort=True)
    places = pd.Series(maturities).groupby(rows).rank(method="dense").to_numpy(dtype=int) - 1
    width = places.max(initial=0) + 1
    check_shape(len(dates), width)
    if len(values) <= width or 2 * len(values) <= min(len(maturities), 3 * width):
        labels = [f"{value:.4g}Y" for value in values]
        labels = labels if len(set(labels)) == len(labels) else [f"{value}Y" for value in values]
        return Quotes(dates, labels, rows, columns, prices, maturities), False
    table = np.full((len(dates), width), np.nan)
    table[rows, places] = maturities
    columns, ids = pd.factorize(track(dates, table)[rows, places])
    labels = [f"contract {number + 1}" for number in range(len(ids))]
    return Quotes(dates, labels, rows, columns, prices, maturities), True
