"""The law of a date's quotes given the earlier dates: draws from it, and its moments."""

import math
from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels import betas, spreads, student
from bayeskf.curve.field.kernels.cells import (
    CORRELATION,
    OF_CHANGE,
    OF_LISTING,
    SPARE,
    cells_of,
    neighbour_kinds,
    neighbour_weights,
)
from bayeskf.curve.field.kernels.filter import Filter, is_student, lengths, state_of
from bayeskf.curve.field.kernels.links import front_sd
from bayeskf.curve.field.kernels.prediction import predict
from bayeskf.curve.field.kernels.recursion import Recursion
from bayeskf.curve.field.kernels.tables import (
    BEFORE,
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
from bayeskf.curve.field.kernels.variances import Noise, field_noise, variances_at
from bayeskf.jit.arrays import zeros_as
from bayeskf.jit.blocks import block, factorize, loops_are_short, padded
from bayeskf.jit.compiler import allocating, helper, inlined
from bayeskf.jit.matrices import Array, Size, cholesky, dot, extent, vector_as
from bayeskf.jit.vectors import WIDTH, fma, where

# The cases of `draw` that come before each normal's own. The first is the betas' effect.
_LEAN, _MEAN, _DEVIATION = -3, -2, -1


class QuoteLaw(NamedTuple):
    """A date's quotes before they are seen, as linear in independent standard normals."""

    root: Array  # room for a factor of the prior covariance
    start: Array  # the state's mean
    unit: Array  # zeros, for the normals: one for each entry of the state, and then for each link
    state: Array
    level: Array  # (2, m): see `betas.level_loadings`
    field: Array  # (places,)
    shocks: Array  # the same
    mean: Array  # (N,)
    deviation: Array  # (N,): of a draw under normal shocks
    response: Array  # (N,): to one of the normals
    loadings: Array  # (N, m): the whole effect of the factors' shocks; zero at a hole
    covariance: Array  # (N, N), below the diagonal and on it


@allocating
def new_law(M: Size, data: FieldData, work: Filter) -> QuoteLaw:
    """Return room for any date's prediction."""
    n, contracts, like = work.longest, data.y.shape[1], work.variances
    return QuoteLaw(
        zeros_as(like, n * padded(n)),
        zeros_as(like, n),
        zeros_as(like, n + WIDTH * len(work.links)),
        zeros_as(like, n),
        zeros_as(like, (2, len(M))),
        zeros_as(like, contracts + n),
        zeros_as(like, contracts + n),
        zeros_as(like, contracts),
        zeros_as(like, contracts),
        zeros_as(like, contracts),
        zeros_as(like, (contracts, len(M))),
        zeros_as(like, (contracts, contracts)),
    )


@inlined
def prepare(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    law: QuoteLaw,
) -> Noise:
    """Write the state's law and the loadings; return the field's law over the step."""
    M = R.factors
    m, (kept, n) = extent(M), lengths(M, data, t)
    if n == 2 * m:  # the same code, whose loops unroll when their lengths are constants
        _prior(R, tables, data, work, t, law, m, 2 * m)
    else:
        _prior(R, tables, data, work, t, law, kept, n)
    own = variances_at(M, work.variances, t)
    noise = field_noise(tables, data.step[t], own)
    spreads.link_variances(R, tables, data, t, work.spreads)
    betas.carry(R, data, t, work.spreads)
    if len(tables.betas):
        betas.level_loadings(M, tables, data.step[t], own, law.level[0], law.level[1])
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
    law: QuoteLaw,
    kept: int,
    n: int,
) -> None:
    """Write the state's mean and the root of its covariance."""
    now = moments_at(work.moments, work.offsets[t], n)
    last = state_of(R.factors, data, work, max(t - 1, 0))
    predict(R, tables, data, t, variances_at(R.factors, work.variances, t), last, kept, now)
    factorize(now.prior, block(law.root, 0, n, padded(n)), block(law.root, 0, 0, padded(n)))
    for i in range(n):
        law.start[i] = now.mean[0, i]


@inlined
def normal_count(M: Size, data: FieldData, t: int) -> int:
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
    law: QuoteLaw,
    normals: Array,
    with_covariance: bool,
) -> None:
    """Write the mean, the deviation that some normals give or else zeros, and the covariance.

    That is the sum of the products of the quotes' responses to each normal in turn.
    """
    F, given = law.covariance, normals if len(normals) else law.unit
    first = _LEAN if len(tables.betas) else _MEAN
    for case in range(first, normal_count(M, data, t) if with_covariance else 0):
        out = law.mean if case == _MEAN else law.deviation if case == _DEVIATION else law.response
        if case >= 0:
            law.unit[case] = 1.0
        own = given if case == _DEVIATION else law.unit
        _quotes(M, tables, data, work, t, noise, law, own, case, out)
        for i in range(len(out) if case == _LEAN else 0):
            for j in range(len(M)):
                law.loadings[i, j] = fma(out[i], law.level[0, j], law.loadings[i, j])
        if case >= 0:
            law.unit[case] = 0.0
            for i in range(len(F)):
                for j in range(i + 1):
                    F[i, j] = fma(out[i], out[j], F[i, j] if case else 0.0)


