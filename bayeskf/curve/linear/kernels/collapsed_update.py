"""The collapsed update for correlated errors, along dates with no hole in their last p rows.

With one common shock, Var eps has the inverse diag(w) - q q' and a date costs O(N). With a full
correlation matrix the inverse is dense and a date costs O(N^2).

A date's slice of the trail has the rows of S, those of U, then g, the predicted mean, the filtered
mean, q' B and the weights of U's columns.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeskf.curve.linear.kernels.differences import regress, shift, shift_reverse
from bayeskf.curve.linear.kernels.kalman_steps import (
    absorb,
    absorb_reverse,
    absorbed_covariance,
    add_forcing,
    predict,
    predict_reverse,
    stiffness,
)
from bayeskf.curve.linear.kernels.quotes import Packed, by_contract, quotes_reverse, read_quotes
from bayeskf.curve.linear.kernels.tables import LinearData, LinearTables
from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import allocating, helper, inlined
from bayeskf.jit.lanes import accumulate, lane_matrix, lane_vector, load, quoted, total
from bayeskf.jit.matrices import LOG_2PI, Array, Size, copy_moments, dot, matrix, vector
from bayeskf.jit.vectors import WIDTH, fma


class Sizes(NamedTuple):
    """Sizes that are known when the kernel is compiled."""

    factors: Size  # m
    window: Size  # p + 1
    state: Size  # n = m (p + 1)
    regression: Size  # n + 1


class Precision(NamedTuple):
    """The inverse of V = Var eps, which is diag(w) - q q' unless it is dense."""

    profile: Array  # (3 + p, N): w, q, the diagonal of the inverse, and the AR coefficients
    inverse: Array  # (N, N), or empty
    log_det: float  # of 2 pi V; not finite if V has no such inverse
    common_scale: float  # s such that V^-1 common = s q


class Sums(NamedTuple):
    """Gradients that are added up over dates in the layout of the vector lanes."""

    tables: Packed
    profile: Array


# As for independent errors, but ten times bolder, because the general update costs far more.
_STIFFEST = 1e7
# The rows of the profile, which has a column for each contract, and of its gradient.
_W, _Q, _DIAGONAL, _AR = range(4)
_VARIANCE, _COMMON = range(2)


@allocating
def precision_of(tables: LinearTables, root_V: Array) -> Precision:
    """Return the inverse of Var eps, given its Cholesky factor."""
    variance, common, dense, ar = tables.variance, tables.common, tables.dense, tables.ar
    n, lags = ar.shape
    profile, inverse = by_contract(_AR + lags, n), zeros(dense.shape)
    w, q = profile[_W], profile[_Q]
    log_det, strength = n * LOG_2PI, 1.0
    unroot = zeros(dense.shape)  # row j is column j of the root's inverse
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
    for i in range(n):
        profile[_DIAGONAL, i] = inverse[i, i] if len(dense) else w[i] - q[i] * q[i]
        for k in range(lags):
            profile[_AR + k, i] = ar[i, k]
    return Precision(profile, inverse, log_det + np.log(strength), 1.0 / np.sqrt(strength))


@helper
def precision_reverse(precision: Precision, d_profile: Array, grads: LinearTables) -> None:
    """Add to the tables' gradients what `run_reverse` has summed for each contract."""
    for i in range(len(grads.variance)):
        grads.variance[i] += 0.5 * d_profile[_VARIANCE, i]
        for k in range(grads.ar.shape[1]):
            grads.ar[i, k] += d_profile[_AR + k, i]
    for i in range(len(grads.common)):
        grads.common[i] += precision.common_scale * d_profile[_COMMON, i]


@inlined
def _rows(
    sizes: Sizes,
    packed: Packed,
    data: LinearData,
    profile: Array,
    t: int,
    i: int,
    a: Array,
    b: Array,
    Z: Array,
    errors: Array,
) -> None:
    """Write rows i to i + 3 of the regression of `differences`, knowing that no cell is missing.

    ``Z`` and ``errors`` get each lag's loadings and pricing errors.
    """
    M, m = sizes.factors, len(sizes.factors)
    mask, z = quoted(data.maturity, t, i), lane_vector(M)
    for k in range(len(sizes.window)):
        errors[k] = read_quotes(M, packed, data, t - k, i, z)
        for j in range(m):
            errors[k], Z[k * m + j] = fma(z[j], -a[k * m + j], errors[k]), z[j]
    b[0] = errors[0]
    for j in range(m):
        b[1 + j] = Z[j]
    for k in range(1, len(sizes.window)):
        weight = -1.0 * load(profile, _AR + k - 1, i, mask)
        b[0] = fma(weight, errors[k], b[0])
        for j in range(k * m, (k + 1) * m):
            b[1 + j] = weight * Z[j]


