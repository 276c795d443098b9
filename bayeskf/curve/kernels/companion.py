"""A linear model with all of its errors in the state: (x[t], v[t], ..., v[t-p+1]).

This form is exact and simple, and slow for many contracts. Independent errors stay out of the
state, and correlated errors without lags are in it once.
"""

import numpy as np

from bayeskf.curve.kernels.tables import error_covariance, target_at
from bayeskf.jit.compiler import allocating, helper
from bayeskf.jit.matrices import Array, copy_moments


@allocating
def augmented_start(tables: tuple) -> tuple[Array, Array, Array, Array, Array]:
    """Return (a, P) on the first date, and (c, G, W) with the errors' blocks filled in."""
    start, variance, common, dense, ar, stationary = tables[3:]
    m, (contracts, lags) = start.shape[1], ar.shape
    n = m + contracts * max(lags, 1 if len(common) or len(dense) else 0)
    a, c, P, G, W = np.zeros(n), np.zeros(n), np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n))
    copy_moments(start[0], start[1:], a, P, m)
    if n > m:
        V = error_covariance(variance, common, dense)
        for i in range(n - m):
            for j in range(n - m):
                P[m + i, m + j] = stationary[i, j] if lags else V[i, j]
                if i < contracts and j < contracts:
                    W[m + i, m + j] = V[i, j]
            if lags:
                G[m + i % contracts, m + i] = ar[i % contracts, i // contracts]
            if i >= contracts:
                G[m + i, m + i - contracts] = 1.0
    return a, P, c, G, W


@helper
def set_motion(tables: tuple, s: int, c: Array, G: Array, W: Array) -> None:
    """Write the factors' blocks of (c, G, W) for step s."""
    motion, m = tables[2], tables[3].shape[1]
    for i in range(m):
        c[i] = motion[i, s]
        for j in range(m):
            G[i, j], W[i, j] = motion[m + i * m + j, s], motion[m + m * m + i * m + j, s]


@helper
def quote_row(tables: tuple, data: tuple, t: int, i: int, z: Array) -> tuple[float, float]:
    """Write a quote's loadings; return the quote less its intercept, and its own variance."""
    curve, column = tables[0], data[1][t, i]
    m = len(curve) - 1
    for j in range(len(z)):
        z[j] = curve[1 + j, column] if j < m else 1.0 if j == m + i else 0.0
    return target_at(tables, data, t, i, column), tables[4][i] if len(z) == m else 0.0
