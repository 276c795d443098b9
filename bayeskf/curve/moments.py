"""The exact normal law of a linear model's future quotes."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bayeskf.core import batches
from bayeskf.core.batches import Values
from bayeskf.core.engine import Cells
from bayeskf.curve.factor_engine import FactorEngine
from bayeskf.curve.kernels.companion import Companion, companion_of
from bayeskf.curve.kernels.tables import LinearData, LinearTables
from bayeskf.curve.system import side_by_side, signal
from bayeskf.data import Panel
from bayeskf.jit import compiler


def predicted_moments(
    batch: LinearTables, laws: np.ndarray, future: LinearData, columns: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the mean (draws, L) and the covariance of L cells on each future date.

    ``laws`` are the filtered moments before the first. The cells take the errors of ``columns``.
    """
    forms = [compiler.run(companion_of, x) for x in batches.each(compiler.contiguous(batch))]
    a, P, c, G, W = Companion(*map(np.array, zip(*forms, strict=True)))
    (draws, n), m, given = a.shape, batch.start.shape[2], laws.shape[2]
    a[:, :given], P[:, :given, :given] = laws[:, 0], laws[:, 1:]
    Z, noise = np.zeros((draws, len(columns), n)), np.zeros(1)
    if n > m:
        Z[:, np.arange(len(columns)), m + columns] = 1
    elif batch.variance.size:
        noise = batch.variance[:, columns, None] * (columns[:, None] == columns)
    for maturity, expiry, step in zip(future.maturity, future.expiry, future.step, strict=True):
        c[:, :m], matrices = np.split(batch.transition[:, :, step], [m], axis=1)
        G[:, :m, :m], W[:, :m, :m] = matrices.reshape(draws, 2, m, m).swapaxes(0, 1)
        a, P = c + (G @ a[:, :, None])[:, :, 0], G @ P @ G.mT + W
        Z[:, :, :m] = batch.curve[:, 1:, maturity].mT
        intercept = signal(batch, np.zeros((draws, 1, m)), maturity[None], expiry[None])[:, 0]
        yield intercept + (Z @ a[:, :, None])[:, :, 0], Z @ P @ Z.mT + noise


def normal_law_ahead(
    engine: FactorEngine,
    panel: Panel,
    ahead: Panel,
    values: Values,
    cells: Cells,
    columns: np.ndarray,
    linear: Callable[[Any], LinearTables],
) -> tuple[np.ndarray, np.ndarray]:
    """Return `Engine.log_price_law` of the linear model that ``linear`` makes of a batch."""
    nothing = np.empty((len(ahead), 0))
    extra = side_by_side(Cells(nothing, nothing), Cells(*np.atleast_2d(*cells)))
    prepared, known, n = engine.prepare(ahead, extra=extra), len(panel), len(columns)
    future = LinearData(None, *(x[known:] for x in (*prepared.extra, prepared.data.step)))
    mean, cov = np.empty((batches.count(values), n)), np.empty((batches.count(values), n, n))

    def work(batch: Any, rows: slice, _: Any) -> None:
        laws = engine.last_laws(batch, prepared.data, known)
        mean[rows], cov[rows] = deque(predicted_moments(linear(batch), laws, future, columns), 1)[0]

    engine.over_draws(values, prepared, len(mean), 0, work)
    return mean, cov
