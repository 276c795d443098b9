"""A fit's prior with all its constants, at many points z at once, and its first dates alone."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.special import logsumexp

from bayeskf.core.engine import Engine, Prepared
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import GRAPH_LOCK, DrawFunction
from bayeskf.core.parameters.domains import Increasing
from bayeskf.core.parameters.ordered import probability_of_order
from bayeskf.core.parameters.parameter import Parameter
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.parameters.rules import JointCoordinates
from bayeskf.core.parameters.transforms import Coordinates
from bayeskf.data import Panel
from bayeskf.exceptions import DataError, ModelError

_MOST_TURNS = 64


class PriorDensity:
    """The prior, in coordinates z that cover each parameter's range once.

    Attributes
    ----------
    log_constant : float
        What `at` leaves out of the log prior: minus the log of the chance that speeds are ordered.
    leaks : bool
        Whether it may have a mass below one even so.
    """

    def __init__(
        self, engine: Engine, panel: Panel, joint: Sequence[JointCoordinates] = ()
    ) -> None:
        self.engine, self.parameters = engine, engine.parameter_set(panel)
        self._level = engine.prepare(panel).inputs["level"]
        self.log_constant = 0.0
        self.leaks = False
        with GRAPH_LOCK:
            self.space = Coordinates(self.parameters, joint)
            for parameter in self.parameters.free:
                self._examine(parameter)
        # For a transport. Drifts come last, because it is their ridge that the others bend.
        self.order = np.argsort(self.space.kinds == "real", kind="stable")
        self._folded = self.space.kinds == "folded"
        self._use_widths(np.ones(self.space.size))

    def _examine(self, parameter: Parameter) -> None:
        prior, dist = self.parameters.priors[parameter.name], self.space.laws[parameter.name]
        stated = prior if isinstance(prior, Prior) else prior(self.space.params, self.space.level)
        if stated.distribution in ("Flat", "HalfFlat"):
            raise ModelError(
                f"The prior of {parameter.name!r}, {stated!r}, is improper, so the evidence is not "
                "defined. Give it a proper prior, such as a Normal or a Uniform, and sample again."
            )
        if isinstance(parameter.domain, Increasing) and parameter._size > 1:
            self.log_constant -= np.log(probability_of_order(dist)[0])
        if isinstance(prior, Prior):  # another parameter can leave its support empty
            self.leaks |= (
                parameter.limits is not None and parameter.name in self.engine.given_priors
            )
        elif not self.engine.built_in:  # a user's rule is not truncated to the domain
            self.leaks |= bool(np.isfinite([parameter.domain.lower, parameter.domain.upper]).any())

    def _use_widths(self, widths: np.ndarray) -> None:
        """Set the widths of the softplus transforms: see `bayeskf.core.parameters.transforms`."""
        space, self._widths = self.space, np.where(self._folded, widths, 0)
        outputs = [space.log_prior, space.log_jacobian, *space.params.values()]
        self._forward = DrawFunction(outputs, [space.z], space.given(self._level, self._widths))

    def with_widths_of(self, values: Values) -> Self:
        """Return the same prior in coordinates whose softplus is linear where these draws lie."""
        other, z = copy.copy(self), self.space.points(values, self._level)
        other._use_widths(np.where(self._folded, z, 0).std(axis=0))
        return other

    def at(self, z: np.ndarray) -> tuple[Values, np.ndarray, np.ndarray]:
        """Return the parameters at rows of z, their log prior, and the log of their Jacobian."""
        prior, jacobian, *values = self._forward([z])
        defined = np.isfinite(prior + jacobian)
        jacobian = np.where(defined, jacobian + np.log(self._widths[self._folded]).sum(), 0)
        named = dict(zip(self.space.params, values, strict=True))
        return named, np.where(defined, prior, -np.inf), jacobian

    def points(self, values: Values) -> np.ndarray:
        """Return the z of each draw, which is not finite outside the prior's support."""
        z, folded = self.space.points(values, self._level), self._folded
        with np.errstate(all="ignore"):
            x = z[:, folded] / self._widths[folded]
            z[:, folded] = x + np.log(-np.expm1(-x))
        return z

    def images(self, values: Values, turns: int) -> np.ndarray:
        """Return the z of every value with the likelihood of each draw: (images, draws, size)."""
        images = self.engine.rules.mirror_images(values, self.parameters.priors, turns)
        return np.array([self.points(image) for image in images])

    def turns(self, draw: Values) -> int:
        """Return how many turns of a phase hold all but a thousandth of its prior."""
        turns, before = 1, -np.inf
        while turns <= 2 * _MOST_TURNS:
            total = logsumexp(self.at(self.images(draw, turns)[:, 0])[1])
            if np.isfinite(before) and total - before < 1e-3:
                return turns // 2
            turns, before = 2 * turns, total
        raise ModelError(
            f"The prior of a phase reaches over more than {_MOST_TURNS} turns, which all give the "
            "same model. Use a prior such as Uniform(0, 2 pi), and sample again."
        )


def first_dates(engine: Engine, panel: Panel, values: Values, dates: int) -> Prepared:
    """Return a short panel whose likelihood is the sum of this one's first terms, at any draw."""
    whole, some = engine.prepare(panel), batches.take(values, slice(3))
    # What the whole panel says of the level and the unit sets the start, and so must be kept.
    numbers = {name: x for name, x in whole.inputs.items() if not x.ndim}
    expected = engine.pointwise_function(some, whole)(some)[:, :dates].sum(axis=1)
    blank = panel.with_prices(
        np.where(np.arange(len(panel))[:, None] < dates, panel.prices, np.nan)
    )
    for doublings in range(len(panel).bit_length() + 1):
        try:
            short = engine.prepare(blank.rows(0, dates << doublings))
        except (DataError, ModelError):  # too short to show that contracts roll, say
            continue
        short = short._replace(inputs=short.inputs | numbers)
        found = engine.pointwise_function(some, short)(some).sum(axis=1)
        if np.allclose(found, expected, rtol=0, atol=1e-5):
            return short
    raise ModelError(
        f"The first terms of {type(engine.model).__name__} depend on later quotes, or a blank date "
        "has a term that is not zero. So they are not densities given the earlier dates."
    )
