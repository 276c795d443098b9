"""Names for what Numba hands to code that emits LLVM instructions, and two such instructions."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from llvmlite import ir
from numba import types
from numba.core import base, cgutils, typing

Builder: TypeAlias = ir.IRBuilder
Context: TypeAlias = base.BaseContext
Kind: TypeAlias = types.Type  # Numba's type of an argument
Signature: TypeAlias = typing.Signature
Value: TypeAlias = ir.Value
Operands: TypeAlias = Sequence[Value]
# What an intrinsic returns: its signature and the function that emits it, unless it does not apply.
Intrinsic: TypeAlias = tuple[Signature, Callable] | None


def call(builder: Builder, name: str, *values: Value) -> Value:
    """Emit one of LLVM's functions of floats, or of vectors of them."""
    kind = values[0].type
    name = f"llvm.{name}.{f'v{kind.count}' if isinstance(kind, ir.VectorType) else ''}f64"
    signature = ir.FunctionType(kind, [kind] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def shuffle(builder: Builder, a: Value, b: Value, order: Iterable[int]) -> Value:
    """Emit a vector of some entries of two others, which are counted on from the first."""
    places = [int(k) for k in order]
    return builder.shuffle_vector(a, b, ir.VectorType(cgutils.int32_t, len(places))(places))
