"""The ability behind ``forecast``, ``forecast_moments``, ``predictive`` and backtests."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from bayeskf.core.cells import Cells
from bayeskf.core.graphs.batches import Draws, Values
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError


class Normals(NamedTuple):
    """Normal laws, one for each entry."""

    mean: np.ndarray
    sd: np.ndarray


class Mixtures(NamedTuple):
    """Equal mixtures of normal laws, (components, steps, K)."""

    mean: np.ndarray
    sd: np.ndarray
    # Where the components are simulated: the exact log density of (some of the K, their values) on
    # the first step. No number of components reaches the far tails.
    first_log_density: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None


class Legs(NamedTuple):
    """The law of some contracts on one date, on the model's scale, for each parameter draw."""

    mean: np.ndarray  # (draws, L)
    cov: np.ndarray  # (draws, L, L)
    noise: np.ndarray  # (draws,): the sd of a further error of their spread, in price units


class Forecasts(Protocol):
    """``ahead`` continues ``panel`` with unquoted dates. Only the first two methods are needed.

    ``other`` is cells (steps, L) to be priced in place of the panel's columns.
    """

    def paths(
        self,
        panel: Panel,
        ahead: Panel,
        values: Values,
        count: int,
        seed: Seed,
        other: Cells | None = None,
    ) -> Draws:
        """Return "price" (count, steps, N), and "spot" and the factors (count, steps)."""

    def replicates(self, panel: Panel, values: Values, seed: Seed) -> np.ndarray:
        """Return new observations (draws, T, columns) that run on freely from the first date's."""

    def moments(
        self, panel: Panel, ahead: Panel, values: Values, other: Cells | None = None
    ) -> dict[str, Normals]:
        """Return the exact means and sds (draws, steps, columns) of the prices among the paths."""
        raise ModelError(
            "This model has no exact forecast moments, because it is not linear in its shocks. "
            "Take them from the draws of forecast()."
        )

    def mixture(
        self, panel: Panel, ahead: Panel, values: Values, count: int, seed: Seed, sums: np.ndarray
    ) -> Mixtures | None:
        """Return the law of K weighted sums of the observations, or None if paths must serve.

        It has a component for each draw, or for each of ``count`` paths.
        """
        return None

    def legs(
        self,
        panel: Panel,
        ahead: Panel,
        values: Values,
        cells: Cells,
        columns: np.ndarray,
        weights: np.ndarray,
    ) -> Legs | None:
        """Return the law on the last date of the legs of a spread, or None if paths must serve.

        The legs are ``cells``, and were last seen in ``columns``.
        """
        return None
