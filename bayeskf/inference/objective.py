"""The log density of a model on a panel, with its gradient, for NUTS, the MAP and the MLE.

The graph from the coordinates to the kernel's tables is recorded as a tape, which needs no
compiling. A graph that a tape cannot hold, a user's graph whose tape disagrees with PyTensor, or an
op with no kernel, is compiled by PyTensor.
"""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.exceptions import TruncationError
from pymc.logprob.utils import ParameterValueError
from pytensor.graph import graph_replace, rewrite_graph

from bayeskf.core.engine import Prepared
from bayeskf.core.graphs.batches import Values, chunks, on_threads
from bayeskf.core.graphs.functions import (
    GRAPH_LOCK,
    DrawFunction,
    Tensor,
    as_float,
    record,
    symbols,
)
from bayeskf.core.graphs.likelihood import compile_graph
from bayeskf.core.graphs.verification import tape_agrees
from bayeskf.core.model import Model
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.parameters.transforms import Coordinates
from bayeskf.core.pymc_model import check_user_model, prior_draws
from bayeskf.data import Panel
from bayeskf.exceptions import DataError, ModelError
from bayeskf.inference.transport import Transport
from bayeskf.jit.callback import NativeDensity
from bayeskf.jit.compiler import announce
from bayeskf.jit.recorder import NotRecordableError

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]

_FEWEST_DATES = 5
# A user's tape is tried at draws from the prior, and at points this many units from the origin.
_PRIOR_DRAWS, _SPREADS = 4, (0.3, 1.0, 2.0, 4.0)


class _Graph(NamedTuple):
    space: Coordinates
    inputs: dict[str, Tensor]
    tables: list[Tensor]
    log_prior: Tensor  # as far as the method counts it, and with the Jacobian for NUTS


