"""Rolling windows of real curves: the mode of 750 dates is scored on the next 500."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

import bayeskf as bk
from bayeskf.curve.field import mixtures
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.evaluation.backtest import garch
from bayeskf.inference.estimation import maximise
from validation.common import real

FITTED, SCORED = 750, 500


def complete(name: str, contracts: int = 8) -> bk.Panel:
    """Return up to so many contracts, on the dates when all are positive and some have changed."""
    panel = real(name, dt=1 / 252)
    panel = panel.sel(contracts=min(panel.shape[1], contracts))
    prices = panel.grid.prices
    kept = (prices > 0).all(axis=1) & np.r_[True, np.diff(prices, axis=0).any(axis=1)]
    return bk.Panel.from_wide(panel.prices[kept], panel.maturities[kept], dt=1 / 252)


def windows(panel: bk.Panel) -> Iterator[bk.Panel]:
    """Yield the fitted and scored dates of each window. The last has at least 100 to score."""
    for first in range(0, len(panel) - FITTED - 100, SCORED):
        yield panel.rows(first, first + FITTED + SCORED)


def mode(model: bk.Model, window: bk.Panel) -> bk.Estimate:
    """Return the posterior mode of a window's first dates."""
    return maximise(model, window.rows(0, FITTED), "map", starts=2, point_only=True)


def one_step(fit: bk.Estimate, window: bk.Panel, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the log density and the PIT of weighted sums of log prices, (scored dates, sums)."""
    prepared, tables = fit.model.engine.tables_at(window, fit.params)
    out, y = Outputs(laws=np.empty((1, len(window) - FITTED, 3, len(weights)))), prepared.data.y
    options = {"known": FITTED, "free": False, "weights": weights}
    fit.model.engine.likelihood().paths(tables, prepared.data, out, **options)
    mean, *variances = out.laws[0].swapaxes(0, 1)
    law = y[FITTED:] @ weights.T - mean, np.array(variances), tables.dof
    return mixtures.log_density(*law), mixtures.probability_below(*law)


def garch_scores(window: bk.Panel, weights: np.ndarray) -> np.ndarray:
    """Return the scored dates' log densities under no change with a GARCH-t variance."""
    moves = window.grid.changes(np.log(window.grid.prices))
    return garch_change_scores(np.where(weights != 0, moves[:, None] * weights, 0).sum(axis=2))


def garch_change_scores(changes: np.ndarray) -> np.ndarray:
    """Return the same, given each series' change into each of a window's dates but the first."""
    fit, rows = garch.estimate(changes[: FITTED - 1]), []
    for change in changes[FITTED - 1 :]:
        scale = np.sqrt(fit.variance * (1 - 2 / fit.dof))
        rows.append(stats.t.logpdf(change, fit.dof, scale=scale))
        fit = garch.updated(fit, change[None])
    return np.array(rows)
