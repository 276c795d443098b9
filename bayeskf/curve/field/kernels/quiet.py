"""The step of the carried contracts on a quiet date, and its reverse.

A quiet date has the same quoted and carried contracts as the one before. Its quotes then say
nothing of the carried u but through the two dates' factors f, so the filter takes in f alone. With
K the regression of the last date's carried u on its factors, and R what that leaves,

    u[t] = phi u[t-1] + eps = mean + H (f - its mean) + N(0, phi^2 R + B)

Each eps is its two neighbours' weighted, plus a shock of its own. The quoted neighbours' are linear
in f, which with phi K makes H. B is the covariance of the rest. So k contracts cost O(k^2).
"""

from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels.cells import (
    CORRELATION,
    OF_CHANGE,
    SPARE,
    Lookup,
    cells_of,
    neighbour_kinds,
    neighbour_weights,
)
from bayeskf.curve.field.kernels.tables import (
    BEFORE,
    KIND,
    NEW,
    OUTSIDE,
    PLACE,
    ROLES,
    FieldData,
)
from bayeskf.curve.field.kernels.update import Moments, State
from bayeskf.curve.field.kernels.variances import Noise
from bayeskf.jit.blocks import (
    add_multiple,
    assign,
    block,
    clear,
    factorize,
    loops_are_short,
    multiply,
    padded,
    top,
    transpose,
    viewing,
)
from bayeskf.jit.compiler import helper, inlined
from bayeskf.jit.matrices import Array, Size, dot, size, vector
from bayeskf.jit.vectors import fma

_ONE, _TWO = size(1), size(2)


class Date(NamedTuple):
    """What the step reads."""

    t: int
    noise: Noise
    now: Moments  # of the two dates' factors
    last: State
    lookup: Lookup
    scratch: Array


class _Room(NamedTuple):
    """Blocks with a row for each entry of the state, whose first m are the factors."""

    shocks: Array  # the loadings of each eps on f, and then its mean
    H: Array  # the same of the entry itself
    K: Array
    inverse: Array  # (m, m): of the last date's factors' covariance
    narrow: Array  # as wide as H
    wide: Array  # as wide as the state, as is the next
    spare: Array


@inlined
def _room(M: Size, scratch: Array, kept: int) -> _Room:
    m, narrow, each = len(M), padded(2 * len(M) + 1), padded(kept + len(M)) ** 2
    return _Room(
        block(scratch, 0, kept, narrow),
        block(scratch, each, kept, narrow),
        block(scratch, 2 * each, kept, padded(m)),
        block(scratch, 3 * each, m, padded(m)),
        block(scratch, 4 * each, kept, narrow),
        block(scratch, 5 * each, kept, padded(kept)),
        block(scratch, 6 * each, kept, padded(kept)),
    )


@viewing
def last_gradient(M: Size, scratch: Array, kept: int) -> Array:
    """Return room for that of the last date's state, clear of the `_Room`."""
    return block(scratch, 7 * padded(kept + len(M)) ** 2, 1 + kept, kept)


@inlined
def _quoted_shock(M: Size, data: FieldData, date: Date, k: int, out: Array) -> float:
    """Write a row of `_Room.shocks` for a quoted contract's link; return its last date's u."""
    m, (t, noise, now, _, lookup, _) = len(M), date
    today = cells_of(M, lookup, t, SPARE)[np.uintp(data.links[PLACE, k])]
    before = cells_of(M, lookup, t + 1, SPARE)[np.uintp(data.links[BEFORE, k])]
    u, last = today[0], before[0]
    for j in range(m):
        u = fma(-today[1 + j], now.mean[0, j] + now.shift[0, j], u)
        last = fma(-before[1 + j], now.mean[0, m + j] + now.shift[0, m + j], last)
        out[j], out[m + j] = -today[1 + j], noise.phi * before[1 + j]
    out[2 * m] = fma(-noise.phi, last, u)
    return last


