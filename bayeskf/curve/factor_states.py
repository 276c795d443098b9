"""Draws of the states of any model with a curve's factors, given a way to draw the factors."""

import numpy as np

from bayeskf.core.abilities.states import States
from bayeskf.core.cells import Cells, on_rows, spot_cells
from bayeskf.core.graphs.batches import Batch, Data, Draws, Values
from bayeskf.core.seeds import Seed
from bayeskf.curve.factor_engine import FactorEngine
from bayeskf.curve.system import signal
from bayeskf.data import Panel


class FactorStates(States):
    """A family adds `draw_factors`, ``estimates`` and ``simulate``."""

    def __init__(self, engine: FactorEngine) -> None:
        self.engine = engine

    def draw_factors(
        self, batch: Batch, data: Data, rng: np.random.Generator, x: np.ndarray, smoothed: bool
    ) -> None:
        """Write draws (draws, T, m) of the factors that prices load on, any shift included."""
        raise NotImplementedError

    def width(self, panel: Panel) -> int:
        return self.engine.factors + 1 + len(self.volatility_names)

    def draws(
        self, panel: Panel, values: Values, count: int, seed: Seed, smoothed: bool = True
    ) -> Draws:
        engine, curve = self.engine, self.engine.curve
        prepared = engine.prepare(panel, extra=spot_cells(panel))
        x, spot = np.empty((count, len(panel), engine.factors)), np.empty((count, len(panel)))

        def work(batch: Batch, rows: slice, rng: np.random.Generator) -> None:
            self.draw_factors(batch, prepared.data, rng, x[rows], smoothed)
            spot[rows] = curve.prices(signal(batch, x[rows], *prepared.extra)[:, :, 0])
            x[rows] -= curve.shifts(batch.forcing, prepared.data.covariates)

        engine.over_draws(values, prepared, count, seed, work)
        return {**curve.by_name(x), "spot": spot}

    def curve(
        self, panel: Panel, values: Values, count: int, seed: Seed, rows: np.ndarray, cells: Cells
    ) -> np.ndarray:
        engine = self.engine
        prepared = engine.prepare(panel, extra=on_rows(panel, rows, cells))
        indices, prices = [x[rows] for x in prepared.extra], np.empty((count, *cells[0].shape))

        def work(batch: Batch, draws: slice, rng: np.random.Generator) -> None:
            x = np.empty((draws.stop - draws.start, len(panel), engine.factors))
            self.draw_factors(batch, prepared.data, rng, x, True)
            prices[draws] = engine.curve.prices(signal(batch, x[:, rows], *indices))

        engine.over_draws(values, prepared, count, seed, work)
        return prices
