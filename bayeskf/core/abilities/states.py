"""The ability behind ``filter``, ``smooth``, ``simulate``, ``states`` and ``curve``."""

from typing import Protocol

import numpy as np
import xarray as xr

from bayeskf.core.cells import Cells
from bayeskf.core.graphs.batches import Draws, Values
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel


class States(Protocol):
    """What lies behind the quotes."""

    volatility_names: tuple[str, ...] = ()  # of the moving volatilities among the `draws`

    def estimates(self, panel: Panel, params: Params, *, smoothed: bool) -> xr.Dataset:
        """Return the states' means and sds, given the quotes up to each date or all of them."""

    def fitted_prices(self, panel: Panel, params: Params) -> np.ndarray:
        """Return the prices without their errors, (T, N)."""
        return self.estimates(panel, params, smoothed=True)["fitted"].to_numpy()

    def simulate(
        self, panel: Panel, params: Params, rng: np.random.Generator
    ) -> tuple[Panel, xr.Dataset]:
        """Return a simulated panel and its true states."""

    def draws(
        self, panel: Panel, values: Values, count: int, seed: Seed, smoothed: bool = True
    ) -> Draws:
        """Return each state and the spot price as (count, T) or (count, T, N), by name."""

    def width(self, panel: Panel) -> int:
        """Return how many numbers `draws` gives for one draw and date."""

    def curve(
        self, panel: Panel, values: Values, count: int, seed: Seed, rows: np.ndarray, cells: Cells
    ) -> np.ndarray:
        """Return draws (count, rows, L) of the prices of some dates' cells, without errors."""

    def spread_volatilities(self, panel: Panel, params: Params) -> np.ndarray | None:
        """Return that of each quote less the next nearer, (T, N), if each has one of its own."""
        return None

    def betas(self, panel: Panel, params: Params, column: int | None) -> tuple | None:
        """Return the same for each quote's beta on one column, and that column.

        By default it is the one that is nearest to the level.
        """
        return None

    def quoted_curve(
        self, panel: Panel, values: Values, count: int, seed: Seed, rows: np.ndarray, cells: Cells
    ) -> np.ndarray:
        """Return the same with any error field, and so the curve that passes through the quotes."""
        return self.curve(panel, values, count, seed, rows, cells)
