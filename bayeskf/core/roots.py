"""The square root R of a covariance, R R' = cov, which exists for a singular one too."""

import numpy as np


def square_root(cov: np.ndarray, least: float = 0.0, *, symmetric: bool = False) -> np.ndarray:
    """Return the principal axes times their sds, with no variance under ``least``.

    The ``symmetric`` root turns those back, and so moves smoothly with the matrix.
    """
    variances, axes = np.linalg.eigh(cov)
    root = axes * np.sqrt(np.maximum(variances, least))[..., None, :]
    return root @ axes.mT if symmetric else root
