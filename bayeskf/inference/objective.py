"""The log density of a model on a panel, with its gradient: compiled once for each structure.

The data, the fixed values and the weights of the prior are arguments, so one compiled function
serves every panel and serves NUTS, the MAP and the MLE alike.
"""

import copy
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import rewrite_graph

from bayeskf.compat import NUMBA
from bayeskf.core.batches import Values
from bayeskf.core.graphs import GRAPH_LOCK, symbols
from bayeskf.core.model import Model, Prepared
from bayeskf.core.parameter import Params
from bayeskf.core.priors import Prior
from bayeskf.core.transforms import Space
from bayeskf.data import Panel
from bayeskf.exceptions import DataError, ModelError

_FEWEST_DATES = 5
# The weights of the log prior and of the log Jacobian.
_WEIGHTS = {"nuts": (1.0, 1.0), "map": (1.0, 0.0), "mle": (0.0, 0.0)}


class _Graph:
    """log p(z, *arguments), for one model structure."""

    def __init__(self, model: Model, space: Space, prepared: Prepared) -> None:
        self.space, op = space, model._op()
        inputs = symbols(prepared.inputs) | {"level": space.level}
        data = op.Data(**symbols(prepared.data._asdict()))
        weights = [pt.dscalar("prior_weight"), pt.dscalar("jacobian_weight")]
        self.arguments = [space.knees, *weights, *space.fixed.values(), *inputs.values(), *data]
        # Every z is within the priors' bounds, so PyMC's checks of them can go.
        prior = rewrite_graph(
            space.log_prior, include=["local_remove_check_parameter"], clone=False
        )
        self.log_density = (
            op.terms(model._tables(space.params, inputs), data).sum()
            + weights[0] * prior
            + weights[1] * space.log_jacobian
        )

    @cached_property
    def function(self) -> Any:
        """The Numba function of (z, *arguments) that gives the value and then the gradient."""
        # With fast-math, code that is fresh and code from the cache round differently, and so a
        # seed would give other draws on the second run.
        with GRAPH_LOCK, pytensor.config.change_flags(numba__fastmath=False):
            gradient = pt.grad(self.log_density, self.space.z, disconnected_inputs="ignore")
            return pytensor.function(
                [self.space.z, *self.arguments],
                pt.concatenate([self.log_density[None], gradient]),
                mode=NUMBA,
                on_unused_input="ignore",
            ).vm.jit_fn


_GRAPHS: dict[Hashable, _Graph] = {}


def _flat(p: Params, level: Any) -> Prior:
    return Prior("Flat")


class Objective:
    """What "nuts", "map" or "mle" climbs or samples, as a function of the coordinates z."""

    def __init__(self, model: Model, panel: Panel, method: str) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"Expected a model such as bk.SchwartzSmith(), not {model!r}.")
        self.model, self.panel, self.prepared = model, panel, model._prepare(panel)
        self.fixed, parameters = model._fixed(panel), model._parameters(panel.contracts)
        priors = model._priors(panel)
        if not priors:
            raise ModelError("Every parameter is fixed, so there is nothing to fit. Use loglik().")
        chosen = {k: x for k, x in model._given_priors().items() if k in priors}
        if method == "mle":  # a prior must not even bound the search
            priors = {x.name: x.prior for x in parameters if x.name in priors}
            priors, chosen = (
                {k: _flat if isinstance(x, float | int) else x for k, x in priors.items()},
                {},
            )
        shapes = tuple((x.name, x._shape, x.name in priors, chosen.get(x.name)) for x in parameters)
        key = model._structure(), shapes, tuple(self.prepared.inputs)
        self._check_size(sum(x._size for x in parameters if x.name in priors))
        model._check_estimable(panel)
        with GRAPH_LOCK:
            if key not in _GRAPHS:
                _GRAPHS[key] = _Graph(model, Space(parameters, priors), self.prepared)
        self.graph, self.space = _GRAPHS[key], _GRAPHS[key].space
        arrays = (
            np.zeros(self.space.size),
            *_WEIGHTS[method],
            *self.fixed.values(),
            *self.prepared.inputs.values(),
        )
        self.arguments = tuple(np.array(x, order="C") for x in (*arrays, *self.prepared.data))

    def _check_size(self, free: int) -> None:
        scored = self.model._scored(self.prepared)
        dates, quotes = scored.any(axis=1).sum(), scored.sum()
        if dates < _FEWEST_DATES or quotes <= free:
            raise DataError(
                f"Too few dates: {dates} dates with {quotes} quotes cannot fit {free} parameters. "
                f"A fit needs at least {_FEWEST_DATES} dates, and more quotes than parameters."
            )

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient; -inf and zeros where either is undefined."""
        try:
            result = np.asarray(self.graph.function(z, *self.arguments)[0])
        except (ZeroDivisionError, np.linalg.LinAlgError):
            return -np.inf, np.zeros(len(z))
        if not np.isfinite(result).all():
            return -np.inf, np.zeros(len(z))
        return float(result[0]), result[1:]

    def softened(self, knees: np.ndarray) -> "Objective":
        """Return the same density in the sampler's coordinates; see `bayeskf.core.transforms`."""
        other = copy.copy(self)
        other.arguments = (knees, *self.arguments[1:])
        return other

    def values(self, z: np.ndarray) -> Values:
        """Return every parameter at the points z (draws, size), equivalent values made one."""
        values = self.space.values(z, self.arguments[0], self.prepared.inputs["level"], self.fixed)
        return self.model._identify(values, [x.name for x in self.space.free])

    def coordinates(self, params: Mapping[str, Any]) -> np.ndarray:
        """Return the point z of some parameters, the others being where a search would begin."""
        self.model._by_name(params, self.panel.contracts)
        usual = {name: x[0] for name, x in self.values(self.origin[None]).items()}
        values = self.model._values(self.panel, {**usual, **params})
        z = self.space.coordinates(
            {k: x[0] for k, x in values.items()}, self.prepared.inputs["level"]
        )
        for name in self.space.owners[np.isnan(z)][:1]:
            raise ModelError(f"The starting value of {str(name)!r} is outside its prior's support.")
        return np.where(np.isinf(z), np.sign(z) * 20, z)

    @property
    def origin(self) -> np.ndarray:
        """Where a search begins."""
        return (self.space.kinds == "folded").astype(float)
