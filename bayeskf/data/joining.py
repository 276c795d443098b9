"""One panel followed by another."""

from typing import TYPE_CHECKING

import numpy as np

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.schedule import UNKNOWN, Schedule, infer_schedule, rejoin_named
from bayeskf.data.grid import date_label
from bayeskf.data.layout import Layout
from bayeskf.data.limits import check_shape
from bayeskf.exceptions import DataError

if TYPE_CHECKING:
    from bayeskf.data.panel import Panel


def join(panel: "Panel", later: "Panel") -> tuple[Layout, np.ndarray]:
    """Return the layout and spot prices of ``panel`` followed by the new dates of ``later``."""
    if clock.is_dated(panel.dates) != clock.is_dated(later.dates):
        raise DataError("One panel has dates and the other numeric time. Give both the same kind.")
    columns = _matching_columns(panel, later)

    def aligned(cells: np.ndarray) -> np.ndarray:
        return np.where(columns >= 0, cells[:, columns], np.nan)

    prices, maturities = aligned(later._prices), aligned(later._schedule.maturities)
    new = np.asarray(later.dates > panel.dates[-1])
    _check_overlap(panel, later, prices, maturities, columns >= 0)
    if not new.any():
        raise DataError(
            f"The new panel ends on {date_label(later.dates[-1])}, so it has no date after "
            f"{date_label(panel.dates[-1])}. Give later dates."
        )
    dates = panel.dates.append(later.dates[new])
    check_shape(len(dates), 0)
    clock.check_rule(panel._dt, dates)

    past = panel._schedule
    maturities = np.vstack([past.maturities, maturities[new]])
    if past.named:
        expiries = np.vstack([past.expiries, aligned(later._schedule.expiries)[new]])
        unnumbered = np.full(expiries.shape, UNKNOWN)
        stacked = Schedule(maturities, expiries, unnumbered, past.constant, named=True)
        schedule = rejoin_named(dates, stacked)
    else:
        schedule = infer_schedule(dates, maturities)
    if len(panel) > 1:
        for column in np.flatnonzero(past.constant & ~schedule.constant)[:1]:
            raise DataError(
                f"{panel.contracts[column]} has a constant maturity of "
                f"{past.maturities[-1, column]:.10g} years, but another in the new panel. "
                "Give the same maturities."
            )
    layout = dates, panel.contracts, np.vstack([panel._prices, prices[new]]), schedule
    return layout, np.r_[panel._spot, later._spot[new]]


def _matching_columns(panel: "Panel", later: "Panel") -> np.ndarray:
    """Return the column of ``later`` for each of ``panel``, or -1 for one it does not have."""
    extra = ~later.contracts.isin(panel.contracts) & ~np.isnan(later._prices).all(axis=0)
    if extra.any():
        raise DataError(
            f"The new panel has contracts that the first lacks: {', '.join(later.contracts[extra])}"
            f". Keep those of the first ({', '.join(panel.contracts)}) with sel(contracts=...)."
        )
    return later.contracts.get_indexer(panel.contracts)


def _check_overlap(
    panel: "Panel", later: "Panel", prices: np.ndarray, maturities: np.ndarray, shared: np.ndarray
) -> None:
    remedy = f"Keep only the dates after {date_label(panel.dates[-1])}, with sel(start=...)."
    inside = np.flatnonzero((later.dates >= panel.dates[0]) & (later.dates <= panel.dates[-1]))
    rows = panel.dates.get_indexer(later.dates[inside])
    for row in inside[rows < 0][:1]:
        raise DataError(
            f"The new panel has {date_label(later.dates[row])}, which the first skips. {remedy}"
        )
    old, quoted = panel._prices[rows], ~np.isnan(panel._prices[rows])
    differs = ~np.isclose(old, prices[inside], rtol=1e-12, atol=0, equal_nan=True)
    differs |= quoted & (abs(panel._schedule.maturities[rows] - maturities[inside]) > 1e-6)
    for row, column in np.argwhere(differs & shared)[:1]:
        raise DataError(
            f"The two panels disagree about {panel.contracts[column]} on "
            f"{date_label(panel.dates[rows[row]])}: price {old[row, column]:.12g} at maturity "
            f"{panel._schedule.maturities[rows[row], column]:.6g}, against "
            f"{prices[inside[row], column]:.12g} at {maturities[inside[row], column]:.6g}. {remedy}"
        )
    for row in np.flatnonzero(abs(panel._spot[rows] - later._spot[inside]) > 0)[:1]:
        date = date_label(panel.dates[rows[row]])
        raise DataError(f"The two panels disagree about the spot price on {date}. {remedy}")
