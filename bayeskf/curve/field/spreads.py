"""The variances of the spreads between contracts, as the filter leaves them."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Inputs, Tensor
from bayeskf.core.parameters.parameter import Params
from bayeskf.curve.field import step_law
from bayeskf.curve.field.history import shock_sizes
from bayeskf.curve.field.kernels.spreads import SHRUNK, SMOOTHNESS
from bayeskf.curve.field.kernels.tables import FIELD, PLACE, SDS
from bayeskf.curve.field.readout import Reader
from bayeskf.data import Panel
from bayeskf.jit.arithmetic import ratio

if TYPE_CHECKING:
    from bayeskf.curve.field.engine import FieldEngine


def front_function(engine: "FieldEngine", values: Values, maturities: np.ndarray) -> Callable:
    """Return the function from draws to what each link gets from the contract before it.

    ``maturities`` are those of a chain, along their last axis.
    """

    def graph(p: Params, inputs: Inputs) -> list[Tensor]:
        return [engine.errors.spread_front(p, inputs["tau"])]

    tau = np.roll(maturities, 1, axis=-1).clip(min=0)
    function = engine.function(graph, values, {"tau": tau.ravel()})
    return lambda draws: function(draws)[0].reshape(-1, *tau.shape)


def spread_volatilities(engine: "FieldEngine", panel: Panel, params: Params) -> np.ndarray:
    """Return the yearly volatility (T, N) of each quote less the next nearer one in the chain."""
    values, followed, m = engine.values(panel, params), engine.follow(panel), engine.factors
    (inputs, data, _, _), _, layout = followed
    tables = batches.first(batch := engine.batch(values, followed.prepared))
    logs, record = engine.run_defined(panel, tables, data)[2]
    along = Reader(engine, followed, values).distances(layout.positions[0], layout.positions)(
        values
    )
    out = np.full(panel.shape, np.nan)
    for length in np.unique(data.chained[data.chained > 1]):
        rows = np.flatnonzero(data.chained == length)
        links, step = data.first_link[rows, None] + np.arange(length), data.step[rows]
        columns, sds = data.links[PLACE, links], logs[rows, m + SDS :]
        maturity = data.maturity[rows[:, None], columns]
        chain = along[0, layout.contracts[layout.nodes[links]]]
        root = step_law.chain_root(
            chain, tables.spreads[SMOOTHNESS], ratio(1, record[SHRUNK, links])
        )
        of_field = np.sum(np.diff(tables.scale[maturity, None] * root, axis=1) ** 2, axis=2)
        usual = tables.transition[m + m * m :, step].T.reshape(-1, m, m)
        W = engine.recursion.covariances(sds, usual, tables.level)
        if engine.traits.proportional_shocks:
            W *= shock_sizes(engine, followed, batch)[0, rows, None, None]
        Z = np.diff(tables.curve[1:].T[maturity], axis=1)
        shock = tables.decay[1, step] * sds[:, m + FIELD] ** 2
        variance = np.sum(Z @ W * Z, axis=2) + shock[:, None] * of_field
        out[rows[:, None], columns[:, 1:]] = np.sqrt(variance / inputs["dt"][step, None])
    return out
