"""A date's links as a quadratic form in its state and the last date's, and the reverse of that.

A link's value is a residual, less loadings times the deviation of the two states from their mean.
Each of these numbers has a row, along which the links lie in lanes.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels.cells import SPARE, Lookup, cells_of
from bayeskf.curve.field.kernels.tables import BEFORE, KIND, MATURITY, PLACE, FieldData
from bayeskf.curve.field.kernels.update import Quadratic
from bayeskf.curve.linear.kernels.quotes import rows_at
from bayeskf.jit.arrays import zeros
from bayeskf.jit.blocks import block, viewing
from bayeskf.jit.compiler import allocating, helper, inlined
from bayeskf.jit.lanes import (
    WIDTH,
    fused,
    gather,
    lane_vector,
    read,
    scatter,
    total,
    write,
    zero_lanes,
)
from bayeskf.jit.matrices import Array, Size, extent, fma, size

_R, _OF_CHANGE, _OF_LEVEL, PRECISION, D_PRECISION, _SHRINK, _LAW_ROWS = range(7)
_KIND = size(3)  # the columns of a kind after its r


class Chain(NamedTuple):
    """A date's links, which have zeros before them. A residual comes after its loadings."""

    links: int
    laws: Array  # each link's r and precisions, the last one's gradient, and 1 / `front_sd`
    lagged: Array  # (m + 1, ...): the last date's z, and its u at the mean
    values: Array  # (n + 1, ...): each link's own level or change
    rows: Array  # the same less r times the link before
    pulled: Array  # the gradient of the rows, and then of the values


class Noise(NamedTuple):
    """The field's law over one step."""

    phi: float
    shock: float  # the variance of a change
    level: float  # the variance of a level
    front: float  # the sd of the front's shocks over the others', less one


@allocating
def chain_buffer(data: FieldData, longest: int) -> Array:
    """Return room for any date's chain."""
    most = 0
    for t in range(len(data.step)):
        most = max(most, data.first_link[t + 1] - data.first_link[t])
    return zeros((_LAW_ROWS + 4 * (longest + 1), most + -most % WIDTH + 2 * WIDTH))


@inlined
def chain_in(M: Size, buffer: Array, data: FieldData, t: int, n: int) -> Chain:
    """Return a date's chain, cut from the buffer."""
    w, first = buffer.shape[1], _LAW_ROWS + 1 + len(M)
    return Chain(
        extent(data.first_link[t + 1] - data.first_link[t]),
        block(buffer, WIDTH, _LAW_ROWS, w),
        block(buffer, WIDTH + _LAW_ROWS * w, 1 + len(M), w),
        block(buffer, WIDTH + first * w, n + 1, w),
        block(buffer, WIDTH + (first + n + 1) * w, n + 1, w),
        block(buffer, WIDTH + (first + 2 * n + 2) * w, n + 1, w),
    )


@viewing
def links_of(data: FieldData, field: int, t: int) -> Array:
    """Return one field of a date's links, as a row."""
    first = np.intp(data.first_link[t])
    return block(data.links, field * data.links.shape[1] + first, 1, data.first_link[t + 1] - first)


