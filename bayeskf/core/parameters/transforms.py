"""Unconstrained coordinates z for a model's free parameters, shared by NUTS and the optimiser.

A scale that may be zero, under a prior that is smooth there, is |z| rather than exp(z), so that
zero is an ordinary point that the optimiser can reach. The sampler must not cross to the mirror
image, so for it the scale is width softplus(z): linear in the bulk, and a logarithm only at zero.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import clone_get_equiv

from bayeskf.core.graphs.batches import Values, single
from bayeskf.core.graphs.functions import GRAPH_LOCK, DrawFunction, Tensor
from bayeskf.core.parameters.domains import Increasing
from bayeskf.core.parameters.parameter import Parameter, apply
from bayeskf.core.parameters.parameter_set import ParameterSet
from bayeskf.core.parameters.priors import Prior, log_density
from bayeskf.core.parameters.rules import JointCoordinates

_FOLDABLE = ("halfnormal", "halfstudentt", "halfcauchy")


@dataclass(frozen=True)
class _Transform:
    """From the real line onto one parameter's base."""

    lower: Tensor | None
    upper: Tensor | None
    centre: Tensor | None
    scale: Tensor
    # Of a folded coordinate: positive for the sampler, zero for the optimiser.
    softplus_width: Tensor | None = None

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the base and the log of the map's slope."""
        if self.softplus_width is not None:
            soft, rise = self.softplus_width > 0, pt.softplus(z)
            slope = pt.log(self.scale) + pt.switch(soft, z - rise, 0)  # less the width's log
            return self.scale * pt.switch(soft, self.softplus_width * rise, abs(z)), slope
        if self.lower is None and self.upper is None:
            return self.centre + self.scale * z, pt.log(self.scale) + 0 * z
        if self.upper is None:
            return self.lower + self.scale * pt.exp(z), pt.log(self.scale) + z
        if self.lower is None:
            return self.upper - self.scale * pt.exp(z), pt.log(self.scale) + z
        width = self.upper - self.lower
        return self.lower + width * pt.sigmoid(z), pt.log(width) + z - 2 * pt.softplus(z)

    def inverse(self, base: Tensor) -> Tensor:
        if self.softplus_width is not None:
            return base / self.scale
        if self.lower is None and self.upper is None:
            return (base - self.centre) / self.scale
        if self.upper is None:
            return pt.log((base - self.lower) / self.scale)
        if self.lower is None:
            return pt.log((self.upper - base) / self.scale)
        return pt.log((base - self.lower) / (self.upper - base))


