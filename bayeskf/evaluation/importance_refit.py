"""Draws of a nearly normal posterior, by adaptive multiple importance sampling.

Each round draws from a Student law that is fitted to the weighted draws so far, and all the draws
are weighted as a sample of those laws' mixture (Cornuet et al., 2012). A draw costs one likelihood,
where one of NUTS costs seven gradients.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from bayeskf.compat import GOOD_K
from bayeskf.evaluation.evidence.proposals import Proposal
from bayeskf.evaluation.evidence.tempering import resampled
from bayeskf.evaluation.psis import smoothed_log_weights
from bayeskf.inference.whitening import Whitened

_ROUNDS, _DOF = 10, 20.0
_HOPELESS = 0.03  # the effective share of the draws, from the third round on
_DRAWS_A_COORDINATE = 3  # that the last law is worth, when the next is fitted


def importance_draws(target: Whitened, count: int, rng: np.random.Generator) -> np.ndarray | None:
    """Return rows of z, resampled from as many effective draws, or None if those cannot be had."""
    objective, n = target.objective, len(target.centre)
    log_prior = objective.log_prior_function()
    terms = objective.engine.pointwise_function(
        objective.values(target.centre[None]), objective.prepared
    )
    laws = [Proposal(target.centre, np.linalg.cholesky(target.scale @ target.scale.T), _DOF)]
    z, heights = np.empty((0, n)), np.empty(0)
    while len(laws) <= _ROUNDS:
        new = laws[-1].draw(count, rng)
        height = log_prior(new)
        if (inside := np.isfinite(height)).any():
            height[inside] += terms(objective.values(new[inside])).sum(axis=1)
        z = np.vstack([z, new])
        heights = np.r_[heights, np.where(np.isfinite(height), height, -np.inf)]
        ratios = heights - logsumexp([law.log_density(z) for law in laws], axis=0)
        if not np.isfinite(ratios.max()):
            break
        weights, (smoothed, k) = softmax(ratios), smoothed_log_weights(ratios)
        if weights @ weights <= 1 / count and k <= GOOD_K:
            return z[resampled(weights[None], rng, count)]
        weights = softmax(smoothed)
        if (ess := 1 / (weights @ weights)) < _HOPELESS * len(z) and len(laws) > 2:
            break
        mean, share = weights @ z, ess / (ess + _DRAWS_A_COORDINATE * n)
        cov = (
            share * ((z - mean).T * weights) @ (z - mean)
            + (1 - share) * laws[-1].root @ laws[-1].root.T
        )
        laws.append(
            Proposal(share * mean + (1 - share) * laws[-1].mean, np.linalg.cholesky(cov), _DOF)
        )
    return None
