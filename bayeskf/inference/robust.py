"""Covariances that hold when the model does not: Sigma + Sigma (J - H) Sigma (Müller, 2013).

Sigma is the covariance of the normal approximation at a mode, H the likelihood's negative Hessian,
and J the long-run covariance of the dates' scores. With P = Sigma^-1 - H, the prior's share of the
curvature, this is Sigma (J + P) Sigma, which without a prior is the usual sandwich.
"""

import numpy as np
import pandas as pd

from bayeskf.inference.objective import Objective
from bayeskf.inference.quantities import as_columns, quantities
from bayeskf.inference.whitening import Whitened

_USUAL_LAGS = 20
_STEP = 1e-5
_PRIOR_STEP = 1e-3  # in posterior sds


def long_run_covariance(series: np.ndarray, lags: int) -> np.ndarray:
    """Return the covariance of the sum of centred rows (T, k), by Newey and West (1987)."""
    # Bartlett's weights are the overlaps of moving sums of lags + 1 rows.
    padded = np.pad(series, [(lags + 1, lags), (0, 0)]).cumsum(axis=0)
    sums = padded[lags + 1 :] - padded[: -lags - 1]
    return sums.T @ sums / (lags + 1)


def chosen_lags(series: np.ndarray) -> int:
    """Return Andrews' (1991) bandwidth for centred rows (T, k), within limits.

    His rule reads lag one alone, and misses a weak but lasting correlation. So there are at least
    20 lags, or a tenth of a short panel; and at most a quarter, beyond which the estimate shrinks.
    """
    dates, squares = len(series), np.sum(series**2, axis=0)
    r = np.sum(series[1:] * series[:-1], axis=0)[squares > 0] / squares[squares > 0]
    weights = ((1 + r) / (1 - r)) ** 2  # as for columns of unit variance
    alpha = weights @ (2 * r / (1 - r**2)) ** 2 / weights.sum() if len(r) else 0.0
    lags = max(int(1.1447 * (alpha * dates) ** (1 / 3)), min(_USUAL_LAGS, dates // 10))
    return min(lags, dates // 4)


class Sandwich:
    """The middle of the sandwich at a mode z, in coordinates u where z + root u has Sigma = I."""

    def __init__(self, objective: Objective, z: np.ndarray, root: np.ndarray) -> None:
        steps, engine = _STEP * np.eye(len(z)), objective.engine
        terms = engine.pointwise(objective.panel, objective.values(z + np.vstack([steps, -steps])))
        terms = terms[:, engine.scored(objective.prepared).any(axis=1)]
        with np.errstate(invalid="ignore"):
            scores = (terms[: len(z)] - terms[len(z) :]).T / (2 * _STEP)
        moving = root.any(axis=1)  # the likelihood may be undefined beyond a boundary
        scores = scores[:, moving] @ root[moving]
        # A prior pulls the mode away from where the scores sum to zero.
        self._scores, self._root = scores - scores.mean(axis=0), root
        self._prior = 0.0 if objective.method == "mle" else _prior_curvature(objective, z, root)

    def clustered(self) -> np.ndarray:
        """Return J + P if dates are uncorrelated."""
        return self._scores.T @ self._scores + self._prior

    def hac(self) -> np.ndarray:
        """Return J + P if they are not."""
        # The lags suit each date's influence on the parameters, whatever their scales.
        lags = chosen_lags(self._scores @ self._root.T)
        return long_run_covariance(self._scores, lags) + self._prior


def _prior_curvature(objective: Objective, z: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return P along the columns of root, where it is a share of the whole curvature."""
    log_prior, steps = objective.log_prior_function(), _PRIOR_STEP * root.T
    P = np.zeros((len(steps), len(steps)))
    for row, step in enumerate(steps):
        corners = [a * step + b * steps[: row + 1] for a in (1, -1) for b in (a, -a)]
        heights = log_prior(z + np.vstack(corners)).reshape(4, -1)
        P[row, : row + 1] = [-1, 1, -1, 1] @ heights / (2 * _PRIOR_STEP) ** 2
    shares, vectors = np.linalg.eigh(np.where(np.isfinite(P), P, 0))  # reads the lower triangle
    return vectors * np.clip(shares, 0, 1) @ vectors.T


def posterior_widening(target: Whitened) -> pd.Series:
    """Return the robust sd of each reported number over its sd, which is at least 1.

    Both are those of the normal approximation. The draws' own covariance would not do for Sigma:
    on a curved ridge it does not match the Hessian, and so magnifies the noise in J - H.
    """
    objective, z, root = target.objective, target.centre, target.scale
    nearby = objective.values(z + _STEP * np.vstack([root.T, -root.T]))
    labels, table = as_columns(quantities(objective.model, objective.panel, nearby))
    with np.errstate(all="ignore"):
        slopes = (table[: len(z)] - table[len(z) :]).T
        robust = np.sum(slopes @ Sandwich(objective, z, root).hac() * slopes, axis=1)
        return pd.Series(np.sqrt(np.maximum(robust / np.sum(slopes**2, axis=1), 1)), labels)
