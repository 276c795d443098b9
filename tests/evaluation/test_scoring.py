"""Scores of mixtures, of draws and of the GARCH-t rival, against their definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from bayeskf.evaluation.backtest import garch, scoring


def quantiles(law, n):
    return law.ppf((np.arange(n)[:, None] + 0.5) / n)


def crps(cdf, y, low, high):
    below = integrate.quad(lambda x: cdf(x) ** 2, low, y)[0]
    return below + integrate.quad(lambda x: (1 - cdf(x)) ** 2, y, high)[0]


@settings(max_examples=40)
@given(st.integers(0, 1000), st.integers(1, 30), st.sampled_from([0.25, 0.05, 0.005]))
def test_any_mixture_has_its_exact_quantiles_density_and_pit(seed, components, tail):
    rng = np.random.default_rng(seed)
    mean, sd = rng.normal(0, 5, (components, 3)), np.exp(rng.normal(0, 1.5, (components, 3)))
    law, y = stats.norm(mean, sd), mean[0] + sd[0] * rng.normal(size=3)
    found = scoring.of_mixture(mean, sd, y, tail)
    np.testing.assert_allclose(law.cdf(found["lower"]).mean(axis=0), tail, rtol=1e-4)
    np.testing.assert_allclose(law.sf(found["upper"]).mean(axis=0), tail, rtol=1e-4)
    np.testing.assert_allclose(np.exp(found["log_score"]), law.pdf(y).mean(axis=0))
    np.testing.assert_allclose(found["pit"], law.cdf(y).mean(axis=0))


def test_the_crps_of_two_components_is_exact():
    mean, sd = np.array([[-1.0], [2.0]]), np.array([[0.5], [1.5]])
    expected = crps(lambda x: stats.norm.cdf(x, mean, sd).mean(), 0.7, -20, 20)
    assert scoring.of_mixture(mean, sd, np.array([0.7]), 0.05)["crps"] == pytest.approx(expected)


def test_a_scale_mixture_is_scored_as_the_student_law_that_it_is():
    law, y = stats.t(4), np.array([6.0])
    sd = np.random.default_rng(0).permuted(np.sqrt(4 / quantiles(stats.chi2(4), 4000)), axis=0)
    found = scoring.of_mixture(0 * sd, sd, y, 0.005)
    assert found["log_score"] == pytest.approx(law.logpdf(6), abs=0.01)  # a normal is 4 nats lower
    assert found["upper"] == pytest.approx(law.ppf(0.995), rel=0.002)
    assert found["crps"] == pytest.approx(crps(law.cdf, 6, -200, 200), abs=0.01)


@pytest.mark.parametrize("median", [False, True])
def test_prices_of_normal_logs_are_lognormal(median):
    law, one, normals = stats.lognorm(0.4, scale=np.e), np.ones((1, 1)), quantiles(stats.norm, 4000)
    found = scoring.of_log_mixture(one, 0.4 * one, np.array([4.0]), 0.05, normals, median=median)
    expected = {"log_score": law.logpdf(4), "pit": law.cdf(4), "upper": law.ppf(0.95)}
    expected["forecast"] = law.median() if median else law.mean()
    assert {name: found[name][0] for name in expected} == pytest.approx(expected)
    assert found["crps"] == pytest.approx(crps(law.cdf, 4, 0, 60), abs=1e-3)


@pytest.mark.parametrize("law", [stats.t(4), stats.gamma(4)], ids=["fat", "skewed"])
def test_the_kernel_density_follows_the_draws_and_integrates_to_one(law):
    def density(y):
        draws = np.repeat(quantiles(law, 2000), len(y), axis=1)
        return scoring.of_draws(draws, y, 0.05)["log_score"]

    y, grid = law.ppf([0.05, 0.5, 0.95]), np.linspace(-15, 25, 801)
    np.testing.assert_allclose(density(y), law.logpdf(y), atol=0.06)
    assert np.trapezoid(np.exp(density(grid)), grid) == pytest.approx(1, abs=0.005)


def test_an_outcome_beyond_the_draws_is_not_judged_by_the_kernel():
    found = scoring.of_draws(quantiles(stats.norm, 2000), np.array([-6.0]), 0.05)
    assert found["log_score"] == pytest.approx(stats.norm.logpdf(6), rel=0.02)


def test_one_enormous_draw_does_not_spoil_the_crps():
    draws, y = quantiles(stats.norm, 500), np.array([0.3])
    expected = scoring.of_draws(draws, y, 0.05)["crps"]
    draws[-1] = 1e30
    assert scoring.of_draws(draws, y, 0.05)["crps"] == expected


def test_the_garch_rival_is_that_of_arch():
    arch = pytest.importorskip("arch")
    shocks = arch.univariate.StudentsT(seed=0)
    truth = arch.univariate.ZeroMean(volatility=arch.univariate.GARCH(), distribution=shocks)
    x = truth.simulate([0.05, 0.1, 0.85, 6], 900)["data"].to_numpy()
    theirs = arch.arch_model(x, mean="Zero", dist="t").fit(last_obs=800, disp="off")
    variances = theirs.forecast(horizon=5).variance.iloc[-1].to_numpy()

    changes = np.insert(x / 100, [10, 850], np.nan)[:, None]
    fit = garch.estimate(changes[:801])
    np.testing.assert_allclose(np.ravel(fit[:4]) * [1e4, 1, 1, 1], theirs.params, rtol=0.01)
    shocks = garch.draw_shocks(fit.dof, 5, np.random.default_rng(0))
    paths = garch.paths(garch.updated(fit, changes[801:]), shocks, np.array([1, 5]))
    assert 1e4 * paths[1, 2].var() == pytest.approx(variances.sum(), rel=0.1)
    nu = theirs.params["nu"]
    law = stats.t(nu, 3, np.sqrt(variances[0] * (nu - 2) / nu) / 100)
    found = garch.scores(paths[0], fit.dof, np.array([3.0]), np.array([3.03]), 0.005)
    assert found["log_score"] == pytest.approx(law.logpdf(3.03), abs=0.01)
    assert law.cdf(found["lower"]) == pytest.approx(0.005, rel=0.02)

    grid = np.linspace(-0.3, 0.3, 301)
    wide = np.repeat(paths[1], len(grid), axis=1)
    later = garch.scores(wide, fit.dof, 0 * grid, grid, 0.05)
    below = integrate.cumulative_trapezoid(np.exp(later["log_score"]), grid, initial=0)
    np.testing.assert_allclose(below, later["pit"], atol=0.025)


def test_a_mixtures_median_ignores_a_path_that_explodes():
    mean, sd = np.linspace(-1, 1, 1000)[:, None], np.ones((1000, 1))
    mean[0], sd[0] = -1e4, 1e4
    found = scoring.of_mixture(mean, sd, np.zeros(1), 0.05, median=True)
    np.testing.assert_allclose(found["forecast"], 0, atol=0.01)
    np.testing.assert_allclose(found["upper"], 1.9, atol=0.05)


@pytest.mark.parametrize("wild", [1e25, np.inf, np.nan])
def test_a_few_paths_that_explode_or_overflow_leave_the_scores_of_the_rest(wild):
    rng, observed = np.random.default_rng(0), np.array([0.03])
    mean, sd = rng.normal(0, 0.03, (2000, 1)), np.full((2000, 1), 0.04)
    mean[:3] = sd[3:5] = wild
    exact = scoring.of_normal(0.0, 0.05, observed, 0.05)
    found = scoring.of_mixture(mean, sd, observed, 0.05, median=True)
    for name in ("crps", "log_score", "lower", "upper"):
        assert found[name] == pytest.approx(exact[name], rel=0.04)
    draws = rng.normal(0, 0.05, (2000, 1))
    draws[:3] = 1e25
    drawn = scoring.of_draws(draws, observed, 0.05, log_score=exact["log_score"])
    assert drawn["crps"] == pytest.approx(exact["crps"], rel=0.05)
