"""The protocol between a model and all that fits, checks, compares or draws it.

A `Model` is a frozen value of options. Its ``engine`` does the work. Each family has a subclass,
which states the likelihood and overrides whatever else the family can do. Other packages ask the
engine, and never test a model's class.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.core.abilities.prices import PricingLaw
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.parameters.rules import Derived
from bayeskf.core.statement import Prepared, Statement
from bayeskf.data import Panel
from bayeskf.exceptions import DataError, ModelError, listing


class Cells(NamedTuple):
    """Contracts by date, which need not be in the panel. Both are NaN where there is none."""

    maturities: np.ndarray
    expiries: np.ndarray  # in calendar years


class Normals(NamedTuple):
    """Normal laws, one for each entry."""

    mean: np.ndarray
    sd: np.ndarray


class Step(NamedTuple):
    """One date of a linear Gaussian model: the state steps to c + G state + N(0, W), and is seen.

    The factors come first in the state, whose length may change. Before the first date it is empty.
    """

    c: np.ndarray
    G: np.ndarray
    W: np.ndarray
    columns: np.ndarray  # those that are quoted
    target: np.ndarray  # their quotes, less the intercepts
    Z: np.ndarray
    variance: np.ndarray  # of the errors that are not in the state


class Remedies(NamedTuple):
    """The sentence that ends each finding of ``diagnose()``."""

    serial_correlation: str = "Try a curve model with errors=bk.ErrorField()."
    wrong_size: str = "Try another factor."
    cross_correlation: str = "Try a curve with another factor."
    fat_tails: str = "Look in residuals() for bad quotes and expiry-day spikes."
    changing_variance: str = "Try a shorter, more recent window."


class Engine(Statement):
    """What a model can do beside giving its likelihood."""

    log_scale = False  # whether the likelihood is a density of log prices
    scores_first_date = True  # from the start's law alone; False if that date is taken as given
    price_has_mean = True  # False where log prices have Student tails
    uses_spot = False  # whether a panel's spot prices enter the likelihood
    proportional_shocks = False  # whether the first factor's shocks scale with its own level
    rerun_allowance = 1  # multiplies the work up to which a doubtful NUTS run is repeated
    state_names: tuple[str, ...] = ()
    volatility_names: tuple[str, ...] = ()  # of the moving volatilities among the states
    covariate_names: tuple[str, ...] = ()  # those of the panel's that it reads
    curve: Any = None  # the `bayeskf.curve.system.System` of its factors, if it has one

    # What a family may add. Each refuses unless it is overridden.

    def refuse(self, action: str) -> NoReturn:
        """Raise the error that says what this model cannot do."""
        raise ModelError(
            f"{type(self.model).__name__} gives a likelihood alone, and cannot {action}."
        )

    def state_estimates(self, panel: Panel, params: Params, *, smoothed: bool) -> xr.Dataset:
        """Return the states' means and sds, given the quotes up to each date or all of them."""
        self.refuse("estimate states")

    def fitted_prices(self, panel: Panel, params: Params) -> np.ndarray:
        """Return the prices without their errors, (T, N)."""
        return self.state_estimates(panel, params, smoothed=True)["fitted"].to_numpy()

    def simulate(
        self, panel: Panel, params: Params, rng: np.random.Generator
    ) -> tuple[Panel, xr.Dataset]:
        """Return a simulated panel and its true states."""
        self.refuse("simulate")

    def simulation_start(self, p: Params, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return the table that takes the place of ``start`` when PyMC draws from the op."""
        return np.zeros((0, 0))

    def state_draws(
        self, panel: Panel, values: Values, count: int, seed: Any, smoothed: bool = True
    ) -> dict:
        """Return draws of each state and of the spot price: (count, T) or (count, T, N).

        They are given all the quotes, or else those up to each date.
        """
        self.refuse("draw states")

    def curve_draws(
        self, panel: Panel, values: Values, count: int, seed: Any, rows: np.ndarray, cells: Cells
    ) -> np.ndarray:
        """Return draws (count, rows, L) of the prices of some dates' cells, without errors."""
        self.refuse("draw its curve")

    def state_space(self, panel: Panel, params: Params) -> Iterator[Step] | None:
        """Return the model as a linear Gaussian one, given any variance paths, if it is one."""
        return None

    def state_width(self, panel: Panel) -> int:
        """Return how many numbers `state_draws` gives for one draw and date."""
        return len(self.state_names) + 1

    def forecast(
        self, panel: Panel, ahead: Panel, values: Values, count: int, seed: Any, other: Any = None
    ) -> dict[str, np.ndarray]:
        """Return draws of "price" (count, steps, N), and of "spot" and the factors (count, steps).

        ``ahead`` continues ``panel`` with unquoted dates. ``other`` is `Cells` of shape (steps, L),
        to be priced in place of the panel's columns.
        """
        self.refuse("forecast")

    def forecast_moments(
        self, panel: Panel, ahead: Panel, values: Values, other: Any = None
    ) -> dict[str, Normals]:
        """Return the exact means and sds (draws, steps, columns) of `forecast`, on its scale.

        They are those of "price", and of "spread_price" if it has that.
        """
        raise ModelError(
            f"{type(self.model).__name__} has no exact forecast moments, because it is not linear "
            "in its shocks. Take them from the draws of forecast()."
        )

    def predictive_mixture(
        self, panel: Panel, ahead: Panel, values: Values, count: int, seed: Any, weights: np.ndarray
    ) -> Normals | None:
        """Return the law of ``weights @ y`` on the dates ahead, or None if draws must serve.

        ``weights`` is (K, N), and y is on the model's scale. The law is an equal mixture of normals
        (components, steps, K): one for each parameter draw, or for each of ``count`` paths.
        """
        return None

    def log_price_law(
        self,
        panel: Panel,
        ahead: Panel,
        values: Values,
        count: int,
        seed: Any,
        cells: Cells,
        columns: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the joint law of L contracts on the last date ahead, or None if draws must serve.

        It is a mixture as in `predictive_mixture`, of means (components, L) and covariances. The
        contracts were last seen in ``columns``. Errors that are in price units are left out.
        """
        return None

    def spread_error_sd(self, panel: Panel, values: Values, weights: np.ndarray) -> np.ndarray:
        """Return, for each draw, the sd of the error of one spread that is in price units."""
        return np.zeros(batches.count(values))

    def replicate(self, panel: Panel, values: Values, seed: Any) -> np.ndarray:
        """Return new observations (draws, T, columns) that run on freely from the first date's."""
        self.refuse("draw replicates")

    def one_step_laws(self, panel: Panel, values: Values) -> Normals:
        """Return each observation's law given the earlier dates and the date's nearer columns.

        The arrays are (draws, T, columns), and mean nothing where `scored` is False.
        """
        self.refuse("predict single quotes")

    def one_step_replicates(
        self, panel: Panel, values: Values, seed: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a draw from each of the `one_step_laws`, and the observation's log density."""
        (mean, sd), y = self.one_step_laws(panel, values), self.prepare(panel).data.y
        with np.errstate(all="ignore"):
            density = -0.5 * ((y - mean) / sd) ** 2 - np.log(np.sqrt(2 * np.pi) * sd)
        return mean + sd * np.random.default_rng(seed).standard_normal(sd.shape), density

    def residuals(self, panel: Panel, params: Params) -> dict[str, np.ndarray]:
        """Return "innovation", "innovation_sd", "standardized" and "error", each (T, columns).

        Under the model, "standardized" are independent standard normals. A model whose one-step
        law is not normal adds "pit", each quote's place in its law given the earlier dates.
        """
        self.refuse("give residuals")

    def pricing_law(self) -> PricingLaw:
        """Return the law of futures prices under the pricing measure."""
        raise ModelError(
            f"{type(self.model).__name__} has no pricing measure here: its prices are not "
            "lognormal, so Black's formula does not hold for them. Fit a model of log prices, "
            "such as bk.SchwartzSmith()."
        )

    def leave_one_out(
        self, panel: Panel, values: Values, dates: slice, *, by_date: bool, dtype: Any = float
    ) -> np.ndarray:
        """Return log p(quote | all other quotes) as (draws, dates, N); by date, N is 1."""
        raise ModelError(
            f"{type(self.model).__name__} cannot give kind={'date' if by_date else 'quote'!r}: it "
            "is defined by its one-step predictions, and has no joint normal law to delete from. "
            "Use 'predictive', or bk.lfo."
        )

    # What a family may declare otherwise.

    @property
    def lineage(self) -> tuple[Any, Any]:
        """What two models must share to be nested: their states' dynamics, and their start."""
        return (type(self.model), self.state_names), None

    @property
    def remedies(self) -> Remedies:
        """What to try if the residuals fail a test."""
        return Remedies()

    def observed_spreads(self, contracts: Sequence) -> pd.DataFrame | None:
        """Return the weights, by spread and contract, if it observes sums and not each price."""
        return None

    def scored(self, prepared: Prepared) -> np.ndarray:
        """Return which observations the likelihood counts."""
        return ~np.isnan(prepared.data.y)

    def require_density(self, purpose: str) -> None:
        """Raise if the likelihood is not a density of the observations."""

    def check_estimable(self, panel: Panel, free: Collection[str]) -> None:
        """Raise if this panel cannot tell the free parameters apart."""
        self.rules.check_estimable(panel, free)

    def degrees_of_freedom(self, params: Params) -> tuple[float, float]:
        """Return those of the factors' shocks and of the errors', infinite for normal ones."""
        return np.inf, np.inf

    def covariates_needed(self, steps: int) -> dict[str, int]:
        """Return on how many of a forecast's dates each covariate matters, if on any."""
        return {}

    def covariate_warnings(self, panel: Panel) -> list[str]:
        """Return the reasons to doubt the estimates of the covariates' effects."""
        return []

    def check_transfer(self, source: Panel, target: Panel, params: Params) -> None:
        """Raise unless parameters that belong to one panel mean the same on another."""
        theirs = self.parameter_set(target).by_name
        for name, x in self.parameter_set(source).by_name.items():
            if any(list(own) != list(theirs[name].labels[k]) for k, own in x.labels.items()):
                raise DataError(
                    f"{name!r} has a value for each of the contracts {listing(source.contracts)}, "
                    f"but the other panel has {listing(target.contracts)}. Give it the same ones."
                )

    def derived(self, values: Values) -> dict[str, Derived]:
        """Return the quantities that are reported beside the parameters."""
        return self.rules.derived(values)

    def identify(self, values: Values, free: Collection[str]) -> Values:
        """Return the draws moved onto one of each set of equivalent parameter values."""
        return self.rules.identify(values, free)

    def mirror_images(self, values: Values, free: Collection[str], turns: int) -> list[Values]:
        """Return all the values with the same likelihood as each draw, as `Rules` does."""
        return self.rules.mirror_images(values, free, turns)

    def wider_start(self, values: Values, prepared: Prepared, times: float) -> Callable | None:
        """Return what multiplies the start's wide variances in a batch, if one draw has any."""
        return None

    def irregular_null(self, added: Collection[str], null: Mapping[str, Any]) -> list[str]:
        """Return why Wilks' law fails for freeing ``added`` from a smaller model's values."""
        return self.rules.irregular_null(added, null)

    def fit_warnings(self, panel: Panel, values: Values, robust: bool = False) -> list[str]:
        """Return the model's own reasons to doubt a fit at one draw, with robust errors or not."""
        return []

    def ignored_correlation(self, standardized: np.ndarray) -> float | None:
        """Return how neighbouring innovations correlate, if its own warnings look at that."""
        return None

    def season_effects(self, panel: Panel, params: Params) -> tuple[int, np.ndarray] | None:
        """Return a higher count of harmonics, and their effects (T, N, k) on "standardized"."""
        return None


def first_quoted(y: np.ndarray) -> int:
    """Return the first row that holds an observation."""
    return int((~np.isnan(y)).any(axis=1).argmax())


def nearest_columns(ahead: Panel, other: Cells) -> np.ndarray:
    """Return the column that is nearest in maturity to each of some cells of the last dates."""
    own = ahead.grid.maturities[len(ahead) - len(other.maturities) :]
    return np.abs(other.maturities[:, :, None] - own[:, None, :]).argmin(axis=2)
