"""A linear model as plain matrices for each date."""

from collections.abc import Iterator

import numpy as np

from bayeskf.core.abilities.residuals import Step
from bayeskf.core.graphs.batches import Batch, Data
from bayeskf.curve.linear.kernels.tables import LinearData, LinearTables
from bayeskf.curve.linear.moments import companions
from bayeskf.curve.system import signal, step_matrices


def factor_steps(batch: Batch, data: Data) -> Iterator[Step]:
    """Yield the steps of the factors alone, whose quotes have no errors."""
    draws, _, m = batch.start.shape
    targets = data.y - signal(batch, np.zeros((1, len(data.y), m)), data.maturity, data.expiry)
    first = batch.start[:, 0], np.zeros((draws, m, 0)), batch.start[:, 1:]
    for t in range(len(data.y)):
        columns = np.flatnonzero(data.maturity[t] >= 0)
        target, Z = targets[:, t, columns], batch.curve[:, 1:, data.maturity[t, columns]].mT
        c, G, W = step_matrices(batch, data, t) if t else first
        yield Step(c, G, W, columns, target, Z, np.zeros(target.shape))


def with_errors(step: Step, G: np.ndarray, W: np.ndarray, Z: np.ndarray) -> Step:
    """Return a step of the factors with errors after them in the state."""
    return step._replace(
        c=np.hstack([step.c, np.zeros(W.shape[:2])]),
        G=_block_diagonal(step.G, G),
        W=_block_diagonal(step.W, W),
        Z=np.concatenate([step.Z, Z], axis=2),
    )


def _block_diagonal(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Stand in for SciPy's, whose checks cost more than a date's filtering."""
    draws, rows, columns = A.shape
    joined = np.zeros((draws, rows + B.shape[1], columns + B.shape[2]))
    joined[:, :rows, :columns], joined[:, rows:, columns:] = A, B
    return joined


def linear_steps(batch: LinearTables, data: LinearData) -> Iterator[Step]:
    """Yield the steps of a model with `Errors`, which are in the state unless independent."""
    m, (_, P, _, G, W) = batch.start.shape[2], companions(batch)
    picks = np.tile(np.eye(data.y.shape[1], P.shape[1] - m), (len(P), 1, 1))
    for t, step in enumerate(factor_steps(batch, data)):
        if P.shape[1] == m:
            yield step._replace(variance=batch.variance[:, step.columns])
        else:
            errors = (G[:, m:, m:], W[:, m:, m:]) if t else (G[:, m:, :0], P[:, m:, m:])
            yield with_errors(step, *errors, picks[:, step.columns])
