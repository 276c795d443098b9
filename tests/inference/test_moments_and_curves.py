"""Exact forecast moments, fitted curves and filtered states."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeskf as bk
from tests.cases import SPREAD, SURFACE, TRUTH, curve_case, with_effects, with_series, without
from tests.curve.field.cases import JOINT, TAILS, case, ragged
from tests.reference.dense import Dense
from tests.reference.dense import system as dense_system
from tests.reference.field import DenseField

DRAWS = 40_000
_CONSTANT = {k: x for k, x in JOINT.items() if not k.endswith(("reaction", "persistence"))}
_THIN = dict.fromkeys(TAILS, 12.0)  # so that a sample variance has a known error
_SPREAD_CURVE, _SPREAD = with_effects(bk.OneFactor(), SPREAD)
CASES = {
    "independent": with_effects(*curve_case("mean-reverting", bk.Errors(per_contract=True))),
    "ar": with_effects(*curve_case("schwartz-smith", bk.Errors(ar=1, correlation="factor"))),
    "field": with_effects(*case("mean-reverting", "normal", harmonics=2)),
    "student": with_effects(case(shocks="constant")[0], case(shocks="constant")[1] | _THIN),
    "front": with_effects(case(shocks="front")[0], case(shocks="front")[1] | _THIN),
    "joint": with_effects(
        bk.JointSurface(shocks=bk.Student(volatility="constant")), _CONSTANT | _THIN
    ),
    "spread": (bk.Spread(curve=_SPREAD_CURVE, legs=("CL02", "CL04")), _SPREAD),
    "surface": (bk.Surface(), SURFACE),
}


def each(*left_out):
    marks = {"joint": pytest.mark.slow}
    return [pytest.param(x, marks=marks.get(x, ())) for x in CASES if x not in left_out]


def fit_of(name):
    model, params = CASES[name]
    panel = without(with_series(bk.example_panel(dates=30, contracts=4)), (-1, 2), 20)
    return model.at(model.simulate(panel, params, seed=1), params)


def future(steps):
    return {"stocks": np.linspace(3, -2, steps), "rate": 1.0, "storm": np.arange(steps) % 3}


def assert_moments(draws, mean, sd):
    """Five standard errors, that of the variance being taken from the draws' own kurtosis."""
    z = ((draws - mean) / sd).to_numpy()[0]
    assert np.nanmax(abs(z.mean(axis=0))) < 5 / np.sqrt(len(z))
    assert np.nanmax(abs((z**2).mean(axis=0) - 1) / (z**2).std(axis=0)) < 5 / np.sqrt(len(z))
    assert np.array_equal(np.isnan(z[0]), np.isnan(mean))


@pytest.mark.slow
@pytest.mark.parametrize("maturities", [None, [0, 0.13, 2.5]], ids=["columns", "others"])
@pytest.mark.parametrize("name", each("surface"))
def test_exact_moments_agree_with_a_large_simulation(name, maturities):
    fit, steps = fit_of(name), 1 if name == "front" else 25
    options = {"maturities": maturities, "covariates": future(steps)}
    exact, drawn = (
        fit.forecast_moments(steps, **options),
        fit.forecast(steps, seed=0, draws=DRAWS, **options),
    )
    y = np.log(drawn["price"]) if exact.attrs["scale"] == "log" else drawn["price"]
    assert_moments(y, exact["mean"], exact["sd"])
    assert exact["maturity"].equals(drawn["maturity"])
    if name == "spread":
        assert_moments(drawn["spread_price"], exact["spread_mean"], exact["spread_sd"])


@pytest.mark.parametrize("rolling", [True, False])
@pytest.mark.parametrize("reference", [Dense, DenseField])
def test_exact_moments_equal_the_dense_gaussian_s(reference, rolling):
    field = with_effects(*case("mean-reverting", "normal", harmonics=2 * rolling))
    model, params = CASES["ar"] if reference is Dense else field
    panel = with_series(ragged(rolling))
    ahead = panel.ahead(15)
    frame = pd.concat([panel.covariates, pd.DataFrame(future(15), ahead.dates[len(panel) :])])
    dense, ours = (
        reference(model, ahead.with_covariates(frame), params),
        model.at(panel, params).forecast_moments(15, covariates=frame),
    )
    mean, cov = dense.given(
        dense.cells(np.arange(len(ahead))[:, None] >= len(panel)), dense.quoted()
    )
    assert_allclose(ours["mean"].to_numpy().ravel(), mean, atol=1e-7)
    assert_allclose(ours["sd"].to_numpy().ravel(), np.sqrt(np.diag(cov)), rtol=1e-6)


