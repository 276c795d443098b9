"""The rival forecast of no change, with a GARCH(1, 1) variance and Student shocks.

    change[t] = sqrt(v[t]) z[t]        v[t + 1] = omega + alpha change[t]^2 + beta v[t]

z has unit variance (Bollerslev, 1987). The optional package ``arch`` estimates the parameters.
"""

import importlib.util
from typing import NamedTuple

import numpy as np
from scipy import signal, special

from bayeskf.evaluation.backtest import scoring

_FEWEST_CHANGES = 30
_PATHS = 2000


class Garch(NamedTuple):
    """The parameters of each series, and the variance of its next change; NaN if it has no fit."""

    omega: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    dof: np.ndarray
    variance: np.ndarray


def available() -> bool:
    """Return whether ``arch`` is installed."""
    return importlib.util.find_spec("arch") is not None


def estimate(changes: np.ndarray) -> Garch:
    """Fit each column of changes (T, K), leaving out its holes.

    ``arch`` swaps the process's warning filters as it fits, so a worker must not call this.
    """
    return Garch(*np.array([_estimate(x[~np.isnan(x)]) for x in changes.T]).T)


def _estimate(changes: np.ndarray) -> list[float]:
    from arch import arch_model  # optional, and slow to import

    if len(changes) < _FEWEST_CHANGES or not (size := np.abs(changes).mean()):
        return [np.nan] * 5
    # Its optimiser needs numbers near 1, and where it fails at one scale it seldom does at another.
    for unit in (size, size / 3, size * 3):
        model = arch_model(changes / unit, mean="zero", dist="t", rescale=False)
        with np.errstate(all="ignore"):
            fit = model.fit(disp="off", show_warning=False)
        if not fit.convergence_flag:
            omega, alpha, beta, dof = fit.params
            last = (unit * fit.conditional_volatility[-1]) ** 2
            omega *= unit**2
            return [omega, alpha, beta, dof, omega + alpha * changes[-1] ** 2 + beta * last]
    return [np.nan] * 5


def updated(fit: Garch, changes: np.ndarray) -> np.ndarray:
    """Return the variances of the next changes after these later ones (T, K)."""
    variances = fit.variance.copy()
    for k, x in enumerate(changes.T):
        omega, alpha, beta, _, first = (entry[k] for entry in fit)
        if len(x := x[~np.isnan(x)]):
            path, _ = signal.lfilter([1], [1, -beta], omega + alpha * x**2, zi=[beta * first])
            variances[k] = path[-1]
    return variances


class Paths:
    """Simulated sums of the next changes, from any starting variance."""

    def __init__(self, fit: Garch, steps: int, rng: np.random.Generator) -> None:
        # Each step takes the law's quantiles in a new order, so one step ahead is all but exact.
        places = np.arange(1, _PATHS + 1)[:, None] / (_PATHS + 1)
        quantiles = special.stdtrit(fit.dof, places) * np.sqrt(1 - 2 / fit.dof)
        self._fit = fit
        self._shocks = np.array([rng.permuted(quantiles, axis=0) for _ in range(steps)])

    def ahead(self, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each step's sd and the total change after it, both (steps, paths, K)."""
        omega, alpha, beta = self._fit[:3]
        sds = np.empty(self._shocks.shape)
        for sd, z in zip(sds, self._shocks, strict=True):
            sd[:] = np.sqrt(variance)
            variance = omega + (alpha * z**2 + beta) * variance
        return sds, np.cumsum(sds * self._shocks, axis=0)


def scores(
    paths: tuple[np.ndarray, np.ndarray],
    dof: np.ndarray,
    horizon: int,
    current: np.ndarray,
    observed: np.ndarray,
    tail: float,
) -> scoring.Scores:
    """Score one horizon. The density is the mean over paths of that of the last Student step."""
    sds, totals = paths
    before = totals[horizon - 2] if horizon > 1 else 0.0
    scale = sds[horizon - 1] * np.sqrt(dof - 2)
    z = (observed - current - before) / scale
    heights = -(dof + 1) / 2 * np.log1p(z**2) - np.log(scale)
    log_score = special.logsumexp(heights, axis=0) - np.log(_PATHS) - special.betaln(dof / 2, 0.5)
    draws = current + totals[horizon - 1]
    found = scoring.of_draws(draws, observed, tail, point=current, log_score=log_score)
    return found | {"unreliable": scoring.rests_on_few(heights)}
