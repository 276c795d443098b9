"""The moment-matching filter for weighted sums of futures prices, and its gradient.

    y[t] = weights exp(d + Z x[t] + season) + noise

The first two moments of y are exact under the predicted normal law of x, and the update is the
best one that is linear in y. The record has a row per date: predicted a and P, filtered a and P,
then for each spread its innovation and variance, and its standardised innovation and sd given the
spreads before it too. Its second matrix is the last law of x.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from bayeskf.curve.linear.kernels.kalman_steps import (
    add_forcing,
    add_forcing_reverse,
    predict,
    predict_reverse,
    start_reverse,
)
from bayeskf.jit import compiler
from bayeskf.jit.arrays import zeros, zeros_like_each
from bayeskf.jit.compiler import Table, call_kernel, draw_of, floats, helper, indices
from bayeskf.jit.matrices import (
    LOG_2PI,
    Array,
    Size,
    cholesky,
    copy_moments,
    dot,
    fetch_moments,
    matrix,
    size,
    store_moments,
    vector,
)


class SpreadTables(NamedTuple):
    """What depends on the parameters. The first four and the last are as in `LinearTables`."""

    curve: Table
    season: Table
    transition: Table
    start: Table
    variance: Table  # (spreads,)
    reset: Table  # (T,): the one factor's value after a date that resets it; or empty
    forcing: Table


class SpreadData(NamedTuple):
    """What does not."""

    y: Table  # (T, spreads); never read where it is not seen
    weights: Table  # (spreads, legs)
    seen: Table  # (T, spreads): 1 where every leg is quoted
    maturity: Table  # (T, legs): column of curve, -1 at a hole
    expiry: Table  # (T, legs): entry of season
    step: Table  # (T,): column of transition that leads to this date
    resets: Table  # (T,): 1 where the factor is reset
    covariates: Table  # as in `LinearData`


@cache
def spread_kernel(factors: int) -> compiler.Kernel:
    """Return the kernel for a state of this size."""
    M = size(factors)

    def spread(tables: SpreadTables, data: SpreadData, gradient: bool) -> tuple:
        m, dates, (k, legs) = factors, len(data.y), data.weights.shape
        grads = zeros_like_each(tables)
        terms, last = zeros(dates), zeros((1 + m, m))
        record = zeros((dates, 2 * m * (1 + m) + 4 * k))
        # Per date, by leg: mu, P z, expm1(z P z'). By spread: S^-1 v, the gain, S^-1.
        kept = dates if gradient else 1
        trail = zeros((kept, legs, 1 + m + legs)), zeros((kept, k, 1 + m + k))
        work = zeros((k, k)), zeros((k, 1 + m + k)), zeros((k, legs))
        if _forward(M, tables, data, trail, work, record, terms, last) and gradient:
            _reverse(M, tables, data, trail, work, record, grads)
        return terms, grads, (record, last)

    tables = SpreadTables(*floats(2, 1, 2, 2, 1, 1, 2))
    data = SpreadData(*floats(2, 2), *indices(2, 2, 2, 1, 1), *floats(2))
    return compiler.kernel(spread, f"the spread filter for {factors} factors", tables, data)


@helper
def _forward(
    M: Size,
    tables: SpreadTables,
    data: SpreadData,
    trail: tuple,
    work: tuple,
    record: Array,
    terms: Array,
    last: Array,
) -> bool:
    curve, season, transition, start, variance, reset, forcing = tables
    y, weights, seen, maturity, expiry, step, resets, covariates = data
    m, (k, legs), (S, white, mixed) = len(M), weights.shape, work
    a, P = vector(M), matrix(M)
    copy_moments(start[0], start[1:], a, P, M)
    for t in range(len(y)):
        if t:
            predict(M, transition, step[t], a, P, M)
            add_forcing(m, forcing, covariates, t, step[t], a)
        store_moments(a, P, record[t], m)
        by_leg, by_spread = trail[0][t % len(trail[0])], trail[1][t % len(trail[1])]
        shown = record[t, 2 * m * (1 + m) :]
        for i in range(legs):
            column = max(maturity[t, i], 0)
            log_mean = curve[0, column] + (season[expiry[t, i]] if len(season) else 0.0)
            for j in range(m):
                log_mean += curve[1 + j, column] * a[j]
                by_leg[i, 1 + j] = dot(P[j], curve[1:, column], M)
            for j in range(i, -1, -1):
                covariance = dot(curve[1:, column], by_leg[j, 1:], M)
                by_leg[i, 1 + m + j] = by_leg[j, 1 + m + i] = math.expm1(covariance)
                log_mean += 0.5 * covariance if j == i else 0.0
            by_leg[i, 0] = math.exp(log_mean) if maturity[t, i] >= 0 else 0.0
        # Row r of white starts as (v, Cov(y, x), the identity); an unseen spread is inert.
        for r in range(k):
            for j in range(1 + m + k):
                white[r, j] = 1.0 if j == 1 + m + r else 0.0
            for i in range(legs):
                mixed[r, i] = weights[r, i] * by_leg[i, 0] if seen[t, r] else 0.0
                white[r, 0] -= mixed[r, i]
                for j in range(m):
                    white[r, 1 + j] += mixed[r, i] * by_leg[i, 1 + j]
            white[r, 0] += y[t, r] if seen[t, r] else 0.0
            for q in range(r + 1):
                S[r, q] = (variance[r] if seen[t, r] else 1.0) if q == r else 0.0
            for i in range(legs):
                covariance = dot(mixed[r], by_leg[i, 1 + m :], legs)
                for q in range(r + 1):
                    S[r, q] += covariance * mixed[q, i]
            shown[r], shown[k + r] = white[r, 0], S[r, r]
        cholesky(S, S, k)
        for r in range(k):
            scale = 1.0 / S[r, r]
            for j in range(1 + m + k):
                white[r, j] = (white[r, j] - dot(S[r], white[:, j], r)) * scale
            shown[2 * k + r], shown[3 * k + r] = white[r, 0], S[r, r]
            if seen[t, r]:
                terms[t] += np.log(scale) - 0.5 * (LOG_2PI + white[r, 0] ** 2)
            for i in range(m):
                a[i] += white[r, 1 + i] * white[r, 0]
                for j in range(m):
                    P[i, j] -= white[r, 1 + i] * white[r, 1 + j]
        if not math.isfinite(terms[t]):
            terms[t] = -np.inf
            return False
        for r in range(k):
            for j in range(1 + m + k):
                by_spread[r, j] = dot(white[:, 1 + m + r], white[:, j], k)
        if resets[t]:
            a[0], P[0, 0] = reset[t], 0.0
        store_moments(a, P, record[t, m * (1 + m) :], m)
    copy_moments(a, P, last[0], last[1:], M)
    return True


@helper
def _reverse(
    M: Size,
    tables: SpreadTables,
    data: SpreadData,
    trail: tuple,
    work: tuple,
    record: Array,
    grads: SpreadTables,
) -> None:
    """Walk the dates backwards. dX is the log-likelihood's derivative in X."""
    curve, transition = tables.curve, tables.transition
    _, weights, seen, maturity, expiry, step, resets, covariates = data
    d_curve, d_season, d_transition, d_start, d_variance, d_reset, d_forcing = grads
    m, (k, legs), (dS, d_white, dS_weights) = len(M), weights.shape, work
    a, P, da, dP, N = vector(M), matrix(M), vector(M), matrix(M), matrix(M)
    for t in range(len(record) - 1, -1, -1):
        if resets[t]:
            d_reset[t], da[0], dP[0, 0] = da[0], 0.0, 0.0
        fetch_moments(record[t], a, P, m)
        by_leg, by_spread = trail[0][t], trail[1][t]
        for r in range(k):  # d_white holds dv and d Cov(y, x)
            alpha, gain = by_spread[r, 0], by_spread[r, 1:]
            pull, spent = dot(gain, da, M), vector(M)
            d_white[r, 0] = pull - alpha
            for j in range(m):
                spent[j] = dot(dP[j], gain, M)
                d_white[r, 1 + j] = da[j] * alpha - 2.0 * spent[j]
            for q in range(k):
                other = by_spread[q, 0]
                dS[r, q] = dot(spent, by_spread[q, 1:], M) + 0.5 * (
                    (alpha - pull) * other
                    - alpha * dot(by_spread[q, 1:], da, M)
                    - by_spread[r, 1 + m + q]
                )
            d_variance[r] += dS[r, r] * seen[t, r]
            for i in range(legs):
                dS_weights[r, i] = 0.0
                for q in range(k):
                    dS_weights[r, i] += dS[r, q] * weights[q, i] * seen[t, q]
        for i in range(legs):
            if maturity[t, i] < 0:
                continue
            column, mean = maturity[t, i], by_leg[i, 0]
            z, d_Pz, dz, paired, d_log = curve[1:, column], vector(M), vector(M), vector(M), 0.0
            for r in range(k):
                share = weights[r, i] * seen[t, r] * mean
                d_log += share * (dot(d_white[r, 1:], by_leg[i, 1:], M) - d_white[r, 0])
                for j in range(m):
                    d_Pz[j] += share * d_white[r, 1 + j]
            for other in range(legs):
                d_pair = 0.0
                for r in range(k):
                    d_pair += weights[r, i] * seen[t, r] * dS_weights[r, other]
                d_pair *= mean * by_leg[other, 0]
                growth = by_leg[i, 1 + m + other]
                d_log += 2.0 * d_pair * growth
                for j in range(m):
                    paired[j] += d_pair * (1.0 + growth) * curve[1 + j, max(maturity[t, other], 0)]
            for j in range(m):
                paired[j] += 0.5 * d_log * z[j]
                dz[j] = d_Pz[j] + 2.0 * paired[j]
            d_curve[0, column] += d_log
            if len(d_season):
                d_season[expiry[t, i]] += d_log
            for j in range(m):
                d_curve[1 + j, column] += d_log * a[j] + dot(P[j], dz, M)
                for n in range(m):
                    half = 0.5 * z[j] * (d_Pz[n] + paired[n])
                    dP[j, n] += half
                    dP[n, j] += half
                da[j] += d_log * z[j]
        for i in range(m):
            for j in range(m):
                N[i, j] = da[i] * da[j] - 2.0 * dP[i, j]
        if t:
            fetch_moments(record[t - 1, m * (1 + m) :], a, P, m)
            add_forcing_reverse(m, covariates, t, step[t], da, d_forcing)
            predict_reverse(M, transition, step[t], a, P, da, N, M, d_transition)
        for i in range(m):
            for j in range(m):
                dP[i, j] = 0.5 * (da[i] * da[j] - N[i, j])
    start_reverse(da, N, d_start)