@inlined
def _quotes(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    noise: Noise,
    law: QuoteLaw,
    normals: Array,
    case: int,
    out: Array,
) -> None:
    """Write the quotes' response to the normals. Only the mean has what does not depend on them."""
    constant, level_shock = 1.0 * (case == _MEAN), 1.0 * (case == _LEAN)
    m, (kept, n), links, kinds = len(M), lengths(M, data, t), data.links, work.lookup.kinds
    first, last, contracts = data.first_link[t], data.first_link[t + 1], len(law.mean)
    root, earlier = block(law.root, 0, n, padded(n)), cells_of(M, work.lookup, t - 1, SPARE)
    state, u, shocks = law.state, law.field, law.shocks
    for j in range(n):
        entry = law.start[j] * constant
        for i in range(j + 1):
            entry = fma(normals[i], root[i, j], entry)
        state[j] = entry
    for j in range(m if len(tables.betas) and not constant else 0):
        level_shock += law.level[0, j] * state[j] + law.level[1, j] * state[np.uintp(kept + j)]
    link = left = 0.0
    for k in range(first, last):
        at, normal = np.uintp(k), normals[np.uintp(n + k - first)]  # unsigned, so never wrapped
        kind, place = np.uintp(links[KIND, at]), np.uintp(links[PLACE, at])
        role, row = np.intp(kind % np.uintp(ROLES)), kinds[np.uintp(SPARE) + kind]
        if role == CHANGE and constant:
            shock = 0.0  # the mean has no shocks, so their sds are not needed
        elif role == CHANGE:
            if len(tables.betas) and k > first:
                normal = fma(work.spreads[spreads.BETA, at], level_shock, normal)
            fresh = normal * math.sqrt(noise.shock / row[OF_CHANGE])
            if len(tables.spreads):
                fresh = fresh * (1 / work.spreads[spreads.SHRUNK, at])
            if len(tables.spreads) and k > first:
                link = fresh = fma(tables.spreads[spreads.SMOOTHNESS], link, fresh)
            shock = left = fma(row[CORRELATION], left, fresh)
        elif role == OUTSIDE + NEW:
            shock = _between(links, kinds, k, last, OF_CHANGE, shocks, normal, noise.shock)
        else:
            if role == NEW:
                u[place] = _between(links, kinds, k, last, OF_LISTING, u, normal, noise.marginal)
            continue
        was = np.intp(links[BEFORE, at])
        if was >= contracts:
            before = state[kept + m + was - contracts]
        else:
            before = earlier[np.uintp(was), 0] * constant
            for j in range(m):
                before = fma(-earlier[np.uintp(was), 1 + j], state[np.uintp(kept + j)], before)
        shocks[place] = shock
        u[place] = fma(noise.phi, before, front_sd(tables.front, data, k, noise) * shock)
    maturity, expiry = data.maturity[t], data.expiry[t]
    for i in range(contracts):
        column, quote = np.uintp(maturity[i]), 0.0
        if maturity[i] >= 0:
            season = tables.season[np.uintp(expiry[i])] if len(tables.season) else 0.0
            quote = fma(tables.scale[column], u[i], (tables.curve[0, column] + season) * constant)
            for j in range(m):
                quote = fma(tables.curve[1 + j, column], state[j], quote)
        out[i] = quote


@inlined
def _between(
    links: Array, kinds: Array, k: int, last: int, of: int, x: Array, normal: float, variance: float
) -> float:
    """Return a draw of link k's u or change, given its neighbours' among x."""
    own, right = neighbour_kinds(links, k, last)
    on_left, on_right, rest = neighbour_weights(kinds, own, right, of)
    value = normal * math.sqrt(variance * rest)
    if own >= SPARE + ROLES:
        value = fma(on_left, x[links[PLACE, k - 1]], value)
    if right:
        value = fma(on_right, x[links[PLACE, k + 1]], value)
    return value


@inlined
def fatten(
    M: Size, work: Filter, t: int, law: QuoteLaw, of_factors: float, of_errors: float, y: Array
) -> None:
    """Scale the two parts of the normal draw y, which the filter has split, by these sds."""
    for i in range(len(y)):
        moved = dot(law.loadings[i], work.moves[t, 0], M)
        moved = where(work.sums[t, student.SPLIT], moved, law.deviation[i])
        y[i] = law.mean[i] + of_factors * moved + of_errors * (law.deviation[i] - moved)


@helper
def marginals(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    law: QuoteLaw,
    weights: Array,
    out: Array,
) -> None:
    """Write each weighted sum's mean, and the variances of its factors' part and of the rest.

    The filter must have seen the date. A sum that includes a hole leaves it out.
    """
    loops_are_short()
    contracts, parted = len(law.mean), is_student(tables, data, t) * work.sums[t, student.SPLIT]
    for k in range(len(weights)):
        z, mean, variance, moved = vector_as(out, M), 0.0, 0.0, 0.0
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
        moved = where(parted * (moved < variance), moved, variance)
        out[0, k], out[1, k], out[2, k] = mean, moved, variance - moved


@helper
def whiten(M: Size, data: FieldData, work: Filter, t: int, law: QuoteLaw, out: Array) -> None:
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
