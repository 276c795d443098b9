"""The joint moments of some contracts at both ends of a horizon, from a linear state."""

from collections.abc import Callable

import numpy as np

from bayeskf.core.abilities.forecasts import Ends
from bayeskf.core.graphs.batches import Batch
from bayeskf.curve.system import signal


def cell_terms(
    batch: Batch, maturity: np.ndarray, expiry: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return d (draws, dates, L), and Z on a state of this size that begins with the factors."""
    m = batch.start.shape[2]
    d = signal(batch, np.zeros((1, 1, m)), maturity, expiry)
    Z = np.zeros((*d.shape, size))
    Z[..., :m] = np.moveaxis(batch.curve[:, 1:, maturity], 1, -1)
    return d, Z


def both_ends(
    a: np.ndarray, P: np.ndarray, step: Callable, steps: range, d: np.ndarray, Z: np.ndarray
) -> Ends:
    """Return the moments of d + Z state, where the state starts with the mean a and covariance P.

    ``step(k, a, P)`` gives the c, G and W of step k.
    """
    first, last = Z[:, 0], Z[:, 1]
    now, cross = np.matvec(first, a), P @ first.mT
    variance = first @ cross
    for k in steps:
        c, G, W = step(k, a, P)
        a, P, cross = c + np.matvec(G, a), G @ P @ G.mT + W, G @ cross
    cov = np.block([[variance, (last @ cross).mT], [last @ cross, last @ P @ last.mT]])
    return Ends(d + np.stack([now, np.matvec(last, a)], axis=1), cov)
