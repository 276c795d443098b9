"""Likelihood of a linear model with independent errors, and its gradient.

A date is absorbed whole, in information form. Where that would lose digits (a wide start, a tiny
or zero error variance) its quotes enter one at a time, by Potter's square-root update.

The record is r = dl/da for every date (T, m), or the filtered means when no gradient is asked for;
and the last filtered mean and covariance (1 + m, m).
"""

import math
from functools import cache

import numpy as np

from bayeskf.curve.linear.kernels.kalman_steps import (
    absorb,
    absorb_reverse,
    add_forcing,
    forcing_gradient,
    predict,
    predict_reverse,
    start_reverse,
    stiffness,
)
from bayeskf.curve.linear.kernels.quotes import (
    Packed,
    by_contract,
    pack_tables,
    pack_tables_reverse,
    packed_zeros,
    quotes_reverse,
    read_quotes,
)
from bayeskf.curve.linear.kernels.tables import (
    DATA_TYPES,
    TABLE_TYPES,
    LinearData,
    LinearTables,
    target_at,
)
from bayeskf.jit import compiler
from bayeskf.jit.arrays import empty, falses, zeros, zeros_like_each
from bayeskf.jit.compiler import helper, inlined
from bayeskf.jit.lanes import accumulate, lane_matrix, lane_vector, load, quoted, total, zero_lanes
from bayeskf.jit.matrices import (
    LOG_2PI,
    SINGULAR,
    Array,
    Size,
    add_product,
    cholesky,
    copy_moments,
    dot,
    matrix,
    product,
    size,
    vector,
)
from bayeskf.jit.vectors import WIDTH, fma

# The information form's gradient is good to about 1e-16 stiffness^1.5.
_STIFFEST = 1e6


@cache
def independent_kernel(factors: int) -> compiler.Kernel:
    """Return the kernel for a state of this size."""
    M = size(factors)

    def independent(tables: LinearTables, data: LinearData, gradient: bool) -> tuple:
        m = len(M)
        dates, contracts = data.y.shape
        terms, grads = zeros(dates), zeros_like_each(tables)
        scores, last = zeros((dates, m)), zeros((1 + m, m))
        # Per date: predicted a, filtered a, g, E; then U (or predicted P), filtered P, S.
        kept = dates if gradient else 1
        trail = empty((kept, 4, m)), empty((kept, 3, m, m)), falses(kept)
        # Per contract 1 / h, log(2 pi h), 2 dl/dh; per quote f, the innovation, a, the gain, C.
        work = by_contract(3, contracts), empty((contracts, 2 + 2 * m + m * m))
        packed, determinants = pack_tables(M, tables), empty(dates)
        for t in range(dates):
            determinants[t] = 1.0
        record = scores, last
        defined = _forward(
            M, tables, packed, data, gradient, trail, work, terms, determinants, record
        )
        for t in range(dates):  # a call inside the filter would empty its registers
            terms[t] -= 0.5 * math.log(determinants[t])
        if defined and gradient:
            d_packed = packed_zeros(tables)
            _reverse(M, tables, packed, data, trail, work, grads, d_packed, scores)
            pack_tables_reverse(M, d_packed, grads)
            forcing_gradient(data.covariates, data.step, scores, grads.forcing)
        return terms, grads, record

    what = f"the Kalman filter for {factors} factors"
    return compiler.kernel(independent, what, TABLE_TYPES, DATA_TYPES)


@inlined
def _load(
    M: Size,
    tables: LinearTables,
    data: LinearData,
    t: int,
    i: int,
    column: int,
    state: Array,
    z: Array,
) -> float:
    """Write a quote's loadings; return the quote less its value at this state."""
    residual = target_at(tables, data, t, i, column)
    for j in range(len(M)):
        z[j] = tables.curve[1 + j, column]
        residual = fma(-z[j], state[j], residual)
    return residual


