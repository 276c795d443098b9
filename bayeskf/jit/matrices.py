"""Matrices of a size known at compile time, and the little algebra that the kernels share.

A size travels as a tuple of that length, so that it is part of the type. Arrays made from it
live on the stack; their loops unroll and their entries stay in registers.
"""

import math
from collections.abc import Callable

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayeskf.jit.compiler import inlined
from bayeskf.jit.emitting import Builder, Context, Intrinsic, Kind, Operands, Signature, Value
from bayeskf.jit.vectors import fma, where

Array = np.ndarray
Size = tuple[int, ...]

LOG_2PI = math.log(2 * math.pi)
# A Cholesky pivot this far below its diagonal entry is rounding error.
_ROUNDING = 1e-15
# An innovation variance this far below the prediction's scale is too: the density is undefined.
SINGULAR = 1e-24
_ALIGNMENT = 32  # bytes, so that lanes may be cut from any array


def size(n: int) -> Size:
    """Return the token of a compile-time size."""
    return (0,) * n


@intrinsic
def extent(typing: object, n: Kind) -> Intrinsic:
    """Return the size that a token stands for, or a whole number as it is."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        known = isinstance(n, types.BaseTuple)
        return context.get_constant(types.intp, len(n)) if known else values[0]

    return types.intp(n if isinstance(n, types.BaseTuple) else types.intp), generate


def zeros_on_stack(shape: tuple[int, ...], dtype: Kind = types.float64) -> tuple[Kind, Callable]:
    """Return the type and the code of an intrinsic that makes an array on the stack."""
    kind = types.Array(dtype, len(shape), "C")

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        count, item = math.prod(shape), context.get_data_type(dtype)
        itemsize = context.get_abi_sizeof(item)
        data = cgutils.alloca_once(builder, item, size=count)
        data.align = max(itemsize, _ALIGNMENT)
        cgutils.memset(builder, data, context.get_constant(types.intp, itemsize * count), 0)
        array = context.make_array(kind)(context, builder)
        strides = [itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        context.populate_array(
            array,
            data=data,
            shape=[context.get_constant(types.intp, n) for n in shape],
            strides=[context.get_constant(types.intp, n) for n in strides],
            itemsize=itemsize,
            meminfo=None,
        )
        return array._getvalue()

    return kind, generate


@intrinsic
def vector(typing: object, n: Kind) -> Intrinsic:
    """Return n zeros that last until the calling function returns."""
    kind, generate = zeros_on_stack((len(n),))
    return kind(n), generate


@intrinsic
def matrix(typing: object, n: Kind) -> Intrinsic:
    """Return n by n zeros that last until the calling function returns."""
    kind, generate = zeros_on_stack((len(n), len(n)))
    return kind(n), generate


@intrinsic
def vector_as(typing: object, like: Kind, n: Kind) -> Intrinsic:
    """Return a `vector` with an array's type of entry."""
    kind, generate = zeros_on_stack((len(n),), like.dtype)
    return kind(like, n), generate


@intrinsic
def matrix_as(typing: object, like: Kind, n: Kind) -> Intrinsic:
    """Return a `matrix` with an array's type of entry."""
    kind, generate = zeros_on_stack((len(n), len(n)), like.dtype)
    return kind(like, n), generate


@inlined
def cholesky(A: Array, C: Array, n: Size | int) -> None:
    """Write a lower factor, C C' = A, of the leading block of a semi-definite A."""
    for j in range(extent(n)):
        pivot = A[j, j]
        for k in range(j):
            pivot = fma(-C[j, k], C[j, k], pivot)
            C[k, j] = 0.0
        vanishes = pivot <= _ROUNDING * A[j, j]  # false for NaN, which must spread
        C[j, j] = where(vanishes, 0.0, math.sqrt(pivot))
        scale = where(vanishes, 0.0, 1.0 / C[j, j])
        for i in range(j + 1, extent(n)):
            entry = A[i, j]
            for k in range(j):
                entry = fma(-C[i, k], C[j, k], entry)
            C[i, j] = entry * scale


@inlined
def decompose(A: Array, C: Array, D: Array, n: Size) -> None:
    """Write A = C diag(D) C' for a semi-definite A, below the unit diagonal of C alone."""
    CD = matrix(n)
    for j in range(len(n)):
        for i in range(j, len(n)):
            CD[i, j] = A[i, j]
            for k in range(j):
                CD[i, j] = fma(-CD[i, k], C[j, k], CD[i, j])
        vanishes = CD[j, j] <= _ROUNDING * A[j, j]
        D[j] = 0.0 if vanishes else CD[j, j]
        scale = 0.0 if vanishes else 1.0 / CD[j, j]
        for i in range(j + 1, len(n)):
            C[i, j] = CD[i, j] * scale


@inlined
def symmetric_product(A: Array, B: Array, out: Array, n: Size) -> None:
    """Write A B, which is known to be symmetric."""
    for i in range(len(n)):
        for j in range(i + 1):
            total = A[i, 0] * B[0, j]
            for k in range(1, len(n)):
                total = fma(A[i, k], B[k, j], total)
            out[i, j] = out[j, i] = total


@inlined
def product(A: Array, B: Array, out: Array, n: Size) -> None:
    """Write A B. Pass ``A.T`` for a transpose."""
    for i in range(len(n)):
        for j in range(len(n)):
            total = A[i, 0] * B[0, j]
            for k in range(1, len(n)):
                total = fma(A[i, k], B[k, j], total)
            out[i, j] = total


@inlined
def add_product(A: Array, x: Array, scale: float, out: Array, n: Size) -> None:
    """Add scale A x."""
    for i in range(len(n)):
        total = A[i, 0] * x[0]
        for k in range(1, len(n)):
            total = fma(A[i, k], x[k], total)
        out[i] = fma(scale, total, out[i])


@inlined
def dot(x: Array, y: Array, n: Size | int) -> float:
    """Return the inner product of the first n entries."""
    total = 0.0
    for k in range(extent(n)):
        total = fma(x[k], y[k], total)
    return total


@inlined
def copy_moments(a: Array, P: Array, a_out: Array, P_out: Array, n: Size | int) -> None:
    """Copy the leading n entries of a vector, and the leading block of a matrix."""
    for i in range(extent(n)):
        a_out[i] = a[i]
        for j in range(extent(n)):
            P_out[i, j] = P[i, j]


@inlined
def store_moments(a: Array, P: Array, flat: Array, n: int) -> None:
    """Write the leading n entries of a vector, and then the leading block of a matrix, in a row."""
    for i in range(n):
        flat[i] = a[i]
        for j in range(n):
            flat[np.uintp(n + i * n + j)] = P[i, j]


@inlined
def fetch_moments(flat: Array, a: Array, P: Array, n: int) -> None:
    """Read what `store_moments` wrote."""
    for i in range(n):
        a[i] = flat[i]
        for j in range(n):
            P[i, j] = flat[np.uintp(n + i * n + j)]
