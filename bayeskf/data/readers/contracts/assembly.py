"""From records to a panel: one product, one label for each contract, and maturities in years."""

from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.grammars import Code, is_plain, rank_label, readings_of
from bayeskf.data.calendars.labels import named_root
from bayeskf.data.calendars.listing import follows_rule, listed_expiries
from bayeskf.data.calendars.products import find_product
from bayeskf.data.calendars.schedule import Schedule, track
from bayeskf.data.grid import date_label
from bayeskf.data.layout import Quotes, lay_out
from bayeskf.data.limits import check_shape
from bayeskf.data.parts import Parts
from bayeskf.data.readers.contracts import expiry_tables, identity, maturities, months
from bayeskf.data.readers.contracts.expiries import find_expiries
from bayeskf.data.readers.request import Request, naming
from bayeskf.data.readers.roles.records import Records, merged
from bayeskf.data.readers.tables.table import Table
from bayeskf.data.refusal import Refusal, choose_columns, each
from bayeskf.data.wording import counted, quoted, shown
from bayeskf.exceptions import DataError


def assemble(found: Records, request: Request, default_unit: str | None = None) -> Parts:
    _refuse_doubtful_text(found, request)
    keep_order = found.shape is not None
    found, expiry_table = _with_given(found, request)
    found = found.take(~np.isnan(found.ticks))
    if not len(found.ticks):
        raise DataError("There are no rows with a date and a contract.")
    found = _without_empty_weekends(identity.identify(found, request), request)
    dates, rows = _dates(found, request)

    is_spot, spot = _spot_entries(found), np.full(len(dates), np.nan)
    if is_spot.any():
        request.note(f"{shown(found.label(is_spot))} attached as the spot price")
        spot = spot_prices(dates, rows[is_spot], found.prices[is_spot])
        found, rows = found.take(~is_spot), rows[~is_spot]

    if not found.constant:
        identity.refuse_mixed(found)
    if found.maturities is None and found.expiries is None:
        found = maturities.from_labels(found, request)
    worked_out = found.maturities is None and found.expiries is None
    if request.month_letters and not (worked_out and any(code.rank for code in found.codes)):
        request.note("delivery_months= not used: it applies to ranks that have no maturities")
    table = None
    if worked_out and expiry_table is not None:
        with naming(request.expiries, "expiries"):
            table = expiry_tables.read_list(expiry_table, found.product)
    if found.maturities is not None:
        years = maturities.in_years(found, found.maturities, request, default_unit)
    else:
        days = find_expiries(found, table, request) if worked_out else found.expiries
        years = (days - found.ticks) / clock.DAYS_A_YEAR

    root, spelled = named_root(found.codes), found
    if root is None and not found.constant and (root := identity.root_by_expiries(found, years)):
        spelled = replace(found, codes=[readings_of(x).delivery or Code() for x in found.labels])
        found = replace(found, codes=[Code()] * len(found.codes), product=root)
    if found.labels:
        columns, labels = merged(found.columns, _respelled(found, worked_out))
        quotes = Quotes(dates, labels, rows, columns, found.prices, years)
        named = worked_out and named_root(found.codes) is not None
    else:
        quotes, named = _unlabelled(dates, rows, found.prices, years)
    dates, contracts, prices, schedule = lay_out(
        quotes,
        keep_order=keep_order,
        constant=found.constant,
        named=named,
        monthly=root is not None,
        root=found.product or root or "",
    )
    if repeats := int(np.isfinite(found.prices).sum() - np.isfinite(prices).sum()):
        request.note(f"{counted(repeats, 'repeated quote')} counted once")
    if schedule.named:
        request.note(f"{counted(len(quotes.labels), 'named contract')} laid out by rank")
    symbol = _calendar_symbol(found, schedule, worked_out, request)
    if found.dated and spelled.codes and all(x.month and x.months == 1 for x in spelled.codes):
        deliveries: np.ndarray | None = months.of_named(spelled, rows, years, schedule)
    elif found.dated and not request.approximate and identity.may_have_rule(found):
        deliveries = months.of_ranks(schedule, table, find_product(symbol), worked_out)
    else:
        deliveries = None
    dt, log = clock.check_rule(request.dt, dates), request.log
    return Parts(
        dates,
        contracts,
        prices,
        schedule,
        dt,
        spot,
        symbol,
        (*log.notes,),
        (*log.doubts,),
        deliveries=deliveries,
    )


def _refuse_doubtful_text(found: Records, request: Request) -> None:
    if (pages := request.log.encodings) and not "".join(found.labels).isascii():
        raise Refusal(
            f"The labels are in a code page that the file does not name, perhaps "
            f"{' or '.join(pages)}. Pass its encoding=.",
            each("encoding", pages),
        )


def _with_given(found: Records, request: Request) -> tuple[Records, Table | None]:
    """Apply the caller's maturities or matrix of expiries.

    Any other table of expiries is returned as it is: it needs the product and the labels' meaning.
    """
    if request.maturities is not None:
        return maturities.attach_maturities(found, request), None
    if request.expiries is not None:
        found = replace(found, maturities=None, expiries=None)
    if not request.has_expiry_table:
        return found, None
    with naming(request.expiries, "expiries"):
        table = expiry_tables.load(request)
        if not expiry_tables.is_matrix(table, found):
            return found, table
        request.note("expiries from the matrix")
        return maturities.attach_table(found, table), None


