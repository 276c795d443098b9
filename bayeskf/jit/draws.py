"""Run a kernel on four draws or paths at once, by giving it arrays whose entries are `DRAWS`.

A date's arithmetic waits on the date before, but one draw's does not wait on another's.
"""

from collections.abc import Callable

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayeskf.jit.arrays import allocate_each
from bayeskf.jit.emitting import Builder, Context, Intrinsic, Kind, Operands, Signature, Value
from bayeskf.jit.vectors import DRAWS, WIDTH

_ROWS = types.UniTuple(types.intp, WIDTH)


@intrinsic
def room_for_draws(typing: object, batch: Kind) -> Intrinsic:
    """Return zeros for four rows of each of a named tuple's arrays, without that first axis."""
    return allocate_each(batch, DRAWS, 1)


def _copier(*, inwards: bool) -> Callable:
    @intrinsic
    def copy(typing: object, batch: Kind, rows: Kind, room: Kind) -> Intrinsic:
        def generate(
            context: Context, builder: Builder, signature: Signature, values: Operands
        ) -> None:
            for position, kinds in enumerate(zip(batch, room, strict=True)):
                outer, inner = (
                    context.make_array(kind)(context, builder, builder.extract_value(x, position))
                    for kind, x in zip(kinds, values[::2], strict=True)
                )
                numbers = builder.bitcast(inner.data, outer.data.type)
                with cgutils.for_range(builder, inner.nitems) as (entry, _):
                    for k, row in enumerate(cgutils.unpack_tuple(builder, values[1])):
                        source = _address(builder, outer.data, row, inner.nitems, entry)
                        width, k = cgutils.intp_t(WIDTH), cgutils.intp_t(k)
                        target = _address(builder, numbers, entry, width, k)
                        source, target = (source, target) if inwards else (target, source)
                        builder.store(builder.load(source), target)

        return types.none(batch, _ROWS, room), generate

    return copy


def _address(builder: Builder, start: Value, row: Value, width: Value, column: Value) -> Value:
    return builder.gep(start, [builder.add(builder.mul(row, width), column)])


# ``pack(batch, rows, room)`` copies four rows of each array into `room_for_draws`, and ``unpack``
# copies them back. A row may repeat.
pack, unpack = _copier(inwards=True), _copier(inwards=False)


@intrinsic
def entry_at(typing: object, row: Kind, index: Kind) -> Intrinsic:
    """Return ``row[int(index)]``. Each of several draws has its own row and its own index."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        def read(index: Value) -> Value:
            return builder.load(builder.gep(start, [builder.fptosi(index, cgutils.intp_t)]))

        start = context.make_array(row)(context, builder, values[0]).data
        if row.dtype != DRAWS:
            return read(values[1])
        result = DRAWS.llvm(None)
        for k in map(cgutils.int32_t, range(WIDTH)):
            entry = builder.extract_element(read(builder.extract_element(values[1], k)), k)
            result = builder.insert_element(result, entry, k)
        return result

    return row.dtype(row, row.dtype), generate
