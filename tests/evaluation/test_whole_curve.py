"""The whole curve's log score, and its rival BEKK-t."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayeskf as bk
from bayeskf.evaluation.backtest import bekk
from tests.cases import TRUTH, without

MODEL = bk.SchwartzSmith(priors={k: x for k, x in TRUTH.items() if k != "error_sd"})
PANEL = without(bk.example_panel(dates=160, contracts=3), (140, 1))
SETTINGS = {"horizons": 1, "start": 120, "refit_every": 50, "starts": 1, "garch": False}
SAMPLE = np.array([[4, 3, 2], [3, 3, 2], [2, 2, 2]]) * 1e-4


def student(S, dof):
    return stats.multivariate_t(shape=S * (dof - 2) / dof, df=dof)


def run(model=MODEL, panel=PANEL, **options):
    return bk.backtest(model, panel, seed=0, progressbar=False, **SETTINGS | options)


@pytest.fixture(scope="module")
def changes():
    rng, S, rows = np.random.default_rng(0), SAMPLE, []
    for _ in range(3000):
        rows.append(student(S, 6).rvs(random_state=rng))
        S = 0.03 * SAMPLE + 0.07 * np.outer(rows[-1], rows[-1]) + 0.9 * S
    return np.array(rows)


def test_bekk_is_recovered_and_scores_as_its_recursion_does(changes):
    fit = bekk.estimate(changes)
    assert_allclose([fit.a, fit.b, fit.dof], [0.07, 0.9, 6], rtol=0.15)
    S = sample = changes.T @ changes / len(changes)
    for x, found in zip(changes[:50], bekk.log_scores(fit, changes), strict=False):
        assert found == pytest.approx(student(S, fit.dof).logpdf(x))
        S = fit.constant * sample + fit.a * np.outer(x, x) + fit.b * S


def test_the_gradient_of_bekk_equals_differences(changes):
    point, x = np.array([-3, 0.1, 0.9, 1]), 100 * changes[:100]
    expected = optimize.approx_fprime(point, lambda z: bekk._loss(z, x)[0])
    assert_allclose(bekk._loss(point, x)[1], expected, rtol=1e-4)


def test_pointwise_loglik_sums_to_the_likelihood_of_any_panel():
    fit = bk.SchwartzSmith().at(PANEL.rows(0, 100), TRUTH)
    whole = fit.pointwise_loglik(PANEL)
    assert whole.index.equals(PANEL.dates)
    assert whole.sum() == pytest.approx(fit.model.loglik(PANEL, TRUTH))
    pd.testing.assert_series_equal(fit.pointwise_loglik(), whole[:100], check_freq=False)


@pytest.mark.slow
def test_the_curve_is_scored_on_dates_with_no_roll_and_no_hole():
    result = run()
    rows, fit = result.curve.forecasts, bk.mle(MODEL, PANEL.rows(0, 120))
    assert_allclose(rows["log_score"], fit.pointwise_loglik(PANEL)[rows["date"]], atol=1e-4)
    rolled = (PANEL.maturities.diff() > 0).any(axis=1)
    changes = np.log(PANEL.prices).diff()[~rolled].dropna()
    assert list(rows["date"]) == list(changes[PANEL.dates[120] :].index)
    rival = bekk.estimate(changes[: PANEL.dates[119]].to_numpy())
    assert_allclose(
        rows["bekk_log_score"], bekk.log_scores(rival, changes.to_numpy())[-len(rows) :]
    )
    assert list(result.curve.summary("month")) == ["n", "log_score", "bekk_log_score"]
    assert "BEKK-t" in repr(result)
    assert f"{len(rows)} of 40 origins" in repr(result.curve)
    (lead, _) = bk.plot.backtest(result.curve).axes[0].lines
    assert lead.get_ydata()[-1] == pytest.approx((rows["log_score"] - rows["bekk_log_score"]).sum())
    prices = run(scale="price").curve.forecasts["log_score"]
    assert_allclose(rows["log_score"] - prices, np.log(PANEL.prices).sum(axis=1)[rows["date"]])


@pytest.mark.slow
def test_the_curve_s_score_knows_no_covariate_of_its_own_date():
    model = bk.SchwartzSmith(covariates=bk.Covariates(shift="z"), priors=MODEL.priors)
    z = pd.DataFrame({"z": np.random.default_rng(0).normal(size=160)}, PANEL.dates)
    later = z.where((z.index < z.index[-1])[:, None], 9.0)
    ours, theirs = (run(model, PANEL.with_covariates(x)).curve.forecasts for x in (z, later))
    assert ours["date"].iloc[-1] == PANEL.dates[-1]
    pd.testing.assert_frame_equal(ours, theirs)


def test_a_missing_curve_is_explained():
    short = run(panel=PANEL.rows(0, 30), start=25)
    assert short.curve is None
    assert "The whole curve is not scored" in short.notes[-1]
    assert run(bekk=False).curve is None
