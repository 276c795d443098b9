"""Four numbers as one value, so that a kernel treats four contracts in each instruction.

LLVM does not vectorise loops that read and write tables by index. These are its portable vectors:
a processor with narrower registers splits them, and adds in the same order.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from bayeskf.jit.emitting import Builder, Context, Intrinsic, Kind, Operands, Signature, Value
from bayeskf.jit.matrices import zeros_on_stack

WIDTH = 4

Lanes = Any  # with + - *, in which a float stands for four copies of itself

_FLOATS, _INTEGERS, _FLAGS = (
    ir.VectorType(item, WIDTH) for item in (ir.DoubleType(), ir.IntType(32), ir.IntType(1))
)


class _Vector(types.Type):
    """The Numba type of an LLVM vector."""


_lanes, _mask = _Vector("lanes"), _Vector("mask")
_rows = types.UniTuple(types.intp, WIDTH)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _Vector) -> None:
        super().__init__(manager, kind, _FLOATS if kind == _lanes else _FLAGS)


def _shuffle(builder: Builder, a: Value, b: Value, order: list[int]) -> Value:
    return builder.shuffle_vector(a, b, _INTEGERS(order))


def _spread(builder: Builder, value: Value) -> Value:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.VectorType(value.type, WIDTH)(None)
    first = builder.insert_element(empty, value, cgutils.int32_t(0))
    return _shuffle(builder, first, empty, [0] * WIDTH)


def _call(builder: Builder, name: str, result: Value, *values: Value) -> Value:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _define(operation: Callable, instruction: str) -> None:
    pairs = (_lanes, _lanes), (_lanes, types.float64), (types.float64, _lanes)
    type_callable(operation)(lambda _: lambda a, b: _lanes if (a, b) in pairs else None)

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        return getattr(builder, instruction)(*(_spread(builder, value) for value in values))

    for pair in pairs:
        lower_builtin(operation, *pair)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@intrinsic
def fused(typing: object, a: Kind, b: Kind, c: Kind) -> Intrinsic:
    """Return a * b + c as lanes, in one instruction where the processor has it."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        return _call(builder, "llvm.fmuladd.v4f64", _FLOATS, *(_spread(builder, x) for x in values))

    return _lanes(*(x if x == _lanes else types.float64 for x in (a, b, c))), generate


@intrinsic
def total(typing: object, x: Kind) -> Intrinsic:
    """Return the sum of the lanes."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        x = values[0]
        for order in ([2, 3, 0, 1], [1, 0, 3, 2]):
            x = builder.fadd(x, _shuffle(builder, x, x, order))
        return builder.extract_element(x, cgutils.int32_t(0))

    return types.float64(_lanes), generate


@intrinsic
def zero_lanes(typing: object) -> Intrinsic:
    """Return lanes of zeros."""
    return _lanes(), lambda *_: _FLOATS(None)


@intrinsic
def lane_vector(typing: object, n: Kind) -> Intrinsic:
    """Return n lanes of zeros that last until the calling function returns."""
    kind, generate = zeros_on_stack((len(n),), _lanes)
    return kind(n), generate


@intrinsic
def lane_matrix(typing: object, n: Kind) -> Intrinsic:
    """Return n by n lanes of zeros that last until the calling function returns."""
    kind, generate = zeros_on_stack((len(n), len(n)), _lanes)
    return kind(n), generate


def _address(
    context: Context, builder: Builder, signature: Signature, values: Operands, vector: Value
) -> Value:
    """Return where ``array[t, i]`` is, these being the first three arguments."""
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    item = cgutils.get_item_pointer(context, builder, kind, array, values[1:3], wraparound=False)
    return builder.bitcast(item, vector.as_pointer())


def _masked_load(builder: Builder, address: Value, mask: Value, otherwise: Value) -> Value:
    name = f"llvm.masked.load.v4{'f64' if otherwise.type == _FLOATS else 'i32'}.p0"
    return _call(builder, name, otherwise.type, address, cgutils.int32_t(4), mask, otherwise)


@intrinsic
def quoted(typing: object, index: Kind, t: Kind, i: Kind) -> Intrinsic:
    """Return which of ``index[t, i : i + 4]`` exist and are not negative."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        shape = context.make_array(index)(context, builder, values[0]).shape
        left = builder.sub(builder.extract_value(shape, 1), values[2])
        left = _spread(builder, builder.trunc(left, cgutils.int32_t))
        inside = builder.icmp_signed("<", _INTEGERS(list(range(WIDTH))), left)
        address = _address(context, builder, signature, values, _INTEGERS)
        entries = _masked_load(builder, address, inside, _INTEGERS([-1] * WIDTH))
        return builder.icmp_signed(">=", entries, _INTEGERS(None))

    return _mask(index, types.intp, types.intp), generate


