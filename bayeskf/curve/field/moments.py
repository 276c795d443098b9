"""The exact moments of future quotes under an error field.

Student shocks have the variances of the normal ones that they replace, each step's are known on the
date before it, and the filter is linear given them. So the moments are those of normal shocks that
have the expected variances.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayeskf.core.abilities.forecasts import Ends, Holdings, LinearLaw, Normals
from bayeskf.core.cells import Cells, on_last_dates, on_rows, own_cells
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Inputs, Tensor
from bayeskf.core.parameters.parameter import Params
from bayeskf.curve.both_ends import both_ends, cell_terms
from bayeskf.curve.field.filtering import FieldFilter, LastState
from bayeskf.curve.field.future_variances import FutureVariances
from bayeskf.curve.field.kernels.tables import FieldTables
from bayeskf.curve.field.kernels.variances import FIELD
from bayeskf.curve.field.positions import axis_of, neighbours_of
from bayeskf.curve.field.step_law import FieldStep, StepVariances, regression, shock_covariance
from bayeskf.curve.system import signal, step_matrices
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError


class _Ahead:
    """The factors and the field at some positions, from a panel's last date to the horizon.

    The filter holds each position on the last date, whether it is quoted or not.
    """

    def __init__(
        self,
        engine: FieldFilter,
        panel: Panel,
        ahead: Panel,
        values: Values,
        positions: np.ndarray,
        extra: Cells,
    ) -> None:
        self.engine, self.values, self.width = engine, values, len(positions)
        known, by_contract = len(panel), engine.recursion.by_contract
        self.dates, axis = range(known, len(ahead)), axis_of(ahead.grid, known)
        self.future, _, layout = engine.lay_out(ahead, len(self.dates) * by_contract, extra)
        chains = [layout.positions[layout.chain(t) if by_contract else []] for t in self.dates]
        every = np.unique(np.concatenate(chains))
        self._chains = [np.searchsorted(every, x) for x in chains]
        self._held = _on_own_axis(panel, ahead, np.r_[positions, chains[0]])
        self.past = engine.lay_out(panel, held=self._held[None])
        self._tables, both = engine.table_function(values, self.future), np.r_[positions, every]
        self._distances = engine.distances(values, axis, both.min(), both)

        def front_share(p: Params, inputs: Inputs) -> list[Tensor]:
            return [engine.errors._front_share(p, inputs["tau"])]

        years = axis.maturities(both, np.array(self.dates)[:, None]).clip(min=0)
        self._shares = engine.function(front_share, values, {"tau": years[:, : self.width].ravel()})
        self._offsets = self._expected = None
        if length := max(map(len, chains)):
            tau = zip(years[:, self.width :], self._chains, strict=True)
            padded = np.array([np.pad(x[chain], (0, length - len(chain))) for x, chain in tau])
            self._offsets = engine.link_offsets(values, padded, np.arange(length) == 0)
        if engine.moving and len(self.dates) > 1:
            variances = FutureVariances.of(engine, panel, values)
            self._expected = variances.expected(len(self.dates), _on_own_axis(panel, ahead, every))

    def start(self, batch: FieldTables, rows: slice) -> tuple[LastState, FieldTables, Callable]:
        """Return some draws' last state, their later tables, and the ``step`` of `both_ends`."""
        engine, m, width, data = self.engine, self.engine.factors, self.width, self.future.data
        draws, places = (
            batches.take(self.values, rows),
            self.past.layout.cells[-1, -len(self._held) :],
        )
        last = engine.last_state(batch, self.past, places[:width], self._held[width:])
        later, along = self._tables(draws), self._distances(draws)
        shares = self._shares(draws)[0].reshape(len(along), -1, width)
        offsets = self._offsets(draws) if self._offsets else shares[:, :, :0]
        expected = self._expected(rows) if self._expected else None
        known = StepVariances.known(last.variances, np.exp(last.spreads), last.betas)

        def step(k: int, a: np.ndarray, P: np.ndarray) -> tuple[np.ndarray, ...]:
            t, c, G = self.dates[k], np.zeros(a.shape), np.zeros(P.shape)
            c[:, :m], G[:, :m, :m], W = step_matrices(later, data, t)
            if engine.traits.proportional_shocks:
                W = W * (a[:, 0] ** 2 + P[:, 0, 0])[:, None, None]
            (phi, shock), chain = later.decay[:, :, data.step[t]].T, self._chains[k]
            G[:, m:, m:] = phi[:, None, None] * np.eye(width)
            own = (expected(k) if expected else known).in_chain(chain, offsets[:, k, : len(chain)])
            field = FieldStep(shock, along[:, :width], along[:, width + chain], shares[:, k])
            return (
                c,
                G,
                shock_covariance(engine.recursion, batch.level, batch.spreads, W, field, own),
            )

        return last, later, step


