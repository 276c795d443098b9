"""Paths and exact laws of a curve model with normal shocks and `Errors`."""

import numpy as np

from bayeskf.core.abilities.forecasts import Mixtures, Normals
from bayeskf.core.cells import (
    Cells,
    first_quoted,
    nearest_columns,
    own_cells,
    side_by_side,
    spot_cells,
)
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Batch, Draws, Values
from bayeskf.core.seeds import Seed
from bayeskf.curve.factor_engine import FactorEngine, rows_of
from bayeskf.curve.linear.errors import Errors
from bayeskf.curve.linear.followed import LinearFollowing
from bayeskf.curve.linear.moments import visit_laws_ahead
from bayeskf.curve.linear.paths import simulate_paths
from bayeskf.curve.system import signal
from bayeskf.data import Panel


class LinearForecasts(LinearFollowing):
    """They run on from the filter's last law of the factors and the errors."""

    def __init__(self, engine: FactorEngine, errors: Errors) -> None:
        self.engine, self.errors, self.borrows_errors = engine, errors, not errors._independent

    def paths(
        self,
        panel: Panel,
        ahead: Panel,
        values: Values,
        count: int,
        seed: Seed,
        other: Cells | None = None,
    ) -> Draws:
        """Each of ``other`` takes the nearest column's error, unless errors are all alike."""
        engine = self.engine
        known, steps = len(panel), len(ahead) - len(panel)
        prepared = engine.prepare(ahead, steps, side_by_side(spot_cells(ahead), other))
        future = rows_of(prepared.data, slice(known, None))
        extra = [x[known:] for x in prepared.extra]
        price = np.empty((count, steps, other.maturities.shape[1] if other else panel.shape[1]))
        factors, spot = np.empty((count, steps, engine.factors)), np.empty((count, steps))

        def work(batch: Batch, rows: slice, rng: np.random.Generator) -> None:
            laws = engine.last_laws(batch, prepared.data, known)
            x, y = simulate_paths(batch, future, laws, rows.stop - rows.start, rng)
            exact = signal(batch, x, *extra)
            if other and self.errors._independent and not self.errors.per_contract:
                noise = rng.standard_normal(exact[:, :, 1:].shape)
                y = exact[:, :, 1:] + np.sqrt(batch.variance[:, :1, None]) * noise
            elif other:
                errors = y - signal(batch, x, future.maturity, future.expiry)
                nearest = nearest_columns(ahead, other)[None]
                y = exact[:, :, 1:] + np.take_along_axis(errors, nearest, axis=2)
            price[rows], spot[rows] = engine.curve.prices(y), engine.curve.prices(exact[:, :, 0])
            factors[rows] = x - engine.curve.shifts(batch.forcing, future.covariates)

        engine.over_draws(values, prepared, count, seed, work)
        return {"price": price, "spot": spot, **engine.curve.by_name(factors)}

    def replicates(self, panel: Panel, values: Values, seed: Seed) -> np.ndarray:
        engine = self.engine
        prepared = engine.prepare(panel)
        given = first_quoted(prepared.data.y) + 1
        out = np.empty((batches.count(values), *panel.shape))
        out[:, :given], later = prepared.data.y[:given], rows_of(prepared.data, slice(given, None))

        def work(batch: Batch, rows: slice, rng: np.random.Generator) -> None:
            laws = engine.last_laws(batch, prepared.data, given)
            out[rows, given:] = simulate_paths(batch, later, laws, len(laws), rng)[1]

        engine.over_draws(values, prepared, len(out), seed, work)
        return out

    def moments(
        self, panel: Panel, ahead: Panel, values: Values, other: Cells | None = None
    ) -> dict[str, Normals]:
        cells = other or own_cells(ahead, len(panel))
        columns = nearest_columns(ahead, other) if other else np.arange(panel.shape[1])
        each = np.eye(cells.maturities.shape[1])
        return {"price": self._sums(panel, ahead, values, cells, columns, each)}

    def mixture(
        self, panel: Panel, ahead: Panel, values: Values, count: int, seed: Seed, sums: np.ndarray
    ) -> Mixtures:
        cells, columns = own_cells(ahead, len(panel)), np.arange(panel.shape[1])
        return Mixtures(*self._sums(panel, ahead, values, cells, columns, sums))

    def _sums(
        self,
        panel: Panel,
        ahead: Panel,
        values: Values,
        cells: Cells,
        columns: np.ndarray,
        sums: np.ndarray,
    ) -> Normals:
        out = Normals(*np.empty((2, batches.count(values), len(ahead) - len(panel), len(sums))))

        def keep(rows: slice, step: int, mean: np.ndarray, cov: np.ndarray) -> None:
            out.mean[rows, step] = mean @ sums.T
            out.sd[rows, step] = np.sqrt(np.sum(sums @ cov * sums, axis=-1))

        visit_laws_ahead(self.engine, panel, ahead, values, cells, columns, keep)
        return out
