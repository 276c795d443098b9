"""Results with no estimation: at given parameters, on another panel, and from the prior."""

import numpy as np
import pytest
from scipy import stats

import bayeskf as bk
from tests.cases import SPREAD, SURFACE, TRUTH, curve_case
from tests.curve.field.cases import case

FAMILIES = {
    "linear": curve_case("schwartz-smith"),
    "field": case(),
    "spread": (bk.Spread(), SPREAD),
    "surface": (bk.Surface(), SURFACE),
}


@pytest.fixture(scope="module")
def other():
    return bk.example_panel(dates=260, contracts=6).rows(200, None)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_gives_results_at_given_parameters(family, other, tmp_path):
    model, params = FAMILIES[family]
    fit = model.at(other, params)
    assert (fit.method, fit.loglik) == ("given", model.loglik(other, params))
    for name, value in params.items():
        np.testing.assert_array_equal(fit.params[name], value)
    table = fit.summary(robust=True)
    assert table.loc["kappa", "estimate"] == params["kappa"]
    assert table[["se", "robust_sd", "lower", "upper"]].isna().all(axis=None)
    assert "at given parameters" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    assert bk.load(tmp_path / "fit.nc").forecast(3, seed=0).identical(fit.forecast(3, seed=0))


def test_at_an_estimate_gives_what_the_estimate_does(best):
    given = best.model.at(best.panel, best.params)
    assert given.loglik == pytest.approx(best.loglik, abs=1e-9)
    expected = best.forecast(4, seed=0, parameter_uncertainty=False)
    assert given.forecast(4, seed=0).identical(expected)


def test_a_model_with_nothing_free_can_be_used(other):
    fit = bk.SchwartzSmith(priors=TRUTH).at(other, {})
    assert (fit.n_params, fit.params) == (0, TRUTH)
    assert fit.states(draws=3)["chi"].shape == (1, 3, len(other))


def test_bad_parameters_are_named(other):
    with pytest.raises(bk.ModelError, match="lacks 'kappa'"):
        bk.SchwartzSmith().at(other, {k: x for k, x in TRUTH.items() if k != "kappa"})
    with pytest.raises(bk.ModelError, match="likelihood is undefined"):
        bk.SchwartzSmith().at(other, TRUTH | {"error_sd": 0})


def test_an_estimate_applies_to_another_panel(best, other):
    moved = best.apply(other)
    assert (moved.panel, moved.loglik) == (other, best.model.loglik(other, best.params))
    assert moved.summary(robust=True).equals(best.summary(robust=True))
    assert moved.residuals().identical(best.model.at(other, best.params).residuals())


@pytest.mark.slow
def test_a_posterior_applies_to_another_panel_and_is_saved_so(post, other, tmp_path):
    post.apply(other).save(tmp_path / "fit.nc")
    moved = bk.load(tmp_path / "fit.nc")
    assert (moved.panel, moved._fitted_panel) == (other, post.panel)
    assert moved.summary().equals(post.summary())
    assert moved.idata["log_likelihood"]["y"].equals(post.idata["log_likelihood"]["y"])
    assert moved.residuals().identical(post.model.at(other, post.params).residuals())
    assert "applied to another panel" in repr(moved)
    assert moved.apply(post.panel).forecast(2, seed=0).identical(post.forecast(2, seed=0))


def test_parameters_that_were_not_fitted_enter_no_comparison(post, best, other):
    given = best.model.at(best.panel, best.params)
    for call in (
        lambda: bk.loo(post.apply(other)),
        lambda: bk.compare([best, given], "aic"),
        lambda: bk.lr_test(given, best),
        lambda: bk.bootstrap(best.apply(other)),
    ):
        with pytest.raises(bk.ModelError, match=r"came from at\(\) or apply\(\)"):
            call()


def test_parameters_that_would_change_their_meaning_are_not_applied():
    whole = bk.example_panel(dates=400, contracts=4)
    model, params = curve_case("schwartz-smith", bk.Errors(per_contract=True))
    with pytest.raises(bk.DataError, match="'error_sd' has a value for each of the contracts"):
        model.at(whole, params).apply(whole.sel(contracts=3))
    model, params = curve_case("mean-reverting")
    with pytest.raises(bk.ModelError, match="season's phase"):
        model.at(whole, params).apply(whole.rows(380, None))


def test_the_prior_predictive_is_the_prior_s(other):
    model = bk.GBM(priors={"mu": 0, "rate": 0, "error_sd": 1e-6})
    front = other.sel(contracts=1).rows(0, 2)
    groups = model.prior_predictive(front, draws=2000, seed=0)
    sigma, y = groups["prior"]["sigma"][0], groups["prior_predictive"]["y"][0, :, :, 0]
    assert stats.kstest(np.log(sigma / 0.3) / 0.6, "norm").pvalue > 0.01
    dt = front.steps[0]
    shocks = (y[:, 1] - y[:, 0] + sigma**2 * dt / 2) / (sigma * np.sqrt(dt))
    assert stats.kstest(shocks, "norm").pvalue > 0.01
    np.testing.assert_array_equal(groups["observed_data"]["y"], np.log(front.prices))


@pytest.mark.sweep
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_has_a_seeded_prior_predictive(family, other):
    first, second = (FAMILIES[family][0].prior_predictive(other, draws=4, seed=1) for _ in "12")
    assert first["prior_predictive"]["y"].shape == (1, 4, *first["observed_data"]["y"].shape)
    assert first["prior_predictive"]["y"].equals(second["prior_predictive"]["y"])
