"""Names for what Numba hands to code that emits LLVM instructions."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from llvmlite import ir
from numba import types
from numba.core import base, typing

Builder: TypeAlias = ir.IRBuilder
Context: TypeAlias = base.BaseContext
Kind: TypeAlias = types.Type  # Numba's type of an argument
Signature: TypeAlias = typing.Signature
Value: TypeAlias = ir.Value
Operands: TypeAlias = Sequence[Value]
# What an intrinsic returns: its signature and the function that emits it, unless it does not apply.
Intrinsic: TypeAlias = tuple[Signature, Callable] | None
