"""The arrays that describe a linear Gaussian model to its kernels.

    y[t, i] = d + Z x[t] + season + v[t, i]        x[t] = c + U u[t] + G x[t-1] + w,  Var w = W
    v[t] = sum_k ar[:, k] v[t-1-k] + eps           Var eps = diag(variance) + common common' + dense

Maturities, expiries and steps repeat, so each has a table of its distinct values and an index.
"""

from typing import NamedTuple

import numpy as np

from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import Table, allocating, floats, indices, inlined
from bayeskf.jit.matrices import Array


class LinearTables(NamedTuple):
    """What depends on the parameters. A part that the model lacks is empty."""

    curve: Table  # (1 + m, maturities): d, then Z
    season: Table  # (expiries,)
    transition: Table  # (m + 2 m m, steps): c, G, W
    start: Table  # (1 + m, m): mean and covariance of x on the first date, before its quotes
    variance: Table  # (N,)
    common: Table  # (N,)
    dense: Table  # (N, N)
    ar: Table  # (N, p)
    stationary: Table  # (N p, N p): covariance of (v[t], ..., v[t-p+1])
    forcing: Table  # (m K, steps): U


class LinearData(NamedTuple):
    """What does not."""

    y: Table  # (T, N); never read at a hole
    maturity: Table  # (T, N): column of curve, -1 at a hole
    expiry: Table  # (T, N): entry of season
    step: Table  # (T,): column of transition that leads to this date; -1 on the first
    covariates: Table  # (T, K): u, as `bayeskf.curve.covariates` lays it out


TABLE_TYPES = LinearTables(*floats(2, 1, 2, 2, 1, 1, 2, 2, 2, 2))
DATA_TYPES = LinearData(*floats(2), *indices(2, 2, 1), *floats(2))


@inlined
def target_at(tables: LinearTables, data: LinearData, t: int, i: int, column: int) -> float:
    """Return a quote less its intercept and season."""
    target = data.y[t, i] - tables.curve[0, column]
    if len(tables.season):
        target -= tables.season[np.uintp(data.expiry[t, i])]
    return target


@allocating
def error_covariance(variance: Array, common: Array, dense: Array) -> Array:
    """Return Var eps as a matrix."""
    n = len(variance)
    V = zeros((n, n))
    for i in range(n):
        V[i, i] = variance[i]
        for j in range(len(common)):
            V[i, j] += common[i] * common[j]
        for j in range(len(dense)):
            V[i, j] += dense[i, j]
    return V
