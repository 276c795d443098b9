"""Walk a PyTensor graph at known shapes, with no rewriting and no compiling.

What depends on known arrays alone is computed by the ops themselves, whatever they are. What
depends on a `Recorded` array is recorded, provided that its op is one of those here.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from weakref import WeakSet

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Op, Variable

from bayeskf.compat import JOINED
from bayeskf.jit import tape
from bayeskf.jit.recorder import NotRecordableError, Recorded, Recorder

# What a node of the graph holds: numbers that are known, or registers.
Operand = np.ndarray | Recorded

_PREPARED: WeakSet[Apply] = WeakSet()


def trace(outputs: Sequence[Variable], given: Mapping[Variable, Operand]) -> list[Operand]:
    """Return the outputs, given an array or a `Recorded` one for each input."""
    values, stack = dict(given), list(outputs)
    with np.errstate(all="ignore"):  # an impossible parameter gives NaN, which the kernels report
        while stack:
            if (variable := stack[-1]) in values:
                stack.pop()
            elif (node := variable.owner) is None:
                values[variable] = _stored(variable)
            elif pending := [x for x in _inputs(node) if x not in values]:
                stack += pending
            else:
                results = _outputs(node, [values[x] for x in _inputs(node)])
                values.update(zip(node.outputs, results, strict=True))
    return [values[x] for x in outputs]


def _stored(variable: Variable) -> np.ndarray:
    if isinstance(variable, Constant):
        return variable.data
    if hasattr(variable, "get_value"):
        return variable.get_value()
    raise ValueError(f"The graph needs a value for {variable}, which is not a parameter.")


def _inputs(node: Apply) -> list[Variable]:
    # Coordinates keep within the priors' bounds, so PyMC's checks of them are left out.
    return node.inputs[:1] if type(node.op).__name__ == "CheckParameterValue" else node.inputs


def _outputs(node: Apply, inputs: list) -> list:
    if len(inputs) < len(node.inputs):
        return inputs
    if isinstance(node.op, OpFromGraph):
        inner = node.op.fgraph
        return trace(inner.outputs, dict(zip(inner.inputs, inputs, strict=True)))
    recorder = next((x.recorder for x in inputs if isinstance(x, Recorded)), None)
    if recorder is None:
        return _performed(node, inputs)
    name = type(getattr(node.op, "core_op", node.op)).__name__
    if name == "Elemwise":
        return [_elementwise(recorder, node, inputs)]
    if name in ("Shape", "Shape_i") and not hasattr(node.op, "core_op"):
        return _performed(node, [inputs[0].registers])
    if name in _REARRANGING and not hasattr(node.op, "core_op"):
        return _rearranged(recorder, node, inputs, _REARRANGING[name])
    if hasattr(node.op, "scalar_op") and hasattr(node.op, "axis"):
        return [_reduced(recorder, node, inputs[0])]
    if name in _LINEAR_ALGEBRA and node.outputs[0].dtype == "float64":
        operands = [Recorded(recorder, recorder.registers_of(x)) for x in inputs]
        return [_LINEAR_ALGEBRA[name](getattr(node.op, "core_op", node.op), *operands)]
    raise NotRecordableError(str(node.op))


def _performed(node: Apply, inputs: list) -> list:
    storage: list[list] = [[None] for _ in node.outputs]
    if hasattr(node.op, "inner_inputs"):  # a scan, which has to be prepared
        cells = dict(
            zip([*node.inputs, *node.outputs], [*([x] for x in inputs), *storage], strict=True)
        )
        node.op.make_thunk(node, cells, {x: [False] for x in cells}, [], "py")()
    else:
        # Unprepared, NumPy would take the logarithm of a small integer in half precision.
        if node not in _PREPARED:
            node.op.prepare_node(node, None, None, "py")
            _PREPARED.add(node)
        node.op.perform(node, inputs, storage)
    return [cell[0] for cell in storage]


# Ops that only move entries about, and which of their inputs hold those entries.
_FIRST, _TWO, _ALL = slice(1), slice(2), slice(None)
_REARRANGING = {
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"], _FIRST),
    **dict.fromkeys(["DimShuffle", "Reshape", "Alloc", "Repeat", "ExtractDiag", "Split"], _FIRST),
    **dict.fromkeys(["SpecifyShape", "ViewOp", "DeepCopyOp", "Assert", "CheckAndRaise"], _FIRST),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], _TWO),
    "MakeVector": _ALL,
    "Join": JOINED,
}


def _rearranged(recorder: Recorder, node: Apply, inputs: list, which: slice) -> list[Recorded]:
    """Run the op on the registers' numbers, and so find where it puts each entry."""
    moved = range(len(inputs))[which]
    if any(isinstance(x, Recorded) for k, x in enumerate(inputs) if k not in moved):
        raise NotRecordableError(f"{node.op} with indices that depend on parameters")
    if type(node.op).__name__ == "MakeVector" and _is_exact(node):
        return [Recorded(recorder, [recorder.registers_of(x) for x in inputs])]
    if which != _FIRST and node.outputs[0].dtype != "float64":  # it would round the numbers
        raise NotRecordableError(f"{node.op} of {node.outputs[0].dtype}")
    numbers = [
        recorder.registers_of(x).astype(float) if k in moved else x for k, x in enumerate(inputs)
    ]
    if getattr(node.op, "set_instead_of_inc", True):
        return [Recorded(recorder, x) for x in _performed(node, numbers)]
    added, hits = (
        _performed(node, [0 * numbers[0], x, *numbers[2:]])[0]
        for x in (numbers[1], 0 * numbers[1] + 1)
    )
    if np.any(hits > 1):
        raise NotRecordableError(f"{node.op} with repeated indices")
    return [recorder.select(hits, Recorded(recorder, added), 0.0) + inputs[0]]


