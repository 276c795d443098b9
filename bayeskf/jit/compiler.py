"""Compile a kernel once, keep it on disk, and call it from other compiled code by address.

Numba links a callee into each caller and optimises it again. A PyTensor graph wraps an op four
deep, so a kernel called the ordinary way would be compiled five times for every model.
"""

import hashlib
import operator
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

# No fast-math. NaN and -inf carry meaning here, and even fusing a * b + c at the compiler's choice
# rounds fresh and cached code differently, which changes a seed's draws. Hot loops call `fma`.
_ARITHMETIC = {"error_model": "numpy"}
_LOCK = threading.RLock()

# Helpers never allocate, so they can do without reference counts.
helper = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **_ARITHMETIC)
inlined = numba.njit(
    no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, forceinline=True, **_ARITHMETIC
)
allocating = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_ARITHMETIC)


def digest(content: bytes) -> str:
    """Return a short name for this content."""
    return hashlib.sha256(content).hexdigest()[:10]


@cache
def _source_digest() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return digest(sources)


def _cached(decorator: Callable, function: Callable, variant: str) -> Any:
    # Numba names cache files and symbols after the function, and looks for changes in its own
    # file alone. So the name tells variants apart, and changes when any helper does.
    function.__qualname__ = f"{function.__name__}{variant}_{_source_digest()}"
    try:
        return decorator(cache=True, **_ARITHMETIC)(function)
    except RuntimeError:  # no writable folder for the cache
        return decorator(**_ARITHMETIC)(function)


def compiled(function: Callable, variant: str = "", *signature: Any) -> Any:
    """Return ``function`` compiled, cached on disk and free of the interpreter lock."""
    return _cached(
        partial(numba.njit, *signature, nogil=True, no_cfunc_wrapper=True), function, variant
    )


def c_function(function: Callable, variant: str, signature: Any) -> Any:
    """Return ``function`` compiled for callers in C, and cached on disk."""
    return _cached(partial(numba.cfunc, signature), function, variant)


def address_of(function: Any, arguments: tuple) -> int:
    """Return where a compiled function's body for these argument types starts."""
    body = function.overloads[arguments]
    return int(body.library.get_pointer_to_function(body.fndesc.llvm_func_name))


def _read_only(dtype: Any, ndim: int) -> Any:
    return types.Array(dtype, ndim, "C", readonly=True)


def floats(*ndims: int) -> list[Any]:
    """Return the types of float64 kernel arguments with these numbers of dimensions."""
    return [_read_only(types.float64, ndim) for ndim in ndims]


def indices(*ndims: int) -> list[Any]:
    """Return the types of int32 kernel arguments with these numbers of dimensions."""
    return [_read_only(types.int32, ndim) for ndim in ndims]


def _kernel_signature(tables: Sequence[Any], data: Sequence[Any]) -> Any:
    grads = types.Tuple([types.Array(types.float64, table.ndim, "C") for table in tables])
    result = types.Tuple([types.float64[::1], grads, types.UniTuple(types.float64[:, ::1], 2)])
    groups = [types.Tuple([_read_only(a.dtype, a.ndim) for a in group]) for group in (tables, data)]
    return result(*groups, types.boolean)


@dataclass(frozen=True)
class Kernel:
    """A compiled likelihood: callable from Python, by address, or by symbol."""

    run: Callable
    address: int
    symbol: str


def kernel(function: Callable, variant: str, tables: list[Any], data: list[Any]) -> Kernel:
    """Compile a likelihood kernel and publish it under a symbol."""
    with _LOCK:
        signature = _kernel_signature(tables, data)
        run = compiled(function, variant, signature)
        address = address_of(run, signature.args)
        # Compiled graphs call it by this name, so they outlive any change that keeps the signature.
        symbol = f"bayeskf_{function.__name__}{variant}_{digest(str(signature).encode())}"
        llvmlite.binding.add_symbol(symbol, address)
        return Kernel(run, address, symbol)


def emit_call(context: Any, builder: Any, target: Any, signature: Any, values: Any) -> Any:
    """Emit a call to a Numba function at an address, or at a symbol given as text."""
    convention = context.call_conv
    kind = convention.get_function_type(signature.return_type, signature.args)
    if isinstance(target, str):
        callee = cgutils.get_or_insert_function(builder.module, kind, target)
    else:
        callee = builder.inttoptr(target, kind.as_pointer())
    status, result = convention.call_function(
        builder, callee, signature.return_type, signature.args, values
    )
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


@intrinsic(prefer_literal=True)
def call_kernel(typing: Any, target: Any, tables: Any, data: Any, gradient: Any) -> Any:
    """In compiled code, run the kernel at an address or a symbol."""
    if any(array.layout != "C" for array in (*tables, *data)):
        return None
    inner = _kernel_signature(tables, data)
    symbol = target.literal_value if isinstance(target, types.StringLiteral) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit_call(context, builder, symbol or values[0], inner, values[1:])

    return inner.return_type(target if symbol else types.int64, *inner.args), generate


def contiguous(arrays: tuple) -> tuple:
    """Return the arrays in C order. Works in compiled code too."""
    return tuple(np.ascontiguousarray(array) for array in arrays)


@intrinsic
def draw_of(typing: Any, arrays: Any, draw: Any) -> Any:
    """In compiled code, return ``tuple(array[draw] for array in arrays)``."""
    rows = types.Tuple([array.copy(ndim=array.ndim - 1) for array in arrays])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        items = []
        for position, (array, row) in enumerate(zip(arrays, rows, strict=True)):
            getitem = context.get_function(operator.getitem, row(array, types.intp))
            items.append(getitem(builder, [builder.extract_value(values[0], position), values[1]]))
        return context.make_tuple(builder, rows, items)

    return rows(arrays, types.intp), generate


@overload(contiguous)
def _contiguous(arrays):  # type: ignore[no-untyped-def]  # Numba compares annotations
    if all(array.layout == "C" for array in arrays):
        return lambda arrays: arrays
    if len(arrays) == 1:
        return lambda arrays: (np.ascontiguousarray(arrays[0]),)
    return lambda arrays: contiguous(arrays[:1]) + contiguous(arrays[1:])
