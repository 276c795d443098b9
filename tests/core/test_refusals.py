"""Bad input is refused with its cause."""

import copy
import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from tests.cases import CURVES, TRUTH, curve_case, ragged_panel

PANEL = ragged_panel()
AR2, FULL = bk.Errors(ar=2), bk.Errors(correlation="full")
INDEFINITE = np.where(np.eye(4), 1, -0.5)


@pytest.mark.parametrize(
    ("errors", "changes", "message"),
    [
        (None, {"kapa": 1}, "no parameter 'kapa'.*Did you mean 'kappa'"),
        (None, {"kappa": 0}, "'kappa' must be above 0"),
        (None, {"rho": 1.2}, "'rho' must be above -1 and below 1"),
        (None, {"sigma_xi": -0.1}, "'sigma_xi' must be at least 0"),
        (None, {"mu_xi": np.nan}, "'mu_xi' must be finite"),
        (None, {"mu_xi": "0.1"}, "'mu_xi' must be a number"),
        (None, {"error_sd": [0.1, 0.2]}, "'error_sd' needs one number"),
        (bk.Errors(per_contract=True), {"error_sd": [0.1, 0.2]}, r"needs shape \(4,\)"),
        (AR2, {"error_ar": [0.6, 0.5]}, "'error_ar' is not stationary"),
        (AR2, {"error_ar": 0.3}, r"'error_ar' needs shape \(2,\)"),
        (FULL, {"error_corr": INDEFINITE}, "'error_corr' is not positive definite"),
        (FULL, {"error_corr": 2 * np.eye(4)}, "ones on its diagonal"),
    ],
)
def test_bad_parameters(errors, changes, message):
    model, params = curve_case("schwartz-smith", errors)
    with pytest.raises(bk.ModelError, match=message):
        model.loglik(PANEL, params | changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bk.Prior("Lognormall", mu=0), "Did you mean"),
        (lambda: bk.Prior("Poisson", mu=1), "not a continuous"),
        (lambda: bk.GBM(priors={"sigma": bk.Prior("Normal", sigma=-1)}), "prior of 'sigma'"),
        (lambda: bk.GBM(priors={"sigma": bk.Prior("Normal", width=1)}), "prior of 'sigma'"),
        (lambda: bk.GBM(priors={"sigma": bk.Prior("Uniform", lower=-2, upper=-1)}), "no mass"),
        (lambda: bk.GBM(priors={"kappa": 1}), "no parameter 'kappa'"),
        (lambda: bk.GBM(priors={"sigma": -1}), "at least 0"),
        (lambda: bk.GBM(initial=([0, 1], np.eye(2))), r"shapes \(1,\)"),
        (lambda: bk.GBM(initial=(0, -1)), "semi-definite"),
        (lambda: bk.GBM(errors="ar"), "bk.Errors"),
        (lambda: bk.GBM(errors=AR2, priors={"error_ar": [1.2, 0]}), "not stationary"),
        (lambda: bk.NelsonSiegel(priors={"factor_corr": bk.Prior("Normal")}), "LKJCorr"),
        (lambda: bk.NFactor(priors={"kappa": [2, 1]}), "must increase"),
        (lambda: bk.NFactor(factors=0), "at least 1"),
        (lambda: bk.Errors(ar=-1), "whole number"),
        (lambda: bk.Errors(correlation="diagonal"), "'factor' or 'full'"),
        (lambda: bk.Seasonal(0), "at least 1"),
        (lambda: bk.SchwartzSmith(long_term="reverting"), "'mean_reverting'"),
        (
            lambda: bk.SchwartzSmith(long_term="mean_reverting", priors={"kappa": 1, "gamma": 2}),
            "must not exceed 'kappa'",
        ),
    ],
)
def test_bad_models(make, message):
    with pytest.raises(bk.ModelError, match=message):
        make()


def test_missing_and_contradicted_parameters():
    with pytest.raises(bk.ModelError, match="lacks 'mu', 'rate'"):
        bk.GBM().loglik(PANEL, {"sigma": 0.2, "error_sd": 0.1})
    with pytest.raises(bk.ModelError, match=r"'rho' is fixed at 0\.0"):
        bk.SchwartzSmith(priors={"rho": 0}).loglik(PANEL, TRUTH)
    rest = {name: x for name, x in TRUTH.items() if name != "rho"}
    fixed = bk.SchwartzSmith(priors={"rho": TRUTH["rho"]})
    assert fixed.loglik(PANEL, rest) == bk.SchwartzSmith().loglik(PANEL, TRUTH)


def test_a_series_of_errors_is_matched_by_label():
    model, params = curve_case("gbm", bk.Errors(per_contract=True))
    labelled = pd.Series(params["error_sd"], PANEL.contracts)[::-1]
    assert model.loglik(PANEL, params | {"error_sd": labelled}) == model.loglik(PANEL, params)


def test_a_price_that_has_no_logarithm():
    prices = PANEL.prices
    prices.iloc[5, 2] = -37.0
    panel = PANEL.with_prices(prices)
    with pytest.raises(bk.DataError, match=r"C on 2024-01-05 is -37 .*drop_nonpositive"):
        bk.SchwartzSmith().loglik(panel, TRUTH)
    assert np.isfinite(bk.SchwartzSmith().loglik(panel.drop_nonpositive(), TRUTH))


@pytest.mark.parametrize("fit", [bk.mle, bk.find_map, bk.sample])
def test_what_cannot_be_fitted(fit):
    with pytest.raises(bk.DataError, match="Too few dates"):
        fit(bk.SchwartzSmith(), PANEL.rows(0, 3))
    with pytest.raises(bk.DataError, match="Expected a Panel"):
        fit(bk.SchwartzSmith(), PANEL.prices)
    with pytest.raises(bk.ModelError, match="Expected a model"):
        fit(bk.SchwartzSmith, PANEL)
    with pytest.raises(bk.ModelError, match="nothing to fit"):
        fit(bk.SchwartzSmith(priors=TRUTH), PANEL)
    with pytest.raises(bk.ModelError, match="one constant maturity, 'rate'"):
        fit(bk.GBM(), bk.Panel.from_wide(PANEL.prices[["A"]], [0.5], dt="calendar"))


@pytest.mark.parametrize("name", CURVES)
def test_models_are_frozen_values(name):
    priors = {"error_sd": bk.Prior("HalfNormal", sigma=0.1)}
    model = curve_case(name, priors=priors)[0]
    priors.clear()
    assert len({model, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)}) == 1
    assert model != curve_case(name)[0]
    assert eval(repr(model), {name: getattr(bk, name) for name in bk.__all__}) == model
    with pytest.raises(FrozenInstanceError):
        model.priors = {}
