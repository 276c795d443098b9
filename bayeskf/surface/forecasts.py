"""Paths of the price surface."""

from dataclasses import replace

import numpy as np

from bayeskf.core.abilities.forecasts import Forecasts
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

    def replicates(self, panel: Panel, values: Values, seed: Seed) -> np.ndarray:
        engine = self.engine
        engine.traits.require_density("draw replicates")
        prepared = engine.prepare(panel)
        role = np.where(engine.scored(prepared), np.int32(cell.SIMULATED), prepared.data.role)
        prepared = prepared._replace(data=prepared.data._replace(role=role))
        return engine.drawn(prepared, len(panel), values, batches.count(values), seed)["price"]
