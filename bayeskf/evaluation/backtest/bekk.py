"""The rival forecast of a whole curve: no change, with a scalar BEKK covariance and Student shocks.

    S[t + 1] = (1 - a - b) k S_0 + a x[t] x[t]' + b S[t]

x is the curve's changes, S[t] their covariance, and S_0 their sample covariance (Engle and Kroner,
1995). The four parameters are a, b, k and the degrees of freedom. For one series it is GARCH(1, 1).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayeskf.jit import compiler
from bayeskf.jit.arrays import zeros
from bayeskf.jit.blocks import loops_are_short
from bayeskf.jit.matrices import Array, cholesky, dot

_FEWEST_CHANGES = 30  # beyond one for each contract
_SINGULAR = 1e-12  # a ratio of eigenvalues
# The search is over log((1 - a - b) k), a, b / (1 - a) and log(dof - 2).
_START = np.log(0.01), 0.05, 0.98, np.log(3)
_BOUNDS = (-20, 2), (1e-6, 0.9), (0, 1), (-4, 6)


class Bekk(NamedTuple):
    """A fit, in which ``constant`` is (1 - a - b) k, and S starts at ``first`` times S_0."""

    constant: float
    a: float
    b: float
    dof: float
    first: float
    root: np.ndarray  # of S_0


def estimate(changes: np.ndarray, first: float = 1.0) -> Bekk | None:
    """Fit changes (T, N) by maximum likelihood. There is no fit if they are few or collinear."""
    if len(changes) < _FEWEST_CHANGES + changes.shape[1]:
        return None
    sample = changes.T @ changes / len(changes)
    if (sizes := np.linalg.eigvalsh(sample))[0] <= _SINGULAR * sizes[-1]:
        return None
    root = np.linalg.cholesky(sample)
    given = _scaled(root, changes), first
    found = optimize.minimize(_loss, _START, given, jac=True, method="L-BFGS-B", bounds=_BOUNDS)
    return Bekk(*_parameters(found.x), first, root)


def log_scores(fit: Bekk, changes: np.ndarray) -> np.ndarray:
    """Return the log density of each of the changes (T, N) given those before it."""
    return _filter(_scaled(fit.root, changes), fit[:5])[0] - np.log(np.diag(fit.root)).sum()


def next_covariance(fit: Bekk, changes: np.ndarray) -> np.ndarray:
    """Return the covariance of the change after these."""
    return fit.root @ _filter(_scaled(fit.root, changes), fit[:5])[2] @ fit.root.T


def _scaled(root: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Return the changes in the units that make S_0 the identity."""
    return np.ascontiguousarray(np.linalg.solve(root, changes.T).T)


def _parameters(point: np.ndarray) -> tuple[float, float, float, float]:
    return np.exp(point[0]), point[1], (1 - point[1]) * point[2], 2 + np.exp(point[3])


def _loss(point: np.ndarray, x: np.ndarray, first: float = 1.0) -> tuple[float, np.ndarray]:
    """Return minus the mean log density, and its gradient."""
    constant, a, _, dof = parameters = _parameters(point)
    terms, (d_constant, d_a, d_b, d_dof), _ = _filter(x, (*parameters, first))
    d_dof += len(x) * (special.digamma((dof + x.shape[1]) / 2) - special.digamma(dof / 2)) / 2
    slopes = constant * d_constant, d_a - point[2] * d_b, (1 - a) * d_b, (dof - 2) * d_dof
    return -terms.mean(), -np.array(slopes) / len(x)


def _filter(x: np.ndarray, parameters: tuple) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return compiler.run(_recursion, x, np.array(parameters), what="the rivals' variances")


def _recursion(x: Array, parameters: Array) -> tuple[Array, Array, Array]:
    """Return the log densities, the gradient of their sum but for its gamma functions, and S."""
    loops_are_short()
    (constant, a, b, dof, first), (dates, n) = parameters, x.shape
    terms, slopes, y, z = zeros(dates), zeros(4), zeros(n), zeros(n)
    S, C, U, of_a, of_b = zeros((n, n)), zeros((n, n)), zeros((n, n)), zeros((n, n)), zeros((n, n))
    height = math.lgamma((dof + n) / 2) - math.lgamma(dof / 2)
    height, of_constant = height - n / 2 * math.log(math.pi * (dof - 2)), 0.0
    for i in range(n):
        S[i, i] = first
    for t in range(dates):
        cholesky(S, C, n)
        volume = 1.0
        for i in range(n):  # U is the transposed inverse of C, so that U U' is that of S
            U[i, i], volume = 1 / C[i, i], volume * C[i, i]
            for j in range(i):
                U[j, i] = -dot(C[i, j:], U[j, j:], i - j) * U[i, i]
            z[i] = (x[t, i] - dot(C[i], z, i)) * U[i, i]
        q = dot(z, z, n)
        weight, tail = (dof + n) / (dof - 2 + q), math.log1p(q / (dof - 2))
        terms[t] = height - math.log(volume) - (dof + n) / 2 * tail
        slopes[3] += ((weight * q - n) / (dof - 2) - tail) / 2
        for i in range(n):
            y[i] = dot(U[i, i:], z[i:], n - i)
            for j in range(i + 1):
                d_S = weight * y[i] * y[j] - dot(U[i, i:], U[j, i:], n - i)
                d_S, square = d_S / 2 if i == j else d_S, x[t, i] * x[t, j]
                slopes[0] += d_S * of_constant * (i == j)
                slopes[1] += d_S * of_a[i, j]
                slopes[2] += d_S * of_b[i, j]
                of_a[i, j], of_b[i, j] = square + b * of_a[i, j], S[i, j] + b * of_b[i, j]
                S[i, j] = S[j, i] = constant * (i == j) + a * square + b * S[i, j]
        of_constant = 1 + b * of_constant
    return terms, slopes, S
