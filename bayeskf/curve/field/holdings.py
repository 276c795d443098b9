"""Some contracts at both ends of a horizon. The filter holds each, whether it is quoted or not."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from bayeskf.core.abilities.forecasts import Ends, Holdings
from bayeskf.core.cells import on_rows
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Inputs, Tensor
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.roots import square_root
from bayeskf.core.seeds import Seed
from bayeskf.curve.both_ends import both_ends, cell_terms
from bayeskf.curve.field import step_law
from bayeskf.curve.field.future_variances import FutureVariances
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.spreads import SMOOTHNESS
from bayeskf.curve.field.kernels.tables import LEVEL, FieldTables
from bayeskf.curve.field.last_state import last_state
from bayeskf.curve.field.positions import Axis, axis_of
from bayeskf.curve.field.readout import distance_function
from bayeskf.curve.system import step_matrices
from bayeskf.data import Panel

if TYPE_CHECKING:
    from bayeskf.curve.field.engine import FieldEngine


def outcomes(
    engine: "FieldEngine",
    panel: Panel,
    ahead: Panel,
    values: Values,
    held: Holdings,
    shape: tuple,
    seed: Seed,
) -> np.ndarray:
    """Implement `Forecasts.outcomes`. A price with no quote is drawn given the whole path."""
    m, known, (count, paths), n = engine.factors, len(panel), shape, panel.shape[1]
    dates, steps, legs = np.array([known - 1, -1]), len(ahead) - known, held.columns.shape[1]
    positions = np.tile(_positions(axis_of(ahead.grid, known), known, held), (1 + steps, 1))
    prepared, _, layout = engine.follow(ahead, steps, on_rows(ahead, dates, held.cells), positions)
    places, (maturity, expiry) = layout.cells[known - 1 :, n:], (x[dates] for x in prepared.extra)
    result = np.empty((count, paths, 2, legs))

    def work(batch: FieldTables, rows: slice, rng: np.random.Generator) -> None:
        op, (d, Z) = engine.likelihood(), cell_terms(batch, maturity, expiry, m)
        draws = itertools.cycle(enumerate(batches.each(batch)))
        for drawn, (k, tables) in zip(result[rows], draws, strict=False):
            out = Outputs(states=np.empty((paths, 1 + steps, m + legs)))
            op.paths(tables, prepared.data, out, known=known, places=places, rng=rng)
            x, u = np.split(out.states[:, [0, -1]], [m], axis=2)
            drawn[:] = d[k] + np.matvec(Z[k], x) + tables.scale[maturity] * u

    def quotes_alone(batch: FieldTables, rows: slice, rng: np.random.Generator) -> None:
        out = Outputs(quotes=np.empty((len(result[rows]) * paths, 1, n)))
        engine.likelihood().batch_paths(batch, prepared.data, out, known=known, rng=rng)
        result[rows, :, 0] = prepared.data.y[known - 1, places[0]]
        result[rows, :, 1] = out.quotes[:, 0, places[-1]].reshape(-1, paths, legs)

    quoted = (places[[0, -1]] < n).all()
    engine.over_draws(values, prepared, count, seed, quotes_alone if quoted else work)
    return result


def ends(engine: "FieldEngine", panel: Panel, ahead: Panel, values: Values, held: Holdings) -> Ends:
    """Implement `Forecasts.ends`.

    Each step's variances are known on the date before it, and the filter is linear given them. So
    the moments are those of normal shocks that have the expected variances.
    """
    m, known, legs, count = engine.factors, len(panel), held.columns.shape[1], batches.count(values)
    past = engine.follow(panel, held=_positions(axis_of(panel.grid), known, held)[None])
    both, dates, axis = (
        np.array([known - 1, -1]),
        range(known, len(ahead)),
        axis_of(ahead.grid, known),
    )
    future = engine.prepare(ahead, extra=on_rows(ahead, both, held.cells))
    future_tables, (maturity, expiry) = engine.table_function(values, future), future.extra
    positions, chains = _with_chains(engine, ahead, known, axis, _positions(axis, known, held))
    distances = distance_function(engine, values, axis, positions - positions.min(), positions)

    def near_expiry(p: Params, inputs: Inputs) -> list[Tensor]:
        of_links = engine.errors.spread_front if chains else engine.errors.front_share
        return [engine.errors.front_share(p, inputs["tau"]), of_links(p, inputs["tau"])]

    years = axis.maturities(positions, np.array(dates)[:, None]).clip(min=0)
    fronts = engine.function(near_expiry, values, {"tau": years.ravel()})
    if engine.moving:
        variances = FutureVariances.of(engine, panel, values)
        expected = variances.mean_squares(len(dates), positions[legs:])
    out = Ends(np.empty((count, 2, legs)), np.empty((count, 2 * legs, 2 * legs)))

    def work(batch: FieldTables, rows: slice, _: object) -> None:
        draws, n = batches.take(values, rows), m + legs
        later, along = future_tables(draws), distances(draws)
        shares, of_links = (x.reshape(-1, *years.shape) for x in fronts(draws))
        last = last_state(engine, batch, past, past.layout.cells[-1, panel.shape[1] :])
        still = np.ones((1, len(dates), m + LEVEL, m + LEVEL))
        products, links = expected(rows) if engine.moving else (still, still)

        def step(t: int, a: np.ndarray, P: np.ndarray) -> tuple[np.ndarray, ...]:
            k, c, (G, W) = t - known, np.zeros(a.shape), np.zeros((2, *P.shape))
            c[:, :m], G[:, :m, :m], usual = step_matrices(later, future.data, t)
            # The covariance is a quadratic form in the sds, so a root's columns add up to its mean.
            sds = square_root(np.nan_to_num(products[:, k, :m, :m])).mT
            pieces = engine.recursion.covariances(sds, usual[:, None], batch.level[:, None])
            W[:, :m, :m] = pieces.sum(axis=1)
            if engine.traits.proportional_shocks:
                W *= (a[:, 0] ** 2 + P[:, 0, 0])[:, None, None]
            R = step_law.correlations(along[:, :legs], along[:, :legs])
            if chains:
                own, before = legs + chains[k], legs + np.roll(chains[k], 1)
                link_sds = np.sqrt(links[:, k, chains[k]] * np.exp(of_links[:, k, before]))
                chain = along[:, own], batch.spreads[:, SMOOTHNESS], link_sds
                R = step_law.shock_covariance(along[:, :legs], *chain)
            parts = np.stack([1 - shares[:, k, :legs], shares[:, k, :legs]], axis=2)
            phi, shock = later.decay[:, :, future.data.step[t], None, None].swapaxes(0, 1)
            G[:, m:, m:] = phi * np.eye(legs)
            W[:, m:, m:] = shock * R * (parts @ products[:, k, m:, m:] @ parts.mT)
            return c, G, W

        d, Z = cell_terms(later, maturity[both], expiry[both], n)
        Z[..., m:] = later.scale[:, maturity[both], None] * np.eye(legs)
        out.mean[rows], out.cov[rows] = both_ends(last.mean, last.cov, step, dates, d, Z)

    engine.over_draws(values, past.prepared, count, 0, work)
    return out


def _positions(axis: Axis, known: int, held: Holdings) -> np.ndarray:
    others = axis.of(held.cells.maturities[0], held.cells.expiries[0])
    return np.where(held.columns[0] < 0, others, axis.cells[known - 1, held.columns[0]])


def _with_chains(
    engine: "FieldEngine", ahead: Panel, known: int, axis: Axis, positions: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return positions followed by those of all later chains, and each chain's entries of those."""
    if not engine.recursion.by_contract:
        return positions, []
    quoted, chains = axis.cells[~np.isnan(ahead.grid.prices)], []
    for cells in axis.cells[known:]:
        chains.append(np.intersect1d(cells, quoted))
        quoted = np.union1d(quoted, cells)
    every = np.unique(np.concatenate(chains))
    return np.r_[positions, every], [np.searchsorted(every, x) for x in chains]