class Coordinates:
    """The graph from z, the fixed values and the data's level to the parameters and their prior.

    Each of the ``joint`` coordinates is used if its parameters are all free to take any value.

    A parameter that is ``outside`` is shared with other panels. So its coordinate is its plain log,
    logit or value, which no panel sizes, and its prior and Jacobian count in ``log_outside`` alone.

    Attributes
    ----------
    kinds : array of str
        Each coordinate is "real", "folded", "half" (bounded on one side) or "interval".
    owners : array of str
        The parameter that each coordinate belongs to.
    laws : dict
        The prior of each parameter's base. That of increasing entries ignores their order.
    """

    def __init__(
        self,
        parameters: ParameterSet,
        joint: Sequence[JointCoordinates] = (),
        outside: Collection[str] = (),
    ) -> None:
        self._outside = outside
        self.free, self.fixed_values = parameters.free, parameters.fixed
        self._users_priors = parameters.users_priors
        self.size = sum(x._size for x in self.free)
        self.z, self.level = pt.tensor("z", shape=(self.size,)), pt.dscalar("level")
        self.softplus_widths = pt.tensor("softplus_widths", shape=(self.size,))
        self.fixed = {k: pt.tensor(k, shape=x.shape) for k, x in parameters.fixed.items()}
        self.params = dict(self.fixed)
        self.log_prior = self.log_jacobian = self.log_outside = pt.constant(np.float64(0))
        self.bases: list[Tensor] = []
        self.laws: dict[str, Tensor] = {}
        self._inverses: list[Tensor] = []
        self._kinds: list[str] = []
        self.owners = np.repeat([x.name for x in self.free], [x._size for x in self.free])
        self._joined: dict[str, tuple[Tensor, Tensor, str]] = {}
        usable = {x.name for x in self.free if parameters.is_unrestricted(x.name)} - set(outside)
        by_first = {x.names[0]: x for x in joint if set(x.names) <= usable}
        for parameter in self.free:
            if parameter.name in by_first:
                self._join(by_first[parameter.name], parameters)
            self._add(parameter, parameters.priors[parameter.name])
        self.kinds = np.array(self._kinds, str)

    def _join(self, joint: JointCoordinates, parameters: ParameterSet) -> None:
        z = []
        for name in joint.names:
            own, shape = np.flatnonzero(self.owners == name), parameters.by_name[name]._shape
            z.append(self.z[own].reshape(shape) if shape else self.z[int(own[0])])
        bases, slope = joint.forward(z, self.params)
        self.log_jacobian += slope
        parts = zip(bases, joint.inverse(bases, self.params), joint.kinds, strict=True)
        self._joined |= dict(zip(joint.names, parts, strict=True))

    def _add(self, parameter: Parameter, prior: Prior) -> None:
        name = parameter.name
        dist, lower, upper = parameter._distribution(prior, self.params, self.level)
        base, inverse, kind = self._joined.get(name) or self._alone(parameter, dist, lower, upper)
        density = log_density(dist, base, name in self._users_priors).sum()
        if name in self._outside:
            self.log_outside += density
        else:
            self.log_prior += density
        self.params[name] = parameter.domain.from_base(base, parameter._shape)
        self._kinds += [kind] * parameter._size
        self.bases.append(base)
        self.laws[name] = dist
        self._inverses.append(inverse)

    def _alone(
        self, parameter: Parameter, dist: Tensor, lower: Tensor | None, upper: Tensor | None
    ) -> tuple[Tensor, Tensor, str]:
        """Count a parameter's own Jacobian; return its base, its z given that, and their kind."""
        p, level, shape, first = self.params, self.level, parameter._base_shape, len(self._kinds)
        family = str(dist.owner.op.name).lower()  # a truncated law has no name
        folded = family in _FOLDABLE and parameter.domain.closed and upper is None
        if outside := parameter.name in self._outside:
            folded, parameter = False, replace(parameter, centre=None, scale=1.0)
        centre, scale = apply(parameter.centre or 0.0, p, level), apply(parameter.scale, p, level)
        scale = np.float64(scale) if isinstance(scale, float | int) else scale
        own = slice(first, first + parameter._size) if shape else first
        z, softplus_width = self.z[own], self.softplus_widths[own]
        if shape:
            z, softplus_width = z.reshape(shape), softplus_width.reshape(shape)
        transform = _Transform(lower, upper, centre, scale, softplus_width if folded else None)
        if isinstance(parameter.domain, Increasing):
            base, slope, inverse = _increasing(transform, z, parameter._size)
        else:
            base, slope = transform.forward(z)
            inverse = transform.inverse(base)
        if outside:
            self.log_outside += slope.sum()
        else:
            self.log_jacobian += slope.sum()
        bounds = (lower is not None) + (upper is not None)
        return base, inverse, "folded" if folded else ("real", "half", "interval")[bounds]

    @property
    def origin(self) -> np.ndarray:
        """Where a search begins."""
        return (self.kinds == "folded").astype(float)

    def given(
        self, level: np.ndarray, widths: np.ndarray | None = None
    ) -> dict[Tensor, np.ndarray]:
        """Return the values of the graph's inputs other than z. No widths means the optimiser's."""
        widths = np.zeros(self.size) if widths is None else widths
        fixed = {self.fixed[name]: x for name, x in self.fixed_values.items()}
        return {self.softplus_widths: widths, self.level: level, **fixed}

    def values(self, z: np.ndarray, level: np.ndarray, widths: np.ndarray | None = None) -> Values:
        """Return every parameter, with a leading axis of draws, at points z (draws, size)."""
        function = DrawFunction(list(self.params.values()), [self.z], self.given(level, widths))
        return dict(zip(self.params, function([z]), strict=True))

    def typical_values(self, level: np.ndarray) -> Values:
        """Return a few draws near the origin, at which to try a user's model."""
        nudges = 0.3 * np.random.default_rng(0).standard_normal((5, self.size))
        return self.values(self.origin + nudges[: 5 if self.size else 1], level)

    def point(self, values: Mapping[str, np.ndarray], level: np.ndarray) -> np.ndarray:
        """Return the optimiser's z of one value of every parameter."""
        return self.points(single(values), level)[0]

    def points(self, values: Values, level: np.ndarray) -> np.ndarray:
        """Return `point` of each draw, as rows."""
        inputs, inverses = self._from_bases
        bases = [x.domain.to_base(values[x.name]) for x in self.free]
        parts = DrawFunction(inverses, inputs, self.given(level))(bases)
        return np.hstack([part.reshape(len(part), -1) for part in parts])

    @cached_property
    def _from_bases(self) -> tuple[list[Tensor], list[Tensor]]:
        """The bases as inputs of known shapes, and each one's z in terms of them."""
        with GRAPH_LOCK:
            inputs = [pt.tensor(shape=x._base_shape) for x in self.free]
            pairs = zip(self.bases, inputs, strict=True)
            cut = {base: base.type.filter_variable(x) for base, x in pairs}
            copies = clone_get_equiv(self.bases, self._inverses, False, False, cut)
            return inputs, [copies[x] for x in self._inverses]


def _increasing(transform: _Transform, z: Tensor, n: int) -> tuple[Tensor, Tensor, Tensor]:
    """Map each entry above the one before it; return the base, the log slope and the inverse."""
    entries: list[Tensor] = []
    slopes = []
    for k in range(n):
        lower = entries[-1] if k else transform.lower
        entry, slope = _Transform(lower, transform.upper, 0.0, transform.scale * 2**k).forward(z[k])
        entries.append(entry)
        slopes.append(slope)
    base = pt.stack(entries)
    transforms = [
        _Transform(
            base[k - 1] if k else transform.lower, transform.upper, 0.0, transform.scale * 2**k
        )
        for k in range(n)
    ]
    return base, pt.stack(slopes), pt.stack([c.inverse(base[k]) for k, c in enumerate(transforms)])
