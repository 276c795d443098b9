"""The recursion by level, shape and spread and its betas against a filter of every contract."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayeskf as bk
from tests.cases import long, with_effects, with_series, without
from tests.curve.field.cases import BETAS, FIELD, JOINT, case, ragged, random_panel
from tests.curve.field.test_field_exactness import Trend, assert_check_values, gas_2020, terms  # noqa: F401
from tests.curve.field.test_field_gradient import along_span
from tests.gradients import assert_gradient_equals_differences, assert_kernel_equals_scan
from tests.reference.curve_variances import BruteForceCurve

slow = pytest.mark.slow
MODEL, TRUTH = case(shocks="betas")
SHOCKS = MODEL.shocks
both = pytest.mark.parametrize("shocks", ["betas", pytest.param("curve", marks=slow)])


def with_volatility(model, p):
    model, p = with_effects(model, p)
    covariates = replace(model.covariates, volatility=["rate", "storm"])
    return replace(model, covariates=covariates), p | {"covariate_volatility": np.array([0.2, 0.7])}


CASES = {
    "plain": (MODEL, TRUTH),
    "months": case("mean-reverting", "betas", harmonics=2),
    "covariates": with_volatility(MODEL, TRUTH),
    "level": (replace(MODEL, shocks=replace(SHOCKS, level_maturity=1)), TRUTH),
    "joint": (
        bk.JointSurface(shocks=SHOCKS, initial=(60, 400)),
        {k: x for k, x in (BETAS | JOINT).items() if not k.startswith("shape")},
    ),
    "three": case("three-factor", "betas"),
    "no betas": with_volatility(*case(shocks="curve")),
}


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient_equal_those_of_the_filter_of_every_contract(name):
    (model, p), panel = CASES[name], with_series(ragged())
    assert_allclose(terms(model, panel, p), BruteForceCurve(model, panel, p).terms, atol=1e-7)
    panel = panel.rows(0, 14)
    assert_gradient_equals_differences(
        model, panel, p, lambda x: BruteForceCurve(model, panel, x).terms.sum()
    )


@both
@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    contracts=st.integers(1, 7),
    missing=st.sampled_from([0, 0.2, 0.6]),
    rolling=st.booleans(),
    skipped=st.booleans(),
)
def test_any_pattern_of_rolls_holes_and_skipped_ranks(
    shocks, seed, contracts, missing, rolling, skipped
):
    model, p = case(shocks=shocks)
    panel = random_panel(seed, contracts, missing=missing, rolling=rolling)
    panel = panel.sel(contracts=list(panel.contracts[:: 1 + skipped]))
    whole = terms(model, panel, p)
    assert_allclose(whole, BruteForceCurve(model, panel, p).terms, atol=1e-7)
    assert_allclose(terms(model, panel.rows(0, 9), p), whole[:9], atol=1e-7)
    assert_allclose(terms(model, panel.sel(contracts=list(panel.contracts[::-1])), p), whole)


def test_a_score_beyond_its_bound():
    """A very large move of the curve can look like a move of one spread."""
    panel = random_panel(3, contracts=5, missing=0)
    prices = panel.grid.prices.copy()
    prices[6:] *= np.exp(2 * np.exp(-TRUTH["kappa"] * panel.grid.maturities[6]))
    panel, p = panel.with_prices(prices), TRUTH | {"error_sd": 0.2}
    expected = BruteForceCurve(MODEL, panel, p)
    assert expected.bounded > 0
    assert_allclose(terms(MODEL, panel, p), expected.terms, atol=1e-7)
    assert_gradient_equals_differences(MODEL, panel, p, lambda x: MODEL.loglik(panel, x))


@pytest.mark.skipif(
    pytensor.__version__.startswith("2."), reason="PyTensor 2 takes many minutes to build this scan"
)
@pytest.mark.parametrize("name", ["covariates", long("no betas")])
def test_the_kernel_equals_the_scan(name):
    model, p = CASES[name]
    # The constant of a part with no dimensions is zero, whatever the degrees of freedom.
    tied = {"correlation": along_span, "constants": lambda _, gradient: gradient[:, 1:]}
    assert_kernel_equals_scan(model, with_series(ragged()).rows(2, 11), p, tied)


@both
def test_the_gradient_stays_exact_over_a_long_panel(shocks):
    model, p = case(shocks=shocks)
    if shocks == "betas":  # nearer to one, the differences' own error is over the tolerance
        p |= {"beta_persistence": 0.9}
        # Differences are wrong across the kink where a score meets its bound, so none may.
        p |= {"factor_dof": 50.0, "error_dof": 50.0}
    panel = model.simulate(bk.example_panel(dates=2000, contracts=9), p, seed=1)
    assert_gradient_equals_differences(model, panel, p, lambda x: model.loglik(panel, x))


@slow
def test_a_users_model_with_a_factor_that_no_price_loads_on():
    """The level's variance and the field are then those of a model without that factor."""
    model = Trend(errors=bk.ErrorField(), shocks=SHOCKS, initial=([4, 0], np.eye(2)))
    panel, p = ragged(), FIELD | BETAS | {"sigma": 0.3}
    found = terms(model, panel, p)
    assert np.isfinite(found).all()
    assert_allclose(terms(model, panel, p | {"shape_reaction": 0.5}), found)
    assert_gradient_equals_differences(model, panel, p, lambda x: model.loglik(panel, x))


