"""Calendar spreads, butterflies and raw prices, filtered on top of a curve model."""

from dataclasses import dataclass

import xarray as xr

from bayeskf.core.abilities.advice import Remedies
from bayeskf.core.arguments import Weights
from bayeskf.core.checks import one_of
from bayeskf.core.description import Equation
from bayeskf.core.engine import Engine
from bayeskf.core.model import Model
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.registry import register_model
from bayeskf.core.weights import frozen_weights
from bayeskf.curve.advice import CovariateAdvice
from bayeskf.curve.catalog.one_factor import OneFactor
from bayeskf.curve.linear.errors import Errors
from bayeskf.curve.model import CurveModel
from bayeskf.curve.risk_neutral.normal import RiskNeutral
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError
from bayeskf.spread.filtering import SpreadFilter
from bayeskf.spread.forecasts import SpreadForecasts
from bayeskf.spread.states import SpreadResiduals, SpreadStates


@register_model
@dataclass(frozen=True, kw_only=True, repr=False)
class Spread(Model):
    """y = sum over i of w_i exp(d_i + Z_i x) + N(0, error_sd^2), in prices.

    The filter matches the exact mean and variance of y, so this is a quasi-likelihood. Parameters
    and states are the curve's, with ``error_sd`` in price units.

    Parameters
    ----------
    curve : CurveModel
        A log-price model with independent errors. With ``per_contract`` errors, each spread has
        its own ``error_sd``. Its priors and ``initial`` carry over.
    legs : (str, str), optional
        The spread is the first contract less the second. By default, the two nearest.
    weights : dict, list of dicts, array or "prices", optional
        In place of ``legs``: weights by contract label or one for each column, a row of either
        for each of several spreads, or "prices" for every price by itself.
    reset_to_spot : bool
        After each date, set a one-factor state to the spot price given by `Panel.with_spot`.
    priors : dict, optional
        By parameter name, a `Prior`, or a number or array that fixes the parameter.

    Examples
    --------
    >>> calendar = bk.Spread(curve=bk.OneFactor(), legs=("CL02", "CL03"))
    >>> butterfly = bk.Spread(weights={"CL01": 1, "CL02": -2, "CL03": 1})
    """

    curve: CurveModel = OneFactor()  # noqa: RUF009  # it is frozen
    legs: tuple[str, str] | None = None
    weights: Weights | None = None
    reset_to_spot: bool = False

    def __post_init__(self) -> None:
        curve = self.curve
        if not isinstance(curve, CurveModel) or not curve.log_prices:
            raise ModelError(f"curve must be a model of log prices, not {curve!r}.")
        if not (isinstance(curve.errors, Errors) and curve.errors._independent):
            raise ModelError(f"Spread needs a curve with independent errors, not {curve.errors}.")
        if "error_sd" in curve.priors:
            raise ModelError(
                "The curve's 'error_sd' is of log prices, and the spread's is in price units. "
                "Move it to Spread(priors=...), in those units."
            )
        one_of("reset_to_spot", self.reset_to_spot, False, True)
        if self.reset_to_spot and len(curve.states) > 1:
            raise ModelError("reset_to_spot needs a one-factor curve: one price fixes one factor.")
        legs, weights = frozen_weights(self.legs, self.weights)
        object.__setattr__(self, "legs", legs)
        object.__setattr__(self, "weights", weights)
        super().__post_init__()

    @property
    def states(self) -> tuple[str, ...]:
        """The curve's factors."""
        return self.curve.states

    def _equations(self) -> list[Equation]:
        observed = r"y_{t} = \sum_{i} weight_{i} F_{t}(\tau_{i}) + Normal noise with sd error_sd"
        return [
            Equation("A spread, scored as normal with its exact mean and variance", observed),
            *self.curve._mean_equations(),
        ]

    def filter(self, panel: Panel, params: Params) -> xr.Dataset:
        """Return the states as `CurveModel.filter` does, with ``fitted_spread`` at their mean."""
        return super().filter(panel, params)

    def smooth(self, panel: Panel, params: Params) -> xr.Dataset:
        """Return the states given all the spreads, treating each filtered law as normal."""
        return super().smooth(panel, params)

    @property
    def engine(self) -> Engine:
        """What does this model's work for the rest of bayeskf. It is not a public interface."""
        return SpreadEngine(self)


class SpreadEngine(SpreadFilter):
    """The filter, with every ability."""

    def __init__(self, model: Spread) -> None:
        super().__init__(model)
        self.states, self.forecasts = SpreadStates(self), SpreadForecasts(self)
        self.residuals, self.prices = SpreadResiduals(self), RiskNeutral(self)
        whole = "Try a model of the whole curve, such as bk.read_model('futures-betas')."
        self.advice = CovariateAdvice(self, Remedies(fat_tails=whole, changing_variance=whole))