@intrinsic
def load(typing: object, array: Kind, t: Kind, i: Kind, mask: Kind) -> Intrinsic:
    """Return ``array[t, i : i + 4]`` within the mask, and zero, unread, outside it."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        address = _address(context, builder, signature, values, _FLOATS)
        return _masked_load(builder, address, values[3], _FLOATS(None))

    return _lanes(array, types.intp, types.intp, _mask), generate


@intrinsic
def read(typing: object, array: Kind, t: Kind, i: Kind) -> Intrinsic:
    """Return ``array[t, i : i + 4]``, all of which must exist."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        return builder.load(_address(context, builder, signature, values, _FLOATS), align=8)

    return _lanes(array, types.intp, types.intp), generate


@intrinsic
def write(typing: object, array: Kind, t: Kind, i: Kind, x: Kind) -> Intrinsic:
    """Set ``array[t, i : i + 4]``, all of which must exist."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> None:
        builder.store(values[3], _address(context, builder, signature, values, _FLOATS), align=8)

    return types.none(array, types.intp, types.intp, _lanes), generate


def _add_at(builder: Builder, address: Value, x: Value) -> None:
    builder.store(builder.fadd(builder.load(address, align=8), x), address, align=8)


@intrinsic
def accumulate(typing: object, array: Kind, t: Kind, i: Kind, x: Kind) -> Intrinsic:
    """Add to ``array[t, i : i + 4]``, all of which must exist."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> None:
        _add_at(builder, _address(context, builder, signature, values, _FLOATS), values[3])

    return types.none(array, types.intp, types.intp, _lanes), generate


def _transposed(builder: Builder, vectors: list) -> list:
    """Return the columns of a four by four matrix, given its rows."""
    a, b, c, d = vectors
    halves = [0, 1, 4, 5], [2, 3, 6, 7]
    pairs = [(_shuffle(builder, a, c, half), _shuffle(builder, b, d, half)) for half in halves]
    return [_shuffle(builder, *pair, mix) for pair in pairs for mix in ([0, 4, 2, 6], [1, 5, 3, 7])]


def _addresses(
    context: Context, builder: Builder, signature: Signature, values: Operands
) -> tuple[list, list]:
    """Return where the rows have each block of four columns, and where the entries of rest are."""
    m, blocks = len(signature.args[0]), len(signature.args[0]) // WIDTH + 1
    table, rest = (
        context.make_array(signature.args[k])(context, builder, values[k]).data for k in (1, -1)
    )
    table, number = builder.bitcast(table, _FLOATS.as_pointer()), cgutils.intp_t
    starts = [
        builder.gep(table, [builder.mul(builder.add(row, number(WIDTH)), number(blocks))])
        for row in cgutils.unpack_tuple(builder, values[2])
    ]
    return (
        [[builder.gep(start, [number(block)]) for start in starts] for block in range(blocks)],
        [builder.gep(rest, [number(j)]) for j in range(m)],
    )


@intrinsic
def gather(typing: object, m: Kind, table: Kind, rows: Kind, rest: Kind) -> Intrinsic:
    """Return column 0 of ``table[4 + rows]``, and write the next m columns to ``rest``.

    The table's 1 + m columns are padded to a multiple of four.
    """

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        (blocks, entries), columns = _addresses(context, builder, signature, values), []
        for block in blocks:
            columns += _transposed(builder, [builder.load(row, align=8) for row in block])
        for column, entry in zip(columns[1:], entries, strict=False):
            builder.store(column, entry)
        return columns[0]

    return _lanes(m, table, _rows, rest), generate


@intrinsic
def scatter(typing: object, m: Kind, table: Kind, rows: Kind, first: Kind, rest: Kind) -> Intrinsic:
    """Add to the entries that `gather` reads. Rows may repeat."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> None:
        blocks, entries = _addresses(context, builder, signature, values)
        columns = [values[3], *map(builder.load, entries), *[_FLOATS(None)] * WIDTH]
        for k, block in enumerate(blocks):
            additions = _transposed(builder, columns[WIDTH * k : WIDTH * (k + 1)])
            for row, addition in zip(block, additions, strict=True):
                _add_at(builder, row, addition)

    return types.none(m, table, _rows, _lanes, rest), generate
