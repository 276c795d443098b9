"""Simulate a linear model, freely or given its quotes. ``batch`` has a leading axis of draws."""

import math

import numpy as np

from bayeskf.curve.linear.kernels.companion import companion_form
from bayeskf.curve.linear.kernels.kalman_steps import add_forcing
from bayeskf.curve.linear.kernels.tables import LinearData, LinearTables, error_covariance
from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import allocating, call_kernel, draw_of
from bayeskf.jit.matrices import Array, cholesky, dot


def paths(
    batch: LinearTables, data: LinearData, laws: Array, rng: np.random.Generator, x: Array, y: Array
) -> None:
    """Simulate a linear model's factors x (draws, T, m) and quotes y (draws, T, N).

    ``laws`` (draws, 1 + n, n) holds the mean and covariance of (x, v, its lags) that each path
    steps out of; where the first step is -1, they are those of the first date. Given a law for x
    alone, the errors start from their stationary law. A single draw of tables serves every path.
    """
    for draw in range(len(x)):
        source = draw if len(laws) > 1 else 0
        _simulate(draw_of(batch, source), data, laws[source], rng, x[draw], y[draw])


def add_conditional_means(
    kernel: int, batch: LinearTables, data: LinearData, quotes: Array, smoothed: bool, x: Array
) -> None:
    """Add to x (draws, T, m) the factors' smoothed or filtered means given quotes (draws, T, N).

    The tables must have no intercepts. The smoothed means are P r on the first date, and afterwards
    G (the last mean) + W r, where r is the kernel's record.
    """
    m, means = x.shape[2], zeros((2, x.shape[2]))
    for draw in range(len(x)):
        tables = draw_of(batch, draw if len(batch.start) > 1 else 0)
        given = LinearData(quotes[draw], data.maturity, data.expiry, data.step, data.covariates)
        terms, _, (r, _) = call_kernel(kernel, tables, given, smoothed)
        total = 0.0
        for t in range(len(terms)):
            total += terms[t]
        start, transition = tables.start, tables.transition
        for t in range(len(r)):
            now, s = t % 2, data.step[t]
            for i in range(m):
                mean = 0.0 if smoothed else r[t, i]
                for j in range(m if smoothed else 0):
                    if t:
                        mean += transition[m + i * m + j, s] * means[1 - now, j]
                        mean += transition[m + m * m + i * m + j, s] * r[t, j]
                    else:
                        mean += start[1 + i, j] * r[0, j]
                means[now, i] = mean
                x[draw, t, i] += mean if total > -np.inf else np.nan


@allocating
def _simulate(
    tables: LinearTables, data: LinearData, law: Array, rng: np.random.Generator, x: Array, y: Array
) -> None:
    curve, season, transition, start, variance, common, dense, ar, _, forcing = tables
    _, maturity, expiry, step, covariates = data
    m, (contracts, lags) = start.shape[1], ar.shape
    n, given = m + contracts * lags, law.shape[1]
    P = companion_form(tables).P
    state, noise = zeros(n + contracts), zeros(n + contracts)
    for i in range(given):
        state[i] = law[0, i]
        for j in range(given):
            P[i, j] = law[1 + i, j]
    cholesky(P, P, n)
    for i in range(n):
        noise[i] = rng.standard_normal()
        state[i] += dot(P[i], noise, i + 1)
    roots = zeros((transition.shape[1], m, m))
    for s in range(len(roots)):
        for k in range(m * m):
            roots[s, k // m, k % m] = transition[m + m * m + k, s]
        cholesky(roots[s], roots[s], m)
    root_V = zeros((0, 0))
    if len(dense):
        root_V = error_covariance(variance, common, dense)
        cholesky(root_V, root_V, contracts)
    for t in range(len(x)):
        s = step[t]
        for i in range(m):
            x[t, i] = state[i]
            if s >= 0:
                noise[i] = rng.standard_normal()
                x[t, i] = transition[i, s]
                for j in range(m):
                    x[t, i] += transition[m + i * m + j, s] * state[j]
                for j in range(i + 1):
                    x[t, i] += roots[s, i, j] * noise[j]
        if s >= 0:
            add_forcing(m, forcing, covariates, t, s, x[t])
        for i in range(m):
            state[i] = x[t, i]
        shared = rng.standard_normal() if len(common) else 0.0
        for i in range(contracts):
            if s >= 0 or not lags:
                noise[i] = rng.standard_normal()
                error = 0.0 if len(dense) else math.sqrt(variance[i]) * noise[i]
                for j in range(i + 1 if len(dense) else 0):
                    error += root_V[i, j] * noise[j]
                if len(common):
                    error += common[i] * shared
                for k in range(lags - 1, -1, -1):
                    lagged = state[m + k * contracts + i]
                    error += ar[i, k] * lagged
                    state[m + (k + 1) * contracts + i] = lagged
                state[m + i] = error
            column, value = maturity[t, i], np.nan
            if column >= 0:
                value = state[m + i] + curve[0, column]
                value += season[expiry[t, i]] if len(season) else 0.0
                for j in range(m):
                    value += curve[1 + j, column] * state[j]
            y[t, i] = value
