"""A quote's one-step law under Student shocks: the sum of two independent Student variables.

Each is a normal divided by the root of a chi-squared variable. Given the first one's share B of
those two variables' total, their sum is a single Student variable with all the degrees of freedom.
So its law is an integral over B alone, which the trapezoid rule in logit B gives to about 1e-7.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from bayeskf.curve.field.kernels import student

_NODES = np.linspace(-4, 4, 97)
_MOST_NUMBERS = 2**16  # in the nodes that are worked on at once


def _components(deviation: np.ndarray, variances: np.ndarray, dof: np.ndarray) -> Iterator[tuple]:
    """Yield the weights and scales of the Student laws that make up a sum, a few at a time."""
    cells = np.broadcast(deviation, variances[0], dof[0])
    dof = dof.reshape(2, *[1] * (1 + cells.ndim - dof.ndim), *dof.shape[1:])
    nodes = _NODES.reshape(-1, *[1] * (dof.ndim - 1))
    odds = np.log(dof[0] / dof[1]) + np.sqrt(np.sum(2 / dof, axis=0)) * np.sinh(nodes)
    shares = special.expit([odds, -odds])
    heights = np.sum(dof[:, None] / 2 * np.log(shares), axis=0) + np.log(np.cosh(nodes))
    weights, factors = (
        special.softmax(heights, axis=0),
        ((dof - 2) / dof.sum(axis=0))[:, None] / shares,
    )
    span = max(_MOST_NUMBERS // max(cells.size, 1), 1)
    for some in (slice(k, k + span) for k in range(0, len(_NODES), span)):
        yield (
            weights[some],
            np.sqrt(factors[0, some] * variances[0] + factors[1, some] * variances[1]),
        )


def probability_below(deviation: np.ndarray, variances: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Return the distribution function, ``variances`` being those of the two parts."""
    nu, parts = dof.sum(axis=0), _components(deviation, variances, dof)
    return np.clip(sum(np.sum(w * special.stdtr(nu, deviation / s), 0) for w, s in parts), 0, 1)


def log_density(deviation: np.ndarray, variances: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Return the log density. ``variances`` and ``dof`` have a first axis for the two parts."""
    nu, parts = dof.sum(axis=0), _components(deviation, variances, dof)
    terms = (w / s * (1 + (deviation / s) ** 2 / nu) ** (-(nu + 1) / 2) for w, s in parts)
    return np.log(sum(x.sum(axis=0) for x in terms)) - special.betaln(nu / 2, 0.5) - np.log(nu) / 2


def mixing_variances(dof: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return (count, 2) multipliers of the two parts' variances, stratified to cover the tails."""
    ranks = rng.permuted(np.tile(np.arange(count), (2, 1)), axis=1).T
    return (dof - 2) / special.chdtri(dof, (ranks + rng.uniform(size=ranks.shape)) / count)


def as_normal(
    whitened: np.ndarray, moved: np.ndarray, sums: np.ndarray, dof: np.ndarray
) -> np.ndarray:
    """Return whitened innovations (T, N) as independent standard normals.

    Each of a date's two parts is spherical, so it needs only the length that a normal vector has
    at the same quantile. ``moved`` is the factors' part, and ``sums`` the filter's record.
    """
    distances, dimensions = (sums[:, k : k + 2] for k in (student.DISTANCE, student.DIMENSION))
    scored = (dimensions > 0) & (distances > 0)
    q, n, nu = distances[scored], dimensions[scored], np.broadcast_to(dof, scored.shape)[scored]
    ratio = q / n * nu / (nu - 2)
    below, above = stats.f.cdf(ratio, n, nu), stats.f.sf(ratio, n, nu)
    stretch = np.ones(scored.shape)
    stretch[scored] = np.sqrt(
        np.where(below < 0.5, stats.chi2.ppf(below, n), stats.chi2.isf(above, n)) / q
    )
    moved = np.where(sums[:, student.SPLIT, None], moved, whitened)
    return stretch[:, :1] * moved + stretch[:, 1:] * (whitened - moved)
