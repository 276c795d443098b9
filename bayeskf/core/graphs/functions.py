"""Evaluate the small graphs around a kernel at one draw of the parameters, or at many."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile.mode import Mode
from pytensor.graph import FunctionGraph, rewrite_graph, vectorize_graph

from bayeskf.core.graphs.tracing import Operand, trace
from bayeskf.exceptions import ModelError
from bayeskf.jit import compiler
from bayeskf.jit.recorder import NotRecordableError, Recorder
from bayeskf.jit.tape import Tape, over_draws

# A PyTensor variable, or numbers that stand for one.
Tensor: TypeAlias = Any
# What a model's tables are computed from, beside its parameters.
Inputs = Mapping[str, Tensor]

INTERPRETED = Mode(linker="py", optimizer="merge")
# PyTensor keeps its configuration, and each function's storage, in shared state.
GRAPH_LOCK = threading.RLock()


def require_double_precision() -> None:
    """Raise if PyTensor would build graphs in single precision."""
    if pytensor.config.floatX != "float64":
        raise ModelError(
            f"PyTensor's floatX is {pytensor.config.floatX}, but a Kalman filter loses its digits "
            "in less than double precision. Set floatX=float64 in PYTENSOR_FLAGS or .pytensorrc."
        )


def symbols(arrays: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    """Return a variable for each array, of its type and rank and of any size."""
    return {
        name: pt.tensor(name, dtype=str(array.dtype), shape=(None,) * array.ndim)
        for name, array in arrays.items()
    }


def as_float(value: Tensor) -> Tensor:
    """Return a number, an array or a tensor as a float64 tensor."""
    tensor = pt.as_tensor_variable(value if hasattr(value, "type") else np.asarray(value, float))
    return tensor.astype("float64")


def stabilised(outputs: Sequence[Tensor]) -> list[Tensor]:
    """Return a user's graph as PyMC would run it, with log(1 + exp(x)) as a softplus and so on."""
    with GRAPH_LOCK:
        graph = FunctionGraph(outputs=list(outputs), copy_inputs=False, copy_orphans=False)
        rewrites = "local_remove_check_parameter", "canonicalize", "stabilize"
        # PyTensor 2 can rewrite 0 / x for ever.
        return list(rewrite_graph(graph, include=rewrites, exclude=["local_zero_div"]).outputs)


def agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Return whether two arrays differ by no more than rounding, and are undefined together."""
    defined = np.isfinite(theirs)
    floor = 1e-9 * np.abs(theirs[defined]).max(initial=1e-3)
    return np.array_equal(np.isfinite(ours), defined) and np.allclose(
        ours[defined], theirs[defined], rtol=1e-6, atol=floor
    )


def evaluate(outputs: Sequence[Tensor], given: Mapping[Tensor, ArrayLike]) -> list[np.ndarray]:
    """Return the outputs at these values of their inputs."""
    with GRAPH_LOCK:
        results = trace(outputs, {x: np.asarray(value) for x, value in given.items()})
    return [np.array(x, order="C") for x in results]


def record(
    outputs: Sequence[Tensor], varying: Sequence[Tensor], given: Mapping[Tensor, ArrayLike]
) -> tuple[Tape, list[tuple[int, ...]]]:
    """Return the outputs as a tape of the varying inputs, and their shapes.

    Raises
    ------
    NotRecordableError
        If a varying input passes through an op that a tape cannot hold.
    """
    ends = np.cumsum([0, *(math.prod(x.type.shape) for x in varying)])
    recorder = Recorder(int(ends[-1]))
    values: dict[Tensor, Operand] = {x: np.asarray(a) for x, a in given.items()}
    for x, start, stop in zip(varying, ends, ends[1:], strict=False):
        values[x] = recorder.inputs[np.arange(start, stop).reshape(x.type.shape)]
    with GRAPH_LOCK:
        results = trace(outputs, values)
    return recorder.finish(results), [np.shape(x) for x in results]


class DrawFunction:
    """Outputs as a function of draws of some inputs, the other inputs being given.

    Many draws run on a tape. Unless the graph is ``trusted``, PyTensor checks a few of them.
    """

    def __init__(
        self,
        outputs: Sequence[Tensor],
        varying: Sequence[Tensor],
        given: Mapping[Tensor, ArrayLike],
        trusted: bool = True,
    ) -> None:
        self._trusted = trusted
        self._outputs, self._varying, self._given = list(outputs), list(varying), given

    def __call__(self, draws: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the outputs with a leading axis of draws, which each of the inputs has."""
        if (count := len(draws[0])) == 1:
            return self._at_one(draws)
        with GRAPH_LOCK:  # or each thread would record the tape
            over_many = self._over_many
        results = over_many(draws)
        if self._trusted:
            return results
        for row in (0, count - 1):
            expected = self._at_one([x[row : row + 1] for x in draws])
            if not all(agree(x[row], y[0]) for x, y in zip(results, expected, strict=True)):
                return self._vectorised()(draws)
        return results

    def _at_one(self, draws: Sequence[np.ndarray]) -> list[np.ndarray]:
        one = {x: array[0] for x, array in zip(self._varying, draws, strict=True)}
        return [x[None] for x in evaluate(self._outputs, {**self._given, **one})]

    @cached_property
    def _over_many(self) -> Callable:
        try:
            tape, shapes = record(self._outputs, self._varying, self._given)
        except NotRecordableError:
            return self._vectorised()
        ends = np.cumsum([math.prod(shape) for shape in shapes])

        def run(draws: Sequence[np.ndarray]) -> list[np.ndarray]:
            count = len(draws[0])
            inputs = np.hstack([x.reshape(count, -1) for x in draws]).astype(float, order="C")
            outputs = np.empty((count, ends[-1]))
            compiler.run(over_draws, tape, inputs, outputs)
            parts = zip(np.split(outputs, ends[:-1], axis=1), shapes, strict=True)
            return [np.array(x).reshape(count, *shape) for x, shape in parts]

        return run

    def _vectorised(self) -> Callable:
        """Return the same function for any graph, vectorised by PyTensor and run by NumPy."""
        with GRAPH_LOCK:
            batches = {x: pt.tensor(shape=(None, *x.type.shape)) for x in self._varying}
            outputs = vectorize_graph(self._outputs, batches)

        def run(draws: Sequence[np.ndarray]) -> list[np.ndarray]:
            results = evaluate(
                outputs, {**self._given, **dict(zip(batches.values(), draws, strict=True))}
            )
            shapes = [
                x.shape[x.ndim - y.ndim :] for x, y in zip(results, self._outputs, strict=True)
            ]
            return [
                np.array(np.broadcast_to(x, (len(draws[0]), *shape)), order="C")
                for x, shape in zip(results, shapes, strict=True)
            ]

        return run
