"""Predictive laws, simulations and forecasts, against the references and against each other."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayeskf as bk
from bayeskf.core.cells import Cells
from bayeskf.curve.field import mixtures
from tests.curve.field.cases import case, ragged, random_panel
from tests.reference.field import BruteForce, DenseField

PATHS = 20_000


def assert_normal(draws, mean, cov):
    """Check the whitened draws' means and covariances, to five standard errors."""
    z = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean).T)
    assert_allclose(z.mean(axis=1), 0, atol=5 / np.sqrt(len(draws)))
    assert_allclose(np.cov(z), np.eye(len(z)), atol=5 * np.sqrt(2 / len(draws)))


def continued(panel, whole):
    """Return the panel followed by the later dates of the whole, without their quotes."""
    later = pd.DataFrame(whole.grid.maturities, whole.dates, whole.contracts).iloc[len(panel) :]
    return panel.ahead(len(later), later)


def two_students(method, x, variances, dof):
    """Return the cdf or the pdf of a sum of two Student variables, by convolution."""
    first, second = (
        stats.t(v, scale=np.sqrt(s * (v - 2) / v)) for s, v in zip(variances, dof, strict=True)
    )
    edges = [-np.inf, min(x, 0), max(x, 0), np.inf]
    return sum(
        integrate.quad(
            lambda u: getattr(first, method)(x - u) * second.pdf(u), *ends, epsabs=0, epsrel=1e-8
        )[0]
        for ends in pairwise(edges)
    )


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("x", "variances", "dof"),
    [(0.4, (1, 0.5), (7, 4)), (-25, (1, 0.2), (9, 2.5)), (-6, (0.01, 1), (2.2, 80))],
)
def test_the_sum_of_two_student_variables(x, variances, dof):
    arguments = np.array(x), np.array(variances), np.array(dof)
    assert_allclose(
        mixtures.probability_below(*arguments), two_students("cdf", x, variances, dof), 1e-4
    )
    assert_allclose(
        np.exp(mixtures.log_density(*arguments)), two_students("pdf", x, variances, dof), 1e-4
    )


@pytest.mark.parametrize("shocks", ["normal", "front"])
def test_residuals_equal_the_filter_of_every_contract(shocks):
    panel, (model, p) = ragged(), case(shocks=shocks)
    found, dof = model.engine.residuals.at(panel, p), np.array([7, 4])
    for t, (columns, e, F, moved) in BruteForce(model, panel, p).laws.items():
        assert_allclose(found["innovation"][t, columns], e, atol=1e-8)
        assert_allclose(found["innovation_sd"][t, columns], np.sqrt(np.diag(F)))
        pit = stats.norm.cdf(e, scale=np.sqrt(np.diag(F)))
        if shocks == "normal" or t == 1:
            whitened = np.linalg.solve(np.linalg.cholesky(F), e)
            assert_allclose(found["standardized"][t, columns], whitened, atol=1e-6)
        else:
            pit = mixtures.probability_below(
                e, abs(np.array([np.diag(moved), np.diag(F - moved)])), dof
            )
        assert_allclose(found["pit"][t, columns], pit, atol=1e-7)
    assert all((np.isnan(x) == np.isnan(panel.grid.prices)).all() for x in found.values())


def test_simulated_panels_have_uniform_pits_and_normal_residuals():
    model, p = case(shocks="front")
    panel = model.simulate(bk.example_panel(dates=4000, contracts=5), p, seed=0)
    found = {name: x[1:] for name, x in model.engine.residuals.at(panel, p).items()}
    for pit in found["pit"].T:
        assert stats.kstest(pit, "uniform", nan_policy="omit").pvalue > 1e-3
    z = found["standardized"][~np.isnan(found["standardized"]).any(axis=1)]
    assert_normal(z, 0, np.eye(5))
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3


