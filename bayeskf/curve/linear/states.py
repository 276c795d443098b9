"""The states of a curve model with normal shocks and `Errors`."""

import numpy as np
import xarray as xr

from bayeskf.core.engine import Prepared
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Batch, Data
from bayeskf.core.parameters.parameter import Params
from bayeskf.curve.factor_engine import FactorEngine
from bayeskf.curve.factor_states import FactorStates
from bayeskf.curve.linear.kernels.smoother import FILTERED, SMOOTHED, Smoothed, smooth
from bayeskf.curve.linear.kernels.tables import LinearData, LinearTables
from bayeskf.curve.linear.paths import simulate_panel, simulation_smoother
from bayeskf.curve.system import with_simulated
from bayeskf.data import Panel
from bayeskf.jit import compiler


class LinearStates(FactorStates):
    """All are exact, because states and quotes are jointly normal."""

    def estimates(self, panel: Panel, params: Params, *, smoothed: bool) -> xr.Dataset:
        prepared, batch, terms, (means, covs, _) = smoothed_at(self.engine, panel, params)
        which = SMOOTHED if smoothed else FILTERED
        states = self.engine.curve.dataset(panel, batch, prepared.extra, means[which], covs[which])
        return states.assign(loglik=("date", terms))

    def simulate(
        self, panel: Panel, params: Params, rng: np.random.Generator
    ) -> tuple[Panel, xr.Dataset]:
        engine = self.engine
        prepared, batch = engine.tabulated(panel, params)
        batch = engine.for_simulation(batch, engine.values(panel, params), prepared)
        x, y = simulate_panel(batches.first(batch), prepared.data, rng)
        truth = engine.curve.dataset(panel, batch, prepared.extra, x, None)
        return with_simulated(panel, engine.curve.prices(y), truth), truth

    def draw_factors(
        self, batch: Batch, data: Data, rng: np.random.Generator, x: np.ndarray, smoothed: bool
    ) -> None:
        kernel = self.engine.likelihood().kernel()
        assert kernel  # every linear op has one
        simulation_smoother(kernel, batch, data, rng, x, smoothed)


def smoothed_at(
    engine: FactorEngine, panel: Panel, params: Params
) -> tuple[Prepared, Batch, np.ndarray, Smoothed]:
    """Return `FactorEngine.tabulated`, each date's log density, and what the smoother gives."""
    prepared, batch = engine.tabulated(panel, params)
    tables = batches.first(batch)
    terms = engine.run_defined(panel, tables, prepared.data)[0]
    return prepared, batch, terms, run_smoother(tables, prepared.data)


def run_smoother(tables: LinearTables, data: LinearData) -> Smoothed:
    """Return the filtered and smoothed moments, and each quote's innovations."""
    return compiler.run(smooth, tables, data, what="the smoother")
