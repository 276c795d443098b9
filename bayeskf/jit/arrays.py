"""Allocate arrays in compiled code.

Numba compiles ``np.zeros`` anew for each rank and type, which takes seconds over a kernel. These
are the same allocations, emitted in place.
"""

from collections.abc import Callable
from functools import cache, reduce

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayeskf.jit.emitting import Builder, Context, Intrinsic, Kind, Operands, Signature, Value


@cache
def item_size(context: Context, dtype: Kind) -> int:
    """Return the bytes that an entry takes. Numba parses a module to find that, so it is kept."""
    return context.get_abi_sizeof(context.get_data_type(dtype))


def view(
    context: Context, builder: Builder, kind: Kind, data: Value, shape: list, owner: Value = None
) -> Value:
    """Emit an array in C order over the memory at ``data``."""
    strides = [cgutils.intp_t(item_size(context, kind.dtype))]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    data = builder.bitcast(data, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=owner
    )
    return array._getvalue()


def _allocate(context: Context, builder: Builder, kind: Kind, shape: list, zeroed: bool) -> Value:
    size = reduce(builder.mul, shape, cgutils.intp_t(item_size(context, kind.dtype)))
    memory = context.nrt.meminfo_alloc_aligned(builder, size, 64)
    data = context.nrt.meminfo_data(builder, memory)
    if zeroed:
        cgutils.memset(builder, data, size, 0)
    return view(context, builder, kind, data, shape, memory)


def _new_array(dtype: Kind, shape: Kind, zeroed: bool, *before: Kind) -> Intrinsic:
    several = isinstance(shape, types.BaseTuple)
    kind = types.Array(dtype, len(shape) if several else 1, "C")

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        lengths = cgutils.unpack_tuple(builder, values[-1]) if several else values[-1:]
        return _allocate(context, builder, kind, list(lengths), zeroed)

    return kind(*before, types.UniTuple(types.intp, kind.ndim) if several else types.intp), generate


def _allocator(dtype: Kind, zeroed: bool) -> Callable:
    return intrinsic(lambda typing, shape: _new_array(dtype, shape, zeroed))


# Each takes a length or a shape.
zeros = _allocator(types.float64, zeroed=True)
empty = _allocator(types.float64, zeroed=False)
zero_integers = _allocator(types.int64, zeroed=True)
falses = _allocator(types.boolean, zeroed=True)
# These first take an array, whose type of entry they keep: see `draws`.
zeros_as = intrinsic(lambda typing, like, shape: _new_array(like.dtype, shape, True, like))
empty_as = intrinsic(lambda typing, like, shape: _new_array(like.dtype, shape, False, like))


def allocate_each(arrays: Kind, dtype: Kind, skipped: int) -> Intrinsic:
    """Return the intrinsic for zeros in the shapes of a named tuple's arrays, less some axes."""
    kinds = [types.Array(dtype, array.ndim - skipped, "C") for array in arrays]
    result = types.BaseTuple.from_types(kinds, arrays.instance_class)

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        items = []
        for position, (given, kind) in enumerate(zip(arrays, kinds, strict=True)):
            array = context.make_array(given)(
                context, builder, builder.extract_value(values[0], position)
            )
            shape = cgutils.unpack_tuple(builder, array.shape)[skipped:]
            items.append(_allocate(context, builder, kind, shape, True))
        return context.make_tuple(builder, result, items)

    return result(arrays), generate


@intrinsic
def zeros_like_each(typing: object, arrays: Kind) -> Intrinsic:
    """Return a named tuple of float zeros in the shapes of its arrays."""
    return allocate_each(arrays, types.float64, 0)
