"""The prices of contracts that are not in the panel, whose errors lie between its own."""

from typing import TYPE_CHECKING

import numpy as np

from bayeskf.core.cells import (
    Cells,
    on_rows,
    side_by_side,
    spot_cells,
)
from bayeskf.core.graphs.batches import Values
from bayeskf.curve.field.kernels.interpolation import Sheets, interpolate
from bayeskf.curve.field.kernels.tables import FIELD, LEVEL
from bayeskf.curve.field.positions import axis_of, neighbours_of
from bayeskf.curve.field.readout import Chunk, Reader
from bayeskf.curve.system import signal
from bayeskf.data import Panel
from bayeskf.jit import compiler

if TYPE_CHECKING:
    from bayeskf.curve.field.engine import FieldEngine


class OtherCells:
    """Has the filter hold each cell's two neighbours, and draws the field between them.

    The cells belong to some ``rows`` of the panel, whose last ``future`` dates are to be drawn.
    The reader's paths begin at the first of those rows.
    """

    def __init__(
        self,
        engine: "FieldEngine",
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
        self.reader = Reader(engine, engine.follow(panel, future, extra, held), values, first)
        self._rows, self._distances = rows, self.reader.distances(positions[0], positions)

    def prices(self, chunk: Chunk, which: np.ndarray) -> np.ndarray:
        """Return the prices (paths, dates, L) on a run of consecutive dates among the rows."""
        _, draws, batch, out, rng = chunk
        reader, m, rows = self.reader, self.reader.factors, self._rows[which]
        prepared, entries = reader.followed.prepared, self._entries[which]
        states, logs = (x[:, rows - reader.first] for x in (out.states, out.logs))
        step, (maturity, expiry) = prepared.data.step[rows], (x[rows, 1:] for x in prepared.extra)
        used = np.unique(entries[entries >= 0])
        entries = np.where(entries < 0, -1, np.searchsorted(used, entries)).astype(np.int32)
        decay = np.where(step < 0, [[0.0], [1.0]], batch.decay[:, :, step])
        along, phi = (
            np.repeat(x, len(states) // len(x), axis=0)
            for x in (self._distances(draws)[:, used], decay[:, 0])
        )
        shock = decay[:, 1] * np.exp(logs[:, :, m + FIELD])
        sheets = compiler.contiguous(Sheets(along, phi, shock, logs[:, 0, m + LEVEL]))
        sides = np.ascontiguousarray(states[:, :, m + 1 :]).reshape(*shock.shape, 2, -1)
        field = np.empty((*shock.shape, entries.shape[2]))
        compiler.run(
            interpolate, sheets, entries, sides, rng, field, what="errors at other maturities"
        )
        exact = signal(batch, states[:, :, :m], maturity, expiry)
        return reader.engine.curve.prices(exact + batch.scale[:, maturity] * field)
