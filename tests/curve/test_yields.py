"""Nelson-Siegel on yields as they are, and with factors that revert."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import linalg, stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

import bayeskf as bk
from bayeskf.core.graphs.functions import INTERPRETED, DrawFunction, evaluate
from bayeskf.core.parameters.stable import Stable
from bayeskf.curve import ornstein_uhlenbeck
from bayeskf.inference.objective import Objective
from tests.cases import error_params, ragged_panel, slow, without
from tests.curve import yields
from tests.curve.field.cases import FIELD, SHOCKS
from tests.curve.yields import AR, PARAMS, VAR, WALKS, simulated
from tests.gradients import assert_gradient_equals_differences
from tests.reference import dense, field

MODELS = {name: bk.NelsonSiegel(scale="level", dynamics=name) for name in PARAMS}
PANEL = simulated()
SEASON = {"season_cos": np.array([0.2]), "season_sin": np.array([-0.1])}
BASES = arrays(float, 9, elements=st.floats(-3, 3))


def exponentiated(panel):
    """The references take logarithms."""
    return panel.with_prices(np.exp(panel.prices))


def stable_matrix(base):
    return evaluate([Stable().from_base(pt.constant(base), (3, 3))], {})[0]


@pytest.mark.parametrize("dynamics", ["ar", "var"])
@pytest.mark.parametrize(
    "errors",
    [bk.Errors(), slow(bk.Errors(per_contract=True, ar=1, correlation="factor"))],
    ids=repr,
)
def test_reverting_factors_equal_the_dense_gaussian(dynamics, errors, monkeypatch):
    monkeypatch.setattr(dense, "system", lambda model, p, level: yields.system(p))
    prices = ragged_panel()
    panel = prices.with_prices(np.log(prices.prices / 61))
    assert np.nanmin(panel.prices) < 0 < np.nanmax(panel.prices)
    model = replace(MODELS[dynamics], errors=errors, seasonal=bk.Seasonal())
    p = PARAMS[dynamics] | error_params(errors) | SEASON
    reference = dense.Dense(model, exponentiated(panel), p)
    assert model.loglik(panel, p) == pytest.approx(reference.loglik(), abs=1e-6)
    logs = replace(model, scale="log")
    assert logs.loglik(exponentiated(panel), p) == pytest.approx(reference.loglik(), abs=1e-6)
    smoothed, (mean, cov) = model.smooth(panel, p).isel(date=5), reference.state(5)
    np.testing.assert_allclose([smoothed[name] for name in model.states], mean, atol=1e-7)
    np.testing.assert_allclose(smoothed["cov"], cov, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("shocks", ["normal", "moving"])
def test_var_factors_with_an_error_field_equal_a_filter_of_every_contract(shocks):
    law, more = SHOCKS[shocks]
    model, p = replace(MODELS["var"], errors=bk.ErrorField(), shocks=law), VAR | FIELD | more
    panel = without(PANEL.rows(0, 30), 7, (12, 3))
    reference = field.BruteForce(model, exponentiated(panel), p, yields.system(p))
    assert model.loglik(panel, p) == pytest.approx(reference.terms.sum(), abs=1e-6)


@pytest.mark.parametrize("dynamics", ["ar", "var"])
def test_likelihood_and_forecasts_equal_statsmodels(dynamics):
    p, panel = PARAMS[dynamics], without(PANEL, 40, (60, 2))
    c, G, W = yields.system(p)[1](1 / 12)
    peer = MLEModel(panel.prices.to_numpy().copy(), k_states=3, initialization="stationary")
    peer["design"] = [yields.loadings(p["decay"], tau) for tau in yields.MATURITIES]
    peer["obs_cov"], peer["selection"] = p["error_sd"] ** 2 * np.eye(8), np.eye(3)
    peer["state_intercept"], peer["transition"], peer["state_cov"] = c, G, W
    peer.ssm.tolerance = 0
    theirs, ours = peer.filter([]), MODELS[dynamics].at(panel, p)
    assert ours.loglik == pytest.approx(theirs.llf, abs=1e-7)
    drawn, ahead = ours.forecast(24, seed=0, draws=4000)["price"][0, :, -1], theirs.get_forecast(24)
    sd = ahead.se_mean[-1]
    np.testing.assert_array_less(abs(drawn.mean("draw") - ahead.predicted_mean[-1]), 4 * sd / 63)
    np.testing.assert_allclose(drawn.std("draw"), sd, rtol=0.05)


@pytest.fixture(scope="module")
def steps():
    K, dt = pt.tensor(shape=(3, 3)), np.array([1e-7, 1 / 252, 1 / 12, 1, 30])
    cov = np.outer(VAR["factor_sd"], VAR["factor_sd"]) * VAR["factor_corr"]
    _, G, W = ornstein_uhlenbeck.transition(K, VAR["factor_mean"], cov, pt.constant(dt))
    function = DrawFunction([pt.stack([pt.stack(row) for row in x]) for x in (G, W)], [K], {})
    return (
        dt,
        cov,
        lambda kappa: [x[0].transpose(2, 0, 1) for x in function([np.array([kappa] * 2)])],
    )


@settings(max_examples=40)
@given(base=BASES)
def test_any_base_is_stationary_and_steps_exactly(steps, base):
    (dts, cov, function), K = steps, stable_matrix(base)
    assert np.linalg.eigvals(K).real.min() > 0
    np.testing.assert_allclose(Stable().to_base(K), base, atol=1e-5)
    for dt, G, W in zip(dts, *function(K), strict=True):
        np.testing.assert_allclose(G, linalg.expm(-K * dt), atol=1e-9)
        if dt * np.abs(K).max() < 3:  # beyond that, Van Loan's blocks lose their digits
            expected = yields.system(VAR | {"kappa": K})[1](dt)[2]
        else:
            P = linalg.solve_continuous_lyapunov(K, cov)
            expected = P - G @ P @ G.T
        np.testing.assert_allclose(W, expected, atol=1e-7 * np.abs(expected).max())


@settings(max_examples=40)
@given(entries=arrays(float, (3, 3), elements=st.floats(-3, 3)), margin=st.floats(0.01, 3))
def test_any_stationary_matrix_has_a_base(entries, margin):
    K = entries + (margin - np.linalg.eigvals(entries).real.min()) * np.eye(3)
    base = Stable().to_base(K)
    np.testing.assert_allclose(stable_matrix(base), K, atol=1e-8 * (1 + np.abs(base).max()))


def test_var_is_recorded_and_its_gradient_equals_differences():
    objective = Objective(MODELS["var"], PANEL, "nuts")
    assert objective.native(np.zeros(0), np.zeros((0, 0))) is not None
    z = objective.coordinates(VAR)
    moves = 1e-5 * np.eye(len(z))
    expected = [(objective(z + h)[0] - objective(z - h)[0]) / 2e-5 for h in moves]
    np.testing.assert_allclose(objective(z)[1], expected, rtol=1e-5, atol=1e-4)


@pytest.mark.slow
def test_var_in_a_pymc_model():
    model, panel = MODELS["var"], PANEL.rows(0, 20)
    assert_gradient_equals_differences(model, panel, VAR, lambda p: model.loglik(panel, p))
    with pm.Model() as outer:
        model.observe("y", panel, VAR | {"kappa": pm.Flat("kappa", shape=(3, 3))})
    logp = outer.compile_logp(mode=INTERPRETED)
    assert logp({"kappa": np.diag([1, -0.1, 2])}) == -np.inf


@pytest.mark.parametrize(
    "kappa",
    [np.diag([1, 0, 1]), np.ones((3, 3)), [[1, 3, 0], [3, 1, 0], [0, 0, 1]], [0.5, -0.1, 2]],
)
def test_a_value_that_is_not_stationary_is_refused_by_name(kappa):
    with pytest.raises(bk.ModelError, match="'kappa' is not stationary"):
        MODELS["var"].loglik(PANEL, VAR | {"kappa": kappa})
    with pytest.raises(bk.ModelError, match="'kappa' is not stationary"):
        bk.NelsonSiegel(dynamics="var", priors={"kappa": kappa})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "yield"}, "scale must be 'log' or 'level'"),
        ({"dynamics": "VAR"}, "dynamics must be"),
        ({"dynamics": "ar", "seasonal_drift": True}, "stationary law"),
        ({"dynamics": "ar", "priors": {"kappa": [1, 0, 1]}}, "'kappa' must be above 0"),
        ({"dynamics": "var", "priors": {"kappa": [[1, 2, 3]]}}, r"needs shape \(3, 3\)"),
        ({"dynamics": "var", "priors": {"kappa": bk.Prior("Normal", mu=1)}}, "StableMatrix"),
        ({"dynamics": "var", "priors": {"kappa": bk.Prior("StableMatrix", mu=1)}}, "coupling"),
        (
            {"priors": {"decay": bk.Prior("StableMatrix", mu=0, sigma=1, coupling=1)}},
            "nothing else",
        ),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(bk.ModelError, match=message):
        bk.NelsonSiegel(**options)


def test_negative_yields_are_pointed_to_levels():
    with pytest.raises(bk.DataError, match=r'scale="level".*drop_nonpositive'):
        bk.mle(bk.NelsonSiegel(), PANEL.with_prices(PANEL.prices - 5))


def test_the_prior_of_a_matrix_is_stationary_and_tends_to_log_normal_speeds():
    def kappa(**priors):
        model = replace(MODELS["var"], priors=priors)
        return model.prior_predictive(PANEL.rows(0, 5), draws=400, seed=0)["prior"]["kappa"][0]

    assert np.linalg.eigvals(kappa()).real.min() > 0
    drawn = kappa(kappa=bk.Prior("StableMatrix", mu=1, sigma=0.5, coupling=1e-9)).to_numpy()
    np.testing.assert_allclose(drawn * (1 - np.eye(3)), 0, atol=1e-6)
    speeds = np.einsum("dii->di", drawn).ravel()
    assert stats.kstest(np.log(speeds), stats.norm(1, 0.5).cdf).pvalue > 0.001


@pytest.mark.sweep
@pytest.mark.parametrize(
    "model",
    [
        MODELS["var"],
        bk.NelsonSiegel(scale="level", seasonal_drift=True, seasonal=bk.Seasonal()),
        slow(replace(MODELS["ar"], errors=bk.ErrorField(), shocks=bk.Student())),
    ],
    ids=repr,
)
def test_the_posterior_density_does_not_depend_on_the_unit(model):
    y = PANEL.prices.to_numpy().copy()
    y[0] = 0  # so the first date says nothing of the unit
    objectives = [Objective(model, PANEL.with_prices(c * y), "nuts") for c in (1, 0.01, 100)]
    z = objectives[0].space.origin + np.random.default_rng(0).normal(
        0, 0.2, objectives[0].space.size
    )
    percent, decimals, points = (objective(z) for objective in objectives)
    for (value, gradient), c in ((decimals, 0.01), (points, 100)):
        assert value + y.size * np.log(c) == pytest.approx(percent[0], abs=1e-5)
        np.testing.assert_allclose(gradient, percent[1], rtol=1e-5, atol=1e-5)


def test_random_walks_find_the_decay_of_yields_about_zero_in_any_unit():
    small = AR | {"factor_mean": np.zeros(3), "factor_sd": AR["factor_sd"] / 10, "error_sd": 0.01}
    panel, model = simulated(small), MODELS["random_walk"]
    fits = [bk.mle(model, panel.with_prices(c * panel.prices), starts=1) for c in (1, 0.01, 100)]
    row = fits[0].summary().loc["decay"]
    assert all(fit.converged for fit in fits)
    assert abs(row["estimate"] - AR["decay"]) < 3 * row["se"]
    np.testing.assert_allclose([fit.params["decay"] for fit in fits], row["estimate"], rtol=1e-6)


def test_a_subclass_in_levels_keeps_its_wide_start():
    class InLevels(bk.NelsonSiegel):
        log_prices = False

    level = PANEL.prices.iloc[0].mean()
    initial = [level, 0, 0], 1e4 * (1 + abs(level)) ** 2 * np.eye(3)
    expected = bk.NelsonSiegel(scale="level", initial=initial).loglik(PANEL, WALKS)
    assert InLevels().loglik(PANEL, WALKS) == pytest.approx(expected, abs=1e-8)


def test_summary_reports_the_monthly_autoregression():
    table = MODELS["var"].at(PANEL, VAR).summary()["estimate"]
    (_, transition, (_, P)), rows = yields.system(VAR), table.filter
    _, G, W = transition(1 / 12)
    sd = np.sqrt(np.diag(W))
    np.testing.assert_allclose(rows(like="monthly_transition"), G.ravel())
    np.testing.assert_allclose(rows(like="monthly_shock_sd"), sd)
    np.testing.assert_allclose(
        rows(like="shock_corr"), (W / np.outer(sd, sd))[np.tril_indices(3, -1)]
    )
    np.testing.assert_allclose(rows(like="stationary_sd"), np.sqrt(np.diag(P)))
    for k, years in enumerate(rows(like="half_life")):
        path = [(linalg.expm(-VAR["kappa"] * t) @ P)[k, k] for t in np.linspace(0, years, 20)]
        assert min(path) == path[-1] == pytest.approx(P[k, k] / 2, rel=1e-9)
    diagonal = MODELS["var"].at(PANEL, AR).summary()["estimate"].filter(like="half_life")
    np.testing.assert_allclose(diagonal, np.log(2) / AR["kappa"], rtol=1e-9)
    own = MODELS["ar"].at(PANEL, AR).summary()["estimate"]
    assert own["half_life[slope]"] == pytest.approx(np.log(2) / 0.7)
    assert own["monthly_transition[slope]"] == pytest.approx(np.exp(-0.7 / 12))


def test_simulation_is_stationary_from_the_first_date():
    years = pd.DataFrame(np.ones((4000, 1)), 40.0 * np.arange(4000), ["1Y"])
    panel = bk.Panel.from_wide(years, [1.0])
    truth = MODELS["var"].simulate(panel, VAR, seed=0, states=True)[1]
    x, (mean, P) = np.array([truth[name] for name in MODELS["var"].states]), yields.system(VAR)[2]
    white = np.linalg.solve(np.linalg.cholesky(P), x - mean[:, None])
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=4 / 63)
    np.testing.assert_allclose(np.cov(white), np.eye(3), atol=6 / 63)


@pytest.fixture(scope="module")
def estimates():
    panel = simulated(months=600)
    return {name: bk.mle(model, panel, starts=2) for name, model in MODELS.items()}


def test_maximum_likelihood_recovers_a_var(estimates, tmp_path):
    fit = estimates["var"]
    table, truth = fit.summary(), fit.model.at(fit.panel, VAR).summary()["estimate"]
    assert fit.converged
    assert not fit.warnings
    assert (abs(table["estimate"] - truth) / table["se"])[: fit.n_params].max() < 3.5
    fit.save(tmp_path / "var.nc")
    loaded = bk.load(tmp_path / "var.nc")
    assert loaded.model == fit.model
    pd.testing.assert_frame_equal(loaded.summary(), table)


def test_ar_is_nested_in_var_and_random_walks_are_not(estimates):
    small = estimates["ar"]
    assert MODELS["var"].loglik(small.panel, small.params) == pytest.approx(small.loglik, abs=1e-7)
    test = bk.lr_test(small, estimates["var"])
    assert (test.df, test.warnings) == (6, ())
    assert test.p_value < 0.01
    with pytest.warns(bk.FitWarning, match="unit roots"):
        bk.lr_test(estimates["random_walk"], small)


@pytest.mark.slow
def test_nuts_recovers_a_var():
    panel = simulated(months=348)
    post = bk.sample(MODELS["var"], panel, seed=1, cores=1, progressbar=False)
    table, truth = post.summary(0.999), post.model.at(panel, VAR).summary()["estimate"]
    assert not post.warnings
    assert ((table["lower"] < truth) & (truth < table["upper"])).all()
