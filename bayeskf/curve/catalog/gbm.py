"""Geometric Brownian motion with a constant cost of carry."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from bayeskf.core.description import Equation
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.rules import Rules
from bayeskf.core.registry import register_model
from bayeskf.curve.catalog.factors import Dynamics, FactorModel, drift, volatility
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError


class _Rules(Rules):
    def check_estimable(self, panel: Panel, free: Collection[str]) -> None:
        maturities = panel.maturities.to_numpy()
        if "rate" in free and np.nanmax(maturities) - np.nanmin(maturities) < 1e-9:
            raise ModelError(
                "With one constant maturity, 'rate' cannot be told from the level of the spot "
                "price. Fix it, as in bk.GBM(priors={'rate': 0.04})."
            )


@register_model
@dataclass(frozen=True, kw_only=True, repr=False)
class GBM(FactorModel):
    """log F = x + rate tau, with dx = (mu - sigma^2 / 2) dt + sigma dW.

    The model of Arnold, Bertus and Godbey (2008). Its parameters are ``mu``, ``sigma`` and
    ``rate``.

    Parameters
    ----------
    errors, shocks, seasonal, covariates, initial, priors
        As for `CurveModel`.

    Examples
    --------
    >>> bk.mle(bk.GBM(priors={"rate": 0.04}), panel.sel(contracts=2)).summary()
    """

    rules = _Rules
    states = ("x",)

    def _factor_equations(self) -> list[Equation]:
        return [
            Equation("Log spot price", r"dx = (\mu - \sigma^{2} / 2) dt + \sigma dW"),
            Equation("Curve", r"Z = 1, d = rate \cdot \tau"),
        ]

    def parameters(self) -> list[Parameter]:
        return [drift("mu", 0.25), volatility("sigma", 0.3), drift("rate", 0.15)]

    def _factor_dynamics(self, p: Params) -> Dynamics:
        variance = p["sigma"] ** 2
        return Dynamics([None], [p["mu"] - variance / 2], [p["rate"] - variance / 2], [[variance]])
