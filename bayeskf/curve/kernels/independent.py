"""Likelihood of a linear model with independent errors, and its gradient.

A date is absorbed whole, in information form. Where that would lose digits (a wide start, a tiny
or zero error variance) its quotes enter one at a time, by Potter's square-root update.

The record is r = dl/da for every date (T, m), and the last filtered mean and covariance (1 + m, m).
"""

import math
from functools import cache

import numpy as np

from bayeskf.curve.kernels.kalman_steps import (
    absorb,
    absorb_reverse,
    predict,
    predict_reverse,
    start_reverse,
    stiffness,
)
from bayeskf.curve.kernels.quotes import (
    blank_sheets,
    by_contract,
    quotes_reverse,
    read_quotes,
    sheets_of,
    sheets_reverse,
)
from bayeskf.curve.kernels.tables import DATA_TYPES, TABLE_TYPES, target_at, zero_gradients
from bayeskf.jit import compiler
from bayeskf.jit.compiler import helper, inlined
from bayeskf.jit.lanes import (
    WIDTH,
    accumulate,
    fused,
    lane_matrix,
    lane_vector,
    load,
    quoted,
    total,
    zeros,
)
from bayeskf.jit.matrices import (
    LOG_2PI,
    SINGULAR,
    Array,
    Size,
    add_product,
    cholesky,
    copy_moments,
    dot,
    fma,
    matrix,
    product,
    size,
    vector,
)

# The information form's gradient is good to about 1e-16 stiffness^1.5.
_STIFFEST = 1e6


@cache
def independent_kernel(factors: int) -> compiler.Kernel:
    """Return the kernel for a state of this size."""
    M = size(factors)

    def independent(tables: tuple, data: tuple, gradient: bool) -> tuple:
        m = len(M)
        dates, contracts = data[0].shape
        terms, grads = np.zeros(dates), zero_gradients(tables)
        scores, last = np.zeros((dates, m)), np.zeros((1 + m, m))
        # Per date: predicted a, filtered a, g, E; then U (or predicted P), filtered P, S.
        kept = dates if gradient else 1
        tape = np.empty((kept, 4, m)), np.empty((kept, 3, m, m)), np.empty(kept, np.bool_)
        # Per contract 1 / h, log(2 pi h), 2 dl/dh; per quote f, the innovation, a, the gain, C.
        work = by_contract(3, contracts), np.empty((contracts, 2 + 2 * m + m * m))
        sheets, determinants = sheets_of(M, tables), np.ones(dates)
        defined = _forward(M, tables, sheets, data, gradient, tape, work, terms, determinants, last)
        for t in range(dates):  # a call inside the filter would empty its registers
            terms[t] -= 0.5 * math.log(determinants[t])
        if defined and gradient:
            d_sheets = blank_sheets(tables)
            _reverse(M, tables, sheets, data, tape, work, grads, d_sheets, scores)
            sheets_reverse(M, d_sheets, grads)
        return terms, grads, (scores, last)

    return compiler.kernel(independent, f"_{factors}", TABLE_TYPES, DATA_TYPES)


@inlined
def _load(
    M: Size, tables: tuple, data: tuple, t: int, i: int, column: int, state: Array, z: Array
) -> float:
    """Write a quote's loadings; return the quote less its value at this state."""
    residual = target_at(tables, data, t, i, column)
    for j in range(len(M)):
        z[j] = tables[0][1 + j, column]
        residual = fma(-z[j], state[j], residual)
    return residual


@helper
def _forward(
    M: Size,
    tables: tuple,
    sheets: tuple,
    data: tuple,
    keep: bool,
    tape: tuple,
    work: tuple,
    terms: Array,
    determinants: Array,
    last: Array,
) -> bool:
    m = len(M)
    motion, start, variance = tables[2], tables[3], tables[4]
    vectors, matrices, singly = tape
    noise = work[0]
    for i in range(len(variance)):
        noise[0, i], noise[1, i] = 1.0 / variance[i], LOG_2PI + np.log(variance[i])
    a, P, U, E, predicted = vector(M), matrix(M), matrix(M), vector(M), vector(M)
    copy_moments(start[0], start[1:], a, P, M)
    for t in range(len(terms)):
        if t:
            predict(M, motion, data[3][t], a, P, M)
        S, g = matrix(M), vector(M)
        deviance = _information(M, sheets, data, noise, t, a, S, g)
        row = t if keep else 0
        singly[row] = not (stiffness(M, P, S) < _STIFFEST and deviance < np.inf)
        if singly[row]:
            copy_moments(a, P, vectors[row, 0], matrices[row, 0], M)
            deviance = _one_by_one(M, tables, data, t, vectors[row], matrices[row], work[1])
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
    copy_moments(a, P, last[0], last[1:], M)
    return True


