"""A panel made longer: by another panel, or by dates still to come."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock, continuation
from bayeskf.data.calendars.running_on import find_break
from bayeskf.data.calendars.schedule import UNKNOWN, Schedule, infer_schedule, rejoin_named
from bayeskf.data.grid import date_label
from bayeskf.data.limits import check_shape
from bayeskf.data.parts import Parts
from bayeskf.exceptions import DataError


def join(panel: Parts, later: Parts) -> Parts:
    """Return ``panel`` followed by the new dates of ``later``."""
    if clock.is_dated(panel.dates) != clock.is_dated(later.dates):
        raise DataError("One panel has dates and the other numeric time. Give both the same kind.")
    if panel.product and later.product and panel.product != later.product:
        raise DataError(
            f"The first panel is {panel.product.name} and the new one {later.product.name}. Give "
            "later dates of the same product."
        )
    columns = _matching_columns(panel, later)

    def aligned(cells: np.ndarray) -> np.ndarray:
        return np.where(columns >= 0, cells[:, columns], np.nan)

    prices, maturities = aligned(later.prices), aligned(later.schedule.maturities)
    new = np.asarray(later.dates > panel.dates[-1])
    _check_overlap(panel, later, prices, maturities, columns >= 0)
    if not new.any():
        raise DataError(
            f"The new panel ends on {date_label(later.dates[-1])}, so it has no date after "
            f"{date_label(panel.dates[-1])}. Give later dates."
        )
    dates = panel.dates.append(later.dates[new])
    check_shape(len(dates), 0)
    clock.check_rule(panel.dt, dates)

    past = panel.schedule
    maturities = np.vstack([past.maturities, maturities[new]])
    if past.named:
        expiries = np.vstack([past.expiries, aligned(later.schedule.expiries)[new]])
        unnumbered = np.full(expiries.shape, UNKNOWN)
        stacked = Schedule(maturities, expiries, unnumbered, past.constant, named=True)
        schedule = rejoin_named(dates, stacked)
    else:
        schedule = infer_schedule(dates, maturities)
    if len(panel.dates) > 1 and (moved := past.constant & ~schedule.constant).any():
        raise DataError(
            f"{panel.contracts[moved][0]} has a constant maturity of "
            f"{past.maturities[-1, moved][0]:.10g} years, but another in the new panel. "
            "Give the same maturities."
        )
    if found := find_break(dates, maturities, len(panel.dates)):
        *rows, column = found
        was, now = (f"{maturities[k, column]:.4g} years on {date_label(dates[k])}" for k in rows)
        raise DataError(
            f"The new maturities do not run on from the old: {panel.contracts[column]} has {was} "
            f"and {now}, which neither time nor a roll explains. Check their unit, and that they "
            "are of the same contracts."
        )
    prices, spot = np.vstack([panel.prices, prices[new]]), np.r_[panel.spot, later.spot[new]]
    covariates = _joined_covariates(panel, later, dates)
    return replace(
        panel.unremarked(),
        dates=dates,
        prices=prices,
        schedule=schedule,
        spot=spot,
        covariates=covariates,
    )


def _joined_covariates(panel: Parts, later: Parts, dates: pd.Index) -> dict[str, np.ndarray]:
    """Return the covariates of both panels, NaN on the dates of one that lacks them."""
    joined = {}
    for name in panel.covariates | later.covariates:
        old, new = (
            pd.Series(x.covariates.get(name, np.nan), x.dates).reindex(dates).to_numpy()
            for x in (panel, later)
        )
        if (differ := abs(old - new) > 1e-12 * abs(old)).any():
            row = differ.argmax()
            raise DataError(
                f"The two panels disagree about the covariate {name!r} on "
                f"{date_label(dates[row])}: {old[row]:.12g} against {new[row]:.12g}. Keep only the "
                f"dates after {date_label(panel.dates[-1])}, with sel(start=...)."
            )
        joined[name] = np.where(np.isnan(old), new, old)
    return joined


def run_on(panel: Parts, steps: int, maturities: object) -> Parts:
    """Return ``panel`` followed by unquoted dates, with its own schedule or these maturities."""
    dates, contracts, past = panel.dates, panel.contracts, panel.schedule
    future = continuation.future_dates(dates, panel.dt, steps, maturities, panel.product)
    if maturities is None:
        cells = continuation.continue_schedule(dates, contracts, past, future, panel.product)
    else:
        cells = continuation.impose_schedule(dates, contracts, past, future, maturities)
    years, expiries, ids = (np.vstack(pair) for pair in zip(past.cells, cells, strict=True))
    constant = past.constant & (ids[len(dates) :] == past.ids[-1]).all(axis=0)
    return replace(
        panel.unremarked(),
        dates=dates.append(future),
        prices=np.vstack([panel.prices, np.full(cells[0].shape, np.nan)]),
        schedule=Schedule(years, expiries, ids, constant, past.named),
        spot=np.r_[panel.spot, np.full(steps, np.nan)],
        covariates={k: np.pad(x, (0, steps), "edge") for k, x in panel.covariates.items()},
    )


def _matching_columns(panel: Parts, later: Parts) -> np.ndarray:
    """Return the column of ``later`` for each of ``panel``, or -1 for one it does not have."""
    extra = ~later.contracts.isin(panel.contracts) & ~np.isnan(later.prices).all(axis=0)
    if extra.any():
        raise DataError(
            f"The new panel has contracts that the first lacks: {', '.join(later.contracts[extra])}"
            f". Keep those of the first ({', '.join(panel.contracts)}) with sel(contracts=...)."
        )
    return later.contracts.get_indexer(panel.contracts)


def _check_overlap(
    panel: Parts, later: Parts, prices: np.ndarray, maturities: np.ndarray, shared: np.ndarray
) -> None:
    remedy = f"Keep only the dates after {date_label(panel.dates[-1])}, with sel(start=...)."
    inside = np.flatnonzero((later.dates >= panel.dates[0]) & (later.dates <= panel.dates[-1]))
    rows = panel.dates.get_indexer(later.dates[inside])
    if (rows < 0).any():
        date = date_label(later.dates[inside[rows < 0][0]])
        raise DataError(f"The new panel has {date}, which the first skips. {remedy}")
    old, quoted = panel.prices[rows], ~np.isnan(panel.prices[rows])
    differs = ~np.isclose(old, prices[inside], rtol=1e-12, atol=0, equal_nan=True)
    differs |= quoted & (abs(panel.schedule.maturities[rows] - maturities[inside]) > 1e-6)
    if (differs & shared).any():
        row, column = np.argwhere(differs & shared)[0]
        raise DataError(
            f"The two panels disagree about {panel.contracts[column]} on "
            f"{date_label(panel.dates[rows[row]])}: price {old[row, column]:.12g} at maturity "
            f"{panel.schedule.maturities[rows[row], column]:.6g}, against "
            f"{prices[inside[row], column]:.12g} at {maturities[inside[row], column]:.6g}. {remedy}"
        )
    if (differ := abs(panel.spot[rows] - later.spot[inside]) > 0).any():
        row = differ.argmax()
        date = date_label(panel.dates[rows[row]])
        raise DataError(f"The two panels disagree about the spot price on {date}. {remedy}")
