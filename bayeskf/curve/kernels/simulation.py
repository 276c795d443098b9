"""Loops over posterior draws. ``batch`` is a kernel's tables with a leading axis of draws.

Kernels are reached by address, so each loop is compiled once for all state sizes.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from bayeskf.curve.kernels.companion import augmented_start
from bayeskf.curve.kernels.tables import error_covariance
from bayeskf.jit import compiler
from bayeskf.jit.compiler import allocating, call_kernel, draw_of, helper
from bayeskf.jit.matrices import Array, cholesky, dot


@cache
def loop(function: Callable) -> Callable:
    """Return one of this package's loops, compiled."""
    return compiler.compiled(function)


def terms(kernel: int, batch: tuple, data: tuple, out: Array) -> None:
    """Write each date's log density into ``out`` (draws, T)."""
    for draw in range(len(out)):
        densities = call_kernel(kernel, draw_of(batch, draw), data, False)[0]
        for t in range(len(densities)):
            out[draw, t] = densities[t]


def records(kernel: int, batch: tuple, data: tuple, which: int, out: Array) -> None:
    """Write the first or second matrix of the kernel's record into ``out`` (draws, ., .)."""
    for draw in range(len(out)):
        densities, _, record = call_kernel(kernel, draw_of(batch, draw), data, False)
        kept, defined = record[which], np.isfinite(densities.sum())
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                out[draw, i, j] = kept[i, j] if defined else np.nan


def paths(
    batch: tuple, data: tuple, laws: Array, rng: np.random.Generator, x: Array, y: Array
) -> None:
    """Simulate a linear model's factors x (draws, T, m) and quotes y (draws, T, N).

    ``laws`` (draws, 1 + n, n) holds the mean and covariance of (x, v, its lags) that each path
    steps out of; where the first step is -1, they are those of the first date. Given a law for x
    alone, the errors start from their stationary law. A single draw of tables serves every path.
    """
    for draw in range(len(x)):
        source = draw if len(laws) > 1 else 0
        _simulate(draw_of(batch, source), data, laws[source], rng, x[draw], y[draw])


def states(kernel: int, batch: tuple, data: tuple, rng: np.random.Generator, x: Array) -> None:
    """Draw a linear model's factors x (draws, T, m) given the data (Durbin and Koopman, 2002)."""
    y, maturity, expiry, step = data
    gap = np.zeros(y.shape)
    for draw in range(len(x)):
        tables = draw_of(batch, draw if len(batch[0]) > 1 else 0)
        _simulate(tables, data, tables[3], rng, x[draw], gap)
        for t in range(y.shape[0]):
            for i in range(y.shape[1]):
                gap[t, i] = y[t, i] - gap[t, i]
        curve, motion, start = tables[0].copy(), tables[2].copy(), tables[3].copy()
        m = start.shape[1]
        for k in range(curve.shape[1]):
            curve[0, k] = 0.0
        for j in range(m):
            start[0, j] = 0.0
            for s in range(motion.shape[1]):
                motion[j, s] = 0.0
        centred = (curve, np.zeros(0), motion, start) + tables[4:]  # noqa: RUF005
        scores = call_kernel(kernel, centred, (gap, maturity, expiry, step), True)[2][0]
        _add_smoothed(motion, start, step, scores, np.zeros((2, m)), x[draw])


@helper
def _add_smoothed(
    motion: Array, start: Array, step: Array, scores: Array, work: Array, x: Array
) -> None:
    """Add the smoothed means: P r on the first date, then G (the last mean) + W r."""
    m = x.shape[1]
    for t in range(len(x)):
        mean, last = work[t % 2], work[1 - t % 2]
        for i in range(m):
            mean[i] = 0.0 if t else dot(start[1 + i], scores[0], m)
            for j in range(m if t else 0):
                mean[i] += motion[m + i * m + j, step[t]] * last[j]
                mean[i] += motion[m + m * m + i * m + j, step[t]] * scores[t, j]
            x[t, i] += mean[i]


@allocating
def _simulate(
    tables: tuple, data: tuple, law: Array, rng: np.random.Generator, x: Array, y: Array
) -> None:
    curve, season, motion, start, variance, common, dense, ar, _ = tables
    _, maturity, expiry, step = data
    m, (contracts, lags) = start.shape[1], ar.shape
    n, given = m + contracts * lags, law.shape[1]
    P = augmented_start(tables)[1]
    state, noise = np.zeros(n + contracts), np.zeros(n + contracts)
    for i in range(given):
        state[i] = law[0, i]
        for j in range(given):
            P[i, j] = law[1 + i, j]
    cholesky(P, P, n)
    for i in range(n):
        noise[i] = rng.standard_normal()
        state[i] += dot(P[i], noise, i + 1)
    roots = np.zeros((motion.shape[1], m, m))
    for s in range(len(roots)):
        for k in range(m * m):
            roots[s, k // m, k % m] = motion[m + m * m + k, s]
        cholesky(roots[s], roots[s], m)
    root_V, sd = np.zeros((0, 0)), np.sqrt(variance)
    if len(dense):
        root_V = error_covariance(variance, common, dense)
        cholesky(root_V, root_V, contracts)
    for t in range(len(x)):
        s = step[t]
        for i in range(m):
            x[t, i] = state[i]
            if s >= 0:
                noise[i] = rng.standard_normal()
                x[t, i] = motion[i, s]
                for j in range(m):
                    x[t, i] += motion[m + i * m + j, s] * state[j]
                for j in range(i + 1):
                    x[t, i] += roots[s, i, j] * noise[j]
        for i in range(m):
            state[i] = x[t, i]
        shared = rng.standard_normal() if len(common) else 0.0
        for i in range(contracts):
            if s >= 0 or not lags:
                noise[i] = rng.standard_normal()
                error = 0.0 if len(dense) else sd[i] * noise[i]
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
