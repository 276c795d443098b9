"""The general update for correlated errors: exact with holes and with a singular Var eps.

It writes a square root of the joint law of the state and the date's N cells, conditions on the
quoted cells in turn, and keeps the errors of the others. It costs O(N^3).
"""

import math

import numpy as np

from bayeskf.jit.arrays import zero_integers, zeros
from bayeskf.jit.compiler import allocating, helper
from bayeskf.jit.matrices import LOG_2PI, SINGULAR, Array, cholesky, dot


@allocating
def joint_workspace(widest: int, contracts: int) -> tuple:
    """Return scratch space for a state of at most this size."""
    total = widest + contracts
    return (
        zeros((total, total)),  # the square root; N on the way back
        zeros((3, total)),  # the mean, or r; each row's first variance; N k
        zeros((contracts, total + 2)),  # per quote: the gain, then f and the innovation
        zero_integers(total),  # the rows that make the next state
    )


@helper
def condition(
    maturity: Array,
    B: Array,
    root_V: Array,
    a: Array,
    P: Array,
    sizes: tuple[int, int, int],
    work: tuple,
) -> float:
    """Update (a, P) on one date's row; return minus twice its log density.

    ``sizes`` are those of the lags of x, of the state before, and of the state after.
    """
    lagged, n, after = sizes
    F, mean, scale, gains, kept = work[0], work[1][0], work[1][1], work[2], work[3]
    contracts = len(B)
    total = n + contracts
    for i in range(total):
        for j in range(total):
            F[i, j] = 0.0
    cholesky(P, F, n)
    for j in range(n):
        mean[j] = a[j]
    for i in range(contracts):
        mean[n + i] = -B[i, 0]
        for k in range(n):
            if B[i, 1 + k] != 0.0:
                for j in range(k + 1):
                    F[n + i, j] += B[i, 1 + k] * F[k, j]
        for j in range(i + 1):
            F[n + i, n + j] = root_V[i, j]
        scale[i] = dot(F[n + i], F[n + i], total)
    deviance = 0.0
    for i in range(contracts):
        if maturity[i] < 0:
            continue
        j = n + i
        f, v = dot(F[j], F[j], j + 1), -mean[j]
        if not f > SINGULAR * scale[i]:
            return np.inf
        deviance += LOG_2PI + math.log(f) + v * v / f
        gains[i, total], gains[i, total + 1] = f, v
        for row in range(total):
            gains[i, row] = 0.0
            if n <= row <= j and maturity[row - n] >= 0:
                continue
            gain = dot(F[row], F[j], j + 1) / f
            gains[i, row] = gain
            mean[row] += gain * v
            for k in range(j + 1):
                F[row, k] -= gain * F[j, k]
    count = lagged
    for j in range(lagged):
        kept[j] = j
    for i in range(contracts):
        if maturity[i] < 0 and count < after:
            kept[count] = n + i
            count += 1
    for j in range(count, after):
        kept[j] = lagged + j - count
    for i in range(after):
        a[i] = mean[kept[i]]
        for j in range(i + 1):
            P[i, j] = P[j, i] = dot(F[kept[i]], F[kept[j]], total)
    return deviance


@helper
def condition_reverse(
    maturity: Array,
    B: Array,
    before: tuple[Array, Array],
    adjoint: tuple[Array, Array],
    sizes: tuple[int, int],
    work: tuple,
    dB: Array,
    dV: Array,
) -> None:
    """Carry the adjoint (r, N) back through `condition`, which has just run from ``before``."""
    (a, P), (r_state, N_state) = before, adjoint
    N, r, x, Nk, gains, kept = work[0], work[1][0], work[1][1], work[1][2], work[2], work[3]
    (n, after), contracts = sizes, len(B)
    total = n + contracts
    for i in range(total):
        r[i] = 0.0
        for j in range(total):
            N[i, j] = 0.0
    for i in range(after):
        r[kept[i]] = r_state[i]
        for j in range(after):
            N[kept[i], kept[j]] = 0.5 * (N_state[i, j] + N_state[j, i])
    for i in range(contracts - 1, -1, -1):
        if maturity[i] < 0:
            continue
        j, f, v = n + i, gains[i, total], gains[i, total + 1]
        for row in range(total):
            Nk[row] = dot(N[row], gains[i], total)
        r[j] = v / f - dot(gains[i], r, total)
        for row in range(total):
            N[row, j] = N[j, row] = -Nk[row]
        N[j, j] = 1.0 / f + dot(gains[i], Nk, total)
    # The joint vector is [I; B] times the state, plus eps.
    for i in range(contracts):
        for j in range(contracts):
            dV[i, j] += 0.5 * (r[n + i] * r[n + j] - N[n + i, n + j])
        for k in range(n):
            if B[i, 1 + k] != 0.0:
                r[k] += B[i, 1 + k] * r[n + i]
                for row in range(total):
                    N[row, k] += N[row, n + i] * B[i, 1 + k]
    for k in range(n):
        r_state[k], x[k] = r[k], a[k] + dot(P[k], r, n)
        for j in range(n):
            N_state[k, j] = N[k, j]
    for i in range(contracts):
        dB[i, 0] = r[n + i]
        for k in range(n):
            dB[i, 1 + k] = r[n + i] * x[k] - dot(N[n + i], P[k], n)
            if B[i, 1 + k] != 0.0:
                for j in range(n):
                    N_state[k, j] += B[i, 1 + k] * N[n + i, j]
