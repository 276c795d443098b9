"""The law of each past step as plain matrices, given the variances that the filter found."""

from collections.abc import Callable, Iterator

import numpy as np

from bayeskf.core.abilities.residuals import Step
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.parameters.parameter import Params
from bayeskf.curve.field.filtering import FieldFilter
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.spreads import BETA, SHRUNK
from bayeskf.curve.field.kernels.tables import MATURITY, PLACE, FieldTables
from bayeskf.curve.field.kernels.variances import variances_in
from bayeskf.curve.field.positions import LaidOut
from bayeskf.curve.field.step_law import FieldStep, StepVariances, regression, shock_covariance
from bayeskf.curve.linear.state_space import factor_steps, with_errors
from bayeskf.data import Panel


def field_steps(
    engine: FieldFilter, laid_out: LaidOut, values: Values
) -> Callable[[Values], Iterator[Step]]:
    """Return the function from draws like these to their steps.

    The state holds the field at each contract that the filter holds.
    """
    (prepared, axis, layout), m = laid_out, engine.factors
    data, run = prepared.data, engine.likelihood().runner()
    tabulate = engine.table_function(values, prepared)
    distances = engine.distances(values, axis, layout.positions[0], layout.positions)
    order = np.argsort(layout.rows, kind="stable")
    by_date = np.split(order, np.searchsorted(layout.rows[order], range(1, len(data.y))))
    chained = data.chained * engine.recursion.by_contract

    def steps(draws: Values) -> Iterator[Step]:
        batch, along, before = tabulate(draws), distances(draws), np.zeros(0, int)
        records = (run(tables, data, False)[2] for tables in batches.each(batch))
        rows, spreads = map(np.array, zip(*records, strict=True))
        variances, sizes = variances_in(m, rows), _shock_sizes(engine, laid_out, batch)
        for t, (step, nodes) in enumerate(zip(factor_steps(batch, data), by_date, strict=True)):
            held = layout.contracts[nodes]
            old, n = np.isin(held, before), len(held)
            G = batch.decay[:, 0, data.step[t], None, None] * (held[:, None] == before)
            scale = batch.scale[:, data.maturity[t, step.columns], None]
            Z = scale * (step.columns[:, None] == layout.places[nodes])
            step = with_errors(step, G, np.zeros((len(G), n, n)), Z)
            if t:
                links, front = data.first_link[t] + np.arange(n), np.zeros((len(G), n))
                if batch.front.size:  # a date's first links are its old contracts', in this order
                    front[:, old] = batch.front[:, data.links[MATURITY, links[: old.sum()]]]
                chain = along[:, layout.chain(t)[: chained[t]]]
                field = FieldStep(batch.decay[:, 1, data.step[t]], along[:, held], chain, front)
                own = _recorded(engine, rows[:, t], spreads[:, :, links[: chained[t]]])
                if engine.moving_leads:
                    step.c[:, :m] += variances.lead[:, t] * batch.direction[:, :, data.step[t]]
                usual = step.W[:, :m, :m] * sizes[:, t, None, None]
                step = step._replace(
                    W=shock_covariance(
                        engine.recursion, batch.level, batch.spreads, usual, field, own
                    )
                )
            if not old.all():
                step = _with_listings(step, along[:, held], old, variances.marginal[:, t + 1])
            yield step
            before = held

    return steps


def _recorded(engine: FieldFilter, rows: np.ndarray, spreads: np.ndarray) -> StepVariances:
    """Return a step's variances, given its row of them and the record (..., L) of its chain."""
    links = spreads[..., SHRUNK, :] ** -2
    betas = spreads[..., BETA, :] if engine.recursion.has_betas else 0 * links
    return StepVariances.known(variances_in(engine.factors, rows), links, betas)


def _with_listings(step: Step, along: np.ndarray, old: np.ndarray, marginal: np.ndarray) -> Step:
    """Return a step in which each new contract is a regression on the old ones, and a remainder."""
    (weights, remainder), m = regression(along, along[:, old]), step.W.shape[1] - len(old)
    B = np.tile(np.diag(np.r_[np.ones(m), np.zeros(len(old))]), (len(along), 1, 1))
    B[:, m:, m:][:, :, old] = weights
    W = B @ step.W @ B.mT
    W[:, m:, m:] += marginal[..., None] * remainder
    return step._replace(G=B @ step.G, W=W)


def _shock_sizes(engine: FieldFilter, laid_out: LaidOut, batch: FieldTables) -> np.ndarray:
    """Return what multiplies W, (draws, T): 1, or the first factor's last filtered mean square."""
    data, m = laid_out.prepared.data, engine.factors
    shape = len(batch.start), 2, (dates := len(data.y)), m
    if not engine.traits.proportional_shocks:
        return np.ones((len(batch.start), dates))
    out = Outputs(means=np.empty(shape), covariances=np.empty((*shape, m)))
    engine.likelihood().batch_paths(batch, data, out, known=dates, places=np.zeros((dates, 0)))
    return np.roll(out.means[:, 0, :, 0] ** 2 + out.covariances[:, 0, :, 0, 0], 1, axis=1)


def chain_covariances(
    engine: FieldFilter, panel: Panel, params: Params
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield some rows, the columns (rows, L) of their chains, and the shocks' yearly covariances.

    Dates with fewer than two quotes in the chain are left out.
    """
    values, laid_out, m = engine.values(panel, params), engine.lay_out(panel), engine.factors
    (inputs, data, _, _), axis, layout = laid_out
    tables = batches.first(batch := engine.batch(values, laid_out.prepared))
    variances, spreads = engine.run_defined(panel, tables, data)[2]
    along = engine.distances(values, axis, layout.positions[0], layout.positions)(values)[0]
    sizes = _shock_sizes(engine, laid_out, batch)[0]
    for length in np.unique(data.chained[data.chained > 1]):
        rows = np.flatnonzero(data.chained == length)
        links, step = data.first_link[rows, None] + np.arange(length), data.step[rows]
        columns, chain = data.links[PLACE, links], along[layout.contracts[layout.nodes[links]]]
        usual = tables.transition[m + m * m :, step].T.reshape(-1, m, m) * sizes[rows, None, None]
        field = FieldStep(tables.decay[1, step], chain, chain, np.zeros(chain.shape))
        own = _recorded(engine, variances[rows], spreads[:, links].swapaxes(0, 1))
        W = shock_covariance(engine.recursion, tables.level, tables.spreads, usual, field, own)
        maturity = data.maturity[rows[:, None], columns]
        of_field = tables.scale[maturity, None] * np.eye(length)
        Z = np.concatenate([tables.curve[1:].T[maturity], of_field], axis=2)
        yield rows, columns, Z @ W @ Z.mT / inputs["dt"][step, None, None]
