"""Draw the error field at contracts that the filter does not hold, given those on either side.

What the two neighbours leave of a value is independent of every contract that the filter holds, on
every date. So it can be taken from a second field that is drawn freely (Matheron's rule).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayeskf.jit.arrays import zeros
from bayeskf.jit.matrices import Array


class Sheets(NamedTuple):
    """One law of the field for each path."""

    positions: Any  # (paths, P) rising, in units that make the correlation exp(-distance)
    phi: Any  # (paths, dates)
    shock: Any  # (paths, dates): the variance of each step's shock
    marginal: Any  # (paths,): the field's variance before the first of them


def interpolate(
    sheets: Sheets, cells: Array, neighbours: Array, rng: np.random.Generator, out: Array
) -> None:
    """Write the field (paths, dates, L).

    ``cells`` (dates, 3, L) holds each one's entry of the positions, and then its left and right
    neighbours' or -1. ``neighbours`` (paths, dates, 2, L) holds the field at those.
    """
    free = zeros(sheets.positions.shape[1])
    for path in range(len(out)):
        at, correlations = sheets.positions[path], zeros((2, len(free)))
        for k in range(len(free)):
            gap = at[k] - at[k - 1] if k else np.inf
            correlations[0, k], correlations[1, k] = (
                math.exp(-gap),
                math.sqrt(-math.expm1(-2 * gap)),
            )
        for t in range(len(cells)):
            phi, variance, shock = sheets.phi[path, t], sheets.shock[path, t], 0.0
            if not t:
                phi, variance = 0.0, phi**2 * sheets.marginal[path] + variance
            for k in range(len(free)):
                shock = correlations[0, k] * shock + correlations[1, k] * rng.standard_normal()
                free[k] = (phi * free[k] if t else 0.0) + math.sqrt(variance) * shock
            for i in range(cells.shape[2]):
                own, left, right = cells[t, 0, i], cells[t, 1, i], cells[t, 2, i]
                to_left = at[own] - at[left] if left >= 0 else np.inf
                to_right = at[right] - at[own] if right >= 0 else np.inf
                out[path, t, i], whole = free[own], math.expm1(-2 * (to_left + to_right))
                for side, near, far in ((0, to_left, to_right), (1, to_right, to_left)):
                    surprise = neighbours[path, t, side, i] - free[cells[t, 1 + side, i]]
                    out[path, t, i] += math.exp(-near) * math.expm1(-2 * far) / whole * surprise