@helper
def _law(M: Size, data: FieldData, date: Date, room: _Room, B: Array) -> None:
    """Write the room's first four blocks, and B."""
    loops_are_short()
    m, (t, noise, now, last, lookup, _), (shocks, H, K, inverse, narrow, _, _) = len(M), date, room
    i, contracts = m - 1, data.y.shape[1]
    clear(shocks)
    clear(B)
    for k in range(data.first_link[t] + data.chained[t], data.first_link[t + 1]):
        if data.links[KIND, k] % ROLES != OUTSIDE + NEW:
            continue
        i, (own, right) = i + 1, neighbour_kinds(data.links, k, data.first_link[t + 1])
        weights = neighbour_weights(lookup.kinds, own, right, OF_CHANGE)
        for side in range(2):
            link, row = k - 1 + 2 * side, shocks[i - 1]
            if not (right if side else own >= SPARE + ROLES):
                continue
            if data.links[PLACE, link] < contracts:
                row = narrow[0]
                _quoted_shock(M, data, date, link, row)
            else:
                for j in range(m, i):
                    B[i, j] = B[j, i] = weights[0] * B[i - 1, j]
            for j in range(2 * m + 1):
                shocks[i, j] = fma(weights[side], row[j], shocks[i, j])
        B[i, i] = fma(weights[0], B[i, i - 1], weights[2] * noise.shock)

    P, root, half = last.posterior, top(K, m), block(narrow, 0, m, padded(m))
    clear(half)
    for i in range(m):
        half[i, i] = 1.0
        for j in range(m):
            inverse[i, j] = P[i, j]
    factorize(inverse, root, half)
    multiply(half.T, half, inverse)
    multiply(P, inverse, K)
    assign(shocks, 1.0, H)
    for i in range(m):
        H[i, i], H[i, 2 * m] = 1.0, now.mean[0, i] + now.shift[0, i]
        for j in range(m):
            K[i, j] = 1.0 * (i == j)
    for i in range(m, len(H)):
        H[i, 2 * m] += noise.phi * _last_mean(M, date, K, i)
        for j in range(m):
            H[i, m + j] = fma(noise.phi, K[i, j], H[i, m + j])


@inlined
def _last_mean(M: Size, date: Date, K: Array, i: int) -> float:
    """Return the mean of an entry of the last date's state, given this date's quotes too."""
    return date.last.mean[0, i] + date.last.shift[0, i] + dot(K[i], date.now.shift[0, len(M) :], M)


@helper
def step(M: Size, data: FieldData, date: Date, state: State) -> None:
    """Write the date's filtered state."""
    loops_are_short()
    m, P, phi = len(M), date.last.posterior, date.noise.phi
    room = _room(M, date.scratch, len(state.posterior))
    _law(M, data, date, room, state.posterior)
    for i in range(len(room.H)):
        state.mean[0, i], state.shift[0, i] = room.H[i, 2 * m], 0.0
    assign(P, 1.0, room.wide)
    add_multiple(room.K, top(P, m), -1.0, room.wide)
    HV = block(room.narrow, 0, len(room.H), padded(2 * m))
    columns = block(room.spare, 0, 2 * m, room.spare.shape[1])
    multiply(room.H, date.now.posterior, HV)
    transpose(room.H, columns)
    add_multiple(HV, columns, 1.0, state.posterior)
    for i in range(m, len(room.H)):
        for j in range(m, len(room.H)):
            state.posterior[i, j] = fma(phi * phi, room.wide[i, j], state.posterior[i, j])


@helper
def step_reverse(
    M: Size, data: FieldData, date: Date, d_state: Array, d_last: Array, d_lookup: Lookup
) -> tuple[float, float]:
    """Turn the state's gradient into that of f, and write the last state's in ``d_last``.

    Each has a mean above a covariance. Return the gradients of phi and of the shock's log variance.
    """
    loops_are_short()
    m, kept, (_, noise, now, last, _, scratch) = len(M), len(d_last) - 1, date
    room, phi, P, d_phi = _room(M, scratch, kept), noise.phi, last.posterior, 0.0
    _, H, K, inverse, d_H, B, d_P = room
    _law(M, data, date, room, B)
    for i in range(kept):
        for j in range(kept):
            d_P[i, j] = 0.5 * (d_state[1 + i, j] + d_state[1 + j, i])
    multiply(d_P, H, d_H)
    for i in range(2 * m):
        for j in range(2 * m):
            d_state[1 + i, j] = dot(H[:, i], d_H[:, j], kept)
    pulled, d_K, d_C = vector(M + M), vector(M), vector(M)
    clear(d_last)
    for i in range(m, kept):
        d_mean = d_H[i, 2 * m] = d_state[0, i]
        for j in range(2 * m):
            pulled[j] = dot(d_H[i], now.posterior[j], M + M)
        for j in range(2 * m):
            d_H[i, j] = 2 * pulled[j]
        d_last[0, i], d_phi = phi * d_mean, fma(d_mean, _last_mean(M, date, K, i), d_phi)
        for j in range(m, kept):
            d_last[1 + i, j] = phi * phi * d_P[i, j]
            d_phi = fma(2 * phi * d_P[i, j], P[i, j], d_phi)
        for j in range(m):
            pulled[j] = dot(d_P[i, m:], K[m:, j], kept - m)
            d_K[j] = phi * fma(d_mean, now.shift[0, m + j], d_H[i, m + j])
            d_phi += d_H[i, m + j] * K[i, j] - 2 * phi * pulled[j] * P[i, j]
            d_last[0, j] -= phi * d_mean * K[i, j]
        # R = P - C K' and K = C inverse, where C is the covariance with the factors.
        for j in range(m):
            d_C[j] = dot(d_K, inverse[j], M) - 2 * phi * phi * pulled[j]
            d_last[1 + i, j] = d_last[1 + j, i] = 0.5 * d_C[j]
            for k in range(m):
                entry = 0.5 * K[i, k] * fma(phi * phi, pulled[j], d_C[j])
                d_last[1 + j, k] -= entry
                d_last[1 + k, j] -= entry
    for j in range(2 * m):
        pulled[j] = dot(d_state[0], H[:, j], kept)
    for j in range(2 * m):
        d_state[0, j] = pulled[j]
    of_shocks, d_log_shock = _shocks_reverse(M, data, date, room, d_lookup)
    return d_phi + of_shocks, d_log_shock


