"""The fast update for correlated errors, along a run of dates with no hole in their last p rows.

With one common shock, Var eps has the inverse diag(w) - q q' and a date costs O(N). With a full
correlation matrix the inverse is dense and a date costs O(N^2).

``sizes`` are the tokens of m, p + 1, the state's n = m (p + 1), and n + 1. A date's slice of the
tape has the rows of S, those of U, then g, the predicted mean, the filtered mean and q' B.
"""

import math

import numpy as np

from bayeskf.kernels.differences import cell_reverse, regress, shift, shift_reverse
from bayeskf.kernels.linear import target_at
from bayeskf.kernels.moments import absorb, absorb_reverse, predict, predict_reverse, stiffness
from bayeskf.kernels.native import allocating, helper, inlined
from bayeskf.kernels.small import (
    LOG_2PI,
    Array,
    Size,
    add_product,
    copy_moments,
    dot,
    fma,
    matrix,
    product,
    vector,
)

Sizes = tuple[Size, Size, Size, Size]

# As for independent errors, but ten times bolder, because the general update costs far more.
_STIFFEST = 1e7


@allocating
def precision_of(variance: Array, common: Array, dense: Array, root_V: Array) -> tuple:
    """Return w, q, the dense inverse, log|2 pi V|, and s such that V^-1 common = s q.

    The determinant is not finite if Var eps has no such inverse.
    """
    n = len(variance)
    w, q, inverse = np.zeros(n), np.zeros(n), np.zeros(dense.shape)
    log_det, strength = n * LOG_2PI, 1.0
    unroot = np.zeros(dense.shape)  # row j is column j of the root's inverse
    for j in range(len(dense)):
        log_det += 2.0 * np.log(root_V[j, j])
        for i in range(j, n):
            unroot[j, i] = ((i == j) - dot(root_V[i], unroot[j], i)) / root_V[i, i]
        for i in range(j + 1):
            inverse[i, j] = inverse[j, i] = dot(unroot[i], unroot[j], n)
    for i in range(n - len(dense)):
        w[i] = 1.0 / variance[i]
        log_det += np.log(variance[i])
    for i in range(len(common)):
        strength += w[i] * common[i] ** 2
    for i in range(len(common)):
        q[i] = w[i] * common[i] / np.sqrt(strength)
    return w, q, inverse, log_det + np.log(strength), 1.0 / np.sqrt(strength)


@inlined
def _row(sizes: Sizes, tables: tuple, data: tuple, t: int, i: int, a: Array, b: Array) -> None:
    """Write row i of the regression of `differences`, knowing that no cell is missing."""
    m = len(sizes[0])
    b[0] = 0.0
    for k in range(len(sizes[1])):
        row, weight = np.uintp(t - k), -tables[7][i, k - 1] if k else 1.0
        column = np.uintp(data[1][row, i])
        error = target_at(tables, data, row, i, column)
        for j in range(m):
            z = tables[0][1 + j, column]
            b[1 + k * m + j] = weight * z
            error = fma(-z, a[k * m + j], error)
        b[0] = fma(weight, error, b[0])


@helper
def _weigh_densely(
    sizes: Sizes, tables: tuple, data: tuple, t: int, a: Array, inverse: Array, B: Array, X: Array
) -> None:
    """Write X = V^-1 B."""
    regress(sizes[0], sizes[1], tables, data, t, a, len(sizes[2]), B)
    for i in range(len(B)):
        x = vector(sizes[3])
        for k in range(len(B)):
            for j in range(len(x)):
                x[j] = fma(inverse[i, k], B[k, j], x[j])
        for j in range(len(x)):
            X[i, j] = x[j]


