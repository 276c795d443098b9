"""The integral of a density q, from its draws and a proposal g's (Meng and Wong, 1996)."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from bayeskf.compat import ess_of_mean


class Bridge(NamedTuple):
    """The log of the integral and its standard error."""

    log_integral: float
    se: float
    overlap: float  # the integral of 2 p g / (p + g), p being q normalised: 1 if they are equal


def bridge(at_draws: np.ndarray, at_proposals: np.ndarray) -> Bridge:
    """Return the optimal bridge estimate, from log (q / g) at each set of points.

    ``at_draws`` is (chains, draws) from q. ``at_proposals`` is chains too, or a vector of
    independent draws. The error is Frühwirth-Schnatter's (2004), with an effective sample size for
    the chains' autocorrelation.
    """
    if not np.isfinite(at_proposals).any():
        return Bridge(np.nan, np.inf, 0.0)
    odds = np.log(min(ess_of_mean(at_draws), at_draws.size) / at_proposals.size)

    def terms(log_integral: float) -> tuple[np.ndarray, np.ndarray]:
        shift = odds - log_integral
        return expit(at_proposals + shift), np.exp(odds) * expit(-at_draws - shift)

    def excess(log_integral: float) -> float:  # it falls, and is zero at the estimate
        proposed, drawn = terms(log_integral)
        return proposed.mean() - drawn.mean()

    finite = np.r_[at_draws.ravel(), at_proposals[np.isfinite(at_proposals)]]
    found = brentq(excess, np.median(at_draws) - 1e4, finite.max() + 50, xtol=1e-10, maxiter=500)
    proposed, drawn = terms(found)
    if not min(proposed.mean(), drawn.mean()) > 1e-100:
        return Bridge(found, np.inf, 0.0)
    variance = sum(
        np.var(x, ddof=1) / (ess_of_mean(x) if x.ndim > 1 else x.size)
        for x in (proposed / proposed.mean(), drawn / drawn.mean())
    )
    return Bridge(found, float(np.sqrt(variance)), float(2 * expit(found - at_draws).mean()))
