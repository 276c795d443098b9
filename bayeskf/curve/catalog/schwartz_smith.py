"""A short-term and a long-term factor."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.checks import one_of
from bayeskf.core.description import Equation
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.domains import POSITIVE, Interval
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.parameters.rules import Derived, JointCoordinates, Rules
from bayeskf.core.registry import register_model
from bayeskf.curve.catalog.factors import (
    Dynamics,
    FactorModel,
    drift,
    equilibrium_price,
    half_life,
    speed,
    volatility,
)
from bayeskf.curve.catalog.level_and_slope import LeadEffects, LevelAndSlope
from bayeskf.curve.equations import PSI
from bayeskf.exceptions import ModelError


class _Rules(Rules):
    needs_a_contract_for_each_factor = True

    def joint_coordinates(self) -> list[JointCoordinates]:
        if not ((shocks := self.model.shocks) and shocks._has_level):
            return []
        return [LevelAndSlope(shocks.level_maturity), LeadEffects(shocks.level_maturity)]

    def check_together(self, values: Mapping[str, np.ndarray]) -> None:
        if values.get("gamma", 0) > values.get("kappa", np.inf):
            raise ModelError(
                f"Parameter 'gamma' ({values['gamma']}) must not exceed 'kappa' "
                f"({values['kappa']}): xi is the slower factor."
            )

    def guard_together(self, p: dict[str, Tensor]) -> dict[str, Tensor]:
        if "gamma" not in p:
            return p
        return {**p, "gamma": pt.switch(p["gamma"] <= p["kappa"], p["gamma"], np.nan)}

    def derived(self, values: Values) -> dict[str, Derived]:
        derived = {
            "half_life": half_life(values["kappa"]),
            "lambda_xi": Derived(values["mu_xi"] - values["mu_xi_star"]),
        }
        if "gamma" in values:
            derived["equilibrium_price"] = equilibrium_price(values["mu_xi"], values["gamma"])
        return derived

    def irregular_null(self, added: Collection[str], null: Params) -> list[str]:
        brownian = "gamma" in added and "gamma" not in null
        return ["the null puts 'gamma' on a boundary"] if brownian else []


@register_model
@dataclass(frozen=True, kw_only=True, repr=False)
class SchwartzSmith(FactorModel):
    """log S = chi + xi, a short-term deviation and a long-term level.

    dchi = -kappa chi dt + sigma_chi dW, and dxi = (mu_xi - gamma xi) dt + sigma_xi dZ.

    The model of Schwartz and Smith (2000). The shocks have correlation ``rho``, and futures are
    priced with the drifts ``-lambda_chi`` and ``mu_xi_star``. It reports ``half_life`` and
    ``lambda_xi``.

    Parameters
    ----------
    long_term : "brownian" or "mean_reverting"
        Whether gamma is zero, or a parameter with 0 < gamma <= kappa.
    errors, shocks, seasonal, covariates, initial, priors
        As for `CurveModel`.

    Examples
    --------
    >>> bk.mle(bk.SchwartzSmith(priors={"lambda_chi": 0}), panel).summary()
    """

    rules = _Rules
    states = ("chi", "xi")

    long_term: str = "brownian"

    def __post_init__(self) -> None:
        one_of("long_term", self.long_term, "brownian", "mean_reverting")
        super().__post_init__()

    def _factor_equations(self) -> list[Equation]:
        reverts = self.long_term == "mean_reverting"
        drift = r"(\mu_{\xi} - \gamma \xi)" if reverts else r"\mu_{\xi}"
        far, span = (r"e^{-\gamma\tau}", r"\psi(\gamma, \tau)") if reverts else ("1", r"\tau")
        d = rf"\mu_{{\xi}}^{{*}} {span} - \lambda_{{\chi}} \psi(\kappa, \tau) + V(\tau) / 2"
        return [
            Equation("Short-term factor", r"d\chi = -\kappa \chi dt + \sigma_{\chi} dW_{\chi}"),
            Equation("Long-term factor", rf"d\xi = {drift} dt + \sigma_{{\xi}} dW_{{\xi}}"),
            Equation("Their shocks", r"Corr(dW_{\chi}, dW_{\xi}) = \rho"),
            Equation("Loadings", rf"x = (\chi, \xi), Z = (e^{{-\kappa\tau}}, {far})"),
            Equation(
                "Intercept", rf"d = {d}, V(\tau) = Var(\chi_{{t+\tau}} + \xi_{{t+\tau}} | x_{{t}})"
            ),
            PSI,
        ]

    def parameters(self) -> list[Parameter]:
        speeds, gamma = [speed("kappa")], None
        if self.long_term == "mean_reverting":
            speeds = [
                speed("kappa", limits=lambda p, _: (p.get("gamma"), None)),  # if gamma is fixed
                Parameter(
                    "gamma",
                    lambda p, _: Prior("Triangular", lower=0, c=0, upper=p["kappa"]),
                    POSITIVE,
                    limits=lambda p, _: (None, p["kappa"]),
                ),
            ]
            gamma = itemgetter("gamma")
        return [
            *speeds,
            volatility("sigma_chi", 0.3),
            drift("lambda_chi", 0.3),
            drift("mu_xi", 0.25, gamma),
            drift("mu_xi_star", 0.15, gamma),
            volatility("sigma_xi", 0.2),
            Parameter("rho", Prior("Uniform", lower=-1, upper=1), Interval(-1, 1)),
        ]

    def _factor_dynamics(self, p: Params) -> Dynamics:
        cross = p["rho"] * p["sigma_chi"] * p["sigma_xi"]
        return Dynamics(
            speed=[p["kappa"], p.get("gamma")],
            drift=[None, p["mu_xi"]],
            pricing_drift=[-p["lambda_chi"], p["mu_xi_star"]],
            cov=[[p["sigma_chi"] ** 2, cross], [cross, p["sigma_xi"] ** 2]],
        )
