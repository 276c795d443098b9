"""Likelihood of a linear model with AR(p) or correlated errors, and its gradient.

Differencing removes the autoregression (see `differences`), so that away from holes the state is
m (p + 1) long however many contracts there are. ``common`` and ``dense`` are never both given.

The record is r = dl/dx for every date (T, m). When no gradient is asked for, it is the filtered
means, and the last filtered mean and covariance of (x[T], v[T], ..., v[T-p+1]).
"""

import math
from functools import cache

import numpy as np

from bayeskf.curve.linear.kernels.collapsed_update import (
    Sizes,
    Sums,
    precision_of,
    precision_reverse,
    run_forward,
    run_reverse,
)
from bayeskf.curve.linear.kernels.differences import (
    count_holes,
    last_errors,
    regress,
    regress_reverse,
    shift,
    shift_reverse,
)
from bayeskf.curve.linear.kernels.general_update import (
    condition,
    condition_reverse,
    joint_workspace,
)
from bayeskf.curve.linear.kernels.kalman_steps import (
    add_forcing,
    forcing_gradient,
    predict,
    predict_reverse,
    start_reverse,
)
from bayeskf.curve.linear.kernels.quotes import pack_tables, pack_tables_reverse, packed_zeros
from bayeskf.curve.linear.kernels.tables import (
    DATA_TYPES,
    TABLE_TYPES,
    LinearData,
    LinearTables,
    error_covariance,
)
from bayeskf.jit import compiler
from bayeskf.jit.arrays import empty, zeros, zeros_like_each
from bayeskf.jit.compiler import helper
from bayeskf.jit.matrices import Array, cholesky, copy_moments, fetch_moments, size, store_moments


@cache
def correlated_kernel(factors: int, lags: int) -> compiler.Kernel:
    """Return the kernel for this many factors and lags."""
    lagged = factors * (lags + 1)
    M, W, K, E = size(factors), size(lags + 1), size(lagged), size(lagged + 1)

    def correlated(tables: LinearTables, data: LinearData, gradient: bool) -> tuple:
        sizes, (dates, contracts) = Sizes(M, W, K, E), data.y.shape
        terms, grads, scores = zeros(dates), zeros_like_each(tables), zeros((dates, factors))
        fast, carried = count_holes(data.maturity, lags)
        widest, length = 0, 0
        for count in carried:
            widest = max(widest, lagged + count)
            length += (lagged + count) * (lagged + count + 1)
        V = error_covariance(tables.variance, tables.common, tables.dense)
        root_V = zeros(V.shape)
        cholesky(V, root_V, contracts)
        precision, packed = precision_of(tables, root_V), pack_tables(M, tables)
        a, P = state = zeros(widest), zeros((widest, widest))
        B, X = zeros((contracts, 1 + widest)), zeros((1 + lagged, contracts))
        general = root_V, B, joint_workspace(widest, contracts)
        run_trail = empty((dates if gradient else 1, 2 * lagged + 5, lagged + 1))
        trail = empty(length if gradient else 0)

        copy_moments(tables.start[0], tables.start[1:], a, P, factors)
        copy_moments(
            a[lagged:], tables.stationary, a[lagged:], P[lagged:, lagged:], len(tables.stationary)
        )
        t, position = np.intp(0), 0  # a literal would have every callee compiled twice
        while t < dates:
            if fast[t]:
                room = (B, X), run_trail, terms, scores
                t = run_forward(sizes, tables, packed, data, precision, t, fast, state, *room)
                continue
            n = lagged + carried[t]
            if gradient:
                store_moments(a, P, trail[position:], n)
                position += n * (n + 1)
            terms[t] = -0.5 * _update(sizes, tables, data, t, carried, state, general)
            if not math.isfinite(terms[t]):
                terms[t] = -np.inf
                return terms, grads, (scores, zeros((0, 0)))
            for j in range(factors):
                scores[t, j] = a[j]
            t += 1
            if t < dates:
                predict(M, tables.transition, data.step[t], a, P, lagged + carried[t])
                add_forcing(len(M), tables.forcing, data.covariates, t, data.step[t], a)
        if not gradient:
            last = last_errors(factors, tables, data, a, P, lagged + carried[dates])
            return terms, grads, (scores, last)

        r, N = adjoint = zeros(widest), zeros((widest, widest))
        dB, dV = zeros(B.shape), zeros(V.shape)
        sums = Sums(packed_zeros(tables), zeros(precision.profile.shape))
        t = dates - 1
        while t >= 0:
            if fast[t]:
                t = run_reverse(
                    sizes,
                    tables,
                    packed,
                    data,
                    precision,
                    t,
                    fast,
                    adjoint,
                    (B, X),
                    run_trail,
                    scores,
                    grads,
                    sums,
                )
                continue
            n, after = lagged + carried[t], lagged + carried[t + 1]
            position -= n * (n + 1)
            # The general update is repeated rather than kept: its gains are O(N^2) a date.
            fetch_moments(trail[position:], a, P, n)
            _update(sizes, tables, data, t, carried, state, general)
            if t + 1 < dates:
                predict_reverse(
                    M, tables.transition, data.step[t + 1], a, P, r, N, after, grads.transition
                )
                shift_reverse(M, K, r, N, after)
            fetch_moments(trail[position:], a, P, n)
            condition_reverse(data.maturity[t], B, state, adjoint, (n, after), general[2], dB, dV)
            regress_reverse(M, W, tables, data, t, dB, grads)
            for j in range(factors):
                scores[t, j] = r[j]
            t -= 1
        start_reverse(r, N, grads.start)
        forcing_gradient(data.covariates, data.step, scores, grads.forcing)
        pack_tables_reverse(M, sums.tables, grads)
        precision_reverse(precision, sums.profile, grads)
        _errors_reverse(r[lagged:], N[lagged:, lagged:], dV, tables.common, grads)
        return terms, grads, (scores, zeros((0, 0)))

    what = f"the Kalman filter for {factors} factors and AR({lags}) or correlated errors"
    return compiler.kernel(correlated, what, TABLE_TYPES, DATA_TYPES)


@helper
def _update(
    sizes: Sizes,
    tables: LinearTables,
    data: LinearData,
    t: int,
    carried: Array,
    state: tuple,
    general: tuple,
) -> float:
    """Apply the general update and, unless the date is the last, age the lags."""
    (M, W, K, _), (a, P), (root_V, B, scratch) = sizes, state, general
    n, after = len(K) + carried[t], len(K) + carried[t + 1]
    regress(M, W, tables, data, t, a, n, B)
    deviance = condition(data.maturity[t], B, root_V, a, P, (len(K), n, after), scratch)
    if t + 1 < len(data.y):
        shift(M, K, a, P, after)
    return deviance


@helper
def _errors_reverse(r: Array, N: Array, dV: Array, common: Array, grads: LinearTables) -> None:
    """Add the gradients of the errors' stationary start, and of the parts of Var eps."""
    d_variance, d_common = grads.variance, grads.common
    d_dense, d_stationary = grads.dense, grads.stationary
    for i in range(len(d_stationary)):
        for j in range(len(d_stationary)):
            d_stationary[i, j] = 0.5 * (r[i] * r[j] - N[i, j])
    for i in range(len(dV)):
        d_variance[i] += dV[i, i]
        for j in range(len(common)):
            d_common[i] += 2.0 * dV[i, j] * common[j]
        for j in range(len(d_dense)):
            d_dense[i, j] += dV[i, j]
