"""Compile a function once, keep it on disk, and call it from other compiled code by address.

Numba links a callee into each caller and optimises it again. A PyTensor graph wraps an op four
deep, so a kernel called the ordinary way would be compiled five times for every model.
"""

import gc
import operator
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from types import FunctionType
from typing import Any, TypeAlias

import llvmlite.binding
import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic, overload

from bayeskf.jit.cache import CheckedCache
from bayeskf.jit.emitting import Builder, Context, Intrinsic, Kind, Operands, Signature, Value
from bayeskf.jit.fingerprint import digest, fingerprint
from bayeskf.jit.linking import HelperCompiler

# One of a kernel's arguments: an array, or in a graph a tensor, or in a signature its type.
Table: TypeAlias = Any

# No fast-math. NaN and -inf carry meaning here, and even fusing a * b + c at the compiler's choice
# rounds fresh and cached code differently, which changes a seed's draws. Hot loops call `fma`.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_LOCK = threading.RLock()
_COMPILED: dict[tuple, Any] = {}

# Helpers can be called from compiled code alone. Those that never allocate count no references.
_HELPER = {"no_cpython_wrapper": True, "pipeline_class": HelperCompiler, **_OPTIONS}
INLINED = {"_nrt": False, "forceinline": True, **_HELPER}
helper = numba.njit(_nrt=False, **_HELPER)
inlined = numba.njit(**INLINED)
allocating = numba.njit(**_HELPER)


def announce(what: str) -> None:
    """Say on standard error what the user is waiting for."""
    if what and sys.stderr:
        print(f"bayeskf: compiling {what}. Later runs reuse it.", file=sys.stderr, flush=True)


@contextmanager
def _no_collections() -> Iterator[None]:
    """Pause the cycle collector, which would walk all of PyMC's objects again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _built(function: Callable, signature: Signature, what: str, build: Callable) -> Any:
    """Return ``build(function, cache)``, which runs once for each code, closure and signature."""
    key = function.__code__, signature, *(x.cell_contents for x in function.__closure__ or ())
    if key in _COMPILED:
        return _COMPILED[key]
    with _LOCK, _no_collections():
        if key not in _COMPILED:
            copy = FunctionType(
                function.__code__, function.__globals__, closure=function.__closure__
            )
            # Numba names symbols after the function, so no two pieces of code may share a name.
            contents = fingerprint(function, signature)
            copy.__qualname__ = f"{function.__name__}_{digest(contents)}"
            _COMPILED[key] = build(copy, CheckedCache(copy, partial(announce, what)))
        return _COMPILED[key]


def compiled(
    function: Callable, arguments: Sequence[Kind], what: str = "", **options: bool
) -> Dispatcher:
    """Return a function compiled for these types, cached on disk and free of the interpreter lock.

    ``what`` names it for the user, who is told if it has to be compiled.
    """

    def build(function: Callable, cache: CheckedCache) -> Any:
        dispatcher = numba.njit(function, nogil=True, **_OPTIONS, **options)
        dispatcher._cache = cache
        dispatcher.compile(tuple(arguments))
        dispatcher.disable_compile()
        return dispatcher

    return _built(function, tuple(arguments), what, build)


def run(function: Callable, *arguments: object, what: str = "") -> Any:
    """Call a function, compiled for these arguments' types."""
    kinds = function, *(_kind_of(x) for x in arguments)  # far quicker to find than Numba's types
    if kinds not in _COMPILED:
        _COMPILED[kinds] = compiled(function, [numba.typeof(x) for x in arguments], what)
    return _COMPILED[kinds](*arguments)


def _kind_of(value: object) -> object:
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.writeable
    return (type(value), *map(_kind_of, value)) if isinstance(value, tuple) else type(value)


def c_function(function: Callable, signature: Signature, what: str = "") -> CFunc:
    """Return a function compiled for callers in C, and cached on disk."""

    def build(function: Callable, cache: CheckedCache) -> Any:
        options = {"error_model": "numpy"}
        callback = CFunc(function, (signature.args, signature.return_type), {}, options)
        callback._cache = cache
        callback.compile()
        return callback

    return _built(function, signature, what, build)


def address_of(dispatcher: Dispatcher) -> int:
    """Return where the body of a result of `compiled` starts."""
    (body,) = dispatcher.overloads.values()
    return int(body.library.get_pointer_to_function(body.fndesc.llvm_func_name))


def _array(dtype: Kind, ndim: int) -> Kind:
    return types.Array(dtype, ndim, "C")