@slow
@pytest.mark.parametrize(
    ("zero", "complete", "holes"),
    [
        (["spread_reaction", "spread_front", "error_smoothness"], 5608.010, 5196.594),
        (["error_smoothness"], 5822.829, 5382.997),
        ([], 5907.115, 5437.995),
    ],
)
def test_check_values_on_natural_gas(gas_2020, zero, complete, holes):  # noqa: F811
    assert_check_values(gas_2020, "curve", complete, holes, **dict.fromkeys(zero, 0.0))


@pytest.mark.parametrize(
    ("reaction", "complete", "holes"), [(0.0, 5906.359, 5510.147), (0.03, 6007.698, 5596.960)]
)
def test_check_values_with_betas(gas_2020, reaction, complete, holes):  # noqa: F811
    assert_check_values(gas_2020, "betas", complete, holes, slice(0), beta_reaction=reaction)


def test_a_blank_date_does_not_let_the_field_move_the_level():
    panel = MODEL.simulate(bk.example_panel(dates=30, contracts=4), TRUTH, seed=0)
    p = TRUTH | {"error_sd": 2.0, "error_span": 5000.0}
    fits = MODEL.at(panel, p), MODEL.at(without(panel, 20), p)
    one_step, two_steps = (fit.residuals()["innovation_sd"][21] for fit in fits)
    plain = p["error_sd"] * np.sqrt(2 * p["error_speed"] / 261)
    assert (two_steps < 1.5 * one_step).all()
    assert (1.5 * one_step < plain / 3).all()


def test_a_covariate_never_moves_its_own_date():
    model = replace(MODEL, covariates=bk.Covariates(volatility="report"))
    panel, p = random_panel(0, missing=0), TRUTH | {"covariate_volatility": np.ones(1)}
    marked = panel.with_covariates(pd.DataFrame({"report": np.eye(14)[8]}, panel.dates))
    found, plain = terms(model, marked, p), terms(MODEL, panel, TRUTH)
    assert_allclose(found[:9], plain[:9])
    level, usual = (
        x["level_volatility"] for x in (model.filter(marked, p), MODEL.filter(panel, TRUTH))
    )
    assert_allclose((level / usual)[:10], np.exp(np.eye(10)[9] / 2))


