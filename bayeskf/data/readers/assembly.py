"""From records to a panel: one product, one label for each contract, and maturities in years."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.grammars import Code, is_plain, rank_label
from bayeskf.data.calendars.labels import named_root
from bayeskf.data.calendars.listing import follows_rule, listed_expiries
from bayeskf.data.calendars.products import find_product
from bayeskf.data.calendars.schedule import Schedule, track
from bayeskf.data.grid import date_label
from bayeskf.data.layout import Quotes, lay_out
from bayeskf.data.limits import check_shape
from bayeskf.data.parts import Parts
from bayeskf.data.readers import expiry_tables, sources
from bayeskf.data.readers.expiries import find_expiries
from bayeskf.data.readers.expiry_tables import ExpiryTable
from bayeskf.data.readers.identity import (
    exchange_product,
    identify,
    is_chinese,
    refuse_mixed,
    root_by_expiries,
)
from bayeskf.data.readers.maturities import attach_maturities, attach_table
from bayeskf.data.readers.records import Records, index_of
from bayeskf.data.readers.request import Request, listing
from bayeskf.data.readers.table import Table
from bayeskf.data.readers.units import in_years
from bayeskf.data.refusal import Refusal, each
from bayeskf.exceptions import DataError


def assemble(found: Records, request: Request, default_unit: str | None = None) -> Parts:
    _refuse_doubtful_text(found, request)
    keep_order = found.shape is not None
    found, constant, side_table = _with_given(found, request)
    found = found.take(~np.isnan(found.ticks))
    if not len(found.ticks):
        raise DataError("There are no rows with a date and a contract.")
    found = _without_empty_weekends(identify(found, request), request)
    dates, rows = index_of(found, request)

    is_spot = _spot_entries(found)
    spot = np.full(len(dates), np.nan)
    if is_spot.any():
        request.note(
            f"{listing([found.labels[found.columns[is_spot][0]]])} attached as the spot price"
        )
        spot = spot_prices(dates, rows[is_spot], found.prices[is_spot])
        found, rows = found.take(~is_spot), rows[~is_spot]

    if not constant:
        refuse_mixed(found.labels, found.codes)
    worked_out = found.maturities is None and found.expiries is None
    if worked_out and (constants := _maturities_in_labels(found, found.codes, request)):
        found, constant, worked_out = constants, True, False
    if request.month_letters and not (worked_out and any(code.rank for code in found.codes)):
        request.note("delivery_months= not used: it applies to ranks that have no maturities")
    product = exchange_product(found, request)
    if found.maturities is not None:
        maturities = in_years(found, found.maturities, request, default_unit)
    else:
        days = found.expiries
        if days is None:
            days = find_expiries(found, product, _listed(side_table, found, request), request)
        maturities = (days - found.ticks) / clock.DAYS_A_YEAR

    root = named_root(found.codes)
    if root is None and not constant and (root := root_by_expiries(found, maturities)):
        found = replace(found, codes=[Code()] * len(found.codes), product=root)
    if found.labels:
        spelled = _labels(found, found.codes, worked_out)
        merged, labels = pd.factorize(np.array(spelled, dtype=object))
        quotes = Quotes(dates, list(labels), rows, merged[found.columns], found.prices, maturities)
        named = worked_out and named_root(found.codes) is not None
    else:
        quotes, named = _unlabelled(dates, rows, found.prices, maturities)
    layout = lay_out(
        quotes,
        keep_order=keep_order,
        constant=constant,
        named=named,
        monthly=root is not None,
        root=found.product or root or "",
    )
    _, _, prices, schedule = layout
    if repeats := int(np.isfinite(found.prices).sum() - np.isfinite(prices).sum()):
        request.note(f"{repeats:,} repeated quote{'s' * (repeats > 1)} counted once")
    if schedule.named:
        count = len(quotes.labels)
        request.note(f"{count:,} named contract{'s' * (count > 1)} laid out by rank")
    symbol = _calendar_symbol(found, schedule, worked_out, request)
    dt = clock.check_rule(request.dt, dates)
    return Parts(*layout, dt, spot, symbol, tuple(request.notes), tuple(request.doubts))


def _calendar_symbol(found: Records, schedule: Schedule, worked_out: bool, request: Request) -> str:
    """Return the product if the caller or the expiries confirm it, which a label does not."""
    product = find_product(found.product)
    if product is None or not found.dated or is_chinese(found):
        return ""
    if request.product or (worked_out and request.expiries is None):
        return product.symbol
    known = np.unique(schedule.expiries[~np.isnan(schedule.expiries)])
    if not len(known) or schedule.constant.all():
        return ""
    corrected = worked_out and request.has_expiry_table and exchange_product(found, request)
    agrees = (
        listed_expiries(product, known) is not None if corrected else follows_rule(product, known)
    )
    return product.symbol if agrees else ""


def _refuse_doubtful_text(found: Records, request: Request) -> None:
    label = next((label for label in found.labels if not label.isascii()), None)
    if label and (pages := request.doubtful_encodings):
        raise Refusal(
            f"The labels are in a code page that the file does not name, perhaps "
            f"{' or '.join(pages)}. Pass its encoding=.",
            each("encoding", pages),
        )


def _with_given(found: Records, request: Request) -> tuple[Records, bool, Table | None]:
    """Apply the caller's maturities or matrix of expiries, and say whether they are constants.

    Any other table of expiries is returned as it is: it needs the product and the labels' meaning.
    """
    if request.maturities is not None:
        return *attach_maturities(found, request), None
    if request.expiries is not None:
        found = replace(found, maturities=None, expiries=None)
    if not request.has_expiry_table:
        return found, False, None
    with sources.naming(request.expiries, "expiries"):
        table = expiry_tables.load(request)
        if expiry_tables.is_matrix(table, found):
            request.note("expiries from the matrix")
            return *attach_table(found, table, request.for_side_table()), None
    return found, False, table


def _listed(table: Table | None, found: Records, request: Request) -> ExpiryTable | None:
    with sources.naming(request.expiries, "expiries"):
        return None if table is None else expiry_tables.read_list(table, found.product, request)


def spot_prices(dates: pd.Index, rows: np.ndarray, prices: np.ndarray) -> np.ndarray:
    by_row = pd.Series(prices).groupby(rows)
    lowest = by_row.min()
    for row in lowest.index[(by_row.max() > lowest) | np.isinf(lowest)][:1]:
        raise DataError(
            f"The spot price on {date_label(dates[row])} is infinite, or has duplicates that "
            "disagree. Keep one finite price a day."
        )
    return lowest.reindex(range(len(dates))).to_numpy(dtype=float, copy=True)


def _without_empty_weekends(found: Records, request: Request) -> Records:
    """Skip weekend rows that are blank or all zero, when time is counted in weekdays."""
    if not found.dated or request.dt is not None:
        return found
    weekend, quoted = clock.is_weekend(found.ticks), np.nan_to_num(found.prices) != 0
    if not weekend.any() or not quoted.any() or quoted[weekend].any():
        return found
    zero = np.unique(found.ticks[weekend & (found.prices == 0)])
    if blank := len(np.unique(found.ticks[weekend])) - len(zero):
        request.note(f"{blank:,} blank weekend date{'s' * (blank > 1)} skipped")
    if len(zero):
        request.note(
            f"{len(zero):,} weekend date{'s' * (len(zero) > 1)} with every price zero skipped, "
            f"first {clock.day_label(zero[0])}"
        )
    return found.take(~weekend)


def _spot_entries(found: Records) -> np.ndarray:
    """Return the spot prices that cannot be a column: beside named contracts, or undescribed."""
    codes = found.codes
    futures = [code for code in codes if not code.spot]
    spots = np.array([code.spot for code in codes] or [False])
    undescribed = found.maturities is None or np.isnan(found.maturities[spots[found.columns]]).all()
    tenors = all(code.tenor is not None for code in futures)
    if tenors or not (undescribed or all(code.month for code in futures)):
        spots[:] = False
    if spots.sum() > 1:
        headers = np.array([found.headers.get(label, "") for label in found.labels], dtype=object)
        choices = [[*headers[~spots], one] for one in headers[spots]] if all(headers) else []
        raise Refusal(
            f"There are several spot prices: {listing(np.array(found.labels)[spots])}. List the "
            'columns to read with columns={"price": [...]}.',
            [{"columns": {"price": names}} for names in choices],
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
    months = all(code.month and not (code.numbered and request.unit) for code in codes)
    if months or (found.product and not request.unit):
        return None
    if all(code.rank for code in codes) and not request.unit:
        raise Refusal(
            f"The labels {listing(found.labels, 4)} may be ranks or maturities. For ranks pass "
            "product= or expiries=; for maturities pass unit=.",
            [{"expiries": "approximate"}, *each("unit", ["months", "years"])],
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
