"""Exact tests of the dates on which a value at risk was broken, and of how far.

The first two give the chance of a likelihood ratio at least as large as the one seen. The ratios'
chi-squared laws need far more breaks than a backtest has: on 250 dates at 99%, Kupiec's would
reject a correct limit 9.5% of the time at a nominal 5%.
"""

import numpy as np
from scipy import interpolate, special, stats

_TIE = 1e-9  # ratios this close are equal but for rounding
_NEGLIGIBLE = 1e-14  # numbers of breaks that are rarer than this are left out


def p_values(broken: np.ndarray, tail: float) -> tuple[float, float]:
    """Return the p-values of the breaks' rate and of their independence."""
    return _kupiec(len(broken), int(broken.sum()), tail), _christoffersen(broken)


def shortfall_test(pit: np.ndarray, tail: float) -> tuple[float, float]:
    """Return S = sum max(1 - pit / tail, 0) over its mean, and its two-sided p-value.

    The shortfall is the mean of the values at risk beyond a level, and each term is the share of
    those that a loss broke (Du and Escanciano, 2017). So the test needs no mean of the losses. S is
    the sum of a binomial number of uniform variables, whose density is a B-spline.
    """
    n, total = len(pit), np.sum(np.maximum(1 - pit / tail, 0))
    breaks = stats.binom(n, tail)
    k = np.arange(max(breaks.ppf(_NEGLIGIBLE), 1), breaks.isf(_NEGLIGIBLE) + 1, dtype=int)
    laws = (interpolate.BSpline.basis_element(np.arange(x + 1.0)).antiderivative() for x in k)
    chances = [law(np.clip([total, x - total], 0, x)) for x, law in zip(k, laws, strict=True)]
    below, above = breaks.pmf(k) @ np.reshape(chances, (-1, 2))
    p = 2 * min(below + breaks.pmf(0), above if total else 1.0)
    return float(total / (n * tail / 2)), min(float(p), 1.0)


def _kupiec(n: int, breaks: int, tail: float) -> float:
    """Kupiec's (1995) ratio, under the binomial law of the number of breaks."""
    k = np.arange(n + 1)
    gains = special.rel_entr(k, n * tail) + special.rel_entr(n - k, n * (1 - tail))
    return _at_least(gains, gains[breaks], stats.binom.pmf(k, n, tail))


def _christoffersen(broken: np.ndarray) -> float:
    """Christoffersen's (1998) ratio against a Markov chain, over all orders of the same breaks.

    An order's ratio depends on its runs of breaks, and on whether it starts and ends with one.
    """
    n, k = len(broken), int(broken.sum())
    if k in (0, n):
        return 1.0
    runs, first, last = np.mgrid[1 : k + 1, :2, :2].reshape(3, -1)
    calm_runs = runs + 1 - first - last
    possible = (calm_runs >= 1) & (calm_runs <= n - k)
    runs, first, last, calm_runs = (x[possible] for x in (runs, first, last, calm_runs))
    # The ways to cut the breaks and the other dates into so many runs, each over all its cuts.
    orders = stats.binom.logpmf([runs - 1, calm_runs - 1], [[k - 1], [n - k - 1]], 0.5).sum(axis=0)
    after_break, after_calm = (k - runs, runs - last), (runs - first, n - k - calm_runs)
    gains = _loglik(*after_break) + _loglik(*after_calm) - _loglik(*np.add(after_break, after_calm))
    seen = broken[0] + np.sum(broken[1:] & ~broken[:-1])
    (own,) = gains[(runs == seen) & (first == broken[0]) & (last == broken[-1])]
    return _at_least(gains, own, special.softmax(orders))


def _loglik(breaks: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the Bernoulli log-likelihood at its maximum."""
    return special.entr(breaks + others) - special.entr(breaks) - special.entr(others)


def _at_least(gains: np.ndarray, own: float, chances: np.ndarray) -> float:
    return min(float(chances[gains >= own - _TIE].sum()), 1.0)
