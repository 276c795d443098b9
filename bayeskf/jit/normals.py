"""NumPy's stream of standard normals, without a branch on each one's sign.

A processor guesses that branch wrongly half the time, which was a third of a simulation's cost.
The method is the ziggurat of Marsaglia and Tsang (2000), on NumPy's layers.
"""

import math

import numpy as np
from numba.np.random import _constants as layers
from numba.np.random.generator_core import next_double, next_uint64

from bayeskf.jit.compiler import helper, inlined

_WIDTHS, _HEIGHTS = layers.wi_double, layers.fi_double
_INSIDE = layers.ki_double.astype(np.int64)  # places below this are under the density at any height
_TAIL, _TAIL_SCALE = layers.ziggurat_nor_r, layers.ziggurat_nor_inv_r


@inlined
def standard_normal(rng: np.random.Generator) -> float:
    """Return what ``rng.standard_normal()`` would."""
    while True:
        word = np.int64(next_uint64(rng.bit_generator))
        layer, sign, place = word & 255, word >> 8 & 1, word >> 9 & 2**52 - 1
        size = place * _WIDTHS[layer]
        if place >= _INSIDE[layer]:
            if not layer:
                size, sign = _TAIL + _excess(rng), place >> 8 & 1
            elif not _is_under_density(rng, layer, size):
                continue
        return size * (1 - 2 * sign)


@helper
def _excess(rng: np.random.Generator) -> float:
    """Return how far a draw from the tail lies beyond the widest layer."""
    while True:
        x = -_TAIL_SCALE * math.log1p(-next_double(rng.bit_generator))
        if x * x < -2 * math.log1p(-next_double(rng.bit_generator)):
            return x


@helper
def _is_under_density(rng: np.random.Generator, layer: int, x: float) -> bool:
    bottom, top = _HEIGHTS[layer], _HEIGHTS[layer - 1]
    return bottom + (top - bottom) * next_double(rng.bit_generator) < math.exp(-0.5 * x * x)