@pytest.mark.slow
def test_the_score_of_simulated_panels_has_mean_zero():
    """That holds only if the simulation's law is the likelihood's."""
    model, p = case(shocks="front", initial=([0, 4], 0.05 * np.eye(2)))
    (prepared, tables), op = model.engine.tables_at(ragged(), p), model.engine.likelihood()
    rng, run, scores = np.random.default_rng(0), op.runner(), []
    constants = model.engine.tables_at(ragged(), p | {"factor_dof": 7.0001, "error_dof": 4.0001})[
        1
    ].constants
    for _ in range(3000):
        grads = run(
            tables, prepared.data._replace(y=op.simulate(tables, prepared.data, rng)), True
        )[1]
        tails = grads.dof + (grads.constants * (constants - tables.constants)).sum(axis=1) / 1e-4
        sums = [(x * g).sum() for x, g in zip(tables, grads, strict=True)]
        scores.append([*tails, *grads.feedback.ravel(), sums[0], *sums[2:7], sums[10]])
    assert abs(stats.ttest_1samp(scores, 0).statistic).max() < 4


def test_state_draws_follow_the_joint_gaussian():
    panel, (model, p) = ragged(), case(shocks="normal", initial=([0, 4], np.eye(2)))
    drawn = model.engine.states.draws(panel, model.engine.values(panel, p), PATHS, 0)
    dense, x = DenseField(model, panel, p), np.stack([drawn["chi"], drawn["xi"]], axis=2)
    assert_normal(x.reshape(PATHS, -1), *dense.given(np.arange(2 * len(panel)), dense.quoted()))


@pytest.mark.parametrize("rolling", [True, False])
def test_forecasts_follow_the_joint_gaussian(rolling):
    whole = random_panel(4, rolling=rolling)
    (model, p), panel = case(shocks="normal", harmonics=2 * rolling), whole.rows(0, 9)
    ahead, values = continued(panel, whole), model.engine.values(panel, p)
    drawn, dense = (
        model.engine.forecasts.paths(panel, ahead, values, PATHS, 0),
        DenseField(model, ahead, p),
    )
    later = np.arange(len(ahead))[:, None] >= 9
    mean, cov = dense.given(np.r_[dense.cells(later), 2 * len(ahead) - 1], dense.quoted())
    assert_normal(np.c_[np.log(drawn["price"]).reshape(PATHS, -1), drawn["xi"][:, -1]], mean, cov)

    weights = np.array([[0, 1, 0, 0], [0, 1, -1, 0.0]])
    centre, sd = model.engine.forecasts.mixture(panel, ahead, values, PATHS, 0, weights)[:2]
    for step in range(5):
        own = slice(4 * step, 4 * step + 4)
        variance = np.diag(weights @ cov[own, own] @ weights.T)
        assert_allclose(
            (centre[:, step].mean(axis=0) - weights @ mean[own]) / variance**0.5, 0, atol=0.04
        )
        assert_allclose(
            centre[:, step].var(axis=0) + (sd[:, step] ** 2).mean(axis=0), variance, 0.05
        )


@pytest.mark.sweep
@pytest.mark.parametrize("rolling", [True, False])
def test_other_maturities_follow_the_joint_gaussian(rolling):
    """Nearer than any contract, between two, and further than any, over several rolls."""
    whole = random_panel(4, rolling=rolling)
    (model, p), panel = case(shocks="normal", harmonics=2 * rolling), whole.rows(0, 9)
    ahead = continued(panel, whole)
    years = np.tile(np.array([1, 50, 53, 170, 600]) / 365, (5, 1))
    other = Cells(years, ahead.grid.times[9:, None] + years * 365 / 365.25)
    drawn = model.engine.forecasts.paths(
        panel, ahead, model.engine.values(panel, p), PATHS, 0, other
    )

    names = {f"extra {k}": tau for k, tau in enumerate(years[0])}
    years_to_expiry = pd.DataFrame(ahead.grid.maturities, ahead.dates, ahead.contracts)
    prices = ahead.prices.assign(**dict.fromkeys(names, np.nan))
    wide = bk.Panel.from_wide(prices.fillna(1), years_to_expiry.assign(**names), dt="calendar")
    wide = wide.with_prices(prices[wide.contracts])
    dense = DenseField(model, wide, p, all_rolling=rolling)
    wanted = (np.arange(len(ahead))[:, None] >= 9) & wide.contracts.isin(names)
    assert_normal(
        np.log(drawn["price"]).reshape(PATHS, -1), *dense.given(dense.cells(wanted), dense.quoted())
    )


