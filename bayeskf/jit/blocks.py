"""Matrices whose size is known only at run time, cut from one buffer and worked in vectors.

A block's rows are padded to a multiple of four numbers. The padding may hold anything, because no
sum runs over it. Where a caller's sizes are constants, these loops unroll once they are inlined.
"""

import math
from collections.abc import Callable

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from bayeskf.jit.arithmetic import arithmetic
from bayeskf.jit.arrays import view
from bayeskf.jit.compiler import inlined
from bayeskf.jit.emitting import Builder, Context, Intrinsic, Kind, Operands, Signature, Value, call
from bayeskf.jit.matrices import Array
from bayeskf.jit.vectors import DRAWS, LANES, WIDTH, everywhere, where, widest

# A Cholesky pivot this far below its diagonal entry is rounding error.
_ROUNDING = 1e-14
_CACHE_LINE = 64  # bytes

# A helper that counts no references cannot return a view, so these are pasted into their callers.
viewing = njit(inline="always")


@arithmetic
def padded(n: int) -> int:
    """Return the width of a block with n columns."""
    return (n + WIDTH - 1) & -WIDTH


@intrinsic
def block(typing: object, buffer: Kind, offset: Kind, rows: Kind, width: Kind) -> Intrinsic:
    """Return a matrix that begins ``offset`` numbers into a buffer, which must outlive it."""
    kind = buffer.copy(ndim=2, layout="C")

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        source = context.make_array(buffer)(context, builder, values[0])
        return view(context, builder, kind, builder.gep(source.data, [values[1]]), list(values[2:]))

    return kind(buffer, types.intp, types.intp, types.intp), generate


@intrinsic
def _prefetch(typing: object, buffer: Kind, offset: Kind) -> Intrinsic:
    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> None:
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


@intrinsic
def loops_are_short(typing: object) -> Intrinsic:
    """Tell LLVM to leave the calling function's loops of unknown length as they are.

    It would give each a vector copy and unrolled ones, which a handful of turns never reach. They
    take most of the time to compile, and crowd the rest out of the processor's cache.
    """

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> None:
        builder.function.attributes.add("noimplicitfloat")
        if builder.module.triple.startswith("x86_64"):  # llvmlite knows no attribute with a value
            set.add(builder.function.attributes, '"tune-cpu"="generic"')

    return types.none(), generate


@viewing
def top(A: Array, rows: int) -> Array:
    """Return the first rows of a block."""
    return block(A, 0, rows, A.shape[1])


def _together(entry: Kind) -> int:
    return 1 if entry == DRAWS else WIDTH


@intrinsic
def _rows_together(typing: object, out: Kind) -> Intrinsic:
    """Return how many rows a product takes at once, so that its sums do not wait in turn."""
    return types.intp(out), lambda *_: cgutils.intp_t(_together(out.dtype))


