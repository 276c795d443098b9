"""Gamma, vega and theta, beside Black's formulas and finite differences; lists of expiries."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import bayeskf as bk
from bayeskf.jit import compiler
from bayeskf.pricing.kernels.spread import spread_time_values
from tests.cases import TRUTH, slow
from tests.pricing.fits import PANEL, QUOTES, curve, field, one, two_factor

KINDS = {"call": 1, "put": -1}
STRIKES = QUOTES["CL06"] * np.array([0.88, 1.0, 1.12])


@pytest.mark.parametrize("kind", KINDS)
def test_those_of_gbm_are_black_s(kind):
    found = one(bk.price_option(curve("gbm"), "CL06", STRIKES, 0.3, kind=kind, rate=0.05))
    F, sd, discount = QUOTES["CL06"], 0.3 * 0.3**0.5, np.exp(-0.05 * 0.3)
    density = discount * stats.norm.pdf(np.log(F / STRIKES) / sd + sd / 2)
    assert_allclose(found["gamma"], density / (F * sd))
    assert_allclose(found["vega"], F * density * 0.3**0.5)
    assert_allclose(found["theta"], 0.05 * found["price"] - F * density * 0.3 / (2 * 0.3**0.5))


@pytest.mark.sweep
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("style", "tolerance"), [("european", 5e-4), ("american", 4e-3)])
def test_they_are_finite_differences(kind, style, tolerance):
    def priced(forward=0.0, scale=1.0, passed=0.0):
        panel = bk.Panel.from_wide(PANEL.prices[["CL06"]] + forward, [1.0 - passed])
        fit = two_factor(panel, **{k: scale * TRUTH[k] for k in ("sigma_chi", "sigma_xi")})
        options = {"kind": kind, "style": style, "rate": 0.1, "draws": 1}
        return one(bk.price_option(fit, "CL06", STRIKES, 0.8 - passed, **options))

    def change(name, step, centre=0.0):
        low, high = (priced(**{name: centre + x})["price"].to_numpy() for x in (-step, step))
        return (high - low) / (2 * step), (high + low - 2 * found["price"].to_numpy()) / step**2

    found = priced()
    assert_allclose(found["gamma"], change("forward", 0.3)[1], rtol=tolerance)
    by_scale = change("scale", 0.01, 1.0)[0]
    assert_allclose(found["vega"] * found["implied_volatility"], by_scale, rtol=tolerance)
    assert_allclose(found["theta"], change("passed", 0.01)[0], rtol=tolerance, atol=5 * tolerance)


def test_an_option_with_no_time_value_has_no_gamma_vega_or_theta():
    options = {"kind": "put", "style": "american", "rate": 0.1}
    found = one(bk.price_option(two_factor(), "CL06", [1e-3, 500], 0.01, **options))
    assert_allclose(found[["gamma", "vega", "theta"]].to_dataarray(), 0, atol=1e-100)
    assert_allclose(found["delta"], [0, -1], atol=1e-100)


@pytest.mark.slow
@pytest.mark.parametrize("shocks", ["moving", slow("curve")])
def test_under_student_shocks_gamma_is_the_density_of_the_strike(shocks):
    """The price is homogeneous in the forward and the strike, so F^2 gamma = K^2 d2 price / dK2."""
    fit = field(shocks)
    forward = fit.panel.prices["CL06"].iloc[-1]
    strikes = 1.05 * forward + np.array([-0.02, 0, 0.02])
    found = one(bk.price_option(fit, "CL06", strikes, 0.1, paths=2048))
    bend = np.diff(found["price"], 2)[0] / 0.02**2
    assert found["gamma"][1] == pytest.approx(bend * (strikes[1] / forward) ** 2, rel=1e-3)


@pytest.mark.slow
def test_with_constant_variances_a_student_theta_is_near_the_slope_in_the_expiry():
    fit = field("constant")
    fit = fit.model.at(fit.panel, fit.params | {"kappa": 1e-6, "error_front_sd": 0.0})
    strike = fit.panel.prices["CL08"].iloc[-1]
    found = one(bk.price_option(fit, "CL08", strike, np.array([30, 40, 50]) / 261))
    slope = (found["price"][2] - found["price"][0]) * 261 / 20
    assert found["theta"][1] == pytest.approx(-float(slope), rel=0.03)


@pytest.mark.slow
def test_a_list_of_expiries_gives_each_one_s_prices():
    fit, expiries = field("moving"), [0.05, "2023-04-20"]
    for price, terms in (
        (bk.price_option, ("CL04", [60, 70])),
        (bk.price_spread_option, (("CL03", "CL05"), 0.5)),
    ):
        found = price(fit, *terms, expiries, paths=256, draws=2)
        assert found["price"].dims[:3] == ("chain", "draw", "expiry")
        for k, expiry in enumerate(expiries):
            alone = price(fit, *terms, expiry, paths=256, draws=2)
            xr.testing.assert_identical(found.isel(expiry=k), alone)


def test_the_short_rule_for_a_spread_s_paths_gives_four_digits():
    rng, n = np.random.default_rng(0), 3000
    sd = np.exp(rng.uniform(-5, 0, (n, 1)) + rng.normal(0, 0.2, (n, 2)))
    cov = sd[:, :, None] * sd[:, None]
    cov[:, 0, 1] = cov[:, 1, 0] = cov[:, 0, 1] * (1 - 10 ** rng.uniform(-5, 0, n))
    forwards, strikes = 60 * np.exp(rng.normal(0, 0.03, (n, 2))), np.array([-8, -1, 0, 0.3, 3, 20])
    found = []
    for paths in (1, 2):  # one path takes the long rule
        law = np.tile(cov[:, None, None], (1, 1, paths, 1, 1)), np.zeros((n, 1, paths, 2))
        found.append(np.empty((4, n, len(strikes), 1)))
        weights = np.full(paths, 1 / paths)
        compiler.run(spread_time_values, forwards, strikes, *law, weights, 1.0, found[-1])
    (exact, *deltas), (short, *others) = np.array(found)[:, :3, ..., 0]
    size = 60 * np.sqrt(cov @ [1, -1] @ [1, -1])[:, None]
    assert np.mean(short != exact) > 0.3
    assert_allclose(short / size, exact / size, rtol=1e-4, atol=2e-5)
    assert_allclose(others, deltas, atol=1e-4)