@helper
def _weigh_densely(
    sizes: Sizes,
    tables: LinearTables,
    data: LinearData,
    t: int,
    a: Array,
    inverse: Array,
    B: Array,
    X: Array,
) -> None:
    """Write X = (V^-1 B)'."""
    regress(sizes.factors, sizes.window, tables, data, t, a, len(sizes.state), B)
    for i in range(len(B)):
        x = vector(sizes.regression)
        for k in range(len(B)):
            for j in range(len(x)):
                x[j] = fma(inverse[i, k], B[k, j], x[j])
        for j in range(len(x)):
            X[j, i] = x[j]


@helper
def run_forward(
    sizes: Sizes,
    tables: LinearTables,
    packed: Packed,
    data: LinearData,
    precision: Precision,
    first: int,
    fast: Array,
    state: tuple[Array, Array],
    work: tuple[Array, Array],
    trail: Array,
    terms: Array,
    means: Array,
) -> int:
    """Filter from a predicted date while ``fast`` holds; return the next date, predicted.

    A date that proves too stiff loses its mark. After the last date the state is left filtered.
    """
    M, W, K, E = sizes
    n, (profile, inverse, log_det, _), (B, X) = len(K), precision, work
    a, P, U, scales = vector(K), matrix(K), matrix(K), vector(K)
    b, Z, errors = lane_vector(E), lane_vector(K), lane_vector(W)
    copy_moments(state[0], state[1], a, P, K)
    t = first
    while t < len(terms) and fast[t]:
        saved = trail[t if len(trail) > 1 else 0]
        for j in range(n):
            saved[2 * n + 1, j] = a[j]
        if len(inverse):
            _weigh_densely(sizes, tables, data, t, saved[2 * n + 1], inverse, B, X)
        gram_parts, shared_parts = lane_matrix(E), lane_vector(E)
        for i in range(0, len(B), WIDTH):
            _rows(sizes, packed, data, profile, t, i, a, b, Z, errors)
            mask = quoted(data.maturity, t, i)
            w, q = load(profile, _W, i, mask), load(profile, _Q, i, mask)
            for j in range(n + 1):
                shared_parts[j] = fma(q, b[j], shared_parts[j])
                x = load(X, j, i, mask) if len(inverse) else w * b[j]
                for k in range(j + 1):
                    gram_parts[j, k] = fma(x, b[k], gram_parts[j, k])
        gram, shared = matrix(E), vector(E)
        for j in range(n + 1):
            shared[j] = total(shared_parts[j])
            for k in range(j + 1):
                gram[j, k] = total(gram_parts[j, k])
        g, S, cancelled = vector(K), matrix(K), 0.0
        for j in range(n):
            g[j] = gram[1 + j, 0] - shared[1 + j] * shared[0]
            cancelled += P[j, j] * shared[1 + j] ** 2
            for k in range(j + 1):
                S[j, k] = S[k, j] = gram[1 + j, 1 + k] - shared[1 + j] * shared[1 + k]
        if not (stiffness(K, P, S) + cancelled < _STIFFEST and math.isfinite(log_det + gram[0, 0])):
            fast[t] = False
            break
        determinant, explained = absorb(K, a, P, S, g, U, scales)
        squares = gram[0, 0] - shared[0] ** 2 - explained
        terms[t] = -0.5 * (log_det + math.log(determinant) + squares)
        for j in range(n):
            saved[2 * n + 4, j] = scales[j]
        copy_moments(g, S, saved[2 * n], saved, K)
        copy_moments(a, U, saved[2 * n + 2], saved[n:], K)
        for j in range(n + 1):
            saved[2 * n + 3, j] = shared[j]
        for j in range(len(M)):
            means[t, j] = a[j]
        t += 1
        if t < len(terms):
            shift(M, K, a, P, K)
            predict(M, tables.transition, data.step[t], a, P, K)
            add_forcing(len(M), tables.forcing, data.covariates, t, data.step[t], a)
    copy_moments(a, P, state[0], state[1], K)
    return t


