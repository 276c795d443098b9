"""What a model says about each of its parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.domains import REAL, Correlation, Interval
from bayeskf.core.parameters.labelled import BY_PANEL, Labelled, frozen_numbers, frozen_value
from bayeskf.core.parameters.priors import LKJ, STABLE, Prior, prior_or_value
from bayeskf.core.parameters.stable import Stable
from bayeskf.exceptions import ModelError

Params = Mapping[str, Tensor]
# A function of the earlier (and the fixed) parameters, and of the first date's mean observation.
# It gives a tensor, a pair of them or a prior, as its place asks.
Rule = Callable[[Params, Tensor], Any]


@dataclass(frozen=True)
class Parameter:
    """One named parameter of a model.

    Parameters
    ----------
    name : str
    prior : Prior or float
        The default prior, or a number to fix the parameter unless the user gives it a prior.
    domain : Interval
        The values it can take. They bound the MLE, which no prior does.
    scale : float
        A typical size. Searches begin this far above a lower bound, and step by it otherwise.
    labels : dict
        For an array, the labels along each of its dimensions.
    centre, limits, whole_matrix, mirrored
        For the built-in models alone.

    Examples
    --------
    >>> bk.Parameter("sigma", bk.Prior("HalfNormal", sigma=1), bk.Interval(0), scale=0.3)
    """

    name: str
    prior: Prior | float | Rule
    domain: Interval = REAL
    scale: float | np.ndarray | Rule = 1.0
    labels: Mapping[str, Sequence] = field(default_factory=dict)
    # These are for the built-in models.
    centre: Rule | None = None  # where the search begins if there is no bound
    limits: Rule | None = None  # tighter (lower, upper), set by other parameters
    whole_matrix: bool = False  # whether a vector is refused, which could be a row or a column
    mirrored: bool = False  # whether its negative is the same model, so its prior may keep one sign

    def __post_init__(self) -> None:
        if isinstance(self.prior, type | Variable):  # PyMC's own distributions
            prior_or_value(self.name, self.prior)

    @property
    def _shape(self) -> tuple[int, ...]:
        """The shape of one value."""
        return tuple(len(labels) for labels in self.labels.values())

    @property
    def _base_name(self) -> str:
        """The name of what the prior is on, which is the parameter unless it has structure."""
        return self.name + self.domain.base_suffix

    @property
    def _base_labels(self) -> Mapping[str, Sequence]:
        """The labels along each dimension of that."""
        same = self._base_shape == self._shape
        return self.labels if same else {f"{self._base_name}_dim_0": range(self._size)}

    @property
    def _base_shape(self) -> tuple[int, ...]:
        """The shape of that."""
        return self.domain.base_shape(self._shape)

    @property
    def _size(self) -> int:
        """How many numbers are free in it."""
        return math.prod(self._base_shape)

    def _in_range(self, value: object) -> np.ndarray:
        """Return a value as an array of any shape, or raise if it is out of range."""
        array = np.array(frozen_numbers(value, f"Parameter {self.name!r}"))
        fault = self.domain.fault(array) if np.isfinite(array).all() else "must be finite"
        if fault:
            shown = np.array2string(array, precision=6, threshold=12, separator=", ")
            raise ModelError(f"Parameter {self.name!r} {fault}; got {' '.join(shown.split())}.")
        return array

    @property
    def _needs_panel(self) -> bool:
        """Whether a panel settles its shape and its labels."""
        return bool(BY_PANEL & set(self.labels))

    def _aligned(self, value: object) -> Any:
        """Return a value or a prior, with whatever is labelled in this parameter's order."""
        if isinstance(value, Prior):
            arguments = value.arguments.items()
            labelled = {k: self._aligned(x) for k, x in arguments if isinstance(x, Labelled)}
            return Prior(value.distribution, **{**value.arguments, **labelled})
        if not isinstance(value := frozen_value(value, f"Parameter {self.name!r}"), Labelled):
            return value
        array, axes = value.in_order(self.name, self.labels)
        if len(self.labels) == 2 and axes in ([0], [1]) and not isinstance(self.domain, Stable):
            return np.expand_dims(array, 1 - axes[0])
        return array

    def _is_narrowed_by(self, prior: Prior) -> bool:
        """Return whether a prior rules out some of the values that this can take."""
        if self.mirrored or prior.distribution in (LKJ, STABLE):
            return False
        least, most = prior._support()
        return bool(np.any(least > self.domain.lower) or np.any(most < self.domain.upper))

    def _checked(self, value: object) -> np.ndarray:
        """Return a value as an array of this parameter's shape."""
        array = np.array(self._aligned(value))
        if array.ndim == 1 and self._shape[1:] == (1,):
            array = array[:, None]  # one AR(1) coefficient a contract
        lags = self.labels.get("lag", ())
        spread_over_lags = len(lags) > 1 and array.shape[-1:] != (len(lags),)
        ambiguous = self.whole_matrix and array.ndim == 1 and self._shape[0] > 1
        try:
            shaped = (
                None if spread_over_lags or ambiguous else self.domain._expanded(array, self._shape)
            )
        except ValueError:
            shaped = None
        if shaped is None:
            wanted = (
                f"shape {self._shape} ({', '.join(self.labels)})" if self.labels else "one number"
            )
            raise ModelError(f"Parameter {self.name!r} needs {wanted}, not shape {array.shape}.")
        return self._in_range(shaped)

    def _check_prior(self, prior: Prior) -> None:
        """Raise if a user's prior cannot serve for this parameter."""
        fault = prior._fault()
        if isinstance(self.domain, Correlation) != (prior.distribution == LKJ):
            fault = f"a correlation matrix, and nothing else, takes Prior({LKJ!r}, eta=...)"
        if isinstance(self.domain, Stable) != (prior.distribution == STABLE):
            fault = (
                "a matrix of mean reversion, and nothing else, takes "
                f"Prior({STABLE!r}, mu=..., sigma=..., coupling=...)"
            )
        if not fault and prior.distribution not in (LKJ, STABLE):
            lower, upper = prior._support()
            if np.any(lower >= self.domain.upper) or np.any(upper <= self.domain.lower):
                fault = f"it has no mass between {self.domain.lower:g} and {self.domain.upper:g}"
        if fault:
            raise ModelError(f"{prior!r} cannot be the prior of {self.name!r}: {fault}.")

    def _distribution(
        self, prior: Prior | Rule, p: Params, level: Tensor
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Return the distribution of the base, and its bounds; None stands for no bound."""
        lower: Tensor = self.domain.lower
        upper: Tensor = self.domain.upper
        limits = self.limits(p, level) if self.limits else (None, None)
        truncated = False
        if not isinstance(prior, Prior):
            prior = prior(p, level)
            assert isinstance(prior, Prior)
        elif isinstance(self.domain, Correlation):
            shapes = self.domain.beta_shapes(self._shape[0], prior.arguments["eta"])
            prior = Prior("Beta", alpha=shapes, beta=shapes)
        elif isinstance(self.domain, Stable):
            mean, sd = self.domain.normal_moments(self._shape[0], **prior.arguments)
            prior = Prior("Normal", mu=mean, sigma=sd)
        else:
            prior = self._aligned(prior)
            least, most = prior._support()
            truncated = bool(np.any(least < lower) or np.any(most > upper))
            truncated |= any(limit is not None for limit in limits)
            lower, upper = np.maximum(least, lower), np.minimum(most, upper)
        lower, upper = (bound if np.isfinite(bound).all() else None for bound in (lower, upper))
        if limits[0] is not None:
            lower = limits[0] if lower is None else pt.maximum(lower, limits[0])
        if limits[1] is not None:
            upper = limits[1] if upper is None else pt.minimum(upper, limits[1])
        if prior.distribution in ("Flat", "HalfFlat") and lower is not None and upper is not None:
            prior, truncated = Prior("Uniform", lower=lower, upper=upper), False
        try:
            for argument in prior.arguments.values():
                if isinstance(argument, tuple):
                    np.broadcast_to(argument, self._base_shape)
            dist = prior._dist(self._base_shape)
            if truncated:
                dist = pm.Truncated.dist(prior._dist(), lower, upper, shape=self._base_shape)
                pm.logp(dist, dist.type())
        except (ValueError, NotImplementedError) as error:
            raise ModelError(
                f"{prior!r} does not fit {self.name!r}, which has shape {self._shape} and lies "
                f"between {self.domain.lower:g} and {self.domain.upper:g}: {error}"
            ) from error
        return dist, lower, upper


def apply(rule: Rule | ArrayLike | None, p: Params, level: Tensor) -> Tensor:
    """Return a rule's value, or the number that stands in its place."""
    return rule(p, level) if callable(rule) else rule
