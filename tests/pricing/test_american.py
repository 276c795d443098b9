"""American prices, beside a plain binomial tree."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayeskf as bk
from tests.pricing import reference
from tests.pricing.fits import CONSTANT, PANEL, QUOTES, field, one, two_factor

SIGNS = {"call": 1, "put": -1}


def errors_against_the_tree(fit, contract, expiry, rate, kind, distances, steps=3000):
    forward, maturity = (x[contract].iloc[-1] for x in (fit.panel.prices, fit.panel.maturities))
    sd = np.sqrt(reference.covariance("", fit.params, [maturity], expiry)[0, 0])
    strikes = forward * np.exp(sd * distances)
    speed = reference.covariance_rate("", fit.params, maturity, maturity)
    found = bk.price_option(fit, contract, strikes, expiry, kind=kind, style="american", rate=rate)
    trees = [reference.tree(forward, k, speed, expiry, rate, SIGNS[kind], steps) for k in strikes]
    return abs(one(found)["price"].to_numpy() / trees - 1)


@pytest.mark.sweep
@pytest.mark.parametrize("kind", SIGNS)
@pytest.mark.parametrize(
    ("make", "contract", "expiry", "rate"),
    [
        (two_factor, "CL06", 0.4, 0.05),
        (field, "CL03", 0.2, 0.1),
        (lambda: two_factor(CONSTANT, kappa=3.0, sigma_chi=0.9), "CL03", 2.0, 0.15),
    ],
    ids=["usual", "field", "rising variance"],
)
def test_within_a_thousandth_of_a_tree(make, contract, expiry, rate, kind):
    distances = np.array([-2.2, -1, 0, 1, 2.2])
    assert errors_against_the_tree(make(), contract, expiry, rate, kind, distances).max() < 1e-3


@pytest.mark.sweep(quick=0, slow=3)
@pytest.mark.parametrize("seed", range(30))
def test_a_sweep_of_models_and_terms(seed):
    rng = np.random.default_rng(seed)
    changed = {"kappa": np.exp(rng.uniform(-2, 3)), "rho": rng.uniform(-0.95, 0.95)}
    changed |= {"sigma_chi": rng.uniform(0.05, 1.2), "sigma_xi": rng.uniform(0.05, 0.4)}
    column = rng.integers(4)
    expiry = CONSTANT.grid.maturities[-1, column] * rng.choice([0.1, 0.6, 1])
    terms = CONSTANT.contracts[column], expiry, rng.uniform(0.001, 0.2), list(SIGNS)[seed % 2]
    fit = two_factor(CONSTANT, **changed)
    assert errors_against_the_tree(fit, *terms, np.linspace(-3, 3, 9), 12000).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("kappa", "expiry"), [(1.5, 3.0), (3.0, 2.0)])
def test_the_edge_of_exercise_when_the_variance_arrives_late(kappa, expiry):
    panel = bk.Panel.from_wide(PANEL.prices.iloc[:, :2], [0.5, expiry])
    fit = two_factor(panel, kappa=kappa, sigma_chi=0.5, sigma_xi=0.0)
    speed = reference.covariance_rate("", fit.params, expiry, expiry)
    moneyness, values = reference.put_on_a_fine_grid(speed, expiry, 0.05)
    edge = np.flatnonzero((values <= 1 - moneyness) & (moneyness < 1)).max()
    near, slopes = slice(edge - 60, edge + 120), np.gradient(values, moneyness)
    strikes = QUOTES["CL02"] / moneyness[near]
    terms = {"kind": "put", "style": "american", "rate": 0.05}
    found = one(bk.price_option(fit, "CL02", strikes, expiry, **terms))
    np.testing.assert_allclose(found["price"], strikes * values[near], rtol=1e-3)
    away = abs(np.arange(near.start, near.stop) - edge) > 4  # the slope all but jumps there
    np.testing.assert_allclose(found["delta"][away], slopes[near][away], atol=0.01)


@pytest.mark.slow
@settings(max_examples=30)
@given(
    kappa=st.floats(0.01, 100),
    sigma=st.floats(0, 3),
    expiry=st.floats(1e-4, 2),
    rate=st.floats(1e-9, 0.5),
    kind=st.sampled_from(list(SIGNS)),
)
def test_between_its_bounds(kappa, sigma, expiry, rate, kind):
    fit = two_factor(CONSTANT, kappa=kappa, sigma_chi=sigma, sigma_xi=sigma / 20)
    strikes = QUOTES["CL03"] * np.exp(np.sinh(np.linspace(-3, 3, 201)) / 2)
    european, american = (
        one(bk.price_option(fit, "CL03", strikes, expiry, kind=kind, style=style, rate=rate))
        for style in ("european", "american")
    )
    payoff = SIGNS[kind] * (QUOTES["CL03"] - strikes)
    assert (american["price"] >= np.maximum(european["price"], payoff)).all()
    assert (american["price"] <= european["price"] * np.exp(rate * expiry) * (1 + 1e-5)).all()
    assert (SIGNS[kind] * american["delta"]).min() >= 0
    assert american["implied_volatility"].equals(european["implied_volatility"])


@pytest.mark.parametrize("rate", [0, -0.02])
def test_it_is_european_unless_interest_is_positive(rate):
    european, american = (
        bk.price_option(two_factor(), "CL06", [30, 70, 140], 0.4, style=style, rate=rate)
        for style in ("european", "american")
    )
    assert american.equals(european)


@pytest.mark.parametrize("kind", SIGNS)
def test_delta_is_the_slope_of_the_trees_price(kind):
    fit, forward, maturity = two_factor(), QUOTES["CL08"], PANEL.maturities["CL08"].iloc[-1]
    speed = reference.covariance_rate("", fit.params, maturity, maturity)
    strikes = forward * np.array([0.4, 0.8, 1, 1.25, 2.5])
    found = one(bk.price_option(fit, "CL08", strikes, 0.6, kind=kind, style="american", rate=0.1))
    low, high = (
        np.array([reference.tree(forward + h, k, speed, 0.6, 0.1, SIGNS[kind]) for k in strikes])
        for h in (-0.1, 0.1)
    )
    np.testing.assert_allclose(found["delta"], (high - low) / 0.2, atol=5e-4)


def test_each_draw_has_its_own_grid(post):
    terms = {"strike": [60, 80], "expiry": 0.3, "style": "american", "rate": 0.1}
    found = bk.price_option(post, "CL06", draws=260, **terms).isel(chain=3, draw=-1)
    drawn = post.idata.posterior.isel(chain=3, draw=int(found["draw"]))
    alone = post.model.at(post.panel, {name: float(drawn[name]) for name in post.params})
    np.testing.assert_allclose(
        found["price"], one(bk.price_option(alone, "CL06", **terms))["price"], rtol=1e-10
    )
