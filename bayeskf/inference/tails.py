"""How heavy the tails of some draws are, and the moments that they therefore have."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax
from scipy.stats import circmean

# Pareto shapes: there is no variance beyond 0.5, and beyond 0.7 no number of draws that can be had
# estimates a mean (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).
_NO_MEAN, _NO_SD = 0.7, 0.5
# A shape is noisy, so the tail must also make the sd this many times what the quartiles imply.
_INFLATED, _NORMAL_IQR = 2.0, 1.349
FEWEST_IN_TAIL = 5
HEAVY_TAIL = "heavy tail"


class Ranges(NamedTuple):
    """Which columns are bounded on both sides, and the periods of those that are angles."""

    bounded: np.ndarray | bool = False
    periods: np.ndarray | float = np.nan


def mean_and_sd(
    draws: np.ndarray, ddof: int = 1, ranges: Ranges | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean and sd, or NaN where its tail is too heavy for it to have one.

    A bounded column has both. So has an angle, whose draws must lie within one turn: its mean is
    the direction of their resultant.
    """
    count, (bounded, periods) = len(draws), ranges or Ranges()
    tail = int(min(count / 5, 3 * math.sqrt(count)))
    with np.errstate(all="ignore"):
        mean, sd = draws.mean(axis=0), draws.std(axis=0, ddof=ddof)
        for k in np.flatnonzero(~np.isnan(periods)):
            half = np.asarray(periods)[k] / 2
            mean[k] = circmean(draws[:, k], mean[k] + half, mean[k] - half)
        first, third = np.quantile(draws, [0.25, 0.75], axis=0)
        shape = np.where(np.isfinite(sd) | (count < 2), 0.0, np.inf)
        suspect = np.isfinite(sd) & (sd > _INFLATED * (third - first) / _NORMAL_IQR)
        suspect &= np.isnan(periods) & np.logical_not(bounded)
        if tail >= FEWEST_IN_TAIL and suspect.any():
            ends = (np.sort(sign * draws[:, suspect].T)[:, -tail - 1 :] for sign in (1, -1))
            shape[suspect] = np.fmax(*(generalised_pareto(x[:, 1:] - x[:, :1])[0] for x in ends))
    return np.where(shape > _NO_MEAN, np.nan, mean), np.where(shape > _NO_SD, np.nan, sd)


def generalised_pareto(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shape and scale of each row of sorted excesses (Zhang and Stephens, 2009)."""
    n = x.shape[1]
    count = 30 + int(math.sqrt(n))
    offsets = 1 - np.sqrt(count / (np.arange(count) + 0.5))
    thetas = 1 / x[:, -1:] + offsets / (3 * x[:, [int(n / 4 + 0.5) - 1]])
    shapes = np.column_stack([np.log1p(-theta[:, None] * x).mean(axis=1) for theta in thetas.T])
    weights = softmax(n * (np.log(-thetas / shapes) - shapes - 1), axis=1)
    theta = np.sum(weights * thetas, axis=1)
    k = np.log1p(-theta[:, None] * x).mean(axis=1)
    return (n * k + 10 * 0.5) / (n + 10), -k / theta  # k is shrunk as if by 10 values at 0.5