@inlined
def link_values(
    M: Size,
    data: FieldData,
    t: int,
    lookup: Lookup,
    mean: Array,
    kept: int,
    noise: Noise,
    chain: Chain,
) -> float:
    """Write each link's value and law; return the sum of their log(1 - r^2).

    The last date's state begins at ``kept``.
    """
    m, n, contracts, (count, laws, lagged, values, _, _) = (
        len(M),
        len(chain.values) - 1,
        data.y.shape[1],
        chain,
    )
    today, yesterday = cells_of(M, lookup, t, 0), cells_of(M, lookup, t + 1, 0)
    places, befores, kinds = (
        links_of(data, PLACE, t),
        links_of(data, BEFORE, t),
        links_of(data, KIND, t),
    )
    for j in range(kept - m):
        today[SPARE + contracts + j, 0] = 0.0
    for j in range(n - kept - m):
        yesterday[SPARE + contracts + j, 0] = mean[0, kept + m + j]
    z, w, kind, logs, zero = (
        lane_vector(M),
        lane_vector(M),
        lane_vector(_KIND),
        zero_lanes(),
        np.intp(0),
    )
    for k in range(0, count, WIDTH):
        now = gather(M, today, rows_at(places, zero, k), z)
        before = gather(M, yesterday, rows_at(befores, zero, k), w)
        for j in range(n if n > 2 * m else 0):
            write(values, j, k, zero_lanes())
        for j in range(m):
            now, before = fused(z[j], -mean[0, j], now), fused(w[j], -mean[0, kept + j], before)
            write(values, j, k, z[j])
            write(values, kept + j, k, -noise.phi * w[j])
            write(lagged, j, k, w[j])
        write(values, n, k, fused(-noise.phi, before, now))
        write(lagged, m, k, before)
        write(laws, _R, k, gather(_KIND, lookup.kinds, rows_at(kinds, zero, k), kind))
        change, level = kind[0] * (1 / noise.shock), kind[1] * (1 / noise.level)
        write(laws, _OF_CHANGE, k, change)
        write(laws, _OF_LEVEL, k, level)
        write(laws, PRECISION, k, change + level)
        logs = logs + kind[2]
    for k in range(count if n > 2 * m else 0):
        if places[0, k] >= contracts:
            values[m + places[0, k] - contracts, k] = -1.0
        if befores[0, k] >= contracts:
            values[kept + m + befores[0, k] - contracts, k] = noise.phi
    return total(logs)


@inlined
def link_values_reverse(
    M: Size,
    data: FieldData,
    t: int,
    mean: Array,
    kept: int,
    phi: float,
    chain: Chain,
    d_lookup: Lookup,
) -> float:
    """Add to the gradients of two dates' cells; return that of phi."""
    m, n, contracts, (count, _, lagged, _, _, d_values) = (
        len(M),
        len(chain.values) - 1,
        data.y.shape[1],
        chain,
    )
    d_today, d_yesterday = cells_of(M, d_lookup, t, 0), cells_of(M, d_lookup, t + 1, 0)
    places, befores = links_of(data, PLACE, t), links_of(data, BEFORE, t)
    d_z, d_w, d_lag, zero = lane_vector(M), lane_vector(M), zero_lanes(), np.intp(0)
    for k in range(0, count, WIDTH):
        d_residual = read(d_values, n, k)
        d_lag = fused(d_residual, read(lagged, m, k), d_lag)
        for j in range(m):
            d_old = read(d_values, kept + j, k)
            d_lag = fused(d_old, read(lagged, j, k), d_lag)
            d_z[j] = fused(d_residual, -mean[0, j], read(d_values, j, k))
            d_w[j] = -phi * fused(d_residual, -mean[0, kept + j], d_old)
        scatter(M, d_today, rows_at(places, zero, k), d_residual, d_z)
        scatter(M, d_yesterday, rows_at(befores, zero, k), -phi * d_residual, d_w)
    d_phi = -total(d_lag)
    for k in range(count if n > kept + m else 0):
        if befores[0, k] >= contracts:
            d_phi += d_values[kept + m + befores[0, k] - contracts, k]
    return d_phi


@inlined
def front_sd(front: Array, data: FieldData, link: int, noise: Noise) -> float:
    """Return by how much the front's own variance stretches a change."""
    return fma(front[np.uintp(data.links[MATURITY, link])], noise.front, 1.0) if len(front) else 1.0


@helper
def standardize(front: Array, data: FieldData, t: int, noise: Noise, chain: Chain) -> float:
    """Divide each change by its `front_sd`; return the sum of the logs of their squares."""
    logs, product, changes = 0.0, 1.0, data.changes[t]
    for k in range(changes + -changes % WIDTH):
        sd = front_sd(front, data, data.first_link[t] + k, noise) if k < changes else 1.0
        product, chain.laws[_SHRINK, k] = product * sd, 1.0 / sd
        if not 1e-100 < product < 1e100:
            logs, product = logs + math.log(product), 1.0
    for j in range(len(chain.values)):
        for k in range(0, changes, WIDTH):
            write(chain.values, j, k, read(chain.laws, _SHRINK, k) * read(chain.values, j, k))
    return 2 * (logs + math.log(product))


