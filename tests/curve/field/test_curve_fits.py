"""All that a fit can do, with variances of the level, the shape and each spread, and betas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayeskf as bk
from bayeskf.compat import elpd_fields
from tests.curve.field.cases import case, ragged
from tests.curve.field.test_field_prediction import assert_normal

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")]

MODEL, TRUTH = case(shocks="betas")
both = pytest.mark.parametrize("shocks", ["betas", "curve"])
# One year says little of the factors and the field's reach, which are then slow to sample.
KNOWN = ["kappa", "sigma_chi", "rho", "error_speed", "error_span", "error_front_span"]
FITTED = replace(MODEL, priors={name: TRUTH[name] for name in KNOWN})


@pytest.fixture(scope="module")
def panel():
    return MODEL.simulate(bk.example_panel(dates=200, contracts=5), TRUTH, seed=0)


@pytest.fixture(scope="module")
def post(panel):
    options = {"chains": 2, "tune": 150, "draws": 200, "cores": 1, "progressbar": False}
    return bk.sample(FITTED, panel, seed=0, **options)


def test_the_ready_model():
    parts = {"errors": bk.ErrorField(), "seasonal": bk.Seasonal(2)}
    assert bk.read_model("futures-betas") == bk.SchwartzSmith(shocks=MODEL.shocks, **parts)
    by_curve = bk.Student(volatility="curve")
    assert bk.read_model("futures") == bk.SchwartzSmith(shocks=by_curve, **parts)
    assert bk.read_model("market") == bk.SchwartzSmith(shocks=bk.Student(), **parts)


@both
def test_simulated_panels_have_uniform_pits_and_normal_residuals(shocks):
    model, p = case(shocks=shocks)
    simulated = model.simulate(bk.example_panel(dates=4000, contracts=5), p, seed=0)
    found = model.at(simulated, p).residuals().isel(date=slice(1, None))
    for pit in found["pit"].to_numpy().T:
        assert stats.kstest(pit, "uniform", nan_policy="omit").pvalue > 1e-3
    assert_normal(found["standardized"].dropna("date").to_numpy(), 0, np.eye(5))


@both
def test_the_score_of_simulated_panels_has_mean_zero(shocks):
    """That holds only if the simulation's law is the likelihood's."""
    model, p = case(shocks=shocks, initial=([0, 4], 0.05 * np.eye(2)))
    (prepared, tables), op = model.engine.tables_at(ragged(), p), model.engine.likelihood()
    rng, run, scores = np.random.default_rng(0), op.runner(), []
    for _ in range(3000):
        data = prepared.data._replace(y=op.simulate(tables, prepared.data, rng))
        d = run(tables, data, True)[1]
        sums = (x.sum() for x in (d.spread_front, d.scale * tables.scale))
        scores.append(
            [*d.feedback[:2].ravel(), d.feedback[2, 0], *d.spreads, *d.level, *d.betas, *sums]
        )
    assert abs(stats.ttest_1samp(scores, 0).statistic).max() < 4


def test_the_posterior_holds_the_truth_and_all_that_futures_does(post, tmp_path):
    summary = post.summary().loc[[name for name in TRUTH if name not in KNOWN]]
    assert (abs(summary["mean"] - pd.Series(TRUTH).drop(KNOWN)) < 3.5 * summary["sd"]).all()
    post.save(tmp_path / "fit.nc")
    loaded, (futures, p) = bk.load(tmp_path / "fit.nc"), case(shocks="curve")
    assert loaded.model == FITTED
    assert set(p) - set(KNOWN) < set(loaded.idata["posterior"])
    theirs = futures.at(post.panel, p)
    assert set(loaded.states(draws=4)) == set(theirs.states(draws=4))
    assert set(loaded.forecast(2, draws=4)) == set(theirs.forecast(2, draws=4))


def test_criteria_evidence_and_backtests_are_near_the_true_models_scores(post, panel):
    exact = MODEL.at(panel, TRUTH).pointwise_loglik()
    assert_allclose(elpd_fields(bk.loo(post))[0].sum(), exact.sum(), atol=len(TRUTH))
    found = bk.lfo(post, start=190, stretches=1, seed=0, progressbar=False)
    assert_allclose(elpd_fields(found)[0].sum(), exact[190:].sum(), atol=3)
    # The evidence is the best fit less an Occam factor of a few nats for each parameter.
    assert 0 < exact.sum() - bk.evidence(post, seed=0).log_evidence < 3 * len(TRUTH)
    options = {"start": 170, "refit_every": 30, "method": "map", "starts": 1, "paths": 100}
    model = replace(MODEL, priors={k: x for k, x in TRUTH.items() if k != "sigma_xi"})
    curve = bk.backtest(model, panel, horizons=1, progressbar=False, **options).curve.forecasts
    fit = bk.find_map(model, panel.rows(0, 170), starts=1)
    assert_allclose(curve["log_score"], fit.pointwise_loglik(panel)[curve["date"]], atol=1e-3)


def test_other_maturities_have_the_law_of_the_panels_own(panel):
    fit = MODEL.at(panel, TRUTH)
    own = fit.forecast(4, draws=4000, seed=0)
    years = own["maturity"].to_numpy()[:, [1, 2]]
    other = fit.forecast(4, draws=4000, seed=1, maturities=years)
    ours, theirs = (np.log(x["price"].to_numpy()[0, :, -1]) for x in (own, other))
    assert stats.ks_2samp(ours[:, 1], theirs[:, 0]).pvalue > 1e-3
    assert stats.ks_2samp(ours[:, 1] - ours[:, 2], theirs[:, 0] - theirs[:, 1]).pvalue > 1e-3


def test_a_level_that_only_leverage_steers_is_named(panel):
    corner = {"factor_reaction": 0.0, "factor_persistence": 0.999}
    for changed in ({}, corner):
        values = MODEL.engine.values(panel, TRUTH | changed)
        found = MODEL.engine.advice.warnings(panel, values)
        assert any("follows the prices' direction" in x for x in found) == bool(changed)


def test_a_bad_quote_is_the_worst_outlier(panel):
    prices = panel.prices.copy()
    prices.iloc[120, 2] *= 1.15
    worst = MODEL.at(panel.with_prices(prices), TRUTH).outliers(1).iloc[0]
    assert (worst["date"], worst["what"], worst["kind"]) == (panel.dates[120], "CL03", "quote")
    assert worst["size"] == pytest.approx(np.log(1.15), rel=0.1)


def test_the_spreads_volatilities_are_drawn(post):
    axes = bk.plot.spread_volatilities(post).axes[0]
    assert [x.get_text() for x in axes.get_yticklabels()] == list(post.panel.contracts[1:])
    assert_allclose(
        axes.collections[0].get_array().filled(np.nan), 100 * post.spread_volatilities().T[1:]
    )
    assert bk.plot.volatility_paths(post).axes[-1].get_ylabel().startswith("level")


def test_betas_are_the_slopes_of_simulated_shocks_and_are_drawn(panel):
    fit = MODEL.at(panel, TRUTH)
    betas, past = fit.betas(), MODEL.at(panel.rows(0, -1), TRUTH)
    assert betas.attrs["on"] == "CL04"
    moves = np.log(past.forecast(1, draws=40_000, seed=0)["price"].to_numpy()[0, :, 0])
    # What the last quotes leave open of the state adds a little to each move.
    assert_allclose(betas.iloc[-1], np.cov(moves.T)[3] / moves[:, 3].var(), atol=0.02)
    axes = bk.plot.betas(fit, ["CL05"], on="CL02", window=30).axes[0]
    changes = panel.grid.changes(np.log(panel.grid.prices))[:-1, [1, 4]]
    x, y = changes[~np.isnan(changes).any(axis=1)][-30:].T
    assert axes.lines[0].get_ydata()[-1] == fit.betas("CL02")["CL05"].iloc[-1]
    assert axes.lines[1].get_ydata()[-1] == pytest.approx(x @ y / (x @ x))


def test_a_volatility_covariate_is_estimated_and_needed_in_forecasts():
    model = replace(MODEL, covariates=bk.Covariates(volatility="report"), priors=TRUTH)
    shape = bk.example_panel(dates=1000, contracts=4)
    shape = shape.with_covariates(
        pd.DataFrame({"report": shape.dates.day_of_week == 2}, shape.dates)
    )
    fit = bk.mle(model, model.simulate(shape, {"covariate_volatility": [1.0]}, seed=0))
    row = fit.summary().loc["covariate_volatility[report]"]
    assert abs(row["estimate"] - 1) < 3 * row["se"] < 0.6
    with pytest.raises(bk.ModelError, match="future values of 'report'"):
        fit.forecast(2)
    calm, wild = (
        fit.forecast(2, covariates={"report": x}, draws=3, seed=0, parameter_uncertainty=False)
        for x in (0, 1)
    )
    ratio = (wild["level_volatility"] / calm["level_volatility"]).to_numpy()[0, 0]
    assert_allclose(ratio, [1, np.exp(row["estimate"] / 2)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bk.Student(volatility="curve", front=True), "drop volatility='curve'"),
        (lambda: bk.Student(betas=True), "betas=True is for volatility='curve'"),
        (lambda: case()[0].at(ragged(), case()[1]).betas(), "do not move"),
        (lambda: bk.Student(level_maturity=1), "is for volatility='curve'"),
        (lambda: bk.Student(volatility="curve", level_maturity=-1), "a number of years"),
        (lambda: bk.GBM(covariates=bk.Covariates(volatility="z")), 'volatility="curve"'),
        (lambda: bk.Covariates(volatility="z", factors="xi"), "leave factors= out"),
        (lambda: case()[0].at(ragged(), case()[1]).spread_volatilities(), "no variances of their"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(bk.ModelError, match=message):
        call()
