"""The exact steps of dx = -K (x - mean) dt + dW, in operations that a tape can hold."""

import numpy as np

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.stable import product, stationary_covariance

# The series is exact to rounding while the norm of K dt is under 1,000, and stable up to a million.
_SQUARINGS, _TERMS = 20, 4
_HALVINGS = 44  # half-lives are sought within a factor 2^44 of the fastest time scale


def matrix_expm1(X: Tensor) -> Tensor:
    """Return exp(X) - I for matrices on the last two axes, by scaling and squaring.

    Leaving I out keeps every digit however small X is. So the number of squarings can be fixed.
    """
    E = X = X / np.float64(2**_SQUARINGS)
    for k in range(_TERMS, 1, -1):  # Horner's rule
        E = X + product(X, E) / np.float64(k)
    for _ in range(_SQUARINGS):
        E = 2 * E + product(E, E)
    return E


def transition(K: Tensor, mean: Tensor, cov: Tensor, dt: Tensor) -> tuple[list, list, list]:
    """Return c = (I - G) mean, G = exp(-K dt) and W = P - G P G', for a vector of steps.

    ``cov`` is that of dW, per year, and P is the stationary covariance.
    """
    n, E = K.type.shape[0], matrix_expm1(-K * dt[:, None, None])
    # In terms of E = G - I, so that nothing cancels over a short step.
    EP = product(E, stationary_covariance(K, cov))
    W = -EP - EP.mT - product(EP, E.mT)
    c, G = -(E * mean).sum(axis=-1), E + np.eye(n)
    return (
        [c[:, i] for i in range(n)],
        [[G[:, i, j] for j in range(n)] for i in range(n)],
        [[W[:, max(i, j), min(i, j)] for j in range(n)] for i in range(n)],
    )


def half_lives(K: np.ndarray, P: np.ndarray) -> np.ndarray:
    """Return the years in which each factor's autocorrelation falls to a half, for each draw.

    That is log 2 over its speed if K is diagonal. Unlike the eigenvalues' half-lives it is smooth
    where two of them meet, so that it has a standard error. It is found by bisection.
    """
    unit = 2.0**-_HALVINGS / np.abs(K).max(axis=(1, 2))
    ladder = [-K * unit[:, None, None]]  # exp(-K t) - I, at t = unit, 2 unit, 4 unit...
    for _ in range(2 * _HALVINGS):
        ladder.append(2 * ladder[-1] + ladder[-1] @ ladder[-1])
    variances = np.einsum("dii->di", P)

    def above_half(lagged: np.ndarray) -> np.ndarray:
        return np.einsum("dii->di", lagged) > variances / 2

    # An autocorrelation can swing back, so the search keeps below the first rung that is under.
    allowed = np.logical_and.accumulate([above_half(P + E @ P) for E in ladder])
    lagged, years = P, np.zeros(variances.shape)
    for rung in reversed(range(len(ladder))):
        trial = lagged + ladder[rung] @ lagged
        taken = allowed[rung] & above_half(trial)
        lagged = np.where(taken[:, None], trial, lagged)
        years += taken * 2.0**rung * unit[:, None]
    return np.where(variances > 0, years, np.nan)