@helper
def run_forward(
    sizes: Sizes,
    tables: tuple,
    data: tuple,
    precision: tuple,
    first: int,
    fast: Array,
    state: tuple[Array, Array],
    work: tuple[Array, Array],
    tape: Array,
    terms: Array,
) -> int:
    """Filter from a predicted date while ``fast`` holds; return the next date, predicted.

    A date that proves too stiff loses its mark. After the last date the state is left filtered.
    """
    M, _, K, E = sizes
    n, (w, q, inverse, log_det, _), (B, X) = len(K), precision, work
    a, P, U, b = vector(K), matrix(K), matrix(K), vector(E)
    copy_moments(state[0], state[1], a, P, K)
    t = first
    while t < len(terms) and fast[t]:
        saved = tape[t if len(tape) > 1 else 0]
        for j in range(n):
            saved[2 * n + 1, j] = a[j]
        if len(inverse):
            _weigh_densely(sizes, tables, data, t, saved[2 * n + 1], inverse, B, X)
        gram, shared = matrix(E), vector(E)
        for i in range(len(w)):
            _row(sizes, tables, data, t, i, a, b)
            for j in range(n + 1):
                shared[j] = fma(q[i], b[j], shared[j])
                x = X[i, j] if len(inverse) else w[i] * b[j]
                for k in range(j + 1):
                    gram[j, k] = fma(x, b[k], gram[j, k])
        g, S, cancelled = vector(K), matrix(K), 0.0
        for j in range(n):
            g[j] = gram[1 + j, 0] - shared[1 + j] * shared[0]
            cancelled += P[j, j] * shared[1 + j] ** 2
            for k in range(j + 1):
                S[j, k] = S[k, j] = gram[1 + j, 1 + k] - shared[1 + j] * shared[1 + k]
        if not (stiffness(K, P, S) + cancelled < _STIFFEST and math.isfinite(log_det + gram[0, 0])):
            fast[t] = False
            break
        terms[t] = -0.5 * (log_det + gram[0, 0] - shared[0] ** 2 + absorb(K, a, P, S, g, U))
        copy_moments(g, S, saved[2 * n], saved, K)
        copy_moments(a, U, saved[2 * n + 2], saved[n:], K)
        for j in range(n + 1):
            saved[2 * n + 3, j] = shared[j]
        t += 1
        if t < len(terms):
            shift(M, K, a, P, K)
            predict(M, tables[2], data[3][t], a, P, K)
    copy_moments(a, P, state[0], state[1], K)
    return t


@helper
def run_reverse(
    sizes: Sizes,
    tables: tuple,
    data: tuple,
    precision: tuple,
    last: int,
    fast: Array,
    adjoint: tuple[Array, Array],
    work: tuple[Array, Array],
    tape: Array,
    scores: Array,
    grads: tuple,
) -> int:
    """Carry (r, N) back from the date after ``last`` while ``fast`` holds; return where it ends."""
    M, _, K, E = sizes
    n, (w, q, inverse, _, s), (B, X) = len(K), precision, work
    d_variance, d_common = grads[4], grads[5]
    r, N, V, x, b = vector(K), matrix(K), matrix(K), vector(K), vector(E)
    copy_moments(adjoint[0], adjoint[1], r, N, K)
    t = last
    while t >= 0 and fast[t]:
        saved = tape[t]
        g, S, a, U, P, shared = vector(K), matrix(K), vector(K), matrix(K), matrix(K), vector(K)
        copy_moments(saved[2 * n], saved, g, S, K)
        copy_moments(saved[2 * n + 2], saved[n:], a, U, K)
        if t + 1 < len(scores):
            product(U, U.T, P, K)
            shift(M, K, a, P, K)
            predict_reverse(M, tables[2], data[3][t + 1], a, P, r, N, K, grads[2])
            shift_reverse(M, K, r, N, K)
        absorb_reverse(K, saved[2 * n + 1], S, g, U, r, N, x, V)
        # From here on, residuals are taken at the smoothed state x.
        shared_residual = saved[2 * n + 3, 0]
        for j in range(n):
            shared[j] = saved[2 * n + 3, 1 + j]
            shared_residual -= shared[j] * (x[j] - saved[2 * n + 1, j])
        if len(inverse):
            copy_moments(x, V, saved[2 * n], saved, K)
            _weigh_densely(sizes, tables, data, t, saved[2 * n], inverse, B, X)
            _dense_reverse(K, X, saved, inverse, grads[6])
        # dl/dV = (u u' + X V X' - V^-1) / 2, of which only the diagonal and one product are formed.
        for i in range(len(w)):
            _row(sizes, tables, data, t, i, x, b)
            weighted, gain = vector(K), vector(K)
            u = X[i, 0] if len(inverse) else w[i] * b[0] - q[i] * shared_residual
            for j in range(n):
                weighted[j] = X[i, 1 + j] if len(inverse) else w[i] * b[1 + j] - q[i] * shared[j]
            add_product(V, weighted, 1.0, gain, K)
            own = inverse[i, i] if len(inverse) else w[i] - q[i] * q[i]
            d_variance[i] += 0.5 * (u * u + dot(gain, weighted, K) - own)
            if len(d_common):
                d_common[i] += s * (u * shared_residual + dot(gain, shared, K) - q[i])
            b[0] = u
            for j in range(n):
                b[1 + j] = fma(u, x[j], -gain[j])
            for k in range(len(sizes[1])):
                cell_reverse(M, tables, data, t, i, k, b, grads)
        for j in range(len(M)):
            scores[t, j] = r[j]
        t -= 1
    copy_moments(r, N, adjoint[0], adjoint[1], K)
    return t


@helper
def _dense_reverse(K: Size, X: Array, V: Array, inverse: Array, d_dense: Array) -> None:
    n = len(K)
    for i in range(len(X)):
        gain = vector(K)
        for j in range(n):
            gain[j] = dot(V[j], X[i, 1:], K)
        for k in range(len(X)):
            d_dense[i, k] += 0.5 * (X[i, 0] * X[k, 0] + dot(gain, X[k, 1:], K) - inverse[i, k])
