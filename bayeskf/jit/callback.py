"""A C function around a compiled log density, so that no Python runs in the sampler's loop.

The density is ``f(z, *data) -> ([log p, *gradient],)``. The sampler moves u, where
z = centre + scale u.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from bayeskf.jit import compiler
from bayeskf.jit.matrices import Array

_POINTER = types.CPointer(types.float64)
_LOGP = types.int64(types.uint64, _POINTER, _POINTER, _POINTER, types.voidptr)
_EXPAND = types.int64(types.uint64, types.uint64, _POINTER, _POINTER, types.voidptr)
_RECOVERABLE = 4  # a positive code makes nutpie count a divergence and go on
_STORED: dict[str, Any] = {}  # by name, because Numba's cache cannot key on a type in a closure


@dataclass(frozen=True)
class NativeDensity:
    """What nutpie calls, and the memory that must outlive the sampling."""

    logp: Any
    expand: Any
    context: Array
    owners: tuple


def native_density(function: Any, centre: Array, scale: Array, data: tuple) -> NativeDensity:
    """Wrap a Numba function that has already been called on ``(centre, *data)``."""
    arguments = tuple(numba.typeof(array) for array in (centre, *data))
    # Under *args the arguments are one tuple, which Numba passes exactly as it passes its items.
    (known,) = (
        x for x in function.overloads if arguments in (x, tuple(x[0]) if len(x) == 1 else x)
    )
    context = (compiler.address_of(function, known), centre, np.ascontiguousarray(scale), data)
    store, logp = _wrappers(numba.typeof(context))
    memory = np.zeros(16 * (len(data) + 3), np.int64)  # room for arrays of up to five dimensions
    store(memory.ctypes.data, context)
    return NativeDensity(logp, _identity(), memory, (function, context))


@intrinsic
def _store(typing: Any, address: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[1], builder.inttoptr(values[0], values[1].type.as_pointer()))
        return context.get_dummy_value()

    return types.void(address, value), generate


@intrinsic(prefer_literal=True)
def _load(typing: Any, pointer: Any, name: Any) -> Any:
    kind = _STORED[name.literal_value]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(builder.bitcast(values[0], context.get_value_type(kind).as_pointer()))

    return kind(pointer, name), generate


@intrinsic
def _call(typing: Any, address: Any, arguments: Any) -> Any:
    inner = types.UniTuple(types.float64[:], 1)(*arguments)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        unpacked = [builder.extract_value(values[1], i) for i in range(len(arguments))]
        return compiler.emit_call(context, builder, values[0], inner, unpacked)

    return inner.return_type(address, arguments), generate


@intrinsic
def _borrowed(typing: Any, value: Any) -> Any:
    """Return the value with its arrays marked as unowned, so that nothing counts or frees them."""

    def disown(context: Any, builder: Any, kind: Any, item: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, item)
            array.meminfo = array.meminfo.type(None)
            array.parent = array.parent.type(None)
            return array._getvalue()
        if isinstance(kind, types.BaseTuple):
            parts = [builder.extract_value(item, i) for i in range(len(kind))]
            parts = [disown(context, builder, *pair) for pair in zip(kind, parts, strict=True)]
            return context.make_tuple(builder, kind, parts)
        return item

    return value(value), lambda context, builder, _, values: disown(
        context, builder, value, values[0]
    )


@cache
def _wrappers(kind: Any) -> tuple[Any, Any]:
    name = compiler.digest(str(kind).encode())
    _STORED[name] = kind

    def store(address: int, context: tuple) -> None:
        _store(address, _borrowed(context))

    def logp(n: int, u: Any, gradient: Any, value: Any, context: Any) -> int:
        address, centre, scale, data = _load(context, name)
        z = centre.copy()
        for i in range(len(z)):
            for j in range(len(z)):
                z[i] += scale[i, j] * u[j]
        try:
            (result,) = _call(address, (z,) + data)  # noqa: RUF005
        except Exception:
            return _RECOVERABLE
        value[0] = total = result[0]
        for j in range(len(z)):
            gradient[j] = 0.0
        for i in range(len(z)):
            total += result[1 + i]
            for j in range(len(z)):
                gradient[j] += scale[i, j] * result[1 + i]
        return 0 if np.isfinite(total) else _RECOVERABLE

    return compiler.compiled(store, name), compiler.c_function(logp, name, _LOGP)


@cache
def _identity() -> Any:
    def expand(n: int, n_out: int, u: Any, out: Any, context: Any) -> int:
        for i in range(n):
            out[i] = u[i]
        return 0

    return compiler.c_function(expand, "", _EXPAND)
