"""Paths of the price surface."""

from dataclasses import replace

import numpy as np

from bayeskf.core.abilities.forecasts import Forecasts, Holdings, Today
from bayeskf.core.cells import Cells, nearest_columns
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Draws, Values
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel
from bayeskf.surface import kernel as cell
from bayeskf.surface.filtering import SurfaceFilter
from bayeskf.surface.states import carried


class SurfaceForecasts(Forecasts):
    """The recursion draws each cell in turn."""

    borrows_errors = True

    def __init__(self, engine: SurfaceFilter) -> None:
        self.engine = engine

    def paths(
        self,
        panel: Panel,
        ahead: Panel,
        values: Values,
        count: int,
        seed: Seed,
        other: Cells | None = None,
    ) -> Draws:
        """Each of ``other`` is the nearest column, carried along the model's curve."""
        # The paper's left boundary would need future quotes, so forecasts use the conditional one.
        conditional = type(self.engine)(replace(self.engine.model, boundary="conditional"))
        prepared = conditional.prepare(ahead, len(panel))
        drawn = conditional.drawn(prepared, len(ahead) - len(panel), values, count, seed)
        price = drawn["price"]
        if other is not None:
            nearest = nearest_columns(ahead, other)
            own = np.take_along_axis(ahead.grid.maturities[len(panel) :], nearest, 1)
            price = carried(
                np.take_along_axis(price, nearest[None], 2), other.maturities - own, values
            )
        return {"price": price, "spot": drawn["spot"]}

    def today(self, panel: Panel, values: Values, held: Holdings) -> Today:
        """Carry the nearest quote along the model's curve."""
        grid, years = panel.grid, held.cells.maturities[0]
        gaps = np.where(
            np.isnan(grid.prices[-1]), np.inf, abs(years[:, None] - grid.maturities[-1])
        )
        nearest = gaps.argmin(axis=1)
        prices = carried(grid.prices[-1, nearest], years - grid.maturities[-1, nearest], values)
        return Today(prices[:, 0], np.zeros((len(prices), 0)))

    def outcomes(
        self, panel: Panel, ahead: Panel, values: Values, held: Holdings, shape: tuple, seed: Seed
    ) -> np.ndarray:
        count, steps = shape[0] * shape[1], held.steps[1:] - 1
        if (draws := batches.count(values)) > 1:
            values = batches.take(values, np.arange(count) * draws // count)
        nearest = held.nearest_columns(ahead, len(panel))[1:]
        own = self.paths(panel, ahead, values, count, seed)["price"][:, steps[:, None], nearest]
        gaps = (
            held.cells.maturities[1:] - ahead.grid.maturities[len(panel) + steps[:, None], nearest]
        )
        prices = np.empty((count, *held.columns.shape))
        prices[:, 0], prices[:, 1:] = self.today(panel, values, held)[0], carried(own, gaps, values)
        return prices.reshape(*shape, *held.columns.shape)

    def replicates(self, panel: Panel, values: Values, seed: Seed) -> np.ndarray:
        engine = self.engine
        engine.traits.require_density("draw replicates")
        prepared = engine.prepare(panel)
        role = np.where(engine.scored(prepared), np.int32(cell.SIMULATED), prepared.data.role)
        prepared = prepared._replace(data=prepared.data._replace(role=role))
        return engine.drawn(prepared, len(panel), values, batches.count(values), seed)["price"]
