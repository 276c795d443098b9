"""Numbers that hold several values, so that one statement of a kernel serves several cases at once.

There are two axes of four. *Lanes* are neighbouring contracts or columns: see `lanes`. *Draws* are
parameter sets or paths: see `draws`. A number may have either axis or both, and arithmetic repeats
it along any that it lacks. A comparison gives 1 or 0 for each value, so code that is to run on
vectors chooses with `where` and not with ``if``.

These are LLVM's portable vectors. A processor with narrower registers splits them. Its results are
the same but for the last bits, which depend on whether it fuses a multiplication and an addition.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

from bayeskf.jit import elementary
from bayeskf.jit.emitting import (
    Builder,
    Context,
    Intrinsic,
    Kind,
    Operands,
    Signature,
    Value,
    call,
    shuffle,
)

WIDTH = 4

Lanes = Any
_PLAIN = types.Float, types.Integer, types.Boolean


class Vector(types.Type):
    """The Numba type of such a number. With both axes, each lane's draws are adjacent."""

    def __init__(self, lanes: bool, draws: bool) -> None:
        self.lanes, self.draws = lanes, draws
        self.llvm = ir.VectorType(ir.DoubleType(), WIDTH ** (lanes + draws))
        super().__init__(" of ".join(["lanes"] * lanes + ["draws"] * draws))

    def unify(self, context: object, other: Kind) -> Kind | None:
        return widest(self, other) if _are_numbers(other) else None

    def can_convert_from(self, context: object, other: Kind) -> Conversion | None:
        return Conversion.safe if self.unify(context, other) == self else None


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


LANES, DRAWS = Vector(lanes=True, draws=False), Vector(lanes=False, draws=True)


def _are_numbers(*kinds: Kind) -> bool:
    return all(isinstance(kind, (Vector, *_PLAIN)) for kind in kinds)


def widest(*kinds: Kind) -> Kind:
    """Return the type of number that has all the axes of these."""
    lanes, draws = (any(getattr(x, axis, False) for x in kinds) for axis in ("lanes", "draws"))
    return Vector(lanes, draws) if lanes or draws else types.float64


def _repeat(context: Context, builder: Builder, old: Kind, new: Vector, value: Value) -> Value:
    places = np.arange(new.llvm.count)
    if isinstance(old, Vector):
        return shuffle(builder, value, value, places % WIDTH if old.draws else places // WIDTH)
    number = context.cast(builder, value, old, types.float64)
    first = builder.insert_element(new.llvm(None), number, ir.IntType(32)(0))
    return shuffle(builder, first, first, 0 * places)


for _old in (Vector, *_PLAIN):
    lower_cast(_old, Vector)(_repeat)


def _define(function: Callable, count: int, emit: Callable[..., Value]) -> None:
    """Give a function of one number or two the meaning ``emit(builder, *values)`` on vectors."""

    def result(*kinds: Kind) -> Kind | None:
        return widest(*kinds) if _are_numbers(*kinds) and widest(*kinds) != types.float64 else None

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(context.cast(builder, *x, signature.return_type) for x in pairs))

    typer = (lambda x: result(x)) if count == 1 else (lambda x, y: result(x, y))
    type_callable(function)(lambda _: typer)
    lower_builtin(function, *[Vector] * count)(generate)
    for other in _PLAIN if count == 2 else ():
        lower_builtin(function, Vector, other)(lower_builtin(function, other, Vector)(generate))


def _comparison(sign: str) -> Callable[[Builder, Value, Value], Value]:
    compare = Builder.fcmp_unordered if sign == "!=" else Builder.fcmp_ordered
    return lambda builder, x, y: builder.uitofp(compare(builder, sign, x, y), x.type)


def _is_finite(builder: Builder, x: Value) -> Value:
    return _comparison("<")(builder, call(builder, "fabs", x), x.type([math.inf] * x.type.count))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), 2, getattr(Builder, _instruction))
    _define(getattr(operator, f"i{_name}"), 2, getattr(Builder, _instruction))
for _name, _sign in {"lt": "<", "le": "<=", "eq": "==", "ne": "!=", "ge": ">=", "gt": ">"}.items():
    _define(getattr(operator, _name), 2, _comparison(_sign))
for _name in ("exp", "log", "log1p", "sqrt"):
    _define(getattr(math, _name), 1, getattr(elementary, _name))
    _define(getattr(np, _name), 1, getattr(elementary, _name))
_define(operator.pow, 2, lambda builder, x, y: call(builder, "pow", x, y))
_define(operator.neg, 1, Builder.fneg)
_define(abs, 1, lambda builder, x: call(builder, "fabs", x))
_define(math.isfinite, 1, _is_finite)


@intrinsic
def fma(typing: object, a: Kind, b: Kind, c: Kind) -> Intrinsic:
    """Return a * b + c, in one instruction where the processor has it."""
    kind = widest(a, b, c)
    return kind(kind, kind, kind), lambda _, builder, __, values: call(builder, "fmuladd", *values)


def _holds(builder: Builder, condition: Value) -> Value:
    return builder.fcmp_unordered("!=", condition, condition.type(None))


@intrinsic
def where(typing: object, condition: Kind, x: Kind, otherwise: Kind) -> Intrinsic:
    """Return x where the condition is not zero. The value that is not chosen may be anything."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        return builder.select(_holds(builder, values[0]), *values[1:])

    kind = widest(condition, x, otherwise)
    return kind(kind, kind, kind), generate


@intrinsic
def everywhere(typing: object, condition: Kind) -> Intrinsic:
    """Return whether none of a condition's values is zero."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        flags = ir.IntType(getattr(values[0].type, "count", 1))
        return builder.icmp_signed(
            "==", builder.bitcast(_holds(builder, values[0]), flags), flags(-1)
        )

    return types.boolean(widest(condition)), generate
