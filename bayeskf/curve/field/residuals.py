"""Each quote against its law given the earlier dates, for a model with an error field."""

from typing import Any

import numpy as np
from scipy import special, stats

from bayeskf.core.engine import first_quoted
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.parameters.parameter import Params
from bayeskf.curve.field import mixtures
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.student import SUMS
from bayeskf.curve.field.kernels.tables import FieldData, FieldTables
from bayeskf.data import Panel


def _predicted(
    engine: Any, tables: FieldTables, data: FieldData, rng: Any = None, **more: np.ndarray
) -> np.ndarray:
    """Fill more outputs; return each quote's mean and its two parts' variances, (3, T, N)."""
    dates, n = data.y.shape
    out = Outputs(laws=np.empty((1, dates, 3, n)), **more)
    engine.likelihood().paths(tables, data, out, known=0, free=False, weights=np.eye(n), rng=rng)
    return _by_cell(out.laws[0], data)


def _by_cell(rows: np.ndarray, data: FieldData) -> np.ndarray:
    return np.where(data.maturity < 0, np.nan, rows.swapaxes(0, 1))


def residuals(engine: Any, panel: Panel, params: Params) -> dict[str, np.ndarray]:
    """Return the residuals, with each quote's place in its law."""
    fitted, (prepared, tables) = (
        engine.fitted_prices(panel, params),
        engine.tables_at(panel, params),
    )
    y, rows, sums = (
        prepared.data.y,
        np.empty((len(panel), 3, panel.shape[1])),
        np.empty((len(panel), SUMS)),
    )
    laws = _predicted(engine, tables, prepared.data, whitened=rows, parts=sums)
    innovation, sd, (whitened, moved, _) = (
        y - laws[0],
        np.sqrt(laws[1] + laws[2]),
        _by_cell(rows, prepared.data),
    )
    pit, later = special.ndtr(innovation / sd), slice(first_quoted(y) + 1, None)
    if engine.shocks:
        pit[later] = mixtures.probability_below(innovation[later], laws[1:, later], tables.dof)
        whitened = mixtures.as_normal(whitened, moved, sums, tables.dof)
    return {
        "innovation": innovation,
        "innovation_sd": sd,
        "standardized": whitened,
        "error": y - (np.log(fitted) if engine.log_scale else fitted),
        "pit": pit,
    }


def replicates(
    engine: Any, panel: Panel, values: Values, seed: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return a draw from each quote's law, and the quote's log density in it.

    Under normal shocks the law is given the date's nearer columns too.
    """
    prepared = engine.prepare(panel)
    data, first = prepared.data, first_quoted(prepared.data.y)
    drawn, density = np.empty((2, batches.count(values), *panel.shape))

    def work(batch: Any, rows: slice, rng: np.random.Generator) -> None:
        whitened = np.empty((len(panel), 3, panel.shape[1]))
        for row, tables in enumerate(batches.each(batch), rows.start):
            if engine.shocks:
                laws = _predicted(engine, tables, data, rng, quotes=drawn[row : row + 1])
                density[row] = mixtures.log_density(data.y - laws[0], laws[1:], tables.dof)
                normal = laws[0, first], np.sqrt(laws[1, first])
                density[row, first] = stats.norm.logpdf(data.y[first], *normal)
            else:
                _predicted(engine, tables, data, whitened=whitened)
                z, _, sd = _by_cell(whitened, data)
                drawn[row] = data.y + sd * (rng.standard_normal(z.shape) - z)
                density[row] = stats.norm.logpdf(z) - np.log(sd)

    engine.over_draws(values, prepared, len(drawn), seed, work)
    return drawn, density
