"""What a follower is given: its leaders' moves z, and what is known of them from their past.

The moves are observed, and hold no parameter. Dates lie along the last axis but one.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from bayeskf.data.grid import Grid

MOVES = "level", "shape"
_MEMORY = 0.95  # of the running means of z z'
_QUIET_DATES = 20  # before which those are too rough to react with
_USUAL_VARIANCE, _FLOOR = 0.3**2, 0.01
_RIDGE = 1e-9  # for a leader whose moves repeat another's


class Leads(NamedTuple):
    """The names of the covariates that a follower's panel holds."""

    moves: tuple[str, ...] = ()  # z, the first leader's level first
    gap: str = ""  # with cointegration: its mean log price less the first product's


class Past(NamedTuple):
    """What the moves up to each date give."""

    pulls: np.ndarray  # (dates, k): S^-1 z
    log_variances: np.ndarray  # (dates,): of the first leader's level, over a usual one


def move_count(columns: int) -> int:
    """Return how many of `MOVES` a leader with so many columns has."""
    return 1 + (columns > 2)


def move_weights(grid: Grid, quoted: np.ndarray) -> np.ndarray:
    """Return the weights (T - 1, moves, N) of each column's change, NaN where a move is unseen.

    The nearest column is left out, unless the others are too few. The level's move is the mean of
    the changes. The shape's weights fall with the rank, and sum to +1 and -1 on its two sides.
    """
    seen, n = ~np.isnan(grid.changes(np.where(quoted, 0.0, np.nan))), quoted.shape[1]
    seen[:, 0] &= seen[:, 1:].sum(axis=1) < move_count(n)
    with np.errstate(invalid="ignore"):
        level = seen / seen.sum(axis=1, keepdims=True)
        contrast = seen * (level @ np.arange(n)[:, None] - np.arange(n))
        shape = 2 * contrast / abs(contrast).sum(axis=1, keepdims=True)
    return np.stack([level, shape], axis=1)[:, : move_count(n)]


def moves_of(grid: Grid) -> np.ndarray:
    """Return a leader's z (T, moves), which is zero on the first date."""
    changes = np.nan_to_num(grid.changes(np.log(grid.prices)))
    return np.pad(np.matvec(move_weights(grid, ~np.isnan(grid.prices)), changes), ((1, 0), (0, 0)))


def past_of(z: np.ndarray, years: np.ndarray, earlier: tuple | None = None) -> Past:
    """Return it for moves over steps of so many years, which follow any ``earlier`` (z, years).

    S is the running mean of z z', today's included, and the level's variance is averaged likewise.
    """

    def sums(z: np.ndarray, years: np.ndarray) -> np.ndarray:
        products = (z[..., :, None] * z[..., None, :]).reshape(*z.shape[:-1], -1)
        terms = np.concatenate([products, z[..., :1] ** 2 / years[:, None]], axis=-1)
        return scipy.signal.lfilter([1 - _MEMORY], [1, -_MEMORY], terms, axis=-2)

    (dates, k), before = z.shape[-2:], len(earlier[0]) if earlier else 0
    means, ages = sums(z, years), np.arange(1, dates + 1)[:, None]
    if earlier and before:
        means += _MEMORY**ages * sums(*earlier)[-1]
    means /= 1 - _MEMORY ** (before + ages)
    S = means[..., :-1].reshape(*z.shape, k) * (1 + _RIDGE * np.eye(k)) + 1e-30 * np.eye(k)
    pulls = np.linalg.solve(S, z[..., None])[..., 0] * (before + ages >= _QUIET_DATES)
    return Past(pulls, np.log(means[..., -1] / _USUAL_VARIANCE + _FLOOR))


def next_betas(
    values: Mapping[str, np.ndarray], a: np.ndarray, surprises: np.ndarray, pulls: np.ndarray
) -> np.ndarray:
    """Return persistence a + reaction w_f (b' delta) S^-1 z, for a (draws, ..., moves)."""
    reaction, persistence = (
        values[f"lead_{name}"].reshape(-1, *[1] * (a.ndim - 1))
        for name in ("reaction", "persistence")
    )
    return persistence * a + reaction * surprises * pulls
