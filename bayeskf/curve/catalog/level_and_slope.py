"""The sampler's coordinates for Schwartz-Smith, in terms of the curve's level and slope."""

from dataclasses import dataclass

import pytensor.tensor as pt

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.parameter import Params

_LEVEL_SD, _REGRESSION, _REST_SD = 0.3, 0.2, 0.1  # typical values, where z is zero
_LEAD_EFFECT = 0.25  # what a unit of z adds to one


def _loadings(p: Params, maturity: float) -> tuple[Tensor, Tensor]:
    """Return those of the level and of the slope on chi."""
    return pt.exp(-p["kappa"] * maturity), -pt.expm1(-p["kappa"])


@dataclass
class LevelAndSlope:
    """The log sd of the level, the slope's regression on it, and the log sd of what that leaves.

    The level is b chi + xi with b = exp(-kappa maturity), and the slope (1 - exp(-kappa)) chi.
    Where their variances move, the data hardly fix either's usual size. In the sigmas and rho those
    two ridges are bent, and here they are straight.
    """

    maturity: float
    names: tuple[str, ...] = ("sigma_chi", "sigma_xi", "rho")
    kinds: tuple[str, ...] = ("half", "half", "interval")

    def forward(self, z: list[Tensor], p: Params) -> tuple[list[Tensor], Tensor]:
        (b, k), level = _loadings(p, self.maturity), _LEVEL_SD * pt.exp(z[0])
        # Each factor's loadings on the level's shock and on the other one.
        chi = _REGRESSION * (1 + z[1]) * level / k, _REST_SD * pt.exp(z[2]) / k
        xi = level - b * chi[0], -b * chi[1]
        sigma_chi, sigma_xi = (pt.sqrt(x**2 + y**2) for x, y in (chi, xi))
        rho = (chi[0] * xi[0] + chi[1] * xi[1]) / (sigma_chi * sigma_xi)
        jacobian = _REGRESSION / k * (level**2 * chi[1] / (sigma_chi * sigma_xi)) ** 2
        return [sigma_chi, sigma_xi, rho], pt.log(jacobian)

    def inverse(self, values: list[Tensor], p: Params) -> list[Tensor]:
        (b, k), (sigma_chi, sigma_xi, rho) = _loadings(p, self.maturity), values
        along, across = b * sigma_chi + rho * sigma_xi, pt.sqrt(1 - rho**2) * sigma_xi
        level, slope = pt.sqrt(along**2 + across**2), k * sigma_chi
        regression, rest = slope * along / level**2, slope * across / level
        return [pt.log(level / _LEVEL_SD), regression / _REGRESSION - 1, pt.log(rest / _REST_SD)]


@dataclass
class LeadEffects:
    """The effects of a follower's leaders on its level and on its slope.

    The data fix those whatever kappa is, so the effects on the factors grow as 1 / kappa.
    """

    maturity: float
    names: tuple[str, ...] = ("lead_effect",)
    kinds: tuple[str, ...] = ("real",)

    def forward(self, z: list[Tensor], p: Params) -> tuple[list[Tensor], Tensor]:
        (b, k), level, slope = (
            _loadings(p, self.maturity),
            *(_LEAD_EFFECT * z[0][j] for j in (0, 1)),
        )
        effects = pt.stack([slope / k, level - b * slope / k])
        return [effects], level.shape[0] * pt.log(_LEAD_EFFECT**2 / k)

    def inverse(self, values: list[Tensor], p: Params) -> list[Tensor]:
        (b, k), chi, xi = _loadings(p, self.maturity), values[0][0], values[0][1]
        return [pt.stack([b * chi + xi, k * chi]) / _LEAD_EFFECT]
