"""European prices are Black's, with the variance that SciPy integrates."""

import datetime

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import bayeskf as bk
from bayeskf.pricing.black import implied_sd
from tests.cases import CURVES, SPREAD, TRUTH, curve_case, without
from tests.pricing import reference
from tests.pricing.fits import CONSTANT, MATURITIES, PANEL, QUOTES, curve, field, one, two_factor

STRIKES = QUOTES["CL06"] * np.array([0.3, 0.8, 1.0, 1.25, 3.0])


def assert_black(fit, name, contract, expiry, rate=0.04):
    forward, maturity = (x[contract].iloc[-1] for x in (fit.panel.prices, fit.panel.maturities))
    variance = reference.covariance(name, fit.params, [maturity], expiry)[0, 0]
    strikes = forward * np.exp(np.sqrt(variance) * np.array([-6, -1, 0, 2, 6]))
    for kind, sign in (("call", 1), ("put", -1)):
        found = one(bk.price_option(fit, contract, strikes, expiry, kind=kind, rate=rate))
        expected = np.exp(-rate * expiry) * reference.black(forward, strikes, variance, sign)
        np.testing.assert_allclose(found["implied_volatility"] ** 2 * expiry, variance, rtol=1e-9)
        np.testing.assert_allclose(found["price"], expected, rtol=1e-8)


@pytest.mark.sweep
@pytest.mark.parametrize("name", CURVES)
def test_every_ready_curve(name):
    assert_black(curve(name), name, "CL06", 0.3)


@pytest.mark.parametrize("kappa", [1e-7, 0.01, 40.0, 2000.0])
def test_any_speed_and_a_long_expiry(kappa):
    assert_black(two_factor(CONSTANT, kappa=kappa, sigma_xi=0.01), "", "CL04", 10.0, rate=-0.01)


def test_an_error_field_counts_and_other_errors_do_not():
    assert_black(field(), "", "CL03", field().panel.maturities["CL03"].iloc[-1])
    model, p = curve_case("schwartz-smith", bk.Errors(ar=1))
    assert_black(model.at(PANEL, p), "", "CL03", 0.1)


def test_a_fit_of_a_spread_prices_by_its_curve():
    assert_black(bk.Spread().at(PANEL, SPREAD), "", "CL03", 0.1)


def test_each_draw_of_a_posterior_has_its_own_price(post):
    found = bk.price_option(post, "CL05", 70, 0.25)
    assert found["price"].sizes == post.idata.posterior["kappa"].sizes
    forward, maturity = post.panel.prices["CL05"].iloc[-1], post.panel.maturities["CL05"].iloc[-1]
    for chain, draw in ((0, 0), (1, 300), (3, 999)):
        p = {name: float(post.idata.posterior[name][chain, draw]) for name in TRUTH}
        expected = reference.black(forward, 70, reference.covariance("", p, [maturity], 0.25)[0, 0])
        assert found["price"][chain, draw] == pytest.approx(expected, rel=1e-9)


def test_an_estimate_draws_its_parameters(best):
    found = bk.price_option(best, "CL05", 70, 0.25, draws=251)
    middle = one(bk.price_option(best.model.at(best.panel, best.params), "CL05", 70, 0.25))
    assert (found.attrs["parameter_uncertainty"], middle.attrs["parameter_uncertainty"]) == (1, 0)
    assert found["price"].quantile(0.25) < middle["price"] < found["price"].quantile(0.75)


@settings(max_examples=30)
@given(
    kappa=st.floats(0.01, 50),
    sigma=st.floats(0.01, 2),
    rho=st.floats(-0.99, 0.99),
    share=st.floats(0.001, 1),
    rate=st.floats(-0.05, 0.3),
)
def test_parity_and_no_arbitrage_across_strikes(kappa, sigma, rho, share, rate):
    fit, expiry = two_factor(kappa=kappa, sigma_chi=sigma, rho=rho), share * MATURITIES["CL06"]
    strikes, discount = np.linspace(1, 200, 40), np.exp(-rate * expiry)
    call, put = (
        one(bk.price_option(fit, "CL06", strikes, expiry, kind=kind, rate=rate))
        for kind in ("call", "put")
    )
    parity = discount * (QUOTES["CL06"] - strikes)
    np.testing.assert_allclose(call["price"] - put["price"], parity, atol=1e-12)
    np.testing.assert_allclose(call["delta"] - put["delta"], discount, atol=1e-14)
    assert np.diff(call["price"]).max() <= 0
    assert np.diff(call["price"], 2).min() > -1e-12


@pytest.mark.parametrize("kind", ["call", "put"])
def test_delta_is_the_slope_in_the_quote(kind):
    def priced(scale):
        fit = two_factor(PANEL.with_prices(PANEL.prices * scale))
        return one(bk.price_option(fit, "CL06", STRIKES, 0.3, kind=kind, rate=0.05))

    slope = (priced(1 + 1e-5)["price"] - priced(1 - 1e-5)["price"]) / (2e-5 * QUOTES["CL06"])
    np.testing.assert_allclose(priced(1)["delta"], slope, atol=1e-8)


@given(sd=st.floats(1e-4, 5), distance=st.floats(-20, 20))
def test_implied_volatility_inverts_black(sd, distance):
    strike = 70 * np.exp(sd * distance)
    value = reference.black(70, strike, sd**2, 1 if distance > 0 else -1)
    assert implied_sd(np.array([value]), 70, strike)[0] == pytest.approx(sd, rel=1e-9)


