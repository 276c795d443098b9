"""The evidence against quadrature, and what Bayes factors must not depend on."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import bayeskf as bk
from bayeskf import compat
from tests.cases import CURVES, TRUTH, without

PANEL = bk.example_panel(dates=40, contracts=3)
GBM = {"mu": 0.1, "sigma": 0.3, "rate": 0.04, "error_sd": 0.01}


def sampled(model, panel, **options):
    with warnings.catch_warnings(action="ignore", category=bk.FitWarning):
        return bk.sample(model, panel, **{"seed": 1, "cores": 1, "progressbar": False} | options)


def holding(params, *free, **priors):
    """Return ``priors=`` that fixes all the other parameters."""
    return {k: x for k, x in params.items() if k not in free} | priors


def terms_at(model, panel, **varying):
    count = len(next(iter(varying.values())))
    fixed = model.engine.parameter_set(panel).fixed
    values = {k: np.broadcast_to(x, (count, *x.shape)) for k, x in fixed.items()}
    return model.engine.pointwise(panel, values | varying)


def nodes(*ranges, n=80):
    """Return Gauss-Legendre nodes for each range, and the log weights of their product."""
    rules = map(np.polynomial.legendre.leggauss, np.broadcast_to(n, len(ranges)))
    pairs = list(zip(ranges, rules, strict=True))
    points = np.meshgrid(*(a + (b - a) * (x + 1) / 2 for (a, b), (x, _) in pairs))
    weights = np.meshgrid(*(np.log(w * (b - a) / 2) for (a, b), (_, w) in pairs))
    return *(axis.ravel() for axis in points), sum(weights).ravel()


def assert_equals_quadrature(model, panel, log_weights, **varying):
    """``log_weights`` include the prior's density."""
    found, terms = bk.evidence(sampled(model, panel)), terms_at(model, panel, **varying)
    whole, first = (
        logsumexp(x.sum(axis=1) + log_weights) for x in (terms, terms[:, : found.given])
    )
    assert abs(found.log_evidence - whole) < 4 * found.se < 0.1
    assert abs(found.conditional_log_evidence - (whole - first)) < 4 * found.conditional_se < 0.15
    return found


def test_one_parameter_that_may_be_zero():
    model = bk.GBM(priors=holding(GBM, "error_sd"))
    log_sd, weights = nodes((-12, -1), n=600)
    weights += log_sd + stats.halfnorm(scale=0.05).logpdf(np.exp(log_sd))
    found = assert_equals_quadrature(model, PANEL, weights, error_sd=np.exp(log_sd))
    assert (found.given, found.warnings) == (1, ())


@pytest.mark.slow
def test_two_parameters_with_a_truncated_prior():
    priors = {
        "sigma": bk.Prior("Normal", mu=0, sigma=0.4),
        "rate": bk.Prior("Laplace", mu=0, b=0.1),
    }
    sigma, rate, weights = nodes((0, 2), (-1, 1), n=200)
    weights += stats.halfnorm(scale=0.4).logpdf(sigma) + stats.laplace(0, 0.1).logpdf(rate)
    model = bk.GBM(priors=GBM | priors | {"error_sd": 0.03})
    assert_equals_quadrature(model, PANEL, weights, sigma=sigma, rate=rate)


@pytest.mark.slow
@pytest.mark.parametrize("medians", [(0.0, 0.0), (1.0, 0.0)])
def test_ordered_speeds(medians):
    truth = CURVES["three-factor"][2] | {"error_sd": 0.02}
    model = bk.NFactor(priors=truth | {"kappa": bk.Prior("LogNormal", mu=medians, sigma=1)})
    slow, gap, weights = nodes((-6, 5), (0, 8))
    weights += stats.norm(medians[0]).logpdf(slow) + stats.norm(medians[1]).logpdf(slow + gap)
    weights -= stats.norm.logcdf((medians[1] - medians[0]) / np.sqrt(2))
    panel = model.simulate(PANEL, truth, seed=0)
    assert_equals_quadrature(model, panel, weights, kappa=np.exp([slow, slow + gap]).T)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")  # chains are slow where the range closes
