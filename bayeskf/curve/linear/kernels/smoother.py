"""Filter and smoother for any linear model, with its errors in the state, in square-root form.

The state is written a + C u with u standard normal. Every step maps u linearly with a norm of at
most one, so the smoother runs on u and no variance can turn negative, however wide the start.
"""

import math
from typing import NamedTuple

from bayeskf.curve.linear.kernels.companion import companion_form, quote_row, set_transition
from bayeskf.curve.linear.kernels.tables import LinearData, LinearTables
from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import allocating, helper
from bayeskf.jit.matrices import Array, cholesky, dot

PREDICTED, FILTERED, SMOOTHED = range(3)


class Smoothed(NamedTuple):
    """What `smooth` finds."""

    means: Array  # (3, T, m): predicted, filtered and smoothed
    covs: Array  # (3, T, m, m): likewise
    # (4, T, N): the innovation and its variance given the earlier dates, and then given the nearer
    # contracts of the same date too. They are zero at a hole.
    quotes: Array


def smooth(tables: LinearTables, data: LinearData) -> Smoothed:
    """Filter and smooth a panel whose likelihood is defined."""
    dates, contracts = data.y.shape
    m = tables.start.shape[1]
    a, P, c, G, W = companion_form(tables)
    n = len(a)
    means, covs = zeros((3, dates, m)), zeros((3, dates, m, m))
    quotes = zeros((4, dates, contracts))
    C, root, z, phi = zeros((n, n)), zeros((n, n)), zeros(n), zeros(n)
    cholesky(P, C, n)
    # Per date: u[t-1] = back (u[t], fresh noise); u before = jump + shrink (u after the quotes).
    back, shrink, jump = zeros((dates, n, 2 * n)), zeros((dates, n, n)), zeros((dates, n))
    filtered = zeros((dates, m, n))
    for t in range(dates):
        if t:
            set_transition(tables, data, t, c, G, W)
            cholesky(W, root, n)
            a = _predict(c, G, root, a, C, back[t])
        _report(a, C, means[PREDICTED, t], covs[PREDICTED, t])
        for j in range(n):
            shrink[t, j, j] = 1.0
        for updating in range(2):
            for i in range(contracts):
                if data.maturity[t, i] < 0:
                    continue
                target, h = quote_row(tables, data, t, i, z)
                for j in range(n):
                    phi[j] = dot(z, C[:, j], n)
                v, f = target - dot(z, a, n), dot(phi, phi, n) + h
                quotes[2 * updating, t, i], quotes[2 * updating + 1, t, i] = v, f
                if updating:
                    _potter(a, C, phi, v, f, h)
                    _potter(jump[t], shrink[t], phi, v, f, h)
        _report(a, C, means[FILTERED, t], covs[FILTERED, t])
        for i in range(m):
            for j in range(n):
                filtered[t, i, j] = C[i, j]
    # Given all the data, u is N(mean, C C').
    mean, C, G = zeros(n), zeros((n, n)), zeros((n, n))
    for j in range(n):
        C[j, j] = 1.0
    for t in range(dates - 1, -1, -1):
        x, factor = _map(means[FILTERED, t], filtered[t], mean, C)
        _report(x, factor, means[SMOOTHED, t], covs[SMOOTHED, t])
        mean, C = _map(jump[t], shrink[t], mean, C)
        for i in range(n):
            for j in range(n):
                G[i, j], root[i, j] = back[t, i, j], back[t, i, n + j]
        mean = _predict(zeros(n), G, root, mean, C, back[t])
    return Smoothed(means, covs, quotes)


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
    mean, factor = zeros(rows), zeros((rows, n))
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
    A, axis = zeros((2 * n, 2 * n)), zeros(2 * n)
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
