"""Links that are smooth along the curve and have variances of their own, each beside its reverse.

The chain is a date's quoted contracts that were quoted before. From its second contract on,

    link_j = eps_j - r_j eps_{j-1}        link_j - c link_{j-1} = exp((l_j + front_j) / 2) z_j

where z_j has the plain field's variance. So a row is differenced again and shrunk, and the filter
goes on as before. Then l_j reacts to y_j: what the update leaves of the row, in its own sds.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numba import types
from numba.extending import overload

from bayeskf.curve.field.kernels.chain import D_PRECISION, PRECISION, Chain, links_of
from bayeskf.curve.field.kernels.recursion import ERRORS, Recursion
from bayeskf.curve.field.kernels.student import DIMENSION, WEIGHT
from bayeskf.curve.field.kernels.tables import EARLIER, MATURITY, FieldData, FieldTables
from bayeskf.curve.field.kernels.update import Moments
from bayeskf.jit.blocks import block
from bayeskf.jit.compiler import INLINED, inlined
from bayeskf.jit.lanes import WIDTH, fused, read, total, write, zero_lanes
from bayeskf.jit.matrices import Array, size, vector

SMOOTHNESS, _SPREADS = 0, size(3)  # where c is in the table ``spreads``, and that table's size
# The record of each link: its l after the date, exp(-(l + front) / 2), what the update leaves of
# its row, and one over the variance of that, or 0 where there is nothing to react to.
LATER, SHRINK, _RESIDUAL, _INVERSE, RECORD_ROWS = range(5)
# Rows along a date's links. The first differences follow them.
_SMOOTH, _SHRINK, _OF_RESIDUAL, _OF_FITTED, ROOM_ROWS = range(5)
# With less of its variance left, a link is fitted exactly, and says nothing.
_FITTED_EXACTLY = 1e-9

_Function = TypeVar("_Function", bound=Callable)


class Spreads(NamedTuple):
    """What the filter keeps of the links, and the room that it works in."""

    record: Array  # (RECORD_ROWS, links)
    room: Array  # as wide as a chain's


def by_contract_only(function: _Function) -> _Function:
    """Compile a function only for a recursion by contract. For any other it gives 0."""

    @overload(function, jit_options=INLINED, strict=False)
    @functools.wraps(function)
    def choose(R: types.Type, *arguments: types.Type) -> Callable:
        return function if R.instance_class.by_contract else lambda R, *arguments: 0.0

    return function


@inlined
def _room(spreads: Spreads, n: int) -> tuple[Array, Array]:
    """Return the rows and the first differences, which have zeros before them."""
    w = spreads.room.shape[1]
    first = WIDTH + ROOM_ROWS * w
    return block(spreads.room, WIDTH, ROOM_ROWS, w), block(spreads.room, first, n, w)


@inlined
def _own(row: Array, earlier: int) -> float:
    return row[np.uintp(earlier)] if earlier >= 0 else 0.0


@by_contract_only
def link_variances(
    R: Recursion, tables: FieldTables, data: FieldData, t: int, spreads: Spreads
) -> float:
    """Record each link's shrinkage; return the sum of the log variances."""
    earlier, maturity = links_of(data, EARLIER, t)[0], links_of(data, MATURITY, t)[0]
    later, shrink, logs = spreads.record[LATER], spreads.record[SHRINK, data.first_link[t] :], 0.0
    for k in range(1, data.chained[t]):
        log = _own(later, earlier[k]) + tables.spread_front[np.uintp(maturity[k - 1])]
        shrink[k], logs = math.exp(-0.5 * log), logs + log
    return logs


