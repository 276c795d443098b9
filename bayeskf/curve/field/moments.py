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
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.tables import FIELD, FRONT, LEVEL, SDS, FieldData, FieldTables
from bayeskf.curve.field.positions import axis_of, neighbours_of
from bayeskf.curve.field.reader import Reader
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
    # A single date cannot show that its maturities are constant, and so has an axis of its own.
    held = axis_of(panel.grid).cells[quoted][first[np.searchsorted(listed, positions[anchors])]]
    past = engine.follow(panel, held=held[None])
    reader, data = Reader(engine, past, values), past.prepared.data
    places, distances = reader.places[-1:, 1:], reader.distances(positions[0], positions)
    future = engine.prepare(ahead, extra=on_last_dates(ahead, cells))
    future_tables = engine.table_function(values, future)

    def front_share(p: Params, inputs: Inputs) -> list[Tensor]:
        return [engine.errors.front_share(p, inputs["tau"])]

    years = axis.maturities(positions[anchors], np.array(known)).clip(min=0)
    shares = engine.function(front_share, values, {"tau": years})
    out = Normals(*np.empty((2, batches.count(values), *own.shape)))

    def work(batch: FieldTables, rows: slice, _: object) -> None:
        draws = batches.take(values, rows)
        later, along = future_tables(draws), distances(draws)
        a, P, logs = _last_laws(engine, batch, data, places)
        sd = logs[:, m + SDS :]
        (share,) = shares(draws)
        anchor_sd = sd[:, m + FIELD, None] * (1 + share * (sd[:, m + FRONT, None] - 1))
        R = np.exp(-abs(along[:, anchors, None] - along[:, None, anchors]))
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
            bridge, scale = _bridge(along, entries[step], anchors), later.scale[:, maturity]
            Z = np.concatenate(
                [later.curve[:, 1:, maturity].mT, scale[..., None] * bridge.weights], 2
            )
            exact = signal(later, a[:, None, :m], maturity[None], expiry[None])[:, 0]
            out.mean[rows, step] = exact + np.sum(Z[:, :, m:] * a[:, None, m:], axis=2)
            variance = np.sum(Z @ P * Z, axis=2) + scale**2 * bridge.remainder * level[:, None]
            out.sd[rows, step] = np.sqrt(variance)

    engine.over_draws(values, past.prepared, len(out.mean), 0, work)
    return out


def _last_laws(
    engine: "FieldEngine", batch: FieldTables, data: FieldData, places: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the last filtered mean and covariance, and the log variances of the next step."""
    op, n = engine.likelihood(), engine.factors + places.shape[1]
    laws, logs = np.empty((len(batch.start), 1 + n, n)), []
    for law, tables in zip(laws, batches.each(batch), strict=True):
        op.paths(tables, data, Outputs(last=law), known=len(data.y), places=places)
        logs.append(op.runner()(tables, data, False)[2][0][-1].copy())
    return laws[:, 0], laws[:, 1:], np.array(logs)


def _advance(a: np.ndarray, P: np.ndarray, G: np.ndarray, phi: np.ndarray) -> None:
    """Multiply the factors by G and the field by phi, in each draw's mean and covariance."""
    m = G.shape[1]
    for rows in (a[:, :, None], P, P.mT):
        rows[:, :m] = G @ rows[:, :m]
        rows[:, m:] *= phi[:, None, None]


def _outer(x: np.ndarray) -> np.ndarray:
    return x[:, :, None] * x[:, None, :]


class _Bridge(NamedTuple):
    weights: np.ndarray  # (draws, cells, anchors)
    remainder: np.ndarray  # (draws, cells): its share of the field's variance


def _bridge(along: np.ndarray, entries: np.ndarray, anchors: np.ndarray) -> _Bridge:
    """Regress the field at some cells on that at their left and right neighbours."""
    cell, sides = entries[0], entries[1:]
    r = np.where(sides < 0, 0, np.exp(-abs(along[:, sides] - along[:, None, cell])))
    rest, both = 1 - r**2, 1 - np.prod(r, axis=1) ** 2
    both = np.where(both > 0, both, 1)
    weights = np.where((sides < 0)[::-1], r, r * rest[:, ::-1] / both[:, None])
    picks = (sides[:, :, None] == anchors).astype(float)
    return _Bridge(np.einsum("dsc,sca->dca", weights, picks), np.prod(rest, axis=1) / both)