def floats(*ndims: int) -> list[Kind]:
    """Return the types of float64 kernel arguments with these numbers of dimensions."""
    return [_array(types.float64, ndim) for ndim in ndims]


def indices(*ndims: int) -> list[Kind]:
    """Return the types of int32 kernel arguments with these numbers of dimensions."""
    return [_array(types.int32, ndim) for ndim in ndims]


def _group(fields: Sequence[Kind]) -> Kind:
    """Return the Numba type of a tuple, named or not, whose items have these types."""
    return types.BaseTuple.from_types(list(fields), type(fields))


def _like(group: Kind, fields: Sequence[Kind]) -> Kind:
    """Return a Numba tuple type with the names of another, and these item types."""
    return types.BaseTuple.from_types(list(fields), getattr(group, "instance_class", None))


def _kernel_signature(tables: Kind, data: Kind) -> Signature:
    grads = _like(tables, [types.Array(types.float64, table.ndim, "C") for table in tables])
    result = types.Tuple([types.float64[::1], grads, types.UniTuple(types.float64[:, ::1], 2)])
    groups = [_like(group, [_array(a.dtype, a.ndim) for a in group]) for group in (tables, data)]
    return result(*groups, types.boolean)


@dataclass(frozen=True)
class Kernel:
    """A compiled likelihood, ``run(tables, data, gradient) -> (terms, grads, record)``.

    ``tables`` are float arrays that depend on the parameters, and ``data`` arrays that do not.
    ``terms`` is the log density of each date given the earlier ones, -inf where it is undefined.
    ``grads`` is the gradient of their sum for each table, or zeros unless ``gradient``.
    ``record`` is two matrices of by-products, which each kernel describes.
    """

    run: Callable
    address: int  # for compiled loops
    symbol: str  # for PyTensor's graphs; it changes whenever the kernel's code does


def kernel(function: Callable, what: str, tables: tuple, data: tuple) -> Kernel:
    """Compile a likelihood kernel whose arguments are named tuples of these array types."""
    signature = _kernel_signature(_group(tables), _group(data))
    dispatcher = compiled(function, signature.args, what)
    if (result := dispatcher.nopython_signatures[0].return_type) != signature.return_type:
        raise TypeError(f"A kernel must return {signature.return_type}, not {result}.")
    address, symbol = address_of(dispatcher), f"bayeskf_{dispatcher.py_func.__qualname__}"
    llvmlite.binding.add_symbol(symbol, address)
    return Kernel(dispatcher, address, symbol)


def emit_call(
    context: Context, builder: Builder, target: Value, signature: Signature, values: Operands
) -> Value:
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
def call_kernel(
    typing: object, target: Kind, tables: Kind, data: Kind, gradient: Kind
) -> Intrinsic:
    """In compiled code, run the kernel at an address or a symbol."""
    if any(array.layout != "C" for array in (*tables, *data)):
        return None
    inner = _kernel_signature(tables, data)
    symbol = target.literal_value if isinstance(target, types.StringLiteral) else None

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        return emit_call(context, builder, symbol or values[0], inner, values[1:])

    # Read-only arrays are passed as they are: a kernel writes to none of its arguments.
    address = target if symbol else types.int64
    return inner.return_type(address, tables, data, types.boolean), generate


def contiguous(arrays: Any) -> Any:
    """Return a named tuple's arrays as kernels take them; in compiled code, a plain tuple's."""
    return type(arrays)(*(np.require(array, requirements=["C", "W"]) for array in arrays))


@overload(contiguous)
def _contiguous(arrays):  # type: ignore[no-untyped-def]  # Numba compares annotations
    if all(array.layout == "C" for array in arrays):
        return lambda arrays: arrays
    if len(arrays) == 1:
        return lambda arrays: (np.ascontiguousarray(arrays[0]),)
    return lambda arrays: contiguous(arrays[:1]) + contiguous(arrays[1:])


@intrinsic
def draw_of(typing: object, arrays: Kind, draw: Kind) -> Intrinsic:
    """In compiled code, return a tuple with ``array[draw]`` in place of each array."""
    rows = _like(arrays, [array.copy(ndim=array.ndim - 1) for array in arrays])

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        items = []
        for position, (array, row) in enumerate(zip(arrays, rows, strict=True)):
            getitem = context.get_function(operator.getitem, row(array, types.intp))
            items.append(getitem(builder, [builder.extract_value(values[0], position), values[1]]))
        return context.make_tuple(builder, rows, items)

    return rows(arrays, types.intp), generate