def test_a_prior_whose_range_another_parameter_limits_and_can_empty():
    truth = TRUTH | {"gamma": 0.7, "mu_xi": 2.8, "mu_xi_star": 2.8, "error_sd": 0.01, "kappa": 4.0}
    priors = holding(truth, "kappa", gamma=bk.Prior("Uniform", lower=0.6, upper=1.0))
    model = bk.SchwartzSmith(long_term="mean_reverting", priors=priors)
    log_kappa, share, weights = nodes((np.log(0.6), 4), (0, 1), n=(900, 60))
    weights += stats.norm.logpdf(log_kappa) - stats.norm.logsf(np.log(0.6))
    kappa, panel = np.exp(log_kappa), model.simulate(PANEL, truth, seed=0)
    gamma = 0.6 + share * (np.minimum(kappa, 1) - 0.6)
    assert_equals_quadrature(model, panel, weights, kappa=kappa, gamma=gamma)


@pytest.mark.slow
@pytest.mark.parametrize("lower", [-1, -0.2])
def test_both_signs_of_the_error_loadings_count(lower):
    errors = bk.Errors(per_contract=True, correlation="factor")
    truth = GBM | {"sigma": 0.02, "error_loading": np.array([0.8, 0.7])}
    prior = bk.Prior("Uniform", lower=lower, upper=1)
    model = bk.GBM(errors=errors, priors=truth | {"error_loading": prior})
    *loadings, weights = nodes((lower, 1), (lower, 1))
    panel = model.simulate(PANEL.sel(contracts=2), truth, seed=0)
    weights -= 2 * np.log(1 - lower)
    assert_equals_quadrature(model, panel, weights, error_loading=np.transpose(loadings))


@pytest.mark.slow
@pytest.mark.parametrize("prior_mean", [0.0, 0.5])
def test_every_turn_of_the_phase_counts(prior_mean):
    truth = CURVES["nelson-siegel"][2] | {"error_sd": 0.002, "drift_amplitude": [2.0, -1.5, 1.0]}
    prior = bk.Prior("Normal", mu=prior_mean, sigma=2)
    model = bk.NelsonSiegel(
        seasonal_drift=True, priors=holding(truth, "drift_phase", drift_amplitude=prior)
    )
    frame = pd.DataFrame(50.0, pd.date_range("2020-01-31", periods=24, freq="ME"), list("ABCD"))
    panel = model.simulate(bk.Panel.from_wide(frame, [0.1, 0.5, 1, 3], dt=1 / 12), truth, seed=0)
    # At each phase the log density is quadratic in the amplitudes, so their integral is exact.
    points = np.random.default_rng(0).normal(size=(10, 3))
    design = np.c_[np.ones(10), points, (points[:, :, None] * points[:, None]).reshape(10, 9)]
    phases, logs = np.linspace(0, 2 * np.pi, 400, endpoint=False), []
    varying = {"drift_phase": phases.repeat(10), "drift_amplitude": np.tile(points, (400, 1))}
    for row in terms_at(model, panel, **varying).sum(axis=1).reshape(400, 10):
        row = row + stats.norm(prior_mean, 2).logpdf(points).sum(axis=1)
        (c,), b, A = np.split(np.linalg.lstsq(design, row)[0], [1, 4])
        H = -2 * A.reshape(3, 3)
        logs.append(c + b @ np.linalg.solve(H, b) / 2 - np.linalg.slogdet(H / 2 / np.pi)[1] / 2)
    wrapped = stats.norm(0, 3).pdf(phases + 2 * np.pi * np.arange(-6, 6)[:, None]).sum(axis=0)
    found = bk.evidence(sampled(model, panel))
    expected = logsumexp(logs, b=wrapped * 2 * np.pi / 400)
    assert abs(found.log_evidence - expected) < 4 * found.se < 0.1


@pytest.mark.slow
def test_a_rule_whose_prior_reaches_outside_the_domain_is_normalised():
    class Mine(bk.GBM):
        def parameters(self):
            mu, _, rate = super().parameters()
            prior = bk.Prior("Normal", mu=0.1, sigma=0.4)
            return [mu, bk.Parameter("sigma", lambda p, level: prior, bk.Interval(0), 0.3), rate]

    sigma, weights = nodes((0, 2), n=300)
    weights += stats.truncnorm(-0.25, np.inf, 0.1, 0.4).logpdf(sigma)
    assert_equals_quadrature(Mine(priors=holding(GBM, "sigma")), PANEL, weights, sigma=sigma)


