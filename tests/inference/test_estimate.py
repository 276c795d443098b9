import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import bayeskf as bk
from bayeskf.inference import estimation, nuts
from bayeskf.inference.objective import Objective
from bayeskf.inference.optimizer import Peak, curvature, search
from tests.cases import SPREAD, SURFACE, TRUTH


def loglik_of(fit):
    names = list(fit.cov.index)
    at = np.array([fit.params[name] for name in names])
    return at, lambda x: fit.model.loglik(fit.panel, dict(zip(names, x, strict=True)))


@pytest.mark.slow
def test_the_mle_is_the_maximum_and_its_covariance_the_inverse_hessian(best):
    at, loglik = loglik_of(best)
    se = np.sqrt(np.diag(best.cov))
    assert best.converged
    assert best.loglik == pytest.approx(loglik(at), abs=1e-8)
    assert np.abs(approx_fprime(at, loglik, 0.01 * se, centered=True) * se).max() < 1e-3
    expected = np.linalg.inv(-approx_hess(at, loglik, 0.01 * se))
    np.testing.assert_allclose(best.cov / np.outer(se, se), expected / np.outer(se, se), atol=2e-3)
    assert best.aic == 16 - 2 * best.loglik
    assert best.bic == pytest.approx(8 * np.log(best.panel.prices.count().sum()) - 2 * best.loglik)


def test_derived_quantities_have_delta_method_intervals(best):
    table, cov = best.summary(0.9), best.cov
    kappa, life = table.loc["kappa"], table.loc["half_life"]
    assert life["se"] == pytest.approx(np.log(2) / kappa["estimate"] ** 2 * kappa["se"], rel=1e-6)
    assert life["lower"] == pytest.approx(np.log(2) / kappa["upper"], rel=1e-6)
    gap = pd.Series({"mu_xi": 1, "mu_xi_star": -1}).reindex(cov.index, fill_value=0)
    row = table.loc["lambda_xi"]
    assert row["upper"] - row["estimate"] == pytest.approx(
        1.644854 * np.sqrt(gap @ cov @ gap), rel=1e-5
    )


def test_priors_do_not_touch_the_mle(best, panel):
    narrow = bk.SchwartzSmith(priors={"kappa": bk.Prior("Uniform", lower=5, upper=6)})
    assert bk.mle(narrow, panel).params == best.params


def test_the_map_is_the_mode_with_no_jacobian(panel):
    fit = bk.find_map(bk.SchwartzSmith(), panel)
    at, loglik = loglik_of(fit)
    priors = [
        stats.lognorm(1),
        stats.lognorm(0.6, scale=0.3),
        *(stats.norm(0, sd) for sd in (0.3, 0.25, 0.15)),
        stats.lognorm(0.6, scale=0.2),
        stats.uniform(-1, 2),
        stats.halfnorm(scale=0.05),
    ]

    def density(x):
        return loglik(x) + sum(prior.logpdf(value) for prior, value in zip(priors, x, strict=True))

    se = np.sqrt(np.diag(fit.cov))
    assert np.abs(approx_fprime(at, density, 0.01 * se, centered=True) * se).max() < 1e-3


def test_a_start_far_away_reaches_the_same_maximum(best, panel):
    fit = bk.mle(bk.SchwartzSmith(), panel, starts=1, start={"kappa": 8.0, "rho": -0.9})
    assert fit.loglik == pytest.approx(best.loglik, abs=1e-6)


def test_a_ridge_gets_no_standard_errors(panel):
    # With one constant maturity the two risk-neutral drifts only shift the level.
    front = bk.Panel.from_wide(panel.prices[["CL03"]], [0.25])
    with pytest.warns(bk.FitWarning) as caught:
        fit = bk.mle(bk.SchwartzSmith(), front)
    assert any("ridge" in str(x.message) for x in caught)
    assert not fit.converged
    flagged = fit.summary().loc[["lambda_chi", "mu_xi_star"]]
    assert (flagged["flag"] == "ridge").all()
    assert flagged[["se", "lower", "upper"]].isna().all(axis=None)
    assert not fit.forecast(2, seed=0).attrs["parameter_uncertainty"]


def test_an_indefinite_hessian_is_reported(panel):
    from bayeskf.inference.objective import Objective
    from bayeskf.inference.optimizer import Peak
    from bayeskf.inference.standard_errors import assess

    objective = Objective(bk.SchwartzSmith(), panel, "mle")
    z = objective.space.origin * 5  # where the likelihood is convex in error_sd
    found = assess(objective, Peak(z, objective(z)[0], True))
    assert not found.maximum
    assert np.isnan(found.approximation.cov.loc["error_sd", "error_sd"])


def test_results_cannot_be_changed(best):
    params, cov = best.params, best.cov
    params["kappa"] = cov.iloc[0, 0] = -1.0
    assert best.params["kappa"] > 0
    assert best.cov.iloc[0, 0] > 0
    with pytest.raises(AttributeError):
        best.loglik = 0.0
    assert "kappa" in repr(best)
    assert "<table" in best._repr_html_()


def test_clustered_errors_are_the_sandwich():
    panel = bk.example_panel(dates=150)  # one shock moves the whole curve, which Surface denies
    with pytest.warns(bk.FitWarning) as caught:
        plain = bk.mle(bk.Surface(), panel)
    assert any("cannot be trusted" in str(x.message) for x in caught)
    with warnings.catch_warnings(action="ignore", category=bk.FitWarning):
        robust = bk.mle(bk.Surface(), panel, standard_errors="clustered")
    names = list(plain.cov.dropna(how="all").index)
    bread = plain.cov.loc[names, names].to_numpy()

    def terms(x):
        params = plain.params | dict(zip(names, x, strict=True))
        return plain.model.filter(panel, params)["loglik"].to_numpy()

    at = np.array([plain.params[name] for name in names])
    scores = approx_fprime(at, terms, 1e-4 * np.sqrt(np.diag(bread)), centered=True)
    expected = bread @ scores.T @ scores @ bread
    np.testing.assert_allclose(np.diag(robust.cov.loc[names, names]), np.diag(expected), rtol=1e-3)
    assert any("clustered" in finding for finding in robust.diagnose().findings)


