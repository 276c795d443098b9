"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).

ArviZ smooths one point at a time, which takes minutes over the quotes of a long panel. This is the
same estimator with the points on an array's first axis.
"""

import numpy as np
from scipy.special import log_softmax

from bayeskf.compat import pareto_tail, ties_outside_tail
from bayeskf.inference.tails import FEWEST_IN_TAIL, generalised_pareto


def psis_loo(densities: np.ndarray, efficiency: float) -> tuple[np.ndarray, float, np.ndarray]:
    """Return each point's elpd, the effective parameters, and each point's Pareto k.

    ``densities`` are log p(point | draw), as (points, draws).
    """
    draws = densities.shape[1]
    tail = pareto_tail(draws, efficiency)
    lowest = densities.min(axis=1)
    ratios = np.partition(np.exp(lowest[:, None] - densities), draws - tail - 1, axis=1)
    cutoff, largest = ratios[:, [draws - tail - 1]], np.sort(ratios[:, draws - tail :], axis=1)
    smoothed, k = _smoothed_tails(cutoff, largest)
    # A draw's density is proportional to 1 / ratio, so each that is not smoothed adds 1 to the sum.
    gains = np.divide(smoothed, largest, out=np.ones_like(largest), where=smoothed != largest)
    weighted = draws - tail + gains.sum(axis=1)
    elpd = lowest + np.log(
        weighted / (ratios[:, : draws - tail].sum(axis=1) + smoothed.sum(axis=1))
    )
    highest = densities.max(axis=1)
    in_sample = highest + np.log(np.exp(densities - highest[:, None]).mean(axis=1))
    return elpd, float(np.sum(in_sample - elpd)), k


def smoothed_log_weights(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the normalised log weights of one set of draws, and their Pareto k."""
    logs = log_ratios - log_ratios.max()
    last = np.argsort(logs)[-pareto_tail(len(logs), 1.0) - 1 :]
    ratios = np.exp(logs[None, last])
    smoothed, k = _smoothed_tails(ratios[:, :1], ratios[:, 1:])
    with np.errstate(divide="ignore"):
        logs[last[1:]] = np.log(smoothed[0])
    return log_softmax(logs), float(k[0])


def _smoothed_tails(cutoff: np.ndarray, largest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return fitted quantiles in place of each row of sorted ratios, the largest being 1, and k."""
    smoothed, k = largest.copy(), np.empty(len(largest))
    skipped = ties_outside_tail(cutoff, largest)
    for first in np.unique(skipped):
        rows = skipped == first
        smoothed[rows, first:], k[rows] = _fitted_quantiles(cutoff[rows], largest[rows, first:])
    return smoothed, k


def _fitted_quantiles(cutoff: np.ndarray, largest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    tail = largest.shape[1]
    if tail < FEWEST_IN_TAIL:
        return largest, np.full(len(largest), np.inf)
    with np.errstate(all="ignore"):
        k, scale = generalised_pareto(largest - cutoff)
        # Ratios that have underflowed say nothing of the tail's shape.
        k[~np.isfinite(k) | (cutoff[:, 0] < np.finfo(float).tiny)] = np.inf
        survival = np.log1p(-(np.arange(tail) + 0.5) / tail)
        quantiles = cutoff + (scale / k)[:, None] * np.expm1(-k[:, None] * survival)
    return np.where(np.isfinite(quantiles), np.minimum(quantiles, 1), largest), k
