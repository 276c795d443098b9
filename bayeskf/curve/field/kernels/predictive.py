"""The law of a date's quotes given the earlier dates: draws from it, and its moments."""

import math
from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels import spreads, student
from bayeskf.curve.field.kernels.cells import CORRELATION, OF_CHANGE, OF_LEVEL, SPARE, field_value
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
from bayeskf.jit.arrays import zeros
from bayeskf.jit.blocks import block, factorize, loops_are_short, padded
from bayeskf.jit.compiler import allocating, helper, inlined
from bayeskf.jit.matrices import Array, Size, cholesky, dot, fma, vector


class Prediction(NamedTuple):
    """A date's quotes before they are seen, as linear in independent standard normals."""

    root: Array  # room for a factor of the prior covariance
    normals: Array  # one for each entry of the state, and then for each link
    state: Array
    field: Array  # by place
    shocks: Array  # the same
    mean: Array  # (N,)
    deviation: Array  # (N,): the quotes' response to `normals`
    loadings: Array  # (N, m), zero at a hole
    covariance: Array  # (N, N)


@allocating
def new_prediction(M: Size, data: FieldData, work: Filter) -> Prediction:
    """Return room for any date's prediction."""
    n, contracts = work.longest, data.y.shape[1]
    return Prediction(
        zeros(n * padded(n)),
        zeros(n + work.links.shape[1]),
        zeros((1, n)),
        zeros(contracts + n),
        zeros(contracts + n),
        zeros(contracts),
        zeros(contracts),
        zeros((contracts, len(M))),
        zeros((contracts, contracts)),
    )


@helper
def prepare(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    law: Prediction,
) -> Noise:
    """Write the root, the mean and the loadings; return the field's law over the step."""
    loops_are_short()
    M = R.factors
    (kept, n), now = lengths(M, data, t), moments_of(M, data, work, t)
    last, step = moments_of(M, data, work, max(t - 1, 0)), data.step[t]
    predict(R, tables, data, t, work.logs[t], last, kept, now)
    factorize(now.prior, block(law.root, 0, n, padded(n)), block(law.root, 0, 0, padded(n)))
    noise = field_noise(M, tables, step, work.logs[t])
    spreads.link_variances(R, tables, data, t, work.spreads)
    for i in range(n):
        law.state[0, i] = now.mean[0, i]
    for k in range(normal_count(M, data, t)):
        law.normals[k] = 0.0
    for i in range(len(law.mean)):
        for j in range(len(M)):
            column = data.maturity[t, i]
            law.loadings[i, j] = tables.curve[1 + j, column] if column >= 0 else 0.0
    _quotes(M, tables, data, work, t, noise, law, 1.0, law.mean)
    return noise


@helper
def normal_count(M: Size, data: FieldData, t: int) -> int:
    """Return how many standard normals make a date."""
    return lengths(M, data, t)[1] + data.first_link[t + 1] - data.first_link[t]


@helper
def respond(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    noise: Noise,
    law: Prediction,
) -> None:
    """Write the deviation that the normals cause, under normal shocks."""
    loops_are_short()
    n = lengths(M, data, t)[1]
    root = block(law.root, 0, n, padded(n))
    for j in range(n):
        total = 0.0
        for i in range(j + 1):
            total = fma(law.normals[i], root[i, j], total)
        law.state[0, j] = total
    _quotes(M, tables, data, work, t, noise, law, 0.0, law.deviation)


@helper
def _quotes(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    noise: Noise,
    law: Prediction,
    intercepts: float,
    out: Array,
) -> None:
    """Write the quotes at this state and these normals, with or without all that is constant."""
    loops_are_short()
    (kept, n), links, kinds = lengths(M, data, t), data.links, work.lookup.kinds
    first, last, earlier = data.first_link[t], data.first_link[t + 1], law.state[0, kept:]
    u, shocks, link = law.field, law.shocks, 0.0
    for k in range(first, last):
        kind, place, normal = links[KIND, k], links[PLACE, k], law.normals[n + k - first]
        role = kind % ROLES
        if role == CHANGE:
            fresh = normal * math.sqrt(noise.shock / kinds[SPARE + kind, OF_CHANGE])
            if len(tables.spreads) and k > first:
                fresh /= work.spreads.record[spreads.SHRINK, k]
                link = fresh = fma(tables.spreads[spreads.SMOOTHNESS], link, fresh)
            left = shocks[links[PLACE, k - 1]] if k > first else 0.0
            shocks[place] = fma(kinds[SPARE + kind, CORRELATION], left, fresh)
        elif role == OUTSIDE + NEW:
            shocks[place] = _between(links, kinds, k, last, OF_CHANGE, shocks, normal, noise.shock)
        elif role == NEW:
            u[place] = _between(links, kinds, k, last, OF_LEVEL, u, normal, noise.level)
        if role in (CHANGE, OUTSIDE + NEW):
            before = field_value(M, data, work.lookup, t - 1, links[BEFORE, k], earlier, intercepts)
            u[place] = noise.phi * before + front_sd(tables.front, data, k, noise) * shocks[place]
    for i in range(len(out)):
        column, out[i] = data.maturity[t, i], 0.0
        if column >= 0:
            season = tables.season[data.expiry[t, i]] if len(tables.season) else 0.0
            out[i] = intercepts * (tables.curve[0, column] + season) + tables.scale[column] * u[i]
            out[i] += dot(law.loadings[i], law.state[0], M)


@inlined
def _between(
    links: Array, kinds: Array, k: int, last: int, of: int, x: Array, normal: float, variance: float
) -> float:
    """Return a draw of link k's level or change, given its neighbours' among x."""
    kind = links[KIND, k]
    r, precision = kinds[SPARE + kind, CORRELATION], kinds[SPARE + kind, of]
    pull = precision * r * x[links[PLACE, k - 1]] if kind >= ROLES else 0.0
    if k + 1 < last and links[KIND, k + 1] % ROLES == kind % ROLES + BEYOND - NEW:
        beyond = kinds[SPARE + links[KIND, k + 1]]
        pull += beyond[of] * beyond[CORRELATION] * x[links[PLACE, k + 1]]
        precision += beyond[of] * beyond[CORRELATION] ** 2
    return pull / precision + normal * math.sqrt(variance / precision)


@helper
def fatten(M: Size, work: Filter, t: int, law: Prediction, mixing: Array, y: Array) -> None:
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
    F, normals, count = law.covariance, law.normals, normal_count(M, data, t)
    for i in range(len(F)):
        for j in range(len(F)):
            F[i, j] = 0.0
    for k in range(count):
        normals[k] = 1.0
        respond(M, tables, data, work, t, noise, law)
        normals[k] = 0.0
        for i in range(len(F)):
            response = law.deviation[i]
            if response != 0:
                for j in range(len(F)):
                    F[i, j] = fma(response, law.deviation[j], F[i, j])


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
        z, variance, moved = vector(M), 0.0, 0.0
        for i in range(contracts):
            weight = weights[k, i]
            if weight != 0:
                variance += weight * dot(law.covariance[i], weights[k], contracts)
                for j in range(len(M)):
                    z[j] += weight * law.loadings[i, j]
        for j in range(len(M)):
            moved += z[j] * dot(work.moves[t, 1 + j], z, M)
        moved = min(moved, variance) if parted else variance
        out[0, k], out[1, k], out[2, k] = (
            dot(law.mean, weights[k], contracts),
            moved,
            variance - moved,
        )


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
