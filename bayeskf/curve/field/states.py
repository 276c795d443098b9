"""The factors, the spot price and the volatilities of a model with an error field."""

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
from bayeskf.curve.field.filtering import FieldFilter
from bayeskf.curve.field.gaps import across_gaps
from bayeskf.curve.field.history import chain_covariances
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.tables import FieldData, FieldTables
from bayeskf.curve.field.likelihood import UNSTABLE
from bayeskf.curve.field.readout import Chunk, OtherCells, Readout
from bayeskf.curve.system import with_simulated
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError


class FieldStates(FactorStates):
    """They are smoothed given the variances, which the quotes imply."""

    engine: FieldFilter

    def __init__(self, engine: FieldFilter) -> None:
        super().__init__(engine)
        parts = (*engine.curve.states, "error", *["front"] * engine.front) if engine.moving else ()
        if engine.shocks and engine.shocks._has_level:
            parts = *parts, "level"
        self.volatility_names = tuple(f"{name}_volatility" for name in parts)

    def _tabulated(self, panel: Panel, params: Params) -> tuple[Readout, FieldTables]:
        """Return a readout of the spot and of every known contract, and a batch of one."""
        engine = self.engine
        values = engine.values(panel, params)
        laid_out = engine.lay_out(panel, extra=spot_and_curve_cells(panel))
        return Readout(engine, laid_out, values), engine.batch(values, laid_out.prepared)

    @across_gaps(0)
    def estimates(self, panel: Panel, params: Params, *, smoothed: bool) -> xr.Dataset:
        engine = self.engine
        readout, batch = self._tabulated(panel, params)
        m, data, tables = readout.factors, readout.laid_out.prepared.data, batches.first(batch)
        terms, _, (variances, _) = engine.run_defined(panel, tables, data)
        out = Outputs(
            means=np.empty((1, 2, len(panel), m + 1)),
            covariances=np.empty((1, 2, len(panel), m, m)),
        )
        engine.likelihood().paths(tables, data, out, known=len(panel), places=readout.places)
        mean, cov = out.means[0, int(smoothed)], out.covariances[0, int(smoothed)]
        return readout.dataset(panel, batch, mean, variances[:-1], cov).assign(
            loglik=("date", terms)
        )

    def simulate(
        self, panel: Panel, params: Params, rng: np.random.Generator
    ) -> tuple[Panel, xr.Dataset]:
        """Return simulated quotes, and states that are drawn given them."""
        engine, filled = self.engine, self.engine.filled(panel)
        readout, batch = self._tabulated(filled.panel, params)
        prepared, out = readout.laid_out.prepared, readout.room(1, len(filled.panel))
        tables = batches.first(engine.for_simulation(batch, readout.values, prepared))
        if not engine.likelihood().paths(
            tables, prepared.data, out, known=0, places=readout.places, rng=rng
        ):
            raise ModelError(UNSTABLE)
        truth = readout.dataset(filled.panel, batch, out.states[0], out.variances[0], None)
        quotes, truth = filled.reported((out.quotes[0], truth), 0)
        return with_simulated(panel, engine.curve.prices(quotes), truth), truth

    @across_gaps(1)
    def draws(
        self, panel: Panel, values: Values, count: int, seed: Seed, smoothed: bool = True
    ) -> Draws:
        readout = Readout(self.engine, self.engine.lay_out(panel, extra=spot_cells(panel)), values)
        return readout.draw(count, seed, smoothed=smoothed)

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

    @across_gaps(0)
    def spread_volatilities(self, panel: Panel, params: Params) -> np.ndarray | None:
        if not self.engine.recursion.by_contract:
            return None
        out = np.full(panel.shape, np.nan)
        for rows, columns, cov in chain_covariances(self.engine, panel, params):
            spreads = np.diff(np.diff(cov, axis=1), axis=2)
            out[rows[:, None], columns[:, 1:]] = np.sqrt(np.einsum("tjj->tj", spreads))
        return out

    def betas(self, panel: Panel, params: Params, column: int | None) -> tuple | None:
        if not (self.engine.recursion.by_contract and (shocks := self.engine.shocks)):
            return None
        if column is None:
            column = int(np.nanargmin(abs(panel.maturities.median() - shocks.level_maturity)))
        filled = self.engine.filled(panel)
        out = np.full(filled.panel.shape, np.nan)
        for rows, columns, cov in chain_covariances(self.engine, filled.panel, params):
            held, entry = np.nonzero(columns == column)
            out[rows[held, None], columns[held]] = cov[held, entry] / cov[held, entry, entry, None]
        return filled.reported(out, 0), column

    def curve(
        self, panel: Panel, values: Values, count: int, seed: Seed, rows: np.ndarray, cells: Cells
    ) -> np.ndarray:
        filled = self.engine.filled(panel)
        return super().curve(filled.panel, values, count, seed, filled.rows[rows], cells)

    def quoted_curve(
        self, panel: Panel, values: Values, count: int, seed: Seed, rows: np.ndarray, cells: Cells
    ) -> np.ndarray:
        """What the quotes leave open of the field is drawn for each date by itself."""
        filled = self.engine.filled(panel)
        others = OtherCells(self.engine, filled.panel, values, filled.rows[rows], cells)
        prices = np.empty((count, *cells.maturities.shape))

        def finish(chunk: Chunk) -> None:
            for k in range(len(rows)):
                prices[chunk.rows, k : k + 1] = others.prices(chunk, np.array([k]))

        others.readout.draw(count, seed, finish=finish)
        return prices
