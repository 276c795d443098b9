"""The rival forecast of no change, with a GARCH(1, 1) variance and Student shocks.

    change[t] = sqrt(v[t]) z[t]        v[t + 1] = omega + alpha change[t]^2 + beta v[t]

z has unit variance (Bollerslev, 1987). It is fitted as the BEKK of one series.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bayeskf.evaluation.backtest import bekk, scoring
from bayeskf.jit import compiler
from bayeskf.jit.arrays import zeros
from bayeskf.jit.matrices import Array

_PATHS = 2000
_BACKCAST = 0.94 ** np.arange(75)  # the weights of the first squares in the first variance


class Garch(NamedTuple):
    """The parameters of each series, and the variance of its next change; NaN if it has no fit."""

    omega: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    dof: np.ndarray
    variance: np.ndarray


def estimate(changes: np.ndarray) -> Garch:
    """Fit each column of changes (T, K), leaving out its holes."""
    return Garch(*np.array([_estimate(x[~np.isnan(x)]) for x in changes.T]).T.copy())


def _estimate(x: np.ndarray) -> list[float]:
    if x.any():
        usual, weights = np.mean(x**2), _BACKCAST[: len(x)]
        first = np.average(x[: len(weights)] ** 2, weights=weights) / usual
        if fit := bekk.estimate(x[:, None], first or 1.0):
            variance = bekk.next_covariance(fit, x[:, None]).item()
            return [fit.constant * usual, fit.a, fit.b, fit.dof, variance]
    return [np.nan] * 5


def updated(fit: Garch, changes: np.ndarray) -> Garch:
    """Return the fit with the variances that follow these later changes (T, K)."""
    v = fit.variance
    for x in changes:
        v = np.where(np.isnan(x), v, fit.omega + fit.alpha * x**2 + fit.beta * v)
    return fit._replace(variance=v)


def draw_shocks(dof: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
    """Return z (steps, K, paths), each step having the law's quantiles in a new order."""
    half = special.stdtrit(dof[:, None], np.arange(1, _PATHS // 2 + 1) / (_PATHS + 1))
    quantiles = np.hstack([half, -half]) * np.sqrt(1 - 2 / dof[:, None])
    return np.array([rng.permuted(quantiles, axis=1) for _ in range(steps)])


def paths(fit: Garch, shocks: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    """Return each horizon's last sd, and the total change before that step and after it.

    They are (horizons, 3, K, paths).
    """
    out = np.empty((len(horizons), 3, *shocks.shape[1:]))
    compiler.run(_simulate, fit, shocks, horizons, out, what="the rivals' paths")
    return out


def _simulate(fit: Garch, shocks: Array, horizons: Array, out: Array) -> None:
    for k in range(shocks.shape[1]):
        omega, alpha, beta, row = fit.omega[k], fit.alpha[k], fit.beta[k], 0
        variance, total = zeros(_PATHS), zeros(_PATHS)
        for p in range(_PATHS):
            variance[p] = fit.variance[k]
        for step in range(horizons[-1]):
            z = shocks[step, k]
            if step + 1 == horizons[row]:
                for p in range(_PATHS):
                    out[row, 0, k, p] = sd = math.sqrt(variance[p])
                    out[row, 1, k, p], out[row, 2, k, p] = total[p], total[p] + sd * z[p]
                row += 1
            for p in range(_PATHS):
                total[p] += math.sqrt(variance[p]) * z[p]
                variance[p] = omega + (alpha * z[p] ** 2 + beta) * variance[p]


def scores(
    paths: np.ndarray, dof: np.ndarray, current: np.ndarray, observed: np.ndarray, tail: float
) -> scoring.Scores:
    """Score one horizon. The density is the mean over paths of that of the last Student step."""
    sds, before, totals = paths.mT
    scale = sds * np.sqrt(dof - 2)
    heights = -(dof + 1) / 2 * np.log(1 + ((observed - current - before) / scale) ** 2)
    highest = heights.max(axis=0)
    densities = np.exp(heights - highest) / scale
    log_score = highest + np.log(densities.mean(axis=0)) - special.betaln(dof / 2, 0.5)
    found = scoring.of_draws(current + totals, observed, tail, point=current, log_score=log_score)
    return found | {"unreliable": scoring.rests_on_few(densities.sum(0), (densities**2).sum(0))}
