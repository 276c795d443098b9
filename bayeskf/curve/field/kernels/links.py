"""A date's links as a quadratic form in its state and the last date's, and the reverse of that.

A link's value is a residual, less loadings times the deviation of the two states from their mean.
The links are taken in groups of four, which lie in lanes. A group's numbers are kept together, so
that the compiler knows where each is if it knows the length of the state.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels.cells import SPARE, Lookup, cells_of
from bayeskf.curve.field.kernels.tables import BEFORE, KIND, MATURITY, PLACE, FieldData
from bayeskf.curve.field.kernels.update import Quadratic, triangle_in
from bayeskf.curve.field.kernels.variances import Noise
from bayeskf.curve.linear.kernels.quotes import rows_at
from bayeskf.jit.arrays import zeros_as
from bayeskf.jit.blocks import block, in_range, viewing
from bayeskf.jit.compiler import allocating, helper, inlined
from bayeskf.jit.lanes import (
    add_products,
    following,
    gather,
    lane,
    lane_vector,
    lane_vector_as,
    lanes_in,
    numbers_of,
    preceding,
    scatter,
    total,
    zero_lanes,
)
from bayeskf.jit.matrices import Array, Size, extent, size
from bayeskf.jit.vectors import WIDTH, fma

# A link's r, its precisions and the gradient of their sum; and what `front_sd` or `spreads` shrinks
# it by. The last three are those of `spreads` alone.
_R, _OF_CHANGE, _OF_LISTING, PRECISION, D_PRECISION, SHRINK = range(6)
SMOOTHING, OF_RESIDUAL, OF_FITTED, _LAWS = range(6, 10)
_KIND = size(3)  # the columns of a kind after its r


class Links(NamedTuple):
    """A date's links, given the length n of the two states."""

    factors: Size
    n: int
    length: int
    buffer: Array


class Group(NamedTuple):
    """Four links, as arrays of lanes. A residual comes after its loadings."""

    laws: Array
    lagged: Array  # (m + 1,): the last date's z, and its u at the mean
    values: Array  # (n + 1,): each link's own change, or the u that it lists
    rows: Array  # the same less r times the link before
    unsmoothed: Array  # those before `spreads` changes them
    pulled: Array  # the gradient of the rows, and then of the values


@inlined
def _group_length(M: Size, n: int) -> int:
    return _LAWS + len(M) + 1 + 4 * (n + 1)