@pytest.mark.parametrize("name", ["covariates", pytest.param("no betas", marks=slow)])
def test_states_residuals_and_spreads_equal_the_filter_of_every_contract(name):
    (model, p), panel = CASES[name], with_series(ragged())
    fit, expected = model.at(panel, p), BruteForceCurve(model, panel, p)
    states, residuals, spreads = model.filter(panel, p), fit.residuals(), fit.spread_volatilities()
    assert_allclose(np.column_stack([states["chi"], states["xi"]]), expected.means, atol=1e-8)
    assert_allclose(states["level_volatility"][1:] ** 2, expected.level_variances[1:])
    assert_allclose(fit.pointwise_loglik(), expected.terms, atol=1e-7)
    for t, (columns, e, F) in expected.laws.items():
        assert_allclose(residuals["innovation"][t, columns], e, atol=1e-8)
        assert_allclose(residuals["innovation_sd"][t, columns], np.sqrt(np.diag(F)))
    for t in (7, 10, 14):  # on which every quote is in the chain
        columns, change = expected.laws[t][0], np.diff(np.eye(len(expected.laws[t][0])), axis=0)
        variances = np.diag(change @ expected.shocks[t] @ change.T) / panel.steps[t - 1]
        found = spreads.iloc[t, columns[1:]]
        assert found.notna().sum() >= 3
        assert_allclose(found.dropna() ** 2, variances[found.notna()])


@both
@pytest.mark.parametrize("rolling", [True, False])
def test_the_next_dates_moments_equal_the_filter_of_every_contract(shocks, rolling):
    model, p = case(shocks=shocks)
    panel = model.simulate(random_panel(2, contracts=5, rolling=rolling), p, seed=0)
    found, ahead = model.at(panel, p).forecast_moments(1), panel.ahead(1)
    ahead = ahead.with_prices(np.vstack([panel.grid.prices, np.ones(5)]))
    _, e, F = BruteForceCurve(model, ahead, p).laws[len(panel)]
    assert_allclose(found["mean"][0], -e)
    assert_allclose(found["sd"][0], np.sqrt(np.diag(F)))


def test_the_dense_steps_give_the_filter_s_innovations():
    (model, p), panel = CASES["covariates"], with_series(ragged())
    laws, a, P = BruteForceCurve(model, panel, p).laws, np.zeros(0), np.zeros((0, 0))
    steps = model.engine.residuals.state_space(panel, model.engine.values(panel, p))
    for t, step in enumerate(steps):
        c, G, W, target, Z = (x[0] for x in (*step[:3], *step[4:6]))
        a, P = c + G @ a, G @ P @ G.T + W
        if t in laws:
            e, F = target - Z @ a, Z @ P @ Z.T
            assert_allclose(e, laws[t][1], atol=1e-8)
            assert_allclose(F, laws[t][2], atol=1e-9)
            gain = np.linalg.solve(F, Z @ P).T
            a, P = a + gain @ e, P - gain @ Z @ P


@slow
def test_expected_betas_give_the_covariances_of_simulated_paths():
    """Future betas react to the shocks and not to their estimates, which suits real reactions."""
    p = TRUTH | {"error_dof": 12.0, "factor_dof": 12.0, "error_reaction": 0.1}
    p |= {"beta_reaction": 0.05}
    fit = MODEL.at(MODEL.simulate(bk.example_panel(dates=105, contracts=5), p, seed=2), p)
    book, steps = {"CL05": 1}, 10
    assert (fit.panel.ahead(steps).grid.ids[-1] == fit.panel.grid.ids[-1]).all()
    hedged = bk.hedge(fit, book, ["CL02", "CL04"], steps, draws=1).isel(chain=0, draw=0)
    prices = fit.forecast(steps, draws=40_000, seed=0)["price"].to_numpy()[0, :, -1]
    moves = fit.panel.grid.prices[-1] * np.log(prices)
    moves -= moves.mean(axis=0)
    slopes, (left,) = np.linalg.lstsq(moves[:, [1, 3]], moves[:, 4])[:2]
    assert_allclose(hedged["position"], -slopes, atol=0.01)
    assert_allclose(1 - hedged["variance_removed"], left / (moves[:, 4] @ moves[:, 4]), rtol=0.08)
