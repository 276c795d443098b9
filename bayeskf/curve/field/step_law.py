"""The field's shocks under a recursion by contract, as matrices: see `kernels.spreads`.

``along`` is each contract's distance along the field, in which the plain correlation is exp(-gap).
Leading axes are draws or dates.
"""

import numpy as np


def correlations(along: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the plain field's correlations of some contracts with others."""
    return np.exp(-abs(along[..., :, None] - other[..., None, :]))


def effects(along: np.ndarray, smoothness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the effects (..., L, L) on each shock of a chain: of a first contract, and of a z.

    The first holds whichever contract the chain begins with. In the second, z has unit variance.
    """
    lags = np.subtract.outer(*[np.arange(along.shape[-1])] * 2)
    first = correlations(along, along) * (lags >= 0)
    memory = np.asarray(smoothness)[..., None, None] ** abs(lags) * (lags >= 0)
    rest = -np.expm1(-2 * np.diff(along, prepend=along[..., :1]))
    return first, first @ memory * np.sqrt(rest)[..., None, :]


def chain_root(along: np.ndarray, smoothness: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Return a root of the covariance of a chain's shocks, given each link's relative sd."""
    first, later = effects(along, smoothness)
    return np.concatenate([first[..., :1], later[..., 1:] * sds[..., None, 1:]], axis=-1)


def shock_covariance(
    along: np.ndarray, of_chain: np.ndarray, smoothness: np.ndarray, sds: np.ndarray
) -> np.ndarray:
    """Return that of any contracts' shocks, which are the plain field's given the chain's."""
    cross, root = correlations(of_chain, along), chain_root(of_chain, smoothness, sds)
    weights = np.linalg.solve(correlations(of_chain, of_chain), cross).mT
    return correlations(along, along) + weights @ (root @ root.mT @ weights.mT - cross)
