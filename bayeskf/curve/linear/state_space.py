"""A linear model at one value of its parameters, as plain matrices for each date."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayeskf.core.abilities.residuals import Step
from bayeskf.curve.linear.kernels.companion import companion_of
from bayeskf.curve.linear.kernels.tables import LinearData, LinearTables
from bayeskf.curve.system import signal, step_matrices
from bayeskf.jit import compiler


def factor_steps(tables: Any, data: Any) -> Iterator[Step]:
    """Yield the steps of the factors alone, whose quotes have no errors."""
    batch, m = type(tables)(*(table[None] for table in tables)), tables.start.shape[1]
    targets = data.y - signal(batch, np.zeros((1, len(data.y), m)), data.maturity, data.expiry)[0]
    for t, target in enumerate(targets):
        step = [tables.start[0], np.zeros((m, 0)), tables.start[1:]]
        if t:
            step = [x[0] for x in step_matrices(batch, data, t)]
        columns = np.flatnonzero(data.maturity[t] >= 0)
        Z = tables.curve[1:, data.maturity[t, columns]].T
        yield Step._make([*step, columns, target[columns], Z, np.zeros(len(columns))])


def with_errors(step: Step, G: np.ndarray, W: np.ndarray, Z: np.ndarray) -> Step:
    """Return a step of the factors with errors after them in the state."""
    return step._replace(
        c=np.r_[step.c, np.zeros(len(W))],
        G=_block_diagonal(step.G, G),
        W=_block_diagonal(step.W, W),
        Z=np.hstack([step.Z, Z]),
    )


def _block_diagonal(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Stand in for SciPy's, whose checks cost more than a date's filtering."""
    joined = np.zeros((A.shape[0] + B.shape[0], A.shape[1] + B.shape[1]))
    joined[: A.shape[0], : A.shape[1]], joined[A.shape[0] :, A.shape[1] :] = A, B
    return joined


def linear_steps(tables: LinearTables, data: LinearData) -> Iterator[Step]:
    """Yield the steps of a model with `Errors`, which are in the state unless independent."""
    m, (_, P, _, G, W) = tables.start.shape[1], compiler.run(companion_of, tables)
    picks = np.eye(data.y.shape[1], len(P) - m)
    for t, step in enumerate(factor_steps(tables, data)):
        if len(P) == m:
            yield step._replace(variance=tables.variance[step.columns])
        else:
            errors = (G[m:, m:], W[m:, m:]) if t else (G[m:, :0], P[m:, m:])
            yield with_errors(step, *errors, picks[step.columns])
