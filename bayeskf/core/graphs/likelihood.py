"""What the likelihood ops share: the gradient's plumbing, and the choice of body."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType, grad
from pytensor.graph import Apply, FunctionGraph, Op, graph_replace, node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.rewriting.basic import register_specialize

from bayeskf.compat import NUMBA, PULLBACK
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.functions import GRAPH_LOCK, Tensor
from bayeskf.exceptions import ModelError
from bayeskf.jit.compiler import Kernel, call_kernel, contiguous
from bayeskf.jit.fingerprint import digest

_EQUAL_WEIGHTS = CheckAndRaise(
    NotImplementedError,
    "The gradient is that of the sum over dates, so the dates cannot be weighted unequally.",
)


@dataclass(frozen=True, kw_only=True)
class Likelihood(Op):
    """``op(*tables, *data) -> (terms, *gradients of their sum)``, with one term per date.

    The scan is the definition, and is enough. A kernel is a fast body that must equal it. It is the
    default where there is one, except on JAX.
    """

    Tables: ClassVar[type[batches.Tables]]
    Data: ClassVar[type[batches.Data]]

    gradient: bool = True

    def kernel(self) -> Kernel | None:
        """Return the compiled body, if there is one."""
        return None

    def shapes(self, tables: batches.Tables, data: batches.Data) -> dict[str, list[tuple]]:
        """Return the shapes that a table or a field of the data may have; None is any length."""
        return {}

    def indices(self, tables: batches.Tables, data: batches.Data) -> dict[str, range]:
        """Return the values that each index among the data may take."""
        return {}

    def check(self, tables: batches.Tables, data: batches.Data) -> None:
        """Raise unless a kernel would stay inside these arrays. Kernels check no bounds."""
        arrays = tables._asdict() | data._asdict()
        for name, allowed in self.shapes(tables, data).items():
            if not any(_matches(arrays[name].shape, shape) for shape in allowed):
                raise ModelError(
                    f"The likelihood's {name!r} has shape {arrays[name].shape}, not {allowed[0]}."
                )
        for name, valid in self.indices(tables, data).items():
            index = arrays[name]
            if index.size and not valid.start <= index.min() <= index.max() < valid.stop:
                raise ModelError(
                    f"The likelihood's index {name!r} runs from {index.min()} to {index.max()}, "
                    f"outside its table of {valid.stop} entries."
                )

    def scan(self, tables: batches.Tables, data: batches.Data) -> Tensor:
        """Return the terms as a ``pytensor.scan``: the op's definition."""
        raise NotImplementedError

    def simulate(
        self, tables: batches.Tables, data: batches.Data, rng: np.random.Generator
    ) -> np.ndarray:
        """Return a draw of ``data.y``, NaN at its holes."""
        raise ModelError("This model gives a likelihood alone, and cannot simulate.")

    def split(self, inputs: Sequence[Tensor]) -> tuple[batches.Tables, batches.Data]:
        """Return a node's inputs as (tables, data)."""
        count = len(self.Tables._fields)
        return self.Tables(*inputs[:count]), self.Data(*inputs[count:])

    def terms(self, tables: batches.Tables, data: batches.Data) -> Tensor:
        """Return each date's log density given the earlier dates."""
        if type(self).kernel is Likelihood.kernel:
            terms = self.scan(*self.split([pt.as_tensor_variable(x) for x in (*tables, *data)]))
            return pt.switch(pt.isnan(terms), -np.inf, terms)
        return self(*tables, *data, return_list=True)[0]

    def run(self, tables: batches.Tables, data: batches.Data, gradient: bool = False) -> tuple:
        """Check the arrays, and return what a `Kernel` would."""
        self.check(tables, data)
        return self.runner()(contiguous(tables), contiguous(data), gradient)

    def runner(self) -> Callable:
        """Return ``run(tables, data, gradient)`` for checked arrays of one shape, in C order."""
        kernel = self.kernel()
        return kernel.run if kernel else _ScanRunner(self)

    def batch_runner(self) -> Callable[[batches.Batch, batches.Data], np.ndarray]:
        """Return the same for the terms (draws, T) of tables that have a leading axis of draws."""
        run = self.runner()
        return lambda batch, data: np.array([run(x, data, False)[0] for x in batches.each(batch)])

    def make_node(self, *inputs: Tensor) -> Apply:
        tables, data = self.split([pt.as_tensor_variable(value) for value in inputs])
        tables = [table.astype("float64") for table in tables]
        outputs = [pt.tensor(dtype="float64", shape=data.y.type.shape[:1])]
        outputs += [table.type() for table in tables if self.gradient]
        return Apply(self, [*tables, *data], outputs)

    def perform(self, node: Apply, inputs: list, storage: list) -> None:
        terms, grads, _ = self.run(*self.split(inputs), self.gradient)
        for cell, value in zip(storage, (terms, *grads), strict=False):
            cell[0] = value

    def infer_shape(self, *arguments: Sequence) -> list:
        tables, data = self.split(arguments[-1])
        return [data.y[:1], *(tables if self.gradient else ())]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        count = len(self.Tables._fields)
        return [[position < count] * len(node.outputs) for position in range(len(node.inputs))]

    def _pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        weights, *second_order = cotangents
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in second_order):
            raise NotImplementedError("The likelihood has a gradient but no symbolic Hessian.")
        grads = (outputs if self.gradient else replace(self, gradient=True)(*inputs))[1:]
        weight = _common_weight(weights)
        return [weight * g for g in grads] + [DisconnectedType()() for _ in self.Data._fields]