def _power(r: Recorder, x: Operand, y: Operand) -> Operand:
    if not isinstance(y, Recorded) and np.size(y) == 1 and (n := np.ravel(y)[0]) in range(-8, 9):
        product = functools.reduce(operator.mul, [x] * int(abs(n))) if n else np.ones(x.shape)
        return product if n >= 0 else 1 / product
    return r.combine(tape.POWER, x, y)


def _is(operation: int) -> Callable:
    return lambda r, x: r.apply(operation, x)


def _clip(r: Recorder, x: Operand, lower: Operand, upper: Operand) -> Recorded:
    capped = r.select(r.combine(tape.LESS, upper, x), upper, x)
    return r.select(r.combine(tape.LESS, x, lower), lower, capped)


_FUNCTIONS: dict[str, Callable] = {
    "Add": lambda _, *x: functools.reduce(operator.add, x),
    "Mul": lambda _, *x: functools.reduce(operator.mul, x),
    "Sub": lambda _, x, y: x - y,
    "TrueDiv": lambda _, x, y: x / y,
    "Neg": lambda _, x: -x,
    "Sqr": lambda _, x: x * x,
    "Pow": _power,
    "Identity": lambda _, x: x,
    "Switch": Recorder.select,
    "GT": lambda r, x, y: r.combine(tape.LESS, y, x),
    "LT": lambda r, x, y: r.combine(tape.LESS, x, y),
    "GE": lambda r, x, y: r.combine(tape.LESS_OR_EQUAL, y, x),
    "LE": lambda r, x, y: r.combine(tape.LESS_OR_EQUAL, x, y),
    "EQ": lambda r, x, y: r.combine(tape.EQUAL, x, y),
    "NEQ": lambda r, x, y: 1 - r.combine(tape.EQUAL, x, y),
    "Maximum": lambda r, x, y: r.combine(tape.MAXIMUM, x, y),
    "Minimum": lambda r, x, y: -r.combine(tape.MAXIMUM, -x, -y),
    "Clip": _clip,
    "IsNan": lambda r, x: 1 - r.combine(tape.EQUAL, x, x),
    "IsInf": lambda r, x: r.combine(tape.EQUAL, r.apply(tape.ABS, x), np.inf),
    **{name: _is(getattr(tape, name.upper())) for name in ("Exp", "Log", "Expm1", "Log1p", "Sqrt")},
    **{name: _is(getattr(tape, name.upper())) for name in ("Sin", "Cos", "Tanh", "ArcTan", "Abs")},
    **{name: _is(getattr(tape, name.upper())) for name in ("Reciprocal", "Softplus", "Sigmoid")},
    **{name: _is(getattr(tape, name.upper())) for name in ("Erf", "Erfc", "Erfcx", "Log1mexp")},
    "Sign": _is(tape.SIGN),
    "GammaLn": _is(tape.LOG_GAMMA),
}
_LOGIC: dict[str, Callable] = {
    "AND": _FUNCTIONS["Mul"],
    "OR": lambda r, *x: r.combine(tape.LESS, 0.0, _FUNCTIONS["Add"](r, *x)),
    "Invert": lambda r, x: 1 - x,
}
_CHOOSING = ("Switch", "Maximum", "Minimum", "Clip", "Identity")


