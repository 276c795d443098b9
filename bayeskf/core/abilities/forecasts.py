"""The ability behind ``forecast``, ``forecast_moments``, ``predictive``, books and backtests."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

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
NOT_LINEAR = (
    "Shocks cannot be added to the factors of this model, because its quotes are not linear in "
    "them. That needs a curve model whose shocks are not proportional to its level."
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
    """Distinct contracts on D dates: the panel's last, and then some of those ahead."""

    cells: Cells  # (D, L), NaN once expired
    columns: np.ndarray  # (D, L): the column that holds each, or -1
    steps: np.ndarray  # (D,) from the panel's last date, rising from 0

    def nearest_columns(self, ahead: Panel, known: int) -> np.ndarray:
        """Return the column that holds each, or else the one that is nearest in maturity."""
        own = ahead.grid.maturities[known - 1 + self.steps, None]
        gaps = np.nan_to_num(abs(self.cells.maturities[:, :, None] - own), nan=np.inf)
        return np.where(self.columns < 0, gaps.argmin(axis=2), self.columns)


class Today(NamedTuple):
    """Means on the panel's last date, given the panel, for each draw."""

    prices: np.ndarray  # (draws, L): the prices at the mean on the model's scale
    factors: np.ndarray  # (draws, m)


class Ends(NamedTuple):
    """The joint law of `Holdings` on two dates, on the model's scale, for each draw."""

    mean: np.ndarray  # (draws, 2, L)
    cov: np.ndarray  # (draws, 2 L, 2 L)

    def draw(self, shape: tuple, seed: Seed) -> np.ndarray:
        """Return normal draws (count, paths, 2, L), given the first two lengths."""
        z = np.random.default_rng(seed).standard_normal((*shape, self.cov.shape[1]))
        deviations = z @ square_root(np.nan_to_num(self.cov)).mT
        return self.mean[:, None] + deviations.reshape(*shape, 2, -1)


class LinearLaw(NamedTuple):
    """y = d + Z state + noise on the dates of some `Holdings`, for some draws."""

    a: np.ndarray  # the state's mean on the panel's last date
    P: np.ndarray
    step: Callable  # gives a step's c, G and W, from its number ahead and the state's a and P
    d: np.ndarray  # (draws, D, L)
    Z: np.ndarray
    noise: np.ndarray  # its variance, which is zero on the first date


class Transfer(NamedTuple):
    """How an input to the factors reaches `Holdings`: r[t] = G r[t-1] + input, and y gains Z r."""

    G: np.ndarray  # (draws, steps, m, m)
    Z: np.ndarray  # (draws, D, L, m)
    direction: np.ndarray  # (draws, steps, m): how the factors usually move with the level


class Steering(NamedTuple):
    """What a follower's simulation exchanges with its leaders' paths. Each is (paths, steps)."""

    log_variances: np.ndarray  # added to the level's
    surprises: np.ndarray  # room for w_f b' delta, to which its betas on the leaders react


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

    ``other`` is cells (steps, L) to be priced in place of the panel's columns. The methods that
    take `Holdings` are called by `Followed`, which puts each quote in place of
    what they give for the panel's last date.
    """

    borrows_errors: bool = False  # whether a contract in no column has the nearest one's error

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

    def today(self, panel: Panel, values: Values, held: Holdings) -> Today:
        """Return the model's own prices of some contracts on the panel's last date."""
        raise ModelError("This model gives no price to a contract that has no quote.")

    def outcomes(
        self, panel: Panel, ahead: Panel, values: Values, held: Holdings, shape: tuple, seed: Seed
    ) -> np.ndarray:
        """Return joint paths (count, paths, D, L) of the prices, given the first two lengths."""
        raise ModelError("This model cannot follow a contract outside the panel's columns.")

    def ends(self, panel: Panel, ahead: Panel, values: Values, held: Holdings) -> Ends:
        """Return the moments of contracts on the panel's last date and on the last ahead."""
        raise ModelError(NO_JOINT_LAW)

    def legs(
        self, panel: Panel, ahead: Panel, values: Values, held: Holdings, weights: np.ndarray
    ) -> Legs | None:
        """Return the law at the later end of the legs of a spread, or None if paths must serve."""
        return None

    def shocked(
        self, ahead: Panel, values: Values, held: Holdings, prices: np.ndarray, shocks: np.ndarray
    ) -> np.ndarray:
        """Return paths (paths, D, L) as they are with shocks (paths, steps, m) to the factors.

        ``ahead`` begins on the panel's last date. The paths are shared evenly among the draws.
        """
        raise ModelError(NOT_LINEAR)

    def transfer(self, ahead: Panel, values: Values, held: Holdings) -> Transfer:
        """Return the effect of a known input. ``ahead`` begins on the panel's last date."""
        raise ModelError(NOT_LINEAR)

    def linear_laws(
        self, panel: Panel, ahead: Panel, values: Values, held: Holdings
    ) -> Callable[[slice], LinearLaw]:
        """Return the function from rows of the draws to a law that has the contracts' moments."""
        raise ModelError(NO_JOINT_LAW)

    def lead_betas(self, panel: Panel, values: Values) -> np.ndarray | None:
        """Return a follower's moving betas (draws, T + 1, moves) into each date, if it has any."""
        return None

    def steered(self, steering: Steering, *arguments: Any) -> np.ndarray:
        """Return `outcomes` on every date ahead, for a follower that has `lead_betas`."""
        raise ModelError("This model has no moving betas on its leaders.")
