"""Robust sds, and the warning that the usual ones are too small."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.sandwich_covariance import S_hac_simple
from statsmodels.tools.numdiff import approx_fprime

import bayeskf as bk
from bayeskf.evaluation.refit import refit
from bayeskf.inference.intervals import stretched
from bayeskf.inference.robust import chosen_lags, long_run_covariance
from tests.cases import TRUTH

pytestmark = pytest.mark.filterwarnings("ignore:The data depart from the model")
MODEL = bk.SchwartzSmith()


@pytest.fixture(scope="module")
def persistent():
    """A simulated panel whose errors last, which `MODEL` denies."""
    truth, like = (
        bk.SchwartzSmith(errors=bk.Errors(ar=1)),
        bk.example_panel(dates=400, contracts=12),
    )
    return truth.simulate(like, TRUTH | {"error_ar": 0.9}, seed=0)


@pytest.fixture(scope="module")
def fits(persistent):
    post = bk.sample(MODEL, persistent, draws=500, chains=2, cores=1, seed=0, progressbar=False)
    return {"mle": bk.mle(MODEL, persistent), "map": bk.find_map(MODEL, persistent), "nuts": post}


@given(st.integers(2, 40), st.integers(0, 39), st.integers(0, 1000))
def test_the_long_run_covariance_is_statsmodels(dates, lags, seed):
    series, lags = np.random.default_rng(seed).normal(size=(dates, 3)), lags % dates
    expected = S_hac_simple(series, lags)
    np.testing.assert_allclose(long_run_covariance(series, lags), expected, atol=1e-10)


def test_the_lags_grow_with_persistence():
    noise = np.random.default_rng(0).normal(size=(4000, 2))
    assert [chosen_lags(noise[:n]) for n in (3, 60, 4000)] == [0, 6, 20]
    lasting = pd.DataFrame(noise).ewm(alpha=0.1).mean().to_numpy()[100:]
    andrews = 1.1447 * (3900 * (2 * 0.9 / (1 - 0.9**2)) ** 2) ** (1 / 3)
    assert chosen_lags(lasting) == pytest.approx(andrews, rel=0.15)


@pytest.mark.parametrize("firm_prior", [False, True])
def test_hac_errors_are_the_sandwich(firm_prior, persistent, monkeypatch):
    monkeypatch.setattr("bayeskf.inference.robust.chosen_lags", lambda _: 25)
    priors = {name: bk.Prior("Flat") for name in ("lambda_chi", "mu_xi")}
    priors["mu_xi_star"] = bk.Prior("Normal", mu=0.01, sigma=0.002)
    fixed = {name: TRUTH[name] for name in ("kappa", "sigma_chi", "sigma_xi", "rho", "error_sd")}
    model = bk.SchwartzSmith(priors=priors | fixed) if firm_prior else MODEL
    method = bk.find_map if firm_prior else bk.mle
    plain, hac = (method(model, persistent, standard_errors=x) for x in ("hessian", "hac"))
    names, bread = list(plain.cov.index), plain.cov.to_numpy()

    def terms(x):
        params = plain.params | dict(zip(names, x, strict=True))
        return model.filter(persistent, params)["loglik"].to_numpy()

    at = np.array([plain.params[name] for name in names])
    scores = approx_fprime(at, terms, 1e-4 * np.sqrt(np.diag(bread)), centered=True)
    prior = np.diag([firm_prior * (name == "mu_xi_star") / 0.002**2 for name in names])
    sandwich = bread @ (S_hac_simple(scores - scores.mean(axis=0), 25) + prior) @ bread
    expected = np.maximum(np.diag(sandwich), np.diag(bread))
    np.testing.assert_allclose(np.diag(hac.cov), expected, rtol=1e-3)
    assert np.linalg.eigvalsh(hac.cov)[0] > 0
    np.testing.assert_allclose(plain.summary(robust=True)["robust_sd"], hac.summary()["se"])
    assert not hac.warnings


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mle", "map", "nuts"])
def test_a_wrong_model_warns_and_its_intervals_widen(method, fits):
    fit = fits[method]
    plain, robust = fit.summary(), fit.summary(robust=True)
    factor = robust["robust_sd"] / plain.iloc[:, 1]
    assert list(robust.columns.drop("robust_sd")) == list(plain.columns)
    assert (factor >= 1).all()
    assert (robust["lower"] <= plain["lower"]).all()
    widths = [x["upper"] - x["lower"] for x in (robust, plain)]
    np.testing.assert_allclose(widths[0] / widths[1], factor, rtol=0.1)
    assert factor["half_life"] == pytest.approx(factor["kappa"])
    (warning,) = (x for x in fit.warnings if "robust=True" in x)
    assert f"error_sd ({factor['error_sd']:.1f} times)" in warning
    assert "mu_xi (" not in warning
    sharp, expected = ["kappa", "error_sd", "mu_xi_star"], fits["mle"].summary(robust=True)
    np.testing.assert_allclose(robust["robust_sd"][sharp], expected["robust_sd"][sharp], rtol=0.15)


def test_the_warning_is_raised(persistent):
    with pytest.warns(bk.FitWarning, match=r"too narrow: those of .*kappa \(\d.\d times\)"):
        bk.mle(MODEL, persistent)


def test_the_true_model_is_quiet(best, post):
    for fit in (best, post):
        table = fit.summary(robust=True)
        assert (table["robust_sd"] < 2 * table.iloc[:, 1]).all()
        assert not fit.warnings


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["mle", "map", "nuts"])
def test_saved_fits_keep_their_robust_sds_or_find_them_again(method, fits, tmp_path):
    fit = fits[method]
    fit.save(tmp_path / "fit.nc")
    expected = fit.summary(robust=True)
    assert bk.load(tmp_path / "fit.nc").summary(robust=True).equals(expected)
    if method == "nuts":
        older = replace(fit, _stored_widening=None)
    else:
        older = replace(fit, _approximation=fit._approximation._replace(robust_sd=None))
    later = bk.example_panel(dates=420, contracts=12).rows(400, None)
    found = older.extend(later).summary(robust=True)
    np.testing.assert_allclose(found["robust_sd"], expected["robust_sd"], rtol=0.02)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["estimate-1.nc", "posterior-1.nc", "posterior-2.nc"])
def test_fits_saved_without_them_have_robust_sds(name):
    table = bk.load(Path(__file__).parent / "stored" / name).summary(robust=True)
    factor = table["robust_sd"] / table.iloc[:, 1]
    assert factor.isna().equals(table.iloc[:, 1].isna())
    assert factor.dropna().between(1, 2).all()
    assert factor.max() > 1


def test_a_short_panel_with_an_estimate_near_its_bound_raises_no_alarm():
    fit = bk.mle(MODEL, MODEL.simulate(bk.example_panel(dates=60, contracts=6), TRUTH, seed=83))
    rho = fit.summary(robust=True).loc["rho"]
    assert rho["robust_sd"] > 2 * rho["se"] > 1 - rho["estimate"]
    assert not fit.warnings


def test_a_refit_skips_the_scores(panel):
    assert refit(MODEL, panel, "mle", 0, {"starts": 1})._approximation.robust_sd is None


@given(
    st.sampled_from([(-1, 1), (0, np.inf), (-np.inf, 1), (-np.inf, np.inf)]),
    st.lists(st.floats(0.01, 0.99), min_size=3, max_size=3),
    st.floats(1, 30),
)
def test_a_stretched_interval_holds_the_first_and_keeps_its_bounds(bounds, points, factor):
    low, centre, high = sorted(points)
    ends = stretched(np.array([low, high]), np.array(centre), np.array(factor), np.array(bounds))
    assert bounds[0] <= ends[0] <= low + 1e-12
    assert high - 1e-12 <= ends[1] <= bounds[1]


def test_bad_options_are_named(best, post):
    with pytest.raises(bk.ModelError, match="'clustered' or 'hac', not 'HAC'"):
        bk.mle(MODEL, best.panel, standard_errors="HAC")
    for fit in (best, post):
        with pytest.raises(bk.ModelError, match="robust must be"):
            fit.summary(robust="yes")
