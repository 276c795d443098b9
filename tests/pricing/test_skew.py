"""Prices under variances of the level, the shape and each spread, against plain simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from tests.curve.field.cases import case
from tests.pricing.fits import PANEL, assert_mean, field, one
from tests.reference.curve_variances import BruteForceCurve, plain_returns

pytestmark = pytest.mark.slow

SKEWED = {"leverage": -0.15, "error_sd": 0.01, "error_front_sd": 0.02, "error_dof": 6.0}
STEP, STEPS = 1 / 261, 20


@pytest.fixture(scope="module", params=["curve", "betas"])
def fit(request):
    """No contract expires within the options' life."""
    (model, p), shape = case(shocks=request.param), PANEL.sel(contracts=list(PANEL.contracts[2:7]))
    return model.at(model.simulate(shape, p | SKEWED, seed=1), p | SKEWED)


@pytest.fixture(scope="module")
def plain(fit):
    last, grid = BruteForceCurve(fit.model, fit.panel, fit.params), fit.panel.grid
    rng = np.random.default_rng(0)
    returns = plain_returns(fit.params, last, grid.maturities[-1], STEP, STEPS, 200_000, rng)
    return grid.prices[-1] * np.exp(returns)


def assert_prices(found, underlying):
    strikes = found["strike"].to_numpy()
    # The option that is out of the money has the smaller error.
    sign = np.where(strikes < underlying.mean(), -1, 1)
    forward = found["forward"].to_numpy().reshape(-1) @ [1, -1][: found["forward"].size]
    price = found["price"].to_numpy() - (sign < 0) * (forward - strikes)
    payoffs = np.maximum(sign * (underlying[:, None] - strikes), 0)
    assert_mean(payoffs, price, found["price_mcse"].to_numpy())


@pytest.mark.parametrize("column", [0, 4])
def test_options_equal_plain_simulation(fit, plain, column):
    strikes = fit.panel.grid.prices[-1, column] * np.array([0.87, 0.94, 1.001, 1.06, 1.13])
    found = one(bk.price_option(fit, fit.panel.contracts[column], strikes, STEP * STEPS))
    assert_prices(found, plain[:, column])


@pytest.mark.parametrize("legs", [(0, 1), (3, 4), (1, 4)])
def test_spread_options_equal_plain_simulation(fit, plain, legs):
    spread = plain[:, legs[0]] - plain[:, legs[1]]
    strikes, labels = np.quantile(spread, [0.1, 0.4, 0.9]), tuple(fit.panel.contracts[list(legs)])
    assert_prices(one(bk.price_spread_option(fit, labels, strikes, STEP * STEPS)), spread)


def test_the_skew_follows_leverage_and_parity_and_delta_hold(fit):
    forward = fit.panel.prices["CL04"].iloc[-1]
    strikes, slopes = forward * np.array([0.9, 1 - 1e-5, 1, 1 + 1e-5, 1 / 0.9]), []
    for leverage in (-0.15, 0, 0.15):
        tilted = fit.model.at(fit.panel, fit.params | {"leverage": leverage})
        call, put = (
            one(bk.price_option(tilted, "CL04", strikes, 0.2, kind=x)) for x in ("call", "put")
        )
        np.testing.assert_allclose(call["price"] - put["price"], forward - strikes, atol=1e-12)
        slope = (call["price"][3] - call["price"][1]) / (2e-5 * forward)
        assert call["delta"][2] == pytest.approx(float(call["price"][2] / forward - slope), 1e-5)
        slopes.append(float(call["implied_volatility"][4] - call["implied_volatility"][0]))
    assert slopes[0] < -0.02 < -0.005 < slopes[1] < 0.005 < 0.02 < slopes[2]


def test_pricing_paths_are_martingales_and_give_the_options_prices(fit):
    fit = fit.apply(fit.model.simulate(PANEL, fit.params, seed=1))
    drawn = fit.forecast(30, measure="pricing", draws=40_000, seed=0).isel(chain=0, date=-1)
    years = (pd.Timestamp(drawn["date"].item()) - PANEL.dates[-1]).days / 365
    later = drawn["maturity"].to_numpy() + years
    held = np.isclose(later[:, None], PANEL.grid.maturities[-1], atol=1e-4)
    (columns, first), quotes = np.nonzero(held), fit.panel.grid.prices[-1]
    assert 0 < first[0] < 3
    prices = drawn["price"].to_numpy()[:, columns]
    assert_mean(prices, quotes[first])
    labels = PANEL.contracts[first]
    strikes = quotes[first[1]] * np.array([0.88, 1.001, 1.12])
    assert_prices(one(bk.price_option(fit, labels[1], strikes, years)), prices[:, 1])
    spread = prices[:, 1] - prices[:, 2]
    strikes = np.quantile(spread, [0.1, 0.9])
    assert_prices(one(bk.price_spread_option(fit, tuple(labels[1:3]), strikes, years)), spread)


def test_contracts_in_no_column_have_the_variances_of_their_paths(fit):
    """One lies between two columns, and the other is listed during the option's life."""
    fit = fit.apply(fit.model.simulate(PANEL.sel(contracts=4), fit.params, seed=1))
    ahead, values = fit.panel.ahead(30), fit.model.engine.values(fit.panel, fit.params)
    years = (ahead.dates[len(PANEL) :] - PANEL.dates[-1]).days.to_numpy() / 365
    now = np.r_[PANEL.grid.maturities[-1, 2:4].mean(), PANEL.grid.maturities[-1, 4]]
    drawn = fit.forecast(
        30, maturities=now - years[:, None], measure="pricing", draws=20_000, seed=0
    )
    logs = np.log(drawn["price"].to_numpy()[0, :, -1])
    law = fit.model.engine.prices.mixture(fit.panel, values, now, years[-1], 20_000, 0)
    for weights in np.array([[1, 0], [0, 1], [1, -1]]):
        means = (law.shifts - np.einsum("...ii->...i", law.covariances) / 2) @ weights
        variance = np.var(means) + np.mean(law.covariances @ weights @ weights)
        assert np.var(logs @ weights) == pytest.approx(variance, rel=0.06)


def test_with_betas_theta_and_a_short_option_have_one_variance():
    fit = field("betas")
    prices, values = fit.model.engine.prices, fit.model.engine.values(fit.panel, fit.params)
    tau = fit.panel.grid.maturities[-1, 3:4]
    law = prices.mixture(fit.panel, values, tau, STEP, 100_000, 0)
    rate = prices.variance_rates(fit.panel, values, tau[0], np.array([STEP / 2]))
    assert law.covariances.mean() == pytest.approx(STEP * rate.item(), rel=0.01)


@pytest.mark.parametrize("fit", ["curve"], indirect=True)
def test_a_volatility_covariate_is_held_with_a_warning(fit):
    model = replace(fit.model, covariates=bk.Covariates(volatility="z"))
    panel = fit.panel.with_covariates(pd.DataFrame({"z": np.eye(60)[-1]}, PANEL.dates))
    raised = model.at(panel, fit.params | {"covariate_volatility": [np.log(4)]})
    terms = "CL04", fit.panel.prices["CL04"].iloc[-1], 0.1
    with pytest.warns(bk.FitWarning, match="hold the last value"):
        found = one(bk.price_option(raised, *terms))["implied_volatility"]
    # The level has nearly all of this contract's variance.
    assert 1.9 < found / one(bk.price_option(fit, *terms))["implied_volatility"] < 2
