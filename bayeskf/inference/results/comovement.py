"""The covariance of linked products' levels on each past date."""

from collections.abc import Mapping

import numpy as np

from bayeskf.core.abilities.forecasts import Holdings
from bayeskf.core.cells import own_cells
from bayeskf.core.leads import MOVES, move_weights
from bayeskf.inference.results.fit import Fit


def level_covariances(fits: Mapping[str, Fit]) -> np.ndarray:
    """Return the yearly covariances (T - 1, products, products) of the shocks to each one's level.

    Every product's moves are z = B z + its own shocks, with B strictly lower triangular.
    """
    weights = {}
    for name, fit in fits.items():
        grid = fit.panel.grid
        weights[name] = move_weights(grid, ~np.isnan(grid.prices))
    names = [f"{name} {move}" for name, w in weights.items() for move in MOVES[: w.shape[1]]]
    B, own = np.zeros((2, len(grid.steps), len(names), len(names)))
    unseen = np.column_stack([np.isnan(w[:, 0]).any(axis=1) for w in weights.values()])
    for name, fit in fits.items():
        engine, panel, w = fit.model.engine, fit.panel, np.nan_to_num(weights[name])
        values, first = engine.values(panel, fit.params), names.index(f"{name} level")
        rows, steps = slice(first, first + w.shape[1]), engine.residuals.state_space(panel, values)
        for t, step in enumerate(steps or (), -1):
            if t >= 0:
                on_state = (on_quotes := w[t][:, step.columns]) @ step.Z[0]
                own[t, rows, rows] = on_state @ step.W[0] @ on_state.T
                own[t, rows, rows] += on_quotes * step.variance[0] @ on_quotes.T
        if moves := engine.traits.leads.moves:
            B[:, rows, [names.index(x) for x in moves]] = w @ lead_loadings(fit)
    total = np.linalg.inv(np.eye(len(names)) - B)[:, [names.index(f"{x} level") for x in fits]]
    total[unseen] = np.nan
    return total @ own @ total.mT / grid.steps[:, None, None]


def lead_loadings(fit: Fit) -> np.ndarray:
    """Return Z (lead_effect + k a') of a follower's columns on each step, (T - 1, N, moves)."""
    engine, panel = fit.model.engine, fit.panel
    values = engine.values(panel, fit.params)
    every = Holdings(own_cells(panel), np.zeros(panel.shape, int), np.arange(len(panel)))
    _, Z, direction = (x[0] for x in engine.forecasts.transfer(panel, values, every))
    effect, betas = values["lead_effect"], engine.forecasts.lead_betas(panel, values)
    if betas is not None:
        effect = effect + direction[:, :, None] * betas[0, 1:-1, None]
    return Z[1:] @ effect
