"""One mean-reverting factor."""

from dataclasses import dataclass

from bayeskf.core.description import Equation
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.parameters.rules import Derived, Rules
from bayeskf.core.registry import register_model
from bayeskf.curve.catalog.factors import (
    Dynamics,
    FactorModel,
    equilibrium_price,
    half_life,
    speed,
    volatility,
)
from bayeskf.curve.equations import PSI


def _nonzero_sigma(p: Params) -> Tensor:
    return p["sigma"] + 1e-6  # it may be fixed at zero


class _Rules(Rules):
    def derived(self, values: Values) -> dict[str, Derived]:
        return {
            "half_life": half_life(values["kappa"]),
            "equilibrium_price": equilibrium_price(values["alpha"], values["kappa"]),
        }


@register_model
@dataclass(frozen=True, kw_only=True, repr=False)
class OneFactor(FactorModel):
    """log S = x, with dx = (alpha - kappa x) dt + sigma dW; alpha - lambda_x sigma prices futures.

    Its parameters are ``kappa``, ``alpha``, ``sigma`` and ``lambda_x``. It reports
    ``half_life`` and ``equilibrium_price``, exp(alpha / kappa).

    Parameters
    ----------
    errors, shocks, seasonal, covariates, initial, priors
        As for `CurveModel`.

    Examples
    --------
    >>> bk.mle(bk.OneFactor(), panel).summary().loc["equilibrium_price"]
    """

    rules = _Rules
    states = ("x",)

    def _factor_equations(self) -> list[Equation]:
        d = r"(\alpha - \lambda_{x} \sigma) \psi(\kappa, \tau) + \sigma^{2} \psi(2\kappa, \tau) / 2"
        return [
            Equation("Log spot price", r"dx = (\alpha - \kappa x) dt + \sigma dW"),
            Equation("Curve", rf"Z = e^{{-\kappa\tau}}, d = {d}"),
            PSI,
        ]

    def parameters(self) -> list[Parameter]:
        return [
            speed("kappa", scale=0.5),
            Parameter(
                "alpha",
                lambda p, level: Prior("Normal", mu=p["kappa"] * level, sigma=0.75 * p["kappa"]),
                scale=0.1,
                centre=lambda p, level: p["kappa"] * level,
            ),
            volatility("sigma", 0.3),
            # The curve pins alpha - lambda_x sigma down, which is a thin and bent ridge in these
            # three. So the coordinate of lambda_x is that pricing drift.
            Parameter(
                "lambda_x",
                Prior("Normal", mu=0, sigma=1),
                scale=lambda p, _: 0.1 / _nonzero_sigma(p),
                centre=lambda p, level: (p["alpha"] - p["kappa"] * level) / _nonzero_sigma(p),
            ),
        ]

    def _factor_dynamics(self, p: Params) -> Dynamics:
        pricing = p["alpha"] - p["lambda_x"] * p["sigma"]
        return Dynamics([p["kappa"]], [p["alpha"]], [pricing], [[p["sigma"] ** 2]])
