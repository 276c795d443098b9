"""The ability behind ``forecast``, ``forecast_moments``, ``predictive``, books and backtests."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from bayeskf.core.cells import Cells
from bayeskf.core.graphs.batches import Draws, Values
from bayeskf.core.roots import square_root
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel, with_covariate_values
from bayeskf.exceptions import ModelError

NO_JOINT_LAW = (
    "Risk and hedges need the joint law of the whole curve's moves, which Surface and Spread do "
    "not have. Fit a curve model, such as bk.read_model('futures-betas'), or bk.JointSurface() for "
    "prices that may be negative."
)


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
    observations: np.ndarray | None = None  # there too: (components, steps, N), one on each path


class Legs(NamedTuple):
    """The law of some contracts on one date, on the model's scale, for each parameter draw."""

    mean: np.ndarray  # (draws, L)
    cov: np.ndarray  # (draws, L, L)
    noise: np.ndarray  # (draws,): the sd of a further error of their spread, in price units


class Holdings(NamedTuple):
    """Distinct contracts at both ends of a horizon: the panel's last date, and the last ahead."""

    cells: Cells  # (2, L)
    columns: np.ndarray  # (2, L): the column that holds each, or -1


class Ends(NamedTuple):
    """The joint law of some `Holdings` at both ends, on the model's scale, for each draw."""

    mean: np.ndarray  # (draws, 2, L)
    cov: np.ndarray  # (draws, 2 L, 2 L)


def hold_covariates(panel: Panel, known: int) -> Panel:
    """Return a panel whose covariates stay as they were on the last of its first dates."""
    rows = np.arange(len(panel)).clip(max=known - 1)
    return with_covariate_values(panel, {k: x[rows] for k, x in panel.grid.covariates.items()})


def as_known(panel: Panel, known: int, steps: int) -> Panel:
    """Return the dates up to a horizon, with no price or covariate from after the origin."""
    ahead = panel.rows(0, known + steps)
    prices = np.where(np.arange(len(ahead))[:, None] < known, ahead.grid.prices, np.nan)
    return hold_covariates(ahead.with_prices(prices), known)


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

    def mixtures(
        self,
        panel: Panel,
        origins: np.ndarray,
        horizons: np.ndarray,
        values: Values,
        count: int,
        rng: np.random.Generator,
        sums: np.ndarray,
    ) -> Iterator[Mixtures | None]:
        """Yield `mixture` at rising horizons, knowing each of some rising numbers of dates."""
        for known in origins:
            ahead, steps = as_known(panel, known, horizons[-1]), horizons - 1
            law = self.mixture(panel.rows(0, known), ahead, values, count, rng, sums)
            steps = steps[known + steps < len(panel)]
            yield law and Mixtures(law.mean[:, steps], law.sd[:, steps])

    def ends(self, panel: Panel, ahead: Panel, values: Values, held: Holdings) -> Ends:
        """Return the moments of some contracts, given the panel. A quote replaces a first end."""
        raise ModelError(NO_JOINT_LAW)

    def outcomes(
        self, panel: Panel, ahead: Panel, values: Values, held: Holdings, shape: tuple, seed: Seed
    ) -> np.ndarray:
        """Return draws (count, paths, 2, L) of both `ends`, given the first two lengths."""
        mean, cov = self.ends(panel, ahead, values, held)
        z = np.random.default_rng(seed).standard_normal((*shape, cov.shape[1]))
        return mean[:, None] + (z @ square_root(np.nan_to_num(cov)).mT).reshape(*shape, 2, -1)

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
