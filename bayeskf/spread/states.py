"""The states and residuals of a spread model, whose filtered laws are treated as normal."""

import numpy as np
import xarray as xr

from bayeskf.core.abilities.forecasts import Normals
from bayeskf.core.abilities.residuals import Residuals, normal_replicates
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Batch, Data, Values
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.weights import weighted_sums
from bayeskf.curve.factor_states import FactorStates
from bayeskf.curve.linear.kernels.tables import LinearData
from bayeskf.curve.linear.paths import simulate_panel
from bayeskf.curve.system import with_simulated
from bayeskf.data import Panel
from bayeskf.jit import compiler
from bayeskf.spread.filtering import SpreadFilter
from bayeskf.spread.kernel import SpreadData, backward_draws
from bayeskf.spread.likelihood import without_errors
from bayeskf.spread.record import Record, read_record, smoothed_moments


class SpreadStates(FactorStates):
    """The curve's factors, as the spreads show them."""

    engine: SpreadFilter

    def filtered(
        self, panel: Panel, params: Params, smoothed: bool
    ) -> tuple[xr.Dataset, SpreadData, Record]:
        """Return the `estimates`, and the kernel's data and record."""
        engine = self.engine
        prepared, batch = engine.tabulated(panel, params)
        tables = batches.first(batch)
        terms, _, (rows, _) = engine.run_defined(panel, tables, prepared.data)
        record = read_record(rows, engine.factors)
        moments = record.filtered[:, 0], record.filtered[:, 1:]
        if smoothed:
            moments = smoothed_moments(record, tables, prepared.data.step)
        states = engine.curve.dataset(panel, batch, prepared.extra, *moments)
        weights = engine.observed_spreads(panel.contracts).to_numpy()
        fitted = ("date", "spread"), weighted_sums(weights, states["fitted"].to_numpy())
        states = states.assign(loglik=("date", terms), fitted_spread=fitted)
        return states.assign_coords(spread=prepared.columns.to_numpy(str)), prepared.data, record

    def estimates(self, panel: Panel, params: Params, *, smoothed: bool) -> xr.Dataset:
        return self.filtered(panel, params, smoothed)[0]

    def simulate(
        self, panel: Panel, params: Params, rng: np.random.Generator
    ) -> tuple[Panel, xr.Dataset]:
        engine = self.engine
        prepared, batch = engine.tabulated(panel, params)
        tables = batches.first(batch)
        x = simulate_panel(without_errors(tables, 0), factors_only(prepared.data), rng)[0]
        truth = engine.curve.dataset(panel, batch, prepared.extra, x, None)
        weights = engine.observed_spreads(panel.contracts).to_numpy()
        prices = noisy(weights, truth["fitted"].to_numpy(), tables.variance, rng)
        return with_simulated(panel, np.where(panel.prices.isna(), np.nan, prices), truth), truth

    def draw_factors(
        self, batch: Batch, data: Data, rng: np.random.Generator, x: np.ndarray, smoothed: bool
    ) -> None:
        arguments = self.engine.likelihood().kernel().address, batch, data, rng, x, smoothed
        compiler.run(backward_draws, *arguments, what="the spread's smoother")


class SpreadResiduals(Residuals):
    """A spread's one-step law is the normal one with its exact mean and variance."""

    def __init__(self, engine: SpreadFilter) -> None:
        self.engine = engine

    def at(self, panel: Panel, params: Params) -> dict[str, np.ndarray]:
        states, data, record = SpreadStates(self.engine).filtered(panel, params, smoothed=True)
        arrays = {
            "innovation": record.innovation,
            "innovation_sd": np.sqrt(record.variance),
            "standardized": record.standardized,
            "error": data.y - states["fitted_spread"].to_numpy(),
        }
        return {name: np.where(data.seen, x, np.nan) for name, x in arrays.items()}

    def replicates(
        self, panel: Panel, values: Values, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        engine = self.engine
        data, run = (prepared := engine.prepare(panel)).data, engine.likelihood().runner()
        out = Normals(*np.empty((2, batches.count(values), *data.y.shape)))

        def work(batch: Batch, rows: slice, _: object) -> None:
            for row, tables in enumerate(batches.each(batch), rows.start):
                record = read_record(run(tables, data, False)[2][0], engine.factors)
                out.sd[row] = record.conditional_sd
                out.mean[row] = data.y - record.standardized * record.conditional_sd

        engine.over_draws(values, prepared, len(out.mean), 0, work)
        return normal_replicates(data.y, out, rng)


def factors_only(data: SpreadData) -> LinearData:
    """Return the dates with no quotes, along which the factors can be simulated."""
    nothing = np.zeros((len(data.step), 0), np.int32)
    return LinearData(np.zeros(nothing.shape), nothing, nothing, data.step, data.covariates)


def noisy(
    weights: np.ndarray, prices: np.ndarray, variance: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the prices, moved as little as will give each spread its error."""
    noise = np.sqrt(variance) * rng.standard_normal((*prices.shape[:-1], len(weights)))
    return prices + noise @ np.linalg.pinv(weights).T