def _without_empty_weekends(found: Records, request: Request) -> Records:
    """Skip weekend rows that are blank or all zero, when time is counted in weekdays."""
    if not found.dated or request.dt is not None:
        return found
    weekend, priced = clock.is_weekend(found.ticks), np.nan_to_num(found.prices) != 0
    if not weekend.any() or not priced.any() or priced[weekend].any():
        return found
    zero = np.unique(found.ticks[weekend & (found.prices == 0)])
    if blank := len(np.unique(found.ticks[weekend])) - len(zero):
        request.note(f"{counted(blank, 'blank weekend date')} skipped")
    if len(zero):
        request.note(
            f"{counted(len(zero), 'weekend date')} with every price zero skipped, "
            f"first {clock.day_label(zero[0])}"
        )
    return found.take(~weekend)


def _dates(found: Records, request: Request) -> tuple[pd.Index, np.ndarray]:
    """Return the sorted dates, and each entry's position among them."""
    rows, ticks = pd.factorize(found.ticks, sort=True)
    check_shape(len(ticks), 0)
    if found.time == "row numbers":
        if not isinstance(request.dt, Real):
            raise Refusal(
                "No dates were found, only row numbers. Name the column of dates with "
                'columns={"date": ...}, index the rows by date, or pass dt= as a number of years.',
                each("dt", _steps_shown(found)),
            )
        request.note("time is the row number times dt")
        ticks = ticks * clock.check_rule(request.dt, pd.Index(ticks))
    return clock.to_index(ticks, found.dated), rows


def _steps_shown(found: Records) -> list[float]:
    """Return the years by which most maturities fall from row to row, if there is such a step."""
    if found.maturities is None or found.shape is None:
        return []
    falls = -np.diff(found.maturities)
    falls = falls[(falls > 0) & (falls < 0.1)]
    return [float(f"{np.median(falls):.6g}")] if len(falls) else []


def _spot_entries(found: Records) -> np.ndarray:
    """Return the spot prices that cannot be a column: beside named contracts, or undescribed."""
    futures = [code for code in found.codes if not code.spot]
    spots = np.array([code.spot for code in found.codes] or [False])
    undescribed = found.maturities is None or np.isnan(found.maturities[spots[found.columns]]).all()
    tenors = all(code.tenor is not None for code in futures)
    if tenors or not (undescribed or all(code.month for code in futures)):
        spots[:] = False
    if spots.sum() > 1:
        labels = np.array(found.labels, dtype=object)
        choices = (found.headers_of([*labels[~spots], one]) for one in labels[spots])
        raise choose_columns(f"There are several spot prices: {quoted(labels[spots])}", choices)
    return spots[found.columns]


def spot_prices(dates: pd.Index, rows: np.ndarray, prices: np.ndarray) -> np.ndarray:
    by_row = pd.Series(prices).groupby(rows)
    lowest = by_row.min()
    if (faulty := (by_row.max() > lowest) | np.isinf(lowest)).any():
        raise DataError(
            f"The spot price on {date_label(dates[faulty.idxmax()])} is infinite, or has "
            "duplicates that disagree. Keep one finite price a day."
        )
    return lowest.reindex(range(len(dates))).to_numpy(dtype=float, copy=True)


def _respelled(found: Records, worked_out: bool) -> list[str]:
    """Return the labels with every spelling of one contract made the same."""
    first_spelling: dict[object, str] = {}
    labels = []
    for label, code in zip(found.labels, found.codes, strict=True):
        if code.rank and (worked_out or not is_plain(label)):
            root = found.product if worked_out else code.root or found.product
            label = rank_label(root, code.rank)
        key = code if code.rank or code.month else label.casefold()
        labels.append(first_spelling.setdefault(key, label))
    return labels


def _unlabelled(
    dates: pd.Index, rows: np.ndarray, prices: np.ndarray, years: np.ndarray
) -> tuple[Quotes, bool]:
    """Tell contracts apart by their maturities alone. Return whether they roll, too."""
    known = np.isfinite(years)
    if (lacking := ~known & ~np.isnan(prices)).any():
        date = date_label(dates[rows[lacking][0]])
        raise DataError(f"A price on {date} has no maturity. Give one or remove it.")
    rows, prices, years = rows[known], prices[known], years[known]
    columns, values = pd.factorize(years, sort=True)
    places = pd.Series(years).groupby(rows).rank(method="dense").to_numpy(dtype=int) - 1
    width = places.max(initial=0) + 1
    check_shape(len(dates), width)
    if len(values) <= width or 2 * len(values) <= min(len(years), 3 * width):
        labels = [f"{value:.4g}Y" for value in values]
        labels = labels if len(set(labels)) == len(labels) else [f"{value}Y" for value in values]
        return Quotes(dates, labels, rows, columns, prices, years), False
    table = np.full((len(dates), width), np.nan)
    table[rows, places] = years
    columns, ids = pd.factorize(track(dates, table)[rows, places])
    labels = [f"contract {number + 1}" for number in range(len(ids))]
    return Quotes(dates, labels, rows, columns, prices, years), True


def _calendar_symbol(found: Records, schedule: Schedule, worked_out: bool, request: Request) -> str:
    """Return the product if the caller or the expiries confirm it, which a label does not."""
    product = find_product(found.product)
    if product is None or not found.dated or not identity.may_have_rule(found):
        return ""
    if request.symbol or (worked_out and request.expiries is None):
        return product.symbol
    known = np.unique(schedule.expiries[~np.isnan(schedule.expiries)])
    if not len(known) or schedule.constant.all():
        return ""
    corrected = (
        worked_out and request.has_expiry_table and identity.exchange_product(found, request)
    )
    agrees = (
        listed_expiries(product, known) is not None if corrected else follows_rule(product, known)
    )
    return product.symbol if agrees else ""