class _ScanRunner:
    """Stands in for a kernel. It compiles the scan for the first arrays that it is given."""

    def __init__(self, op: Likelihood) -> None:
        self._op, self._functions = op, dict[bool, Callable]()

    def __call__(self, tables: batches.Tables, data: batches.Data, gradient: bool) -> tuple:
        with GRAPH_LOCK:
            if gradient not in self._functions:
                inputs = [_like(x) for x in (*tables, *data)]
                outputs = scan_outputs(replace(self._op, gradient=gradient).make_node(*inputs))
                self._functions[gradient] = compile_graph(inputs, outputs)
            terms, *grads = self._functions[gradient](*tables, *data)
        return terms, grads, ()


def _like(array: np.ndarray) -> Tensor:
    return pt.tensor(dtype=str(array.dtype), shape=array.shape)


def compile_graph(inputs: list[Tensor], outputs: list[Tensor]) -> Any:
    """Compile a graph with PyTensor's Numba back end, which caches it by the graph itself."""
    # With fast-math, code that is fresh and code from the cache round differently, and so a seed
    # would give other draws on the second run.
    with GRAPH_LOCK, pytensor.config.change_flags(numba__fastmath=False):
        # A user's scan may call pm.logp, whose checks of its parameters must give -inf.
        mode = NUMBA.including("local_check_parameter_to_ninf_switch")
        return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")


def _matches(shape: tuple, allowed: tuple) -> bool:
    pairs = zip(shape, allowed, strict=False)
    return len(shape) == len(allowed) and all(want in (None, have) for have, want in pairs)


setattr(Likelihood, PULLBACK, Likelihood._pullback)


def _common_weight(weights: Tensor) -> Tensor:
    """Return the one number that fills ``weights``, checked at run time unless it is evident."""
    try:
        return pt.get_underlying_scalar_constant_value(weights)
    except pt.exceptions.NotScalarConstantError:
        return _EQUAL_WEIGHTS(weights[0], ~pt.any(abs(weights - weights[0]) > 0))


@register_funcify_and_cache_key(Likelihood)
def _in_numba(op: Likelihood, node: Apply, **_: object) -> tuple[Callable, str]:
    kernel, count, gradient = op.kernel(), len(op.Tables._fields), op.gradient
    assert kernel  # `terms` gives the scan of an op that has none
    symbol, Tables, Data = kernel.symbol, op.Tables, op.Data

    @numba_njit
    def with_gradient(*inputs: np.ndarray) -> tuple:
        arrays = contiguous(inputs)
        terms, grads, _ = call_kernel(symbol, Tables(*arrays[:count]), Data(*arrays[count:]), True)
        return (terms,) + grads[:]  # noqa: RUF005

    @numba_njit
    def value_only(*inputs: np.ndarray) -> np.ndarray:
        arrays = contiguous(inputs)
        return call_kernel(symbol, Tables(*arrays[:count]), Data(*arrays[count:]), False)[0]

    # The symbol holds the digest of the kernel's code, so no graph outlives a change to that.
    return with_gradient if gradient else value_only, digest(f"{symbol} {gradient}")


@register_specialize
@node_rewriter([Likelihood])
def _skip_unused_gradient(fgraph: FunctionGraph, node: Apply) -> dict | None:
    if not node.op.gradient or any(fgraph.clients[output] for output in node.outputs[1:]):
        return None
    return {node.outputs[0]: replace(node.op, gradient=False)(*node.inputs)}


def scan_outputs(node: Apply) -> list[Tensor]:
    """Return a likelihood node's outputs, computed by its scan and that scan's gradient."""
    tables, data = node.op.split(node.inputs)
    # Stand-ins, so that each gradient is partial even where one table is built from another.
    free = node.op.Tables(*(table.type() for table in tables))
    terms = node.op.scan(free, data)
    outputs = [pt.switch(pt.isnan(terms), -np.inf, terms)]
    if node.op.gradient:
        outputs += grad(terms.sum(), list(free), disconnected_inputs="ignore")
    outputs = graph_replace(outputs, dict(zip(free, tables, strict=True)), strict=False)
    return [old.type.filter_variable(new) for old, new in zip(node.outputs, outputs, strict=True)]


@node_rewriter([Likelihood])
def _use_scan(fgraph: FunctionGraph, node: Apply) -> dict:
    used = [output for output in node.outputs if fgraph.clients[output]]
    op = replace(node.op, gradient=used != node.outputs[:1])
    return dict(zip(node.outputs, scan_outputs(op.make_node(*node.inputs)), strict=False))


optdb.register(
    "bayeskf_use_scan", in2out(_use_scan), "jax", position=0.05, use_db_name_as_tag=False
)