@pytest.mark.parametrize("style", ["european", "american"])
def test_no_variance_gives_the_payoff(style):
    fit = two_factor(sigma_chi=0, sigma_xi=0)
    found = one(bk.price_option(fit, "CL06", STRIKES, 0.3, rate=0.05, style=style))
    discount = np.exp(-0.05 * 0.3) if style == "european" else 1
    np.testing.assert_allclose(
        found["price"], discount * (QUOTES["CL06"] - STRIKES).clip(min=0), atol=1e-100
    )
    np.testing.assert_allclose(found["delta"][[0, 1, 3, 4]], [discount, discount, 0, 0])
    assert not found["implied_volatility"].any()


class Seasons(bk.CurveModel):
    """A user's model, with a volatility that has a season and a W that loses digits."""

    states = ("x",)
    time_varying = True

    def parameters(self):
        return [bk.Parameter("sigma", 0.4), bk.Parameter("kappa", 1e-3)]

    def measurement(self, p, tau):
        return 0, [1 / (1 + 3 * tau)]

    def transition(self, p, dt, time):
        variance = p["sigma"] ** 2 * pt.exp(pt.cos(4 * np.pi * time))
        return [0], [[1]], [[variance * (1 - pt.exp(-2 * p["kappa"] * dt)) / (2 * p["kappa"])]]


def test_a_model_of_ones_own():
    def rate(s):
        time = CONSTANT.grid.times[-1] + s * 365 / 365.25
        return 0.16 * np.exp(np.cos(4 * np.pi * time)) / (1 + 3 * (2 - s)) ** 2

    fit, expected = Seasons().at(CONSTANT, {"error_sd": 0.02}), integrate.quad(rate, 0, 1.9)[0]
    found = one(bk.price_option(fit, "CL03", 70, 1.9))["implied_volatility"]
    assert found**2 * 1.9 == pytest.approx(expected, rel=1e-9)


def test_a_model_in_discrete_time_is_refused():
    class Daily(Seasons):
        def transition(self, p, dt, time):
            return [0], [[1]], [[p["sigma"] ** 2 / 261]]

    with pytest.raises(bk.ModelError, match="not proportional to dt"):
        bk.price_option(Daily().at(PANEL, {"error_sd": 0.02}), "CL03", 70, 0.1)


@pytest.mark.parametrize(
    "form",
    [str, pd.Timestamp, np.datetime64, datetime.date.fromisoformat],
    ids=lambda x: x.__name__,
)
def test_a_date_counts_calendar_days(form):
    day = str((PANEL.dates[-1] + pd.Timedelta(days=73)).date())
    assert bk.price_option(two_factor(), "CL06", 70, form(day)).equals(
        bk.price_option(two_factor(), "CL06", 70, 0.2)
    )


def test_an_option_may_expire_with_its_contract():
    rounded = bk.Panel.from_wide(PANEL.prices, np.floor(PANEL.grid.maturities * 1e6) / 1e6)
    for expiry in (PANEL.expiries["CL02"].iloc[-1], MATURITIES["CL02"]):
        found = bk.price_option(two_factor(rounded), "CL02", 70, expiry)
        assert found["expiry"] == found["maturity"]


def test_the_result_says_what_was_priced():
    found = bk.price_option(two_factor(), "CL06", [60, 70], 0.3, kind="put", rate=0.02, draws=7)
    assert dict(found["price"].sizes) == {"chain": 1, "draw": 7, "strike": 2}
    assert (found["contract"], found["expiry"]) == ("CL06", 0.3)
    assert (found["forward"] == QUOTES["CL06"]).all()
    said = {"kind": "put", "style": "european", "rate": 0.02, "date": "2023-03-24"}
    assert said.items() <= found.attrs.items()
    assert bk.price_option(two_factor(), "CL06", 60, 0.3)["price"].dims == ("chain", "draw")


def test_a_contract_with_no_quote_has_the_model_s_own_price():
    panel = without(PANEL, (-1, 3))
    expected = bk.SchwartzSmith().filter(panel, TRUTH)["fitted"][-1, 3].item()
    with pytest.warns(bk.FitWarning, match="CL04 has no quote"):
        found = one(bk.price_option(two_factor(panel), "CL04", 70, 0.2))
    assert found["forward"] == pytest.approx(expected, rel=1e-10)


def test_under_a_spread_model_it_takes_its_neighbours_gaps():
    panel = without(PANEL, (-1, 3))
    fitted = np.log(bk.Spread().filter(panel, SPREAD)["fitted"][-1].to_numpy())
    gaps = (np.log(QUOTES) - fitted).iloc[[2, 4]]
    expected = np.exp(fitted[3] + np.interp(MATURITIES["CL04"], MATURITIES.iloc[[2, 4]], gaps))
    with pytest.warns(bk.FitWarning, match="CL04 has no quote"):
        found = one(bk.price_option(bk.Spread().at(panel, SPREAD), "CL04", 70, 0.2))
    assert found["forward"] == pytest.approx(expected, rel=1e-10)


def test_a_dt_that_is_off_the_calendar_is_reported():
    def read(dt):
        return two_factor(bk.Panel.from_wide(PANEL.prices, PANEL.grid.maturities, dt=dt))

    with pytest.warns(bk.FitWarning, match=r"about 1\.37 times"):
        bk.price_option(read(1 / 365), "CL06", 70, 0.3)
    assert bk.price_option(read(1 / 252), "CL06", 70, 0.3).equals(
        bk.price_option(two_factor(), "CL06", 70, 0.3)
    )
