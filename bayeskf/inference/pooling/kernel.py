"""The sum of several compiled densities, as one more family of kernel.

Each is called by its address. So this is compiled once, for every model and any number of panels.
"""

from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayeskf.jit import compiler
from bayeskf.jit.arrays import zeros, zeros_like_each
from bayeskf.jit.callback import NativeDensity
from bayeskf.jit.compiler import Kernel, Table
from bayeskf.jit.emitting import Builder, Context, Intrinsic, Kind, Operands, Signature, Value
from bayeskf.jit.tape import Tape


class Arguments(NamedTuple):
    """The kernel's one table."""

    z: Table  # the densities' arguments, one after another


class Calls(NamedTuple):
    """The kernel's data."""

    rows: Table  # for each density: its function's address, its context's, and its size


class Summed(NativeDensity):
    """A tape whose outputs are a log prior and then the ``parts``' arguments, plus those parts."""

    def __init__(
        self,
        parts: list[NativeDensity],
        sizes: list[int],
        tape: Tape,
        centre: np.ndarray,
        scale: np.ndarray,
    ) -> None:
        self._called = parts  # they own the memory that the rows point to
        rows = [(x.function.address, x.context.ctypes.data) for x in parts]
        calls = Calls(np.column_stack([np.array(rows, np.int64), sizes]))
        super().__init__(_kernel(), tape, Arguments(np.empty(sum(sizes))), calls, centre, scale)


def _kernel() -> Kernel:
    tables, data = Arguments(*compiler.floats(1)), Calls(types.Array(types.int64, 2, "C"))
    return compiler.kernel(_each_density, "the sum over panels", tables, data)


def _each_density(tables: Arguments, data: Calls, gradient: bool) -> tuple:
    terms, grads, first = zeros(len(data.rows)), zeros_like_each(tables), 0
    for k in range(len(terms)):
        size, value = data.rows[k, 2], terms.ctypes.data + 8 * k
        z, slopes = tables.z.ctypes.data + 8 * first, grads.z.ctypes.data + 8 * first
        if _call(data.rows[k, 0], size, z, slopes, value, data.rows[k, 1]):
            terms[k] = -np.inf
        first += size
    return terms, grads, (zeros((0, 0)), zeros((0, 0)))


@intrinsic
def _call(
    typing: object, address: Kind, n: Kind, z: Kind, slopes: Kind, value: Kind, memory: Kind
) -> Intrinsic:
    """Call a `NativeDensity.function`, given it and all its pointers as integers."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Operands
    ) -> Value:
        pointers = [builder.inttoptr(x, cgutils.voidptr_t) for x in values[2:]]
        kind = ir.FunctionType(cgutils.intp_t, [cgutils.intp_t, *[cgutils.voidptr_t] * 4])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), [values[1], *pointers])

    return types.int64(*[types.intp] * 6), generate
