"""Paths and laws of a model with an error field, which run on from the last date's variances."""

from typing import TYPE_CHECKING

import numpy as np

from bayeskf.core.abilities.forecasts import Forecasts, Normals
from bayeskf.core.cells import (
    Cells,
    first_quoted,
    own_cells,
    side_by_side,
    spot_cells,
)
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Draws, Values
from bayeskf.core.seeds import Seed
from bayeskf.curve.field.kernels.bridge import Sheets, bridge
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.tables import FIELD, LEVEL, FieldTables
from bayeskf.curve.field.mixtures import mixing_variances
from bayeskf.curve.field.moments import forecast_moments
from bayeskf.curve.field.positions import axis_of, neighbours_of
from bayeskf.curve.field.states import Chunk, Reader
from bayeskf.curve.system import signal
from bayeskf.data import Panel, with_covariate_values
from bayeskf.jit import compiler

if TYPE_CHECKING:
    from bayeskf.curve.field.engine import FieldEngine


class FieldForecasts(Forecasts):
    """Each date is drawn from its law given the dates before, and then filtered."""

    def __init__(self, engine: "FieldEngine") -> None:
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
        """Return paths. The panel's own columns drive the variances, and ``other`` follows them."""
        engine = self.engine
        known, steps = len(panel), len(ahead) - len(panel)
        if other is None and axis_of(ahead.grid, known).slides:
            other = own_cells(ahead, known)
            if (own := panel.ahead(steps)).dates.equals(ahead.dates):
                ahead = with_covariate_values(own, ahead.grid.covariates)
        if other is not None:
            return self._paths_of_others(ahead, values, count, seed, other)
        reader = Reader(engine, engine.follow(ahead, steps, spot_cells(ahead)), values, known)
        price = np.empty((count, steps, panel.shape[1]))

        def finish(chunk: Chunk) -> None:
            price[chunk.rows] = engine.curve.prices(chunk.out.quotes)

        return {"price": price, **reader.draw(count, seed, steps, finish)}

    def _paths_of_others(
        self, ahead: Panel, values: Values, count: int, seed: Seed, other: Cells
    ) -> Draws:
        """Have the filter hold each cell's two neighbours, and draw the field between them."""
        engine = self.engine
        m, (steps, width) = engine.factors, other.maturities.shape
        known = len(ahead) - steps
        axis, listed = axis_of(ahead.grid, known), ~np.isnan(ahead.grid.prices)
        listed[known:] = True
        positions, cells = neighbours_of(axis.of(*other), axis.cells[listed])
        held = np.where(cells[:, 1:] < 0, np.nan, positions[cells[:, 1:]]).reshape(steps, -1)
        followed = engine.follow(ahead, steps, side_by_side(spot_cells(ahead), other), held)
        reader, step = Reader(engine, followed, values, known), followed.prepared.data.step[known:]
        maturity, expiry = (x[known:, 1:] for x in followed.prepared.extra)
        distances, price = (
            reader.distances(positions[0], positions),
            np.empty((count, steps, width)),
        )

        def finish(chunk: Chunk) -> None:
            rows, draws, batch, out, rng = chunk
            paths, field = len(out.states), np.empty(price[rows].shape)
            along, phi = (
                np.repeat(x, paths // len(x), axis=0)
                for x in (distances(draws), batch.decay[:, 0, step])
            )
            shock = batch.decay[:, 1, step] * np.exp(out.logs[:, :, m + FIELD])
            sheets = compiler.contiguous(Sheets(along, phi, shock, out.logs[:, 0, m + LEVEL]))
            sides = np.ascontiguousarray(out.states[:, :, m + 1 :]).reshape(paths, steps, 2, width)
            compiler.run(
                bridge, sheets, cells, sides, rng, field, what="errors at other maturities"
            )
            exact = signal(batch, out.states[:, :, :m], maturity, expiry)
            price[rows] = engine.curve.prices(exact + batch.scale[:, maturity] * field)

        return {"price": price, **reader.draw(count, seed, steps, finish)}

    def replicates(self, panel: Panel, values: Values, seed: Seed) -> np.ndarray:
        engine = self.engine
        prepared, result = engine.prepare(panel), np.empty((batches.count(values), *panel.shape))
        given = first_quoted(prepared.data.y) + 1
        result[:, :given] = prepared.data.y[:given]

        def work(batch: FieldTables, rows: slice, rng: np.random.Generator) -> None:
            out = Outputs(quotes=np.empty(result[rows, given:].shape))
            engine.likelihood().batch_paths(batch, prepared.data, out, known=given, rng=rng)
            result[rows, given:] = out.quotes

        engine.over_draws(values, prepared, len(result), seed, work)
        return result

    def moments(
        self, panel: Panel, ahead: Panel, values: Values, other: Cells | None = None
    ) -> dict[str, Normals]:
        return {"price": forecast_moments(self.engine, panel, ahead, values, other)}

    def mixture(
        self,
        panel: Panel,
        ahead: Panel,
        values: Values,
        count: int,
        seed: Seed,
        sums: np.ndarray,
    ) -> Normals | None:
        """Each path gives a normal: a step's law given the path before it and its two tails."""
        engine = self.engine
        known, steps, rng = len(panel), len(ahead) - len(panel), np.random.default_rng(seed)
        if axis_of(ahead.grid, known).slides:
            return None
        prepared, laws = engine.prepare(ahead, steps), np.empty((count, steps, 3, len(sums)))

        def work(batch: FieldTables, rows: slice, rng: np.random.Generator) -> None:
            options = {"known": known, "weights": sums, "rng": rng}
            engine.likelihood().batch_paths(
                batch, prepared.data, Outputs(laws=laws[rows]), **options
            )

        engine.over_draws(values, prepared, count, rng, work)
        if engine.shocks:
            dof = np.column_stack([values["factor_dof"], values["error_dof"]])
            laws[:, :, 1:] *= mixing_variances(dof, count, rng)[:, None, :, None]
        return Normals(laws[:, :, 0], np.sqrt(laws[:, :, 1] + laws[:, :, 2]))
