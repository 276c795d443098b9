"""The two steps of a Kalman filter on a state N(a, P), each beside its reverse.

A reverse step carries (r, N), where dl/da = r and dl/dP = (r r' - N) / 2 (Durbin and Koopman,
2012). Column ``s`` of the ``motion`` table holds c (m), G (m * m) and W (m * m) for one step.
"""

import math

import numpy as np

from bayeskf.kernels.native import inlined
from bayeskf.kernels.small import (
    Array,
    Size,
    add_product,
    cholesky,
    extent,
    fma,
    matrix,
    product,
    vector,
)


@inlined
def predict(M: Size, motion: Array, step: int, a: Array, P: Array, n: Size | int) -> None:
    """x <- c + G x + w in place, x being the first m of the state's n entries."""
    m, s = len(M), np.uintp(step)
    x = vector(M)
    for i in range(m):
        x[i] = motion[i, s]
        for k in range(m):
            x[i] = fma(motion[m + i * m + k, s], a[k], x[i])
    for i in range(m):
        a[i] = x[i]
    _times_transition(M, motion, s, P, n, True)
    _times_transition(M, motion, s, P.T, n, True)
    for i in range(m):
        for j in range(i + 1):
            P[i, j] += motion[m + m * m + i * m + j, s]
            P[j, i] = P[i, j]


@inlined
def predict_reverse(
    M: Size,
    motion: Array,
    step: int,
    a: Array,
    P: Array,
    r: Array,
    N: Array,
    n: Size | int,
    d_motion: Array,
) -> None:
    """Carry (r, N) back through `predict`; (a, P) are the moments that it was given."""
    m, s = len(M), np.uintp(step)
    x, r_x = vector(M), vector(M)
    for i in range(m):
        r_x[i] = r[i]
        d_motion[i, s] += r[i]
        for j in range(m):
            d_motion[m + m * m + i * m + j, s] += 0.5 * (r[i] * r[j] - N[i, j])
    for j in range(m):
        r[j] = 0.0
        for k in range(m):
            r[j] = fma(r_x[k], motion[m + k * m + j, s], r[j])
    _times_transition(M, motion, s, N, n, False)
    for j in range(m):
        x[j] = a[j]
        for k in range(extent(n)):
            x[j] = fma(P[j, k], r[k], x[j])
        for i in range(m):
            entry = r_x[i] * x[j]
            for k in range(extent(n)):
                entry = fma(-N[i, k], P[j, k], entry)
            d_motion[m + i * m + j, s] += entry
    _times_transition(M, motion, s, N.T, n, False)


@inlined
def _times_transition(
    M: Size, motion: Array, s: int, A: Array, n: Size | int, transposed: bool
) -> None:
    """Multiply the first m columns of A on the right by G, or by G'."""
    m = len(M)
    x = vector(M)
    for i in range(extent(n)):
        for j in range(m):
            x[j] = 0.0
            for k in range(m):
                x[j] = fma(A[i, k], motion[m + (j * m + k if transposed else k * m + j), s], x[j])
        for j in range(m):
            A[i, j] = x[j]


@inlined
def start_reverse(r: Array, N: Array, d_start: Array) -> None:
    """Write the gradient of the ``start`` table, whose rows are the mean and the covariance."""
    m = d_start.shape[1]
    for i in range(m):
        d_start[0, i] = r[i]
        for j in range(m):
            d_start[1 + i, j] = 0.5 * (r[i] * r[j] - N[i, j])


@inlined
def stiffness(K: Size, P: Array, S: Array) -> float:
    """Return how much sharper a date's quotes are than their prediction; NaN for exact quotes."""
    total = 0.0
    for j in range(len(K)):
        total += P[j, j] * S[j, j]
    return total


@inlined
def absorb(K: Size, a: Array, P: Array, S: Array, g: Array, U: Array) -> float:
    """Condition on a date's quotes, given as S = Z' V^-1 Z and g = Z' V^-1 (y - Z a).

    The new covariance is U U'. Returns log|I + P S| - g' U U' g, the state's share of minus twice
    the log density.
    """
    n = len(K)
    C, SC, A, R, b = matrix(K), matrix(K), matrix(K), matrix(K), vector(K)
    cholesky(P, C, K)
    product(S, C, SC, K)
    product(C.T, SC, A, K)
    for j in range(n):
        A[j, j] += 1.0
    cholesky(A, R, K)
    root_determinant, explained = 1.0, 0.0
    for j in range(n):
        root_determinant *= R[j, j]
        scale = 1.0 / R[j, j]
        for i in range(n):
            entry = C[i, j]
            for k in range(j):
                entry = fma(-U[i, k], R[j, k], entry)
            U[i, j] = entry * scale
            b[j] = fma(U[i, j], g[i], b[j])
        explained += b[j] * b[j]
    product(U, U.T, A, K)
    for i in range(n):
        for j in range(n):
            a[i] = fma(U[i, j], b[j], a[i])
            P[i, j] = A[i, j]
    return 2.0 * math.log(root_determinant) - explained


@inlined
def absorb_reverse(
    K: Size, a: Array, S: Array, g: Array, U: Array, r: Array, N: Array, x: Array, V: Array
) -> None:
    """Carry (r, N) back through `absorb`, which was given ``a``; write the smoothed N(x, V)."""
    n = len(K)
    P, T, L, A, B = matrix(K), matrix(K), matrix(K), matrix(K), matrix(K)
    pull, shift = vector(K), vector(K)
    product(U, U.T, P, K)
    for i in range(n):
        pull[i] = g[i] + r[i]
        for j in range(n):
            B[i, j] = 0.5 * (N[i, j] + N[j, i])
    add_product(P, pull, 1.0, shift, K)
    add_product(S, shift, -1.0, pull, K)
    product(B, P, A, K)
    product(P, A, V, K)
    # Going through U' S keeps digits that S P S would lose.
    product(U.T, S, T, K)
    product(U, T, L, K)
    for i in range(n):
        x[i] = a[i] + shift[i]
        r[i] = pull[i]
        for j in range(n):
            V[i, j] = P[i, j] - V[i, j]
            L[i, j] = (1.0 if i == j else 0.0) - L[i, j]
    product(B, L, A, K)
    product(L.T, A, B, K)
    product(T.T, T, A, K)
    for i in range(n):
        for j in range(n):
            N[i, j] = S[i, j] - A[i, j] + B[i, j]
