"""Arithmetic on four draws at once, and the stream of normals, beside NumPy's."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_array_equal, assert_array_max_ulp

from bayeskf.jit import compiler
from bayeskf.jit.arithmetic import ratio
from bayeskf.jit.draws import pack, room_for_draws, unpack
from bayeskf.jit.normals import standard_normal
from bayeskf.jit.vectors import where


class Numbers(NamedTuple):
    x: np.ndarray
    results: np.ndarray


def _each_function(batch):
    room = room_for_draws(batch)
    pack(batch, (0, 1, 2, 3), room)
    for k in range(len(room.x)):
        x, out = room.x[k], room.results[k]
        out[0], out[1], out[2], out[3] = math.exp(x), np.log(x), math.log1p(x), math.isfinite(x)
        out[4] = where(x >= 1, abs(2 - x) ** 0.5, ratio(3, -x) + (x != 0))
    unpack(batch, (0, 1, 2, 3), room)


def evaluated(x):
    batch = Numbers(np.reshape(x, (4, -1)), np.zeros((4, len(x) // 4, 5)))
    compiler.run(_each_function, batch)
    return batch.results.reshape(-1, 5).T


def test_exp_and_logs_are_within_three_units_of_the_last_place():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(-708, 709, 40_000), rng.normal(size=40_000)]
    assert_array_max_ulp(evaluated(x)[0], np.exp(x), 3)
    x = np.r_[10 ** rng.uniform(-323, 308, 40_000), 1 + rng.normal(size=40_000) / 10]
    assert_array_max_ulp(evaluated(x)[1], np.log(x), 3)
    x = np.r_[x, -(10 ** rng.uniform(-30, 0, 40_000))]
    assert_array_max_ulp(evaluated(x)[2], np.log1p(x), 3)


def test_what_is_undefined_or_infinite_stays_so():
    x = np.array([np.nan, np.inf, -np.inf, 0.0, -1.0, -3.0, 1e300, -1e300])
    with np.errstate(all="ignore"):
        expected = np.exp(x), np.log(x), np.log1p(x), np.isfinite(x)
    np.testing.assert_allclose(evaluated(x)[:4], expected, rtol=1e-15)


def test_plain_arithmetic_means_the_same_on_draws():
    x = np.random.default_rng(0).integers(-8, 8, 200) / 2
    assert_array_equal(
        evaluated(x)[4], np.where(x >= 1, abs(2 - x) ** 0.5, ratio(3, -x) + (x != 0))
    )


def _fill(rng, out):
    for k in range(len(out)):
        out[k] = standard_normal(rng)


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937])
def test_normals_are_numpys(bits):
    ours, theirs = (np.random.Generator(bits(0)) for _ in range(2))
    compiler.run(_fill, ours, drawn := np.empty(200_000))
    assert abs(drawn).max() > 4  # the tail has its own method
    assert_array_max_ulp(drawn, theirs.standard_normal(len(drawn)), 1)
    assert ours.random() == theirs.random()
