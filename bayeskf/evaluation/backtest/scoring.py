"""Scores of a forecast against what happened (Gneiting and Raftery, 2007).

Each function returns a number for each cell under the names of `Backtest.forecasts`. ``tail`` is
the mass outside each end of the interval.
"""

import numpy as np
from scipy import special

from bayeskf.evaluation.backtest import mixture_kernel as kernel
from bayeskf.jit import compiler

Scores = dict[str, np.ndarray]

_LOG_ROOT_2PI = np.log(2 * np.pi) / 2
_DRAWS_IN_TAIL = 10  # beyond these, a kernel density says more of its kernel than of the draws
# A path this many times further out than is usual has exploded, and is held there. The CRPS would
# otherwise be that of the wildest path.
_EXPLODED, _PROBES = 1000.0, 51


def rests_on_few(total: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return where a sum of simulated densities is mostly that of a few, given their squares'."""
    return total**2 < _DRAWS_IN_TAIL * squares


def beyond_the_draws(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return where fewer than a few draws lie further out than what was observed."""
    return np.minimum(np.sum(draws < observed, 0), np.sum(draws > observed, 0)) < _DRAWS_IN_TAIL


def of_normal(mean: np.ndarray, sd: np.ndarray, observed: np.ndarray, tail: float) -> Scores:
    """Score normal forecasts."""
    with np.errstate(all="ignore"):
        z, reach = (observed - mean) / sd, -special.ndtri(tail) * sd
        crps = _mean_distance(observed - mean, sd) - sd / np.sqrt(np.pi)
        ends, log_score = (mean - reach, mean + reach), log_normal(observed - mean, sd)
    return _named(observed, mean, ends, crps, log_score, special.ndtr(z))


def of_mixture(
    mean: np.ndarray, sd: np.ndarray, observed: np.ndarray, tail: float, *, median: bool = False
) -> Scores:
    """Score equal mixtures of normal laws (components, cells), whose mean or median is the point.

    "unreliable" marks a log score that rests on a few components.
    """
    if (n := len(mean)) == 1:
        exact = of_normal(mean[0], sd[0], observed, tail)
        return exact | {"unreliable": np.zeros(len(observed), bool)}
    mean, sd = _without_explosions(mean, sd) if median else (mean, sd)
    chances = np.array([tail, 1 - tail, 0.5][: 2 + median])
    out = np.empty((kernel.QUANTILES + len(chances), len(observed)))
    given = (np.array(x, float, order="C") for x in (mean.T, sd.T, observed))
    compiler.run(kernel.mixture_sums, *given, chances, special.ndtri(chances), out, what="scores")
    quantiles, total = out[kernel.QUANTILES :], out[kernel.DENSITIES]
    point, log_score = (
        quantiles[2] if median else mean.mean(0),
        out[kernel.SHIFT] + np.log(total / n),
    )
    found = _named(observed, point, quantiles, out[kernel.CRPS], log_score, out[kernel.PIT])
    return found | {"unreliable": rests_on_few(total, out[kernel.SQUARES])}


def _without_explosions(mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the components, with a very wide one in place of each that exploded or overflowed."""
    probes = slice(None, None, max(len(mean) // _PROBES, 1))
    centre, usual = (np.sort(x[probes], axis=0)[len(x[probes]) // 2] for x in (mean, sd))
    held = (abs(mean - centre) < _EXPLODED * usual) & (sd < _EXPLODED * usual)
    return np.where(held, mean, centre), np.where(held, sd, _EXPLODED * usual)


def of_log_mixture(
    mean: np.ndarray,
    sd: np.ndarray,
    observed: np.ndarray,
    tail: float,
    normals: np.ndarray,
    *,
    median: bool = False,
) -> Scores:
    """Score prices whose logs follow such mixtures; the point forecast is the mean or the median.

    The CRPS is that of draws, which are made from ``normals`` (a multiple of the components).
    """
    logs = of_mixture(mean, sd, np.log(observed), tail, median=median)
    drawn = np.exp(mean + sd * normals.reshape(-1, len(mean), 1)).reshape(len(normals), -1)
    point = np.exp(logs["forecast"]) if median else np.exp(mean + sd**2 / 2).mean(axis=0)
    ends, crps = (np.exp(logs["lower"]), np.exp(logs["upper"])), _crps(np.sort(drawn, 0), observed)
    log_score = logs["log_score"] - np.log(observed)
    return logs | _named(observed, point, ends, crps, log_score, logs["pit"])


def of_draws(
    draws: np.ndarray,
    observed: np.ndarray,
    tail: float,
    *,
    point: np.ndarray | None = None,
    log_score: np.ndarray | None = None,
) -> Scores:
    """Score draws (n, cells); by default the point is their mean and the density a kernel's."""
    n, ordered = len(draws), np.sort(draws, axis=0)
    # A new draw falls below the i-th of n with this probability.
    places = np.arange(1, n + 1) / (n + 1)
    ends = np.array([np.interp([tail, 1 - tail], places, x) for x in ordered.T]).T
    pit = [np.interp(y, x, places, 0, 1) for y, x in zip(observed, ordered.T, strict=True)]
    point = draws.mean(axis=0) if point is None else point
    log_score = _log_kernel_density(ordered, observed) if log_score is None else log_score
    return _named(observed, point, ends, _crps(ordered, observed), log_score, np.array(pit))


def _named(
    observed: np.ndarray,
    point: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray] | np.ndarray,
    crps: np.ndarray,
    log_score: np.ndarray,
    pit: np.ndarray,
) -> Scores:
    return {
        "forecast": point,
        "lower": ends[0],
        "upper": ends[1],
        "squared_error": (observed - point) ** 2,
        "crps": crps,
        "log_score": log_score,
        "covered": (ends[0] <= observed) & (observed <= ends[1]),
        "pit": pit,
    }


def log_normal(deviation: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the normal log density."""
    return -((deviation / sd) ** 2) / 2 - np.log(sd) - _LOG_ROOT_2PI


def _mean_distance(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return E|X| of a normal variable."""
    z = mean / sd
    return mean * (2 * special.ndtr(z) - 1) + 2 * sd * np.exp(-(z**2) / 2 - _LOG_ROOT_2PI)


def _crps(ordered: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return E|X - y| - E|X - X'| / 2, as a sum of quantile losses in which nothing cancels."""
    low, high = ordered[[len(ordered) // 4, -1 - len(ordered) // 4]]
    reach = np.where(high > low, _EXPLODED * (high - low), np.inf)
    errors = observed - ordered.clip(low - reach, high + reach)
    levels = np.linspace(0, 1, len(ordered))[:, None]
    return 2 * np.mean(np.maximum(errors * levels, errors * (levels - 1)), axis=0)


def _log_kernel_density(ordered: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the log of a normal-kernel density, with normal tails beyond the outermost draws.

    The bandwidth is Silverman's, and the draws are drawn in so that smoothing adds no variance.
    Each tail is of the normal law that has the draws' median and their quantile where it begins.
    """
    n, outer = len(ordered), min(_DRAWS_IN_TAIL / len(ordered), 0.25)
    shares = [outer, 0.25, 0.5, 0.75, 1 - outer]
    low, first, middle, third, high = np.quantile(ordered, shares, axis=0, method="weibull")
    with np.errstate(all="ignore"):
        scale, share = np.minimum(ordered.std(axis=0), (third - first) / 1.34), 0.9 * n**-0.2
        deviations = observed - middle - (ordered - middle) * np.sqrt(1 - share**2)
        body = special.logsumexp(log_normal(deviations, share * scale), axis=0) - np.log(n)
        reach = np.where(observed < middle, middle - low, high - middle)
        tails = log_normal(observed - middle, -reach / special.ndtri(outer))
    return np.where((low <= observed) & (observed <= high), body, tails)
