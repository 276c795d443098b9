"""Pareto-smoothed leave-one-out (Vehtari, Simpson, Gelman, Yao and Gabry, 2024) of many points.

ArviZ smooths one point at a time, which takes minutes over the quotes of a long panel. This is the
same estimator with the points on an array's first axis.
"""

import numpy as np

from bayeskf.compat import pareto_tail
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
    with np.errstate(all="ignore"):
        k, scale = generalised_pareto(largest - cutoff)
        k[~np.isfinite(k) | (tail < FEWEST_IN_TAIL)] = np.inf
        survival = np.log1p(-(np.arange(tail) + 0.5) / tail)
        quantiles = cutoff + (scale / k)[:, None] * np.expm1(-k[:, None] * survival)
        smoothed = np.where(np.isfinite(quantiles), np.minimum(quantiles, 1), largest)
        # A draw's density is proportional to 1 / ratio, so each in the bulk adds 1 to the sum.
        weighted = draws - tail + np.sum(smoothed / largest, axis=1)
    elpd = lowest + np.log(
        weighted / (ratios[:, : draws - tail].sum(axis=1) + smoothed.sum(axis=1))
    )
    highest = densities.max(axis=1)
    in_sample = highest + np.log(np.exp(densities - highest[:, None]).mean(axis=1))
    return elpd, float(np.sum(in_sample - elpd)), k
