"""A date's quotes, less their autoregression on the last p rows, as a regression on the state.

The state is (x[t], ..., x[t-p]), followed by the error v of each cell that is missing from the
last p rows, the latest row first. The p rows before the first date count as missing throughout.

Row i of ``B`` is (target - prediction, loadings on the state). The target is the quote less its
intercept; at a hole it is zero, and what is predicted is that cell's error.
"""

import numpy as np

from bayeskf.curve.linear.kernels.tables import LinearData, LinearTables, target_at
from bayeskf.jit.arrays import falses, zero_integers, zeros
from bayeskf.jit.compiler import allocating, helper, inlined
from bayeskf.jit.matrices import Array, Size, extent


@inlined
def column_at(maturity: Array, t: int, i: int) -> int:
    """Return a cell's column of the curve table, or -1 at a hole or before the first date."""
    return maturity[t, i] if t >= 0 else -1


@allocating
def count_holes(maturity: Array, lags: int) -> tuple[Array, Array]:
    """Return which dates no hole touches, and the holes in the p rows before each date (T + 1)."""
    dates, contracts = maturity.shape
    own, carried = zero_integers(dates), zero_integers(dates + 1)
    whole = falses(dates)
    for t in range(dates + 1):
        for k in range(1, lags + 1):
            carried[t] += own[t - k] if t >= k else contracts
        if t < dates:
            count = 0
            for i in range(contracts):
                count += maturity[t, i] < 0
            own[t], whole[t] = count, count + carried[t] == 0
    return whole, carried


@helper
def regress(
    M: Size, W: Size, tables: LinearTables, data: LinearData, t: int, a: Array, n: int, B: Array
) -> None:
    """Fill B for date t, given the n entries of the predicted mean. W sizes p + 1."""
    m, curve, ar = len(M), tables.curve, tables.ar
    hidden = m * len(W)
    for i in range(len(B)):
        B[i, 0] = 0.0
        for j in range(hidden, n):
            B[i, 1 + j] = 0.0
    for k in range(len(W)):
        for i in range(len(B)):
            column = column_at(data.maturity, t - k, i)
            weight = -ar[i, k - 1] if k else 1.0
            if column >= 0:
                error = target_at(tables, data, np.uintp(t - k), i, np.uintp(column))
                for j in range(m):
                    z = curve[1 + j, np.uintp(column)]
                    B[i, 1 + k * m + j] = weight * z
                    error -= z * a[k * m + j]
                B[i, 0] += weight * error
                continue
            for j in range(m):
                B[i, 1 + k * m + j] = 0.0
            if k:
                B[i, 1 + hidden] = -weight
                B[i, 0] += weight * a[hidden]
                hidden += 1


@helper
def regress_reverse(
    M: Size, W: Size, tables: LinearTables, data: LinearData, t: int, dB: Array, grads: LinearTables
) -> None:
    """Add to the tables' gradients. Row i of dB is dl by (the row's intercept, its loadings)."""
    hidden = len(M) * len(W)
    for k in range(len(W)):
        for i in range(len(dB)):
            if column_at(data.maturity, t - k, i) >= 0:
                _cell_reverse(M, tables, data, t, i, k, dB[i], grads)
            elif k:
                grads.ar[i, k - 1] += dB[i, 1 + hidden]
                hidden += 1


@inlined
def _cell_reverse(
    M: Size,
    tables: LinearTables,
    data: LinearData,
    t: int,
    i: int,
    k: int,
    db: Array,
    grads: LinearTables,
) -> None:
    """Add what row i of the regression owes to its quote k rows back."""
    m, curve, d_curve, d_season = len(M), tables.curve, grads.curve, grads.season
    row = np.uintp(t - k)
    column, weight = np.uintp(data.maturity[row, i]), -tables.ar[i, k - 1] if k else 1.0
    if k:
        d_ar = db[0] * target_at(tables, data, row, i, column)
        for j in range(m):
            d_ar -= db[1 + k * m + j] * curve[1 + j, column]
        grads.ar[i, k - 1] += d_ar
    d_curve[0, column] += weight * db[0]
    for j in range(m):
        d_curve[1 + j, column] += weight * db[1 + k * m + j]
    if len(d_season):
        d_season[np.uintp(data.expiry[row, i])] += weight * db[0]


@inlined
def shift(M: Size, K: Size, a: Array, P: Array, n: Size | int) -> None:
    """Age the lags of x by one row, leaving a copy of x in front. K sizes all the lags together."""
    m = len(M)
    for i in range(len(K) - 1, m - 1, -1):
        a[i] = a[i - m]
        for j in range(extent(n)):
            P[i, j] = P[i - m, j]
    for j in range(extent(n)):
        for i in range(len(K) - 1, m - 1, -1):
            P[j, i] = P[j, i - m]


@inlined
def shift_reverse(M: Size, K: Size, r: Array, N: Array, n: Size | int) -> None:
    """Carry (r, N) back through `shift`."""
    m = len(M)
    for i in range(m, len(K)):
        r[i - m] += r[i]
        r[i] = 0.0
        for j in range(extent(n)):
            N[i - m, j] += N[i, j]
            N[i, j] = 0.0
    for j in range(extent(n)):
        for i in range(m, len(K)):
            N[j, i - m] += N[j, i]
            N[j, i] = 0.0


@allocating
def last_errors(
    m: int, tables: LinearTables, data: LinearData, a: Array, P: Array, n: int
) -> Array:
    """Return the mean, over the covariance, of (x[T], v[T], ..., v[T-p+1]) from the last state."""
    dates, contracts = data.y.shape
    lags = tables.ar.shape[1]
    total, hidden = m + contracts * lags, m * (lags + 1)
    A, AP, last = zeros((total, n)), zeros((total, n)), zeros((1 + total, total))
    for j in range(m):
        A[j, j] = 1.0
    for k in range(lags):
        for i in range(contracts):
            row, column = m + k * contracts + i, column_at(data.maturity, dates - 1 - k, i)
            if column < 0:
                A[row, hidden] = 1.0
                hidden += 1
                continue
            last[0, row] = target_at(tables, data, dates - 1 - k, i, column)
            for j in range(m):
                A[row, k * m + j] = -tables.curve[1 + j, column]
    for i in range(total):
        for k in range(n):
            last[0, i] += A[i, k] * a[k]
            for j in range(n):
                AP[i, j] += A[i, k] * P[k, j]
        for j in range(total):
            for k in range(n):
                last[1 + i, j] += AP[i, k] * A[j, k]
    return last
