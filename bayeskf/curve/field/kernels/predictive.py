"""The law of a date's quotes given the earlier dates: draws from it, and its moments."""

import math
from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels import spreads, student
from bayeskf.curve.field.kernels.cells import CORRELATION, OF_CHANGE, OF_LEVEL, SPARE, cells_of
from bayeskf.curve.field.kernels.chain import Noise, front_sd
from bayeskf.curve.field.kernels.filter import Filter, is_student, lengths, moments_of
from bayeskf.curve.field.kernels.prediction import field_noise, predict
from bayeskf.curve.field.kernels.recursion import Recursion
from bayeskf.curve.field.kernels.tables import (
    BEFORE,
    BEYOND,
    CHANGE,
    KIND,
    NEW,
    OUTSIDE,
    PLACE,
    ROLES,
    FieldData,
    FieldTables,
)
from bayeskf.curve.field.kernels.update import moments_at
from bayeskf.jit.arrays import zeros
from bayeskf.jit.blocks import block, factorize, loops_are_short, padded, viewing
from bayeskf.jit.compiler import allocating, helper, inlined
from bayeskf.jit.lanes import WIDTH, Lanes, fused, read, total, write, zero_lanes
from bayeskf.jit.matrices import Array, Size, cholesky, dot, extent, vector


class Prediction(NamedTuple):
    """A date's quotes before they are seen, as linear in independent standard normals.

    The arrays of `WIDTH` columns work out so many cases at once, one in each vector lane.
    """

    root: Array  # room for a factor of the prior covariance
    start: Array  # the state's mean
    units: Array  # (WIDTH, WIDTH): the identity
    normals: Array  # (..., WIDTH): one for each entry of the state, and then for each link
    state: Array  # (..., WIDTH)
    field: Array  # (places, WIDTH)
    shocks: Array  # the same
    quotes: Array  # (N, WIDTH)
    mean: Array  # (N,)
    deviation: Array  # (N,): of a draw under normal shocks
    loadings: Array  # (N, m), zero at a hole
    covariance: Array  # (N, N), below the diagonal and on it


@allocating
def new_prediction(M: Size, data: FieldData, work: Filter) -> Prediction:
    """Return room for any date's prediction."""
    n, contracts, units = work.longest, data.y.shape[1], zeros((WIDTH, WIDTH))
    for k in range(WIDTH):
        units[k, k] = 1.0
    return Prediction(
        zeros(n * padded(n)),
        zeros(n),
        units,
        zeros((n + work.links.shape[1], WIDTH)),
        zeros((n, WIDTH)),
        zeros((contracts + n, WIDTH)),
        zeros((contracts + n, WIDTH)),
        zeros((contracts, WIDTH)),
        zeros(contracts),
        zeros(contracts),
        zeros((contracts, len(M))),
        zeros((contracts, contracts)),
    )


@inlined
def prepare(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    law: Prediction,
) -> Noise:
    """Write the state's law and the loadings; return the field's law over the step."""
    M = R.factors
    m, (kept, n) = extent(M), lengths(M, data, t)
    if n == 2 * m:  # the same code, whose loops unroll when their lengths are constants
        _prior(R, tables, data, work, t, law, m, 2 * m)
    else:
        _prior(R, tables, data, work, t, law, kept, n)
    noise = field_noise(M, tables, data.step[t], work.logs[t])
    spreads.link_variances(R, tables, data, t, work.spreads)
    for i in range(len(law.mean)):
        column = data.maturity[t, i]
        for j in range(len(M)):
            law.loadings[i, j] = tables.curve[1 + j, np.uintp(column)] if column >= 0 else 0.0
    return noise


@inlined
def _prior(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    law: Prediction,
    kept: int,
    n: int,
) -> None:
    """Write the state's mean and the root of its covariance."""
    now = moments_at(work.moments, work.offsets[t], n)
    last = moments_of(R.factors, data, work, max(t - 1, 0))
    predict(R, tables, data, t, work.logs[t], last, kept, now)
    factorize(now.prior, block(law.root, 0, n, padded(n)), block(law.root, 0, 0, padded(n)))
    for i in range(n):
        law.start[i] = now.mean[0, i]


