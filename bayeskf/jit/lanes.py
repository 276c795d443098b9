"""Treat four neighbouring contracts or columns in each instruction.

LLVM does not vectorise loops that read and write tables by index. An array's entries are floats, or
for the functions that a forward filter needs, they may be draws: see `vectors`.
"""

from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from bayeskf.jit.arrays import view
from bayeskf.jit.emitting import (
    Builder,
    Context,
    Intrinsic,
    Kind,
    Operands,
    Signature,
    Value,
    call,
    shuffle,
)
from bayeskf.jit.matrices import zeros_on_stack
from bayeskf.jit.vectors import DRAWS, LANES, WIDTH, widest

_FLOATS, _INTEGERS, _FLAGS = (
    ir.VectorType(item, WIDTH) for item in (ir.DoubleType(), ir.IntType(32), ir.IntType(1))
)


class _Mask(types.Type):
    """The Numba type of four flags."""


@register_model(_Mask)
class _MaskModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _Mask) -> None:
        super().__init__(manager, kind, _FLAGS)


_mask, _rows = _Mask("mask"), types.UniTuple(types.intp, WIDTH)


def _entry_of(lanes: Kind) -> Kind:
    return DRAWS if lanes.draws else types.float64


def _spread(builder: Builder, integer: Value) -> Value:
    empty = ir.VectorType(integer.type, WIDTH)(None)
    first = builder.insert_element(empty, integer, cgutils.int32_t(0))
    return shuffle(builder, first, empty, [0] * WIDTH)


def _reorder(builder: Builder, a: Value, b: Value, order: list[int]) -> Value:
    """Emit some of the eight lanes of two vectors, each with all its draws."""
    draws = a.type.count // WIDTH
    return shuffle(builder, a, b, [draws * k + draw for k in order for draw in range(draws)])


def _join(builder: Builder, entries: Operands) -> Value:
    if isinstance(entries[0].type, ir.VectorType):
        low, high = (
            shuffle(builder, a, b, range(2 * WIDTH)) for a, b in (entries[:2], entries[2:])
        )
        return shuffle(builder, low, high, range(WIDTH**2))
    x = _FLOATS(None)
    for k, entry in enumerate(entries):
        x = builder.insert_element(x, entry, cgutils.int32_t(k))
    return x


@intrinsic
def joined(typing: object, a: Kind, b: Kind, c: Kind, d: Kind) -> Intrinsic:
    """Return four entries as lanes."""
    entry = widest(a, b, c, d)
    return widest(entry, LANES)(*[entry] * WIDTH), lambda _, builder, __, x: _join(builder, x)


@intrinsic
def lane(typing: object, x: Kind, k: Kind) -> Intrinsic:
    """Return one of four floats."""
    return types.float64(LANES, types.intp), lambda _, builder, __, x: builder.extract_element(*x)


@intrinsic
def total(typing: object, x: Kind) -> Intrinsic:
    """Return the sum of the lanes, if there are any."""
    if not x.lanes:
        return x(x), lambda _, __, ___, values: values[0]

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        sums = values[0]
        for order in ([2, 3, 0, 1], [1, 0, 3, 2]):
            sums = builder.fadd(sums, _reorder(builder, sums, sums, order))
        if x.draws:
            return shuffle(builder, sums, sums, range(WIDTH))
        return builder.extract_element(sums, cgutils.int32_t(0))

    return _entry_of(x)(x), generate


@intrinsic
def add_products(typing: object, a: Kind, b: Kind, sums: Kind) -> Intrinsic:
    """Return four running sums plus a b: one sum for each lane, or else for each draw.

    Either way they fill one register. `sums_in` has room for them, and `total` ends them.
    """

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        result = values[2]
        for first in range(0, a.llvm.count, WIDTH):
            x, y = (shuffle(builder, x, x, range(first, first + WIDTH)) for x in values[:2])
            result = call(builder, "fmuladd", x, y, result)
        return result

    return sums(a, a, sums), generate


