"""Covariates in every family, against the dense joint Gaussian and statsmodels."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.mlemodel import MLEModel

import bayeskf as bk
from tests.cases import SPREAD, curve_case, ragged_panel, slow, with_effects, with_series
from tests.curve.field.cases import JOINT, case, ragged
from tests.curve.test_exactness import assert_states
from tests.gradients import assert_gradient_equals_differences, assert_kernel_equals_scan
from tests.reference import dense
from tests.reference.field import BruteForce, DenseField

PANEL, ROLLING = with_series(ragged_panel()), with_series(ragged())
LINEAR = {
    "one-factor": (curve_case("one-factor"), {}),
    "seasonal": (curve_case("mean-reverting", bk.Errors(per_contract=True)), {}),
    "by-time": (curve_case("nelson-siegel"), {"factors": ["curvature", "level"]}),
    "ar": (curve_case("schwartz-smith", bk.Errors(ar=1)), {"shift": []}),
    "ar-2": (curve_case("schwartz-smith", bk.Errors(ar=2, correlation="factor")), {}),
    "correlated": (curve_case("schwartz-smith", bk.Errors(correlation="full")), {"drift": []}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [x if x in ("one-factor", "ar") else slow(x) for x in LINEAR])
def test_linear_models_equal_the_dense_gaussian(name):
    model, params = with_effects(*LINEAR[name][0], **LINEAR[name][1])
    reference = dense.Dense(model, PANEL, params)
    assert model.loglik(PANEL, params) == pytest.approx(reference.loglik(), abs=1e-6)
    assert_states(model.filter(PANEL, params), reference, filtered=True)
    assert_states(model.smooth(PANEL, params), reference, filtered=False)
    assert_kernel_equals_scan(model, PANEL, params)
    assert_gradient_equals_differences(model, PANEL, params, lambda p: model.loglik(PANEL, p))


@given(st.integers(0, 10**6))
@settings(max_examples=10)
def test_any_covariates_and_effects_equal_the_dense_gaussian(seed):
    panel = with_series(ragged_panel(seed), seed)
    model, params = with_effects(*curve_case("schwartz-smith"), seed)
    expected = dense.Dense(model, panel, params).loglik()
    assert model.loglik(panel, params) == pytest.approx(expected, rel=1e-8, abs=1e-6)


def test_statsmodels_agrees():
    panel = with_series(bk.example_panel(dates=120, contracts=5))
    model, p = with_effects(*curve_case("schwartz-smith"))
    y, (shift, drift) = np.log(panel.prices.to_numpy()), dense.covariate_effects(model, panel, p)
    measurement, transition, start = dense.system(model, p, np.nanmean(y[0]))
    cells = [[measurement(tau) for tau in row] for row in np.nan_to_num(panel.maturities)]
    d, Z = (np.array([[cell[k] for cell in row] for row in cells]) for k in range(2))
    steps = np.r_[panel.steps, 1]
    c, G, W = map(np.array, zip(*(transition(dt, 0) for dt in steps), strict=True))
    peer = MLEModel(y, k_states=2)
    peer.ssm.initialize_known(*start)
    peer["selection"], peer["obs_cov"] = np.eye(2), p["error_sd"] ** 2 * np.eye(5)
    by_date = {"design": Z, "obs_intercept": d + np.einsum("tnm,tm->tn", Z, shift)}
    by_date |= {"transition": G, "state_intercept": c + steps[:, None] * drift, "state_cov": W}
    for name, array in by_date.items():
        peer[name] = np.moveaxis(array, 0, -1)
    theirs = peer.ssm.smooth()
    assert model.loglik(panel, p) == pytest.approx(theirs.llf, rel=1e-9)
    assert_allclose(
        model.smooth(panel, p)[["chi", "xi"]].to_dataarray(), theirs.smoothed_state, 1e-7
    )


@pytest.mark.slow
def test_leave_one_out_equals_deleting_the_quote():
    model, params = with_effects(*curve_case("schwartz-smith", bk.Errors(ar=1)))
    reference, values = dense.Dense(model, PANEL, params), model.engine.values(PANEL, params)
    ours = model.engine.residuals.leave_one_out(PANEL, values, slice(7, 8), by_date=False)[0, 0, 2]
    rest = reference.quoted()
    rest[7, 2] = False
    assert ours == pytest.approx(reference.loglik() - reference.loglik(rest), abs=1e-7)


def test_the_error_field_equals_the_dense_gaussian():
    model, params = with_effects(*case("mean-reverting", "normal"))
    reference = DenseField(model, ROLLING, params)
    assert model.loglik(ROLLING, params) == pytest.approx(reference.loglik(), abs=1e-6)
    assert_states(model.smooth(ROLLING, params), reference, filtered=False)


STUDENT = {"front": case(shocks="front"), "joint": (bk.JointSurface(initial=(60, 400)), JOINT)}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["front", pytest.param("joint", marks=pytest.mark.slow)])
def test_student_shocks_equal_the_filter_of_every_contract(name):
    (model, params), panel = with_effects(*STUDENT[name]), ROLLING.rows(0, 14)
    filtered = model.filter(panel, params)[list(model.states)].to_dataarray().T
    assert_allclose(filtered, BruteForce(model, panel, params).means, atol=1e-7)
    effects = {key: x for key, x in params.items() if key.startswith(("covariate", "kappa"))}
    assert_gradient_equals_differences(
        replace(model, priors={k: x for k, x in params.items() if k not in effects}),
        panel,
        effects,
        lambda p: BruteForce(model, panel, params | p).terms.sum(),
    )


@pytest.mark.slow
def test_a_spread_s_kernel_equals_its_scan():
    curve, params = with_effects(bk.OneFactor(), SPREAD)
    model = bk.Spread(curve=curve, legs=("B", "D"))
    assert_kernel_equals_scan(model, PANEL, params)
    assert_gradient_equals_differences(model, PANEL, params, lambda p: model.loglik(PANEL, p))


def test_a_constant_drift_covariate_of_a_spread_is_a_drift():
    panel = PANEL.with_covariates(PANEL.covariates.assign(storm=2.0))
    start = {"initial": (4.1, 0.01)}
    plain = bk.Spread(curve=bk.OneFactor(**start), legs=("B", "D"))
    curve = bk.OneFactor(covariates=bk.Covariates(drift="storm"), **start)
    # With next to no reversion, the exact drift over a step is the yearly one times its length.
    params = SPREAD | {"kappa": 1e-9, "alpha": 0.1}
    moved = params | {"alpha": 0.7, "lambda_x": params["lambda_x"] + 0.6 / params["sigma"]}
    ours = replace(plain, curve=curve).loglik(panel, params | {"covariate_drift": 0.3})
    assert ours == pytest.approx(plain.loglik(panel, moved), abs=1e-6)