@inlined
def _normal_count(M: Size, data: FieldData, t: int) -> int:
    """Return how many standard normals make a date."""
    return lengths(M, data, t)[1] + data.first_link[t + 1] - data.first_link[t]


@inlined
def draw(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    noise: Noise,
    law: Prediction,
    rng: np.random.Generator,
    drawn: bool,
) -> None:
    """Write the mean, and a deviation from it if one is to be drawn."""
    for k in range(_normal_count(M, data, t)):
        normal = rng.standard_normal() if drawn else 0.0
        write(law.normals, k, 0, normal * read(law.units, 1, 0))
    _quotes(M, tables, data, work, t, noise, law, read(law.units, 0, 0))
    for i in range(len(law.mean)):
        law.mean[i], law.deviation[i] = law.quotes[i, 0], law.quotes[i, 1]


@inlined
def _quotes(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    noise: Noise,
    law: Prediction,
    constant: Lanes,
) -> None:
    """Write the quotes at the normals, with this multiple of all that does not depend on them."""
    m, (kept, n), links, kinds = len(M), lengths(M, data, t), data.links, work.lookup.kinds
    first, last, contracts = data.first_link[t], data.first_link[t + 1], len(law.mean)
    root, earlier = block(law.root, 0, n, padded(n)), cells_of(M, work.lookup, t - 1, SPARE)
    state, u, shocks, normals = (
        _rows(law.state),
        _rows(law.field),
        _rows(law.shocks),
        _rows(law.normals),
    )
    for j in range(n):
        entry = law.start[j] * constant
        for i in range(j + 1):
            entry = fused(read(normals, i, 0), root[i, j], entry)
        write(state, j, 0, entry)
    link = left = zero_lanes()
    for k in range(first, last):
        at, normal = np.uintp(k), read(normals, n + k - first, 0)  # unsigned, so never wrapped
        kind, place = np.uintp(links[KIND, at]), np.intp(links[PLACE, at])
        role, row = np.intp(kind % np.uintp(ROLES)), kinds[np.uintp(SPARE) + kind]
        if role == CHANGE:
            fresh = normal * math.sqrt(noise.shock / row[OF_CHANGE])
            if len(tables.spreads) and k > first:
                fresh = fresh * (1 / work.spreads.record[spreads.SHRINK, at])
                link = fresh = fused(tables.spreads[spreads.SMOOTHNESS], link, fresh)
            shock = left = fused(row[CORRELATION], left, fresh)
        elif role == OUTSIDE + NEW:
            shock = _between(links, kinds, k, last, OF_CHANGE, shocks, normal, noise.shock)
        else:
            if role == NEW:
                write(
                    u, place, 0, _between(links, kinds, k, last, OF_LEVEL, u, normal, noise.level)
                )
            continue
        was = np.intp(links[BEFORE, at])
        if was >= contracts:
            before = read(state, kept + m + was - contracts, 0)
        else:
            before = earlier[np.uintp(was), 0] * constant
            for j in range(m):
                before = fused(-earlier[np.uintp(was), 1 + j], read(state, kept + j, 0), before)
        write(shocks, place, 0, shock)
        write(u, place, 0, fused(noise.phi, before, front_sd(tables.front, data, k, noise) * shock))
    maturity, expiry, out = data.maturity[t], data.expiry[t], _rows(law.quotes)
    for i in range(contracts):
        column, quote = np.uintp(maturity[i]), zero_lanes()
        if maturity[i] >= 0:
            season = tables.season[np.uintp(expiry[i])] if len(tables.season) else 0.0
            quote = (tables.curve[0, column] + season) * constant
            quote = fused(tables.scale[column], read(u, i, 0), quote)
            for j in range(m):
                quote = fused(law.loadings[i, j], read(state, j, 0), quote)
        write(out, i, 0, quote)


@viewing
def _rows(x: Array) -> Array:
    """Return an array of lanes with a width that the compiler knows."""
    return block(x, 0, len(x), WIDTH)