@allocating
def link_buffer(M: Size, like: Array, data: FieldData, longest: int) -> Array:
    """Return room for any date's groups, after one of zeros."""
    most = 0
    for t in range(len(data.step)):
        most = max(most, data.first_link[t + 1] - data.first_link[t])
    return zeros_as(like, (1 + (most + WIDTH - 1) // WIDTH, WIDTH * _group_length(M, longest)))


@inlined
def links_in(M: Size, buffer: Array, data: FieldData, t: int, n: int) -> Links:
    """Return the links that a date scores, cut from the buffer."""
    length = extent(
        data.chained[t] if data.quiet[t] else data.first_link[t + 1] - data.first_link[t]
    )
    return Links(M, n, length, block(buffer, buffer.shape[1], 1, 0))


@inlined
def group_at(links: Links, k: int) -> Group:
    """Return the links from k on, a multiple of four. Those before the first are zeros."""
    m, n, buffer = len(links.factors), links.n + 1, links.buffer
    laws = k * _group_length(links.factors, links.n)
    values = laws + WIDTH * (_LAWS + m + 1)
    return Group(
        lanes_in(buffer, laws, _LAWS),
        lanes_in(buffer, laws + WIDTH * _LAWS, m + 1),
        lanes_in(buffer, values, n),
        lanes_in(buffer, values + WIDTH * n, n),
        lanes_in(buffer, values + 2 * WIDTH * n, n),
        lanes_in(buffer, values + 3 * WIDTH * n, n),
    )


@inlined
def group_after(links: Links, k: int, stop: int) -> Group:
    """Return the next group, or zeros if that would begin at ``stop`` or later."""
    return group_at(links, k + WIDTH if k + WIDTH < stop else -WIDTH)


@inlined
def link_at(links: Links, k: int) -> tuple[Array, Array]:
    """Return one link's values and their gradient."""
    own = group_at(links, k & -WIDTH)
    values, pulled = numbers_of(own.values), numbers_of(own.pulled)
    return values[:, k & WIDTH - 1], pulled[:, k & WIDTH - 1]


@viewing
def links_of(data: FieldData, field: int, t: int) -> Array:
    """Return one field of a date's links, as a row."""
    first = np.intp(data.first_link[t])
    return block(data.links, field * data.links.shape[1] + first, 1, data.first_link[t + 1] - first)


@viewing
def _scored(data: FieldData, field: int, t: int, links: Links) -> Array:
    """Return `links_of` those that the date scores."""
    return block(links_of(data, field, t), 0, 1, links.length)


@inlined
def link_values(
    M: Size,
    data: FieldData,
    t: int,
    lookup: Lookup,
    mean: Array,
    kept: int,
    noise: Noise,
    links: Links,
) -> float:
    """Write each link's value and law; return the sum of their log(1 - r^2).

    The last date's state begins at ``kept``.
    """
    m, n, contracts = len(M), links.n, data.y.shape[1]
    today, yesterday = cells_of(M, lookup, t, 0), cells_of(M, lookup, t + 1, 0)
    places, befores = _scored(data, PLACE, t, links), _scored(data, BEFORE, t, links)
    kinds, logs, zero = _scored(data, KIND, t, links), zero_lanes(), np.intp(0)
    for j in range(kept - m):
        today[SPARE + contracts + j, 0] = 0.0
    for j in range(n - kept - m):
        yesterday[SPARE + contracts + j, 0] = mean[0, kept + m + j]
    z, w, kind = lane_vector_as(mean, M), lane_vector_as(mean, M), lane_vector_as(mean, _KIND)
    for k in range(0, links.length, WIDTH):
        laws, lagged, values, _, _, _ = group_at(links, k)
        now = gather(M, today, rows_at(places, zero, k), z)
        before = gather(M, yesterday, rows_at(befores, zero, k), w)
        for j in range(n if n > 2 * m else 0):
            values[j] = zero_lanes()
        for j in range(m):
            now, before = fma(z[j], -mean[0, j], now), fma(w[j], -mean[0, kept + j], before)
            values[j], values[kept + j], lagged[j] = z[j], -noise.phi * w[j], w[j]
        values[n], lagged[m] = fma(-noise.phi, before, now), before
        laws[_R] = gather(_KIND, lookup.kinds, rows_at(kinds, zero, k), kind)
        change, listing = kind[0] * (1 / noise.shock), kind[1] * (1 / noise.marginal)
        laws[_OF_CHANGE], laws[_OF_LISTING], laws[PRECISION] = change, listing, change + listing
        logs += kind[2]
    for k in range(links.length if n > 2 * m else 0):
        own = link_at(links, k)[0]
        if places[0, k] >= contracts:
            own[m + places[0, k] - contracts] = -1.0
        if befores[0, k] >= contracts:
            own[kept + m + befores[0, k] - contracts] = noise.phi
    return total(logs)


@inlined
def link_values_reverse(
    M: Size,
    data: FieldData,
    t: int,
    mean: Array,
    kept: int,
    phi: float,
    links: Links,
    d_lookup: Lookup,
) -> float:
    """Add to the gradients of two dates' cells; return that of phi."""
    m, n, contracts = len(M), links.n, data.y.shape[1]
    d_today, d_yesterday = cells_of(M, d_lookup, t, 0), cells_of(M, d_lookup, t + 1, 0)
    places, befores = _scored(data, PLACE, t, links), _scored(data, BEFORE, t, links)
    d_z, d_w, d_lag, zero = lane_vector(M), lane_vector(M), zero_lanes(), np.intp(0)
    for k in range(0, links.length, WIDTH):
        _, lagged, _, _, _, d_values = group_at(links, k)
        d_residual = d_values[n]
        d_lag = fma(d_residual, lagged[m], d_lag)
        for j in range(m):
            d_lag = fma(d_values[kept + j], lagged[j], d_lag)
            d_z[j] = fma(d_residual, -mean[0, j], d_values[j])
            d_w[j] = -phi * fma(d_residual, -mean[0, kept + j], d_values[kept + j])
        scatter(M, d_today, rows_at(places, zero, k), d_residual, d_z)
        scatter(M, d_yesterday, rows_at(befores, zero, k), -phi * d_residual, d_w)
    d_phi = -total(d_lag)
    for k in range(links.length if n > kept + m else 0):
        if befores[0, k] >= contracts:
            d_phi += link_at(links, k)[1][kept + m + befores[0, k] - contracts]
    return d_phi


@inlined
def front_sd(front: Array, data: FieldData, link: int, noise: Noise) -> float:
    """Return by how much the front's own variance stretches a change."""
    return fma(front[np.uintp(data.links[MATURITY, link])], noise.front, 1.0) if len(front) else 1.0


@helper
def standardize(front: Array, data: FieldData, t: int, noise: Noise, links: Links) -> float:
    """Divide each change by its `front_sd`; return the sum of the logs of their squares."""
    logs, product = 0.0, 1.0
    for first in range(0, data.changes[t], WIDTH):
        laws, _, values, _, _, _ = group_at(links, first)
        for k in range(first, first + WIDTH):
            sd = (
                front_sd(front, data, data.first_link[t] + k, noise) if k < data.changes[t] else 1.0
            )
            logs, product = in_range(logs, product * sd)
            numbers_of(laws)[SHRINK, k - first] = 1.0 / sd
        for j in range(len(values)):
            values[j] *= laws[SHRINK]
    return 2 * (logs + math.log(product))


@helper
def standardize_reverse(
    front: Array, data: FieldData, t: int, noise: Noise, links: Links, d_logs: float, d_front: Array
) -> float:
    """Carry the gradients of the changes back; return that of the front's sd."""
    d_sd, maturities = 0.0, links_of(data, MATURITY, t)[0]
    for first in range(0, data.changes[t], WIDTH):
        (laws, _, values, _, _, d_values), stretch = group_at(links, first), zero_lanes()
        for j in range(len(values)):
            stretch = fma(d_values[j], values[j], stretch)
            d_values[j] *= laws[SHRINK]
        d_sds = laws[SHRINK] * (2 * d_logs - stretch)
        for k in range(first, min(first + WIDTH, data.changes[t])):
            d_front[np.uintp(maturities[k])] += lane(d_sds, k - first) * noise.front
            d_sd = fma(lane(d_sds, k - first), front[np.uintp(maturities[k])], d_sd)
    return d_sd


@inlined
def difference(links: Links) -> None:
    """Write the rows."""
    for k in range(0, links.length, WIDTH):
        (laws, _, values, rows, _, _), left = group_at(links, k), group_at(links, k - WIDTH).values
        for j in range(len(rows)):
            rows[j] = fma(-laws[_R], preceding(left[j], values[j]), values[j])


@inlined
def difference_reverse(links: Links) -> None:
    """Turn the gradient of the rows into that of the values."""
    for k in range(0, links.length, WIDTH):
        (laws, _, _, _, _, pulled), right = group_at(links, k), group_after(links, k, links.length)
        r = following(laws[_R], right.laws[_R])
        for j in range(len(pulled)):
            pulled[j] = fma(-r, following(pulled[j], right.pulled[j]), pulled[j])


@inlined
def sum_squares(links: Links, form: Quadratic, scratch: Array, with_square: bool) -> float:
    """Write the g and perhaps the S of the links, and return their q0."""
    n, sums = links.n, triangle_in(scratch, links.n)
    for entry in range(len(sums)):
        sums[entry] = 0.0
    for k in range(0, links.length, WIDTH):
        laws, _, _, rows, _, _ = group_at(links, k)
        for i in range(n + 1):
            weighted, first = laws[PRECISION] * rows[i], i * (i + 1) >> 1
            for j in range(i + 1 if with_square or i == n else 0):
                sums[first + j] = add_products(weighted, rows[j], sums[first + j])
    for i in range(n):
        form.linear[0, i] = total(sums[(n * (n + 1) >> 1) + i])
        for j in range(i + 1 if with_square else 0):
            form.square[i, j] = form.square[j, i] = total(sums[(i * (i + 1) >> 1) + j])
    return total(sums[len(sums) - 1])


@inlined
def sum_squares_reverse(links: Links, d_form: Quadratic, d_distance: float) -> None:
    """Write the gradients of the rows and of their precisions."""
    n, (d_g, d_S) = links.n, d_form
    for k in range(0, links.length, WIDTH):
        (laws, _, _, rows, _, pulled), d_precision = group_at(links, k), zero_lanes()
        for i in range(n + 1):
            half = (0.5 * d_g[0, i] if i < n else d_distance) * rows[n]
            for j in range(n):
                half = fma(d_S[i, j] if i < n else 0.5 * d_g[0, j], rows[j], half)
            d_precision, pulled[i] = fma(half, rows[i], d_precision), 2 * laws[PRECISION] * half
        laws[D_PRECISION] = d_precision


@inlined
def laws_reverse(
    data: FieldData, t: int, noise: Noise, links: Links, d_log_determinant: float, d_lookup: Lookup
) -> tuple[float, float]:
    """Add to the gradients of the links' kinds; return those of the logs of the two precisions."""
    kinds, d_kind, zero = _scored(data, KIND, t, links), lane_vector(_KIND), np.intp(0)
    d_change, d_listing = zero_lanes(), zero_lanes()
    for k in range(0, links.length, WIDTH):
        (laws, _, values, _, _, pulled), left = (
            group_at(links, k),
            group_at(links, k - WIDTH).values,
        )
        d_precision, minus_d_r = laws[D_PRECISION], zero_lanes()
        for i in range(len(pulled)):
            minus_d_r = fma(pulled[i], preceding(left[i], values[i]), minus_d_r)
        d_change = fma(d_precision, laws[_OF_CHANGE], d_change)
        d_listing = fma(d_precision, laws[_OF_LISTING], d_listing)
        d_kind[0], d_kind[1] = d_precision * (1 / noise.shock), d_precision * (1 / noise.marginal)
        d_kind[2] = zero_lanes() + d_log_determinant
        scatter(_KIND, d_lookup.kinds, rows_at(kinds, zero, k), -minus_d_r, d_kind)
    return total(d_change), total(d_listing)
