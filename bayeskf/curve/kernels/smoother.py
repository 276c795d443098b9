"""Filter and smoother for any linear model, with its errors in the state, in square-root form.

The state is written a + C u with u standard normal. Every step maps u linearly with a norm of at
most one, so the smoother runs on u and no variance can turn negative, however wide the start.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from bayeskf.curve.kernels.companion import augmented_start, quote_row, set_motion
from bayeskf.jit import compiler
from bayeskf.jit.compiler import allocating, helper
from bayeskf.jit.matrices import Array, cholesky, dot


@cache
def smoother() -> Callable:
    """Return ``smooth(tables, data) -> (means, covs, quotes)``, for a defined likelihood.

    ``means`` (3, T, m) and ``covs`` (3, T, m, m) are predicted, filtered and smoothed. ``quotes``
    (4, T, N) holds the innovation and its variance given the earlier dates, and then given the
    nearer contracts of the same date too.
    """
    return compiler.compiled(_smooth)


def _smooth(tables: tuple, data: tuple) -> tuple[Array, Array, Array]:
    dates, contracts = data[0].shape
    m = tables[3].shape[1]
    a, P, c, G, W = augmented_start(tables)
    n = len(a)
    means, covs = np.zeros((3, dates, m)), np.zeros((3, dates, m, m))
    quotes = np.full((4, dates, contracts), np.nan)
    C, root, z, phi = np.zeros((n, n)), np.zeros((n, n)), np.zeros(n), np.zeros(n)
    cholesky(P, C, n)
    # Per date: u[t-1] = back (u[t], fresh noise); u before = jump + shrink (u after the quotes).
    back, shrink, jump = np.zeros((dates, n, 2 * n)), np.zeros((dates, n, n)), np.zeros((dates, n))
    filtered = np.zeros((dates, m, n))
    for t in range(dates):
        if t:
            set_motion(tables, data[3][t], c, G, W)
            cholesky(W, root, n)
            a = _predict(c, G, root, a, C, back[t])
        _report(a, C, means[0, t], covs[0, t])
        for j in range(n):
            shrink[t, j, j] = 1.0
        for updating in range(2):
            for i in range(contracts):
                if data[1][t, i] < 0:
                    continue
                target, h = quote_row(tables, data, t, i, z)
                for j in range(n):
                    phi[j] = dot(z, C[:, j], n)
                v, f = target - dot(z, a, n), dot(phi, phi, n) + h
                quotes[2 * updating, t, i], quotes[2 * updating + 1, t, i] = v, f
                if updating:
                    _potter(a, C, phi, v, f, h)
                    _potter(jump[t], shrink[t], phi, v, f, h)
        _report(a, C, means[1, t], covs[1, t])
        for i in range(m):
            for j in range(n):
                filtered[t, i, j] = C[i, j]
    # Given all the data, u is N(mean, C C').
    mean, C = np.zeros(n), np.eye(n)
    for t in range(dates - 1, -1, -1):
        x, factor = _map(means[1, t], filtered[t], mean, C)
        _report(x, factor, means[2, t], covs[2, t])
        mean, C = _map(jump[t], shrink[t], mean, C)
        mean = _predict(np.zeros(n), back[t, :, :n].copy(), back[t, :, n:].copy(), mean, C, back[t])
    return means, covs, quotes


@helper
def _report(a: Array, C: Array, mean: Array, cov: Array) -> None:
    for i in range(len(mean)):
        mean[i] = a[i]
        for j in range(len(mean)):
            cov[i, j] = dot(C[i], C[j], C.shape[1])


@helper
def _potter(a: Array, C: Array, phi: Array, v: float, f: float, h: float) -> None:
    """Condition a + C u on phi' u + N(0, h) = v."""
    scale = 1.0 / (f + math.sqrt(h * f))
    for i in range(len(a)):
        covariance = dot(C[i], phi, len(phi))
        a[i] += covariance * v / f
        for j in range(len(phi)):
            C[i, j] -= scale * covariance * phi[j]


@allocating
def _map(c: Array, G: Array, a: Array, C: Array) -> tuple[Array, Array]:
    """Return c + G a and G C."""
    rows, n = G.shape
    mean, factor = np.zeros(rows), np.zeros((rows, n))
    for i in range(rows):
        mean[i] = c[i] + dot(G[i], a, n)
        for k in range(n):
            for j in range(n):
                factor[i, j] += G[i, k] * C[k, j]
    return mean, factor


@allocating
def _predict(c: Array, G: Array, root: Array, a: Array, C: Array, back: Array) -> Array:
    """Return c + G a. Rotate [G C, root] into [C, 0], and [I, 0] along with it into ``back``."""
    n = len(a)
    mean, factor = _map(c, G, a, C)
    A, axis = np.zeros((2 * n, 2 * n)), np.zeros(2 * n)
    for i in range(n):
        A[n + i, i] = 1.0
        for j in range(n):
            A[i, j], A[i, n + j] = factor[i, j], root[i, j]
    for i in range(n):  # Householder reflections
        for j in range(2 * n):
            axis[j] = A[i, j] if j >= i else 0.0
        norm = math.sqrt(dot(axis, axis, 2 * n))
        if norm < 1e-150:
            continue
        axis[i] += math.copysign(norm, axis[i])
        scale = 2.0 / dot(axis, axis, 2 * n)
        for row in range(i, 2 * n):
            along = scale * dot(A[row], axis, 2 * n)
            for j in range(i, 2 * n):
                A[row, j] -= along * axis[j]
    for i in range(n):
        for j in range(n):
            C[i, j] = A[i, j] if j <= i else 0.0
            back[i, j], back[i, n + j] = A[n + i, j], A[n + i, n + j]
    return mean
