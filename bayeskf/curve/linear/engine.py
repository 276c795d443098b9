"""The engine of a curve model with normal shocks and `Errors`."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayeskf.core.engine import Cells, Normals, Remedies, Step, first_quoted, nearest_columns
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.rules import Derived
from bayeskf.core.statement import Prepared
from bayeskf.curve.advice import WholeCurveEngine
from bayeskf.curve.factor_engine import rows_of
from bayeskf.curve.linear.kernels.leave_one_out import leave_one_out
from bayeskf.curve.linear.kernels.smoother import FILTERED, SMOOTHED, Smoothed, smooth
from bayeskf.curve.linear.kernels.tables import LinearData, LinearTables
from bayeskf.curve.linear.likelihood import AutoregressiveLikelihood, LinearLikelihood
from bayeskf.curve.linear.moments import normal_law_ahead, predicted_moments, visit_laws_ahead
from bayeskf.curve.linear.paths import simulate_panel, simulate_paths, simulation_smoother
from bayeskf.curve.linear.state_space import linear_steps
from bayeskf.curve.risk_neutral.normal import RiskNeutral
from bayeskf.curve.system import side_by_side, signal, spot_cells, with_simulated
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError
from bayeskf.jit import compiler


class LinearEngine(WholeCurveEngine):
    """Everything is exact here, because states and quotes are jointly normal."""

    def parameters(self, contracts: Sequence) -> list[Parameter]:
        return self.curve.parameters() + self.errors.parameters(contracts, self.error_unit)

    def likelihood(self) -> LinearLikelihood:
        if self.errors.independent:
            return LinearLikelihood(factors=len(self.state_names))
        return AutoregressiveLikelihood(factors=len(self.state_names), lags=self.errors.ar)

    def prepare(self, panel: Panel, future: int = 0, extra: Cells | None = None) -> Prepared:
        y = self.observations(panel)
        if self.errors.correlation and y.shape[1] < 2:
            raise ModelError("Correlated errors need at least two contracts; the panel has one.")
        wanted = ~np.isnan(y)
        wanted[len(y) - future :] = True
        inputs, indices, more = self.curve.index(panel, wanted, extra)
        inputs |= {"level": np.array(np.nanmean(y[first_quoted(y)])), "ones": np.ones(y.shape[1])}
        data = LinearData._make([y, *indices, self.curve.regressors(panel)])
        return Prepared(inputs, data, panel.contracts, more)

    def tables(self, p: Params, inputs: Mapping[str, Tensor]) -> LinearTables:
        factors = *self.curve.tables(p, inputs), self.start_table(p, inputs)
        errors = self.errors.tables(p, inputs["ones"])
        return LinearTables._make([*factors, *errors, self.curve.forcing_table(p, inputs)])

    def derived(self, values: Values) -> dict[str, Derived]:
        return super().derived(values) | self.errors.derived(values)

    def identify(self, values: Values, free: Collection[str]) -> Values:
        return self.errors.identify(super().identify(values, free), free)

    def irregular_null(self, added: Collection[str], null: Mapping[str, Any]) -> list[str]:
        reasons = super().irregular_null(added, null)
        if "error_loading" in added and not np.any(null.get("error_loading", 0)):
            reasons += ["the null puts 'error_loading' on a boundary"]
        return reasons

    @property
    def volatility_remedy(self) -> str:  # type: ignore[override]
        """What to try if the factors are far more volatile than the prices."""
        return "another model" if self.errors.ar else "errors=bk.Errors(ar=1)"

    @property
    def remedies(self) -> Remedies:
        errors, field = self.errors, "Try errors=bk.ErrorField()"
        student = f"{field} with shocks=bk.Student()"
        sizes = "another factor" if errors.per_contract else "errors=bk.Errors(per_contract=True)"
        shared = "another factor"
        if errors.correlation != "full":
            richer = "full" if errors.correlation else "factor"
            shared += f", or errors=bk.Errors(per_contract=True, correlation={richer!r})"
        return Remedies(
            f"{field}, which follows each contract, or errors=bk.Errors(ar={errors.ar + 1}).",
            f"{field}, which is larger near expiry, or {sizes}.",
            f"{field}, which neighbours share, or {shared}.",
            f"{student}, and look in residuals() for bad quotes.",
            f"{student}, whose variances move.",
        )

    def law_shape(self, batch: Any) -> tuple[int, ...]:
        n = batch.start.shape[2] + batch.stationary.shape[1]
        return 1 + n, n

    def _smoothed(self, panel: Panel, params: Params) -> tuple[Prepared, Any, np.ndarray, Smoothed]:
        prepared, batch = self.tabulated(panel, params)
        tables = batches.first(batch)
        terms = self.run_defined(panel, tables, prepared.data)[0]
        return prepared, batch, terms, _smooth(tables, prepared.data)

    def state_estimates(self, panel: Panel, params: Params, *, smoothed: bool) -> xr.Dataset:
        prepared, batch, terms, (means, covs, _) = self._smoothed(panel, params)
        which = SMOOTHED if smoothed else FILTERED
        states = self.curve.dataset(panel, batch, prepared.extra, means[which], covs[which])
        return states.assign(loglik=("date", terms))

    def residuals(self, panel: Panel, params: Params) -> dict[str, np.ndarray]:
        prepared, batch, _, (means, _, quotes) = self._smoothed(panel, params)
        data, quotes = prepared.data, np.where(np.isnan(prepared.data.y), np.nan, quotes)
        return {
            "innovation": quotes[0],
            "innovation_sd": np.sqrt(quotes[1]),
            "standardized": quotes[2] / np.sqrt(quotes[3]),
            "error": data.y - signal(batch, means[SMOOTHED][None], data.maturity, data.expiry)[0],
        }

    def one_step_laws(self, panel: Panel, values: Values) -> Normals:
        prepared = self.prepare(panel)
        out = Normals(*np.empty((2, batches.count(values), *panel.shape)))

        def work(batch: Any, rows: slice, _: Any) -> None:
            for row, tables in enumerate(batches.each(batch), rows.start):
                innovation, variance = _smooth(tables, prepared.data).quotes[2:]
                out.mean[row], out.sd[row] = prepared.data.y - innovation, np.sqrt(variance)

        self.over_draws(values, prepared, len(out.mean), 0, work)
        return out

    def simulate(
        self, panel: Panel, params: Params, rng: np.random.Generator
    ) -> tuple[Panel, xr.Dataset]:
        prepared, batch = self.tabulated(panel, params)
        batch = self.for_simulation(batch, self.values(panel, params), prepared.inputs)
        x, y = simulate_panel(batches.first(batch), prepared.data, rng)
        truth = self.curve.dataset(panel, batch, prepared.extra, x, None)
        return with_simulated(panel, self.curve.prices(y), truth), truth

    def draw_factors(
        self, batch: Any, data: Any, rng: np.random.Generator, x: np.ndarray, smoothed: bool
    ) -> None:
        simulation_smoother(self.likelihood().kernel(), batch, data, rng, x, smoothed)

    def state_space(self, panel: Panel, params: Params) -> Iterator[Step]:
        prepared, tables = self.tables_at(panel, params)
        return linear_steps(tables, prepared.data)

    def forecast(
        self, panel: Panel, ahead: Panel, values: Values, count: int, seed: Any, other: Any = None
    ) -> dict[str, np.ndarray]:
        """Each of ``other`` takes the nearest column's error, unless errors are all alike."""
        known, steps = len(panel), len(ahead) - len(panel)
        prepared = self.prepare(ahead, steps, side_by_side(spot_cells(ahead), other))
        future, extra = (
            rows_of(prepared.data, slice(known, None)),
            [x[known:] for x in prepared.extra],
        )
        price = np.empty((count, steps, other.maturities.shape[1] if other else panel.shape[1]))
        factors, spot = np.empty((count, steps, len(self.state_names))), np.empty((count, steps))

        def work(batch: Any, rows: slice, rng: np.random.Generator) -> None:
            laws = self.last_laws(batch, prepared.data, known)
            x, y = simulate_paths(batch, future, laws, rows.stop - rows.start, rng)
            exact = signal(batch, x, *extra)
            if other and self.errors.independent and not self.errors.per_contract:
                noise = rng.standard_normal(exact[:, :, 1:].shape)
                y = exact[:, :, 1:] + np.sqrt(batch.variance[:, :1, None]) * noise
            elif other:
                errors = y - signal(batch, x, future.maturity, future.expiry)
                nearest = nearest_columns(ahead, other)[None]
                y = exact[:, :, 1:] + np.take_along_axis(errors, nearest, axis=2)
            price[rows], spot[rows] = self.curve.prices(y), self.curve.prices(exact[:, :, 0])
            factors[rows] = self.curve.unshifted(x, batch, future.covariates)

        self.over_draws(values, prepared, count, seed, work)
        return {"price": price, "spot": spot, **self.curve.by_name(factors)}

    def forecast_moments(
        self, panel: Panel, ahead: Panel, values: Values, other: Any = None
    ) -> dict[str, Normals]:
        known, steps = len(panel), len(ahead) - len(panel)
        cells = other or Cells(ahead.grid.maturities[known:], ahead.grid.expiries[known:])
        columns = nearest_columns(ahead, other) if other else np.arange(panel.shape[1])
        out = Normals(*np.empty((2, batches.count(values), steps, cells.maturities.shape[1])))

        def keep(rows: slice, step: int, mean: np.ndarray, cov: np.ndarray) -> None:
            out.mean[rows, step], out.sd[rows, step] = mean, np.sqrt(np.einsum("dii->di", cov))

        visit_laws_ahead(self, panel, ahead, values, cells, columns, lambda batch: batch, keep)
        return {"price": out}

    def replicate(self, panel: Panel, values: Values, seed: Any) -> np.ndarray:
        prepared = self.prepare(panel)
        given, out = (
            first_quoted(prepared.data.y) + 1,
            np.empty((batches.count(values), *panel.shape)),
        )
        out[:, :given], later = prepared.data.y[:given], rows_of(prepared.data, slice(given, None))

        def work(batch: Any, rows: slice, rng: np.random.Generator) -> None:
            laws = self.last_laws(batch, prepared.data, given)
            out[rows, given:] = simulate_paths(batch, later, laws, len(laws), rng)[1]

        self.over_draws(values, prepared, len(out), seed, work)
        return out

    def pricing_law(self) -> RiskNeutral:
        return RiskNeutral(self)

    def leave_one_out(
        self, panel: Panel, values: Values, dates: slice, *, by_date: bool, dtype: Any = float
    ) -> np.ndarray:
        prepared = self.prepare(panel)
        shape = batches.count(values), dates.stop - dates.start, 1 if by_date else panel.shape[1]
        out = np.full(shape, np.nan, dtype)

        def work(batch: Any, rows: slice, _: Any) -> None:
            arguments = batch, prepared.data, by_date, dates.start, out[rows]
            compiler.run(leave_one_out, *arguments, what="exact leave-one-out")

        self.over_draws(values, prepared, len(out), 0, work)
        return out

    def predictive_mixture(
        self, panel: Panel, ahead: Panel, values: Values, count: int, seed: Any, weights: np.ndarray
    ) -> Normals:
        known, steps = len(panel), len(ahead) - len(panel)
        prepared, columns = self.prepare(ahead, steps), np.arange(panel.shape[1])
        future = rows_of(prepared.data, slice(known, None))
        out = Normals(*np.empty((2, batches.count(values), steps, len(weights))))

        def work(batch: Any, rows: slice, _: Any) -> None:
            laws = self.last_laws(batch, prepared.data, known)
            for step, (mean, cov) in enumerate(predicted_moments(batch, laws, future, columns)):
                out.mean[rows, step] = mean @ weights.T
                out.sd[rows, step] = np.sqrt(np.sum(weights @ cov * weights, axis=-1))

        self.over_draws(values, prepared, len(out.mean), 0, work)
        return out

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
        return normal_law_ahead(self, panel, ahead, values, cells, columns, lambda batch: batch)


def _smooth(tables: LinearTables, data: LinearData) -> Smoothed:
    return compiler.run(smooth, tables, data, what="the smoother")
