"""Options on sums of prices, against QuantLib, plain simulation and differences.

All prices here are simulated.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import bayeskf as bk
from tests.cases import CURVES, TRUTH, gas_like, without
from tests.curve.field.cases import FIELD, case
from tests.pricing import reference
from tests.pricing.fits import CONSTANT, assert_mean, one, two_factor

TODAY, RATE = pd.Timestamp("2025-03-12"), 0.05
STRIP, DAYS = bk.Strip("2025-07", "2025-09"), np.array([31, 31, 30]) / 92
BEGUN = {"average": ("2025-02-20", "2025-04-10")}
KINDS = {
    "swaption": (STRIP, {"expiry": "2025-06-20"}),
    "average": ("NGU25", {"average": ("2025-04", "2025-06"), "expiry": "2025-07-07"}),
    "nearest": ("nearest", BEGUN),
    "average of a strip": (STRIP, {"average": ("2025-05", "2025-05")}),
}


def price(fit, key, strike, **terms):
    return one(bk.price_option(fit, key, strike, **{"rate": RATE, "draws": 1} | terms))


def gbm(sigma, panel=None):
    return bk.GBM().at(panel or gas_like(), CURVES["gbm"][2] | {"sigma": sigma, "error_sd": 0.01})


@cache
def student(shocks="betas"):
    model, p = case(shocks=shocks)
    return model.at(model.simulate(gas_like(), p, seed=1), p)


def trading_days(start, end):
    holidays = ["2025-04-18", "2025-05-26", "2025-06-19", "2025-07-04"]
    return pd.bdate_range(start, end, freq="C", holidays=holidays)


def day(x):
    return ql.Date(x.day, x.month, x.year)


def process(forward, volatility):
    ql.Settings.instance().evaluationDate, years = day(TODAY), ql.Actual365Fixed()
    rates = ql.YieldTermStructureHandle(ql.FlatForward(day(TODAY), RATE, years))
    flat = ql.BlackConstantVol(day(TODAY), ql.NullCalendar(), volatility, years)
    quote = ql.QuoteHandle(ql.SimpleQuote(forward))
    return ql.BlackProcess(quote, rates, ql.BlackVolTermStructureHandle(flat))


CHOI, GRID = (ql.ChoiAsianEngine, 30, 2**12), (ql.FdBlackScholesAsianEngine, 200, 400, 400)


@pytest.mark.parametrize(
    ("start", "end", "sigma", "engine"),
    [
        ("2025-03-13", "2025-03-21", 0.9, CHOI),
        ("2025-07-17", "2025-07-25", 0.6, CHOI),
        ("2025-03-03", "2025-03-31", 0.5, CHOI),
        # Over a whole month QuantLib's quadrature leaves factors out, and is 0.2% from its grid.
        pytest.param("2025-03-13", "2025-04-11", 0.9, GRID, marks=pytest.mark.long),
    ],
)
def test_averages_have_quantlib_s_prices(start, end, sigma, engine):
    days, quotes = trading_days(start, end), gas_like().prices["NG06"]
    past, ahead = quotes[days[days <= TODAY]], [day(x) for x in days[days > TODAY]]
    middle = price(gbm(sigma), "NGU25", 70, average=(start, end))["forward"].item()
    sd = sigma * np.sqrt((days[len(days) // 2] - TODAY).days / 365) * len(ahead) / len(days)
    strikes = middle * np.exp(sd * np.array([-1.2, 0, 1.2]))
    for kind, own in {"call": ql.Option.Call, "put": ql.Option.Put}.items():
        found = price(gbm(sigma), "NGU25", strikes, average=(start, end), kind=kind)
        for strike, ours in zip(strikes, found["price"].values, strict=True):
            terms = ql.PlainVanillaPayoff(own, strike), ql.EuropeanExercise(ahead[-1])
            known = ql.Average.Arithmetic, float(past.sum()), len(past)
            option = ql.DiscreteAveragingAsianOption(*known, ahead, *terms)
            option.setPricingEngine(engine[0](process(quotes.iloc[-1], sigma), *engine[1:]))
            assert ours == pytest.approx(option.NPV(), rel=1e-3)
        assert_allclose(found["implied_volatility"], sigma, rtol=1e-6)


@pytest.mark.parametrize("short", [0, 1])
def test_swaptions_and_their_spreads_have_quantlib_s_prices(short):
    p = TRUTH | FIELD | {"sigma_chi": 0.8, "error_sd": 0.15, "error_span": 0.5}
    fit, expiry = bk.SchwartzSmith(errors=bk.ErrorField()).at(gas_like(), p), "2025-05-20"
    years, used = (pd.Timestamp(expiry) - TODAY).days / 365, slice(3 - short, 6)
    forwards, tau = (x.iloc[-1].to_numpy()[used] for x in (fit.panel.prices, fit.panel.maturities))
    weights, cov = np.r_[[-1] * short, DAYS], reference.covariance("", p, tau, years)
    sds, worth = np.sqrt(np.diag(cov)), weights * forwards
    strikes = worth.sum() + np.sqrt(worth @ cov @ worth) * np.array([-1.2, 0, 1.5])
    function, key = (
        (bk.price_spread_option, (STRIP, "NGM25")) if short else (bk.price_option, STRIP)
    )
    found = one(function(fit, key, strikes, expiry, rate=RATE, draws=1))
    each = [process(*x) for x in zip(forwards, sds / np.sqrt(years), strict=True)]
    correlations = ql.Matrix((cov / np.outer(sds, sds)).tolist())
    for strike, ours in zip(strikes, found["price"].values, strict=True):
        payoff = ql.AverageBasketPayoff(
            ql.PlainVanillaPayoff(ql.Option.Call, strike), weights.tolist()
        )
        option = ql.BasketOption(payoff, ql.EuropeanExercise(day(pd.Timestamp(expiry))))
        option.setPricingEngine(ql.ChoiBasketEngine(each, correlations, 20))
        assert ours == pytest.approx(option.NPV(), rel=1e-3)


def test_the_nearest_rolls_after_its_last_day_and_has_the_price_of_every_fixing():
    fit, p = two_factor(gas_like(), sigma_chi=0.9), TRUTH | {"sigma_chi": 0.9}
    days = trading_days(*BEGUN["average"])
    past, ahead = fit.panel.prices.loc[days[0] :, "NG01"], days[days > TODAY]
    rank, years = (ahead > "2025-03-27").astype(int), ((ahead - TODAY).days / 365).to_numpy()
    tau, forwards = (x.iloc[-1].to_numpy() for x in (fit.panel.maturities, fit.panel.prices))
    until = np.array([reference.covariance("", p, tau[:2], x) for x in years])
    cov = until[np.minimum.outer(*[range(len(ahead))] * 2), rank[:, None], rank]
    size, vectors = np.linalg.eigh(cov)
    z = special.ndtri(stats.qmc.Sobol(len(cov), seed=0).random_base2(16))
    later = forwards[rank] * np.exp(z @ (vectors * np.sqrt(size))[:, ::-1].T - np.diag(cov) / 2)
    means = (past.sum() + later.sum(axis=1)) / len(days)
    strikes = np.quantile(means, [0.2, 0.5, 0.8])
    found = price(fit, "nearest", strikes, rate=0, **BEGUN)
    assert_allclose(found["price"], (means[:, None] - strikes).clip(min=0).mean(axis=0), rtol=1e-3)
    assert list(found["contract"]) == ["NGJ25", "NGK25"]
    assert_allclose(found["weight"], np.bincount(rank) / len(days))


@pytest.mark.parametrize("name", ["normal", "student"])
def test_one_month_and_one_day_are_the_plain_option(name):
    fit, terms = two_factor(gas_like()) if name == "normal" else student(), {"paths": 1024}
    strikes = fit.panel.prices["NG03"].iloc[-1] * np.array([0.95, 1.05])
    plain = price(fit, "NGM25", strikes, expiry="2025-04-10", **terms)
    strip = price(fit, bk.Strip("NGM25", "NGM25"), strikes, expiry="2025-04-10", **terms)
    for found in (strip, price(fit, "NGM25", strikes, average=["2025-04-10"] * 2, **terms)):
        for x in plain:
            assert_allclose(found[x].squeeze(), plain[x], rtol=2e-3 if x == "theta" else 1e-6)


@settings(max_examples=8)
@given(st.sampled_from(list(KINDS)), st.floats(0.2, 2), st.floats(0.05, 1.5))
def test_calls_and_puts_keep_parity_and_their_bounds(kind, share, sigma):
    fit, (key, terms), strike = two_factor(gas_like(), sigma_chi=sigma), KINDS[kind], 70 * share
    call, put = (price(fit, key, strike, kind=x, **terms) for x in ("call", "put"))
    discount = np.exp(-RATE * call["expiry"].item())
    assert_allclose(call["price"] - put["price"], discount * (call["forward"] - strike), atol=1e-9)
    assert_allclose(call["delta"] - put["delta"], discount * call["weight"])
    assert 0 <= put["price"] <= discount * strike
    assert (call["delta"] >= 0).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_greeks_are_the_price_s_differences(kind):
    (key, terms), panel, h = KINDS[kind], gas_like(), 1e-3
    if kind == "nearest":  # today's quote is a fixing too, which a delta leaves alone
        terms = {"average": ("2025-03-13", "2025-04-10")}

    def value(moves=0.0, fit=two_factor, **changed):
        prices = panel.prices.to_numpy().copy()
        prices[-1] += moves
        return price(fit(panel.with_prices(prices)), key, strikes, **terms | changed)

    strikes = panel.prices.iloc[-1, 3] * np.array([0.97, 1.04])
    found = value()
    columns = [
        ["NGJ25", "NGK25", "NGM25", "NGN25", "NGQ25", "NGU25"].index(x) for x in found["code"]
    ]
    for k, move in enumerate(h * np.eye(6)[columns]):
        slope = (value(move)["price"] - value(-move)["price"]) / (2 * h)
        assert_allclose(found["delta"][:, k], slope, rtol=1e-3)
    mean = np.average(found["contract_forward"], weights=found["weight"])
    up, down = (value(x * panel.prices.iloc[-1].to_numpy() / mean)["price"] for x in (0.05, -0.05))
    assert_allclose(found["gamma"], (up + down - 2 * found["price"]) / 0.05**2, rtol=1e-3)
    slope = (value(rate=RATE + h)["price"] - value(rate=RATE - h)["price"]) / (2 * h)
    assert_allclose(found["rho"], slope, rtol=1e-5)
    low, middle, high = (value(fit=lambda x, s=s: gbm(s, x)) for s in (0.4 - h, 0.4, 0.4 + h))
    assert_allclose(middle["vega"], (high["price"] - low["price"]) / (2 * h), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*Stale quotes")
@pytest.mark.parametrize("kind", ["swaption", "average", "average of a strip"])
def test_theta_is_the_change_over_days_on_which_prices_stay(kind):
    (key, terms), prices = KINDS[kind], gas_like().prices.to_numpy().copy()
    prices[-3:] = prices[-1]
    panel = gas_like().with_prices(prices)
    fits = (two_factor(panel.rows(0, len(panel) - k)) for k in (2, 1, 0))
    before, now, after = (price(x, key, [65, 75], **terms) for x in fits)
    change, interest = 365 * (after["price"] - before["price"]) / 2, RATE * now["price"]
    assert_allclose(now["theta"] - interest, change - interest, rtol=1e-3)


@pytest.mark.parametrize("style", ["european", "american"])
def test_plain_options_and_spreads_have_rho(style):
    def puts(rate):
        terms = {"expiry": 0.5, "kind": "put", "style": style, "rate": rate}
        return price(two_factor(), "CL08", [60, 80, 400], **terms)

    slope = (puts(RATE + 2e-3)["price"] - puts(RATE - 2e-3)["price"]) / 4e-3
    assert_allclose(puts(RATE)["rho"], slope, rtol=5e-3)
    low, found, high = (
        one(bk.price_spread_option(two_factor(), ("CL04", "CL06"), 0, 0.2, rate=x, draws=1))
        for x in (0.04, 0.05, 0.06)
    )
    assert_allclose(found["rho"], (high["price"] - low["price"]) / 0.02, rtol=1e-5)


@pytest.mark.parametrize("shocks", ["betas", pytest.param("front", marks=pytest.mark.long)])
def test_student_prices_agree_with_plain_simulation(shocks):
    fit, keys = student(shocks), ["NGJ25", "NGK25", STRIP, "NGM25"]
    drawn = fit.forecast(
        until="2025-04-10", contracts=keys, measure="pricing", draws=20_000, seed=0
    )
    paths, past = drawn["price"].to_numpy()[0], fit.panel.prices.loc["2025-02-20":, "NG01"]
    nearest = np.where(np.isnan(paths[..., 0]), paths[..., 1], paths[..., 0])
    average = (past.sum() + nearest.sum(axis=1)) / (len(past) + nearest.shape[1])
    at = {"expiry": "2025-04-10"}
    for function, key, terms, outcomes in [
        (bk.price_option, "nearest", BEGUN, average),
        (bk.price_option, STRIP, at, paths[:, -1, 2]),
        (bk.price_spread_option, (STRIP, "NGM25"), at, paths[:, -1, 2] - paths[:, -1, 3]),
    ]:
        strikes = np.quantile(outcomes, [0.1, 0.5, 0.9])
        found = one(function(fit, key, strikes, kind="put", draws=1, **terms))
        payoffs = (strikes - outcomes[:, None]).clip(min=0)
        assert_mean(payoffs, found["price"].values, found["price_mcse"].values)
        assert (
            function is bk.price_spread_option or found["price_mcse"][1] < 5e-3 * found["price"][1]
        )


@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
def test_each_of_several_draws_has_its_own_price():
    fit, sizes = student(), np.array([[0.8, 1.0, 1.3]])
    draws = {k: np.full(sizes.shape, x) for k, x in fit.params.items()}
    draws["sigma_chi"] = draws["sigma_chi"] * sizes
    post = bk.Posterior.from_draws(fit.model, fit.panel, draws)
    strike, terms = fit.panel.prices["NG02"].iloc[-1], {"average": ("2025-04-01", "2025-04-10")}
    found = bk.price_option(post, "NGK25", strike, **terms).isel(chain=0)
    for k in (0, 2):
        alone = fit.model.at(fit.panel, {name: x[0, k] for name, x in draws.items()})
        own = price(alone, "NGK25", strike, rate=0, seed=1, **terms)
        error = np.hypot(own["price_mcse"], found["price_mcse"][k])
        assert abs(found["price"][k] - own["price"]) < 4 * error < np.ptp(found["price"].values) / 2


@pytest.mark.parametrize(
    "ends",
    [
        ("2025Q2", "2025Q2"),
        ("April 2025", "2025/06"),
        (pd.Period("2025-04"), np.datetime64("2025-06")),
        (pd.Timestamp("2025-04-01", tz="Asia/Tokyo"), np.datetime64("2025-06-30T12:00")),
    ],
)
def test_a_month_or_a_quarter_is_all_its_days_however_it_is_written(ends):
    found = price(gbm(0.4), "NGU25", 70, average=ends)
    assert found.attrs["average"] == "2025-04-01 to 2025-06-30"


def test_a_month_with_no_column_is_named_in_a_warning():
    with pytest.warns(bk.FitWarning, match="no column for NGV25, NGX25 on 2025-03-12"):
        price(gbm(0.4), bk.Strip("2025-08", "2025-11"), 70, expiry=0.1)
    with pytest.warns(bk.FitWarning, match="no column for NGV25 on"):
        price(gbm(0.4), "nearest", 70, average=("2025-08", "2025-08"))


def test_an_average_that_is_sure_to_pay_is_worth_its_mean():
    found = price(student(), "nearest", 5, paths=256, **BEGUN)
    assert_allclose(found["price"], np.exp(-RATE * 29 / 365) * (found["forward"] - 5))
    assert (found["vega"], found["gamma"], found["price_mcse"]) == (0, 0, 0)
    assert np.isnan(found["implied_volatility"])


@pytest.mark.parametrize(
    ("key", "terms", "message"),
    [
        (
            "NGJ25",
            {"average": ("2025-03", "2025-03")},
            "outlives NGJ25, which expires on 2025-03-27",
        ),
        (STRIP, {"average": ("2025-06", "2025-06")}, "ends on 2025-06-30, and so outlives NGN25"),
        (STRIP, {"expiry": "2025-06-27"}, "outlives NGN25"),
        ("nearest", BEGUN, "fixing of 2025-03-10, and the panel has no quote of NGJ25"),
        ("NGK25", {"average": ("2024-11-27", "2025-04-01")}, "2024-11-27, .* no such date"),
        ("NGK25", {"average": ("2025-02", "2025-02")}, "is over by"),
        ("NGK25", {"average": ("2025-04-05", "2025-04-06")}, "no trading day"),
        ("NGK25", {"average": ("2025-04-09", "2025-04-02")}, "backwards, from 2025-04-09"),
        ("NGK25", {"average": "2025-04"}, "first and the last day"),
        ("NGK25", {"expiry": "2025-04-01"} | BEGUN, "before the last day .* 2025-04-10"),
        ("NGK25", {"style": "american"} | BEGUN, "european"),
        (STRIP, {"style": "american", "expiry": 0.1}, "American swaption"),
        ("nearest", {"expiry": 0.1}, "only with average"),
        ("NGK25", {}, "Give the option's expiry"),
    ],
)
def test_bad_terms_are_refused(key, terms, message):
    with pytest.raises((bk.DataError, bk.ModelError), match=message):
        price(two_factor(without(gas_like(), (-3, 0))), key, 70, **terms)


def test_a_panel_without_months_averages_its_own_nearest():
    fit = two_factor()
    days = fit.panel.ahead(25).dates[-25:]
    found = price(fit, "nearest", 70, average=(days[0], days[-1]))
    assert_allclose(found["weight"], [19 / 25, 6 / 25])
    assert_allclose(found["contract_forward"], fit.panel.prices.iloc[-1, :2])
    with pytest.raises(bk.DataError, match="constant maturity"):
        price(two_factor(CONSTANT), "CL02", 70, average=(days[0], days[-1]))
