"""The sampler's coordinates for the two volatilities and the correlation of Schwartz-Smith."""

from dataclasses import dataclass

import pytensor.tensor as pt

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.parameter import Params

_LEVEL_SD, _REGRESSION, _REST_SD = 0.3, 0.2, 0.1  # typical values, where z is zero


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

    def _loadings(self, p: Params) -> tuple[Tensor, Tensor]:
        return pt.exp(-p["kappa"] * self.maturity), -pt.expm1(-p["kappa"])

    def forward(self, z: list[Tensor], p: Params) -> tuple[list[Tensor], Tensor]:
        (b, k), level = self._loadings(p), _LEVEL_SD * pt.exp(z[0])
        # Each factor's loadings on the level's shock and on the other one.
        chi = _REGRESSION * (1 + z[1]) * level / k, _REST_SD * pt.exp(z[2]) / k
        xi = level - b * chi[0], -b * chi[1]
        sigma_chi, sigma_xi = (pt.sqrt(x**2 + y**2) for x, y in (chi, xi))
        rho = (chi[0] * xi[0] + chi[1] * xi[1]) / (sigma_chi * sigma_xi)
        jacobian = _REGRESSION / k * (level**2 * chi[1] / (sigma_chi * sigma_xi)) ** 2
        return [sigma_chi, sigma_xi, rho], pt.log(jacobian)

    def inverse(self, values: list[Tensor], p: Params) -> list[Tensor]:
        (b, k), (sigma_chi, sigma_xi, rho) = self._loadings(p), values
        along, across = b * sigma_chi + rho * sigma_xi, pt.sqrt(1 - rho**2) * sigma_xi
        level, slope = pt.sqrt(along**2 + across**2), k * sigma_chi
        regression, rest = slope * along / level**2, slope * across / level
        return [pt.log(level / _LEVEL_SD), regression / _REGRESSION - 1, pt.log(rest / _REST_SD)]