@by_contract_only
def smooth_rows(
    R: Recursion, tables: FieldTables, data: FieldData, t: int, spreads: Spreads, chain: Chain
) -> float:
    """Turn the chain's rows, which are its links, into multiples of the z."""
    rows, chained = chain.rows, data.chained[t]
    room, links = _room(spreads, len(rows))
    shrink, c = spreads.record[SHRINK, data.first_link[t] :], tables.spreads[SMOOTHNESS]
    for k in range(chained + -chained % WIDTH + 1):
        room[_SMOOTH, k] = c if 1 < k < chained else 0.0
        room[_SHRINK, k] = shrink[k] if 0 < k < chained else 1.0
    for j in range(len(rows)):
        for k in range(0, chained, WIDTH):
            write(links, j, k, read(rows, j, k))
    for k in range(0, chained, WIDTH):
        minus_c, factor = -1.0 * read(room, _SMOOTH, k), read(room, _SHRINK, k)
        for j in range(len(rows)):
            write(rows, j, k, factor * fused(minus_c, read(links, j, k - 1), read(links, j, k)))
    return 0.0


@by_contract_only
def leftovers(
    R: Recursion, data: FieldData, t: int, spreads: Spreads, chain: Chain, now: Moments
) -> float:
    """Record what the date's update leaves of each row, and the inverse of its variance."""
    rows, n, first = chain.rows, len(now.prior), data.first_link[t]
    room = _room(spreads, n + 1)[0]
    for k in range(0, data.chained[t], WIDTH):
        residual, fitted = read(rows, n, k), zero_lanes()
        for i in range(n):
            half = (0.5 * now.posterior[i, i]) * read(rows, i, k)
            for j in range(i):
                half = fused(now.posterior[i, j], read(rows, j, k), half)
            residual = fused(-now.shift[0, i], read(rows, i, k), residual)
            fitted = fused(half, read(rows, i, k), fitted)
        write(room, _OF_RESIDUAL, k, residual)
        write(room, _OF_FITTED, k, fused(-2.0 * fitted, read(chain.laws, PRECISION, k), 1.0))
    residuals, inverses = spreads.record[_RESIDUAL, first:], spreads.record[_INVERSE, first:]
    for k in range(1, data.chained[t]):
        left, residuals[k] = room[_OF_FITTED, k], room[_OF_RESIDUAL, k]
        inverses[k] = chain.laws[PRECISION, k] / left if left > _FITTED_EXACTLY else 0.0
    return 0.0


@by_contract_only
def react_spreads(
    R: Recursion, tables: FieldTables, data: FieldData, t: int, spreads: Spreads, sums: Array
) -> float:
    """Record each contract's l for the next step."""
    earlier, first, later = links_of(data, EARLIER, t)[0], data.first_link[t], spreads.record[LATER]
    residuals, inverses = spreads.record[_RESIDUAL, first:], spreads.record[_INVERSE, first:]
    for k in range(len(earlier)):
        seen = 1.0 * (inverses[k] > 0 and sums[DIMENSION + ERRORS] > 0)
        square = sums[WEIGHT + ERRORS] * residuals[k] ** 2 * inverses[k]
        log = _own(later, earlier[k])
        later[np.uintp(first + k)] = R.react_spread(tables.spreads, log, square, seen)
    return 0.0


@by_contract_only
def react_spreads_reverse(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    t: int,
    spreads: Spreads,
    sums: Array,
    d_later: Array,
    d_sums: Array,
    grads: FieldTables,
) -> float:
    """Carry the gradient of each l back a date, and leave that of its y^2 in its place."""
    earlier, first, later = links_of(data, EARLIER, t)[0], data.first_link[t], spreads.record[LATER]
    residuals, inverses = spreads.record[_RESIDUAL, first:], spreads.record[_INVERSE, first:]
    own, weight, d_weight = d_later[first:], sums[WEIGHT + ERRORS], 0.0
    d_spreads = vector(_SPREADS)  # on the stack, its sums stay in registers
    for k in range(len(earlier)):
        seen = 1.0 * (inverses[k] > 0 and sums[DIMENSION + ERRORS] > 0)
        square, log = residuals[k] ** 2 * inverses[k], _own(later, earlier[k])
        d_log, d_square = R.react_spread_reverse(
            tables.spreads, log, weight * square, seen, own[k], d_spreads
        )
        own[k], d_weight = d_square * weight, d_weight + d_square * square
        if earlier[k] >= 0:
            d_later[np.uintp(earlier[k])] = d_log
    d_sums[WEIGHT + ERRORS] += d_weight
    for j in range(len(d_spreads)):
        grads.spreads[j] += d_spreads[j]
    return 0.0


