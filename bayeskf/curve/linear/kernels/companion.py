"""A linear model in companion form, with its errors in the state: (x[t], v[t], ..., v[t-p+1]).

This form is exact and simple, and slow for many contracts. Independent errors stay out of the
state, and correlated errors without lags are in it once.
"""

from typing import NamedTuple

from bayeskf.curve.linear.kernels.kalman_steps import add_forcing
from bayeskf.curve.linear.kernels.tables import (
    LinearData,
    LinearTables,
    error_covariance,
    target_at,
)
from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import allocating, helper
from bayeskf.jit.matrices import Array, copy_moments


class Companion(NamedTuple):
    """The state is N(a, P) on the first date, and steps to c + G state + N(0, W)."""

    a: Array
    P: Array
    c: Array
    G: Array
    W: Array


@allocating
def companion_form(tables: LinearTables) -> Companion:
    """Return the form, in which `set_transition` has still to fill the factors' blocks."""
    start, ar = tables.start, tables.ar
    m, (contracts, lags) = start.shape[1], ar.shape
    n = m + contracts * max(lags, 1 if len(tables.common) or len(tables.dense) else 0)
    a, c, P, G, W = zeros(n), zeros(n), zeros((n, n)), zeros((n, n)), zeros((n, n))
    copy_moments(start[0], start[1:], a, P, m)
    if n > m:
        V = error_covariance(tables.variance, tables.common, tables.dense)
        for i in range(n - m):
            for j in range(n - m):
                P[m + i, m + j] = tables.stationary[i, j] if lags else V[i, j]
                if i < contracts and j < contracts:
                    W[m + i, m + j] = V[i, j]
            if lags:
                G[m + i % contracts, m + i] = ar[i % contracts, i // contracts]
            if i >= contracts:
                G[m + i, m + i - contracts] = 1.0
    return Companion(a, P, c, G, W)


@helper
def set_transition(
    tables: LinearTables, data: LinearData, t: int, c: Array, G: Array, W: Array
) -> None:
    """Write the factors' blocks of (c, G, W) for the step into date t."""
    transition, m, s = tables.transition, tables.start.shape[1], data.step[t]
    for i in range(m):
        c[i] = transition[i, s]
        for j in range(m):
            G[i, j], W[i, j] = transition[m + i * m + j, s], transition[m + m * m + i * m + j, s]
    add_forcing(m, tables.forcing, data.covariates, t, s, c)


@helper
def quote_row(
    tables: LinearTables, data: LinearData, t: int, i: int, z: Array
) -> tuple[float, float]:
    """Write a quote's loadings; return the quote less its intercept, and its own variance."""
    curve, column = tables.curve, data.maturity[t, i]
    m = len(curve) - 1
    for j in range(len(z)):
        z[j] = curve[1 + j, column] if j < m else 1.0 if j == m + i else 0.0
    return target_at(tables, data, t, i, column), tables.variance[i] if len(z) == m else 0.0


def companion_of(tables: LinearTables) -> Companion:
    """Return `companion_form` to a caller in Python."""
    return companion_form(tables)