def _on_own_axis(panel: Panel, ahead: Panel, positions: np.ndarray) -> np.ndarray:
    """Return positions on the axis of a panel by itself.

    A single date cannot show that its maturities are constant, and so has an axis of its own.
    """
    own, later = axis_of(panel.grid), axis_of(ahead.grid, len(panel))
    listed, first = np.unique(later.cells[: len(panel)], return_index=True)
    nearest = np.searchsorted(listed, positions).clip(max=len(listed) - 1)
    others = positions if own.rolls == later.rolls else own.today[-1] + positions
    return np.where(listed[nearest] == positions, own.cells.ravel()[first[nearest]], others)


def linear_laws(
    engine: FieldFilter, panel: Panel, ahead: Panel, values: Values, held: Holdings
) -> Callable[[slice], LinearLaw]:
    """Implement `Forecasts.linear_laws`."""
    m, places = engine.factors, axis_of(ahead.grid, len(panel)).of_holdings(held, len(panel) - 1)
    positions, dates = pd.unique(places[~np.isnan(places)]), len(panel) - 1 + held.steps
    law = _Ahead(engine, panel, ahead, values, positions, on_rows(ahead, dates, held.cells))
    maturity, expiry = (x[dates] for x in law.future.extra)
    tables = engine.table_function(values, law.past.prepared)

    def law_of(rows: slice) -> LinearLaw:
        last, later, step = law.start(tables(batches.take(values, rows)), rows)
        d, Z = cell_terms(later, maturity, expiry, m + len(positions))
        Z[..., m:] = later.scale[:, maturity, None] * (places[:, :, None] == positions)
        return LinearLaw(last.mean, last.cov, step, d, Z, np.zeros(d.shape))

    return law_of


def ends(engine: FieldFilter, panel: Panel, ahead: Panel, values: Values, held: Holdings) -> Ends:
    """Implement `Forecasts.ends`."""
    legs, count = held.columns.shape[1], batches.count(values)
    laws, steps = linear_laws(engine, panel, ahead, values, held), range(held.steps[-1])
    out = Ends(np.empty((count, 2, legs)), np.empty((count, 2 * legs, 2 * legs)))

    def work(rows: slice, _: object) -> None:
        a, P, step, d, Z, _ = laws(rows)
        out.mean[rows], out.cov[rows] = both_ends(a, P, step, steps, d, Z)

    batches.in_chunks(count, 0, work)
    return out


def forecast_moments(
    engine: FieldFilter, panel: Panel, ahead: Panel, values: Values, other: Cells | None
) -> Normals:
    """Return the moments (draws, steps, cells).

    A future cell's error is a weighted sum of the errors of the nearest contracts quoted so far on
    its two sides, its anchors, and an independent remainder.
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
    positions, entries = neighbours_of(own, axis.cells[:known][~np.isnan(panel.grid.prices)])
    anchors = np.unique(entries[:, 1:][entries[:, 1:] >= 0])
    law = _Ahead(engine, panel, ahead, values, positions[anchors], on_last_dates(ahead, cells))
    distances = engine.distances(values, axis, positions[0], positions)
    out = Normals(*np.empty((2, batches.count(values), *own.shape)))

    def work(batch: FieldTables, rows: slice, _: object) -> None:
        (a, P, variances, _, _), later, step = law.start(batch, rows)
        along, marginal = distances(batches.take(values, rows)), variances.marginal
        for k, t in enumerate(law.dates):
            c, G, W = step(k, a, P)
            a, P = c + np.matvec(G, a), G @ P @ G.mT + W
            phi, shock = later.decay[:, :, law.future.data.step[t], None].swapaxes(0, 1)
            marginal = phi**2 * marginal + shock * variances.sds[:, FIELD, None] ** 2
            maturity, expiry = (x[t] for x in law.future.extra)
            weights, rest = regression(along[:, entries[k, 0]], along[:, anchors])
            scale, remainder = later.scale[:, maturity], np.einsum("dii->di", rest)
            Z = np.concatenate([later.curve[:, 1:, maturity].mT, scale[..., None] * weights], 2)
            exact = signal(later, a[:, None, :m], maturity[None], expiry[None])[:, 0]
            out.mean[rows, k] = exact + np.matvec(Z[:, :, m:], a[:, m:])
            variance = np.sum(Z @ P * Z, axis=2) + scale**2 * remainder * marginal
            out.sd[rows, k] = np.sqrt(variance)

    engine.over_draws(values, law.past.prepared, len(out.mean), 0, work)
    return out
