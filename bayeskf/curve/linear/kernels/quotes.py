"""Read a date's quotes, and add up their gradients, four contracts at a time.

The curve and season tables are copied into the layout that `lanes.gather` reads: a row for each
entry, after four rows of zeros that stand in where there is no quote.
"""

from typing import NamedTuple

import numpy as np

from bayeskf.curve.linear.kernels.tables import LinearData, LinearTables
from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import allocating, helper, inlined
from bayeskf.jit.lanes import gather, load, quoted, scatter
from bayeskf.jit.matrices import Array, Size
from bayeskf.jit.vectors import WIDTH, Lanes


class Packed(NamedTuple):
    """The curve and season tables, or their gradients, with a row for each entry."""

    curve: Array
    season: Array


@allocating
def by_contract(rows: int, contracts: int) -> Array:
    """Return rows of zeros, padded so that `lanes.accumulate` stays inside them."""
    return zeros((rows, contracts + -contracts % WIDTH))


@allocating
def packed_zeros(tables: LinearTables) -> Packed:
    """Return zeros in the layout of `pack_tables`."""
    width, maturities = tables.curve.shape
    seasons = len(tables.season)
    return Packed(
        zeros((WIDTH + maturities, width + -width % WIDTH)),
        zeros((WIDTH + seasons if seasons else 0, WIDTH)),
    )


@allocating
def pack_tables(M: Size, tables: LinearTables) -> Packed:
    """Return the curve and season tables, laid out by rows."""
    curve, season = packed_zeros(tables)
    for row in range(tables.curve.shape[1]):
        for j in range(1 + len(M)):
            curve[WIDTH + row, j] = tables.curve[j, row]
    for row in range(len(tables.season)):
        season[WIDTH + row, 0] = tables.season[row]
    return Packed(curve, season)


@helper
def pack_tables_reverse(M: Size, d_packed: Packed, grads: LinearTables) -> None:
    """Add the packed tables' gradients to those of the tables."""
    for row in range(grads.curve.shape[1]):
        for j in range(1 + len(M)):
            grads.curve[j, row] += d_packed.curve[WIDTH + row, j]
    for row in range(len(grads.season)):
        grads.season[row] += d_packed.season[WIDTH + row, 0]


@inlined
def rows_at(index: Array, t: int, i: int) -> tuple:
    """Return ``index[t, i : i + 4]``, with spare rows past the end of the date."""
    cells, left = index[np.uintp(t)], index.shape[1] - i
    first = np.intp(cells[np.uintp(i)])
    if left >= WIDTH:
        rest = cells[np.uintp(i + 1)], cells[np.uintp(i + 2)], cells[np.uintp(i + 3)]
        return first, np.intp(rest[0]), np.intp(rest[1]), np.intp(rest[2])
    # A spare row each, so that their sums do not wait on each other.
    second = cells[np.uintp(i + 1)] if left > 1 else -2
    third = cells[np.uintp(i + 2)] if left > 2 else -3
    return first, second, third, -4


@inlined
def read_quotes(M: Size, packed: Packed, data: LinearData, t: int, i: int, z: Array) -> Lanes:
    """Write the loadings of contracts i to i + 3; return the quotes less intercept and season.

    At a hole the loadings are zero, and the result is finite but means nothing.
    """
    y = load(data.y, t, i, quoted(data.maturity, t, i))
    target = y - gather(M, packed.curve, rows_at(data.maturity, t, i), z)
    if len(packed.season):
        target = target - gather((), packed.season, rows_at(data.expiry, t, i), z)
    return target


@inlined
def quotes_reverse(
    M: Size, d_packed: Packed, data: LinearData, t: int, i: int, u: Lanes, slope: Array
) -> None:
    """Add dl/dd = u, which must be zero at a hole, and dl/dZ = slope."""
    scatter(M, d_packed.curve, rows_at(data.maturity, t, i), u, slope)
    if len(d_packed.season):
        scatter((), d_packed.season, rows_at(data.expiry, t, i), u, slope)
