"""Paths under the pricing measure have no drift, and their mean payoff is the price."""

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from tests.cases import SPREAD, TRUTH, curve_case, ragged_panel
from tests.curve.field.cases import case
from tests.pricing import reference
from tests.pricing.fits import (
    CONSTANT,
    PANEL,
    assert_mean,
    curve,
    field,
    one,
    two_factor,
    years_to,
)

FITS = {
    "two factors": lambda: two_factor(lambda_chi=1.0, mu_xi=0.8, error_sd=0.05),
    "nelson-siegel": lambda: curve("nelson-siegel"),
    "seasonal field": lambda: field(harmonics=2),
    "student": lambda: field("front"),
}


def assert_prices(fit, paths, legs, day):
    """Hold the payoffs of two contracts' paths (draws, 2) to outright and spread prices."""
    forwards = fit.panel.prices[list(legs)].iloc[-1].to_numpy()
    strikes = forwards[0] * np.array([0.85, 1, 1.2])
    found = one(bk.price_option(fit, legs[0], strikes, day))
    error = np.asarray(found.get("price_mcse", 0))
    assert_mean((paths[:, :1] - strikes).clip(min=0), found["price"].to_numpy(), error)
    strikes = forwards[0] - forwards[1] + np.array([-1.0, 0, 1])
    found = one(bk.price_spread_option(fit, legs, strikes, day, kind="put"))
    payoffs = (strikes - paths[:, :1] + paths[:, 1:]).clip(min=0)
    assert_mean(payoffs, found["price"].to_numpy(), np.asarray(found.get("price_mcse", 0)))


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_contracts_are_followed_through_a_roll(name):
    fit = FITS[name]()
    drawn = fit.forecast(25, measure="pricing", draws=20_000, seed=1)
    prices, quotes = drawn["price"].to_numpy()[0], fit.panel.prices.iloc[-1].to_numpy()
    assert drawn["maturity"][18, 0] == 0  # the front expires, and each rank moves on
    assert_mean(prices[:, :19], quotes)
    assert_mean(prices[:, 19:, :-1], quotes[1:])
    np.testing.assert_allclose(drawn["spot"][0, :, 18], prices[:, 18, 0])
    assert_prices(fit, prices[:, -1, [0, 2]], ("CL02", "CL04"), drawn.indexes["date"][-1])


@pytest.mark.slow
@pytest.mark.parametrize("shocks", ["normal", "moving"])
def test_a_constant_maturity_is_followed_by_asking_for_it(shocks):
    fit = field(shocks, constant=True)
    dates = pd.bdate_range(fit.panel.dates[-1], periods=101)[20::20]
    ageing = pd.DataFrame(np.array([0.5, 2.0]) - years_to(fit, dates)[:, None], dates, ["a", "b"])
    drawn = fit.forecast(5, maturities=ageing, measure="pricing", draws=20_000, seed=2)
    assert_prices(fit, drawn["price"].to_numpy()[0, :, -1], ("CL02", "CL03"), dates[-1])


@pytest.mark.slow
@pytest.mark.parametrize("maturities", [None, [0.0, 0.7, 12.0]])
def test_an_unquoted_maturity_starts_from_the_curve(maturities):
    fit, p = two_factor(CONSTANT, error_sd=0.05), TRUTH | {"error_sd": 0.05}
    drawn = fit.forecast(6, maturities=maturities, measure="pricing", draws=20_000, seed=3)
    state, years = fit.model.filter(CONSTANT, p).isel(date=-1), years_to(fit, drawn["date"])

    def fitted(tau):
        variances = np.array([reference.covariance("", p, [x], x)[0, 0] for x in tau])
        decay = np.exp(-p["kappa"] * tau)
        drift = p["mu_xi_star"] * tau - p["lambda_chi"] * (1 - decay) / p["kappa"]
        return float(state["xi"]) + decay * float(state["chi"]) + drift + variances / 2

    logs = np.log(drawn["price"].to_numpy()[0, :, -1])
    now = drawn["maturity"].to_numpy()[-1] + years[-1]
    start = fitted(now)
    cov = reference.covariance("", p, now, years[-1])
    deviations = logs - start + np.diag(cov) / 2
    assert_mean(deviations, 0)
    assert_mean(deviations[:, :, None] * deviations[:, None], cov)


