"""The factors, the spot price and the volatilities of a model with an error field."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayeskf.core.cells import (
    Cells,
    spot_and_curve_cells,
    spot_cells,
)
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Draws, Values
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.seeds import Seed
from bayeskf.curve.factor_states import FactorStates
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.tables import FieldData, FieldTables
from bayeskf.curve.field.likelihood import UNSTABLE
from bayeskf.curve.field.other_cells import OtherCells
from bayeskf.curve.field.readout import Chunk, Reader
from bayeskf.curve.field.spreads import spread_volatilities
from bayeskf.curve.system import with_simulated
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError

if TYPE_CHECKING:
    from bayeskf.curve.field.engine import FieldEngine


class FieldStates(FactorStates):
    """They are smoothed given the variances, which the quotes imply."""

    engine: "FieldEngine"

    def __init__(self, engine: "FieldEngine") -> None:
        super().__init__(engine)
        parts = (*engine.curve.states, "error", *["front"] * engine.front) if engine.moving else ()
        if engine.shocks and engine.shocks.has_level:
            parts = *parts, "level"
        self.volatility_names = tuple(f"{name}_volatility" for name in parts)

    def _tabulated(self, panel: Panel, params: Params) -> tuple[Reader, FieldTables]:
        """Return a reader of the spot and of every known contract, and a batch of one."""
        engine = self.engine
        values = engine.values(panel, params)
        followed = engine.follow(panel, extra=spot_and_curve_cells(panel))
        return Reader(engine, followed, values), engine.batch(values, followed.prepared)

    def estimates(self, panel: Panel, params: Params, *, smoothed: bool) -> xr.Dataset:
        engine = self.engine
        reader, batch = self._tabulated(panel, params)
        m, data, tables = reader.factors, reader.followed.prepared.data, batches.first(batch)
        terms, _, (logs, _) = engine.run_defined(panel, tables, data)
        out = Outputs(
            means=np.empty((1, 2, len(panel), m + 1)),
            covariances=np.empty((1, 2, len(panel), m, m)),
        )
        engine.likelihood().paths(tables, data, out, known=len(panel), places=reader.places)
        mean, cov = out.means[0, int(smoothed)], out.covariances[0, int(smoothed)]
        return reader.dataset(panel, batch, mean, logs[:-1], cov).assign(loglik=("date", terms))

    def simulate(
        self, panel: Panel, params: Params, rng: np.random.Generator
    ) -> tuple[Panel, xr.Dataset]:
        """Return simulated quotes, and states that are drawn given them."""
        engine = self.engine
        reader, batch = self._tabulated(panel, params)
        prepared, out = reader.followed.prepared, reader.room(1, len(panel))
        tables = batches.first(engine.for_simulation(batch, reader.values, prepared))
        if not engine.likelihood().paths(
            tables, prepared.data, out, known=0, places=reader.places, rng=rng
        ):
            raise ModelError(UNSTABLE)
        truth = reader.dataset(panel, batch, out.states[0], out.logs[0], None)
        return with_simulated(panel, engine.curve.prices(out.quotes[0]), truth), truth

    def draws(
        self, panel: Panel, values: Values, count: int, seed: Seed, smoothed: bool = True
    ) -> Draws:
        reader = Reader(self.engine, self.engine.follow(panel, extra=spot_cells(panel)), values)
        return reader.draw(count, seed, smoothed=smoothed)

    def draw_factors(
        self,
        batch: FieldTables,
        data: FieldData,
        rng: np.random.Generator,
        x: np.ndarray,
        smoothed: bool,
    ) -> None:
        options: dict = {"known": len(data.y), "places": np.zeros((len(data.y), 0)), "rng": rng}
        self.engine.likelihood().batch_paths(
            batch, data, Outputs(states=x), smoothed=smoothed, **options
        )

    def spread_volatilities(self, panel: Panel, params: Params) -> np.ndarray | None:
        by_contract = self.engine.recursion.by_contract
        return spread_volatilities(self.engine, panel, params) if by_contract else None

    def quoted_curve(
        self, panel: Panel, values: Values, count: int, seed: Seed, rows: np.ndarray, cells: Cells
    ) -> np.ndarray:
        """What the quotes leave open of the field is drawn for each date by itself."""
        others = OtherCells(self.engine, panel, values, rows, cells)
        prices = np.empty((count, *cells.maturities.shape))

        def finish(chunk: Chunk) -> None:
            for k in range(len(rows)):
                prices[chunk.rows, k : k + 1] = others.prices(chunk, np.array([k]))

        others.reader.draw(count, seed, finish=finish)
        return prices
