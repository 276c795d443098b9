"""A model with an error field as plain matrices for each date, given the filter's variances."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from bayeskf.core.abilities.residuals import Step
from bayeskf.core.graphs import batches
from bayeskf.core.parameters.parameter import Params
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.tables import FIELD, FRONT, LEVEL, MATURITY, SDS, FieldTables
from bayeskf.curve.field.states import Reader
from bayeskf.curve.linear.state_space import factor_steps, with_errors
from bayeskf.data import Panel

if TYPE_CHECKING:
    from bayeskf.curve.field.engine import FieldEngine


def field_steps(engine: "FieldEngine", panel: Panel, params: Params) -> Iterator[Step]:
    """Yield the steps of a state that holds the field at each contract that the filter follows."""
    values, followed = engine.values(panel, params), engine.follow(panel)
    (prepared, _, layout), m = followed, engine.factors
    tables, data = batches.first(engine.batch(values, prepared)), prepared.data
    logs, reader = engine.run_defined(panel, tables, data)[2][0], Reader(engine, followed, values)
    along = reader.distances(layout.positions[0], layout.positions)(values)[0]
    sizes = _shock_sizes(engine, reader, tables) if engine.traits.proportional_shocks else None
    order = np.argsort(layout.rows, kind="stable")
    by_date = np.split(order, np.searchsorted(layout.rows[order], range(1, len(panel))))
    before = np.zeros(0, int)
    for t, (step, nodes) in enumerate(zip(factor_steps(tables, data), by_date, strict=True)):
        held = layout.contracts[nodes]
        R, old = np.exp(-abs(along[held, None] - along[held])), np.isin(held, before)
        G, W, level = np.zeros((len(held), len(before))), np.zeros(R.shape), logs[t + 1, m + LEVEL]
        if t:
            phi, shock = tables.decay[:, data.step[t]]
            W = engine.recursion.covariances(logs[t, m + SDS :], step.W, tables.level)
            step = step._replace(W=W * (1 if sizes is None else sizes[t]))
            G, sd = phi * (held[:, None] == before), old.astype(float)
            if len(tables.front):  # a date's first links are its old contracts', in this order
                links = data.links[MATURITY, data.first_link[t] :][: data.changes[t]]
                sd[old] += tables.front[links] * np.expm1(logs[t, m + FRONT] / 2)
            W = shock * np.exp(logs[t, m + FIELD]) * R * np.outer(sd, sd)
        if not old.all():  # a new contract is a regression on the old ones, and a remainder
            B = np.zeros(R.shape)
            B[:, old] = np.linalg.solve(R[np.ix_(old, old)], R[old]).T
            G, W = B @ G, B @ W @ B.T + level * (R - B @ R)
        scale = tables.scale[data.maturity[t, step.columns], None]
        yield with_errors(step, G, W, scale * (step.columns[:, None] == layout.places[nodes]))
        before = held


def _shock_sizes(engine: "FieldEngine", reader: Reader, tables: FieldTables) -> np.ndarray:
    """Return the first factor's filtered mean square on the date before each."""
    data, m = reader.followed.prepared.data, reader.factors
    dates = len(data.y)
    out = Outputs(means=np.empty((2, dates, m + 1)), covariances=np.empty((2, dates, m, m)))
    engine.likelihood().paths(tables, data, out, known=dates, places=reader.places)
    return np.roll(out.means[0, :, 0] ** 2 + out.covariances[0, :, 0, 0], 1)
