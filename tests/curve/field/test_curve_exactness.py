"""The recursion by level, shape and spread against a filter of every contract."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayeskf as bk
from tests.cases import with_effects, with_series
from tests.curve.field.cases import CURVE, FIELD, JOINT, case, ragged, random_panel
from tests.curve.field.test_field_exactness import Trend, assert_check_values, gas_2020, terms  # noqa: F401
from tests.curve.field.test_field_gradient import along_span
from tests.gradients import assert_gradient_equals_differences, assert_kernel_equals_scan
from tests.reference.curve_variances import BruteForceCurve

pytestmark = pytest.mark.slow

SHOCKS = bk.Student(volatility="curve")
MODEL, TRUTH = case(shocks="curve")


def with_volatility(model, p):
    model, p = with_effects(model, p)
    covariates = replace(model.covariates, volatility=["rate", "storm"])
    return replace(model, covariates=covariates), p | {"covariate_volatility": np.array([0.2, 0.7])}


CASES = {
    "plain": (MODEL, TRUTH),
    "months": case("mean-reverting", "curve", harmonics=2),
    "covariates": with_volatility(MODEL, TRUTH),
    "level": (replace(MODEL, shocks=replace(SHOCKS, level_maturity=1)), TRUTH),
    "joint": (
        bk.JointSurface(shocks=SHOCKS, initial=(60, 400)),
        {k: x for k, x in (CURVE | JOINT).items() if not k.startswith("shape")},
    ),
    "three": case("three-factor", "curve"),
}


@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient_equal_those_of_the_filter_of_every_contract(name):
    (model, p), panel = CASES[name], with_series(ragged())
    assert_allclose(terms(model, panel, p), BruteForceCurve(model, panel, p).terms, atol=1e-7)
    panel = panel.rows(0, 14)
    assert_gradient_equals_differences(
        model, panel, p, lambda x: BruteForceCurve(model, panel, x).terms.sum()
    )


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    contracts=st.integers(1, 7),
    missing=st.sampled_from([0, 0.2, 0.6]),
    rolling=st.booleans(),
    skipped=st.booleans(),
)
def test_any_pattern_of_rolls_holes_and_skipped_ranks(seed, contracts, missing, rolling, skipped):
    panel = random_panel(seed, contracts, missing=missing, rolling=rolling)
    panel = panel.sel(contracts=list(panel.contracts[:: 1 + skipped]))
    whole = terms(MODEL, panel, TRUTH)
    assert_allclose(whole, BruteForceCurve(MODEL, panel, TRUTH).terms, atol=1e-7)
    assert_allclose(terms(MODEL, panel.rows(0, 9), TRUTH), whole[:9], atol=1e-7)
    assert_allclose(terms(MODEL, panel.sel(contracts=list(panel.contracts[::-1])), TRUTH), whole)


def test_the_kernel_equals_the_scan():
    model, p = CASES["covariates"]
    # The constant of a part with no dimensions is zero, whatever the degrees of freedom.
    tied = {"correlation": along_span, "constants": lambda _, gradient: gradient[:, 1:]}
    assert_kernel_equals_scan(model, with_series(ragged()).rows(0, 9), p, tied)


def test_the_gradient_stays_exact_over_a_long_panel():
    panel = MODEL.simulate(bk.example_panel(dates=2000, contracts=9), TRUTH, seed=1)
    assert_gradient_equals_differences(MODEL, panel, TRUTH, lambda x: MODEL.loglik(panel, x))


def test_a_users_model_with_a_factor_that_no_price_loads_on():
    """The level's variance and the field are then those of a model without that factor."""
    model = Trend(errors=bk.ErrorField(), shocks=SHOCKS, initial=([4, 0], np.eye(2)))
    panel, p = ragged(), FIELD | CURVE | {"sigma": 0.3}
    found = terms(model, panel, p)
    assert np.isfinite(found).all()
    assert_allclose(terms(model, panel, p | {"shape_reaction": 0.5}), found)
    assert_gradient_equals_differences(model, panel, p, lambda x: model.loglik(panel, x))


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


def test_states_residuals_and_spreads_equal_the_filter_of_every_contract():
    (model, p), panel = CASES["covariates"], with_series(ragged())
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


@pytest.mark.parametrize("rolling", [True, False])
def test_the_next_dates_moments_equal_the_filter_of_every_contract(rolling):
    panel = MODEL.simulate(random_panel(2, contracts=5, rolling=rolling), TRUTH, seed=0)
    found, ahead = MODEL.at(panel, TRUTH).forecast_moments(1), panel.ahead(1)
    ahead = ahead.with_prices(np.vstack([panel.grid.prices, np.ones(5)]))
    _, e, F = BruteForceCurve(MODEL, ahead, TRUTH).laws[len(panel)]
    assert_allclose(found["mean"][0], -e)
    assert_allclose(found["sd"][0], np.sqrt(np.diag(F)))
