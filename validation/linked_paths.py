"""Linked products' next quotes from every origin of a window, on tables that are made once.

`LinkedFit.forecast` would lay the panels out again at each origin. Here a follower's date is drawn
given its leaders' real moves, and then shifted to each path's own: see `results.chained`.
"""

from collections.abc import Iterator

import numpy as np

import bayeskf as bk
from bayeskf.core.leads import MOVES, move_weights, past_of
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.inference.results.comovement import lead_loadings


def next_changes(fit: bk.LinkedFit, first: int, paths: int) -> Iterator[dict[str, np.ndarray]]:
    """Yield each product's draws (paths, columns) of the log changes into each date from one on."""
    rng, moves = np.random.default_rng(0), dict[str, np.ndarray]()
    products = [_changes(name, own, first, paths, rng, moves) for name, own in fit.items()]
    for changes in zip(*products, strict=True):
        yield dict(zip(fit, changes, strict=True))


def _changes(
    name: str, fit: bk.Estimate, first: int, paths: int, rng: np.random.Generator, moves: dict
) -> Iterator[np.ndarray]:
    """Yield one product's. It reads its leaders' paths from ``moves``, and adds its own."""
    engine, grid = fit.model.engine, fit.panel.grid
    (prepared, tables), leads = engine.tables_at(fit.panel, fit.params), engine.traits.leads.moves
    y, weights = prepared.data.y, move_weights(grid, ~np.isnan(grid.prices))
    assert len(prepared.data.date) == len(y), "a window has a long gap"
    if leads:
        real, loadings = np.column_stack([grid.covariates[x] for x in leads]), lead_loadings(fit)
    for t in range(first, len(y)):
        out, shift, options = Outputs(quotes=np.empty((paths, 1, y.shape[1]))), 0.0, {}
        if leads:
            z, earlier = np.column_stack([moves[x] for x in leads]), real[1:t, :1]
            logs = past_of(z[:, None, :1], grid.steps[t - 1 : t], (earlier, grid.steps[: t - 1]))[1]
            shift = (z - real[t]) @ loadings[t - 1].T
            options["more_shift"] = fit.params["lead_volatility"] * logs - tables.level_shift[t]
        engine.likelihood().paths(
            tables, prepared.data, out, known=t, horizons=[1], rng=rng, **options
        )
        before = np.where(grid.previous[t] < 0, np.nan, y[t - 1, grid.previous[t]])
        changes = out.quotes[:, 0] + shift - before
        own = weights[t - 1] @ np.nan_to_num(changes).T
        moves |= {f"{name} {move}": x for move, x in zip(MOVES, own, strict=False)}
        yield changes
