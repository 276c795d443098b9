"""How prices revert, in numbers that mean the same under every model and that the data have too."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayeskf.core.checks import tail_probability
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.data.grid import Grid
from bayeskf.exceptions import DataError, ModelError
from bayeskf.inference.diagnostics.fit_warnings import Fitted

_USUAL_YEARS = np.array([1 / 52, 1 / 12, 1 / 4, 1 / 2])
_SPANS = 4  # a panel must be this many horizons long
_MUCH = 1 / 3


def realised_volatility(changes: np.ndarray, grid: Grid) -> np.ndarray:
    """Return each column's root mean square change per root year; NaN if it has no change."""
    years = grid.steps @ ~np.isnan(changes)
    return np.sqrt(np.nansum(changes**2, axis=0) / np.where(years > 0, years, np.nan))


def shock_left(shocks: np.ndarray, y: np.ndarray, steps: int) -> float:
    """Return 1 + sum of w_t (y[t + steps] - y[t]) / sum of w_t shock_t.

    That is a regression of the later change on the shock, with the shock's sign w as instrument,
    so that it exists under any tails. Each sign is centred, which removes a drift, by the mean of
    those outside its own later dates: the mean of all would make a random walk seem to revert.
    """
    signs, seen = np.sign(np.nan_to_num(shocks)), ~np.isnan(shocks)
    total, count = np.cumsum(signs), np.cumsum(seen)
    total, count = (x[-1] - (x[steps:] - x[:-steps]) for x in (total, count))
    weights, later = signs[:-steps] - total / count, y[steps:] - y[:-steps]
    used = seen[:-steps] & ~np.isnan(later)
    return 1 + weights[used] @ later[used] / (weights[used] @ shocks[:-steps][used])


def reversion_table(
    fit: Fitted, values: Values, years: ArrayLike | None, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Implement `Posterior.reversion`, with one simulated panel for each draw."""
    engine, grid, tail = fit.model.engine, fit.panel.grid, tail_probability(level)
    if engine.observed_spreads(grid.contracts) is not None:
        raise ModelError(
            f"{type(fit.model).__name__} is a law of spreads, not of each price. Fit its curve."
        )
    y = engine.observations(fit.panel)
    order = np.argsort(grid.maturities, axis=1)  # a column need not keep its rank
    moved = ~np.isnan(np.take_along_axis(grid.changes(y), order[1:], axis=1))
    if not moved.any():
        raise DataError("No contract is quoted on two dates in a row, so there are no returns.")
    order, steps = order[:, moved.any(axis=0)], _steps(grid, years)

    @np.errstate(all="ignore")
    def statistics(x: np.ndarray) -> np.ndarray:
        x = np.where(np.isnan(y), np.nan, x)
        changes = np.take_along_axis(grid.changes(x), order[1:], axis=1)
        nearest = np.take_along_axis(x, order[:, :1], axis=1)[1:, 0]
        volatility = realised_volatility(changes, grid)
        left = [shock_left(changes[:, 0], nearest, k) for k in steps]
        return np.r_[volatility / volatility[0], left]

    def simulated(rows: slice) -> list[np.ndarray]:
        panels = engine.forecasts.replicates(fit.panel, batches.take(values, rows), rng)
        return [statistics(x) for x in panels]

    drawn = np.concatenate([simulated(rows) for rows in batches.chunks(batches.count(values))])
    if (lost := np.isnan(drawn).any(axis=1)).mean() > tail:
        raise ModelError(
            f"{lost.mean():.0%} of the simulated panels overflow or lack the quotes for a horizon, "
            "so there is no interval. Try shorter years=, or the ready model 'futures-betas'."
        )
    median, lower, upper = np.nanquantile(drawn, [0.5, tail, 1 - tail], axis=0)
    maturities = np.nanmean(np.take_along_axis(grid.maturities, order, axis=1), axis=0)
    rows = [("volatility", x) for x in maturities]
    rows += [("shock_left", k * grid.steps.mean()) for k in steps]
    index = pd.MultiIndex.from_tuples([(k, round(x, 3)) for k, x in rows], names=["what", "years"])
    columns = {"observed": statistics(y), "model": median, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index)


def _steps(grid: Grid, years: ArrayLike | None) -> list[int]:
    """Return the horizons as counts of dates."""
    dt, most = grid.steps.mean(), len(grid.steps) // _SPANS
    if years is None:
        return sorted({k for x in _USUAL_YEARS if 1 <= (k := round(x / dt)) <= most}) or [1]
    asked = np.atleast_1d(years)
    if asked.dtype.kind not in "iuf" or asked.ndim > 1 or not np.isfinite(asked).all():
        raise ModelError(f"years must be a number or a list of numbers, not {years!r}.")
    steps = [round(x / dt) for x in asked]
    if not all(1 <= k <= most for k in steps):
        raise ModelError(
            f"years must lie between one date, {dt:.3g}, and a quarter of the panel, "
            f"{most * dt:.3g}, not {years!r}."
        )
    return steps


@np.errstate(all="ignore")
def half_life_notes(fit: Fitted, residuals: xr.Dataset) -> list[str]:
    """Note a ``half_life`` that misses much of what moves the curve's slope."""
    engine, grid = fit.model.engine, fit.panel.grid
    derived = engine.rules.derived(batches.single(fit.params))
    if not (engine.traits.error_field and "half_life" in derived):
        return []
    y = engine.observations(fit.panel)
    quoted = ~np.isnan(grid.changes(y))
    tau, rows = np.ma.array(grid.maturities[1:], mask=~quoted), np.flatnonzero(quoted.any(axis=1))
    near, far = tau.argmin(axis=1)[rows], tau.argmax(axis=1)[rows]
    whole, own = (
        x[rows, near] - x[rows, far] for x in map(grid.changes, (y, residuals["error"].to_numpy()))
    )
    if not whole @ own > _MUCH * (whole @ whole):
        return []
    return [
        f"half_life describes the factors alone, but the error field makes "
        f"{whole @ own / (whole @ whole):.0%} of the moves of the nearest price against the "
        "farthest, and has a half-life of its own. To compare models, use reversion()."
    ]
