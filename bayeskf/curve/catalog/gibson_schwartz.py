"""The spot price and a mean-reverting convenience yield."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.description import Equation
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.domains import Interval
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.parameters.rules import Derived, Rules
from bayeskf.core.rates import yearly_rate
from bayeskf.core.registry import register_model
from bayeskf.curve.catalog.factors import drift, half_life, integral, speed, volatility
from bayeskf.curve.equations import PSI
from bayeskf.curve.model import CurveModel

# Below this kappa t, the closed forms of `_integrals` lose more digits than their series.
_SMALL = 0.01


class _Rules(Rules):
    needs_a_contract_for_each_factor = True

    def derived(self, values: Values) -> dict[str, Derived]:
        kappa, sigma, rho = values["kappa"], values["sigma_s"], values["rho"]
        sigma_chi, lambda_chi = values["sigma_delta"] / kappa, values["lambda_delta"] / kappa
        along = rho * sigma - sigma_chi
        sigma_xi, drag = np.sqrt(along**2 + (1 - rho**2) * sigma**2), values["alpha"] + sigma**2 / 2
        return {
            "half_life": half_life(kappa),
            "sigma_chi": Derived(sigma_chi, positive=True),
            "lambda_chi": Derived(lambda_chi),
            "mu_xi": Derived(values["mu"] - drag),
            "mu_xi_star": Derived(self.model.rate + lambda_chi - drag),
            "sigma_xi": Derived(sigma_xi, positive=True),
            "rho_chi_xi": Derived(
                along / np.where(sigma_xi > 0, sigma_xi, 1), domain=Interval(-1, 1)
            ),
        }


@register_model
@dataclass(frozen=True, kw_only=True, repr=False)
class GibsonSchwartz(CurveModel):
    """dS / S = (mu - delta) dt + sigma_s dW; ddelta = kappa (alpha - delta) dt + sigma_delta dZ.

    The model of Gibson and Schwartz (1990), whose states are ``log_spot`` and the
    ``convenience_yield`` delta. The shocks have correlation ``rho``. Futures are priced with
    ``rate`` in place of mu, and with the yield's drift lowered by ``lambda_delta``.

    It is `SchwartzSmith` with chi = (delta - alpha) / kappa, and reports that model's parameters
    too, with ``rho_chi_xi`` for its rho.

    Parameters
    ----------
    rate : float
        The interest rate, yearly and continuously compounded: 0.03 for 3%. Futures prices tell only
        the rate less the yield, so it moves delta, ``alpha`` and ``mu`` one for one, and leaves the
        maximum of the likelihood as it is. At 0, delta is the yield net of interest.
    errors, shocks, seasonal, covariates, initial, priors
        As for `CurveModel`.

    Examples
    --------
    >>> bk.mle(bk.GibsonSchwartz(rate=0.04), panel).states()["convenience_yield"]
    """

    rules = _Rules
    states = ("log_spot", "convenience_yield")

    rate: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", yearly_rate(self.rate))
        super().__post_init__()

    def _factor_equations(self) -> list[Equation]:
        spot = r"dS / S = (\mu - \delta) dt + \sigma_{s} dW_{s}"
        carry = r"d\delta = \kappa (\alpha - \delta) dt + \sigma_{\delta} dW_{\delta}"
        drifts = rf"{self.rate:g} for \mu, and \kappa\alpha - \lambda_{{\delta}} for \kappa\alpha"
        return [
            Equation("Spot price", spot),
            Equation("Convenience yield", carry + r", Corr(dW_{s}, dW_{\delta}) = \rho"),
            Equation("Loadings", r"x = (log S, \delta), Z = (1, -\psi(\kappa, \tau))"),
            Equation("Intercept", rf"d makes F the mean of S at expiry, with {drifts}"),
            PSI,
        ]

    def parameters(self) -> list[Parameter]:
        def level_curve(p: Params, _: Tensor) -> Tensor:
            return p["kappa"] * (p["alpha"] + p["sigma_s"] ** 2 / 2 - self.rate)

        return [
            speed("kappa"),
            drift("mu", 0.3),
            volatility("sigma_s", 0.35),
            drift("alpha", 0.3),
            volatility("sigma_delta", 0.35, 1.0),
            # The curve pins mu_xi_star down, which is a thin and bent ridge in these parameters.
            # So the coordinate of lambda_delta is that drift.
            Parameter(
                "lambda_delta",
                lambda p, _: Prior("Normal", mu=0, sigma=0.3 * p["kappa"]),
                scale=lambda p, _: 0.04 * p["kappa"],
                centre=level_curve,
            ),
            Parameter("rho", Prior("Uniform", lower=-1, upper=1), Interval(-1, 1)),
        ]

    def measurement(self, p: Params, tau: Tensor) -> tuple[Tensor, list]:
        e, once, twice = _integrals(p["kappa"], tau)
        pull = p["kappa"] * p["alpha"] - p["lambda_delta"] + _cross(p)
        return self.rate * tau - pull * once + p["sigma_delta"] ** 2 * twice / 2, [1, -e]

    def transition(self, p: Params, dt: Tensor, time: Tensor) -> tuple[list, list, list]:
        kappa, spot, own = p["kappa"], p["sigma_s"] ** 2, p["sigma_delta"] ** 2
        (e, once, twice), pull = _integrals(kappa, dt), kappa * p["alpha"]
        between = _cross(p) * e - own * e**2 / 2
        return (
            [(p["mu"] - spot / 2) * dt - pull * once, pull * e],
            [[1, -e], [0, pt.exp(-kappa * dt)]],
            [
                [spot * dt - 2 * _cross(p) * once + own * twice, between],
                [between, own * integral(2 * kappa, dt)],
            ],
        )

    def start(self, p: Params, level: Tensor) -> tuple[list, list, list[bool]]:
        """Return the start of `SchwartzSmith`, a stationary chi and a wide xi, in these states."""
        kappa, variance = p["kappa"], p["sigma_delta"] ** 2 / (2 * p["kappa"])
        cov = [[variance / kappa**2, variance / kappa], [variance / kappa, variance]]
        return [level, p["alpha"]], cov, [True, False]


def _cross(p: Params) -> Tensor:
    return p["rho"] * p["sigma_s"] * p["sigma_delta"]


def _integrals(kappa: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return e(kappa, t), and the integrals of it and of its square from 0 to t."""
    e, x = integral(kappa, t), kappa * t
    once = t**2 * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x / 720))))
    twice = t**3 * (1 / 3 - x * (1 / 4 - x * (7 / 60 - x * (1 / 24 - x * 31 / 2520))))
    return (
        e,
        pt.switch(x < _SMALL, once, (t - e) / kappa),
        pt.switch(x < _SMALL, twice, (t - 2 * e + integral(2 * kappa, t)) / kappa**2),
    )