@intrinsic
def among(typing: object, k: Kind, first: Kind, stop: Kind) -> Intrinsic:
    """Return 1 for each of the four whole numbers from k on that is in a range, and else 0."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        k, first, stop = (_spread(builder, x) for x in values)
        own = builder.add(k, k.type(list(range(WIDTH))))
        inside = builder.icmp_signed(">=", own, first), builder.icmp_signed("<", own, stop)
        return builder.uitofp(builder.and_(*inside), _FLOATS)

    return LANES(*[types.intp] * 3), generate


def _window(first: int) -> Callable:
    @intrinsic
    def window(typing: object, a: Kind, b: Kind) -> Intrinsic:
        order = list(range(first, first + WIDTH))
        return a(a, a), lambda _, builder, __, x: _reorder(builder, x[0], x[1], order)

    return window


# Of eight lanes in a row: the one before each of the last four, and after each of the first.
preceding, following = _window(WIDTH - 1), _window(1)


def _cut(dtype: Kind, buffer: Kind) -> Intrinsic:
    kind = types.Array(dtype, 1, "C", aligned=dtype.llvm.count == WIDTH)

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        start = context.make_array(buffer)(context, builder, values[0]).data
        return view(context, builder, kind, builder.gep(start, [values[1]]), [values[2]])

    return kind(buffer, types.intp, types.intp), generate


@intrinsic
def lanes_in(typing: object, buffer: Kind, offset: Kind, n: Kind) -> Intrinsic:
    """Return an array of n lanes that begins ``offset`` entries, a multiple of 4, into a buffer."""
    return _cut(widest(buffer.dtype, LANES), buffer)


@intrinsic
def sums_in(typing: object, buffer: Kind, offset: Kind, n: Kind) -> Intrinsic:
    """Return the same for n results of `add_products`."""
    return _cut(DRAWS if buffer.dtype == DRAWS else LANES, buffer)


@intrinsic
def numbers_of(typing: object, x: Kind) -> Intrinsic:
    """Return a view of n lanes, or of n draws, as n rows of four."""
    kind = types.Array(_entry_of(x.dtype) if x.dtype.lanes else types.float64, 2, "C")

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        given = context.make_array(x)(context, builder, values[0])
        return view(context, builder, kind, given.data, [given.nitems, cgutils.intp_t(WIDTH)])

    return kind(x), generate


@intrinsic
def zero_lanes(typing: object) -> Intrinsic:
    """Return lanes of zeros."""
    return LANES(), lambda *_: _FLOATS(None)


@intrinsic
def lane_vector(typing: object, n: Kind) -> Intrinsic:
    """Return n lanes of zeros that last until the calling function returns."""
    kind, generate = zeros_on_stack((len(n),), LANES)
    return kind(n), generate


@intrinsic
def lane_vector_as(typing: object, like: Kind, n: Kind) -> Intrinsic:
    """Return a `lane_vector` for an array's type of entry."""
    kind, generate = zeros_on_stack((len(n),), widest(like.dtype, LANES))
    return kind(like, n), generate


@intrinsic
def lane_matrix(typing: object, n: Kind) -> Intrinsic:
    """Return n by n lanes of zeros that last until the calling function returns."""
    kind, generate = zeros_on_stack((len(n), len(n)), LANES)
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
    values = address, cgutils.int32_t(4), mask, otherwise
    kind = ir.FunctionType(otherwise.type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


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

    return LANES(array, types.intp, types.intp, _mask), generate


@intrinsic
def read(typing: object, array: Kind, t: Kind, i: Kind) -> Intrinsic:
    """Return ``array[t, i : i + 4]``, all of which must exist."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        return builder.load(_address(context, builder, signature, values, kind.llvm), align=8)

    kind = widest(array.dtype, LANES)
    return kind(array, types.intp, types.intp), generate


@intrinsic
def write(typing: object, array: Kind, t: Kind, i: Kind, x: Kind) -> Intrinsic:
    """Set ``array[t, i : i + 4]``, all of which must exist."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> None:
        builder.store(values[3], _address(context, builder, signature, values, kind.llvm), align=8)

    kind = widest(array.dtype, LANES)
    return types.none(array, types.intp, types.intp, kind), generate


def _add_at(builder: Builder, address: Value, x: Value) -> None:
    builder.store(builder.fadd(builder.load(address, align=8), x), address, align=8)


@intrinsic
def accumulate(typing: object, array: Kind, t: Kind, i: Kind, x: Kind) -> Intrinsic:
    """Add to ``array[t, i : i + 4]``, all of which must exist."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> None:
        _add_at(builder, _address(context, builder, signature, values, _FLOATS), values[3])

    return types.none(array, types.intp, types.intp, LANES), generate


def _transposed(builder: Builder, vectors: list) -> list:
    """Return the columns of a four by four matrix, given its rows."""
    if vectors[0].type != _FLOATS:
        entries = [[_reorder(builder, x, x, [k]) for x in vectors] for k in range(WIDTH)]
        return [_join(builder, column) for column in entries]
    a, b, c, d = vectors
    halves = [0, 1, 4, 5], [2, 3, 6, 7]
    pairs = [(shuffle(builder, a, c, half), shuffle(builder, b, d, half)) for half in halves]
    return [shuffle(builder, *pair, mix) for pair in pairs for mix in ([0, 4, 2, 6], [1, 5, 3, 7])]


def _addresses(
    context: Context, builder: Builder, signature: Signature, values: Operands
) -> tuple[list, list]:
    """Return where the rows have each block of four columns, and where the entries of rest are."""
    m, blocks = len(signature.args[0]), len(signature.args[0]) // WIDTH + 1
    table, rest = (
        context.make_array(signature.args[k])(context, builder, values[k]).data for k in (1, -1)
    )
    table, number = builder.bitcast(table, rest.type), cgutils.intp_t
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

    return rest.dtype(m, table, _rows, rest), generate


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

    return types.none(m, table, _rows, LANES, rest), generate