@inlined
def _between(
    links: Array, kinds: Array, k: int, last: int, of: int, x: Array, normal: Lanes, variance: float
) -> Lanes:
    """Return a draw of link k's level or change, given its neighbours' among x."""
    kind, pull = links[KIND, k], zero_lanes()
    r, precision = kinds[SPARE + kind, CORRELATION], kinds[SPARE + kind, of]
    if kind >= ROLES:
        pull = precision * r * read(x, np.intp(links[PLACE, k - 1]), 0)
    if k + 1 < last and links[KIND, k + 1] % ROLES == kind % ROLES + BEYOND - NEW:
        beyond, right = kinds[SPARE + links[KIND, k + 1]], np.intp(links[PLACE, k + 1])
        pull = fused(beyond[of] * beyond[CORRELATION], read(x, right, 0), pull)
        precision += beyond[of] * beyond[CORRELATION] ** 2
    return pull * (1 / precision) + normal * math.sqrt(variance / precision)


@inlined
def fatten(
    M: Size, work: Filter, t: int, law: Prediction, mixing: tuple[float, float], y: Array
) -> None:
    """Scale the two parts of the normal draw y, which the filter has split, by these sds."""
    whole = not work.sums[t, student.SPLIT]
    for i in range(len(y)):
        moved = law.deviation[i] if whole else dot(law.loadings[i], work.moves[t, 0], M)
        y[i] = law.mean[i] + mixing[0] * moved + mixing[1] * (law.deviation[i] - moved)


@helper
def add_up_covariance(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    noise: Noise,
    law: Prediction,
) -> None:
    """Write the quotes' covariance, from their response to each normal in turn."""
    loops_are_short()
    F, responses, count = law.covariance, _rows(law.quotes), _normal_count(M, data, t)
    for i in range(len(F)):
        for j in range(i + 1):
            F[i, j] = 0.0
    for first in range(0, count, WIDTH):
        for k in range(count):
            own = first <= k < first + WIDTH
            write(law.normals, k, 0, read(law.units, k - first, 0) if own else zero_lanes())
        _quotes(M, tables, data, work, t, noise, law, zero_lanes())
        for i in range(len(F)):
            for j in range(i + 1):
                F[i, j] += total(read(responses, i, 0) * read(responses, j, 0))


@helper
def marginals(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    law: Prediction,
    weights: Array,
    out: Array,
) -> None:
    """Write each weighted sum's mean, and the variances of its factors' part and of the rest.

    The filter must have seen the date. A sum that includes a hole leaves it out.
    """
    loops_are_short()
    contracts, parted = len(law.mean), is_student(tables, data, t) and work.sums[t, student.SPLIT]
    for k in range(len(weights)):
        z, mean, variance, moved = vector(M), 0.0, 0.0, 0.0
        for i in range(contracts):
            weight = weights[k, i]
            if weight != 0:
                mean += weight * law.mean[i]
                variance += weight * (weight * law.covariance[i, i])
                for j in range(i):
                    if weights[k, j] != 0:
                        variance += 2 * weight * weights[k, j] * law.covariance[i, j]
                for j in range(len(M)):
                    z[j] += weight * law.loadings[i, j]
        for j in range(len(M)):
            moved += z[j] * dot(work.moves[t, 1 + j], z, M)
        moved = min(moved, variance) if parted else variance
        out[0, k], out[1, k], out[2, k] = mean, moved, variance - moved


@helper
def whiten(M: Size, data: FieldData, work: Filter, t: int, law: Prediction, out: Array) -> None:
    """Write C^-1 e, its part C^-1 Z delta, and the diagonal of C, where C C' is the covariance."""
    loops_are_short()
    C = law.covariance
    cholesky(C, C, len(C))
    for i in range(len(C)):
        out[0, i], out[1, i], out[2, i] = 0.0, 0.0, C[i, i]
        if data.maturity[t, i] >= 0:
            moved = dot(law.loadings[i], work.moves[t, 0], M)
            out[0, i] = (data.y[t, i] - law.mean[i] - dot(C[i], out[0], np.intp(i))) / C[i, i]
            out[1, i] = (moved - dot(C[i], out[1], np.intp(i))) / C[i, i]