def _is_exact(node: Apply) -> bool:
    """Return whether the output's type holds every value of the inputs'."""
    return all(np.can_cast(x.dtype, node.outputs[0].dtype) for x in node.inputs)


def _scalar_function(node: Apply) -> Callable:
    name = type(node.op.scalar_op).__name__.removeprefix("Scalar")
    logical = node.outputs[0].dtype == "bool"
    if logical and name in _LOGIC:
        return _LOGIC[name]
    if name not in _FUNCTIONS or (logical and name in ("Add", "Sub")):
        raise NotRecordableError(name)
    # Registers are doubles, which neither round nor overflow as a narrower type would.
    if node.outputs[0].dtype not in ("float64", "int64", "bool") and name not in _CHOOSING:
        raise NotRecordableError(f"{name} in {node.outputs[0].dtype}")
    return _FUNCTIONS[name]


def _elementwise(recorder: Recorder, node: Apply, inputs: list) -> Operand:
    name, shape = type(node.op.scalar_op).__name__, np.broadcast_shapes(*(x.shape for x in inputs))
    if name == "Second":
        result = inputs[1]
    elif name == "Cast" and _is_exact(node):
        result = inputs[0]
    else:
        operands = [x if isinstance(x, Recorded) else np.asarray(x, float) for x in inputs]
        result = _scalar_function(node)(recorder, *operands)
    if isinstance(result, Recorded):
        return Recorded(recorder, np.broadcast_to(result.registers, shape))
    return np.broadcast_to(result, shape).astype(node.outputs[0].dtype)


def _reduced(recorder: Recorder, node: Apply, x: Recorded) -> Recorded:
    axes = list(range(len(x.shape)) if node.op.axis is None else node.op.axis)
    kept = [k for k in range(len(x.shape)) if k not in axes]
    shape = *(x.shape[k] for k in kept), int(np.prod([x.shape[k] for k in axes]))
    x = Recorded(recorder, x.registers.transpose(kept + axes).reshape(shape))
    function = _scalar_function(node)
    if function is _FUNCTIONS["Add"]:
        return recorder.total(x)
    if not shape[-1]:
        raise NotRecordableError(f"{node.op} of nothing")
    return functools.reduce(
        functools.partial(function, recorder), (x[..., k] for k in range(shape[-1]))
    )


def _product(op: Op, A: Recorded, B: Recorded) -> Recorded:
    if len(B.shape) == 1:
        return A.recorder.total(A * B)
    transposed = Recorded(B.recorder, B.registers.mT)
    if len(A.shape) == 1:
        return A.recorder.total(transposed * A)
    return A.recorder.total(A[..., None, :] * transposed[..., None, :, :])


def _solution(op: Op, A: Recorded, b: Recorded) -> Recorded:
    """Solve A x = b by Gauss-Jordan elimination with partial pivoting."""
    if op.assume_a != "gen":
        raise NotRecordableError(f"{op}, which reads one triangle")
    r, n, b = A.recorder, A.shape[-1], b[..., None] if op.b_ndim == 1 else b
    batch = np.broadcast_shapes(A.shape[:-2], b.shape[:-2])
    both = np.concatenate([np.broadcast_to(x.registers, batch + x.shape[-2:]) for x in (A, b)], -1)
    rows = [Recorded(r, both[..., i, :]) for i in range(n)]
    for j in range(n):  # each row has lost its first j columns
        for i in range(j + 1, n):
            upper, lower = rows[j], rows[i]
            sizes = [r.apply(tape.ABS, row[..., :1]) for row in (lower, upper)]
            swap = r.combine(tape.LESS, sizes[1], sizes[0])
            rows[j], rows[i] = r.select(swap, lower, upper), r.select(swap, upper, lower)
        pivot = rows[j][..., 1:] / rows[j][..., :1]
        rows = [pivot if i == j else x[..., 1:] - x[..., :1] * pivot for i, x in enumerate(rows)]
    x = Recorded(r, np.stack([row.registers for row in rows], axis=-2))
    return x[..., 0] if op.b_ndim == 1 else x


_LINEAR_ALGEBRA: dict[str, Callable] = {"Dot": _product, "Solve": _solution}
