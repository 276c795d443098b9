"""Likelihood of a linear model with AR(p) or correlated errors, and its gradient.

Differencing removes the autoregression (`differences`), so that away from holes the state is
m (p + 1) long however many contracts there are. ``common`` and ``dense`` are never both given.

The record is r = dl/dx for every date (T, m) and, when no gradient is asked for, the last
filtered mean and covariance of (x[T], v[T], ..., v[T-p+1]).
"""

import math
from functools import cache

import numpy as np

from bayeskf.curve.kernels.collapsed_update import (
    Sizes,
    precision_of,
    precision_reverse,
    run_forward,
    run_reverse,
)
from bayeskf.curve.kernels.differences import (
    count_holes,
    last_errors,
    regress,
    regress_reverse,
    shift,
    shift_reverse,
)
from bayeskf.curve.kernels.general_update import condition, condition_reverse, joint_workspace
from bayeskf.curve.kernels.kalman_steps import predict, predict_reverse, start_reverse
from bayeskf.curve.kernels.quotes import blank_sheets, sheets_of, sheets_reverse
from bayeskf.curve.kernels.tables import DATA_TYPES, TABLE_TYPES, error_covariance, zero_gradients
from bayeskf.jit import compiler
from bayeskf.jit.compiler import helper, inlined
from bayeskf.jit.matrices import Array, cholesky, copy_moments, size


@cache
def correlated_kernel(factors: int, lags: int) -> compiler.Kernel:
    """Return the kernel for this many factors and lags."""
    lagged = factors * (lags + 1)
    M, W, K, E = size(factors), size(lags + 1), size(lagged), size(lagged + 1)

    def correlated(tables: tuple, data: tuple, gradient: bool) -> tuple:
        sizes, (dates, contracts) = (M, W, K, E), data[0].shape
        terms, grads, scores = np.zeros(dates), zero_gradients(tables), np.zeros((dates, factors))
        fast, carried = count_holes(data[1], lags)
        widest, length = 0, 0
        for count in carried:
            widest = max(widest, lagged + count)
            length += (lagged + count) * (lagged + count + 1)
        V = error_covariance(tables[4], tables[5], tables[6])
        root_V = np.zeros(V.shape)
        cholesky(V, root_V, contracts)
        precision, sheets = precision_of(tables, root_V), sheets_of(M, tables)
        a, P = state = np.zeros(widest), np.zeros((widest, widest))
        B, X = np.zeros((contracts, 1 + widest)), np.zeros((1 + lagged, contracts))
        general = root_V, B, joint_workspace(widest, contracts)
        run_tape = np.empty((dates if gradient else 1, 2 * lagged + 5, lagged + 1))
        tape = np.empty(length if gradient else 0)

        copy_moments(tables[3][0], tables[3][1:], a, P, factors)
        copy_moments(a[lagged:], tables[8], a[lagged:], P[lagged:, lagged:], len(tables[8]))
        t, position = np.intp(0), 0  # a literal would have every callee compiled twice
        while t < dates:
            if fast[t]:
                t = run_forward(
                    sizes, tables, sheets, data, precision, t, fast, state, (B, X), run_tape, terms
                )
                continue
            n = lagged + carried[t]
            if gradient:
                _write(tape[position:], a, P, n)
                position += n * (n + 1)
            terms[t] = -0.5 * _update(sizes, tables, data, t, carried, state, general)
            if not math.isfinite(terms[t]):
                terms[t] = -np.inf
                return terms, grads, (scores, np.zeros((0, 0)))
            t += 1
            if t < dates:
                predict(M, tables[2], data[3][t], a, P, lagged + carried[t])
        if not gradient:
            last = last_errors(factors, tables, data, a, P, lagged + carried[dates])
            return terms, grads, (scores, last)

        r, N = adjoint = np.zeros(widest), np.zeros((widest, widest))
        dB, dV = np.zeros(B.shape), np.zeros(V.shape)
        sums = blank_sheets(tables), np.zeros(precision[0].shape)
        t = dates - 1
        while t >= 0:
            if fast[t]:
                t = run_reverse(
                    sizes,
                    tables,
                    sheets,
                    data,
                    precision,
                    t,
                    fast,
                    adjoint,
                    (B, X),
                    run_tape,
                    scores,
                    grads,
                    sums,
                )
                continue
            n, after = lagged + carried[t], lagged + carried[t + 1]
            position -= n * (n + 1)
            # The general update is repeated rather than kept: its gains are O(N^2) a date.
            _read(tape[position:], a, P, n)
            _update(sizes, tables, data, t, carried, state, general)
            if t + 1 < dates:
                predict_reverse(M, tables[2], data[3][t + 1], a, P, r, N, after, grads[2])
                shift_reverse(M, K, r, N, after)
            _read(tape[position:], a, P, n)
            condition_reverse(data[1][t], B, state, adjoint, (n, after), general[2], dB, dV)
            regress_reverse(M, W, tables, data, t, dB, grads)
            for j in range(factors):
                scores[t, j] = r[j]
            t -= 1
        start_reverse(r, N, grads[3])
        sheets_reverse(M, sums[0], grads)
        precision_reverse(precision, sums[1], grads)
        _errors_reverse(r[lagged:], N[lagged:, lagged:], dV, tables[5], grads)
        return terms, grads, (scores, np.zeros((0, 0)))

    return compiler.kernel(correlated, f"_{factors}_{lags}", TABLE_TYPES, DATA_TYPES)


@helper
def _update(
    sizes: Sizes, tables: tuple, data: tuple, t: int, carried: Array, state: tuple, general: tuple
) -> float:
    """Apply the general update and, unless the date is the last, age the lags."""
    (M, W, K, _), (a, P), (root_V, B, scratch) = sizes, state, general
    n, after = len(K) + carried[t], len(K) + carried[t + 1]
    regress(M, W, tables, data, t, a, n, B)
    deviance = condition(data[1][t], B, root_V, a, P, (len(K), n, after), scratch)
    if t + 1 < len(data[0]):
        shift(M, K, a, P, after)
    return deviance


@inlined
def _write(tape: Array, a: Array, P: Array, n: int) -> None:
    for i in range(n):
        tape[i] = a[i]
        for j in range(n):
            tape[np.uintp(n + i * n + j)] = P[i, j]


@inlined
def _read(tape: Array, a: Array, P: Array, n: int) -> None:
    for i in range(n):
        a[i] = tape[i]
        for j in range(n):
            P[i, j] = tape[np.uintp(n + i * n + j)]


@helper
def _errors_reverse(r: Array, N: Array, dV: Array, common: Array, grads: tuple) -> None:
    """Add the gradients of the errors' stationary start, and of the parts of Var eps."""
    d_variance, d_common, d_dense, d_stationary = grads[4], grads[5], grads[6], grads[8]
    for i in range(len(d_stationary)):
        for j in range(len(d_stationary)):
            d_stationary[i, j] = 0.5 * (r[i] * r[j] - N[i, j])
    for i in range(len(dV)):
        d_variance[i] += dV[i, i]
        for j in range(len(common)):
            d_common[i] += 2.0 * dV[i, j] * common[j]
        for j in range(len(d_dense)):
            d_dense[i, j] += dV[i, j]
