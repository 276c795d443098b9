"""Read a date's quotes, and add up their gradients, four contracts at a time.

The curve and season tables are copied into the layout that `lanes.gather` reads: a row for each
entry, after four rows of zeros that stand in where there is no quote.
"""

import numpy as np

from bayeskf.jit.compiler import allocating, helper, inlined
from bayeskf.jit.lanes import WIDTH, Lanes, gather, load, quoted, scatter
from bayeskf.jit.matrices import Array, Size


@allocating
def by_contract(rows: int, contracts: int) -> Array:
    """Return rows of zeros, padded so that `lanes.accumulate` stays inside them."""
    return np.zeros((rows, contracts + -contracts % WIDTH))


@allocating
def blank_sheets(tables: tuple) -> tuple[Array, Array]:
    """Return zeros in the layout of `sheets_of`."""
    width, maturities = tables[0].shape
    seasons = len(tables[1])
    return (
        np.zeros((WIDTH + maturities, width + -width % WIDTH)),
        np.zeros((WIDTH + seasons if seasons else 0, WIDTH)),
    )


@allocating
def sheets_of(M: Size, tables: tuple) -> tuple[Array, Array]:
    """Return the curve and season tables, laid out by rows."""
    curve, season = blank_sheets(tables)
    for row in range(tables[0].shape[1]):
        for j in range(1 + len(M)):
            curve[WIDTH + row, j] = tables[0][j, row]
    for row in range(len(tables[1])):
        season[WIDTH + row, 0] = tables[1][row]
    return curve, season


@helper
def sheets_reverse(M: Size, d_sheets: tuple, grads: tuple) -> None:
    """Add the sheets' gradients to those of the tables."""
    for row in range(grads[0].shape[1]):
        for j in range(1 + len(M)):
            grads[0][j, row] += d_sheets[0][WIDTH + row, j]
    for row in range(len(grads[1])):
        grads[1][row] += d_sheets[1][WIDTH + row, 0]


@inlined
def _rows_at(index: Array, t: int, i: int) -> tuple:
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
def read_quotes(M: Size, sheets: tuple, data: tuple, t: int, i: int, z: Array) -> Lanes:
    """Write the loadings of contracts i to i + 3; return the quotes less intercept and season.

    At a hole the loadings are zero, and the result is finite but means nothing.
    """
    y = load(data[0], t, i, quoted(data[1], t, i))
    target = y - gather(M, sheets[0], _rows_at(data[1], t, i), z)
    if len(sheets[1]):
        target = target - gather((), sheets[1], _rows_at(data[2], t, i), z)
    return target


@inlined
def quotes_reverse(
    M: Size, d_sheets: tuple, data: tuple, t: int, i: int, u: Lanes, slope: Array
) -> None:
    """Add dl/dd = u, which must be zero at a hole, and dl/dZ = slope."""
    scatter(M, d_sheets[0], _rows_at(data[1], t, i), u, slope)
    if len(d_sheets[1]):
        scatter((), d_sheets[1], _rows_at(data[2], t, i), u, slope)
