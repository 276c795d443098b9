"""The law of a date's state and the last date's before its quotes, and the reverse of that.

The vector is (x[t], the carried u[t], x[t-1], the carried u[t-1]). The links are the whole law of
the carried u[t], which therefore get a standard normal here that the filter divides out again.
"""

import numpy as np

from bayeskf.curve.field.kernels import betas
from bayeskf.curve.field.kernels.recursion import Recursion
from bayeskf.curve.field.kernels.tables import FieldData, FieldTables
from bayeskf.curve.field.kernels.update import Moments, State
from bayeskf.curve.field.kernels.variances import Variances
from bayeskf.curve.linear.kernels.kalman_steps import add_forcing, add_forcing_reverse
from bayeskf.jit.blocks import clear
from bayeskf.jit.compiler import inlined
from bayeskf.jit.matrices import Array, Size, matrix, matrix_as
from bayeskf.jit.vectors import fma


@inlined
def _size(tables: FieldTables, now: Moments, kept: int) -> float:
    """Return what multiplies W: 1, or a multiple of the first factor's last mean square."""
    square = fma(now.mean[0, kept], now.mean[0, kept], now.prior[kept, kept])
    return tables.proportional[0] * square if len(tables.proportional) else 1.0


@inlined
def _read_shocks(M: Size, transition: Array, step: int, W: Array) -> None:
    m = len(M)
    for i in range(m):
        for j in range(m):
            W[i, j] = transition[m + m * m + i * m + j, step]


@inlined
def predict(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    t: int,
    own: Variances,
    last: State,
    kept: int,
    now: Moments,
) -> None:
    """Write the mean and prior covariance. ``kept`` is the length of this date's own state."""
    M = R.factors
    m, a, Q, step = len(M), now.mean, now.prior, data.step[t]
    clear(a)
    clear(Q)
    for i in range(m, kept):
        Q[i, i] = 1.0
    if step < 0:
        for i in range(m):
            a[0, i] = tables.start[0, i]
            for j in range(i + 1):
                Q[i, j] = Q[j, i] = tables.start[1 + i, j]
        return
    s, transition, W = np.uintp(step), tables.transition, matrix_as(Q, M)
    for i in range(len(Q) - kept):
        a[0, kept + i] = last.mean[0, i] + last.shift[0, i]
        for j in range(len(Q) - kept):
            Q[kept + i, kept + j] = last.posterior[i, j]
    usual = matrix_as(Q, M)
    _read_shocks(M, transition, s, usual)
    R.shock_covariance(_size(tables, now, kept), own.sds, usual, tables.level, W)
    betas.tilt(R, tables.level, own, W)
    for i in range(m):
        mean = transition[i, s]
        for k in range(m):
            mean = fma(transition[m + i * m + k, s], a[0, kept + k], mean)
        a[0, i] = mean
        for j in range(kept, len(Q)):
            entry = 0.0
            for k in range(m):
                entry = fma(transition[m + i * m + k, s], Q[kept + k, j], entry)
            Q[i, j] = Q[j, i] = entry
        for j in range(i + 1):
            entry = W[i, j]
            for k in range(m):
                entry = fma(transition[m + j * m + k, s], Q[i, kept + k], entry)
            Q[i, j] = Q[j, i] = entry
    add_forcing(m, tables.forcing, data.covariates, t, step, a[0])
    if len(tables.direction):
        for i in range(m):
            a[0, i] = fma(own.lead[0], tables.direction[i, s], a[0, i])


@inlined
def predict_reverse(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    t: int,
    own: Variances,
    kept: int,
    now: Moments,
    d_a: Array,
    d_Q: Array,
    d_state: Array,
    d_own: Variances,
    grads: FieldTables,
) -> None:
    """Write the gradient of the last date's mean above that of its covariance in ``d_state``."""
    M = R.factors
    m, a, Q, step = len(M), now.mean, now.prior, data.step[t]
    # An asymmetric rounding error would grow from date to date.
    for i in range(len(Q)):
        for j in range(i):
            d_Q[i, j] = d_Q[j, i] = 0.5 * (d_Q[i, j] + d_Q[j, i])
    if step < 0:
        for i in range(m):
            grads.start[0, i] = d_a[0, i]
            for j in range(m):
                grads.start[1 + i, j] = d_Q[i, j]
        return
    s, n, transition, d_transition = (
        np.uintp(step),
        len(Q) - kept,
        tables.transition,
        grads.transition,
    )
    add_forcing_reverse(m, data.covariates, t, step, d_a[0], grads.forcing)
    d_own.lead[0] = 0.0
    if len(tables.direction):
        for i in range(m):  # a length that is not a constant would keep d_a out of registers
            d_own.lead[0] += d_a[0, i] * tables.direction[i, s]
            grads.direction[i, s] += d_a[0, i] * own.lead[0]
    G, W, d_W, size = matrix(M), matrix(M), matrix(M), _size(tables, now, kept)
    _read_shocks(M, transition, s, W)
    d_logs, before = d_own.logs, d_own.logs[0]
    d_step = matrix(M)
    for i in range(m):
        for j in range(m):
            d_step[i, j] = d_Q[i, j]
    betas.tilt_reverse(R, tables.level, own, size, W, d_step, d_own, grads.level)
    d_size = R.shock_covariance_reverse(
        size, own.sds, W, tables.level, d_step, d_logs, d_W, grads.level
    )
    if len(tables.level_shift):
        grads.level_shift[t] = d_logs[0] - before
    for i in range(m):
        d_transition[i, s] += d_a[0, i]
        for j in range(m):
            G[i, j] = transition[m + i * m + j, s]
            d_transition[m + m * m + i * m + j, s] += d_W[i, j]
            entry = 0.0
            for k in range(len(Q)):
                entry = fma(d_Q[i, k], Q[k, kept + j], entry)
            d_transition[m + i * m + j, s] += fma(d_a[0, i], a[0, kept + j], 2 * entry)
    # The vector is (G, 0, I) times the last state, so fold its first rows and columns into those.
    for j in range(m):
        for k in range(m):
            d_a[0, kept + j] = fma(G[k, j], d_a[0, k], d_a[0, kept + j])
            for i in range(len(Q)):
                d_Q[kept + j, i] = fma(G[k, j], d_Q[k, i], d_Q[kept + j, i])
    for i in range(n):
        d_state[0, i] = d_a[0, kept + i]
        for j in range(n):
            d_state[1 + i, j] = d_Q[kept + i, kept + j]
        for j in range(m):
            for k in range(m):
                d_state[1 + i, j] = fma(d_Q[kept + i, k], G[k, j], d_state[1 + i, j])
    if len(tables.proportional):
        grads.proportional[0] += d_size * size / tables.proportional[0]
        d_state[0, 0] += 2 * a[0, kept] * d_size * tables.proportional[0]
        d_state[1, 0] += d_size * tables.proportional[0]
