"""Plain arithmetic that Numba inlines, and that runs as it is on tensors and on arrays."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from numba import types
from numba.extending import overload_method, register_jitable

from bayeskf.jit.compiler import INLINED

# A float in compiled code, a tensor in a scan, or an array over draws.
Number: TypeAlias = Any
# Whatever gives such numbers when it is indexed.
Numbers: TypeAlias = Any

_Function = TypeVar("_Function", bound=Callable)


def arithmetic(function: _Function) -> _Function:
    """Let compiled code call a plain function."""
    return register_jitable(**INLINED)(function)


def compiled_method(method: _Function) -> _Function:
    """Let compiled code call a named tuple's method. Its class is known when it is compiled."""
    name = method.__name__

    @overload_method(types.BaseNamedTuple, name, jit_options=INLINED, strict=False)
    @functools.wraps(method)  # Numba reads the arguments off this
    def choose(self: types.Type, *arguments: types.Type) -> Callable | None:
        return getattr(self.instance_class, name, None)

    return method


@arithmetic
def nonzero(x: Number) -> Number:
    """Return x where it is positive, and 1 elsewhere."""
    return x * (x > 0) + (1 - (x > 0))


@arithmetic
def ratio(a: Number, b: Number) -> Number:
    """Return a / b where b is positive, and 0 elsewhere."""
    return (b > 0) * a / nonzero(b)
