"""All that a fit can do, for a model with an error field and Student shocks."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayeskf as bk
from bayeskf.compat import elpd_fields
from bayeskf.core.graphs.functions import INTERPRETED
from bayeskf.serialization.spec import from_spec, to_spec
from tests.curve.field.cases import FIELD, case, ragged

MODEL, TRUTH = case()


@pytest.fixture(scope="module")
def whole():
    return MODEL.simulate(bk.example_panel(dates=260, contracts=5), TRUTH, seed=0)


@pytest.fixture(scope="module")
def fit(whole):
    return bk.find_map(MODEL, whole.rows(0, 250), seed=0)


@pytest.fixture(scope="module")
def post(whole):
    options = {"chains": 2, "draws": 150, "cores": 1, "progressbar": False}
    with pytest.warns(bk.FitWarning, match="ESS|effective"):
        return bk.sample(MODEL, whole.rows(0, 250), seed=0, **options)


def test_the_posterior_holds_the_truth(post):
    summary = post.summary().loc[list(TRUTH)]
    assert (abs(summary["mean"] - pd.Series(TRUTH)) < 3.5 * summary["sd"]).all()


@pytest.mark.slow
def test_independent_errors_get_one_short_run_and_advice(post):
    panel = bk.example_panel(dates=40, contracts=4)
    with pytest.warns(bk.FitWarning) as raised:
        short = bk.sample(MODEL, panel, chains=1, draws=50, seed=0, progressbar=False)
    assert "errors look independent" in str(raised[0].message)
    assert short._sample_stats["n_steps"].max() <= 31
    assert short._sample_stats.attrs["target_accept"] == 0.9
    assert not any("independent" in message for message in post.warnings)


@pytest.mark.slow
def test_maximum_likelihood_recovers_a_long_panel():
    panel = MODEL.simulate(bk.example_panel(dates=1500, contracts=6), TRUTH, seed=0)
    best = bk.mle(MODEL, panel, seed=0, starts=2)
    summary = best.summary().loc[list(TRUTH)]
    assert (abs(summary["estimate"] - pd.Series(TRUTH)) < 3.5 * summary["se"]).all()
    assert 0 < best.loglik - MODEL.loglik(panel, TRUTH) < len(TRUTH) + 5


def test_states_hold_the_volatilities(post):
    states = post.states(draws=20, seed=0)
    names = ["chi_volatility", "xi_volatility", "error_volatility"]
    assert set(states) == {"chi", "xi", "spot", *names}
    assert all(np.isfinite(x).all() for x in states.values())
    figure = bk.plot.volatility_paths(post)
    assert [axes.get_ylabel().split()[0] for axes in figure.axes] == ["chi", "xi", "error"]


def test_an_extended_fit_forecasts_from_its_last_date(fit, whole):
    extended = fit.extend(whole)
    drawn = extended.forecast(3, seed=0, draws=2000, parameter_uncertainty=False)
    expected = MODEL.filter(whole.ahead(1), fit.params)["xi_volatility"][-1]
    assert_allclose(drawn["xi_volatility"].isel(date=0), float(expected))
    assert_allclose(
        drawn["price"].isel(date=0).median(("chain", "draw")), whole.prices.iloc[-1], 0.01
    )
    other = extended.forecast(3, seed=0, draws=50, maturities=[0.0, 2.0])
    assert np.isfinite(other["price"]).all()
    assert other["price"].shape[2:] == (3, 2)


def test_a_spread_forecast_is_centred_near_todays_spread(post):
    spread = bk.spread_forecast(post, ("CL02", "CL03"), steps=2, seed=0)
    assert 0.3 < spread["p_rise"] < 0.7


@pytest.mark.slow
def test_the_true_model_wins_out_of_sample(post, whole):
    normal = case(shocks="normal")[0]
    with pytest.warns(bk.FitWarning):
        rival = bk.sample(
            normal, post.panel, chains=2, draws=100, seed=0, cores=1, progressbar=False
        )
    assert bk.compare({"student": post, "normal": rival}).index[0] == "student"
    assert_allclose(
        post._pointwise[0].sum(),
        MODEL.loglik(post.panel, {k: x[0] for k, x in post._values.items()}),
    )
    with pytest.raises(bk.ModelError, match="does not exist under Student shocks"):
        bk.loo(post, kind="quote")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
def test_leave_future_out_is_near_the_true_models_score(post):
    found = bk.lfo(post, start=240, stretches=1, seed=0, progressbar=False)
    exact = MODEL.filter(post.panel, TRUTH)["loglik"][240:].sum()
    assert_allclose(elpd_fields(found)[0].sum(), exact, atol=3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
def test_a_backtest_covers_as_the_exact_one_step_law_does(whole):
    options = {"start": 160, "refit_every": 100, "method": "map", "starts": 1, "paths": 200}
    result = bk.backtest(MODEL, whole, horizons=1, seed=0, progressbar=False, **options)
    fit = bk.find_map(MODEL, whole.rows(0, 160), starts=1).extend(whole)
    distance = abs(fit.residuals()["pit"][160:] - 0.5)
    covered = (distance < 0.45).sum() / distance.count()
    assert_allclose(result.forecasts["covered"].mean(), covered, atol=0.03)


def test_a_fit_is_saved_and_loaded(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bk.load(tmp_path / "fit.nc")
    assert loaded.model == MODEL
    assert loaded.residuals().equals(fit.residuals())


def test_model_files_name_the_parts():
    for model in case(shocks="front", harmonics=1)[0], case(shocks="normal")[0], bk.JointSurface():
        assert from_spec(to_spec(model)) == model
        assert eval(repr(model), {name: getattr(bk, name) for name in dir(bk)}) == model
    assert "shocks" not in to_spec(bk.SchwartzSmith())


@pytest.mark.slow
def test_observe_scores_and_draws():
    panel = ragged()
    with pm.Model() as model:
        y = MODEL.observe("y", panel, TRUTH | {"error_dof": pm.Flat("dof")})
    logp = model.compile_logp(mode=INTERPRETED)
    assert_allclose(logp({"dof": 4.0}), MODEL.loglik(panel, TRUTH))
    assert logp({"dof": 1.5}) == -np.inf
    with pm.Model():
        y = MODEL.observe("y", panel, TRUTH)
    drawn = pm.draw(y, random_seed=0, mode=INTERPRETED)
    assert (np.isnan(drawn) == np.isnan(panel.grid.prices)).all()
    assert np.nanmax(abs(drawn - np.log(60))) < 1.5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bk.GBM(shocks=bk.Student()), r"need the error field, errors=bk.ErrorField\(\)"),
        (lambda: bk.GBM(errors=bk.ErrorField(), shocks="student"), "shocks must be a bk.Student"),
        (lambda: bk.GBM(errors=bk.ErrorField), "errors must be"),
        (lambda: bk.Student(volatility="garch"), "volatility must be"),
        (lambda: bk.Student(volatility="constant", front=True), "drop volatility='constant'"),
        (lambda: bk.ErrorField(harmonics=-1), "harmonics must be"),
        (lambda: bk.JointSurface(errors=bk.Errors()), "JointSurface needs"),
        (lambda: bk.JointSurface(shocks=None), "JointSurface needs"),
        (lambda: bk.Spread(curve=bk.OneFactor(errors=bk.ErrorField())), "independent errors"),
        (lambda: MODEL.loglik(ragged(), TRUTH | {"error_dof": 2}), "must be above 2"),
        (lambda: case(harmonics=2)[0].loglik(ragged(False), case(harmonics=2)[1]), "are constant"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(bk.ModelError, match=message):
        build()


def test_a_field_of_no_size_has_no_density():
    flat = TRUTH | {"error_sd": 0, "error_front_sd": 0}
    assert MODEL.loglik(ragged(), flat) == -np.inf
    with pytest.raises(bk.ModelError, match="both zero"):
        MODEL.filter(ragged(), flat)
    with pytest.raises(bk.ModelError, match="above zero"):
        MODEL.simulate(ragged(), flat)
    assert np.isfinite(MODEL.loglik(ragged(), flat | {"error_sd": FIELD["error_sd"]}))


def test_two_columns_of_one_contract_are_refused():
    prices = pd.DataFrame(60.0, pd.bdate_range("2024-01-02", periods=9), ["A", "B", "C"])
    with pytest.raises(bk.DataError, match="B and C have the same expiry on 2024-01-02"):
        MODEL.loglik(bk.Panel.from_wide(prices, [0.1, 0.5, 0.5]), TRUTH)


def test_maturities_that_follow_no_contracts_are_refused():
    dates, rng = pd.bdate_range("2020-01-02", periods=1500), np.random.default_rng(0)
    years = pd.DataFrame(rng.uniform([0, 11], [10, 20], (1500, 2)), dates, ["A", "B"])
    with pytest.raises(bk.DataError, match="count down to fixed expiries"):
        MODEL.loglik(bk.Panel.from_wide(0 * years + 60, years), TRUTH)
