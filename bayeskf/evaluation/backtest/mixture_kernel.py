"""The sums behind the scores of equal mixtures of normal laws, compiled."""

import math

import numpy as np
from scipy import special

from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import helper, inlined
from bayeskf.jit.matrices import LOG_2PI, Array

# The rows of the result. The two sums are of the components' densities and of their squares, after
# the exponential of the row SHIFT is taken out of each.
CRPS, PIT, SHIFT, DENSITIES, SQUARES, QUANTILES = range(6)

_REACH, _KNOTS_AN_SD = 8.5, 128
_Z = np.arange(-_REACH * _KNOTS_AN_SD, _REACH * _KNOTS_AN_SD + 1) / _KNOTS_AN_SD
_TABLE = np.column_stack([special.ndtr(_Z), np.exp(-(_Z**2 + LOG_2PI) / 2)])


def mixture_sums(
    means: Array, sds: Array, observed: Array, chances: Array, scores: Array, out: Array
) -> None:
    """Fill a column for each row of components. ``scores`` are the normal ones of ``chances``.

    All is exact but the CRPS, whose E|X - X'| pairs each component with one other and not with all.
    """
    n = means.shape[1]
    inverse = zeros(n)
    for k in range(len(means)):
        mean, sd, y = means[k], sds[k], observed[k]
        least, distance, between, size, pit = np.inf, 0.0, 0.0, 0.0, 0.0
        for i in range(n):
            inverse[i], other = 1 / sd[i], i + n // 2 - (n if i + n // 2 >= n else 0)
            z, both = (y - mean[i]) * inverse[i], math.sqrt(sd[i] ** 2 + sd[other] ** 2)
            least, size, pit = min(least, z * z), size + sd[i], pit + _normal(z)[0]
            distance += sd[i] * _mean_size(z)
            between += both * _mean_size((mean[i] - mean[other]) / both)
        within, total, squares = 2 * size / math.sqrt(math.pi), 0.0, 0.0
        for i in range(n):
            density = math.exp((least - ((y - mean[i]) * inverse[i]) ** 2) / 2) * inverse[i]
            total, squares = total + density, squares + density**2
        out[CRPS, k] = (distance - (between + (within - between) / n) / 2) / n
        out[SHIFT, k], out[DENSITIES, k], out[SQUARES, k] = -(least + LOG_2PI) / 2, total, squares
        out[PIT, k] = min(pit / n, 1.0) if total == total else np.nan
        for j in range(len(chances)):
            quantile = _quantile(mean, sd, inverse, chances[j], scores[j])
            out[QUANTILES + j, k] = quantile if total == total else np.nan


@inlined
def _normal(z: float) -> tuple[float, float]:
    """Return Phi(z) and phi(z) to ten digits, by Taylor's series about the nearest knot."""
    if not abs(z) < _REACH:
        return 1.0 * (z > 0), 0.0
    knot = int((z + _REACH) * _KNOTS_AN_SD + 0.5)
    near = knot / _KNOTS_AN_SD - _REACH
    below, height, d = _TABLE[np.uintp(knot), 0], _TABLE[np.uintp(knot), 1], z - near
    slope, bend = -near * d, (near * near - 1) * d * d
    return below + height * d * (1 + slope / 2 + bend * (1 / 6)), height * (1 + slope + bend / 2)


@inlined
def _mean_size(z: float) -> float:
    """Return E|z + Z| for a standard normal Z."""
    below, height = _normal(z)
    return z * (2 * below - 1) + 2 * height


@helper
def _quantile(mean: Array, sd: Array, inverse: Array, chance: float, score: float) -> float:
    """Return a quantile by Newton's method, which bisects where it would stray."""
    n, low, high, centre, square, size = len(mean), np.inf, -np.inf, 0.0, 0.0, 0.0
    for i in range(n):
        own, gap = mean[i] + sd[i] * score, mean[i] - mean[0]
        low, high, size = min(low, own), max(high, own), size + inverse[i]
        centre, square = centre + gap, square + gap**2 + sd[i] ** 2
    spread = math.sqrt(max(square / n - (centre / n) ** 2, 0.0))
    x = min(max(mean[0] + centre / n + score * spread, low), high)
    for _ in range(200):
        below, density = 0.0, 0.0
        for i in range(n):
            part, height = _normal((x - mean[i]) * inverse[i])
            below, density = below + part, density + height * inverse[i]
        excess = below / n - chance
        low, high = (x, high) if excess < 0 else (low, x)
        x -= excess * n / density if excess else 0.0
        if not low <= x <= high:  # halve the range of magnitudes, since one path may be enormous
            ends = math.asinh((low - mean[0]) * inverse[0]) + math.asinh(
                (high - mean[0]) * inverse[0]
            )
            x = mean[0] + sd[0] * math.sinh(ends / 2)
        if not (abs(excess) > 1e-4 * min(chance, 1 - chance) and high - low > 1e-9 * n / size):
            break  # the step just taken has squared that error
    return x
