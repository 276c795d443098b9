"""What option prices rely on in every recursion of the variances, a new one included."""

import copy

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from bayeskf.core.graphs import batches
from bayeskf.curve.field.future_variances import FutureVariances
from bayeskf.curve.field.kernels.recursion import News
from bayeskf.curve.field.recursions import RECURSIONS
from bayeskf.curve.field.recursions.by_factor import ByFactor
from bayeskf.jit.arithmetic import arithmetic
from bayeskf.jit.matrices import size
from tests.pricing.fits import field

react_by_factor = arithmetic(ByFactor.react)


class WritesFirst(ByFactor, option="writes first"):
    """The same recursion, which spoils its output before it reads its input."""

    def react(self, feedback, b, news, logs, later):
        for j in range(len(later)):
            later[j] = 1.0
        react_by_factor(self, feedback, b, news, logs, later)


del RECURSIONS["writes first"]


@pytest.mark.parametrize("option", RECURSIONS)
def test_no_variance_reacts_to_the_sign_of_a_shock_but_the_level_s(option):
    """Prices share only the level's shock with the variances, and would lose any other skew."""
    rng, recursion = np.random.default_rng(0), RECURSIONS[option](size(3))
    names = [x.name for x in recursion.parameters(recursion.takes_front)]
    table = recursion.feedback({name: pt.constant(rng.uniform(0.1, 0.9)) for name in names})
    feedback = pytensor.function([], table, mode="FAST_COMPILE")()
    root, (move, b), logs = rng.normal(size=(3, 3)), rng.normal(size=(2, 3)), rng.normal(size=5)
    variance = root @ root.T
    kept = recursion.has_level * variance @ b * (b @ move) / (b @ variance @ b)
    later = np.empty((2, feedback.shape[1]))
    for sign, out in zip((1, -1), later, strict=True):
        parts = [3.0, 5.0], [3, 4], [1.1, 0.9], [0.7 * sign, 1.3]
        news = News(kept + sign * (move - kept), variance, *np.array(parts))
        recursion.react(feedback, b, news, logs, out)
    assert_allclose(*later, atol=1e-12)


@pytest.mark.slow
def test_future_variances_give_a_recursion_its_own_room_to_write_in():
    fit = field("moving")
    future = FutureVariances(copy.copy(fit.model.engine), fit.panel, batches.single(fit.params))
    chain, paths = future.chain(np.arange(1, 11) / 261, 1.0), []
    for recursion in ByFactor, WritesFirst:
        future.engine.recursion = recursion(size(2))
        paths.append(future.drawer(chain)(slice(0, 5), np.random.default_rng(0))[0].sds)
    assert_allclose(*paths)
