"""Priors as data: the name of a PyMC distribution and its arguments."""

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import _default_transform
from pytensor.graph import Variable, graph_replace

from bayeskf.core.graphs.functions import GRAPH_LOCK, INTERPRETED, Tensor, stabilised
from bayeskf.core.parameters.labelled import frozen_value
from bayeskf.exceptions import ModelError, suggest

LKJ, STABLE = "LKJCorr", "StableMatrix"


class Frozen(Mapping[str, Any]):
    """A mapping that cannot change, and so can be hashed."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A continuous PyMC distribution, by name, with its arguments.

    It is truncated to the parameter's range, and applies to each entry of a vector. An argument
    that is a Series is read by its labels. A correlation
    matrix takes ``Prior("LKJCorr", eta=...)``. A prior on ``error_ar`` is on its partial
    autocorrelations. A matrix of mean reversion takes
    ``Prior("StableMatrix", mu=..., sigma=..., coupling=...)``: as ``coupling`` falls to zero, the
    matrix becomes diagonal, and each speed log-normal with that ``mu`` and ``sigma``.

    Parameters
    ----------
    distribution : str
        Such as "Normal" or "Gamma".
    **arguments
        Numbers, arrays or Series, under the names that PyMC gives them.

    Examples
    --------
    >>> bk.Prior("LogNormal", mu=0, sigma=1)
    Prior('LogNormal', mu=0.0, sigma=1.0)
    """

    distribution: str
    arguments: Mapping[str, Tensor]

    def __init__(self, distribution: str, **arguments: Tensor) -> None:
        known = [*pm.distributions.continuous.__all__, LKJ, STABLE]
        if distribution not in known:
            raise ModelError(
                f"{distribution!r} is not a continuous, univariate PyMC distribution. "
                + suggest(distribution, known)
            )
        for name, value in arguments.items():
            if not isinstance(value, Variable):  # a default may depend on other parameters
                arguments[name] = frozen_value(value, f"Argument {name!r} of a prior")
        object.__setattr__(self, "distribution", distribution)
        object.__setattr__(self, "arguments", Frozen(arguments))

    def __repr__(self) -> str:
        arguments = "".join(f", {name}={value!r}" for name, value in self.arguments.items())
        return f"Prior({self.distribution!r}{arguments})"

    def _dist(self, shape: tuple[int, ...] | None = None) -> Tensor:
        """Return PyMC's distribution."""
        arguments = {
            name: value if isinstance(value, Variable) else np.asarray(value)
            for name, value in self.arguments.items()
        }
        return getattr(pm, self.distribution).dist(**arguments, shape=shape)

    def _support(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds outside which the density is zero."""
        if self.distribution == "LogitNormal":  # PyMC gives it no transform
            return np.array(0.0), np.array(1.0)
        dist = self._dist()
        transform = _default_transform(dist.owner.op, dist)
        named = {"log": (0, np.inf), "logodds": (0, 1), "circular": (-np.pi, np.pi)}
        bounds = named.get(getattr(transform, "name", ""), (None, None))
        if hasattr(transform, "args_fn"):
            bounds = transform.args_fn(*dist.owner.inputs)
        lower, upper = (_evaluate(x) if isinstance(x, Variable) else x for x in bounds)
        return (
            np.asarray(-np.inf if lower is None else lower, float),
            np.asarray(np.inf if upper is None else upper, float),
        )

    def _fault(self) -> str | None:
        """Return why PyMC cannot use these arguments, if it cannot."""
        if self.distribution == LKJ:
            eta = self.arguments.get("eta")
            usable = set(self.arguments) <= {"eta", "n"} and isinstance(eta, float) and eta > 0
            return None if usable else "it takes one positive number, eta"
        if self.distribution == STABLE:
            given = self.arguments
            usable = set(given) == {"mu", "sigma", "coupling"}
            usable = usable and all(isinstance(x, float) and np.isfinite(x) for x in given.values())
            usable = usable and min(given["sigma"], given["coupling"]) > 0
            return None if usable else "it takes a number mu, and positive ones sigma and coupling"
        # PyMC drops an argument that it does not know without a word.
        accepted = inspect.signature(getattr(pm, self.distribution).dist).parameters.values()
        known = [x.name for x in accepted if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
        for name in self.arguments:
            if name not in known:
                return f"it has no argument {name!r}. {suggest(name, known)}".rstrip(". ")
        try:
            dist = self._dist()
            density = _evaluate(pm.logp(dist, support_point(dist)))
        except (TypeError, ValueError, NotImplementedError) as error:
            return str(error).splitlines()[0]
        return "its density is not a number" if np.isnan(density).any() else None


def prior_or_value(name: str, given: Any) -> Any:
    """Return a user's entry of ``priors``: a `Prior`, or numbers that fix the parameter."""
    if isinstance(given, Variable) or getattr(given, "__module__", "").startswith(
        ("pymc", "scipy")
    ):
        kind = type(given.owner.op) if getattr(given, "owner", None) else given
        family = getattr(kind, "__name__", "").removesuffix("RV")
        example = family if family in pm.distributions.continuous.__all__ else "Normal"
        raise ModelError(
            f"The prior of {name!r} must be a bk.Prior, not a PyMC or SciPy object, so that it can "
            f"be saved. Name the distribution and its arguments: bk.Prior({example!r}, ...). To "
            "use PyMC variables of your own, call model.observe() inside a pm.Model."
        )
    return given if isinstance(given, Prior) else frozen_value(given, f"A fixed value of {name!r}")


def log_density(dist: Tensor, value: Tensor, users: bool) -> Tensor:
    """Return ``pm.logp``. That of a user's prior is stabilised, to hold far in its tails."""
    if not users:
        return pm.logp(dist, value)
    (density,) = stabilised([pm.logp(dist, stand_in := value.type())])
    return graph_replace(density, {stand_in: value}, strict=False)


def _evaluate(x: Tensor) -> np.ndarray:
    with GRAPH_LOCK, np.errstate(all="ignore"):
        return pytensor.function([], x, mode=INTERPRETED)()