@by_contract_only
def leftovers_reverse(
    R: Recursion,
    data: FieldData,
    t: int,
    spreads: Spreads,
    chain: Chain,
    kept: int,
    d_later: Array,
    d_state: Array,
) -> float:
    """Add to the gradients of the posterior mean and covariance, all of which now count: give 1."""
    rows, n, first, chained = chain.rows, len(chain.rows) - 1, data.first_link[t], data.chained[t]
    room = _room(spreads, n + 1)[0]
    residuals, inverses = spreads.record[_RESIDUAL, first:], spreads.record[_INVERSE, first:]
    for k in range(chained + -chained % WIDTH):
        slope = residuals[k] * inverses[k] if k < chained else 0.0
        d_square = d_later[np.uintp(first + k)] if k < chained else 0.0
        room[_OF_RESIDUAL, k], room[_OF_FITTED, k] = 2 * d_square * slope, d_square * slope**2
    for i in range(n):
        d_mean = zero_lanes()
        for k in range(0, chained, WIDTH):
            d_mean = fused(read(room, _OF_RESIDUAL, k), read(rows, i, k), d_mean)
        d_state[0, i] = (d_state[0, i] if i < kept else 0.0) - total(d_mean)
        for j in range(i + 1):
            parts = zero_lanes()
            for k in range(0, chained, WIDTH):
                parts = fused(read(room, _OF_FITTED, k) * read(rows, i, k), read(rows, j, k), parts)
            before = 0.5 * (d_state[1 + i, j] + d_state[1 + j, i]) if i < kept else 0.0
            d_state[1 + i, j] = d_state[1 + j, i] = before + total(parts)
    return 1.0


@by_contract_only
def smooth_rows_reverse(
    R: Recursion,
    data: FieldData,
    t: int,
    spreads: Spreads,
    chain: Chain,
    now: Moments,
    d_log_determinant: float,
    d_later: Array,
    grads: FieldTables,
) -> float:
    """Add what `leftovers` gives the rows' gradient, and turn that into the links'."""
    (_, laws, _, _, rows, pulled), n, chained = chain, len(now.prior), data.chained[t]
    room, links = _room(spreads, n + 1)
    for k in range(1, chained):
        laws[D_PRECISION, k] += room[_OF_FITTED, k] / laws[PRECISION, k] ** 2
    for k in range(0, chained, WIDTH):
        d_residual, twice = read(room, _OF_RESIDUAL, k), 2.0 * read(room, _OF_FITTED, k)
        stretch, lagged = zero_lanes(), zero_lanes()
        for i in range(n + 1):
            d_row = d_residual
            if i < n:
                half = zero_lanes()
                for j in range(n):
                    half = fused(now.posterior[i, j], read(rows, j, k), half)
                d_row = fused(twice, half, -now.shift[0, i] * d_residual)
            d_row = d_row + read(pulled, i, k)
            stretch = fused(d_row, read(rows, i, k), stretch)
            d_row = d_row * read(room, _SHRINK, k)
            lagged = fused(d_row, read(links, i, k - 1), lagged)
            write(pulled, i, k, d_row)
        write(room, _OF_RESIDUAL, k, fused(-0.5, stretch, d_log_determinant))
        write(room, _OF_FITTED, k, lagged)
    for k in range(0, chained, WIDTH):
        minus_c = -1.0 * read(room, _SMOOTH, k + 1)
        for i in range(n + 1):
            write(pulled, i, k, fused(minus_c, read(pulled, i, k + 1), read(pulled, i, k)))
    earlier, maturity, d_c = links_of(data, EARLIER, t)[0], links_of(data, MATURITY, t)[0], 0.0
    for k in range(1, chained):
        d_log, d_c = room[_OF_RESIDUAL, k], d_c - (room[_OF_FITTED, k] if k > 1 else 0.0)
        grads.spread_front[np.uintp(maturity[k - 1])] += d_log
        if earlier[k] >= 0:
            d_later[np.uintp(earlier[k])] += d_log
    grads.spreads[SMOOTHNESS] += d_c
    return 0.0
