"""The random numbers behind paths of the variances, and the choice of a few that stand for many."""

from functools import cache

import numpy as np
from scipy import interpolate, special

from bayeskf.curve.field.kernels.future import MOVES, NEAREST, SQUARES, WIDEST_SCORE
from bayeskf.curve.field.kernels.future_sums import BLOCK_PATHS

_KNOTS, _SCORES = (np.linspace(-WIDEST_SCORE, WIDEST_SCORE, n) for n in (29, 1401))
# Strata shrink towards the wildest paths, on which options far from the money depend.
_TAPER = 2.5


def mixing_table(dof: np.ndarray) -> np.ndarray:
    """Return sqrt((dof - 2) / chi-squared) at evenly spaced normal scores, along a new last axis.

    Draws with different degrees of freedom can then share their random numbers.
    """
    half, tail, upper = dof[..., None] / 2, special.ndtr(-abs(_KNOTS)), _KNOTS > 0
    sides = special.gammainccinv(half, tail[~upper]), special.gammaincinv(half, tail[upper])
    gamma = np.concatenate(sides, axis=-1)
    return np.exp(np.log((half - 1) / gamma) / 2 @ _spline())


def draw_noise(
    rng: np.random.Generator, paths: int, steps: int, factors: int, quotes: int, chain: int
) -> np.ndarray:
    """Return the noise of `kernels.future`, (paths, steps, ...), for a chain of this length."""
    further = max(min(quotes - factors, chain - 1) - 1, 0)
    noise = rng.standard_normal((paths, steps, MOVES + factors + further))
    others = quotes - factors - 1 - further
    noise[:, :, SQUARES] = rng.chisquare(others, (paths, steps)) if others > 0 else 0
    errors = noise[:, :, MOVES + factors :]
    noise[:, :, SQUARES] += noise[:, :, NEAREST] ** 2 + np.einsum("ptk,ptk->pt", errors, errors)
    return noise


def in_blocks(noise: np.ndarray) -> np.ndarray:
    """Return noise as `future_sums` takes it, the last block filled up with the first paths."""
    noise = noise[np.arange(-(-len(noise) // BLOCK_PATHS) * BLOCK_PATHS) % len(noise)]
    return np.moveaxis(noise.reshape(-1, BLOCK_PATHS, *noise.shape[1:]), 1, -1).copy()


def stratify_level(
    noise: np.ndarray, direction: np.ndarray, felt: np.ndarray, rng: np.random.Generator
) -> None:
    """Spread each path's total shock in one direction of the factors evenly over its normal law.

    ``felt`` is each step's weight in that total.
    """
    paths, steps, _ = noise.shape
    if steps and (length := np.linalg.norm(direction)) > 0:
        moves, unit = noise[:, :, MOVES : MOVES + len(direction)], direction / length
        totals = special.ndtri((np.arange(paths) + rng.uniform(size=paths)) / paths)
        felt = felt / np.linalg.norm(felt)
        moves += (totals - moves @ unit @ felt)[:, None, None] * np.outer(felt, unit)


def strata(paths: int, both_ends: bool = False, finer: int = 1) -> np.ndarray:
    """Return the edges of the strata into which so many sorted paths are cut."""
    shares = 1 - np.linspace(1, 0, 1 + int(np.ceil(0.75 * finer * np.sqrt(paths)))) ** _TAPER
    if both_ends:
        shares = np.r_[1 - shares, 1 + shares] / 2
    return np.unique(np.round(paths * shares).astype(int))


@cache
def _spline() -> np.ndarray:
    return interpolate.make_interp_spline(_KNOTS, np.eye(len(_KNOTS)), k=5)(_SCORES).T
