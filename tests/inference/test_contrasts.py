"""Differences between fits of simulated panels, and fits from a user's own draws."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from statsmodels.stats.sandwich_covariance import S_hac_simple

import bayeskf as bk
from bayeskf.compat import group_of
from bayeskf.core.graphs.functions import INTERPRETED
from bayeskf.data.example import EXAMPLE_PARAMS

LIKE = bk.example_panel(dates=200, contracts=3)
DRIFT = bk.SchwartzSmith(priors={k: x for k, x in EXAMPLE_PARAMS.items() if k != "mu_xi_star"})


def drawn(seed, shape=(4, 500), **given):
    draws = 0.01 * np.random.default_rng(seed).standard_normal(shape)
    return bk.Posterior.from_draws(DRIFT, LIKE, {"mu_xi_star": draws} | given)


@pytest.mark.slow
def test_the_robust_difference_is_the_sandwich_of_both_scores():
    """Both panels have the same AR(1) errors in part, which the fitted model lacks."""
    truth = bk.SchwartzSmith(errors=bk.Errors(ar=1))
    one, other = (
        np.log(truth.simulate(LIKE, EXAMPLE_PARAMS | {"error_ar": 0.7}, seed=k).prices)
        for k in (0, 1)
    )
    panels = [LIKE.with_prices(np.exp(x)) for x in (one, 0.8 * one + 0.2 * other)]
    with pytest.warns(bk.FitWarning):
        fits = [bk.mle(DRIFT, x, starts=1) for x in panels]
    influences = []
    for fit in fits:
        low, mid, high = (
            DRIFT.at(fit.panel, {"mu_xi_star": fit.params["mu_xi_star"] + h}).pointwise_loglik()
            for h in (-0.01, 0, 0.01)
        )
        influences.append((high - low) / 0.02 / ((2 * mid - high - low).sum() / 1e-4))
    plain, robust = (bk.contrast(*fits, "mu_xi_star", x).iloc[0] for x in (False, True))
    sandwich = S_hac_simple((influences[0] - influences[1]).to_numpy(), nlags=20).item()
    np.testing.assert_allclose(robust["sd"], np.sqrt(sandwich), rtol=0.02)
    np.testing.assert_allclose(plain["sd"], np.sqrt(sum(x.cov.iloc[0, 0] for x in fits)), rtol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
def test_periods_share_no_score_and_a_half_life_follows_its_speed():
    fits = [bk.mle(bk.SchwartzSmith(), x, starts=1) for x in (LIKE.rows(0, 99), LIKE.rows(99, 200))]
    table = bk.contrast(*fits, ["kappa", "half_life", "mu_xi"], robust=True)
    sds = [x.summary(robust=True)["robust_sd"]["mu_xi"] for x in fits]
    np.testing.assert_allclose(table["sd"]["mu_xi"], np.hypot(*sds), rtol=0.02)
    assert abs(table["p_positive"][["kappa", "half_life"]].sum() - 1) < 0.01
    other = bk.mle(bk.SchwartzSmith(errors=bk.Errors(ar=1)), LIKE, starts=1)
    with pytest.warns(bk.FitWarning, match="from different models"):
        bk.contrast(fits[0], other, "half_life")


@pytest.mark.slow
def test_separate_fits_with_one_seed_are_not_paired():
    panels = [DRIFT.simulate(LIKE.rows(0, 20), EXAMPLE_PARAMS, seed=k) for k in (0, 1)]
    fits = [bk.sample(DRIFT, x, seed=1, progressbar=False) for x in panels]
    table, sds = bk.contrast(*fits, "mu_xi_star"), [x._values["mu_xi_star"].std() for x in fits]
    np.testing.assert_allclose(table["sd"], np.hypot(*sds), rtol=0.02)
    with pytest.raises(bk.ModelError, match="draws from one run"):
        bk.contrast(*fits, "mu_xi_star", paired=True)


@pytest.mark.slow
def test_a_users_draws_are_paired():
    a = drawn(0)
    b = drawn(0, mu_xi_star=a._values["mu_xi_star"].reshape(4, -1) + 0.001)
    with pytest.warns(bk.FitWarning, match="pairing them matters"):
        assert bk.contrast(b, a, "mu_xi_star")["p_positive"].item() == 1
    assert bk.contrast(b, a, "mu_xi_star", paired=False)["p_positive"].item() < 0.6
    for arguments, message in [
        (("mu_xi_star", True), "with bk.Pooled"),
        (("kappa",), "is fixed in a"),
        (("mu_star",), "Did you mean"),
    ]:
        with pytest.raises(bk.ModelError, match=message):
            bk.contrast(a, b, *arguments)


@pytest.mark.slow
def test_months_differ_the_short_way_round():
    model = bk.SchwartzSmith(seasonal=bk.Seasonal(1), priors=EXAMPLE_PARAMS)
    fits = []
    for seed, month in enumerate([0.5, 11.5]):
        angle = (month + np.random.default_rng(seed).normal(0, 0.3, (4, 500))) * np.pi / 6
        draws = {"season_cos": np.cos(angle) / 50, "season_sin": np.sin(angle) / 50}
        fits.append(bk.Posterior.from_draws(model, LIKE, draws))
    assert abs(bk.contrast(*fits, "season_peak_month")["mean"].item() - 1) < 0.05


@pytest.mark.slow
def test_observe_gives_default_priors_and_from_draws_reads_them():
    model = bk.SchwartzSmith(long_term="mean_reverting", errors=bk.Errors(per_contract=True))
    panel = LIKE.rows(0, 10)
    with pm.Model() as own:
        kappa = pm.LogNormal("kappa", 0, 1)
        model.observe("oil", panel, {"kappa": kappa})
    whole = model.build(panel)
    names = [x.name.removeprefix("oil_") for x in own.free_RVs]
    assert names == [x.name for x in whole.free_RVs]
    point = 0.1 * np.arange(len(names))
    ours, theirs = (
        x.compile_logp(x.free_RVs, mode=INTERPRETED)(
            {v.name: np.full((3,) * v.ndim, a) for v, a in zip(x.value_vars, point, strict=True)}
        )
        for x in (own, whole)
    )
    np.testing.assert_allclose(ours, theirs)
    compiling = {"compile_kwargs": {"mode": INTERPRETED}, "random_seed": 0}
    prior = pm.sample_prior_predictive(8, own, [x.name for x in own.free_RVs], **compiling)
    draws = group_of(prior, "prior")
    with pytest.raises(bk.ModelError, match="Pass name= as one of 'oil'"):
        bk.Posterior.from_draws(model, panel, draws)
    with pytest.warns(bk.FitWarning, match="effective sample size"):
        fit = bk.Posterior.from_draws(model, panel, draws.isel(oil_contract=[2, 0, 1]), name="oil")
    np.testing.assert_array_equal(fit._values["error_sd"], draws["oil_error_sd"][0])
    np.testing.assert_array_equal(fit._values["kappa"], draws["kappa"][0])


@pytest.mark.slow
def test_a_posterior_comes_back_from_its_draws(post, tmp_path):
    fit = bk.Posterior.from_draws(post.model, post.panel, post.idata)
    fit.save(tmp_path / "fit.nc")
    back = bk.load(tmp_path / "fit.nc")
    assert back.summary().equals(post.summary())
    assert back.forecast(3, seed=0, draws=8).identical(post.forecast(3, seed=0, draws=8))
    with pytest.raises(bk.ModelError, match="own priors"):
        bk.evidence(back)


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({}, "lacks 'mu_xi_star'"),
        ([0.1], "must be what pm.sample returns"),
        ({"mu_xi_star": np.zeros(5)}, r"need the axes \(chain, draw\)"),
        ({"mu_xi_star": np.zeros((2, 5, 3))}, "select this panel's"),
        ({"mu_xi_star": np.full((2, 5), np.nan)}, "must be finite"),
        ({"mu_xi_star": np.zeros((2, 5)), "kappa": np.ones((2, 6))}, "one shape"),
        ({"mu_xi_star": np.zeros((2, 5)), "kappa": np.full((2, 5), 9.0)}, "'kappa' is fixed"),
        (xr.Dataset({"mu_xi_star": ("sample", np.zeros(5))}), "needs dimensions"),
    ],
)
def test_bad_draws(draws, message):
    with pytest.raises(bk.ModelError, match=message):
        bk.Posterior.from_draws(DRIFT, LIKE, draws)