class LogDensity:
    """A function of ``size`` coordinates that NUTS can sample: a C function, or else a graph."""

    model: object
    size: int

    def native(self, centre: np.ndarray, scale: np.ndarray) -> NativeDensity | None:
        """Return the density of u, where z = centre + scale u, as a C function if it can be one."""
        raise NotImplementedError

    def symbolic(self, z: Tensor, hold: Callable[[np.ndarray], Tensor]) -> Tensor:
        """Return the log density at z as a PyTensor graph, each array being ``hold(array)``."""
        raise NotImplementedError

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient; -inf and zeros where either is undefined."""
        return self._density(z)

    @cached_property
    def _density(self) -> Density:
        return self.native(np.zeros(0), np.zeros((0, 0))) or self._compiled_by_pytensor()

    def _compiled_by_pytensor(self) -> Density:
        announce(f"the graph of {type(self.model).__name__} with PyTensor")
        arrays: dict[Tensor, np.ndarray] = {}

        def argument(array: np.ndarray) -> Tensor:  # a constant would be compiled in
            shape = [1 if n == 1 else None for n in array.shape]
            arrays[variable := pt.tensor(dtype=str(array.dtype), shape=shape)] = np.array(array)
            return variable

        with GRAPH_LOCK:
            density = self.symbolic(z := pt.tensor(shape=(self.size,)), argument)
            gradient = pt.grad(density, z, disconnected_inputs="ignore")
            output = pt.concatenate([density[None], gradient])
            function = compile_graph([z, *arrays], output).vm.jit_fn

        def value_and_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
            try:
                result = np.asarray(function(np.array(z), *arrays.values())[0])
            except (ZeroDivisionError, np.linalg.LinAlgError, ParameterValueError):
                return -np.inf, np.zeros(len(z))
            defined = np.isfinite(result).all()
            return (float(result[0]), result[1:]) if defined else (-np.inf, np.zeros(len(z)))

        return value_and_gradient


class Objective(LogDensity):
    """What "nuts", "map" or "mle" samples or climbs, as a function of the coordinates z.

    ``widths`` are those of the sampler's softplus transforms: see `Coordinates`. With a
    ``transport``, the density is of that map's input in place of z. NUTS takes the model's joint
    coordinates, unless not ``jointly``. An optimiser must reach each parameter's own bounds.
    The parameters in ``outside`` have their prior in a hierarchy: see `Coordinates`.
    """

    model: Model

    def __init__(
        self,
        model: Model,
        panel: Panel,
        method: str,
        widths: np.ndarray | None = None,
        transport: Transport | None = None,
        jointly: bool = True,
        outside: tuple[str, ...] = (),
    ) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"Expected a model such as bk.SchwartzSmith(), not {model!r}.")
        self.model, self.panel, self.method, self.widths = model, panel, method, widths
        self.engine, self.transport, self.outside = model.engine, transport, outside
        self.jointly = jointly and method == "nuts"
        self.prepared, self.parameters = (
            self.engine.prepare(panel),
            self.engine.parameter_set(panel),
        )
        self._check_estimable()
        self._key: tuple = method, self.jointly, tuple(panel.contracts), self.parameters.scales
        self._key += outside, *self.prepared.inputs
        check_user_model(self.engine, panel, self.prepared)
        self._graph = self.engine.graph(self._key, self._build)
        self.space, self.level = self._graph.space, self.prepared.inputs["level"]
        self.size = self.space.size
        self._input, self._untransported = self.space.z, self._graph
        if transport:
            self._input, self._graph = self._transported(transport)
        self._given = self.space.given(self.level, widths)
        self._given |= {x: self.prepared.inputs[name] for name, x in self._graph.inputs.items()}

    @property
    def work(self) -> int:
        """What a gradient costs, in quotes. Each date counts for ten more."""
        return len(self.panel) * (self.panel.shape[1] + 10)

    def __reduce__(self) -> tuple:
        return Objective, self._arguments

    @property
    def _arguments(self) -> tuple:
        coordinates = self.widths, self.transport, self.jointly, self.outside
        return self.model, self.panel, self.method, *coordinates

    def _check_estimable(self) -> None:
        if not self.parameters.priors:
            raise ModelError("Every parameter is fixed, so there is nothing to fit. Use loglik().")
        scored, free = self.engine.scored(self.prepared), sum(x._size for x in self.parameters.free)
        dates, quotes = scored.any(axis=1).sum(), scored.sum()
        if dates < _FEWEST_DATES or quotes <= free:
            raise DataError(
                f"Too few dates: {dates} dates with {quotes} quotes cannot fit {free} parameters. "
                f"A fit needs at least {_FEWEST_DATES} dates, and more quotes than parameters."
            )
        self.engine.rules.check_estimable(self.panel, self.parameters.priors)

    def _build(self) -> _Graph:
        mle = self.method == "mle"
        free = self.parameters.for_maximum_likelihood() if mle else self.parameters
        joint = self.engine.rules.joint_coordinates() if self.jointly else []
        space = Coordinates(free, joint, self.outside)
        inputs = symbols(self.prepared.inputs) | {"level": space.level}
        tables = self.engine.finished_graph(self.engine.tables(space.params, inputs))
        counted = {
            "mle": [],
            "map": [space.log_prior],
            "nuts": [space.log_prior, space.log_jacobian],
        }
        return _Graph(space, inputs, tables, sum(counted[self.method], as_float(0)))

    def _transported(self, transport: Transport) -> tuple[Tensor, _Graph]:
        with GRAPH_LOCK:
            graph, u = self._graph, self.space.z.type()
            z, log_jacobian = transport.forward(pt, u)
            replaced = {self.space.z: pt.specify_shape(z, u.type.shape)}
            prior, *tables = graph_replace([graph.log_prior, *graph.tables], replaced, strict=False)
            return u, graph._replace(tables=tables, log_prior=prior + log_jacobian)

    def at_rows(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the value and the gradient at each row, from all cores."""
        if isinstance(self._density, NativeDensity):
            parts = on_threads(self._density.at_rows, [z[rows] for rows in chunks(len(z))])
            values, gradients = zip(*parts, strict=True)
            return np.concatenate(values), np.concatenate(gradients)
        values, gradients = zip(*map(self._density, np.array(z, float)), strict=True)
        return np.array(values), np.array(gradients)

    @cached_property
    def _recorded(self) -> tuple | None:
        op, graph = self.engine.likelihood(), self._graph
        try:
            tape, shapes = record([graph.log_prior, *graph.tables], [self._input], self._given)
            if not self.engine.graph((self._key, "verdict"), self._tape_is_sound):
                return None
        except NotRecordableError:
            return None
        op.check(tables := op.Tables(*map(np.empty, shapes[1:])), self.prepared.data)
        return (kernel, tape, tables) if (kernel := op.kernel()) else None

    def _tape_is_sound(self) -> bool:
        """Compare with PyTensor whatever a user wrote: their class's tables, and their priors."""
        graph, space, rng = self._untransported, self.space, np.random.default_rng(0)
        outputs = [] if self.engine.built_in else list(graph.tables)
        if self.method != "mle" and self.parameters.users_priors:
            outputs.append(graph.log_prior + space.log_outside)
        if not outputs:
            return True
        points = space.origin + np.c_[list(_SPREADS)] * rng.normal(size=(len(_SPREADS), space.size))
        # PyMC cannot draw from every prior: a flat one, say, or under PyMC 5 a truncated Student.
        with contextlib.suppress(NotImplementedError, TruncationError, OverflowError, ValueError):
            drawn = prior_draws(self.engine, self.panel, _PRIOR_DRAWS, rng)
            points = np.vstack([points, space.points(drawn, self.level)])
        return tape_agrees(outputs, space.z, self._given, points[np.isfinite(points).all(axis=1)])

    def native(self, centre: np.ndarray, scale: np.ndarray) -> NativeDensity | None:
        if not self._recorded:
            return None
        return NativeDensity(*self._recorded, self.prepared.data, centre, scale)  # type: ignore[call-arg]

    def symbolic(self, z: Tensor, hold: Callable[[np.ndarray], Tensor]) -> Tensor:
        op, graph = self.engine.likelihood(), self._graph
        with GRAPH_LOCK:
            # Every z is within the priors' bounds, so PyMC's checks of them can go.
            given = {x: hold(np.asarray(a)) for x, a in self._given.items()} | {self._input: z}
            given = {x: x.type.filter_variable(value) for x, value in given.items()}
            prior, *tables = graph_replace([graph.log_prior, *graph.tables], given, strict=False)
            prior = rewrite_graph(prior, include=["local_remove_check_parameter"], clone=False)
            return (
                op.terms(op.Tables(*tables), op.Data(*map(hold, self.prepared.data))).sum() + prior
            )

    def log_prior_function(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return what the objective adds to the likelihood, as a function of rows of z."""
        function = DrawFunction([self._graph.log_prior], [self.space.z], self._given)
        return lambda z: function([z])[0]

    def with_softplus(self, widths: np.ndarray) -> "Objective":
        """Return the same density in the sampler's coordinates."""
        return Objective(self.model, self.panel, self.method, widths)

    def scoring(self, prepared: Prepared) -> "Objective":
        """Return the same prior with the likelihood of other data, however few their dates."""
        other = Objective(*self._arguments)
        other.prepared = prepared
        other._given |= {x: prepared.inputs[name] for name, x in other._graph.inputs.items()}
        return other

    def values(self, z: np.ndarray) -> Values:
        """Return every parameter at the points z (draws, size), equivalent values made one."""
        values = self.space.values(z, self.level, self.widths)
        return self.engine.rules.identify(values, self.parameters.priors)

    def coordinates(self, params: Params) -> np.ndarray:
        """Return the point z of some parameters, the others being where a search would begin."""
        self.parameters.require_known(params)
        usual = {name: x[0] for name, x in self.values(self.space.origin[None]).items()}
        values = self.engine.values(self.panel, {**usual, **params})
        z = self.space.point({name: x[0] for name, x in values.items()}, self.level)
        if outside := self.space.owners[np.isnan(z)].tolist():
            raise ModelError(f"The starting value of {outside[0]!r} is outside its prior.")
        return np.where(np.isinf(z), np.sign(z) * 20, z)
