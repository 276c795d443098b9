"""The exact normal law of a linear model's future quotes."""

from collections.abc import Callable, Iterator

import numpy as np

from bayeskf.core.cells import Cells, on_last_dates
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Batch, Values
from bayeskf.curve.factor_engine import FactorEngine
from bayeskf.curve.linear.kernels.companion import Companion, companion_of
from bayeskf.curve.linear.kernels.tables import LinearData, LinearTables
from bayeskf.curve.system import signal, step_matrices
from bayeskf.data import Panel
from bayeskf.jit import compiler


def companions(batch: LinearTables) -> Companion:
    """Return each draw's model with its errors in the state."""
    forms = [compiler.run(companion_of, x) for x in batches.each(compiler.contiguous(batch))]
    return Companion(*map(np.array, zip(*forms, strict=True)))


def predicted_moments(
    batch: LinearTables, laws: np.ndarray, future: LinearData, columns: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the mean (draws, L) and the covariance of L cells on each future date.

    ``laws`` are the filtered moments before the first. The cells take the errors of ``columns``,
    which may have a row for each date.
    """
    a, P, c, G, W = companions(batch)
    (draws, n), m, given = a.shape, batch.start.shape[2], laws.shape[2]
    a[:, :given], P[:, :given, :given] = laws[:, 0], laws[:, 1:]
    by_date = np.broadcast_to(columns, future.maturity.shape)
    for t, own in enumerate(by_date):
        c[:, :m], G[:, :m, :m], W[:, :m, :m] = step_matrices(batch, future, t)
        a, P = c + (G @ a[:, :, None])[:, :, 0], G @ P @ G.mT + W
        Z, noise = np.zeros((draws, len(own), n)), np.zeros(1)
        Z[:, :, :m] = batch.curve[:, 1:, future.maturity[t]].mT
        if n > m:
            Z[:, np.arange(len(own)), m + own] = 1
        elif batch.variance.size:
            noise = batch.variance[:, own, None] * (own[:, None] == own)
        cells = future.maturity[t, None], future.expiry[t, None]
        intercept = signal(batch, np.zeros((draws, 1, m)), *cells)[:, 0]
        yield intercept + (Z @ a[:, :, None])[:, :, 0], Z @ P @ Z.mT + noise


def visit_laws_ahead(
    engine: FactorEngine,
    panel: Panel,
    ahead: Panel,
    values: Values,
    cells: Cells,
    columns: np.ndarray,
    visit: Callable[[slice, int, np.ndarray, np.ndarray], None],
    linear: Callable[[Batch], LinearTables] = lambda batch: batch,
) -> None:
    """Call ``visit(draws, step, mean, cov)`` with the law of some cells on each date ahead.

    It is that of the linear model that ``linear`` makes of a batch.
    """
    prepared, known = engine.prepare(ahead, extra=on_last_dates(ahead, cells)), len(panel)
    by_date = *prepared.extra, prepared.data.step, prepared.data.covariates
    future = LinearData(None, *(x[known:] for x in by_date))

    def work(batch: Batch, rows: slice, _: object) -> None:
        laws = engine.last_laws(batch, prepared.data, known)
        for step, law in enumerate(predicted_moments(linear(batch), laws, future, columns)):
            visit(rows, step, *law)

    engine.over_draws(values, prepared, batches.count(values), 0, work)
