"""Diagnoses, robust sds and backtests of models whose predictive law is not normal."""

import numpy as np
import pytest

import bayeskf as bk
from bayeskf.inference.estimation import maximise
from tests.curve.field.cases import JOINT, case

LIKE = bk.example_panel(dates=400, contracts=4)
CASES = {"student": case(), "joint": (bk.JointSurface(), JOINT)}
NAMES = ["student", pytest.param("joint", marks=pytest.mark.slow)]  # it has a kernel of its own
QUIET = {"starts": 1, "seed": 0, "garch": False, "progressbar": False}


def nearly_known(name):
    """Return a model with one free parameter, which fits at once, and a simulated panel."""
    model, params = CASES[name]
    fixed = {k: x for k, x in params.items() if k != "error_span"}
    known = type(model)(errors=model.errors, shocks=model.shocks, priors=fixed)
    return known, model.simulate(LIKE, params, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_fat_tails_are_no_finding_where_the_model_has_them(name):
    model, params = CASES[name]
    fit = maximise(model, model.simulate(LIKE, params, seed=0), "map", 1, params)
    assert fit.diagnose().findings == ()
    table = fit.summary(robust=True)
    assert (table["robust_sd"] / table["se"]).dropna().between(1, 2).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "advice"),
    [
        (
            bk.SchwartzSmith(),
            ["Try errors=bk.ErrorField(), which follows", "model 'futures-betas'"],
        ),
        (
            bk.SchwartzSmith(errors=bk.ErrorField()),
            ["Try shocks=bk.Student(volatility='curve', betas=True)"],
        ),
        (bk.Surface(), ["Try bk.JointSurface()."]),
    ],
)
def test_simpler_models_are_told_what_they_lack(model, advice):
    text = " ".join(maximise(model, nearly_known("student")[1], "map", 1).diagnose().findings)
    assert [x for x in advice if x not in text] == []


@pytest.mark.parametrize("name", NAMES)
def test_a_backtest_scores_the_student_law(name):
    model, panel = nearly_known(name)
    panel = panel.sel(contracts=1)  # so that a date's term is one quote's density
    rows = bk.backtest(model, panel, horizons=1, start=388, **QUIET).forecasts
    fit = maximise(model, panel.rows(0, 388), starts=1).extend(panel)
    terms = model.filter(panel, fit.params)["loglik"].sel(date=rows["date"].to_numpy())
    np.testing.assert_allclose(rows["log_score"], terms, atol=0.01)
    pit = fit.residuals()["pit"].sel(date=terms["date"])[:, 0]
    np.testing.assert_allclose(rows["pit"], pit, atol=0.001)


def test_the_point_forecast_of_a_log_student_price_is_its_median():
    model, panel = nearly_known("student")
    options = {"horizons": [1, 5], "start": 393, "every": 2, "spreads": True, **QUIET}
    logs, prices = (bk.backtest(model, panel, scale=x, **options) for x in ("log", "price"))
    assert "the point forecast is the median" in " ".join(prices.notes)
    first = logs.forecasts["horizon"] == 1  # where the law of the log is symmetric
    ours, expected = prices.forecasts, np.exp(logs.forecasts[["forecast", "upper"]])
    np.testing.assert_allclose(ours[["forecast", "upper"]][first], expected[first], rtol=1e-6)
    density = logs.forecasts["log_score"] - logs.forecasts["observed"]
    np.testing.assert_allclose(ours["log_score"][first], density[first])
    assert np.isfinite(prices.spreads.summary().drop(columns="crps")).all(axis=None)
    assert all(x.forecasts["crps"].isna().all() for x in (prices, prices.spreads))  # it is infinite
    assert "kernel density" in prices.spreads.notes[0]
