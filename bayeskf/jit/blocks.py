"""Matrices whose size is known only at run time, cut from one buffer and worked in lanes.

A block's rows are padded to a whole number of lanes. The padding may hold anything, because no sum
runs over it. Where a caller's sizes are constants, these loops unroll once they are inlined.
"""

import math
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from bayeskf.jit.compiler import inlined
from bayeskf.jit.lanes import WIDTH, fused, read, write, zero_lanes
from bayeskf.jit.matrices import Array

# A Cholesky pivot this far below its diagonal entry is rounding error.
_ROUNDING = 1e-14
_CACHE_LINE = 64  # bytes

# A helper that counts no references cannot return a view, so these are pasted into their callers.
viewing = njit(inline="always")


@inlined
def padded(n: int) -> int:
    """Return the width of a block with n columns."""
    return (n + WIDTH - 1) & -WIDTH


@intrinsic
def block(typing: Any, buffer: Any, offset: Any, rows: Any, width: Any) -> Any:
    """Return a matrix that begins ``offset`` numbers into a buffer, which must outlive it."""
    kind, size = buffer.copy(ndim=2, layout="C"), buffer.dtype.bitwidth // 8

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(buffer)(context, builder, values[0])
        array, itemsize = context.make_array(kind)(context, builder), cgutils.intp_t(size)
        context.populate_array(
            array,
            data=builder.gep(source.data, [values[1]]),
            shape=list(values[2:]),
            strides=[builder.mul(values[3], itemsize), itemsize],
            itemsize=itemsize,
            meminfo=None,
        )
        return array._getvalue()

    return kind(buffer, types.intp, types.intp, types.intp), generate


@intrinsic
def _prefetch(typing: Any, buffer: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source = context.make_array(buffer)(context, builder, values[0])
        address = builder.bitcast(builder.gep(source.data, [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])

    return types.none(buffer, types.intp), generate


@inlined
def prefetch(buffer: Array, start: int, stop: int) -> None:
    """Say that these entries will soon be read. A processor cannot foresee a walk backwards."""
    for offset in range(start, stop, _CACHE_LINE // block(buffer, 0, 0, 0).itemsize):
        _prefetch(buffer, offset)


@viewing
def top(A: Array, rows: int) -> Array:
    """Return the first rows of a block."""
    return block(A, 0, rows, A.shape[1])


@inlined
def clear(A: Array) -> None:
    """Set a block to zero."""
    for i in range(len(A)):
        for j in range(0, A.shape[1], WIDTH):
            write(A, i, j, zero_lanes())


@inlined
def assign(A: Array, scale: float, out: Array) -> None:
    """Write scale A."""
    for i in range(len(out)):
        for j in range(0, out.shape[1], WIDTH):
            write(out, i, j, scale * read(A, i, j))


@inlined
def transpose(A: Array, out: Array) -> None:
    """Write as many columns of A as ``out`` has rows."""
    for i in range(len(out)):
        for j in range(len(A)):
            out[i, j] = A[j, i]


@inlined
def multiply(A: Array, B: Array, out: Array) -> None:
    """Write A B. A may be any array that is large enough, such as a transpose."""
    for j in range(0, out.shape[1], WIDTH):
        for i in range(len(out)):
            total = zero_lanes()
            for k in range(len(B)):
                total = fused(A[i, k], read(B, k, j), total)
            write(out, i, j, total)


@inlined
def add_multiple(A: Array, B: Array, scale: float, out: Array) -> None:
    """Add scale A B."""
    for j in range(0, out.shape[1], WIDTH):
        for i in range(len(out)):
            total = zero_lanes()
            for k in range(len(B)):
                total = fused(A[i, k], read(B, k, j), total)
            write(out, i, j, fused(scale, total, read(out, i, j)))


@inlined
def cross_product(A: Array, B: Array, out: Array) -> None:
    """Write A' B for two tall blocks. The buffer of ``out`` must have room for padded rows."""
    for j in range(0, B.shape[1], WIDTH):
        for i in range(0, A.shape[1], WIDTH):
            a = b = c = d = zero_lanes()
            for k in range(len(B)):
                row = read(B, k, j)
                a, b = fused(A[k, i], row, a), fused(A[k, i + 1], row, b)
                c, d = fused(A[k, i + 2], row, c), fused(A[k, i + 3], row, d)
            write(out, i, j, a)
            write(out, i + 1, j, b)
            write(out, i + 2, j, c)
            write(out, i + 3, j, d)


@inlined
def factorize(A: Array, R: Array, X: Array) -> float:
    """Write an upper factor, R' R = A, of a semi-definite A, and return its determinant's log.

    X becomes R'^-1 X, and may have no rows. A row whose pivot vanishes is zero in both.
    """
    assign(A, 1.0, R)
    logarithm, determinant = 0.0, 1.0
    for k in range(len(R)):
        pivot = R[k, k]
        inverse = 0.0 if pivot <= _ROUNDING * A[k, k] else 1.0 / pivot  # NaN must spread
        for i in range(k + 1, len(R)):
            _add_row(R, k, -R[k, i] * inverse, i)
            if len(X):
                _add_row(X, k, -R[k, i] * inverse, i)
        scale = math.sqrt(inverse)
        for j in range(0, R.shape[1], WIDTH):
            write(R, k, j, scale * read(R, k, j))
            if len(X):
                write(X, k, j, scale * read(X, k, j))
        determinant *= pivot
        if len(X) and not 1e-100 < determinant < 1e100:
            logarithm, determinant = logarithm + math.log(determinant), 1.0
    return logarithm + math.log(determinant) if len(X) else 0.0


@inlined
def _add_row(A: Array, source: int, scale: float, target: int) -> None:
    for j in range(0, A.shape[1], WIDTH):
        write(A, target, j, fused(scale, read(A, source, j), read(A, target, j)))
