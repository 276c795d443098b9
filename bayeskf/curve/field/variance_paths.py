"""The random numbers behind paths of the variances, and the choice of a few that stand for many."""

from functools import cache

import numpy as np
from scipy import interpolate, special

from bayeskf.curve.field.kernels.variances import MOVES, OTHERS, WIDEST_SCORE

_KNOTS, _SCORES = (np.linspace(-WIDEST_SCORE, WIDEST_SCORE, n) for n in (29, 1401))
# Strata shrink towards the wildest paths, on which options far from the money depend.
_TAPER = 2.5


def mixing_table(dof: np.ndarray) -> np.ndarray:
    """Return sqrt((dof - 2) / chi-squared) at evenly spaced normal scores, along a new last axis.

    Draws with different degrees of freedom can then share their random numbers.
    """
    half, tail = dof[..., None] / 2, special.ndtr(-abs(_KNOTS))
    gamma = np.where(_KNOTS > 0, special.gammaincinv(half, tail), special.gammainccinv(half, tail))
    return np.exp(np.log((half - 1) / gamma) / 2 @ _spline())


def draw_noise(
    rng: np.random.Generator, paths: int, steps: int, factors: int, quotes: int
) -> np.ndarray:
    """Return the noise of `kernels.variances`, (paths, steps, ...)."""
    noise, others = rng.standard_normal((paths, steps, MOVES + factors)), quotes - factors - 1
    noise[:, :, OTHERS] = rng.chisquare(others, (paths, steps)) if others > 0 else 0
    return noise


def strata(paths: int) -> np.ndarray:
    """Return the edges of the strata into which so many sorted paths are cut."""
    shares = 1 - np.linspace(1, 0, 1 + int(np.ceil(0.75 * np.sqrt(paths)))) ** _TAPER
    return np.unique(np.round(paths * shares).astype(int))


@cache
def _spline() -> np.ndarray:
    return interpolate.make_interp_spline(_KNOTS, np.eye(len(_KNOTS)), k=5)(_SCORES).T
