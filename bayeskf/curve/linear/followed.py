"""Contracts followed from the last date, where they are linear in a normal state.

The state is the factors and, unless errors are independent, each column's error and its lags. A
contract in no column takes the nearest one's error, or else new noise of that column's size.
"""

from collections.abc import Callable

import numpy as np

from bayeskf.core.abilities.forecasts import Ends, Holdings, Legs, LinearLaw, Today
from bayeskf.core.cells import on_rows
from bayeskf.core.engine import Prepared
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Batch, Values
from bayeskf.core.roots import square_root
from bayeskf.core.seeds import Seed
from bayeskf.curve.both_ends import both_ends, cell_terms
from bayeskf.curve.factor_forecasts import FactorForecasts
from bayeskf.curve.linear.kernels.tables import LinearTables
from bayeskf.curve.linear.moments import companions
from bayeskf.curve.system import step_matrices
from bayeskf.data import Panel


class LinearFollowing(FactorForecasts):
    """The part of `Forecasts` that follows contracts."""

    def linear(self, batch: Batch) -> LinearTables:
        """Return the linear model of the log prices."""
        return batch

    def _law_function(
        self, panel: Panel, ahead: Panel, held: Holdings
    ) -> tuple[Prepared, Callable]:
        """Return the prepared dates, and the function from their tables to the law."""
        engine, known, m = self.engine, len(panel), self.engine.factors
        dates, columns = known - 1 + held.steps, held.nearest_columns(ahead, known)
        prepared = engine.prepare(ahead, extra=on_rows(ahead, dates, held.cells))
        maturity, expiry = (x[dates] for x in prepared.extra)

        def law_of(batch: Batch) -> LinearLaw:
            laws, batch = engine.last_laws(batch, prepared.data, known), self.linear(batch)
            a, P, c, G, W = companions(batch)
            n, given = a.shape[1], laws.shape[2]
            a[:, :given], P[:, :given, :given] = laws[:, 0], laws[:, 1:]

            def step(k: int, *_: np.ndarray) -> tuple[np.ndarray, ...]:
                now = c.copy(), G.copy(), W.copy()
                own = step_matrices(batch, prepared.data, known + k)
                now[0][:, :m], now[1][:, :m, :m], now[2][:, :m, :m] = own
                return now

            d, Z = cell_terms(batch, maturity, expiry, n)
            noise = np.zeros(d.shape)
            if n > m:
                Z += np.eye(n)[m + columns]
            elif batch.variance.size:
                noise[:, 1:] = batch.variance[:, columns[1:]]
            return LinearLaw(a, P, step, d, Z, noise)

        return prepared, law_of

    def linear_laws(
        self, panel: Panel, ahead: Panel, values: Values, held: Holdings
    ) -> Callable[[slice], LinearLaw]:
        prepared, law_of = self._law_function(panel, ahead, held)
        tables = self.engine.table_function(values, prepared)
        return lambda rows: law_of(tables(batches.take(values, rows)))

    def _visit(
        self,
        panel: Panel,
        ahead: Panel,
        values: Values,
        held: Holdings,
        visit: Callable[[LinearLaw, slice, np.random.Generator], None],
        count: int = 0,
        seed: Seed = 0,
    ) -> None:
        """Call ``visit(law, rows, rng)`` on chunks of ``count`` draws, or of each draw once."""
        engine, (prepared, law_of) = self.engine, self._law_function(panel, ahead, held)

        def work(batch: Batch, rows: slice, rng: np.random.Generator) -> None:
            visit(law_of(batch), rows, rng)

        engine.over_draws(values, prepared, count or batches.count(values), seed, work)

    def today(self, panel: Panel, values: Values, held: Holdings) -> Today:
        engine, count = self.engine, batches.count(values)
        out = Today(np.empty((count, held.columns.shape[1])), np.empty((count, engine.factors)))

        def keep(law: LinearLaw, rows: slice, _: object) -> None:
            out.prices[rows] = engine.curve.prices(law.d[:, 0] + np.matvec(law.Z[:, 0], law.a))
            out.factors[rows] = law.a[:, : engine.factors]

        self._visit(panel, panel, values, held, keep)
        return out

    def ends(self, panel: Panel, ahead: Panel, values: Values, held: Holdings) -> Ends:
        count, legs = batches.count(values), held.columns.shape[1]
        steps, every = range(held.steps[-1]), np.arange(2 * legs)
        out = Ends(np.empty((count, 2, legs)), np.empty((count, 2 * legs, 2 * legs)))

        def keep(law: LinearLaw, rows: slice, _: object) -> None:
            out.mean[rows], out.cov[rows] = both_ends(law.a, law.P, law.step, steps, law.d, law.Z)
            out.cov[rows, every, every] += law.noise.reshape(-1, 2 * legs)

        self._visit(panel, ahead, values, held, keep)
        return out

    def legs(
        self, panel: Panel, ahead: Panel, values: Values, held: Holdings, weights: np.ndarray
    ) -> Legs:
        (mean, cov), n = self.ends(panel, ahead, values, held), len(weights)
        return Legs(mean[:, 1], cov[:, n:, n:], np.zeros(len(mean)))

    def outcomes(
        self, panel: Panel, ahead: Panel, values: Values, held: Holdings, shape: tuple, seed: Seed
    ) -> np.ndarray:
        """Two dates are drawn at once, however far apart. For more, the state is stepped."""
        if len(held.steps) == 2:
            return self.engine.curve.prices(self.ends(panel, ahead, values, held).draw(shape, seed))
        y, steps = np.empty((*shape, *held.columns.shape)), list(held.steps)

        def draw(law: LinearLaw, rows: slice, rng: np.random.Generator) -> None:
            size, roots = (*y[rows].shape[:2], law.a.shape[1]), dict[bytes, np.ndarray]()

            def shock(cov: np.ndarray) -> np.ndarray:
                if (key := cov.tobytes()) not in roots:  # few steps differ
                    roots[key] = square_root(np.nan_to_num(cov)).mT
                return rng.standard_normal(size) @ roots[key]

            state = law.a[:, None] + shock(law.P)
            for t in range(steps[-1] + 1):
                if t:
                    c, G, W = law.step(t - 1)
                    state = c[:, None] + state @ G.mT + shock(W)
                if t in steps:
                    k = steps.index(t)
                    y[rows, :, k] = law.d[:, None, k] + state @ law.Z[:, k].mT
            y[rows] += np.sqrt(law.noise)[:, None] * rng.standard_normal(y[rows].shape)

        self._visit(panel, ahead, values, held, draw, shape[0], seed)
        return self.engine.curve.prices(y)
