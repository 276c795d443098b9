"""The rival forecast of a whole curve: no change, with a scalar BEKK covariance and Student shocks.

    S[t + 1] = (1 - a - b) k S_0 + a x[t] x[t]' + b S[t]

x is the curve's changes, S[t] their covariance, and S_0 their sample covariance (Engle and Kroner,
1995). The four parameters are a, b, k and the degrees of freedom.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, signal, special

_FEWEST_CHANGES = 30  # beyond one for each contract
_SINGULAR = 1e-12  # a ratio of eigenvalues
# The search is over log((1 - a - b) k), a, b / (1 - a) and log(dof - 2).
_START = np.log(0.01), 0.05, 0.98, np.log(3)
_BOUNDS = (-20, 2), (1e-6, 0.9), (0, 1), (-4, 6)


class Bekk(NamedTuple):
    """A fit, in which ``constant`` is (1 - a - b) k and ``root`` is that of S_0."""

    constant: float
    a: float
    b: float
    dof: float
    root: np.ndarray


def estimate(changes: np.ndarray) -> Bekk | None:
    """Fit changes (T, N) by maximum likelihood. There is no fit if they are few or collinear."""
    if len(changes) < _FEWEST_CHANGES + changes.shape[1]:
        return None
    sample = changes.T @ changes / len(changes)
    if (sizes := np.linalg.eigvalsh(sample))[0] <= _SINGULAR * sizes[-1]:
        return None
    root = np.linalg.cholesky(sample)
    x = np.linalg.solve(root, changes.T).T
    found = optimize.minimize(_loss, _START, (x,), jac=True, method="L-BFGS-B", bounds=_BOUNDS)
    return Bekk(*_parameters(found.x), root)


def log_scores(fit: Bekk, changes: np.ndarray) -> np.ndarray:
    """Return the log density of each of the changes (T, N) given those before it."""
    x = np.linalg.solve(fit.root, changes.T).T
    terms = _log_densities(x, covariances(x, fit.constant, fit.a, fit.b), fit.dof)[0]
    return terms - np.log(np.diag(fit.root)).sum()


def covariances(x: np.ndarray, constant: float, a: float, b: float) -> np.ndarray:
    """Return S[t] of changes that are scaled so that S_0, with which it starts, is the identity."""
    eye = np.eye(x.shape[1])
    news = constant * eye + a * x[:-1, :, None] * x[:-1, None]
    return signal.lfilter([1], [1, -b], np.concatenate([eye[None], news]), axis=0)


def _parameters(point: np.ndarray) -> tuple[float, float, float, float]:
    return np.exp(point[0]), point[1], (1 - point[1]) * point[2], 2 + np.exp(point[3])


def _log_densities(x: np.ndarray, S: np.ndarray, dof: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the log densities, and the inverses of S."""
    n, inverse = x.shape[1], np.linalg.inv(S)
    q = np.einsum("ti,tij,tj->t", x, inverse, x)
    height = special.gammaln((dof + n) / 2) - special.gammaln(dof / 2)
    volume = n * np.log(np.pi * (dof - 2)) + np.linalg.slogdet(S)[1]
    return height - volume / 2 - (dof + n) / 2 * np.log1p(q / (dof - 2)), inverse


def _loss(point: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    """Return minus the mean log density, and its gradient."""
    (constant, a, b, dof), n = _parameters(point), x.shape[1]
    S = covariances(x, constant, a, b)
    terms, inverse = _log_densities(x, S, dof)
    y = np.einsum("tij,tj->ti", inverse, x)
    q = np.sum(x * y, axis=1)
    weight = (dof + n) / (dof - 2 + q)
    d_S = (weight[:, None, None] * y[:, :, None] * y[:, None] - inverse) / 2
    d_later = signal.lfilter([1], [1, -b], d_S[:0:-1], axis=0)[::-1]
    d_a, d_b = np.einsum("ti,tij,tj", x[:-1], d_later, x[:-1]), np.vdot(d_later, S[:-1])
    d_dof = special.digamma((dof + n) / 2) - special.digamma(dof / 2) - np.log1p(q / (dof - 2))
    slopes = (
        constant * np.einsum("tii->", d_later),
        d_a - point[2] * d_b,
        (1 - a) * d_b,
        np.sum((dof - 2) * d_dof + weight * q - n) / 2,
    )
    return -terms.mean(), -np.array(slopes) / len(x)