@helper
def _forward(
    M: Size,
    tables: LinearTables,
    packed: Packed,
    data: LinearData,
    keep: bool,
    trail: tuple,
    work: tuple,
    terms: Array,
    determinants: Array,
    record: tuple,
) -> bool:
    m, (means, last) = len(M), record
    transition, start, variance = tables.transition, tables.start, tables.variance
    vectors, matrices, sequential = trail
    noise = work[0]
    for i in range(len(variance)):
        noise[0, i], noise[1, i] = 1.0 / variance[i], LOG_2PI + np.log(variance[i])
    a, P, U, E, predicted = vector(M), matrix(M), matrix(M), vector(M), vector(M)
    copy_moments(start[0], start[1:], a, P, M)
    for t in range(len(terms)):
        if t:
            predict(M, transition, data.step[t], a, P, M)
            add_forcing(m, tables.forcing, data.covariates, t, data.step[t], a)
        S, g = matrix(M), vector(M)
        deviance = _information(M, packed, data, noise, t, a, S, g)
        row = t if keep else 0
        sequential[row] = not (stiffness(M, P, S) < _STIFFEST and deviance < np.inf)
        if sequential[row]:
            copy_moments(a, P, vectors[row, 0], matrices[row, 0], M)
            deviance = _sequential_update(M, tables, data, t, vectors[row], matrices[row], work[1])
            copy_moments(vectors[row, 1], matrices[row, 1], a, P, M)
        else:
            for j in range(m):
                predicted[j] = a[j]
            determinants[t], explained = absorb(M, a, P, S, g, U, E)
            deviance -= explained
            for j in range(m):
                vectors[row, 3, j] = E[j]
            copy_moments(predicted, U, vectors[row, 0], matrices[row, 0], M)
            copy_moments(a, P, vectors[row, 1], matrices[row, 1], M)
            copy_moments(g, S, vectors[row, 2], matrices[row, 2], M)
        if not math.isfinite(deviance + determinants[t]):
            terms[t], determinants[t] = -np.inf, 1.0
            return False
        terms[t] = -0.5 * deviance
        for j in range(m):
            means[t, j] = a[j]
    copy_moments(a, P, last[0], last[1:], M)
    return True


@inlined
def _information(
    M: Size, packed: Packed, data: LinearData, noise: Array, t: int, a: Array, S: Array, g: Array
) -> float:
    """Write the S and g of `absorb`; return minus twice the log density of the quotes at a."""
    m = len(M)
    z, S_parts, g_parts, deviance = lane_vector(M), lane_matrix(M), lane_vector(M), zero_lanes()
    for i in range(0, data.y.shape[1], WIDTH):
        mask = quoted(data.maturity, t, i)
        v, w = read_quotes(M, packed, data, t, i, z), load(noise, 0, i, mask)
        for j in range(m):
            v = fma(z[j], -a[j], v)
        deviance = deviance + fma(w * v, v, load(noise, 1, i, mask))
        for j in range(m):
            g_parts[j] = fma(w * z[j], v, g_parts[j])
            for k in range(j + 1):
                S_parts[j, k] = fma(w * z[j], z[k], S_parts[j, k])
    for j in range(m):
        g[j] = total(g_parts[j])
        for k in range(j + 1):
            S[j, k] = S[k, j] = total(S_parts[j, k])
    return total(deviance)


@inlined
def _information_reverse(
    M: Size,
    packed: Packed,
    data: LinearData,
    noise: Array,
    t: int,
    x: Array,
    V: Array,
    d_packed: Packed,
) -> None:
    """Add the gradients of a date's quotes, given its smoothed state N(x, V)."""
    m = len(M)
    z, slope = lane_vector(M), lane_vector(M)
    for i in range(0, data.y.shape[1], WIDTH):
        mask = quoted(data.maturity, t, i)
        v, w = read_quotes(M, packed, data, t, i, z), load(noise, 0, i, mask)
        for j in range(m):
            v = fma(z[j], -x[j], v)
        u, d_variance = w * v, fma(w * v, v, -1.0)
        for j in range(m):
            Vz = V[j, 0] * z[0]
            for k in range(1, m):
                Vz = fma(V[j, k], z[k], Vz)
            d_variance = fma(w * Vz, z[j], d_variance)
            slope[j] = u * x[j] - w * Vz
        accumulate(noise, 2, i, w * d_variance)
        quotes_reverse(M, d_packed, data, t, i, u, slope)


@helper
def _reverse(
    M: Size,
    tables: LinearTables,
    packed: Packed,
    data: LinearData,
    trail: tuple,
    work: tuple,
    grads: LinearTables,
    d_packed: Packed,
    scores: Array,
) -> None:
    m = len(M)
    vectors, matrices, sequential = trail
    r, N = vector(M), matrix(M)
    # Only these copies leave the function, so that r and N stay in registers.
    r_copy, N_copy = vector(M), matrix(M)
    for t in range(len(scores) - 1, -1, -1):
        if sequential[t]:
            _sequential_update(M, tables, data, t, vectors[t], matrices[t], work[1])
            copy_moments(r, N, r_copy, N_copy, M)
            _sequential_update_reverse(M, tables, data, t, work[1], r_copy, N_copy, grads)
            copy_moments(r_copy, N_copy, r, N, M)
        else:
            g, S, E, U, x, V = vector(M), matrix(M), vector(M), matrix(M), vector(M), matrix(M)
            copy_moments(vectors[t, 2], matrices[t, 2], g, S, M)
            copy_moments(vectors[t, 3], matrices[t, 0], E, U, M)
            copy_moments(vectors[t, 0], matrices[t, 1], x, V, M)
            absorb_reverse(M, S, g, U, E, r, N, x, V)
            _information_reverse(M, packed, data, work[0], t, x, V, d_packed)
        for j in range(m):
            scores[t, j] = r[j]
        if t:
            a, P = vectors[t - 1, 1], matrices[t - 1, 1]
            predict_reverse(M, tables.transition, data.step[t], a, P, r, N, M, grads.transition)
    start_reverse(r, N, grads.start)
    for i in range(len(grads.variance)):
        grads.variance[i] += 0.5 * work[0][2, i]


