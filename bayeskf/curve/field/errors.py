"""Pricing errors that follow the contract."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.checks import whole_number
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor, as_float
from bayeskf.core.parameters.domains import NONNEGATIVE, POSITIVE
from bayeskf.core.parameters.parameter import Parameter, Params, Rule
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.parameters.rules import Derived
from bayeskf.core.registry import register_part
from bayeskf.curve.field.positions import MONTHS


@register_part("errors", "field")
@dataclass(frozen=True, kw_only=True)
class ErrorField:
    """v[t, i] = s(tau) u(t, T), where Cov(u, u') = exp(-error_speed dt - dT / error_span).

    The distances dt and dT are in years, between two dates and between two expiries.
    Here s(tau) = error_sd + error_front_sd exp(-tau / error_front_span), and T is the contract's
    expiry, or its maturity if that is constant. So an error follows its contract through rolls,
    is shared by its neighbours, and grows as it nears expiry. A fit reports ``error_half_life``.

    Parameters
    ----------
    harmonics : int
        If positive, spreads between some delivery months vary more than between others. Each month
        then adds to dT in proportion to the exponential of a season with this many harmonics, whose
        coefficients are ``spread_season_cos`` and ``spread_season_sin``.

    Examples
    --------
    >>> for_gas = bk.SchwartzSmith(errors=bk.ErrorField(harmonics=2), seasonal=bk.Seasonal(2))
    """

    harmonics: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "harmonics", whole_number("harmonics", self.harmonics, 0))

    def __repr__(self) -> str:
        return f"ErrorField({f'harmonics={self.harmonics}' if self.harmonics else ''})"

    def _parameters(self, unit: Rule) -> list[Parameter]:
        """Return the parameters, ``unit`` being the size of a 1% error."""

        # A log-normal prior makes a scale's coordinate its logarithm. The ridge on which both sds
        # rise as the speed falls, or as the span grows, is then a straight line.
        def size(name: str, typical: float) -> Parameter:
            def median(p: Params, level: Tensor) -> Tensor:
                return typical * unit(p, level)

            def prior(p: Params, level: Tensor) -> Prior:
                return Prior("LogNormal", mu=pt.log(as_float(median(p, level))), sigma=1.25)

            return Parameter(name, prior, NONNEGATIVE, median)

        parameters = [
            size("error_sd", 1.5),
            size("error_front_sd", 5.0),
            _positive("error_front_span", 0.1, 0.8),
            _positive("error_speed", 3.0, 1.25),
            _positive("error_span", 1.5, 1.25),
        ]
        if not self.harmonics:
            return parameters
        labels = {"spread_harmonic": range(1, self.harmonics + 1)}
        prior, names = Prior("Normal", mu=0, sigma=1), ("spread_season_cos", "spread_season_sin")
        return parameters + [Parameter(x, prior, scale=0.3, labels=labels) for x in names]

    def _front(self, p: Params, tau: Tensor) -> Tensor:
        """Return the part of s that dies away with maturity."""
        return p["error_front_sd"] * pt.exp(-tau / p["error_front_span"])

    def _front_share(self, p: Params, tau: Tensor) -> Tensor:
        """Return that part as a share of s."""
        front = self._front(p, tau)
        return front / (p["error_sd"] + front)

    def _spread_front(self, p: Params, tau: Tensor) -> Tensor:
        """Return what a contract's nearness to expiry adds to the next spread's log variance."""
        return p["spread_front"] * pt.exp(-tau / p["error_front_span"])

    def _distance(self, p: Params, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return minus the log of the correlation across each gap."""
        if not self.harmonics:
            return inputs["gap"] / p["error_span"]
        angles = (
            2 * np.pi * np.outer((np.arange(MONTHS) + 0.5) / MONTHS, range(1, self.harmonics + 1))
        )
        waves = p["spread_season_cos"] * np.cos(angles) + p["spread_season_sin"] * np.sin(angles)
        return (inputs["gap_months"] * pt.exp(waves.sum(axis=-1))).sum(axis=-1) / p["error_span"]

    def _tables(self, p: Params, inputs: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Return the scale, decay and correlation tables."""
        exponents = p["error_speed"] * inputs["dt"], self._distance(p, inputs)
        decay, correlation = (pt.stack([pt.exp(-x), -pt.expm1(-2 * x)]) for x in exponents)
        return p["error_sd"] + self._front(p, inputs["tau"]), decay, correlation

    def _derived(self, values: Values) -> dict[str, Derived]:
        """Return the years in which half of an error dies away."""
        return {"error_half_life": Derived(np.log(2) / values["error_speed"], positive=True)}


def _positive(name: str, median: float, spread: float) -> Parameter:
    return Parameter(name, Prior("LogNormal", mu=np.log(median), sigma=spread), POSITIVE, median)