class _Rows:
    """Emits the arithmetic of four neighbouring entries of a row."""

    def __init__(
        self, context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> None:
        self.context, self.builder, self.kinds, self.values = (
            context,
            builder,
            signature.args,
            values,
        )
        self.entry = signature.args[0].dtype
        self.lanes = widest(self.entry, LANES)

    def array(self, position: int) -> Value:
        kind = self.kinds[position]
        return self.context.make_array(kind)(self.context, self.builder, self.values[position])

    def address(self, position: int, *index: Value) -> Value:
        arguments = self.kinds[position], self.array(position), index
        return cgutils.get_item_pointer(self.context, self.builder, *arguments, wraparound=False)

    def four(self, position: int, *index: Value) -> Value:
        return self.builder.bitcast(self.address(position, *index), self.lanes.llvm.as_pointer())

    def add(self, total: Value, scale: Value, x: Value) -> Value:
        """Return total + scale x, where None stands for a total of zero."""
        scales = self.context.cast(self.builder, scale, self.entry, self.lanes)
        if total is None:
            return self.builder.fmul(scales, x)
        return call(self.builder, "fmuladd", scales, x, total)

    def following(self, first: Value) -> list[Value]:
        """Return `_rows_together` rows of the first array from one on, or that one again."""
        builder, count = self.builder, self.builder.extract_value(self.array(0).shape, 0)
        rows = [builder.add(first, cgutils.intp_t(k)) for k in range(1, _together(self.entry))]
        return [
            first,
            *(builder.select(builder.icmp_signed("<", i, count), i, first) for i in rows),
        ]

    def columns(self, position: int) -> Value:
        """Return a loop over the first of each four columns."""
        width = self.builder.extract_value(self.array(position).shape, 1)
        return cgutils.for_range_slice(
            self.builder, cgutils.intp_t(0), width, cgutils.intp_t(WIDTH)
        )


def _row_operations(adds: bool) -> tuple[Callable, Callable]:
    """Return the two operations on a row of ``out``, which either add to it or replace it."""

    @intrinsic
    def multiple(typing: object, out: Kind, i: Kind, scale: Kind, A: Kind, k: Kind) -> Intrinsic:
        """Give row i scale times row k of A."""

        def generate(
            context: Context, builder: Builder, signature: Signature, values: Operands
        ) -> None:
            rows, (_, i, scale, _, k) = _Rows(context, builder, signature, values), values
            with rows.columns(0) as (j, _):
                target, x = rows.four(0, i, j), builder.load(rows.four(3, k, j), align=8)
                before = builder.load(target, align=8) if adds else None
                builder.store(rows.add(before, scale, x), target, align=8)

        return types.none(out, types.intp, out.dtype, A, types.intp), generate

    @intrinsic
    def product(typing: object, out: Kind, i: Kind, scale: Kind, A: Kind, B: Kind) -> Intrinsic:
        """Give `_rows_together` rows from i on scale times those of A B."""

        def generate(
            context: Context, builder: Builder, signature: Signature, values: Operands
        ) -> None:
            rows, (_, first, scale, _, _) = _Rows(context, builder, signature, values), values
            own, vector = rows.following(first), rows.lanes.llvm
            totals = [cgutils.alloca_once(builder, vector) for _ in own]
            with rows.columns(0) as (j, _):
                for total in totals:
                    builder.store(vector([-0.0] * vector.count), total)
                with cgutils.for_range(builder, builder.extract_value(rows.array(4).shape, 0)) as k:
                    x = builder.load(rows.four(4, k.index, j), align=8)
                    for i, total in zip(own, totals, strict=True):
                        a = builder.load(rows.address(3, i, k.index))
                        builder.store(rows.add(builder.load(total), a, x), total)
                targets = [rows.four(0, i, j) for i in own]
                before = [builder.load(x, align=8) if adds else None for x in targets]
                for target, old, total in zip(targets, before, totals, strict=True):
                    builder.store(rows.add(old, scale, builder.load(total)), target, align=8)

        return types.none(out, types.intp, out.dtype, A, B), generate

    return multiple, product


_set_row, _set_product = _row_operations(adds=False)
_add_row, _add_product = _row_operations(adds=True)


@inlined
def clear(A: Array) -> None:
    """Set a block to zero."""
    for i in range(len(A)):
        for j in range(A.shape[1]):
            A[i, j] = 0.0


@inlined
def assign(A: Array, scale: float, out: Array) -> None:
    """Write scale A."""
    for i in range(len(out)):
        _set_row(out, i, scale, A, i)


@inlined
def transpose(A: Array, out: Array) -> None:
    """Write as many columns of A as ``out`` has rows."""
    for i in range(len(out)):
        for j in range(len(A)):
            out[i, j] = A[j, i]


@inlined
def multiply(A: Array, B: Array, out: Array) -> None:
    """Write A B. A may be any array that is large enough, such as a transpose."""
    for i in range(0, len(out), _rows_together(out)):
        _set_product(out, i, 1.0, A, B)


@inlined
def add_multiple(A: Array, B: Array, scale: float, out: Array) -> None:
    """Add scale A B."""
    for i in range(0, len(out), _rows_together(out)):
        _add_product(out, i, scale, A, B)


@inlined
def in_range(logarithm: float, product: float) -> tuple[float, float]:
    """Move a running product into a sum of logs if it is near to overflowing or to vanishing."""
    if not everywhere((product > 1e-100) * (product < 1e100)):
        logarithm, product = logarithm + math.log(product), 1.0
    return logarithm, product


@inlined
def factorize(A: Array, R: Array, X: Array) -> float:
    """Write an upper factor, R' R = A, of a semi-definite A, and return its determinant's log.

    X becomes R'^-1 X, and may have no rows. A row whose pivot vanishes is zero in both.
    """
    assign(A, 1.0, R)
    logarithm, determinant = 0.0, 1.0
    for k in range(len(R)):
        pivot = R[k, k]
        inverse = where(pivot <= _ROUNDING * A[k, k], 0.0, 1.0 / pivot)  # NaN must spread
        for i in range(k + 1, len(R)):
            _add_row(R, i, -R[k, i] * inverse, R, k)
            if len(X):
                _add_row(X, i, -R[k, i] * inverse, X, k)
        _set_row(R, k, math.sqrt(inverse), R, k)
        if len(X):
            _set_row(X, k, math.sqrt(inverse), X, k)
        if len(X):
            logarithm, determinant = in_range(logarithm, determinant * pivot)
    return logarithm + math.log(determinant) if len(X) else 0.0
