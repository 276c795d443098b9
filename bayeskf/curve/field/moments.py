"""The exact means and variances of future quotes under an error field.

Student shocks have the variances of the normal ones that they replace, and the filter is linear in
them. So they change neither moment for as long as those variances are known.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayeskf.core.abilities.forecasts import Normals
from bayeskf.core.cells import (
    Cells,
    on_last_dates,
    own_cells,
)
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Inputs, Tensor
from bayeskf.core.parameters.parameter import Params
from bayeskf.curve.field import step_law
from bayeskf.curve.field.kernels.spreads import SMOOTHNESS
from bayeskf.curve.field.kernels.tables import FIELD, FRONT, LEVEL, SDS, FieldTables
from bayeskf.curve.field.last_state import last_state
from bayeskf.curve.field.positions import axis_of, neighbours_of
from bayeskf.curve.field.readout import Reader
from bayeskf.curve.field.spreads import front_function
from bayeskf.curve.system import signal, step_matrices
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError

if TYPE_CHECKING:
    from bayeskf.curve.field.engine import FieldEngine


def forecast_moments(
    engine: "FieldEngine", panel: Panel, ahead: Panel, values: Values, other: Cells | None
) -> Normals:
    """Return the moments (draws, steps, cells).

    A future cell's error is a weighted sum of the errors of the nearest contracts quoted so far on
    its two sides, its anchors, and an independent remainder. The anchors' joint law with the
    factors is carried on from the last date.
    """
    m, known, steps = engine.factors, len(panel), len(ahead) - len(panel)
    if engine.moving and steps > 1:
        raise ModelError(
            "Under moving variances, exact moments exist for one step only: later variances depend "
            "on shocks still to come. Take them from the draws of forecast(), or use "
            "bk.Student(volatility='constant')."
        )
    axis = axis_of(ahead.grid, known)
    cells = other or own_cells(ahead, known)
    own = axis.of(*cells) if other or axis.slides else axis.cells[known:]
    quoted = ~np.isnan(panel.grid.prices)
    listed, first = np.unique(axis.cells[:known][quoted], return_index=True)
    positions, entries = neighbours_of(own, listed)
    anchors = np.unique(entries[:, 1:][entries[:, 1:] >= 0])
    chain = np.intersect1d(axis.cells[known] if engine.recursion.by_contract else [], listed)
    # A single date cannot show that its maturities are constant, and so has an axis of its own.
    wanted = np.searchsorted(listed, np.r_[positions[anchors], chain])
    held = axis_of(panel.grid).cells[quoted][first[wanted]]
    past = engine.follow(panel, held=held[None])
    reader = Reader(engine, past, values)
    origin = min([positions[0], *chain[:1]])
    places, distances = (
        reader.places[-1:, 1 : 1 + len(anchors)],
        reader.distances(origin, np.r_[positions, chain]),
    )
    future = engine.prepare(ahead, extra=on_last_dates(ahead, cells))
    future_tables = engine.table_function(values, future)

    def front_share(p: Params, inputs: Inputs) -> list[Tensor]:
        return [engine.errors.front_share(p, inputs["tau"])]

    years = axis.maturities(positions[anchors], np.array(known)).clip(min=0)
    shares = engine.function(front_share, values, {"tau": years})
    if len(chain):
        fronts = front_function(engine, values, axis.maturities(chain, np.array(known)))
    out = Normals(*np.empty((2, batches.count(values), *own.shape)))

    def work(batch: FieldTables, rows: slice, _: object) -> None:
        draws = batches.take(values, rows)
        later, along = future_tables(draws), distances(draws)
        a, P, logs, links = last_state(engine, batch, past, places, held[len(anchors) :])
        sd = logs[:, m + SDS :]
        (share,) = shares(draws)
        anchor_sd = sd[:, m + FIELD, None] * (1 + share * (sd[:, m + FRONT, None] - 1))
        R = step_law.correlations(along[:, anchors], along[:, anchors])
        if len(chain):
            law = batch.spreads[:, SMOOTHNESS], np.exp((links + fronts(draws)) / 2)
            R = step_law.shock_covariance(along[:, anchors], along[:, len(positions) :], *law)
        level = logs[:, m + LEVEL]
        for step, t in enumerate(range(known, len(ahead))):
            c, G, W = step_matrices(later, future.data, t)
            W = engine.recursion.covariances(sd, W, batch.level)
            if engine.traits.proportional_shocks:
                W *= (a[:, 0] ** 2 + P[:, 0, 0])[:, None, None]
            phi, shock = later.decay[:, :, future.data.step[t]].T
            _advance(a, P, G, phi)
            a[:, :m] += c
            P[:, :m, :m] += W
            P[:, m:, m:] += shock[:, None, None] * R * _outer(anchor_sd)
            level = phi**2 * level + shock * sd[:, m + FIELD] ** 2
            maturity, expiry = (x[t] for x in future.extra)
            between, scale = _between(along, entries[step], anchors), later.scale[:, maturity]
            Z = np.concatenate(
                [later.curve[:, 1:, maturity].mT, scale[..., None] * between.weights], 2
            )
            exact = signal(later, a[:, None, :m], maturity[None], expiry[None])[:, 0]
            out.mean[rows, step] = exact + np.sum(Z[:, :, m:] * a[:, None, m:], axis=2)
            variance = np.sum(Z @ P * Z, axis=2) + scale**2 * between.remainder * level[:, None]
            out.sd[rows, step] = np.sqrt(variance)

    engine.over_draws(values, past.prepared, len(out.mean), 0, work)
    return out


def _advance(a: np.ndarray, P: np.ndarray, G: np.ndarray, phi: np.ndarray) -> None:
    """Multiply the factors by G and the field by phi, in each draw's mean and covariance."""
    m = G.shape[1]
    for rows in (a[:, :, None], P, P.mT):
        rows[:, :m] = G @ rows[:, :m]
        rows[:, m:] *= phi[:, None, None]


def _outer(x: np.ndarray) -> np.ndarray:
    return x[:, :, None] * x[:, None, :]


class _Between(NamedTuple):
    weights: np.ndarray  # (draws, cells, anchors)
    remainder: np.ndarray  # (draws, cells): its share of the field's variance


def _between(along: np.ndarray, entries: np.ndarray, anchors: np.ndarray) -> _Between:
    """Regress the field at some cells on that at their left and right neighbours."""
    cell, sides = entries[0], entries[1:]
    r = np.where(sides < 0, 0, np.exp(-abs(along[:, sides] - along[:, None, cell])))
    rest, both = 1 - r**2, 1 - np.prod(r, axis=1) ** 2
    both = np.where(both > 0, both, 1)
    weights = np.where((sides < 0)[::-1], r, r * rest[:, ::-1] / both[:, None])
    picks = (sides[:, :, None] == anchors).astype(float)
    return _Between(np.einsum("dsc,sca->dca", weights, picks), np.prod(rest, axis=1) / both)
