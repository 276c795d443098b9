"""From quotes to a checked grid: one row per date, one column per rank or constant maturity."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.grammars import natural_key, rank_label
from bayeskf.data.calendars.labels import named_root, parse_codes
from bayeskf.data.calendars.schedule import SAME_TIME, UNKNOWN, Schedule, infer_schedule
from bayeskf.data.grid import date_label
from bayeskf.data.limits import MAX_YEARS, check_shape
from bayeskf.exceptions import DataError

# A contract first quoted this early in a file was listed from its start, and merely unquoted.
_OPENING_ROWS = 3
# An implied expiry that jumps by more than this is another contract; day counts move it less.
_ROLL_DAYS = 10

Layout = tuple[pd.Index, pd.Index, np.ndarray, Schedule]  # dates, contracts, prices, schedule


@dataclass(frozen=True)
class Quotes:
    """Parsed cells in any order. One without a price still tells of its contract."""

    dates: pd.Index  # (T,) sorted and distinct
    labels: list[str]  # distinct
    rows: np.ndarray  # (Q,) positions in dates
    columns: np.ndarray  # (Q,) positions in labels
    prices: np.ndarray  # (Q,)
    maturities: np.ndarray  # (Q,) years

    def where(self, cell: int) -> str:
        date = date_label(self.dates[self.rows[cell]])
        return f"{self.labels[self.columns[cell]]} on {date}"


def lay_out(
    quotes: Quotes,
    *,
    keep_order: bool = False,
    constant: bool = False,
    named: bool = False,
    monthly: bool = False,
    root: str = "",
) -> Layout:
    """Check quotes and arrange them.

    ``keep_order`` prefers the labels' own order to their natural one where maturities allow both;
    ``constant`` declares that every label is a constant maturity, and ``named`` that it is one
    contract; ``root`` is then the prefix of the ranks. ``monthly`` says that the labels read as
    delivery months, which the maturities may yet disprove.
    """
    check_shape(len(quotes.dates), 0)
    _check_values(quotes)
    quotes = _merge_repeats(quotes)
    _check_maturities(quotes)
    if named or (not constant and _labels_are_contracts(quotes, monthly)):
        return _by_rank(_while_quoted(quotes), root)

    shape = len(quotes.dates), len(quotes.labels)
    check_shape(*shape)
    prices, maturities = np.full(shape, np.nan), np.full(shape, np.nan)
    prices[quotes.rows, quotes.columns] = quotes.prices
    maturities[quotes.rows, quotes.columns] = quotes.maturities
    order = _nearest_first(quotes.labels, maturities, keep_order)
    contracts = pd.Index([quotes.labels[j] for j in order], name="contract")
    declared = np.ones(shape[1], dtype=bool) if constant else None
    schedule = infer_schedule(quotes.dates, maturities.take(order, axis=1), declared)
    return quotes.dates, contracts, prices.take(order, axis=1), schedule


def _refuse(quotes: Quotes, bad: np.ndarray, values: np.ndarray, message: str) -> None:
    if bad.any():
        cell, others = int(bad.argmax()), int(bad.sum()) - 1
        more = f" The same goes for {others:,} more." if others else ""
        raise DataError(message.format(where=quotes.where(cell), value=values[cell]) + more)


def _check_values(quotes: Quotes) -> None:
    prices, maturities = quotes.prices, quotes.maturities
    message = "The price of {where} is {value}. Correct it or leave it blank."
    _refuse(quotes, np.isinf(prices), prices, message)
    message = "The maturity of {where} is {value}. Correct it or remove the quote."
    _refuse(quotes, np.isinf(maturities), maturities, message)
    message = (
        "The maturity of {where} is negative ({value:.6g} years): it is quoted after its expiry. "
        "Correct the maturity or remove the quote."
    )
    _refuse(quotes, (maturities < -1e-9) & ~np.isnan(prices), maturities, message)
    message = "The maturity of {where} is {value:.6g} years, which is too long. Check its unit."
    room = np.full(len(quotes.dates), float(MAX_YEARS))
    if clock.is_dated(quotes.dates):
        room = np.minimum(room, (clock.LAST_DAY - clock.to_ticks(quotes.dates)) / 365)
    _refuse(quotes, maturities > room[quotes.rows], maturities, message)


def _check_maturities(quotes: Quotes) -> None:
    message = "{where} has a price but no maturity. Give its maturity or remove the quote."
    _refuse(quotes, ~np.isnan(quotes.prices) & np.isnan(quotes.maturities), quotes.prices, message)


def _merge_repeats(quotes: Quotes) -> Quotes:
    """Return one entry per cell that holds anything, sorted by label and then date."""
    # At a hole, a negative maturity only says that the contract has gone.
    maturities = np.where(quotes.maturities < -1e-9, np.nan, quotes.maturities.clip(min=0))
    keys = quotes.columns.astype(np.int64) * len(quotes.dates) + quotes.rows
    cells = np.flatnonzero(~(np.isnan(quotes.prices) & np.isnan(maturities)))
    if not len(cells):
        raise DataError("There are no prices and no maturities: every cell is blank.")
    cells = cells[np.argsort(keys[cells], kind="stable")]
    starts = np.flatnonzero(np.r_[True, np.diff(keys[cells]) != 0])
    merged = []
    for name, values in (("prices", quotes.prices[cells]), ("maturities", maturities[cells])):
        if len(starts) < len(cells):
            values, highest = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
            if (differ := highest - values > 1e-12 * abs(values)).any():
                k = differ.argmax()
                raise DataError(
                    f"{quotes.where(cells[starts[k]])} has duplicate quotes whose {name} disagree "
                    f"({values[k]:.12g} and {highest[k]:.12g}). Keep one quote a day for each "
                    "contract."
                )
        merged.append(values)
    cells = cells[starts]
    return Quotes(quotes.dates, quotes.labels, quotes.rows[cells], quotes.columns[cells], *merged)


def _implied_expiries(quotes: Quotes) -> np.ndarray:
    ahead = quotes.maturities * clock.ticks_a_year(quotes.dates)
    ahead = np.rint(ahead) if clock.is_dated(quotes.dates) else ahead
    return clock.to_ticks(quotes.dates)[quotes.rows] + ahead


def _labels_are_contracts(quotes: Quotes, monthly: bool) -> bool:
    """Return whether each label is one contract, and not a rank or a tenor."""
    quotes = _while_quoted(quotes)
    same_label = np.diff(quotes.columns) == 0
    change = np.diff(quotes.maturities)[same_label]
    if len(change) and not (abs(change) > 1e-9).any():
        return False
    # Labels that are months whatever the dates stay so: a maturity that rises is then refused.
    if monthly and (
        not (change > 1e-9).any() or named_root(parse_codes(quotes.labels)) is not None
    ):
        return True
    if (change > 1e-9).any() or len(quotes.labels) == 1:
        return False
    # Labels that say nothing are contracts if none ever rolls, though one has expired.
    expiries = _implied_expiries(quotes)
    slack = _ROLL_DAYS / 365 * clock.ticks_a_year(quotes.dates)
    if (abs(np.diff(expiries)[same_label]) > slack).any():
        return False
    last_quoted = clock.to_ticks(quotes.dates)[quotes.rows.max()]
    return bool(expiries[np.r_[~same_label, True]].min() < last_quoted - SAME_TIME)


def _while_quoted(quotes: Quotes) -> Quotes:
    """Leave out maturities at holes: a matrix often has them before listing and after expiry."""
    keep = ~np.isnan(quotes.prices)
    if keep.all() or not keep.any():
        return quotes
    # A contract that is never quoted still holds its rank, wherever it is inside the curve.
    farthest = np.zeros(len(quotes.dates))
    np.maximum.at(farthest, quotes.rows[keep], quotes.maturities[keep])
    unquoted = np.bincount(quotes.columns[keep], minlength=len(quotes.labels)) == 0
    inside = (quotes.maturities > 0) & (quotes.maturities < farthest[quotes.rows])
    keep |= unquoted[quotes.columns] & inside
    cells = (quotes.rows, quotes.columns, quotes.prices, quotes.maturities)
    return Quotes(quotes.dates, quotes.labels, *(values[keep] for values in cells))


def _by_rank(quotes: Quotes, root: str) -> Layout:
    """Place each named contract by its rank among those listed: first quoted and not expired."""
    ticks, year = clock.to_ticks(quotes.dates), clock.ticks_a_year(quotes.dates)
    implied = _implied_expiries(quotes)
    same_label, jump = np.diff(quotes.columns) == 0, np.diff(implied) / year
    # One-digit years come round again: CLZ5 is 2015, and later 2025.
    starts = np.r_[True, ~same_label | (jump > 9)]
    elapsed = np.diff(ticks[quotes.rows]) / year
    moved = np.r_[False, abs(jump) > _ROLL_DAYS / 365 + 0.5 * elapsed] & ~starts
    message = (
        "The maturity of {where} ({value:.6g} years) gives another expiry than on the date before. "
        "A named contract has one expiry: check the maturities and their unit."
    )
    _refuse(quotes, moved, quotes.maturities, message)

    ends = np.r_[starts[1:], True]
    order = np.argsort(implied[ends], kind="stable")
    expiry, first = implied[ends][order], quotes.rows[starts][order]
    last = np.searchsorted(ticks, expiry + SAME_TIME, side="right")
    inside_opening_curve = np.arange(len(first)) < np.flatnonzero(first == first.min())[-1]
    first = np.where(inside_opening_curve & (first < first.min() + _OPENING_ROWS), 0, first)

    change = np.bincount(first, minlength=len(ticks) + 1) - np.bincount(
        last, minlength=len(ticks) + 1
    )
    shape = len(ticks), int(np.cumsum(change).max())
    check_shape(*shape)
    ids, prices = np.full(shape, UNKNOWN, dtype=np.int32), np.full(shape, np.nan)
    given, listed = np.full(shape, np.nan), np.zeros(len(ticks), dtype=int)
    bounds = np.r_[np.flatnonzero(starts), len(starts)]
    for contract, source in enumerate(order):
        cells = slice(bounds[source], bounds[source + 1])
        rows, life = quotes.rows[cells], np.arange(first[contract], last[contract])
        prices[rows, listed[rows]] = quotes.prices[cells]
        given[rows, listed[rows]] = quotes.maturities[cells]
        ids[life, listed[life]] = contract
        listed[life] += 1

    expiries = np.r_[expiry, np.nan][ids]
    maturities = np.where(np.isnan(given), (expiries - ticks[:, None]).clip(min=0) / year, given)
    contracts = pd.Index([rank_label(root, rank + 1) for rank in range(shape[1])], name="contract")
    schedule = Schedule(maturities, expiries, ids, np.zeros(shape[1], dtype=bool), named=True)
    return quotes.dates, contracts, prices, schedule


def out_of_order(maturities: np.ndarray) -> np.ndarray:
    """Return the cells whose maturity is shorter than one to their left."""
    return maturities < np.fmax.accumulate(maturities, axis=1) - 1e-9


def _nearest_first(labels: list[str], maturities: np.ndarray, keep_order: bool) -> np.ndarray:
    order = np.arange(len(labels))
    if not keep_order:
        order = np.array(sorted(order, key=lambda j: natural_key(labels[j])))
    faults = out_of_order(maturities[:, order]).sum()
    if not faults:
        return order
    typical = pd.DataFrame(maturities).median().to_numpy()[order]
    known = ~np.isnan(typical)
    by_maturity = order.copy()
    by_maturity[known] = order[known][np.argsort(typical[known], kind="stable")]
    return by_maturity if out_of_order(maturities[:, by_maturity]).sum() <= faults / 4 else order