@inlined
def _information(
    M: Size, sheets: tuple, data: tuple, noise: Array, t: int, a: Array, S: Array, g: Array
) -> float:
    """Write the S and g of `absorb`; return minus twice the log density of the quotes at a."""
    m = len(M)
    z, S_parts, g_parts, deviance = lane_vector(M), lane_matrix(M), lane_vector(M), zeros()
    for i in range(0, data[0].shape[1], WIDTH):
        mask = quoted(data[1], t, i)
        v, w = read_quotes(M, sheets, data, t, i, z), load(noise, 0, i, mask)
        for j in range(m):
            v = fused(z[j], -a[j], v)
        deviance = deviance + fused(w * v, v, load(noise, 1, i, mask))
        for j in range(m):
            g_parts[j] = fused(w * z[j], v, g_parts[j])
            for k in range(j + 1):
                S_parts[j, k] = fused(w * z[j], z[k], S_parts[j, k])
    for j in range(m):
        g[j] = total(g_parts[j])
        for k in range(j + 1):
            S[j, k] = S[k, j] = total(S_parts[j, k])
    return total(deviance)


@inlined
def _information_reverse(
    M: Size, sheets: tuple, data: tuple, noise: Array, t: int, x: Array, V: Array, d_sheets: tuple
) -> None:
    """Add the gradients of a date's quotes, given its smoothed state N(x, V)."""
    m = len(M)
    z, slope = lane_vector(M), lane_vector(M)
    for i in range(0, data[0].shape[1], WIDTH):
        mask = quoted(data[1], t, i)
        v, w = read_quotes(M, sheets, data, t, i, z), load(noise, 0, i, mask)
        for j in range(m):
            v = fused(z[j], -x[j], v)
        u, d_variance = w * v, fused(w * v, v, -1.0)
        for j in range(m):
            Vz = V[j, 0] * z[0]
            for k in range(1, m):
                Vz = fused(V[j, k], z[k], Vz)
            d_variance = fused(w * Vz, z[j], d_variance)
            slope[j] = u * x[j] - w * Vz
        accumulate(noise, 2, i, w * d_variance)
        quotes_reverse(M, d_sheets, data, t, i, u, slope)


@helper
def _reverse(
    M: Size,
    tables: tuple,
    sheets: tuple,
    data: tuple,
    tape: tuple,
    work: tuple,
    grads: tuple,
    d_sheets: tuple,
    scores: Array,
) -> None:
    m = len(M)
    vectors, matrices, singly = tape
    r, N = vector(M), matrix(M)
    # Only these copies leave the function, so that r and N stay in registers.
    r_copy, N_copy = vector(M), matrix(M)
    for t in range(len(scores) - 1, -1, -1):
        if singly[t]:
            _one_by_one(M, tables, data, t, vectors[t], matrices[t], work[1])
            copy_moments(r, N, r_copy, N_copy, M)
            _one_by_one_reverse(M, tables, data, t, work[1], r_copy, N_copy, grads)
            copy_moments(r_copy, N_copy, r, N, M)
        else:
            g, S, E, U, x, V = vector(M), matrix(M), vector(M), matrix(M), vector(M), matrix(M)
            copy_moments(vectors[t, 2], matrices[t, 2], g, S, M)
            copy_moments(vectors[t, 3], matrices[t, 0], E, U, M)
            copy_moments(vectors[t, 0], matrices[t, 1], x, V, M)
            absorb_reverse(M, S, g, U, E, r, N, x, V)
            _information_reverse(M, sheets, data, work[0], t, x, V, d_sheets)
        for j in range(m):
            scores[t, j] = r[j]
        if t:
            a, P = vectors[t - 1, 1], matrices[t - 1, 1]
            predict_reverse(M, tables[2], data[3][t], a, P, r, N, M, grads[2])
    start_reverse(r, N, grads[3])
    for i in range(len(grads[4])):
        grads[4][i] += 0.5 * work[0][2, i]


@inlined
def _scatter(
    M: Size,
    grads: tuple,
    data: tuple,
    t: int,
    i: int,
    column: int,
    u: float,
    D: float,
    slope: Array,
) -> None:
    """Add one quote's dl/dd = u, dl/dZ = slope and dl/dh = (u^2 - D) / 2 to the tables."""
    d_curve, d_season = grads[0], grads[1]
    d_curve[0, column] += u
    for j in range(len(M)):
        d_curve[1 + j, column] += slope[j]
    if len(d_season):
        d_season[np.uintp(data[2][t, i])] += u
    grads[4][i] = fma(0.5, fma(u, u, -D), grads[4][i])


@helper
def _one_by_one(
    M: Size, tables: tuple, data: tuple, t: int, means: Array, covs: Array, quotes: Array
) -> float:
    """Update entry 0 of (means, covs) into entry 1; return minus twice the log density."""
    m = len(M)
    variance, maturity = tables[4], data[1]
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
def _one_by_one_reverse(
    M: Size, tables: tuple, data: tuple, t: int, quotes: Array, r: Array, N: Array, grads: tuple
) -> None:
    m = len(M)
    maturity = data[1]
    a, gain, z, slope, C = vector(M), vector(M), vector(M), vector(M), matrix(M)
    for i in range(len(quotes) - 1, -1, -1):
        if maturity[t, i] < 0:
            continue
        column, f, v = np.uintp(maturity[t, i]), quotes[i, 0], quotes[i, 1]
        for j in range(m):
            a[j], gain[j], z[j] = quotes[i, 2 + j], quotes[i, 2 + m + j], tables[0][1 + j, column]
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
