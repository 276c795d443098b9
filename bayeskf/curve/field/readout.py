"""Read the factors, the spot price and the volatilities off the filter's paths."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Inputs, Tensor
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.seeds import Seed
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.tables import FIELD, FRONT, LEVEL, SDS, FieldTables
from bayeskf.curve.field.positions import Axis, Followed, gap_inputs, nearest_to_expiry
from bayeskf.curve.system import signal
from bayeskf.data import Panel

if TYPE_CHECKING:
    from bayeskf.curve.field.engine import FieldEngine


class Chunk(NamedTuple):
    """Some paths, and the parameters and tables that they came from."""

    rows: slice
    values: Values
    batch: FieldTables
    out: Outputs
    rng: np.random.Generator


def distance_function(
    engine: "FieldEngine", values: Values, axis: Axis, gaps: np.ndarray, ends: np.ndarray
) -> Callable[[Values], np.ndarray]:
    """Return a function of draws: `ErrorField.distance` across gaps that end at these positions."""

    def distance(p: Params, inputs: Inputs) -> list[Tensor]:
        return [engine.errors.distance(p, inputs)]

    inputs = gap_inputs(axis, gaps, ends, engine.errors.harmonics > 0)
    function = engine.function(distance, values, inputs)
    return lambda draws: function(draws)[0]


class Reader:
    """Reads what a fit reports off the filter's states, on a panel's dates from ``first`` on.

    The panel must have been prepared with the spot as its first extra cell. The filter must give
    the field at ``places``.
    """

    def __init__(
        self, engine: "FieldEngine", followed: Followed, values: Values, first: int = 0
    ) -> None:
        self.engine, self.followed, self.values, self.first = engine, followed, values, first
        self.factors, (prepared, axis, layout) = engine.factors, followed
        nearest, spot, own = (x[first:] for x in nearest_to_expiry(axis, layout))
        self.places = np.column_stack([nearest, layout.cells[first:, len(prepared.columns) :]])
        self._to_spot = self.distances(spot, own)

    def distances(
        self, start: np.ndarray | float, end: np.ndarray
    ) -> Callable[[Values], np.ndarray]:
        """Return a function of draws: minus the log of the correlation between two positions."""
        gaps, ends = abs(end - start), np.maximum(start, end)
        return distance_function(self.engine, self.values, self.followed.axis, gaps, ends)

    def room(self, paths: int, drawn: int) -> Outputs:
        """Return room for paths of the states, and of the quotes on the last ``drawn`` dates."""
        dates, places = self.places.shape
        return Outputs(
            quotes=np.empty((paths, drawn, len(self.followed.prepared.columns))),
            states=np.empty((paths, dates, self.factors + places)),
            logs=np.empty((paths, dates, 2 * self.factors + SDS + LEVEL)),
        )

    def spot(self, draws: Values, batch: FieldTables, states: np.ndarray) -> np.ndarray:
        """Return the spot price, whose error is the nearest contract's carried to expiry."""
        m, (maturity, expiry) = (
            self.factors,
            (x[self.first :, :1] for x in self.followed.prepared.extra),
        )
        error = batch.scale[:, maturity[:, 0]] * np.exp(-self._to_spot(draws)) * states[:, :, m]
        return self.engine.curve.prices(
            signal(batch, states[:, :, :m], maturity, expiry)[:, :, 0] + error
        )

    def volatilities(
        self, draws: Values, batch: FieldTables, logs: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the yearly volatilities of the step into each date.

        The errors' is the root mean square over the panel's maturities, and the front's is at a
        maturity of zero. The level's is the factors' part of that price's. The first date, which
        has no step, takes the length of the second's.
        """
        if not self.engine.moving:
            return {}
        m, (inputs, data, _, _) = self.factors, self.followed.prepared
        steps = np.r_[data.step[1:2].tolist() or [0], data.step[1:]][self.first :]
        years, sds = inputs["dt"][steps], logs[:, :, m + SDS :]
        usual = batch.transition[:, m + m * m :, steps].mT.reshape(-1, len(steps), m, m)
        W = self.engine.recursion.covariances(sds, usual, batch.level[:, None])
        paths = [np.sqrt(W[:, :, j, j] / years) for j in range(m)]
        field = np.sqrt(batch.decay[:, 1, steps] / years) * sds[:, :, m + FIELD]
        counts = np.bincount(data.maturity[~np.isnan(data.y)], minlength=batch.scale.shape[1])
        paths.append(field * np.sqrt(batch.scale**2 @ counts / counts.sum())[:, None])
        if self.engine.front:
            front = draws["error_front_sd"][:, None] * sds[:, :, m + FRONT]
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
        logs: np.ndarray,
        cov: np.ndarray | None,
    ) -> xr.Dataset:
        """Return one path, or the means and their covariances, labelled."""
        extra, factors = self.followed.prepared.extra, states[:, : self.factors]
        paths = {"spot": self.spot(self.values, batch, states[None])}
        paths |= self.volatilities(self.values, batch, logs[None])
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
        engine, prepared, values = self.engine, self.followed.prepared, self.values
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
            for name, x in (paths | self.volatilities(draws, batch, out.logs)).items():
                result[name][rows] = x
            if finish:
                finish(Chunk(rows, draws, batch, out, rng))

        engine.over_draws(values, prepared, count, seed, work)
        return result
