"""Options on calendar spreads, beside Margrabe's formula and a double integral."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayeskf as bk
from tests.pricing import reference
from tests.pricing.fits import CONSTANT, PANEL, QUOTES, curve, field, one, two_factor

FITS = {
    "schwartz-smith": two_factor,
    "field": field,
    "one-factor": lambda: curve("one-factor"),  # the legs are perfectly correlated
    "nelson-siegel": lambda: curve("nelson-siegel"),
}


def law(fit, name, legs, expiry):
    forwards, maturities = (
        x[list(legs)].iloc[-1] for x in (fit.panel.prices, fit.panel.maturities)
    )
    return forwards.to_numpy(), reference.covariance(name, fit.params, maturities, expiry)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("legs", [("CL03", "CL04"), ("CL08", "CL03")])
def test_margrabe_at_a_zero_strike(name, legs):
    (first, second), cov = law(fit := FITS[name](), name, legs, 0.2)
    variance = cov[0, 0] + cov[1, 1] - 2 * cov[0, 1]
    found = one(bk.price_spread_option(fit, legs, 0, 0.2, rate=0.05))
    expected = np.exp(-0.01) * reference.black(first, second, variance)
    assert found["price"] == pytest.approx(expected, rel=1e-8)
    assert found["implied_volatility"] ** 2 * 0.2 == pytest.approx(variance, rel=1e-7)
    assert (found["delta"] * found["forward"]).sum() == pytest.approx(expected, rel=1e-8)


def test_a_season_in_the_fields_correlation():
    fit, legs = field(harmonics=2), ("CL03", "CL06")
    p, ends = fit.params, fit.panel.grid.expiries[-1, [2, 5]]
    months = (np.floor(12 * np.linspace(*ends, 100_001)) + 0.5) / 12
    angles = 2 * np.pi * months[:, None] * [1, 2]
    pace = np.exp(np.cos(angles) @ p["spread_season_cos"] + np.sin(angles) @ p["spread_season_sin"])
    maturities = fit.panel.maturities[list(legs)].iloc[-1]
    cov = reference.covariance(
        "", p | {"error_span": p["error_span"] / pace.mean()}, maturities, 0.2
    )
    found = one(bk.price_spread_option(fit, legs, 0, 0.2))["implied_volatility"]
    assert found**2 * 0.2 == pytest.approx(cov[0, 0] + cov[1, 1] - 2 * cov[0, 1], rel=1e-4)


def assert_quadrature(fit, name, legs, expiry, distances):
    forwards, cov = law(fit, name, legs, expiry)
    weights = forwards * [1, -1]
    strikes = weights.sum() + np.sqrt(weights @ cov @ weights) * np.array(distances)
    for kind, sign in (("call", 1), ("put", -1)):
        found = one(bk.price_spread_option(fit, legs, strikes, expiry, kind=kind))["price"]
        expected = [reference.spread_by_quadrature(forwards, k, cov, sign) for k in strikes]
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.sweep
@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("legs", [("CL03", "CL04"), ("CL08", "CL03")])
def test_quadrature_at_other_strikes(name, legs):
    assert_quadrature(FITS[name](), name, legs, 0.2, [-3, -0.5, 0, 1, 4])


@pytest.mark.slow
@settings(max_examples=25)
@given(
    kappa=st.floats(0.05, 10),
    sigma_chi=st.floats(0.05, 1.5),
    sigma_xi=st.floats(0, 0.5),
    rho=st.floats(-0.999, 0.999),
    legs=st.permutations(["CL02", "CL03", "CL04"]),
    distance=st.floats(-3, 3),
)
def test_quadrature_at_any_parameters(legs, distance, **changed):
    expiry = CONSTANT.maturities[legs[:2]].iloc[-1].min()
    assert_quadrature(two_factor(CONSTANT, **changed), "", legs[:2], expiry, [distance])


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize("leg", ["CL03", "CL06"])
def test_each_delta_is_the_slope_in_its_leg(kind, leg):
    def priced(change):
        fit = two_factor(PANEL.with_prices(PANEL.prices + change * (PANEL.contracts == leg)))
        legs, strikes = ("CL03", "CL06"), [-3, -1, 0, 1, 3]
        return one(bk.price_spread_option(fit, legs, strikes, 0.2, kind=kind, rate=0.05))

    slope = (priced(1e-4)["price"] - priced(-1e-4)["price"]) / 2e-4
    np.testing.assert_allclose(priced(0)["delta"].sel(leg=leg), slope, atol=1e-7)


def test_legs_that_move_as_one():
    """Under one random walk the spread is itself lognormal."""
    legs = tuple(QUOTES[["CL03", "CL08"]].sort_values(ascending=False).index)
    spread = QUOTES[legs[0]] - QUOTES[legs[1]]
    strikes = spread * np.array([-1, 0, 0.9, 1, 1.2])
    found = one(bk.price_spread_option(curve("gbm"), legs, strikes, 0.2))["price"]
    expected = [2 * spread, spread, *reference.black(spread, strikes[2:], 0.3**2 * 0.2)]
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_no_variance_gives_the_payoff():
    fit, strikes = two_factor(sigma_chi=0, sigma_xi=0), np.array([-500, -5, 0, 5, 500])
    found = one(bk.price_spread_option(fit, ("CL03", "CL06"), strikes, 0.2))
    payoff = (QUOTES["CL03"] - QUOTES["CL06"] - strikes).clip(min=0)
    np.testing.assert_allclose(found["price"], payoff, atol=1e-12)
