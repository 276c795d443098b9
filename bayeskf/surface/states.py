"""The states and residuals of the price surface."""

import numpy as np
import xarray as xr
from scipy.special import exprel

from bayeskf.core.abilities.forecasts import Normals
from bayeskf.core.abilities.residuals import Residuals, normal_replicates
from bayeskf.core.abilities.states import States
from bayeskf.core.cells import Cells
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Batch, Draws, Values
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError
from bayeskf.surface import kernel as cell
from bayeskf.surface.filtering import SurfaceFilter
from bayeskf.surface.kernel import SurfaceData


class SurfaceStates(States):
    """The recursion keeps no covariance between cells, so there is a filter but no smoother."""

    def __init__(self, engine: SurfaceFilter) -> None:
        self.engine = engine

    def estimates(self, panel: Panel, params: Params, *, smoothed: bool) -> xr.Dataset:
        if smoothed:
            raise ModelError(
                "Surface has no smoother, because its recursion keeps no covariance between cells. "
                "Use filter(), or bk.JointSurface()."
            )
        prepared, terms, cells = self.engine.filtered(panel, params)
        return self._dataset(panel, prepared.data, cells).assign(loglik=("date", terms))

    def fitted_prices(self, panel: Panel, params: Params) -> np.ndarray:
        return self.estimates(panel, params, smoothed=False)["trend"].to_numpy()

    def width(self, panel: Panel) -> int:
        return 2 * panel.shape[1]

    def _dataset(self, panel: Panel, data: SurfaceData, cells: np.ndarray) -> xr.Dataset:
        listed = data.maturity >= 0
        cells = np.where(listed[:, :, None], cells, np.nan)
        front, grid = cells[np.arange(len(cells)), listed.argmax(axis=1)], ("date", "contract")
        return xr.Dataset(
            {
                "spot": ("date", front[:, cell.SPOT]),
                "spot_sd": ("date", np.sqrt(np.maximum(front[:, cell.SPOT_VAR], 0))),
                "trend": (grid, cells[:, :, cell.TREND]),
                "trend_sd": (grid, np.sqrt(cells[:, :, cell.TREND_VAR])),
            },
            {"date": panel.dates, "contract": panel.contracts.to_numpy(str)},
        )

    def simulate(
        self, panel: Panel, params: Params, rng: np.random.Generator
    ) -> tuple[Panel, xr.Dataset]:
        engine = self.engine
        engine.traits.require_density("simulate")
        prepared, tables = engine.tables_at(panel, params)
        engine.run_defined(panel, tables, prepared.data)
        cells = engine.likelihood().simulated(tables, prepared.data, rng)
        prices = np.where(prepared.data.role == cell.HOLE, np.nan, cells[:, :, cell.QUOTE])
        simulated = panel.with_prices(prices)
        return simulated, self._dataset(panel, prepared.data, cells)

    def draws(
        self, panel: Panel, values: Values, count: int, seed: Seed, smoothed: bool = True
    ) -> Draws:
        drawn = self.engine.drawn(self.engine.prepare(panel), len(panel), values, count, seed)
        return {"spot": drawn["spot"], "trend": drawn["trend"]}

    def curve(
        self, panel: Panel, values: Values, count: int, seed: Seed, rows: np.ndarray, cells: Cells
    ) -> np.ndarray:
        """Each cell is the nearest column's filtered trend, carried along the model's curve."""
        first = rows.min()
        prepared = self.engine.prepare(panel if rows.max() < 1 else panel.rows(0, rows.max() + 1))
        own = np.where(
            prepared.data.maturity >= 0, panel.grid.maturities[: len(prepared.data.y)], np.nan
        )
        trend = self.engine.drawn(prepared, len(own) - first, values, count, seed)["trend"]
        gaps = cells.maturities[:, :, None] - own[rows, None]
        nearest = np.nan_to_num(abs(gaps), nan=np.inf).argmin(axis=2)
        prices = np.take_along_axis(trend[:, rows - first], nearest[None], 2)
        return carried(prices, np.take_along_axis(gaps, nearest[:, :, None], 2)[:, :, 0], values)


class SurfaceResiduals(Residuals):
    """Each cell is predicted from its two neighbours."""

    def __init__(self, engine: SurfaceFilter) -> None:
        self.engine = engine

    def at(self, panel: Panel, params: Params) -> dict[str, np.ndarray]:
        engine = self.engine
        prepared, _, cells = engine.filtered(panel, params)
        cells = np.where(engine.scored(prepared)[:, :, None], cells, np.nan)
        sd = np.sqrt(cells[:, :, cell.PRIOR_VAR] + engine.values(panel, params)["error_sd"] ** 2)
        innovation = cells[:, :, cell.INNOVATION]
        return {
            "innovation": innovation,
            "innovation_sd": sd,
            "standardized": innovation / sd,
            "error": prepared.data.y - cells[:, :, cell.TREND],
        }

    def replicates(
        self, panel: Panel, values: Values, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        engine = self.engine
        engine.traits.require_density("draw replicates")
        data, run = (prepared := engine.prepare(panel)).data, engine.likelihood().runner()
        out = Normals(*np.empty((2, batches.count(values), *panel.shape)))

        def work(batch: Batch, rows: slice, _: object) -> None:
            for row, tables in enumerate(batches.each(batch), rows.start):
                cells = run(tables, data, False)[2][0].reshape(-1, panel.shape[1], cell.FIELDS)[1:]
                out.mean[row] = data.y - cells[:, :, cell.INNOVATION]
                out.sd[row] = np.sqrt(cells[:, :, cell.PRIOR_VAR] + values["error_sd"][row] ** 2)

        engine.over_draws(values, prepared, len(out.mean), 0, work)
        return normal_replicates(data.y, out, rng)


def carried(prices: np.ndarray, gap: np.ndarray, values: Values) -> np.ndarray:
    """Return prices (draws, dates, cells) moved this many years along the model's curve."""
    kappa, premium, mean = (values[x][:, None, None] for x in ("kappa", "lambda_s", "s_m"))
    decay = -(kappa + premium) * gap
    return prices * np.exp(decay) + kappa * mean * gap * exprel(decay)
