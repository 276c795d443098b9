"""Bridge sampling and tempering, on densities whose integrals are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

from bayeskf.evaluation.evidence.bridge_sampling import bridge
from bayeskf.evaluation.evidence.collapsing import integrate_collapsed
from bayeskf.evaluation.evidence.proposals import Proposal
from bayeskf.evaluation.evidence.separating import integrate_separated
from bayeskf.evaluation.evidence.tempering import integrate


@pytest.mark.parametrize("dof", [4.0, np.inf])
def test_proposals_are_scipy_laws(dof):
    rng = np.random.default_rng(0)
    law = Proposal.fitted(rng.normal(size=(50, 3)) @ rng.normal(size=(3, 3)), dof)
    z, cov = law.draw(2000, rng), law.root @ law.root.T
    expected = stats.multivariate_t(law.mean, cov, dof).logpdf(z)
    np.testing.assert_allclose(law.log_density(z), expected)
    first = (z[:, 0] - law.mean[0]) / law.root[0, 0]
    assert stats.kstest(first, stats.t(dof).cdf).pvalue > 0.001


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_the_bridge_has_the_stated_error_on_autocorrelated_chains(memory):
    rng, proposal, errors = np.random.default_rng(0), stats.norm(0.5, 1.3), []
    for _ in range(200):
        shocks = np.sqrt(1 - memory**2) * rng.standard_normal((4, 600))
        chains = signal.lfilter([1], [1, -memory], shocks)[:, 100:]
        found = bridge(
            *(-(x**2) / 2 - proposal.logpdf(x) for x in (chains, proposal.rvs(2000, rng)))
        )
        errors.append((found.log_integral - np.log(2 * np.pi) / 2) / found.se)
    assert abs(np.mean(errors)) < 0.25
    assert np.std(errors) == pytest.approx(1, abs=0.17)


@settings(max_examples=20)
@given(constant=st.floats(-1e6, 1e6))
def test_the_bridge_follows_a_constant(constant):
    rng = np.random.default_rng(0)
    drawn, proposed = rng.normal(0.5, 1, (2, 100)), np.r_[rng.normal(-0.5, 1, 200), -np.inf]
    plain, moved = bridge(drawn, proposed), bridge(drawn + constant, proposed + constant)
    np.testing.assert_allclose([moved[0] - constant, *moved[1:]], plain, atol=1e-6)


@pytest.mark.long
def test_tempering_has_the_stated_error_on_a_narrow_bent_ridge():
    def log_density(z):
        ridge = (z[:, 1] - z[:, 0] ** 2) / 0.05
        return 7 - (z[:, 0] ** 2 + ridge**2 + (z[:, 2] - 20) ** 2) / 2

    found = [
        integrate(log_density, np.zeros(3), np.arange(3), np.random.default_rng(k))
        for k in range(30)
    ]
    expected = 7 + np.log(0.05) + 1.5 * np.log(2 * np.pi)
    errors = [(x.log_integral - expected) / x.se for x in found]
    assert abs(np.mean(errors)) < 0.7
    assert np.std(errors) == pytest.approx(1, abs=0.45)


def collapsed(density):
    unbounded, rng = np.array([False, True]), np.random.default_rng(0)
    return integrate_collapsed(density, np.zeros(2), unbounded, rng)


def test_a_very_thin_ridge_is_integrated_out():
    def density(z):
        x, pull = z[:, 0], (z[:, 1] - np.sin(3 * z[:, 0])) / 1e-8
        slopes = 3 * pull * np.cos(3 * x) - x, -pull
        return -(x**2 + 1e-8 * pull**2) / 2, np.column_stack(slopes)

    found = collapsed(density)
    assert abs(found.log_integral - np.log(2e-4 * np.pi)) < 4 * found.se < 0.05


def test_a_kink_far_from_the_origin_is_not_taken_for_a_normal_law():
    def density(z):
        offsets = z - [0, 30]
        pull = offsets * np.where(offsets > 0, 4, 1)
        return -(offsets * pull).sum(axis=1) / 2, -pull

    found = collapsed(density)
    assert abs(found.log_integral - np.log(2 * np.pi * 0.75**2)) < 4 * found.se < 0.1


@pytest.mark.parametrize(
    ("sd", "wall", "last"),
    [(3, np.inf, [1, 1, 0]), (1e-3, np.inf, [1, 1, 1]), (3, 3, [1, 1, 1])],
    ids=["separate", "too narrow for the nodes", "a wall that the trials miss"],
)
def test_a_coordinate_is_left_to_quadrature_only_if_that_is_exact(sd, wall, last):
    rng, seen = np.random.default_rng(0), []
    cov = np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, sd**2]])

    def f(z):
        values = stats.multivariate_normal(cov=cov).logpdf(z)
        return np.where(z[:, 0] + z[:, 2] < wall, values, -np.inf), -z @ np.linalg.inv(cov)

    def rest(g, kept):
        seen.append(kept.tolist())
        return integrate(lambda z: g(z)[0], np.zeros(kept.sum()), np.arange(kept.sum()), rng)

    found = integrate_separated(f, np.zeros(3), rest, rng)
    assert seen[-1] == last
    assert abs(found.log_integral - stats.norm.logcdf(wall / np.hypot(1, sd))) < 4 * found.se
    if wall == np.inf:
        assert found.draws[:, 2].std() == pytest.approx(sd, rel=0.05)


def test_a_bent_proposal_has_the_density_of_its_draws():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    draws = np.c_[5 + x**2 + 0.3 * np.exp(x / 3) * rng.normal(size=1000), 2 * x]
    law = Proposal.fitted(draws, order=np.array([1, 0]))
    assert law.transport is not None
    axis = np.linspace(-12, 30, 700)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    mass = np.exp(law.log_density(grid)) * (axis[1] - axis[0]) ** 2
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(law.draw(40_000, rng).mean(axis=0), mass @ grid, atol=0.04)


def test_a_thin_bent_ridge_with_student_tails_is_integrated():
    def density(z):  # it integrates to one; only the last coordinate's slope is ever read
        dof, off = 2 + 5 * np.exp(z[:, 1]), (z[:, 2] - 3 * np.sin(2 * z[:, 0])) / 1e-4
        values = stats.norm.logpdf(z[:, :2]).sum(axis=1) + stats.t.logpdf(off, dof) + np.log(1e4)
        return values, np.outer(-(dof + 1) * off / (dof + off**2) / 1e-4, [0, 0, 1])

    masks, rng = np.eye(3, dtype=bool), np.random.default_rng(0)
    found = integrate_collapsed(density, np.zeros(3), masks[2], rng, dof=masks[1])
    assert abs(found.log_integral) < 3 * found.se < 0.03
    assert np.median(abs(found.draws[:, 2] - 3 * np.sin(2 * found.draws[:, 0]))) < 1e-4