@helper
def standardize_reverse(
    front: Array, data: FieldData, t: int, noise: Noise, chain: Chain, d_logs: float, d_front: Array
) -> float:
    """Carry the gradients of the changes back; return that of the front's sd."""
    _, laws, _, values, spent, d_values = chain
    d_sd, maturities = 0.0, links_of(data, MATURITY, t)
    for k in range(0, data.changes[t], WIDTH):
        shrink, stretch = read(laws, _SHRINK, k), zero_lanes()
        for j in range(len(values)):
            stretch = fused(read(d_values, j, k), read(values, j, k), stretch)
            write(d_values, j, k, shrink * read(d_values, j, k))
        write(spent, 0, k, shrink * (2 * d_logs - stretch))
    for k in range(data.changes[t]):
        d_front[np.uintp(maturities[0, k])] += spent[0, k] * noise.front
        d_sd = fma(spent[0, k], front[np.uintp(maturities[0, k])], d_sd)
    return d_sd


@inlined
def difference(chain: Chain) -> None:
    """Write the rows."""
    count, laws, _, values, rows, _ = chain
    for k in range(0, count, WIDTH):
        minus_r = -1.0 * read(laws, _R, k)
        for j in range(len(rows)):
            write(rows, j, k, fused(minus_r, read(values, j, k - 1), read(values, j, k)))


@inlined
def difference_reverse(chain: Chain) -> None:
    """Turn the gradient of the rows into that of the values."""
    count, laws, _, _, _, pulled = chain
    laws[_R, count] = 0.0
    for k in range(0, count, WIDTH):
        minus_r = -1.0 * read(laws, _R, k + 1)
        for j in range(len(pulled)):
            write(pulled, j, k, fused(minus_r, read(pulled, j, k + 1), read(pulled, j, k)))


@inlined
def sum_squares(chain: Chain, form: Quadratic, with_square: bool) -> float:
    """Write the g and perhaps the S of the links, and return their q0."""
    (count, laws, _, _, rows, _), n, distance = chain, len(form.square), 0.0
    for i in range(n + 1):
        for j in range(i + 1 if with_square or i == n else 0):
            parts = zero_lanes()
            for k in range(0, count, WIDTH):
                parts = fused(read(laws, PRECISION, k) * read(rows, i, k), read(rows, j, k), parts)
            if i < n:
                form.square[i, j] = form.square[j, i] = total(parts)
            elif j < n:
                form.linear[0, j] = total(parts)
            else:
                distance = total(parts)
    return distance


@inlined
def sum_squares_reverse(chain: Chain, d_form: Quadratic, d_distance: float) -> None:
    """Write the gradients of the rows and of their precisions."""
    (count, laws, _, _, rows, pulled), (d_g, d_S) = chain, d_form
    n = len(d_S)
    for k in range(0, count, WIDTH):
        twice, residual = 2.0 * read(laws, PRECISION, k), read(rows, n, k)
        d_precision = zero_lanes()
        for i in range(n + 1):
            half = (0.5 * d_g[0, i] if i < n else d_distance) * residual
            for j in range(n):
                half = fused(d_S[i, j] if i < n else 0.5 * d_g[0, j], read(rows, j, k), half)
            d_precision = fused(half, read(rows, i, k), d_precision)
            write(pulled, i, k, twice * half)
        write(laws, D_PRECISION, k, d_precision)


@inlined
def laws_reverse(
    data: FieldData, t: int, noise: Noise, chain: Chain, d_log_determinant: float, d_lookup: Lookup
) -> tuple[float, float]:
    """Add to the gradients of the links' kinds; return those of the logs of the two precisions."""
    count, laws, _, values, _, pulled = chain
    kinds, d_kind, zero = links_of(data, KIND, t), lane_vector(_KIND), np.intp(0)
    d_change, d_level = zero_lanes(), zero_lanes()
    for k in range(0, count, WIDTH):
        d_precision, minus_d_r = read(laws, D_PRECISION, k), zero_lanes()
        for i in range(len(pulled)):
            minus_d_r = fused(read(pulled, i, k), read(values, i, k - 1), minus_d_r)
        d_change = fused(d_precision, read(laws, _OF_CHANGE, k), d_change)
        d_level = fused(d_precision, read(laws, _OF_LEVEL, k), d_level)
        d_kind[0], d_kind[1] = d_precision * (1 / noise.shock), d_precision * (1 / noise.level)
        d_kind[2] = zero_lanes() + d_log_determinant
        scatter(_KIND, d_lookup.kinds, rows_at(kinds, zero, k), -1.0 * minus_d_r, d_kind)
    return total(d_change), total(d_level)
