"""The learnt coordinates straighten a posterior, and leave it as it is."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import bayeskf as bk
from bayeskf.inference.objective import Objective
from bayeskf.inference.transport import Transport


def banana_in_a_funnel(size):
    u = np.random.default_rng(0).standard_normal((4000, size))
    u[:, 0] = u[:, 1] ** 2 / 2 + np.exp(0.4 * u[:, 1]) * u[:, 0] / 2
    return u


def test_it_learns_a_bend_and_a_funnel():
    z = banana_in_a_funnel(2)
    normal = np.random.default_rng(1).standard_normal(z.shape)
    drawn = Transport.fitted(z, np.array([1, 0])).forward(np, normal)[0]
    for side in (np.less, np.greater):
        ours, theirs = (x[side(x[:, 1], 0.5), 0] for x in (drawn, z))
        assert stats.ks_2samp(ours, theirs).statistic < 0.08


def test_the_density_changes_by_the_jacobian_alone(panel):
    model, rng = bk.SchwartzSmith(), np.random.default_rng(0)
    transport = Transport.fitted(0.5 + 0.1 * banana_in_a_funnel(8), np.roll(np.arange(8), -1))
    plain, moved = (Objective(model, panel, "nuts", None, x) for x in (None, transport))
    gaps = []
    for u in rng.normal(0, 2, (4, 8)):
        slopes = approx_fprime(u, lambda x: transport.forward(np, x)[0], 1e-5, centered=True)
        gaps.append(
            moved(u)[0] - plain(transport.forward(np, u)[0])[0] - np.linalg.slogdet(slopes)[1]
        )
        differences = approx_fprime(u, lambda x: moved(x)[0], 1e-4, centered=True)
        np.testing.assert_allclose(moved(u)[1], differences, rtol=1e-5, atol=1e-5)
    assert gaps == pytest.approx([gaps[0]] * 4, abs=1e-6)