@helper
def run_reverse(
    sizes: Sizes,
    tables: LinearTables,
    packed: Packed,
    data: LinearData,
    precision: Precision,
    last: int,
    fast: Array,
    adjoint: tuple[Array, Array],
    work: tuple[Array, Array],
    trail: Array,
    scores: Array,
    grads: LinearTables,
    sums: Sums,
) -> int:
    """Carry (r, N) back from the date after ``last`` while ``fast`` holds; return where it ends."""
    M, _, K, E = sizes
    n, inverse, (B, X) = len(K), precision.inverse, work
    r, N, V, x = vector(K), matrix(K), matrix(K), vector(K)
    copy_moments(adjoint[0], adjoint[1], r, N, K)
    t = last
    while t >= 0 and fast[t]:
        saved = trail[t]
        g, S, a, U, P, shared = vector(K), matrix(K), vector(K), matrix(K), matrix(K), vector(E)
        copy_moments(saved[2 * n], saved, g, S, K)
        copy_moments(saved[2 * n + 2], saved[n:], a, U, K)
        absorbed_covariance(K, U, saved[2 * n + 4], P)
        copy_moments(saved[2 * n + 1], P, x, V, K)
        if t + 1 < len(scores):
            shift(M, K, a, P, K)
            predict_reverse(M, tables.transition, data.step[t + 1], a, P, r, N, K, grads.transition)
            shift_reverse(M, K, r, N, K)
        absorb_reverse(K, S, g, U, saved[2 * n + 4], r, N, x, V)
        # From here on, residuals are taken at the smoothed state x.
        shared[0] = saved[2 * n + 3, 0]
        for j in range(n):
            shared[1 + j] = saved[2 * n + 3, 1 + j]
            shared[0] -= shared[1 + j] * (x[j] - saved[2 * n + 1, j])
        if len(inverse):
            copy_moments(x, V, saved[2 * n], saved, K)
            _weigh_densely(sizes, tables, data, t, saved[2 * n], inverse, B, X)
            _dense_reverse(K, X, saved, inverse, grads.dense)
        for i in range(0, len(B), WIDTH):
            _rows_reverse(sizes, packed, data, precision, t, i, (x, V), shared, X, sums)
        for j in range(len(M)):
            scores[t, j] = r[j]
        t -= 1
    copy_moments(r, N, adjoint[0], adjoint[1], K)
    return t


@inlined
def _rows_reverse(
    sizes: Sizes,
    packed: Packed,
    data: LinearData,
    precision: Precision,
    t: int,
    i: int,
    smoothed: tuple[Array, Array],
    shared: Array,
    X: Array,
    sums: Sums,
) -> None:
    """Add four contracts' gradients to ``sums``, which are those of the packed and the profile."""
    (M, W, K, E), (x, V), (d_packed, d_profile) = sizes, smoothed, sums
    m, n, profile, mask = len(M), len(K), precision.profile, quoted(data.maturity, t, i)
    b, Z, errors = lane_vector(E), lane_vector(K), lane_vector(W)
    gain, slope = lane_vector(K), lane_vector(M)
    _rows(sizes, packed, data, profile, t, i, x, b, Z, errors)
    w, q = load(profile, _W, i, mask), load(profile, _Q, i, mask)
    for j in range(n + 1):
        b[j] = load(X, j, i, mask) if len(precision.inverse) else fma(q, -shared[j], w * b[j])
    # dl/dV = (u u' + X V X' - V^-1) / 2, of which only the diagonal and one product are formed.
    u = b[0]
    d_variance, d_common = u * u - load(profile, _DIAGONAL, i, mask), u * shared[0] - q
    for j in range(n):
        gain[j] = V[j, 0] * b[1]
        for k in range(1, n):
            gain[j] = fma(V[j, k], b[1 + k], gain[j])
        d_variance = fma(gain[j], b[1 + j], d_variance)
        d_common = fma(gain[j], shared[1 + j], d_common)
    accumulate(d_profile, _VARIANCE, i, d_variance)
    accumulate(d_profile, _COMMON, i, d_common)
    for j in range(m):
        slope[j] = u * x[j] - gain[j]
    quotes_reverse(M, d_packed, data, t, i, u, slope)
    for k in range(1, len(W)):
        ar, d_ar = load(profile, _AR + k - 1, i, mask), u * errors[k]
        for j in range(m):
            d_ar = fma(gain[k * m + j], Z[k * m + j], d_ar)
            slope[j] = ar * fma(u, -x[k * m + j], gain[k * m + j])
        accumulate(d_profile, _AR + k - 1, i, d_ar)
        quotes_reverse(M, d_packed, data, t - k, i, -1.0 * ar * u, slope)


@helper
def _dense_reverse(K: Size, X: Array, V: Array, inverse: Array, d_dense: Array) -> None:
    for i in range(len(inverse)):
        gain = vector(K)
        for j in range(len(K)):
            gain[j] = dot(V[j], X[1:, i], K)
        for k in range(len(inverse)):
            d_dense[i, k] += 0.5 * (X[0, i] * X[0, k] + dot(gain, X[1:, k], K) - inverse[i, k])
