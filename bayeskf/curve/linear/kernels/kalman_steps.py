"""The two steps of a Kalman filter on a state N(a, P), each beside its reverse.

A reverse step carries (r, N), where dl/da = r and dl/dP = (r r' - N) / 2 (Durbin and Koopman,
2012). Column ``s`` of the ``transition`` table holds c (m), G (m * m) and W (m * m) for one step.
"""

import numpy as np

from bayeskf.jit.compiler import helper, inlined
from bayeskf.jit.matrices import (
    Array,
    Size,
    add_product,
    decompose,
    extent,
    matrix,
    product,
    symmetric_product,
    vector,
)
from bayeskf.jit.vectors import fma


@inlined
def predict(M: Size, transition: Array, step: int, a: Array, P: Array, n: Size | int) -> None:
    """x <- c + G x + w in place, x being the first m of the state's n entries."""
    m, s = len(M), np.uintp(step)
    x = vector(M)
    for i in range(m):
        x[i] = transition[i, s]
        for k in range(m):
            x[i] = fma(transition[m + i * m + k, s], a[k], x[i])
    for i in range(m):
        a[i] = x[i]
    _times_transition(M, transition, s, P, n, True)
    _times_transition(M, transition, s, P.T, n, True)
    for i in range(m):
        for j in range(i + 1):
            P[i, j] += transition[m + m * m + i * m + j, s]
            P[j, i] = P[i, j]


@inlined
def predict_reverse(
    M: Size,
    transition: Array,
    step: int,
    a: Array,
    P: Array,
    r: Array,
    N: Array,
    n: Size | int,
    d_transition: Array,
) -> None:
    """Carry (r, N) back through `predict`; (a, P) are the moments that it was given."""
    m, s = len(M), np.uintp(step)
    x, r_x = vector(M), vector(M)
    for i in range(m):
        r_x[i] = r[i]
        d_transition[i, s] += r[i]
        for j in range(m):
            d_transition[m + m * m + i * m + j, s] += 0.5 * (r[i] * r[j] - N[i, j])
    for j in range(m):
        r[j] = 0.0
        for k in range(m):
            r[j] = fma(r_x[k], transition[m + k * m + j, s], r[j])
    _times_transition(M, transition, s, N, n, False)
    for j in range(m):
        x[j] = a[j]
        for k in range(extent(n)):
            x[j] = fma(P[j, k], r[k], x[j])
        for i in range(m):
            entry = r_x[i] * x[j]
            for k in range(extent(n)):
                entry = fma(-N[i, k], P[j, k], entry)
            d_transition[m + i * m + j, s] += entry
    _times_transition(M, transition, s, N.T, n, False)


@inlined
def add_forcing(m: int, forcing: Array, covariates: Array, t: int, step: int, a: Array) -> None:
    """Add U u[t] to the first m entries of a predicted mean, unless there is no table U."""
    if len(forcing):
        count, s = covariates.shape[1], np.uintp(step)
        for i in range(m):
            total = 0.0
            for k in range(count):
                total = fma(forcing[np.uintp(i * count + k), s], covariates[t, k], total)
            a[i] += total


@inlined
def add_forcing_reverse(
    m: int, covariates: Array, t: int, step: int, r: Array, d_forcing: Array
) -> None:
    """Add to the gradient of U, given that of the predicted mean."""
    if len(d_forcing):
        count, s = covariates.shape[1], np.uintp(step)
        for i in range(m):
            for k in range(count):
                d_forcing[np.uintp(i * count + k), s] += r[i] * covariates[t, k]


@helper
def forcing_gradient(covariates: Array, step: Array, scores: Array, d_forcing: Array) -> None:
    """Add up the gradient of U, given that of every date's predicted mean."""
    for t in range(1, len(scores) if len(d_forcing) else 0):
        add_forcing_reverse(scores.shape[1], covariates, t, step[t], scores[t], d_forcing)


