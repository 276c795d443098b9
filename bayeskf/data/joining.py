"""A panel made longer: by another panel, or by dates still to come."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskf.data import matching
from bayeskf.data.calendars import clock, continuation
from bayeskf.data.calendars.deliveries import by_contract, by_rule, code_of
from bayeskf.data.calendars.running_on import find_break
from bayeskf.data.calendars.schedule import (
    SAME_TIME,
    UNKNOWN,
    Schedule,
    constant_columns,
    infer_schedule,
    rejoin_named,
)
from bayeskf.data.grid import date_label
from bayeskf.data.limits import check_shape
from bayeskf.data.parts import Parts
from bayeskf.data.wording import counted
from bayeskf.exceptions import DataError, listing, warn


def join(panel: Parts, later: Parts, revise: bool) -> Parts:
    """Return ``panel`` followed by the new dates of ``later``."""
    if clock.is_dated(panel.dates) != clock.is_dated(later.dates):
        raise DataError("One panel has dates and the other numeric time. Give both the same kind.")
    if panel.product and later.product and panel.product != later.product:
        raise DataError(
            f"The first panel is {panel.product.name} and the new one {later.product.name}. Give "
            "later dates of the same product."
        )
    by_label, by_expiry = matching.by_label(panel, later), matching.by_expiry(panel, later)
    if by_expiry is None or not later.schedule.named:
        _refuse_other_labels(panel, later)
    matches = by_expiry or by_label
    placed = _in_columns_of(panel, later, matches)
    # Expiries in a wrong unit match nothing, so they are checked where their own labels put them.
    as_labelled = (
        _in_columns_of(panel, later, by_label) if (by_label.sources >= 0).any() else placed
    )
    panel, revisions = _reconciled(panel, placed, matches.sources >= 0, revise)
    new = np.asarray(later.dates > panel.dates[-1])
    if not new.any() and not revisions:
        raise DataError(
            f"The new panel ends on {date_label(later.dates[-1])}, so it has no date after "
            f"{date_label(panel.dates[-1])}. Give later dates."
        )
    dates = panel.dates.append(later.dates[new])
    check_shape(len(dates), 0)
    clock.check_rule(panel.dt, dates)
    _refuse_break(panel, as_labelled)

    past = panel.schedule
    pairs = zip(past.cells, placed.schedule.cells, strict=True)
    maturities, expiries, ids = (np.vstack([old, cells[new]]) for old, cells in pairs)
    if past.named:
        schedule = rejoin_named(dates, Schedule(maturities, expiries, ids, past.constant, True))
    else:
        schedule = infer_schedule(dates, maturities)
    months = by_contract(schedule.ids, np.vstack([panel.months, placed.months[new]]))
    if (history := panel.history()) and history.product:
        ruled = by_rule(history.product, schedule, sure=True)
        months = months if ruled is None else np.where(np.isnan(months), ruled, months)
    covariates = _joined_covariates(panel, later, dates)
    warn(*revisions, *_left_out(panel, later, matches.sources))
    return replace(
        panel.unremarked(),
        dates=dates,
        prices=np.vstack([panel.prices, placed.prices[new]]),
        schedule=schedule,
        spot=np.r_[panel.spot, later.spot[new]],
        covariates=covariates,
        deliveries=months,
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
    months = None
    if history := panel.history():
        # Imposed maturities may be of no listed contract, so only those that go on have a month.
        month_of = np.full(ids.max() + 2, np.nan)
        if maturities is None:
            month_of[cells[2]] = history.months_of(np.where(constant, np.nan, cells[1]))
        month_of[past.ids] = panel.months
        months = month_of[ids]
    return replace(
        panel.unremarked(),
        dates=dates.append(future),
        prices=np.vstack([panel.prices, np.full(cells[0].shape, np.nan)]),
        schedule=Schedule(years, expiries, ids, constant, past.named),
        spot=np.r_[panel.spot, np.full(steps, np.nan)],
        covariates={k: np.pad(x, (0, steps), "edge") for k, x in panel.covariates.items()},
        deliveries=months,
    )


def _in_columns_of(panel: Parts, later: Parts, matches: matching.Matches) -> Parts:
    """Return ``later`` with its contracts moved to the panel's columns. They have no ids yet."""
    sources, lacking = matches

    def moved(cells: np.ndarray, otherwise: np.ndarray | float = np.nan) -> np.ndarray:
        return np.where(sources >= 0, np.take_along_axis(cells, sources, axis=1), otherwise)

    left = (lacking - clock.to_ticks(later.dates)[:, None]) / clock.ticks_a_year(later.dates)
    schedule = Schedule(
        moved(later.schedule.maturities, left.clip(min=0)),
        moved(later.schedule.expiries, lacking),
        np.full(sources.shape, UNKNOWN),
        panel.schedule.constant,
    )
    prices, months = moved(later.prices), moved(later.months)
    return replace(
        later, contracts=panel.contracts, prices=prices, schedule=schedule, deliveries=months
    )


