"""One-step log scores of all of a date's quotes together, beside those of BEKK-t."""

from collections.abc import Callable

import numpy as np
from scipy import special

from bayeskf.core.abilities.forecasts import hold_covariates
from bayeskf.core.engine import Engine
from bayeskf.core.graphs.batches import Values
from bayeskf.data import Panel, with_covariate_values
from bayeskf.evaluation.backtest import bekk
from bayeskf.evaluation.backtest.result import BEKK
from bayeskf.evaluation.backtest.targets import Targets


def whole_changes(targets: Targets, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that BEKK-t can score, and the changes into them.

    It needs every contract on that date and the one before, so no roll and no hole. A date on which
    nothing moves is left out too.
    """
    changes = targets.changes(panel.grid)[:, : targets.observed]
    used = np.flatnonzero(targets.weights.to_numpy()[: targets.observed].any(axis=0))
    same = (panel.grid.previous[1:, used] == used).all(axis=1)
    kept = same & ~np.isnan(changes).any(axis=1) & changes.any(axis=1)
    return 1 + np.flatnonzero(kept), changes[kept]


def model_scores(engine: Engine, values: Values, panel: Panel, rows: np.ndarray) -> np.ndarray:
    """Return the log density of some rows' quotes given earlier dates, averaged over the draws."""
    if 0 in engine.traits.covariate_lags.values():
        leads = {x: panel.grid.covariates[x] for x in engine.traits.leads.moves}
        known = (hold_covariates(panel.rows(0, row + 1), row) for row in rows)
        known = (
            with_covariate_values(x, {k: z[: len(x)] for k, z in leads.items()}) for x in known
        )
        terms = np.column_stack([engine.pointwise(x, values)[:, -1] for x in known])
    else:
        terms = engine.pointwise(panel.rows(0, rows[-1] + 1), values)[:, rows]
    return special.logsumexp(terms, axis=0) - np.log(len(terms))


def curve_scores(
    engine: Engine,
    values: Values,
    targets: Targets,
    panel: Panel,
    origins: np.ndarray,
    scores: Callable = model_scores,
) -> dict[str, np.ndarray] | None:
    """Return the columns of the origins whose next date both can score, or None.

    Both are fitted to the dates up to the first origin.
    """
    grid, n, (dates, changes) = panel.grid, targets.observed, whole_changes(targets, panel)
    rows = np.intersect1d(origins, dates)
    if not len(rows) or not (rival := bekk.estimate(changes[dates < origins[0]])):
        return None
    ours = scores(engine, values, panel, rows)
    y = targets.values(grid.prices[rows])[:, :n]
    if targets.scale == "log" and not engine.traits.log_scale:
        ours += y.sum(axis=1)
    elif targets.scale == "price" and engine.traits.log_scale:
        ours -= np.log(y).sum(axis=1)
    return {
        "origin": grid.dates.to_numpy()[rows - 1],
        "horizon": np.ones(len(rows), int),
        "date": grid.dates.to_numpy()[rows],
        "log_score": ours,
        BEKK + "log_score": bekk.log_scores(rival, changes)[np.searchsorted(dates, rows)],
    }