def test_exact_moments_from_a_single_date_of_constant_maturities():
    model, params = case(shocks="normal")
    fit = model.at(ragged(rolling=False).rows(6, 7), params)
    exact, drawn = fit.forecast_moments(3), fit.forecast(3, seed=0, draws=DRAWS)
    assert_moments(np.log(drawn["price"]), exact["mean"], exact["sd"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["post", "best"])
def test_moments_carry_the_parameters_uncertainty(kind, request):
    fit = request.getfixturevalue(kind)
    exact, drawn = (
        fit.forecast_moments(150, maturities=[3.0]),
        fit.forecast(150, maturities=[3.0], draws=20_000, seed=0),
    )
    y = np.log(drawn["price"]).stack(path=("chain", "draw")).transpose("path", ...)
    assert_moments(y.expand_dims("all"), exact["mean"], exact["sd"])
    certain = fit.forecast_moments(150, maturities=[3.0], parameter_uncertainty=False)
    assert exact["sd"][-1, 0] > 1.05 * certain["sd"][-1, 0]


def test_moments_that_are_not_exact_are_refused():
    with pytest.raises(bk.ModelError, match="exact moments exist for one step only"):
        fit_of("front").forecast_moments(2, covariates="last")
    with pytest.raises(bk.ModelError, match="has no exact forecast moments"):
        fit_of("surface").forecast_moments(2)


@pytest.mark.sweep
@pytest.mark.parametrize("name", each())
def test_the_curve_at_the_quoted_maturities_is_the_fitted_prices(name):
    fit = fit_of(name)
    fitted = fit.model.engine.states.fitted_prices(fit.panel, fit.params)
    for row in (7, -1):
        tau, date = fit.panel.maturities.iloc[row].dropna(), fit.panel.dates[row]
        drawn = fit.curve(tau, *[date][: row > 0], draws=4000, seed=0)
        assert drawn.dims == ("chain", "draw", "date", "maturity")
        assert (drawn["date"] == date).all()
        expected = fitted[row, fit.panel.contracts.get_indexer(tau.index)]
        logs = name not in ("joint", "surface")
        gaps = (np.log(drawn / expected) if logs else drawn - expected).to_numpy()[0, :, 0]
        assert np.all(abs(gaps.mean(axis=0)) < 5 * gaps.std(axis=0) / np.sqrt(len(gaps)))


def test_the_curve_between_contracts_is_the_model_s_formula():
    model, panel = bk.SchwartzSmith(), bk.example_panel(dates=40, contracts=4)
    fit, tau = model.at(panel, TRUTH), np.array([0, 0.77, 10])
    month = str(panel.dates[0])[:7]
    drawn, states = fit.curve(tau, month, draws=5, seed=3), fit.states(draws=5, seed=3)
    assert drawn.indexes["date"].equals(panel.sel(end=month).dates)
    measurement = dense_system(model, TRUTH, 0)[0]
    for k, (d, Z) in enumerate(map(measurement, tau)):
        expected = np.exp(d + Z[0] * states["chi"] + Z[1] * states["xi"]).sel(date=month)
        assert_allclose(drawn[..., k], expected, rtol=1e-10)


def test_bad_maturities_and_dates_are_named(best):
    for maturities in ([-1], [np.nan], []):
        with pytest.raises(bk.DataError, match="maturities must be"):
            best.curve(maturities)
    with pytest.raises(bk.DataError, match="no contract 'front'"):
        best.curve("front")
    with pytest.raises(bk.DataError, match="1999-01-01"):
        best.curve(1, dates=["1999-01-01"])


@pytest.mark.sweep
@pytest.mark.parametrize("filtered", [True, False])
@pytest.mark.parametrize("name", each("surface"))
def test_state_draws_match_the_filter_and_the_smoother(name, filtered):
    fit = fit_of(name)
    exact = (fit.model.filter if filtered else fit.model.smooth)(fit.panel, fit.params)
    drawn = fit.states(filtered=filtered, draws=10_000, seed=0)
    for state in fit.model.states:
        assert_moments(drawn[state], exact[state], exact[f"{state}_sd"])


@pytest.mark.parametrize("name", ["independent", "ar", "front"])
def test_later_quotes_do_not_move_filtered_states(name):
    fit = fit_of(name)
    later = np.where(np.arange(len(fit.panel))[:, None] > 15, 1.01, 1)
    other = fit.apply(fit.panel.with_prices(fit.panel.prices * later))
    ours, theirs = (x.states(filtered=True, draws=3, seed=0)["spot"] for x in (fit, other))
    assert_allclose(ours[..., :16], theirs[..., :16], rtol=1e-12)
    assert not np.allclose(ours[..., 16], theirs[..., 16])
