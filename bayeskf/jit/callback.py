"""A log density and its gradient as a C function, so that no Python runs in a sampler's loop.

The function runs a tape from the coordinates to the log prior and a kernel's tables, then the
kernel, then the tape in reverse. It is compiled once for each family of kernels.
"""

import ctypes
from collections.abc import Iterator
from functools import cache

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from bayeskf.jit import compiler
from bayeskf.jit.arrays import empty, view, zeros
from bayeskf.jit.compiler import Kernel, call_kernel, contiguous
from bayeskf.jit.emitting import Builder, Context, Intrinsic, Kind, Operands, Signature, Value
from bayeskf.jit.matrices import Array
from bayeskf.jit.tape import Tape, forward, register_count, reverse

_POINTER = types.CPointer(types.float64)
_DENSITY = types.int64(types.uint64, _POINTER, _POINTER, _POINTER, types.voidptr)
_COPY = types.int64(types.uint64, types.uint64, _POINTER, _POINTER, types.voidptr)
_FROM_PYTHON = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
_UNDEFINED = 4  # a positive code makes nutpie count a divergence and go on


class NativeDensity:
    """The density of u, where the tape's inputs are centre + scale u, or u if those are empty.

    Parameters
    ----------
    tape : Tape
        Its outputs are the log prior, and then arrays in the shapes of ``tables``.

    Attributes
    ----------
    function : Numba cfunc
        ``function(size, u, gradient, value, context)``, which is what nutpie calls.
    context : array
        The addresses and shapes of all that the function reads.
    """

    def __init__(
        self, kernel: Kernel, tape: Tape, tables: tuple, data: tuple, centre: Array, scale: Array
    ) -> None:
        arrays = np.array(centre), np.array(scale, order="C")
        self._parts = (
            kernel.address,
            tape,
            tables,
            contiguous(data),
            *arrays,
        )  # the context points into these
        self.context = np.array(list(_words(self._parts)), np.int64)
        self.function = _compiled(types.Tuple([numba.typeof(x) for x in self._parts]))
        self._call = _FROM_PYTHON(self.function.address)

    def __call__(self, u: Array) -> tuple[float, Array]:
        """Return the value and the gradient; -inf and zeros where either is undefined."""
        n = len(u)
        memory = np.empty(2 * n + 1)
        memory[:n], start = u, memory.ctypes.data
        if self._call(n, start, start + 8 * n, start + 16 * n, self.context.ctypes.data):
            return -np.inf, np.zeros(n)
        return float(memory[-1]), memory[n:-1]

    def at_rows(self, u: Array) -> tuple[Array, Array]:
        """Return the same for each row, free of the interpreter lock."""
        u = np.array(u, float, order="C")
        values, gradients = np.empty((len(u), 1)), np.empty(u.shape)
        compiler.run(_over_rows, self.function.address, u, gradients, values, self.context)
        return values[:, 0], gradients


def _over_rows(address: int, u: Array, gradients: Array, values: Array, context: Array) -> None:
    for row in range(len(u)):
        if _call_density(address, u.shape[1], (u[row], gradients[row], values[row], context)):
            values[row, 0] = -np.inf
            for j in range(u.shape[1]):
                gradients[row, j] = 0.0


