"""Predictive densities on the dates between two posteriors, from the draws of both.

Let c_t be a draw's log-likelihood from the earlier fit's end up to date t, and c that up to the
later fit's end. The n and m draws of the two are a sample of a mixture, so their weights

    w_t = exp(c_t) / (n + m exp(c) / r)

make them one of the posterior given the dates before t. Here r is the ratio of the two fits'
evidence, which bridge sampling gives. Then p(date t | earlier dates) is sum w_{t+1} / sum w_t. The
later draws are only a proposal, so no later date enters what is estimated.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayeskf.evaluation.evidence.bridge_sampling import bridge
from bayeskf.evaluation.psis import smoothed_log_weights


class Between(NamedTuple):
    """The estimates for each date, and how far to trust them."""

    elpd: np.ndarray
    k: np.ndarray  # Pareto's, of the weights; zero on the first date, where they are bounded
    ess: float  # the fewest effective draws on any date
    se: float  # of the sum
    middle: int  # the first date on which the later fit's draws have most of the weight


def between(earlier: np.ndarray, later: np.ndarray) -> Between:
    """Return the estimates, from each fit's log p(date | earlier dates): (chains, draws, dates)."""
    n, m = (x[..., 0].size for x in (earlier, later))
    terms = np.vstack([earlier.reshape(n, -1), later.reshape(m, -1)])
    c = np.vstack([np.zeros(n + m), terms.cumsum(axis=1).T])
    found = bridge(c[-1, n:].reshape(later.shape[:2]), c[-1, :n].reshape(earlier.shape[:2]))
    # If every earlier draw finds some date impossible, r is unknown and those draws stand alone.
    shifted = np.r_[c[-1, :n], np.full(m, np.inf)]
    if not np.isnan(found.log_integral):
        shifted = c[-1] - found.log_integral
    logs = c - np.logaddexp(np.log(n), np.log(m) + shifted)
    with np.errstate(invalid="ignore"):
        totals = logsumexp(logs, axis=1)
        ess = np.nan_to_num(np.exp(2 * totals - logsumexp(2 * logs, axis=1)))
        k = np.array([0.0, *(smoothed_log_weights(row)[1] for row in logs[1:-1])])
        middle = np.sum(logsumexp(logs[:, :n], axis=1) > totals - np.log(2))
        return Between(np.diff(totals), k, ess.min(), found.se, int(middle))