@pytest.fixture(scope="module")
def post():
    return sampled(bk.GBM(priors=holding(GBM, "sigma", "error_sd")), PANEL)


@pytest.mark.slow
def test_the_currency_changes_neither_the_evidence_nor_a_bayes_factor():
    tables, logs, speed = [], [], {"kappa": 1.0}
    models = {"curve": bk.OneFactor(priors=speed), "surface": bk.Surface(priors=speed)}
    for panel in (PANEL, PANEL.with_prices(150 * PANEL.prices)):
        fits = {name: sampled(model, panel, target_accept=0.9) for name, model in models.items()}
        with warnings.catch_warnings(action="ignore", category=bk.FitWarning):
            tables.append(bk.compare(fits, ic="evidence"))
            logs.append(bk.evidence(fits["curve"]))
    dollars, yen = tables
    assert abs(logs[0].log_evidence - logs[1].log_evidence) < 4 * np.hypot(logs[0].se, logs[1].se)
    shift = dollars["log_evidence"] - yen["log_evidence"] - 39 * 3 * np.log(150)
    assert (abs(shift) < 4 * np.hypot(dollars["se"], yen["se"])).all()
    assert dollars["se"].max() < 0.05


@pytest.mark.slow
def test_the_wide_start_sets_the_evidence_but_not_the_bayes_factor():
    # One quote on each of the first two dates cannot settle two wide factors.
    panel = without(bk.example_panel(dates=40, contracts=6), (slice(2), slice(1, None)))
    fits = {
        variance: sampled(
            bk.SchwartzSmith(
                initial=([0, 4], variance * np.eye(2)),
                priors=holding(TRUTH, "sigma_xi", "error_sd"),
            ),
            panel,
        )
        for variance in (1e2, 1e6)
    }
    narrow, wide = (bk.evidence(fit, given=3) for fit in fits.values())
    assert narrow.log_evidence - wide.log_evidence == pytest.approx(np.log(1e4), abs=0.05)
    table = bk.compare(fits, ic="evidence", seed=2)
    assert table.attrs["given"] in (2, 3)
    assert abs(table["log_evidence_diff"].iloc[1]) < 4 * table["dse"].iloc[1] < 0.15
    with pytest.warns(bk.FitWarning, match="wide start sways"):
        bk.evidence(fits[1e2], given=1)


@pytest.mark.slow
def test_a_model_of_log_prices_and_its_twin_in_levels_tie():
    # Prices that hardly move from 50 are lognormal and normal at once.
    logs = {"decay": 1.0, "factor_sd": 1e-5, "factor_corr": np.eye(3), "error_sd": 2e-6}
    frame = pd.DataFrame(50.0, np.arange(30) / 12, list("ABCDE"))
    panel = bk.NelsonSiegel().simulate(bk.Panel.from_wide(frame, [0.1, 0.5, 1, 3, 8]), logs, seed=0)
    fits = {}
    for scale, unit in (("log", 1), ("level", 50)):
        prior = bk.Prior("LogNormal", mu=np.log(unit * 2e-6), sigma=1)
        priors = holding(logs, "decay", factor_sd=unit * 1e-5, error_sd=prior)
        priors["decay"] = bk.Prior("LogNormal", mu=0, sigma=0.3)
        fits[scale] = sampled(bk.NelsonSiegel(scale=scale, priors=priors), panel)
    table = bk.compare(fits, ic="evidence")
    assert abs(table["log_evidence_diff"].iloc[1]) < 4 * table["dse"].iloc[1] < 0.1


def test_the_table(post):
    fixed = sampled(bk.GBM(priors=holding(GBM, "error_sd")), PANEL)
    fits = {"free": post, "fixed": fixed}
    table = bk.compare(fits, ic="evidence", seed=1)
    assert list(table) == [
        *("rank", "log_evidence", "p", "log_evidence_diff", "bayes_factor"),
        *("weight", "se", "dse", "warning"),
    ]
    assert table["p"].to_dict() == {"free": 2, "fixed": 1}
    own = bk.evidence(post).conditional_log_evidence - np.log(PANEL.prices.to_numpy()[1:]).sum()
    assert table["log_evidence"]["free"] == pytest.approx(own, abs=6 * table["se"]["free"])
    factor = np.exp(np.diff(table["log_evidence"])[0])
    np.testing.assert_allclose(table["bayes_factor"], [1, factor])
    np.testing.assert_allclose(table["weight"], np.array([1, factor]) / (1 + factor))
    np.testing.assert_allclose(table["dse"], [0, np.hypot(*table["se"])])
    with pytest.raises(bk.ModelError, match="does not take start"):
        bk.compare(fits, ic="evidence", start=5)


