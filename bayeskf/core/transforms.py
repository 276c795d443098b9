"""Unconstrained coordinates z for a model's free parameters, shared by NUTS and the optimiser.

A scale that may be zero, under a prior that is smooth there, is |z| rather than exp(z), so that
zero is an ordinary point that the optimiser can reach. The sampler must not cross to the mirror
image, so for it the scale is knee softplus(z): linear in the bulk, and a logarithm only at zero.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayeskf.core.domains import Increasing
from bayeskf.core.graphs import GRAPH_LOCK, OverDraws
from bayeskf.core.likelihood import Tensor
from bayeskf.core.parameter import Parameter, apply
from bayeskf.core.priors import Prior

_FOLDABLE = ("halfnormal", "halfstudentt", "halfcauchy")


@dataclass(frozen=True)
class _Map:
    """From the real line onto one parameter's base."""

    lower: Any
    upper: Any
    centre: Any
    scale: Any
    knee: Any = None  # of a folded coordinate: positive for the sampler, zero for the optimiser

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the base and the log of the map's slope."""
        if self.knee is not None:
            soft, rise = self.knee > 0, pt.softplus(z)
            slope = pt.log(self.scale) + pt.switch(soft, z - rise, 0)  # less the constant log knee
            return self.scale * pt.switch(soft, self.knee * rise, abs(z)), slope
        if self.lower is None and self.upper is None:
            return self.centre + self.scale * z, pt.log(self.scale) + 0 * z
        if self.upper is None:
            return self.lower + self.scale * pt.exp(z), pt.log(self.scale) + z
        if self.lower is None:
            return self.upper - self.scale * pt.exp(z), pt.log(self.scale) + z
        width = self.upper - self.lower
        return self.lower + width * pt.sigmoid(z), pt.log(width) + z - 2 * pt.softplus(z)

    def inverse(self, base: Tensor) -> Tensor:
        if self.knee is not None:
            return base / self.scale
        if self.lower is None and self.upper is None:
            return (base - self.centre) / self.scale
        if self.upper is None:
            return pt.log((base - self.lower) / self.scale)
        if self.lower is None:
            return pt.log((self.upper - base) / self.scale)
        return pt.log((base - self.lower) / (self.upper - base))


class Space:
    """The graph from z, the fixed values and the data's level to the parameters and their prior.

    Attributes
    ----------
    kinds : array of str
        Each coordinate is "real", "folded", "half" (bounded on one side) or "interval".
    owners : array of str
        The parameter that each coordinate belongs to.
    """

    def __init__(self, parameters: Sequence[Parameter], priors: Mapping[str, Any]) -> None:
        self.free = [x for x in parameters if x.name in priors]
        self.size = sum(x._size for x in self.free)
        self.z, self.level = pt.tensor("z", shape=(self.size,)), pt.dscalar("level")
        self.knees = pt.tensor("knees", shape=(self.size,))
        self.fixed = {
            x.name: pt.tensor(x.name, shape=x._shape) for x in parameters if x.name not in priors
        }
        self.params = dict(self.fixed)
        self.log_prior = self.log_jacobian = pt.constant(np.float64(0))
        self._bases: list[Tensor] = []
        self._inverses: list[Tensor] = []
        self._kinds: list[str] = []
        for parameter in self.free:
            self._add(parameter, priors[parameter.name])
        self.kinds = np.array(self._kinds, str)
        self.owners = np.repeat([x.name for x in self.free], [x._size for x in self.free])

    def _add(self, parameter: Parameter, prior: Prior) -> None:
        p, level, shape, first = self.params, self.level, parameter._base_shape, len(self._kinds)
        dist, lower, upper = parameter._law(prior, p, level)
        family = str(dist.owner.op.name).lower()  # a truncated law has no name
        folded = family in _FOLDABLE and parameter.domain.closed and upper is None
        centre, scale = apply(parameter._centre or 0.0, p, level), apply(parameter.scale, p, level)
        scale = np.float64(scale) if isinstance(scale, float | int) else scale
        z, knee = (
            x[first : first + parameter._size].reshape(shape) if shape else x[first]
            for x in (self.z, self.knees)
        )
        chart = _Map(lower, upper, centre, scale, knee if folded else None)
        if isinstance(parameter.domain, Increasing):
            base, slope, inverse = _increasing(chart, z, parameter._size)
        else:
            base, slope = chart.forward(z)
            inverse = chart.inverse(base)
        self.log_prior += pm.logp(dist, base).sum()
        self.log_jacobian += slope.sum()
        self.params[parameter.name] = parameter.domain.from_base(base, parameter._shape)
        bounds = (lower is not None) + (upper is not None)
        self._kinds += [
            "folded" if folded else ("real", "half", "interval")[bounds]
        ] * parameter._size
        self._bases.append(base)
        self._inverses.append(inverse)

    @cached_property
    def _values(self) -> OverDraws:
        with GRAPH_LOCK:
            shared = [self.knees, self.level, *self.fixed.values()]
            return OverDraws([self.z], shared, list(self.params.values()))

    @cached_property
    def _coordinates(self) -> OverDraws:
        with GRAPH_LOCK:
            return OverDraws(self._bases, [self.level, *self.fixed.values()], self._inverses)

    def values(
        self, z: np.ndarray, knees: np.ndarray, level: np.ndarray, fixed: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Return every parameter, with a leading axis of draws, at points z (draws, size)."""
        shared = [knees, level, *(fixed[name] for name in self.fixed)]
        return dict(zip(self.params, self._values([z], shared, len(z)), strict=True))

    def coordinates(self, values: Mapping[str, np.ndarray], level: np.ndarray) -> np.ndarray:
        """Return the point z of one value of every parameter."""
        bases = [x.domain.to_base(values[x.name])[None] for x in self.free]
        parts = self._coordinates(bases, [level, *(values[name] for name in self.fixed)], 1)
        return np.concatenate([part.ravel() for part in parts])


def _increasing(chart: _Map, z: Tensor, n: int) -> tuple[Tensor, Tensor, Tensor]:
    """Map each entry above the one before it; return the base, the log slope and the inverse."""
    entries: list[Tensor] = []
    slopes = []
    for k in range(n):
        lower = entries[-1] if k else chart.lower
        entry, slope = _Map(lower, chart.upper, 0.0, chart.scale * 2**k).forward(z[k])
        entries.append(entry)
        slopes.append(slope)
    base = pt.stack(entries)
    charts = [
        _Map(base[k - 1] if k else chart.lower, chart.upper, 0.0, chart.scale * 2**k)
        for k in range(n)
    ]
    return base, pt.stack(slopes), pt.stack([c.inverse(base[k]) for k, c in enumerate(charts)])
