"""The spot price's parameters, which `Surface` and `JointSurface` share."""

import numpy as np

from bayeskf.core.graphs.batches import Values
from bayeskf.core.model import Model
from bayeskf.core.parameters.domains import NONNEGATIVE
from bayeskf.core.parameters.parameter import Parameter
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.parameters.rules import Derived, Rules
from bayeskf.curve.catalog.factors import half_life, volatility
from bayeskf.exceptions import ModelError


def _reverts(model: Model) -> bool:
    return bool(model.priors.get("kappa") != 0)


def check_reversion(model: Model) -> None:
    """Raise if the long-run mean has a prior but no effect."""
    if not _reverts(model) and isinstance(model.priors.get("s_m"), Prior):
        raise ModelError("With 'kappa' fixed at 0, 's_m' has no effect: give it no prior.")


def spot_parameters(model: Model) -> list[Parameter]:
    """Return kappa, lambda_s, s_m and sigma_eta."""
    # The data pin down h and kappa s_m, so those are the coordinates.
    return [
        Parameter("kappa", Prior("LogNormal", mu=np.log(0.5), sigma=1), NONNEGATIVE, 0.5),
        Parameter(
            "lambda_s",
            Prior("Normal", mu=0, sigma=1),
            scale=0.25,
            centre=lambda p, _: 0.5 - p["kappa"],
        ),
        Parameter(
            "s_m",
            (lambda _, level: Prior("Normal", mu=level, sigma=level)) if _reverts(model) else 0.0,
            scale=lambda p, level: 0.25 * level / p["kappa"],
            centre=lambda p, level: 0.5 * level / p["kappa"],
        ),
        volatility("sigma_eta", 0.4, 0.75),
    ]


class SpotRules(Rules):
    """Reports the half-life, h and F_inf, if the spot price reverts."""

    def derived(self, values: Values) -> dict[str, Derived]:
        if not _reverts(self.model):
            return {}
        kappa = values["kappa"]
        h = kappa + values["lambda_s"]
        return {
            "half_life": half_life(kappa),
            "pricing_speed": Derived(h),
            "equilibrium_price": Derived(kappa * values["s_m"] / h),
        }