@pytest.mark.slow
def test_student_forecasts_start_from_todays_volatility():
    model, p = case(shocks="front")
    whole = model.simulate(bk.example_panel(dates=80, contracts=4), p, seed=3)
    shaken = (
        whole.grid.prices * np.exp(0.08 * (np.arange(80) > 70) * (-1) ** np.arange(80))[:, None]
    )
    whole = whole.with_prices(shaken)
    panel, (_, e, F, moved) = whole.rows(0, 79), BruteForce(model, whole, p).laws[79]
    ahead, values = continued(panel, whole), model.engine.values(panel, p)
    drawn = model.engine.forecasts.paths(panel, ahead, values, PATHS, 0)
    assert drawn["xi_volatility"].min() > 1.2 * p["sigma_xi"]
    weights, mean = np.array([[0, 1, 0, 0], [1, -1, 0, 0.0]]), np.log(shaken[79]) - e
    centre, sd = (
        x[:, 0] for x in model.engine.forecasts.mixture(panel, ahead, values, PATHS, 0, weights)[:2]
    )
    for k, w in enumerate(weights):
        law = np.array([w @ moved @ w, w @ (F - moved) @ w]), np.array([7, 4])
        pit = mixtures.probability_below((np.log(drawn["price"][:, 0]) - mean) @ w, *law)
        assert stats.kstest(pit, "uniform").pvalue > 1e-3
        x = np.sqrt(w @ F @ w) * np.array([0, 1, 4])
        density = stats.norm.pdf(w @ mean + x[:, None], centre[:, k], sd[:, k]).mean(axis=1)
        assert_allclose(np.log(density), mixtures.log_density(x, *law), atol=0.02)


@pytest.mark.sweep
@pytest.mark.parametrize("shocks", ["normal", "moving"])
def test_one_step_replicates_come_from_the_law_whose_density_is_given(shocks):
    panel, (model, p) = random_panel(5, missing=0, dates=4), case(shocks=shocks)
    values = {name: np.repeat(x, 1500, axis=0) for name, x in model.engine.values(panel, p).items()}
    drawn, density = (
        x[:, -1] for x in model.engine.residuals.replicates(panel, values, np.random.default_rng(0))
    )
    _, e, F, moved = BruteForce(model, panel, p).laws[3]
    deviation = drawn - np.log(panel.grid.prices[-1]) + e
    if shocks == "normal":  # each is given the nearer quotes too
        root = np.linalg.cholesky(F)
        z, sd = np.linalg.solve(root, e), np.diag(root)
        pit, expected = stats.norm.cdf((deviation - e) / sd + z), stats.norm.logpdf(z) - np.log(sd)
    else:
        law = np.array([np.diag(moved), np.diag(F - moved)]), np.array([7, 4])
        pit, expected = mixtures.probability_below(deviation, *law), mixtures.log_density(e, *law)
    assert_allclose(density[0], expected, atol=1e-6)
    assert stats.kstest(pit, "uniform").pvalue.min() > 1e-3


def test_constant_maturities_of_a_rolling_panel_are_read_off_its_field():
    """As many maturities as columns must mean what any other number of them does."""
    panel, (model, p) = bk.example_panel(dates=60, contracts=3), case()
    years, values = [0.1, 0.2, 0.3], model.engine.values(panel, p)
    imposed = panel.ahead(30, years)
    other = Cells(imposed.grid.maturities[60:], imposed.grid.expiries[60:])
    expected = model.engine.forecasts.paths(panel, panel.ahead(30), values, 50, 0, other)["price"]
    assert_allclose(model.engine.forecasts.paths(panel, imposed, values, 50, 0)["price"], expected)
    assert model.engine.forecasts.mixture(panel, imposed, values, 50, 0, np.eye(3)) is None
