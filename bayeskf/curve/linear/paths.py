"""Draw paths of a linear Gaussian model, freely or given its quotes."""

import numpy as np

from bayeskf.core.graphs import batches
from bayeskf.curve.linear.kernels.simulation import add_conditional_means, paths
from bayeskf.curve.linear.kernels.tables import LinearData, LinearTables
from bayeskf.jit import compiler

_MOST_QUOTES = 2**20  # simulated at once


def simulate_paths(
    batch: LinearTables, data: LinearData, laws: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return paths of the factors (count, T, m) and of the quotes that step out of ``laws``."""
    x, y = np.empty((count, len(data.y), batch.start.shape[2])), np.empty((count, *data.y.shape))
    arguments = compiler.contiguous(batch), compiler.contiguous(data), np.array(laws, order="C")
    compiler.run(paths, *arguments, rng, x, y, what="the simulator")
    return x, y


def simulate_panel(
    tables: LinearTables, data: LinearData, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return one draw of the factors (T, m) and of the quotes (T, N)."""
    batch = LinearTables(*(table[None] for table in tables))
    x, y = simulate_paths(batch, data, batch.start, 1, rng)
    return x[0], y[0]


def simulation_smoother(
    kernel: compiler.Kernel,
    batch: LinearTables,
    data: LinearData,
    rng: np.random.Generator,
    x: np.ndarray,
    smoothed: bool,
) -> None:
    """Draw the factors x (draws, T, m) given all the data, or given that up to each date.

    A free path is corrected by the mean that its gap from the data implies (Durbin and Koopman,
    2002).
    """
    curve, transition, start = batch.curve.copy(), batch.transition.copy(), batch.start.copy()
    curve[:, 0] = transition[:, : x.shape[2]] = start[:, 0] = 0
    centred = batch._replace(curve=curve, transition=transition, start=start)
    centred = centred._replace(season=batch.season[:, :0], forcing=batch.forcing[:, :0])
    span = max(_MOST_QUOTES // data.y.size, 1)
    for rows in (slice(row, row + span) for row in range(0, len(x), span)):
        whole, bare = (batches.rows_or_only(tables, rows) for tables in (batch, centred))
        x[rows], y = simulate_paths(whole, data, whole.start, len(x[rows]), rng)
        gaps = np.subtract(data.y, y, out=y)
        arguments = compiler.contiguous(bare), data, gaps, smoothed, x[rows]
        compiler.run(add_conditional_means, kernel.address, *arguments)
