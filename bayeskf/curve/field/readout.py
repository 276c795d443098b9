"""Read the factors, the spot, the volatilities and other contracts off the filter's paths."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayeskf.core.cells import Cells, on_rows, side_by_side, spot_cells
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.seeds import Seed
from bayeskf.curve.field.filtering import FieldFilter
from bayeskf.curve.field.kernels.interpolation import Sheets, interpolate
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.tables import FieldTables
from bayeskf.curve.field.kernels.variances import FIELD, FRONT, row_length, variances_in
from bayeskf.curve.field.positions import (
    LaidOut,
    axis_of,
    nearest_to_expiry,
    neighbours_of,
)
from bayeskf.curve.system import signal
from bayeskf.data import Panel
from bayeskf.jit import compiler


class Chunk(NamedTuple):
    """Some paths, and the parameters and tables that they came from."""

    rows: slice
    values: Values
    batch: FieldTables
    out: Outputs
    rng: np.random.Generator


class Readout:
    """Reads what a fit reports off the filter's states, on a panel's dates from ``first`` on.

    The panel must have been prepared with the spot as its first extra cell. The filter must give
    the field at ``places``.
    """

    def __init__(
        self, engine: FieldFilter, laid_out: LaidOut, values: Values, first: int = 0
    ) -> None:
        self.engine, self.laid_out, self.values, self.first = engine, laid_out, values, first
        self.factors, (prepared, axis, layout) = engine.factors, laid_out
        nearest, spot, own = (x[first:] for x in nearest_to_expiry(axis, layout))
        self.places = np.column_stack([nearest, layout.cells[first:, len(prepared.columns) :]])
        self._to_spot = engine.distances(values, axis, spot, own)

    def room(self, paths: int, drawn: int) -> Outputs:
        """Return room for paths of the states, and of the quotes on the last ``drawn`` dates."""
        dates, places = self.places.shape
        return Outputs(
            quotes=np.empty((paths, drawn, len(self.laid_out.prepared.columns))),
            states=np.empty((paths, dates, self.factors + places)),
            variances=np.empty((paths, dates, row_length(self.factors))),
        )

    def spot(self, draws: Values, batch: FieldTables, states: np.ndarray) -> np.ndarray:
        """Return the spot price, whose error is the nearest contract's carried to expiry."""
        m, (maturity, expiry) = (
            self.factors,
            (x[self.first :, :1] for x in self.laid_out.prepared.extra),
        )
        error = batch.scale[:, maturity[:, 0]] * np.exp(-self._to_spot(draws)) * states[:, :, m]
        return self.engine.curve.prices(
            signal(batch, states[:, :, :m], maturity, expiry)[:, :, 0] + error
        )

    def volatilities(
        self, draws: Values, batch: FieldTables, variances: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the yearly volatilities of the step into each date.

        The errors' is the root mean square over the panel's maturities, and the front's is at a
        maturity of zero. The level's is the factors' part of that price's. The first date, which
        has no step, takes the length of the second's.
        """
        if not self.engine.moving:
            return {}
        m, (inputs, data, _, _) = self.factors, self.laid_out.prepared
        steps = np.r_[data.step[1:2].tolist() or [0], data.step[1:]][self.first :]
        years, sds = inputs["dt"][steps], variances_in(m, variances).sds
        usual = batch.transition[:, m + m * m :, steps].mT.reshape(-1, len(steps), m, m)
        W = self.engine.recursion.covariances(sds, usual, batch.level[:, None])
        paths = [np.sqrt(W[:, :, j, j] / years) for j in range(m)]
        field = np.sqrt(batch.decay[:, 1, steps] / years) * sds[:, :, FIELD]
        counts = np.bincount(data.maturity[~np.isnan(data.y)], minlength=batch.scale.shape[1])
        paths.append(field * np.sqrt(batch.scale**2 @ counts / counts.sum())[:, None])
        if self.engine.front:
            front = draws["error_front_sd"][:, None] * sds[:, :, FRONT]
            paths.append(field * (draws["error_sd"][:, None] + front))
        if batch.level.size:
            b = batch.level[:, None, None]
            paths.append(np.sqrt((b @ W @ b.mT)[:, :, 0, 0] / years))
        return dict(zip(self.engine.states.volatility_names, paths, strict=True))

    def dataset(
        self,
        panel: Panel,
        batch: FieldTables,
        states: np.ndarray,
        variances: np.ndarray,
        cov: np.ndarray | None,
    ) -> xr.Dataset:
        """Return one path, or the means and their covariances, labelled."""
        extra, factors = self.laid_out.prepared.extra, states[:, : self.factors]
        paths = {"spot": self.spot(self.values, batch, states[None])}
        paths |= self.volatilities(self.values, batch, variances[None])
        dataset = self.engine.curve.dataset(panel, batch, extra, factors, cov)
        return dataset.assign({name: ("date", x[0]) for name, x in paths.items()})

    def draw(
        self,
        count: int,
        seed: Seed,
        drawn: int = 0,
        finish: Callable[[Chunk], None] | None = None,
        smoothed: bool = True,
    ) -> dict[str, np.ndarray]:
        """Return paths of the states. The quotes of the last ``drawn`` dates are drawn first."""
        engine, prepared, values = self.engine, self.laid_out.prepared, self.values
        names = *engine.traits.state_names, "spot", *engine.states.volatility_names
        result = {name: np.empty((count, len(self.places))) for name in names}
        options: dict = {
            "known": len(prepared.data.y) - drawn,
            "places": self.places,
            "smoothed": smoothed,
        }

        def work(batch: FieldTables, rows: slice, rng: np.random.Generator) -> None:
            draws = values if batches.count(values) == 1 else batches.take(values, rows)
            out = self.room(rows.stop - rows.start, drawn)
            engine.likelihood().batch_paths(batch, prepared.data, out, rng=rng, **options)
            x = out.states[:, :, : self.factors]
            x = x - engine.curve.shifts(batch.forcing, prepared.data.covariates[self.first :])
            paths = engine.curve.by_name(x) | {"spot": self.spot(draws, batch, out.states)}
            for name, x in (paths | self.volatilities(draws, batch, out.variances)).items():
                result[name][rows] = x
            if finish:
                finish(Chunk(rows, draws, batch, out, rng))

        engine.over_draws(values, prepared, count, seed, work)
        return result


class OtherCells:
    """The prices of contracts that are not in the panel, whose errors lie between its own.

    The filter holds each cell's two neighbours, and the field is drawn between them.
    The cells belong to some ``rows`` of the panel, whose last ``future`` dates are to be drawn.
    The readout's paths begin at the first of those rows.
    """

    def __init__(
        self,
        engine: FieldFilter,
        panel: Panel,
        values: Values,
        rows: np.ndarray,
        cells: Cells,
        future: int = 0,
    ) -> None:
        known, first = len(panel) - future, rows.min()
        axis, listed = axis_of(panel.grid, known), ~np.isnan(panel.grid.prices)
        listed[known:] = True
        positions, self._entries = neighbours_of(axis.of(*cells), axis.cells[listed])
        held = np.full((len(panel) - first, 2 * cells.maturities.shape[1]), np.nan)
        sides = self._entries[:, 1:].reshape(len(rows), -1)
        held[rows - first] = np.where(sides < 0, np.nan, positions[sides])
        extra = side_by_side(spot_cells(panel), on_rows(panel, rows, cells))
        self.readout = Readout(engine, engine.lay_out(panel, future, extra, held), values, first)
        self._rows, self._distances = rows, engine.distances(values, axis, positions[0], positions)

    def prices(self, chunk: Chunk, which: np.ndarray) -> np.ndarray:
        """Return the prices (paths, dates, L) on a run of consecutive dates among the rows."""
        _, draws, batch, out, rng = chunk
        readout, m, rows = self.readout, self.readout.factors, self._rows[which]
        prepared, entries = readout.laid_out.prepared, self._entries[which]
        states, kept = (x[:, rows - readout.first] for x in (out.states, out.variances))
        variances = variances_in(m, kept)
        step, (maturity, expiry) = prepared.data.step[rows], (x[rows, 1:] for x in prepared.extra)
        used = np.unique(entries[entries >= 0])
        entries = np.where(entries < 0, -1, np.searchsorted(used, entries)).astype(np.int32)
        decay = np.where(step < 0, [[0.0], [1.0]], batch.decay[:, :, step])
        along, phi = (
            np.repeat(x, len(states) // len(x), axis=0)
            for x in (self._distances(draws)[:, used], decay[:, 0])
        )
        shock = decay[:, 1] * np.exp(variances.logs[:, :, FIELD])
        sheets = compiler.contiguous(Sheets(along, phi, shock, variances.marginal[:, 0, 0]))
        sides = np.ascontiguousarray(states[:, :, m + 1 :]).reshape(*shock.shape, 2, -1)
        field = np.empty((*shock.shape, entries.shape[2]))
        compiler.run(
            interpolate, sheets, entries, sides, rng, field, what="errors at other maturities"
        )
        exact = signal(batch, states[:, :, :m], maturity, expiry)
        return readout.engine.curve.prices(exact + batch.scale[:, maturity] * field)
