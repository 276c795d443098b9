"""Paths and laws of a model with an error field, which run on from the last date's variances."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bayeskf.core.abilities.forecasts import Forecasts, Mixtures, Normals
from bayeskf.core.cells import (
    Cells,
    first_quoted,
    own_cells,
    spot_cells,
)
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Draws, Values
from bayeskf.core.seeds import Seed
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.tables import FieldTables
from bayeskf.curve.field.mixtures import log_density, mixing_variances
from bayeskf.curve.field.moments import forecast_moments
from bayeskf.curve.field.other_cells import OtherCells
from bayeskf.curve.field.positions import axis_of
from bayeskf.curve.field.reader import Chunk, Reader
from bayeskf.data import Panel, with_covariate_values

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
        """Return paths whose prices are those of other cells."""
        engine = self.engine
        steps = len(other.maturities)
        rows = np.arange(len(ahead) - steps, len(ahead))
        others = OtherCells(engine, ahead, values, rows, other, steps)
        price = np.empty((count, *other.maturities.shape))

        def finish(chunk: Chunk) -> None:
            price[chunk.rows] = others.prices(chunk, np.arange(steps))

        return {"price": price, **others.reader.draw(count, seed, steps, finish)}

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
    ) -> Mixtures | None:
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
        if not engine.shocks:
            return Mixtures(laws[:, :, 0], np.sqrt(laws[:, :, 1] + laws[:, :, 2]))
        dof = np.column_stack([values["factor_dof"], values["error_dof"]])
        mean, *parts = np.moveaxis(laws[: len(dof), 0], 1, 0).copy()

        def first_log_density(cells: np.ndarray, y: np.ndarray) -> np.ndarray:
            variances = np.array(parts)[:, :, cells]
            each = log_density(y - mean[:, cells], variances, dof.T[:, :, None])
            return special.logsumexp(each, axis=0) - np.log(len(each))

        laws[:, :, 1:] *= mixing_variances(dof, count, rng)[:, None, :, None]
        return Mixtures(laws[:, :, 0], np.sqrt(laws[:, :, 1] + laws[:, :, 2]), first_log_density)