SEASON = {"season_cos": [0.03, 0.0], "season_sin": [-0.02, 0.01]}
RECOVERED = {
    "surface": (bk.Surface(), SURFACE),
    "spread": (bk.Spread(), SPREAD | {"kappa": 2.0, "alpha": 8.4, "error_sd": 0.03}),
    "ar": (bk.SchwartzSmith(errors=bk.Errors(ar=1)), TRUTH | {"error_ar": 0.8}),
    "season": (bk.SchwartzSmith(seasonal=bk.Seasonal(2)), TRUTH | SEASON),
}


@pytest.mark.sweep(quick=0, slow=1)
@pytest.mark.filterwarnings("ignore:.*spot path")
@pytest.mark.parametrize("name", RECOVERED)
def test_models_recover_their_parameters_both_ways(name):
    model, truth = RECOVERED[name]
    panel = model.simulate(bk.example_panel(dates=400, contracts=12), truth, seed=0)
    estimate = bk.mle(model, panel)
    post = bk.sample(model, panel, seed=0, progressbar=False)
    true = np.concatenate([np.ravel(truth[x]) for x in model.engine.parameter_set(panel).priors])
    for table, centre, spread in [
        (estimate.summary(), "estimate", "se"),
        (post.summary(), "mean", "sd"),
    ]:
        free = table.iloc[: len(true)]
        assert (np.abs(free[centre] - true) < 3.5 * free[spread]).all(), free
    for fit in (estimate, post):
        assert np.isfinite(fit.forecast(30, seed=0, draws=40)["price"]).all()
        assert np.isfinite(fit.states(seed=0, draws=8)["spot"]).all()
    # Surface's spot path strays from the curve even in its own simulations.
    assert [x for x in post.diagnose().findings if "spot path" not in x] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
@pytest.mark.parametrize("standard_errors", ["hessian", "clustered"])
def test_forecasts_leave_out_parameters_that_the_data_rule_out(standard_errors, best):
    short = bk.example_panel(dates=60, contracts=4)
    fit = bk.mle(best.model, short, standard_errors=standard_errors)
    post = bk.sample(best.model, short, seed=0, progressbar=False)
    ours, exact = (x.forecast(1, seed=0) for x in (fit, post))
    assert ours.attrs["parameter_uncertainty"]
    widths = [x["price"].std(["chain", "draw"]) for x in (ours, exact)]
    np.testing.assert_allclose(*widths, rtol=0.15)
    assert len(best._approximation.draws["kappa"]) == 1000  # none go where the approximation holds


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("drops", "doubted"), [([30, 30, 80], True), ([0.1, 30, 80], False), ([30, 30, 30], False)]
)
def test_a_lone_maximum_among_scattered_ones_is_doubted(drops, doubted, best, monkeypatch):
    def scattered(objective, starts, *rest):
        top = search(objective, 1, *rest)[0]
        lower = [Peak(top.z, top.value - drop, True) for drop in drops]
        return [top, *lower] if starts == 4 else lower  # further searches find no other

    monkeypatch.setattr(estimation, "search", scattered)
    fit = estimation.maximise(best.model, best.panel)
    assert any("several maxima" in doubt for doubt in fit.warnings) == doubted
    monkeypatch.setattr(nuts, "search", scattered)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        post = bk.sample(best.model, best.panel, draws=20, tune=20, seed=0, progressbar=False)
    assert any("several maxima" in doubt for doubt in post.warnings) == doubted
    assert ("several maxima" in str(caught[0].message)) == doubted  # before the chains' own


@pytest.mark.slow
def test_searches_that_disagree_are_followed_by_more_and_the_highest_mode_is_sampled(
    post, monkeypatch
):
    def low_at_first(objective, starts, *rest):
        top = search(objective, 1, *rest)[0]
        return (
            [Peak(top.z + np.nan, top.value - x, True) for x in (50, 70)] if starts == 4 else [top]
        )

    monkeypatch.setattr(nuts, "search", low_at_first)
    with pytest.warns(bk.FitWarning, match="several maxima"):
        found = bk.sample(post.model, post.panel, seed=0, progressbar=False)
    gap = (found.summary()["mean"] - post.summary()["mean"]) / post.summary()["sd"]
    assert gap.abs().max() < 0.2


@pytest.mark.parametrize("seed", range(5))
def test_the_curvature_at_a_kink_is_that_on_either_side(seed):
    """A mode can lie exactly where a spread's score meets its bound."""
    root, normal = np.split(np.random.default_rng(seed).normal(size=(7, 6)), [6])
    information = 100 * root @ root.T

    def density(z):
        across = normal[0] @ z
        return -z @ information @ z / 2 - abs(across), -information @ z - np.sign(across) * normal[
            0
        ]

    np.testing.assert_allclose(curvature(density, np.zeros(6)), information, atol=1e-6)


def test_a_search_is_not_restarted_where_a_prior_holds_it_near_a_bound():
    model = bk.GBM(priors={"sigma": bk.Prior("LogNormal", mu=-9, sigma=0.001)})
    objective = Objective(model, bk.example_panel(dates=30, contracts=3), "map")
    (peak,) = search(objective, 1, np.random.default_rng(0), None)
    assert peak.z[objective.space.owners == "sigma"] < -6