@inlined
def _times_transition(
    M: Size, transition: Array, s: int, A: Array, n: Size | int, transposed: bool
) -> None:
    """Multiply the first m columns of A on the right by G, or by G'."""
    m = len(M)
    x = vector(M)
    for i in range(extent(n)):
        for j in range(m):
            x[j] = 0.0
            for k in range(m):
                x[j] = fma(
                    A[i, k], transition[m + (j * m + k if transposed else k * m + j), s], x[j]
                )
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
def absorb(
    K: Size, a: Array, P: Array, S: Array, g: Array, U: Array, E: Array
) -> tuple[float, float]:
    """Condition on a date's quotes, given as S = Z' V^-1 Z and g = Z' V^-1 (y - Z a).

    The new covariance is U diag(E) U'. Returns |I + P S| and g' U diag(E) U' g: the state adds the
    log of the first, less the second, to minus twice the log density.
    """
    n = len(K)
    C, D, SC, B, R = matrix(K), vector(K), matrix(K), matrix(K), matrix(K)
    # Each date waits for the last, so there are no square roots and as few divisions as can be.
    decompose(P, C, D, K)
    for j in range(n):
        for i in range(j, n):
            SC[i, j] = S[i, j]
            for k in range(j + 1, n):
                SC[i, j] = fma(S[i, k], C[k, j], SC[i, j])
    # 1 / D + C' S C = R diag(1 / E) R' and U = C R'^-1, in a form that lets D be zero.
    determinant, explained, UE = 1.0, 0.0, matrix(K)
    for j in range(n):
        for i in range(j, n):
            B[i, j] = SC[i, j]
            for k in range(i + 1, n):
                B[i, j] = fma(C[k, i], SC[k, j], B[i, j])
            for k in range(j):
                B[i, j] = fma(-B[i, k], R[j, k], B[i, j])
        growth = fma(D[j], B[j, j], 1.0)
        determinant, E[j], C[j, j] = determinant * growth, D[j] / growth, 1.0
        for i in range(n):
            R[i, j], U[i, j] = B[i, j] * E[j], C[i, j]
            for k in range(j):
                U[i, j] = fma(-U[i, k], R[j, k], U[i, j])
            UE[i, j] = U[i, j] * E[j]
    b = vector(K)
    add_product(U.T, g, 1.0, b, K)
    add_product(UE, b, 1.0, a, K)
    symmetric_product(U, UE.T, P, K)
    for j in range(n):
        explained = fma(b[j] * E[j], b[j], explained)
    return determinant, explained


@inlined
def absorbed_covariance(K: Size, U: Array, E: Array, P: Array) -> None:
    """Write U diag(E) U'."""
    UE = matrix(K)
    for i in range(len(K)):
        for j in range(len(K)):
            UE[i, j] = U[i, j] * E[j]
    symmetric_product(U, UE.T, P, K)


@inlined
def absorb_reverse(
    K: Size, S: Array, g: Array, U: Array, E: Array, r: Array, N: Array, x: Array, V: Array
) -> None:
    """Carry (r, N) back through `absorb`, and make the moments (x, V) the smoothed ones.

    They come in as the predicted mean and the filtered covariance.
    """
    n = len(K)
    T, ET, L, A, B = matrix(K), matrix(K), matrix(K), matrix(K), matrix(K)
    shift = vector(K)
    for i in range(n):
        r[i] += g[i]
        for j in range(i):
            N[j, i] = N[i, j]
    add_product(V, r, 1.0, shift, K)
    add_product(S, shift, -1.0, r, K)
    product(N, V, A, K)
    symmetric_product(V, A, B, K)
    # Going through U' S keeps digits that S P S would lose.
    product(U.T, S, T, K)
    for i in range(n):
        x[i] += shift[i]
        for j in range(n):
            V[i, j] -= B[i, j]
            ET[i, j] = E[i] * T[i, j]
    product(U, ET, L, K)
    for i in range(n):
        L[i, i] -= 1.0  # its sign cancels
    product(N, L, A, K)
    symmetric_product(L.T, A, B, K)
    symmetric_product(T.T, ET, A, K)
    for i in range(n):
        for j in range(n):
            N[i, j] = S[i, j] - A[i, j] + B[i, j]