def test_loaded_and_extended_fits_give_the_same(tmp_path):
    post = sampled(bk.GBM(priors=holding(GBM, "sigma")), PANEL.rows(0, 30))
    post.extend(PANEL).save(tmp_path / "fit.nc")
    assert bk.evidence(bk.load(tmp_path / "fit.nc")) == bk.evidence(post)


def test_what_has_no_evidence_is_refused(post):
    flat = replace(post, model=bk.GBM(priors=holding(GBM, "error_sd", sigma=bk.Prior("HalfFlat"))))
    for fit, options, message in [
        (flat, {}, "'sigma'.* is improper"),
        (replace(post, model=bk.Surface(boundary="paper")), {}, "paper"),
        (bk.mle(post.model, PANEL), {}, "needs a result of bk.sample"),
        (post.apply(PANEL), {}, "fitted to the panel"),
        (sampled(post.model, PANEL, draws=10), {}, "at least 20 draws"),
        (post, {"given": 40}, "must leave a date"),
        (post, {"given": 0}, "whole number"),
    ]:
        with pytest.raises(bk.ModelError, match=message):
            bk.evidence(fit, **options)


def test_chains_that_did_not_converge_are_flagged(post):
    short = sampled(post.model, PANEL, draws=30)
    with pytest.warns(bk.FitWarning, match="'short'.*did not converge"):
        table = bk.compare({"short": short, "long": post}, ic="evidence")
    assert table["warning"].to_dict() == {"short": True, "long": False}


def test_a_proposal_that_misses_the_posterior_is_flagged(post):
    early = np.arange(4000) % 1000 < 500
    moved = post._values | {"error_sd": post._values["error_sd"] * np.where(early, 1.5, 1)}
    with pytest.warns(bk.FitWarning) as caught:
        bk.evidence(replace(post, _values=moved))
    assert any("overlap" in str(x.message) for x in caught)


@pytest.mark.slow
def test_a_first_date_of_infinite_density_is_flagged_or_joined_by_another():
    prices = PANEL.prices.to_numpy().copy()
    prices[0] = prices[0, 0]
    post = sampled(bk.GBM(priors=holding(GBM, "error_sd", rate=0.0)), PANEL.with_prices(prices))
    with pytest.warns(bk.FitWarning, match="fits exactly"):
        assert np.isnan(bk.evidence(post, given=1).conditional_log_evidence)
    found = bk.evidence(post)
    assert (found.given, found.warnings) == (2, ())


@pytest.mark.long
def test_the_standard_error_is_the_spread_over_repeated_runs():
    model = bk.GBM(priors={"mu": 0.1})
    runs = [bk.evidence(sampled(model, PANEL, seed=k, draws=400), seed=k) for k in range(16)]
    table = pd.DataFrame(runs)
    for value, se in (("log_evidence", "se"), ("conditional_log_evidence", "conditional_se")):
        statistic = 15 * table[value].var() / np.mean(table[se] ** 2)
        assert 0.001 < stats.chi2(15).cdf(statistic) < 0.999


@pytest.mark.long
def test_a_full_model_agrees_with_pymc():
    # On more exact quotes PyMC's chains differ from each other by several nats, and fall short.
    model = bk.SchwartzSmith()
    panel = model.simulate(
        bk.example_panel(dates=30, contracts=4), TRUTH | {"error_sd": 0.01}, seed=0
    )
    found = bk.evidence(sampled(model, panel))
    with model.build(panel):
        options = {"cores": 1, "progressbar": False, "compile_kwargs": {"mode": compat.NUMBA}}
        smc = pm.sample_smc(2000, chains=4, random_seed=0, **options)
    stages = compat.group_of(smc, "sample_stats")["log_marginal_likelihood"].to_numpy()
    logs = [np.asarray(list(chain), float).ravel() for chain in stages.reshape(4, -1)]
    logs = np.array([chain[np.isfinite(chain)][-1] for chain in logs])
    assert abs(found.log_evidence - logs.mean()) < 0.3