def test_with_no_variance_each_contract_stays_at_its_own_quote():
    panel = ragged_panel()  # B and C have one expiry, and D has no last quote
    model, p = curve_case("schwartz-smith", bk.Errors(ar=1))
    fit = model.at(panel.rows(0, -3), p | {"sigma_chi": 0, "sigma_xi": 0})
    drawn = fit.forecast(2, measure="pricing", draws=3)["price"]
    np.testing.assert_allclose(drawn, np.broadcast_to(fit.panel.prices.iloc[-1], drawn.shape))


@pytest.mark.slow
def test_the_factors_have_their_pricing_drifts_and_give_the_prices():
    fit = two_factor(lambda_chi=1.0, mu_xi=0.8, mu_xi_star=-0.3)
    drawn, p = fit.forecast(15, measure="pricing", draws=20_000, seed=4).isel(chain=0), fit.params
    state, years = fit.model.filter(PANEL, p).isel(date=-1), years_to(fit, drawn["date"])
    decay = np.exp(-p["kappa"] * years)
    assert_mean(drawn["chi"].to_numpy(), decay * float(state["chi"]) - (1 - decay) / p["kappa"])
    assert_mean(drawn["xi"].to_numpy(), float(state["xi"]) - 0.3 * years)
    moved = np.exp(-p["kappa"] * drawn["maturity"]) * drawn["chi"] + drawn["xi"]
    assert (np.log(drawn["price"]) - moved).std("draw").max() < 1e-10
    assert (np.log(drawn["spot"]) - drawn["chi"] - drawn["xi"]).std("draw").max() < 1e-10


@pytest.mark.slow
def test_factors_that_cannot_give_the_prices_are_left_out():
    assert set(curve("nelson-siegel").forecast(3, measure="pricing")) == {"price", "spot"}
    for name in ("gbm", "mean-reverting", "three-reverting"):
        assert set(curve(name).forecast(3, measure="pricing")) == set(curve(name).forecast(3))


def test_a_spread_model_gives_its_spread():
    drawn = bk.Spread().at(PANEL, SPREAD).forecast(3, measure="pricing", draws=5)
    np.testing.assert_allclose(
        drawn["spread_price"][..., 0], drawn["price"][..., 0] - drawn["price"][..., 1]
    )


def test_a_posteriors_paths_pay_its_mean_price(post):
    drawn = post.forecast(8, measure="pricing", draws=16_000, seed=5).isel(date=-1)
    strike = post.panel.prices["CL03"].iloc[-1]
    price = bk.price_option(post, "CL03", strike, drawn["date"])["price"]
    payoffs = (drawn["price"].sel(contract="CL03") - strike).clip(min=0)
    assert_mean(payoffs.to_numpy().ravel(), float(price.mean()))


def test_the_default_is_the_real_world_and_a_seed_repeats():
    fit = two_factor()
    assert fit.forecast(2, seed=0).identical(fit.forecast(2, seed=0, measure="real_world"))
    first, second = (fit.forecast(2, seed=0, measure="pricing") for _ in range(2))
    assert first.identical(second)
    assert first.attrs["measure"] == "pricing"


@pytest.mark.long
def test_a_long_horizon_whose_maturities_are_rounded():
    fit = field("moving")
    drawn = fit.forecast(130, measure="pricing", draws=20_000, seed=6).isel(chain=0, date=-1)
    paths = drawn["price"].to_numpy()[:, :2]
    assert_prices(fit, paths, ("CL07", "CL08"), drawn["date"])


def test_spots_that_wait_for_their_shocks_have_the_law_of_contracts_that_do_not():
    """A followed contract is moved on every date, and so are all between the same two columns."""
    model, p = case(shocks="betas")
    p = p | {"factor_dof": 30.0, "error_dof": 30.0, "error_front_sd": 0.2, "error_reaction": 0.05}
    fit = model.at(model.simulate(PANEL.sel(contracts=2), p, seed=1), p)
    options = {"measure": "pricing", "draws": 8000}
    waiting = fit.forecast(55, seed=1, **options).isel(chain=0, date=[29, 30, 36, 47, 54])
    dates = waiting.indexes["date"]
    daily = fit.forecast(55, contracts=list(dates), seed=2, **options)["price"].sel(date=dates)
    starts = [one(bk.price_option(fit, x, 70, 0.01, paths=256))["forward"] for x in dates]
    assert_mean(waiting["spot"].to_numpy(), starts)
    logs = np.log(waiting["spot"].to_numpy()), np.log(np.einsum("pkk->pk", daily[0]))
    first, second = (np.hstack([x, np.diff(x)]) for x in logs)
    sizes = [abs(x - second.mean(axis=0)) for x in (first, second)]
    assert_mean(sizes[0] - sizes[1], 0)