def _refuse_other_labels(panel: Parts, later: Parts) -> None:
    extra = ~later.contracts.isin(panel.contracts) & ~np.isnan(later.prices).all(axis=0)
    if extra.any():
        raise DataError(
            f"The new panel has contracts that the first lacks: {', '.join(later.contracts[extra])}"
            f". Keep those of the first ({', '.join(panel.contracts)}) with sel(contracts=...)."
        )


def _left_out(panel: Parts, later: Parts, sources: np.ndarray) -> list[str]:
    """Return a warning of the quotes that belong in none of the panel's columns, if any do."""
    taken = np.zeros((len(later.dates), len(later.contracts) + 1), bool)  # the spare one is for -1
    np.put_along_axis(taken, sources, True, axis=1)
    lost = ~taken[:, :-1] & ~np.isnan(later.prices) & (later.dates >= panel.dates[0])[:, None]
    if not lost.any():
        return []
    roots, months = later.roots, later.months[lost]
    names = [code_of(roots, month) for month in np.unique(months[~np.isnan(months)])]
    names += [
        f"the new panel's {x}" for x in later.contracts[(lost & np.isnan(later.months)).any(axis=0)]
    ]
    return [
        f"Left out {counted(int(lost.sum()), 'quote')} of {listing(names)}, which by expiry "
        f"belong in none of the first panel's columns ({listing(panel.contracts)})."
    ]


def _refuse_break(panel: Parts, later: Parts) -> None:
    """Raise unless the maturities of ``later``, in the panel's columns, run on from the panel's."""
    new = later.dates > panel.dates[-1]
    dates = panel.dates.append(later.dates[new])
    maturities = np.vstack([panel.schedule.maturities, later.schedule.maturities[new]])
    moved = panel.schedule.constant & ~constant_columns(maturities)
    if len(panel.dates) > 1 and not panel.schedule.named and new.any() and moved.any():
        raise DataError(
            f"{panel.contracts[moved][0]} has a constant maturity of "
            f"{panel.schedule.maturities[-1, moved][0]:.10g} years, but another in the new panel. "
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


def _reconciled(
    panel: Parts, later: Parts, held: np.ndarray, revise: bool
) -> tuple[Parts, list[str]]:
    """Return the panel, with the prices of ``later`` on shared dates if asked, and what changed.

    ``later`` has the panel's columns, and ``held`` marks the cells of which it says anything.
    """
    remedy = f"Keep only the dates after {date_label(panel.dates[-1])}, with sel(start=...)."
    inside = np.flatnonzero((later.dates >= panel.dates[0]) & (later.dates <= panel.dates[-1]))
    rows = panel.dates.get_indexer(later.dates[inside])
    if (rows < 0).any():
        date = date_label(later.dates[inside[rows < 0][0]])
        raise DataError(f"The new panel has {date}, which the first skips. {remedy}")
    old, new = panel.prices[rows], later.prices[inside]
    was, now = panel.schedule.maturities[rows], later.schedule.maturities[inside]
    differs = ~np.isclose(old, new, rtol=1e-12, atol=0, equal_nan=True) & held[inside]
    revised = differs & ~np.isnan(new)
    other = (~np.isnan(old) & held[inside] & (abs(was - now) > SAME_TIME)) | (
        revised & ~(abs(was - now) <= SAME_TIME)
    )
    offer = " To take the new prices, pass revise=True."
    if (refused := other if revise else other | differs).any():
        cell = row, column = tuple(np.argwhere(refused)[0])
        raise DataError(
            f"The two panels disagree about {panel.contracts[column]} on "
            f"{date_label(panel.dates[rows[row]])}: price {old[cell]:.12g} at maturity "
            f"{was[cell]:.6g}, against {new[cell]:.12g} at {now[cell]:.6g}. {remedy}"
            + offer
            * (not other.any())
        )
    spots = np.flatnonzero(abs(panel.spot[rows] - later.spot[inside]) > 0)
    if len(spots) and not revise:
        date = date_label(panel.dates[rows[spots[0]]])
        raise DataError(f"The two panels disagree about the spot price on {date}. {remedy}{offer}")

    cells = [(panel.contracts[j], i, old[i, j], new[i, j]) for i, j in np.argwhere(revised)]
    cells += [("the spot price", i, panel.spot[rows[i]], later.spot[inside[i]]) for i in spots]
    if not cells:
        return panel, []
    prices, spot = panel.prices.copy(), panel.spot.copy()
    prices[rows], spot[rows[spots]] = np.where(revised, new, old), later.spot[inside[spots]]
    changes = listing(
        f"{name} on {date_label(panel.dates[rows[i]])} from {a:.12g} to {b:.12g}"
        for name, i, a, b in cells
    )
    said = f"Revised {counted(len(cells), 'price')}: {changes}."
    return replace(panel, prices=prices, spot=spot), [said]