def backward_draws(
    kernel: int,
    batch: SpreadTables,
    data: SpreadData,
    rng: np.random.Generator,
    x: Array,
    smoothed: bool,
) -> None:
    """Draw the factors x (draws, T, m) backwards from the filter's normal approximations.

    Unless ``smoothed``, each date is drawn from its filtered law alone.
    """
    m, step = x.shape[2], data.step
    a, gap, noise, C = zeros(m), zeros(m), zeros(m), zeros((m, m))
    P, W = zeros((m, m)), zeros((m, m))
    for draw in range(len(x)):
        tables = draw_of(batch, draw if len(batch.curve) > 1 else 0)
        transition, record = tables.transition, call_kernel(kernel, tables, data, False)[2][0]
        for t in range(len(record) - 1, -1, -1):
            fetch_moments(record[t, m * (1 + m) :], a, P, m)
            cholesky(P, C, m)
            for i in range(m):
                noise[i] = rng.standard_normal()
                x[draw, t, i] = a[i] + dot(C[i], noise, i + 1)
            if t + 1 == len(record) or not smoothed:
                continue
            # Step that draw forwards, and move it by the regression on how far it lands off.
            s = step[t + 1]
            for n in range(m * m):
                W[n // m, n % m] = transition[m + m * m + n, s]
            cholesky(W, C, m)
            for i in range(m):
                a[i] = transition[i, s]
            add_forcing(m, tables.forcing, data.covariates, t + 1, s, a)
            for i in range(m):
                noise[i] = rng.standard_normal()
                landed = a[i] + dot(transition[m + i * m :, s], x[draw, t], m)
                gap[i] = x[draw, t + 1, i] - landed - dot(C[i], noise, i + 1)
            fetch_moments(record[t + 1], a, W, m)
            cholesky(W, C, m)
            for i in range(m):
                gap[i] = (gap[i] - dot(C[i], gap, i)) / C[i, i] if C[i, i] else 0.0
            for i in range(m - 1, -1, -1):
                rest = dot(C[i + 1 :, i], gap[i + 1 :], m - 1 - i)
                gap[i] = (gap[i] - rest) / C[i, i] if C[i, i] else 0.0
            for j in range(m):
                a[j] = dot(transition[m + j :: m, s], gap, m)
            for i in range(m):
                x[draw, t, i] += dot(P[i], a, m)