@inlined
def _shocks_reverse(
    M: Size, data: FieldData, date: Date, room: _Room, d_lookup: Lookup
) -> tuple[float, float]:
    """Do as `step_reverse`, given those of the shocks in ``narrow`` and of B in ``spare``."""
    m, (t, noise, _, _, lookup, _), (shocks, _, _, _, d_shocks, B, d_B) = len(M), date, room
    i, contracts, kinds, d_kinds = len(B), data.y.shape[1], lookup.kinds, d_lookup.kinds
    d_phi, d_log_shock, quoted = 0.0, 0.0, vector(M + M + _ONE)
    for k in range(data.first_link[t + 1] - 1, data.first_link[t] + data.chained[t] - 1, -1):
        if data.links[KIND, k] % ROLES != OUTSIDE + NEW:
            continue
        i, (own, right), d_weights = (
            i - 1,
            neighbour_kinds(data.links, k, data.first_link[t + 1]),
            vector(_TWO),
        )
        weights = neighbour_weights(kinds, own, right, OF_CHANGE)
        for side in range(2):
            link = k - 1 + 2 * side
            if not (right if side else own >= SPARE + ROLES):
                continue
            if data.links[PLACE, link] < contracts:
                last = _quoted_shock(M, data, date, link, quoted)
                d_weights[side] = dot(d_shocks[i], quoted, len(quoted))
                for j in range(len(quoted)):
                    quoted[j] = weights[side] * d_shocks[i, j]
                d_phi += _quoted_shock_reverse(M, data, date, link, last, quoted, d_lookup)
                continue
            d_weights[0] = dot(d_shocks[i], shocks[i - 1], len(quoted))
            d_weights[0] += 2 * d_B[i, i] * B[i, i - 1]
            for j in range(len(quoted)):
                d_shocks[i - 1, j] += weights[0] * d_shocks[i, j]
            d_B[i - 1, i - 1] += weights[0] * fma(weights[0], d_B[i, i], d_B[i, i - 1])
            for j in range(m, i):
                d_weights[0] += 2 * d_B[i, j] * B[i - 1, j]
                d_B[i - 1, j] += weights[0] * d_B[i, j]
        d_log = d_B[i, i] * weights[2] * noise.shock
        d_log_shock += d_log
        d_precision = -weights[2] * (d_weights[0] * weights[0] + d_weights[1] * weights[1] + d_log)
        for side in range(2):
            kind, d_pull = right if side else own, d_weights[side] * weights[2]
            r, precision = kinds[kind, CORRELATION], kinds[kind, OF_CHANGE]
            d_kinds[kind, OF_CHANGE] += d_pull * r + d_precision * (r * r if side else 1.0)
            d_kinds[kind, CORRELATION] += precision * (d_pull + 2 * side * d_precision * r)
    return d_phi, d_log_shock


@inlined
def _quoted_shock_reverse(
    M: Size, data: FieldData, date: Date, k: int, last: float, d_row: Array, d_lookup: Lookup
) -> float:
    """Add to the gradients of the contract's two cells; return that of phi."""
    m, (t, noise, now, _, lookup, _) = len(M), date
    place, was, d_mean = np.uintp(data.links[PLACE, k]), np.uintp(data.links[BEFORE, k]), d_row[-1]
    d_today, d_before = cells_of(M, d_lookup, t, SPARE), cells_of(M, d_lookup, t + 1, SPARE)
    d_today[place, 0] += d_mean
    d_before[was, 0] -= noise.phi * d_mean
    for j in range(m):
        x, earlier = now.mean[0, j] + now.shift[0, j], now.mean[0, m + j] + now.shift[0, m + j]
        d_today[place, 1 + j] -= fma(d_mean, x, d_row[j])
        d_before[was, 1 + j] += noise.phi * fma(d_mean, earlier, d_row[m + j])
    return dot(d_row[m:], cells_of(M, lookup, t + 1, SPARE)[was, 1:], M) - d_mean * last
