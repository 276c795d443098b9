"""What a spread model can do."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from bayeskf.core.checks import require_panel
from bayeskf.core.engine import Cells, Normals, Remedies, first_quoted
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.statement import Prepared
from bayeskf.core.weights import weight_matrix, weighted_sums
from bayeskf.curve.factor_engine import FactorEngine, rows_of
from bayeskf.curve.linear.errors import error_sd
from bayeskf.curve.linear.kernels.tables import LinearData
from bayeskf.curve.linear.moments import normal_law_ahead, visit_laws_ahead
from bayeskf.curve.linear.paths import simulate_panel, simulate_paths
from bayeskf.curve.risk_neutral.normal import RiskNeutral
from bayeskf.curve.system import (
    side_by_side,
    signal,
    spot_and_curve_cells,
    spot_cells,
    with_simulated,
)
from bayeskf.data import Panel
from bayeskf.data.grid import date_label
from bayeskf.exceptions import DataError, ModelError
from bayeskf.jit import compiler
from bayeskf.spread.kernel import SpreadData, SpreadTables, backward_draws
from bayeskf.spread.likelihood import SpreadLikelihood, without_errors
from bayeskf.spread.record import read_record, smoothed_moments

# A curve model's wide start would put exp(50) into the lognormal moments.
_WIDE_VARIANCE = 0.1
_LEVEL_VARIANCE = 0.02**2


class SpreadEngine(FactorEngine):
    """The filter matches moments, and all that follows treats its laws as normal."""

    def __init__(self, model: Any) -> None:
        super().__init__(model, model.curve)
        self.uses_spot = model.reset_to_spot

    @property
    def given_priors(self) -> Mapping[str, Any]:
        return {**self.model.curve.priors, **self.model.priors}

    def observed_spreads(self, contracts: Sequence) -> pd.DataFrame:
        return weight_matrix(self.model.legs, self.model.weights, contracts)

    def parameters(self, contracts: Sequence) -> list[Parameter]:
        labels: dict[str, Sequence] = {}
        if self.curve.model.errors.per_contract:
            labels["spread"] = self.observed_spreads(contracts).index if len(contracts) else ()
        noise = error_sd(lambda _, level: 0.004 * pt.exp(level), labels)
        return [*self.curve.parameters(), noise]

    def likelihood(self) -> SpreadLikelihood:
        return SpreadLikelihood(factors=len(self.state_names))

    def prepare(self, panel: Panel, future: int = 0, extra: Cells | None = None) -> Prepared:
        grid, weights = require_panel(panel).grid, self.observed_spreads(panel.contracts)
        used = weights.to_numpy() != 0
        y = weighted_sums(weights.to_numpy(), grid.prices)
        seen = ~np.isnan(y)
        if not seen.any():
            raise DataError(f"No date has a quote for every leg of {weights.index[0]}.")
        legs, row = np.flatnonzero(used.any(axis=0)), first_quoted(y)
        wanted = ~np.isnan(grid.prices) & used.any(axis=0)
        anchors = wanted[row] & (grid.prices[row] > 0)
        if not anchors.any():
            raise DataError(
                f"Spread takes the price level from its legs on {date_label(grid.dates[row])}, but "
                "none is positive. Begin on another date, with panel.sel(start=...)."
            )
        wanted[len(y) - future :, legs] = True
        # The spot's cell goes first, so that a reset can read its season.
        cells = side_by_side(spot_cells(panel), extra) if extra or self.uses_spot else None
        inputs, (maturity, expiry, step), more = self.curve.index(panel, wanted, cells)
        inputs["level"] = np.log(grid.prices[row, anchors]).mean()[...]
        inputs["ones"] = np.ones(len(used))
        inputs["anchor"] = (
            np.bincount(maturity[row, anchors], minlength=len(inputs["tau"])) / anchors.sum()
        )
        if self.curve.seasonal:
            counts = np.bincount(expiry[row, anchors], minlength=len(inputs["expiry"]))
            inputs["anchor_season"] = counts / anchors.sum()
        resets = np.zeros(len(y), bool)
        if self.uses_spot:
            resets = self._reset_dates(panel)
            inputs["log_spot"] = np.log(np.where(resets, grid.spot, 1.0))
            inputs["spot_expiry"] = more[1][:, 0].copy()
        indices = seen, maturity[:, legs], expiry[:, legs], step, resets
        integers = (np.array(x, np.int32, order="C") for x in indices)
        of_legs = weights.to_numpy()[:, legs].copy()
        data = SpreadData._make([y, of_legs, *integers, self.curve.regressors(panel)])
        return Prepared(inputs, data, weights.index, tuple(x[:, 1:] for x in more))

    def _reset_dates(self, panel: Panel) -> np.ndarray:
        spot = panel.grid.spot
        if np.isnan(spot).all():
            raise DataError("reset_to_spot needs spot prices. Attach them with panel.with_spot().")
        for row in np.flatnonzero(spot <= 0)[:1]:
            raise DataError(
                f"The spot price on {date_label(panel.dates[row])} is {spot[row]:g}, which has no "
                "logarithm. Use panel.drop_nonpositive() to treat it as missing."
            )
        return ~np.isnan(spot)

    def tables(self, p: Params, inputs: Mapping[str, Tensor]) -> SpreadTables:
        curve, season, transition = self.curve.tables(p, inputs)
        start, reset = self.curve.start_table(p, inputs, _WIDE_VARIANCE), np.zeros(0)
        if "initial" not in inputs:
            # A spread says little of the level, so the start is told the legs' mean log price.
            legs = (curve * inputs["anchor"]).sum(axis=-1)
            gap = inputs["level"] - legs[0] - (legs[1:] * start[0]).sum()
            gap -= (season * inputs["anchor_season"]).sum() if self.curve.seasonal else 0
            Pz = (start[1:] * legs[1:]).sum(axis=-1)
            change = pt.concatenate([gap[None], -Pz])[:, None] * Pz
            start += change / ((Pz * legs[1:]).sum() + _LEVEL_VARIANCE)
        if "log_spot" in inputs:  # maturity zero is the first column of the curve table
            reset = inputs["log_spot"] - curve[0, 0]
            reset -= season[inputs["spot_expiry"]] if self.curve.seasonal else 0
            reset /= curve[1, 0]
        variance, forcing = p["error_sd"] ** 2 * inputs["ones"], self.curve.forcing_table(p, inputs)
        return SpreadTables(curve, season, transition, start, variance, reset, forcing)

    def simulation_start(self, p: Params, inputs: Mapping[str, Tensor]) -> Tensor:
        return self.tables(p, inputs).start

    def _filtered(
        self, panel: Panel, params: Params, smoothed: bool
    ) -> tuple[xr.Dataset, Any, Any]:
        prepared, batch = self.tabulated(panel, params)
        tables = batches.first(batch)
        terms, _, (rows, _) = self.run_defined(panel, tables, prepared.data)
        record = read_record(rows, len(self.state_names))
        moments = record.filtered[:, 0], record.filtered[:, 1:]
        if smoothed:
            moments = smoothed_moments(record, tables, prepared.data.step)
        states = self.curve.dataset(panel, batch, prepared.extra, *moments)
        weights = self.observed_spreads(panel.contracts).to_numpy()
        fitted = ("date", "spread"), weighted_sums(weights, states["fitted"].to_numpy())
        states = states.assign(loglik=("date", terms), fitted_spread=fitted)
        return states.assign_coords(spread=prepared.columns.to_numpy(str)), prepared.data, record

    def state_estimates(self, panel: Panel, params: Params, *, smoothed: bool) -> xr.Dataset:
        return self._filtered(panel, params, smoothed)[0]

    @property
    def remedies(self) -> Remedies:
        market = "Try the whole curve, with errors=bk.ErrorField() and shocks=bk.Student()."
        return Remedies(fat_tails=market, changing_variance=market)

    def residuals(self, panel: Panel, params: Params) -> dict[str, np.ndarray]:
        states, data, record = self._filtered(panel, params, smoothed=True)
        arrays = {
            "innovation": record.innovation,
            "innovation_sd": np.sqrt(record.variance),
            "standardized": record.standardized,
            "error": data.y - states["fitted_spread"].to_numpy(),
        }
        return {name: np.where(data.seen, x, np.nan) for name, x in arrays.items()}

    def one_step_laws(self, panel: Panel, values: Values) -> Normals:
        data, run = (prepared := self.prepare(panel)).data, self.likelihood().runner()
        out = Normals(*np.empty((2, batches.count(values), *data.y.shape)))

        def work(batch: Any, rows: slice, _: Any) -> None:
            for row, tables in enumerate(batches.each(batch), rows.start):
                record = read_record(run(tables, data, False)[2][0], len(self.state_names))
                out.sd[row] = record.conditional_sd
                out.mean[row] = data.y - record.standardized * record.conditional_sd

        self.over_draws(values, prepared, len(out.mean), 0, work)
        return out

    def simulate(
        self, panel: Panel, params: Params, rng: np.random.Generator
    ) -> tuple[Panel, xr.Dataset]:
        prepared, batch = self.tabulated(panel, params)
        tables = batches.first(batch)
        x = simulate_panel(without_errors(tables, 0), _factors_only(prepared.data), rng)[0]
        truth = self.curve.dataset(panel, batch, prepared.extra, x, None)
        weights = self.observed_spreads(panel.contracts).to_numpy()
        prices = _noisy(weights, truth["fitted"].to_numpy(), tables.variance, rng)
        return with_simulated(panel, np.where(panel.prices.isna(), np.nan, prices), truth), truth

    def draw_factors(
        self, batch: Any, data: Any, rng: np.random.Generator, x: np.ndarray, smoothed: bool
    ) -> None:
        arguments = self.likelihood().kernel().address, batch, data, rng, x, smoothed
        compiler.run(backward_draws, *arguments, what="the spread's smoother")

    def _continue(
        self, panel: Panel, known: int, cells: Cells, values: Values, count: int, seed: Any
    ) -> dict[str, np.ndarray]:
        """Return paths of the factors and of the prices of ``cells`` after ``known`` dates."""
        prepared, steps = self.prepare(panel, extra=cells), len(panel) - known
        weights, columns = self.observed_spreads(panel.contracts).to_numpy(), panel.shape[1]
        x, later = (
            np.empty((count, steps, len(self.state_names))),
            rows_of(_factors_only(prepared.data), slice(known, None)),
        )
        prices = np.empty((count, steps, cells.maturities.shape[1]))

        def work(batch: Any, rows: slice, rng: np.random.Generator) -> None:
            laws = self.last_laws(batch, prepared.data, known)
            x[rows] = simulate_paths(without_errors(batch, 0), later, laws, len(x[rows]), rng)[0]
            prices[rows] = self.curve.prices(
                signal(batch, x[rows], *(i[known:] for i in prepared.extra))
            )
            own = prices[rows, :, 1 : 1 + columns]
            own[:] = _noisy(weights, own, batch.variance[:, None], rng)
            x[rows] = self.curve.unshifted(x[rows], batch, later.covariates)

        self.over_draws(values, prepared, count, seed, work)
        own, others = prices[:, :, 1 : 1 + columns], prices[:, :, 1 + columns :]
        return {
            "price": others if others.size else own,
            "spot": prices[:, :, 0],
            "spread_price": weighted_sums(weights, own),
            **self.curve.by_name(x),
        }

    def forecast(
        self, panel: Panel, ahead: Panel, values: Values, count: int, seed: Any, other: Any = None
    ) -> dict[str, np.ndarray]:
        cells = side_by_side(spot_and_curve_cells(ahead), other)
        return self._continue(ahead, len(panel), cells, values, count, seed)

    def forecast_moments(
        self, panel: Panel, ahead: Panel, values: Values, other: Any = None
    ) -> dict[str, Normals]:
        known, count, n = len(panel), batches.count(values), panel.shape[1]
        cells = side_by_side(Cells(ahead.grid.maturities, ahead.grid.expiries), other)
        weights, width = self.observed_spreads(panel.contracts).to_numpy(), cells[0].shape[1]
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

        exact = partial(without_errors, contracts=0)
        visit_laws_ahead(self, panel, ahead, values, cells, np.arange(width), exact, keep)
        parts = (np.split(x, [len(prices)], axis=2) for x in (means, sds))
        return dict(zip(("price", "spread_price"), map(Normals, *parts), strict=True))

    def replicate(self, panel: Panel, values: Values, seed: Any) -> np.ndarray:
        y, count = self.prepare(panel).data.y, batches.count(values)
        given = first_quoted(y) + 1
        later = self._continue(panel, given, spot_and_curve_cells(panel), values, count, seed)
        drawn = np.concatenate([np.tile(y[:given], (count, 1, 1)), later["spread_price"]], axis=1)
        return np.where(np.isnan(y), np.nan, drawn)

    def log_price_law(
        self,
        panel: Panel,
        ahead: Panel,
        values: Values,
        count: int,
        seed: Any,
        cells: Cells,
        columns: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        return normal_law_ahead(
            self, panel, ahead, values, cells, columns, lambda x: without_errors(x, 0)
        )

    def pricing_law(self) -> RiskNeutral:
        return RiskNeutral(self)

    def spread_error_sd(self, panel: Panel, values: Values, weights: np.ndarray) -> np.ndarray:
        sd, observed = values["error_sd"], self.observed_spreads(panel.contracts)
        shares = weights @ np.linalg.pinv(observed.to_numpy())
        if not np.allclose(shares @ observed.to_numpy(), weights):
            raise ModelError(
                f"This is a fit of {', '.join(observed.index)}, which says nothing of another "
                "spread's error. Fit that spread, or the whole curve."
            )
        return np.linalg.norm(sd.reshape(len(sd), -1) * shares, axis=1)


def _factors_only(data: SpreadData) -> LinearData:
    nothing = np.zeros((len(data.step), 0), np.int32)
    return LinearData(np.zeros(nothing.shape), nothing, nothing, data.step, data.covariates)


def _noisy(weights: np.ndarray, prices: np.ndarray, variance: np.ndarray, rng: Any) -> np.ndarray:
    """Return the prices, moved as little as will give each spread its error."""
    noise = np.sqrt(variance) * rng.standard_normal((*prices.shape[:-1], len(weights)))
    return prices + noise @ np.linalg.pinv(weights).T
