"""Paths and exact moments of a spread model."""

from functools import partial

import numpy as np

from bayeskf.core.abilities.forecasts import NOT_LINEAR, Holdings, Legs, Normals, Today
from bayeskf.core.cells import Cells, first_quoted, own_cells, side_by_side, spot_and_curve_cells
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Batch, Draws, Values
from bayeskf.core.seeds import Seed
from bayeskf.core.weights import weighted_sums
from bayeskf.curve.factor_engine import rows_of
from bayeskf.curve.linear.followed import LinearFollowing
from bayeskf.curve.linear.kernels.tables import LinearTables
from bayeskf.curve.linear.moments import visit_laws_ahead
from bayeskf.curve.linear.paths import simulate_paths
from bayeskf.curve.system import signal
from bayeskf.data import Panel
from bayeskf.data.grid import date_label
from bayeskf.exceptions import DataError, ModelError
from bayeskf.spread.filtering import SpreadFilter
from bayeskf.spread.likelihood import without_errors
from bayeskf.spread.states import factors_only, noisy

_EXACT = partial(without_errors, contracts=0)


class SpreadForecasts(LinearFollowing):
    """Prices are exactly on the curve, but for what gives each spread its error."""

    engine: SpreadFilter

    def __init__(self, engine: SpreadFilter) -> None:
        self.engine = engine

    def _continue(
        self, panel: Panel, known: int, cells: Cells, values: Values, count: int, seed: Seed
    ) -> Draws:
        """Return paths of the factors and of the prices of ``cells`` after ``known`` dates."""
        engine = self.engine
        prepared, steps = engine.prepare(panel, extra=cells), len(panel) - known
        weights, columns = engine.observed_spreads(panel.contracts).to_numpy(), panel.shape[1]
        x = np.empty((count, steps, engine.factors))
        later = rows_of(factors_only(prepared.data), slice(known, None))
        prices = np.empty((count, steps, cells.maturities.shape[1]))

        def work(batch: Batch, rows: slice, rng: np.random.Generator) -> None:
            laws = engine.last_laws(batch, prepared.data, known)
            x[rows] = simulate_paths(_EXACT(batch), later, laws, len(x[rows]), rng)[0]
            prices[rows] = engine.curve.prices(
                signal(batch, x[rows], *(i[known:] for i in prepared.extra))
            )
            own = prices[rows, :, 1 : 1 + columns]
            own[:] = noisy(weights, own, batch.variance[:, None], rng)
            x[rows] -= engine.curve.shifts(batch.forcing, later.covariates)

        engine.over_draws(values, prepared, count, seed, work)
        own, others = prices[:, :, 1 : 1 + columns], prices[:, :, 1 + columns :]
        return {
            "price": others if others.size else own,
            "spot": prices[:, :, 0],
            "spread_price": weighted_sums(weights, own),
            **engine.curve.by_name(x),
        }

    def paths(
        self,
        panel: Panel,
        ahead: Panel,
        values: Values,
        count: int,
        seed: Seed,
        other: Cells | None = None,
    ) -> Draws:
        cells = side_by_side(spot_and_curve_cells(ahead), other)
        return self._continue(ahead, len(panel), cells, values, count, seed)

    def moments(
        self, panel: Panel, ahead: Panel, values: Values, other: Cells | None = None
    ) -> dict[str, Normals]:
        known, count, n = len(panel), batches.count(values), panel.shape[1]
        cells = side_by_side(own_cells(ahead), other)
        weights, width = self.engine.observed_spreads(panel.contracts).to_numpy(), cells[0].shape[1]
        # What is reported, as sums of the cells' exact prices and of the spreads' errors.
        prices = np.eye(width)[n if other else 0 :]
        sums = np.vstack([prices, weights @ np.eye(n, width)])
        errors = sums[:, :n] @ np.linalg.pinv(weights)
        noise = values["error_sd"].reshape(count, -1) ** 2 * np.ones(len(weights)) @ errors.T**2
        means, sds = np.empty((2, count, len(ahead) - known, len(sums)))

        def keep(rows: slice, step: int, mean: np.ndarray, cov: np.ndarray) -> None:
            terms = sums * np.exp(mean + np.einsum("dii->di", cov) / 2)[:, None]
            means[rows, step] = terms.sum(axis=2)
            sds[rows, step] = np.sqrt(np.sum(terms @ np.expm1(cov) * terms, axis=2) + noise[rows])

        visit_laws_ahead(self.engine, panel, ahead, values, cells, np.arange(width), keep, _EXACT)
        parts = (np.split(x, [len(prices)], axis=2) for x in (means, sds))
        return dict(zip(("price", "spread_price"), map(Normals, *parts), strict=True))

    def replicates(self, panel: Panel, values: Values, seed: Seed) -> np.ndarray:
        y, count = self.engine.prepare(panel).data.y, batches.count(values)
        given = first_quoted(y) + 1
        later = self._continue(panel, given, spot_and_curve_cells(panel), values, count, seed)
        drawn = np.concatenate([np.tile(y[:given], (count, 1, 1)), later["spread_price"]], axis=1)
        return np.where(np.isnan(y), np.nan, drawn)

    def linear(self, batch: Batch) -> LinearTables:
        return _EXACT(batch)

    def today(self, panel: Panel, values: Values, held: Holdings) -> Today:
        """A spread says little of the level, so the curve's gap to the quotes is added.

        The gap is linear in maturity between quotes, and constant beyond them.
        """
        grid, quoted = panel.grid, np.flatnonzero(panel.grid.prices[-1] > 0)
        if not (n := len(quoted)):
            raise DataError(
                f"Prices start from the last quotes, and {date_label(panel.dates[-1])} has no "
                "positive one. End on an earlier date, with fit.apply(fit.panel.sel(end=...))."
            )
        knots, knot = np.unique(grid.maturities[-1, quoted], return_inverse=True)
        shares = np.array(
            [np.interp(held.cells.maturities[0], knots, x) for x in np.eye(len(knots))]
        )
        cells = side_by_side(Cells(*(x[:, quoted] for x in own_cells(panel, -1))), held.cells)
        both = Holdings(cells, np.c_[quoted[None], held.columns], held.steps)
        curve, factors = super().today(panel, values, both)
        gaps = np.log(grid.prices[-1, quoted] / curve[:, :n]) / np.bincount(knot)[knot]
        return Today(curve[:, n:] * np.exp(gaps @ shares[knot]), factors)

    def _errors(self, panel: Panel, values: Values, held: Holdings) -> np.ndarray:
        """Return what one sd of each spread's error adds to each contract, (draws, spreads, L).

        A spread's error stays with the contracts that are its legs on the panel's last date.
        """
        shares = np.linalg.pinv(self.engine.observed_spreads(panel.contracts).to_numpy()).T
        columns, sd = held.columns[0], values["error_sd"]
        return sd.reshape(len(sd), -1, 1) * shares[:, columns] * (columns >= 0)

    def outcomes(
        self, panel: Panel, ahead: Panel, values: Values, held: Holdings, shape: tuple, seed: Seed
    ) -> np.ndarray:
        errors, rng = self._errors(panel, values, held), np.random.default_rng(seed)
        prices = super().outcomes(panel, ahead, values, held, shape, rng)
        z = rng.standard_normal((*shape, len(held.steps) - 1, errors.shape[1]))
        prices[:, :, 1:] += z @ errors[:, None]
        return prices

    def legs(
        self, panel: Panel, ahead: Panel, values: Values, held: Holdings, weights: np.ndarray
    ) -> Legs:
        observed, columns = self.engine.observed_spreads(panel.contracts), held.columns[0]
        row, W = weights @ np.eye(panel.shape[1])[columns], observed.to_numpy()
        if columns.min() < 0 or not np.allclose(row @ np.linalg.pinv(W) @ W, row):
            raise ModelError(
                f"This is a fit of {', '.join(observed.index)}, which says nothing of another "
                "spread's error. Fit that spread, or the whole curve."
            )
        noise = np.linalg.norm(self._errors(panel, values, held) @ weights, axis=1)
        return super().legs(panel, ahead, values, held, weights)._replace(noise=noise)

    def shocked(
        self, ahead: Panel, values: Values, held: Holdings, prices: np.ndarray, shocks: np.ndarray
    ) -> np.ndarray:
        raise ModelError(NOT_LINEAR)
