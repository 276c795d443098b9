"""log S = the sum of correlated Ornstein-Uhlenbeck factors (Cortazar and Naranjo, 2006).

The one-, two- and N-factor models differ only in how their parameters fill `Dynamics`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.domains import NONNEGATIVE, POSITIVE
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.parameters.rules import Derived
from bayeskf.curve.model import CurveModel


class Dynamics(NamedTuple):
    """dx_i = (drift_i - speed_i x_i) dt + dW_i. A speed of None marks a random walk."""

    speed: list
    drift: list
    pricing_drift: list  # in place of drift under the pricing measure
    cov: list[list]  # of dW, per year


def integral(k: Tensor | None, t: Tensor) -> Tensor:
    """Return e(k, t) = (1 - exp(-k t)) / k, smooth through k = 0."""
    if k is None:
        return t
    small, x = abs(k) < 1e-5, k * t
    safe = pt.switch(small, 1.0, k)
    return pt.switch(
        small, t * (1 - x / 2 * (1 - x / 3 * (1 - x / 4))), -pt.expm1(-safe * t) / safe
    )


def _decay(k: Tensor | None, t: Tensor) -> Tensor:
    return 1 if k is None else pt.exp(-k * t)


def _together(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return b if a is None else a if b is None else a + b


def _covariance(law: Dynamics, t: Tensor) -> list[list]:
    """Return the factors' covariance after a time t."""
    n = len(law.speed)
    lower = [
        [law.cov[i][j] * integral(_together(law.speed[i], law.speed[j]), t) for j in range(i + 1)]
        for i in range(n)
    ]
    return [[lower[max(i, j)][min(i, j)] for j in range(n)] for i in range(n)]


def exact_transition(law: Dynamics, dt: Tensor) -> tuple[list, list, list]:
    """Return c, G and W for a vector of steps."""
    n, pairs = len(law.speed), zip(law.drift, law.speed, strict=True)
    c = [0 if m is None else m * integral(k, dt) for m, k in pairs]
    G = [[_decay(k, dt) if i == j else 0 for j in range(n)] for i, k in enumerate(law.speed)]
    return c, G, _covariance(law, dt)


def stationary_start(law: Dynamics, level: Tensor) -> tuple[list, list, list[bool]]:
    """Return the stationary law of the factors that revert; the others are wide about the level."""
    pairs = zip(law.drift, law.speed, strict=True)
    mean = [level if k is None else 0 if m is None else m / k for m, k in pairs]
    cov = [
        [0 if a is None or b is None else law.cov[i][j] / (a + b) for j, b in enumerate(law.speed)]
        for i, a in enumerate(law.speed)
    ]
    return mean, cov, [k is None for k in law.speed]


@dataclass(frozen=True, kw_only=True, repr=False)
class FactorModel(CurveModel):
    """A curve model whose futures price is the expected spot price under the pricing measure."""

    def _factor_dynamics(self, p: Params) -> Dynamics:
        """Return the factors' law in continuous time."""
        raise NotImplementedError

    def measurement(self, p: Params, tau: Tensor) -> tuple[Tensor, list]:
        law = self._factor_dynamics(p)
        V = _covariance(law, tau)
        d = sum(V[i][j] / (2 if i == j else 1) for i in range(len(V)) for j in range(i + 1))
        d += sum(m * integral(k, tau) for m, k in zip(law.pricing_drift, law.speed, strict=True))
        return d, [_decay(k, tau) for k in law.speed]

    def transition(self, p: Params, dt: Tensor, time: Tensor) -> tuple[list, list, list]:
        return exact_transition(self._factor_dynamics(p), dt)

    def start(self, p: Params, level: Tensor) -> tuple[list, list, list[bool]]:
        return stationary_start(self._factor_dynamics(p), level)


def speed(name: str, **options: Any) -> Parameter:
    """Return a rate of mean reversion: a half-life of five weeks to five years, a priori."""
    return Parameter(name, Prior("LogNormal", mu=0, sigma=1), POSITIVE, **options)


def volatility(name: str, typical: float, spread: float = 0.6, **options: Any) -> Parameter:
    """Return a yearly volatility, a priori within a factor of about three of the typical one."""
    prior = Prior("LogNormal", mu=np.log(typical), sigma=spread)
    return Parameter(name, prior, NONNEGATIVE, typical, **options)


def drift(
    name: str, sd: float, reverting_at: Callable[[Params], Tensor] | None = None, **options: Any
) -> Parameter:
    """Return a yearly drift. That of a reverting log price is centred on speed times level."""
    if reverting_at is None:
        return Parameter(name, Prior("Normal", mu=0, sigma=sd), scale=sd / 4, **options)

    def centre(p: Params, level: Tensor) -> Tensor:
        return reverting_at(p) * level

    def prior(p: Params, level: Tensor) -> Prior:
        return Prior("Normal", mu=centre(p, level), sigma=sd)

    return Parameter(name, prior, scale=sd / 4, centre=centre, **options)


def half_life(speeds: np.ndarray, like: str | None = None) -> Derived:
    """Return the years in which half of a shock dies away."""
    return Derived(np.log(2) / speeds, True, like)


def equilibrium_price(drifts: np.ndarray, speeds: np.ndarray) -> Derived:
    """Return the median price in the long run."""
    return Derived(np.exp(drifts / speeds), True)