@inlined
def _scatter(
    M: Size,
    grads: LinearTables,
    data: LinearData,
    t: int,
    i: int,
    column: int,
    u: float,
    D: float,
    slope: Array,
) -> None:
    """Add one quote's dl/dd = u, dl/dZ = slope and dl/dh = (u^2 - D) / 2 to the tables."""
    d_curve, d_season = grads.curve, grads.season
    d_curve[0, column] += u
    for j in range(len(M)):
        d_curve[1 + j, column] += slope[j]
    if len(d_season):
        d_season[np.uintp(data.expiry[t, i])] += u
    grads.variance[i] = fma(0.5, fma(u, u, -D), grads.variance[i])


@helper
def _sequential_update(
    M: Size,
    tables: LinearTables,
    data: LinearData,
    t: int,
    means: Array,
    covs: Array,
    quotes: Array,
) -> float:
    """Update entry 0 of (means, covs) into entry 1; return minus twice the log density."""
    m = len(M)
    variance, maturity = tables.variance, data.maturity
    a, P, C, z = vector(M), matrix(M), matrix(M), vector(M)
    copy_moments(means[0], covs[0], a, P, M)
    cholesky(P, C, M)
    deviance, determinant = 0.0, 1.0
    for i in range(len(variance)):
        if maturity[t, i] < 0:
            continue
        v = _load(M, tables, data, t, i, np.uintp(maturity[t, i]), a, z)
        phi, Pz, scale = vector(M), vector(M), 0.0
        add_product(C.T, z, 1.0, phi, M)
        add_product(C, phi, 1.0, Pz, M)
        for j in range(m):
            scale += z[j] * z[j] * P[j, j]
        f = dot(phi, phi, M) + variance[i]
        if not (f > SINGULAR * scale and variance[i] >= 0.0):
            return np.inf
        deviance += LOG_2PI + v * v / f
        determinant *= f
        if not 1e-100 < determinant < 1e100:
            deviance += math.log(determinant)
            determinant = 1.0
        shrink = 1.0 / (f + math.sqrt(variance[i] * f))
        quotes[i, 0], quotes[i, 1] = f, v
        for j in range(m):
            a[j] += Pz[j] * v / f
            quotes[i, 2 + j], quotes[i, 2 + m + j] = a[j], Pz[j] / f
            for k in range(m):
                C[j, k] -= shrink * Pz[j] * phi[k]
                quotes[i, 2 + 2 * m + j * m + k] = C[j, k]
    product(C, C.T, P, M)
    copy_moments(a, P, means[1], covs[1], M)
    return deviance + math.log(determinant)


@helper
def _sequential_update_reverse(
    M: Size,
    tables: LinearTables,
    data: LinearData,
    t: int,
    quotes: Array,
    r: Array,
    N: Array,
    grads: LinearTables,
) -> None:
    m = len(M)
    maturity = data.maturity
    a, gain, z, slope, C = vector(M), vector(M), vector(M), vector(M), matrix(M)
    for i in range(len(quotes) - 1, -1, -1):
        if maturity[t, i] < 0:
            continue
        column, f, v = np.uintp(maturity[t, i]), quotes[i, 0], quotes[i, 1]
        for j in range(m):
            a[j], gain[j], z[j] = (
                quotes[i, 2 + j],
                quotes[i, 2 + m + j],
                tables.curve[1 + j, column],
            )
            for k in range(m):
                C[j, k] = quotes[i, 2 + 2 * m + j * m + k]
        Nk, pull, half = vector(M), vector(M), vector(M)
        add_product(N, gain, 1.0, Nk, M)
        u, D = v / f - dot(gain, r, M), 1.0 / f + dot(gain, Nk, M)
        for j in range(m):
            slope[j] = u * a[j] - gain[j]
            pull[j] = u * r[j] + Nk[j]
        add_product(C.T, pull, 1.0, half, M)
        add_product(C, half, 1.0, slope, M)
        _scatter(M, grads, data, t, i, column, u, D, slope)
        for j in range(m):
            r[j] += u * z[j]
            for k in range(m):
                N[j, k] += D * z[j] * z[k] - z[j] * Nk[k] - Nk[j] * z[k]
