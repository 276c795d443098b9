"""A model with an error field as plain matrices for each date, given the filter's variances."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from bayeskf.core.abilities.residuals import Step
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.curve.field import step_law
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.spreads import SHRUNK, SMOOTHNESS
from bayeskf.curve.field.kernels.tables import FIELD, FRONT, LEVEL, MATURITY, SDS, FieldTables
from bayeskf.curve.field.positions import Followed
from bayeskf.curve.field.readout import Reader
from bayeskf.curve.linear.state_space import factor_steps, with_errors
from bayeskf.jit.arithmetic import ratio

if TYPE_CHECKING:
    from bayeskf.curve.field.engine import FieldEngine


def field_steps(
    engine: "FieldEngine", followed: Followed, values: Values
) -> Callable[[Values], Iterator[Step]]:
    """Return the function from draws like these to their steps.

    The state holds the field at each contract that the filter follows.
    """
    (prepared, _, layout), m, reader = followed, engine.factors, Reader(engine, followed, values)
    data, run = prepared.data, engine.likelihood().runner()
    tabulate = engine.table_function(values, prepared)
    distances = reader.distances(layout.positions[0], layout.positions)
    order = np.argsort(layout.rows, kind="stable")
    by_date = np.split(order, np.searchsorted(layout.rows[order], range(1, len(data.y))))

    def steps(draws: Values) -> Iterator[Step]:
        batch, along, before = tabulate(draws), distances(draws), np.zeros(0, int)
        records = [run(tables, data, False)[2] for tables in batches.each(batch)]
        logs = np.array([record[0] for record in records])
        sizes = np.ones((len(logs), len(data.y)))
        if engine.traits.proportional_shocks:
            sizes = shock_sizes(engine, followed, batch)
        for t, (step, nodes) in enumerate(zip(factor_steps(batch, data), by_date, strict=True)):
            held, sds = layout.contracts[nodes], logs[:, t, m + SDS :]
            R = step_law.correlations(along[:, held], along[:, held])
            old = np.isin(held, before)
            G, W = np.zeros((len(R), len(held), len(before))), np.zeros(R.shape)
            if t:
                W = engine.recursion.covariances(sds, step.W, batch.level)
                step = step._replace(W=W * sizes[:, t, None, None])
                phi, shock = batch.decay[:, :, data.step[t]].T[:, :, None, None]
                G, sd = phi * (held[:, None] == before), old * sds[:, m + FIELD, None]
                if batch.front.size:  # a date's first links are its old contracts', in this order
                    links = data.links[MATURITY, data.first_link[t] :][: data.changes[t]]
                    sd[:, old] *= 1 + batch.front[:, links] * (sds[:, m + FRONT, None] - 1)
                W = R
                if engine.recursion.by_contract:
                    links = data.first_link[t] + np.arange(data.chained[t])
                    chain = along[:, layout.contracts[layout.nodes[links]]]
                    c = batch.spreads[:, SMOOTHNESS]
                    shrink = np.array([record[1][SHRUNK, links] for record in records])
                    W = step_law.shock_covariance(along[:, held], chain, c, ratio(1, shrink))
                W = shock * W * sd[:, :, None] * sd[:, None]
            if not old.all():  # a new contract is a regression on the old ones, and a remainder
                B, level = regression(R, old), logs[:, t + 1, m + LEVEL, None, None]
                G, W = B @ G, B @ W @ B.mT + level * (R - B @ R)
            scale = batch.scale[:, data.maturity[t, step.columns], None]
            yield with_errors(step, G, W, scale * (step.columns[:, None] == layout.places[nodes]))
            before = held

    return steps


def regression(R: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Return the weights of some contracts in each one's mean, for correlations (draws, K, K)."""
    B = np.zeros(R.shape)
    B[:, :, given] = np.linalg.solve(R[:, given][:, :, given], R[:, given]).mT
    return B


def shock_sizes(engine: "FieldEngine", followed: Followed, batch: FieldTables) -> np.ndarray:
    """Return the first factor's filtered mean square on the date before each, (draws, T)."""
    data, m = followed.prepared.data, engine.factors
    shape = len(batch.start), 2, (dates := len(data.y)), m
    out = Outputs(means=np.empty(shape), covariances=np.empty((*shape, m)))
    engine.likelihood().batch_paths(batch, data, out, known=dates, places=np.zeros((dates, 0)))
    return np.roll(out.means[:, 0, :, 0] ** 2 + out.covariances[:, 0, :, 0, 0], 1, axis=1)