@intrinsic
def _call_density(typing: object, address: Kind, n: Kind, arrays: Kind) -> Intrinsic:
    """Call the C function at an address with a size, and the addresses of some arrays."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        items = zip(arrays, cgutils.unpack_tuple(builder, values[2]), strict=True)
        arguments = [
            values[1],
            *(context.make_array(k)(context, builder, x).data for k, x in items),
        ]
        kind = ir.FunctionType(cgutils.intp_t, [x.type for x in arguments])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)

    return types.int64(types.intp, types.intp, arrays), generate


def _words(value: tuple | Array | int) -> Iterator[int]:
    if isinstance(value, tuple):
        for item in value:
            yield from _words(item)
    elif isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise ValueError("Compiled code reads arrays in C order.")
        yield from (value.ctypes.data, *value.shape)
    else:
        yield value


@intrinsic
def _read_context(typing: object, pointer: Kind, kind: Kind) -> Intrinsic:
    """Invert `_words`."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        start = builder.bitcast(values[0], cgutils.intp_t.as_pointer())
        words = (builder.load(builder.gep(start, [cgutils.intp_t(k)])) for k in range(2**16))

        def read(part: Kind) -> Value:
            if isinstance(part, types.BaseTuple):
                return context.make_tuple(builder, part, [read(item) for item in part])
            if isinstance(part, types.Array):
                data = builder.inttoptr(next(words), cgutils.voidptr_t)
                return view(context, builder, part, data, [next(words) for _ in range(part.ndim)])
            return next(words)

        return read(kind.instance_type)

    return kind.instance_type(pointer, kind), generate


def _laid_out(
    context: Context, builder: Builder, signature: Signature, values: Operands
) -> Iterator[tuple]:
    """Yield each array of a tuple, with its place if all stood in a row in a flat array."""
    flat = context.make_array(signature.args[1])(context, builder, values[1])
    place = builder.gep(flat.data, [values[2]])
    for position, kind in enumerate(signature.args[0]):
        array = context.make_array(kind)(
            context, builder, builder.extract_value(values[0], position)
        )
        yield kind, array, place
        place = builder.gep(place, [array.nitems])


@intrinsic
def _views_like(typing: object, arrays: Kind, flat: Kind, start: Kind) -> Intrinsic:
    """Return ``flat[start:]`` cut into arrays of these shapes. They do not keep it alive."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        views = [
            view(context, builder, kind, place, cgutils.unpack_tuple(builder, array.shape))
            for kind, array, place in _laid_out(context, builder, signature, values)
        ]
        return context.make_tuple(builder, arrays, views)

    return arrays(arrays, flat, types.intp), generate


@intrinsic
def _copy_into(typing: object, arrays: Kind, flat: Kind, start: Kind) -> Intrinsic:
    """Copy the arrays, one after another, into ``flat[start:]``."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> None:
        for _, array, place in _laid_out(context, builder, signature, values):
            cgutils.raw_memcpy(builder, place, array.data, array.nitems, 8)

    return types.none(arrays, flat, types.intp), generate


@cache
def _compiled(kind: Kind) -> CFunc:
    def log_density(n: int, u: Array, gradient: Array, value: Array, context: object) -> int:
        kernel, tape, tables, data, centre, scale = _read_context(context, kind)
        size, count = np.intp(n), register_count(tape)
        z, r, slopes, d = empty(size), empty(count), empty(count), zeros(count)
        for i in range(size):
            z[i] = centre[i] if len(centre) else u[i]
            for j in range(len(centre)):
                z[i] += scale[i, j] * u[j]
        forward(tape, z, r, slopes)
        prior = tape.instructions[len(tape.instructions) - 1, 2]
        terms, grads, _ = call_kernel(kernel, _views_like(tables, r, prior + 1), data, True)
        _copy_into(grads, d, prior + 1)
        d[prior], total = 1.0, r[prior]
        reverse(tape, r, slopes, d)
        for t in range(len(terms)):
            total += terms[t]
        value[0] = total
        for j in range(size):
            gradient[j] = 0.0 if len(centre) else d[j]
        for i in range(size):
            total += d[i]
            for j in range(len(centre)):
                gradient[j] += scale[i, j] * d[i]
        return 0 if abs(total) < np.inf else _UNDEFINED

    return compiler.c_function(log_density, _DENSITY, "the sampler's log density")


def copy_function() -> CFunc:
    """Return the C function with which nutpie stores a draw as it is."""

    def copy(n: int, n_out: int, u: Array, out: Array, context: object) -> int:
        for i in range(n):
            out[i] = u[i]
        return 0

    return compiler.c_function(copy, _COPY)
