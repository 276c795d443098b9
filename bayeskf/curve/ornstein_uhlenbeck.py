"""The exact steps of dx = -K (x - mean) dt + dW, in operations that a tape can hold."""

import numpy as np

from bayeskf.core.graphs import Tensor
from bayeskf.core.stable import product, stationary_covariance

# The series is exact to rounding while the norm of K dt is under 1,000, and stable up to a million.
_SQUARINGS, _TERMS = 20, 4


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
