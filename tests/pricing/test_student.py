"""Prices under Student shocks: their start, their smile and their Monte Carlo error."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import bayeskf as bk
from bayeskf.core.graphs import batches
from bayeskf.curve.field.future_variances import FutureVariances
from bayeskf.curve.field.kernels.future import WIDEST_SCORE
from bayeskf.curve.field.variance_noise import mixing_table
from tests.curve.field.cases import case
from tests.pricing import reference
from tests.pricing.fits import PANEL, assert_mean, field, one

QUIET = {"sigma_chi": 1e-3, "sigma_xi": 0.35, "rho": 0, "error_sd": 1e-4, "error_front_sd": 1e-4}


def test_mixing_variables_have_their_quantiles():
    dof = np.array([2.05, 3, 8, 200, 1e6])
    table = mixing_table(dof)
    scores = np.linspace(-WIDEST_SCORE, WIDEST_SCORE, table.shape[1])[100:-100]
    expected = (dof[:, None] - 2) / stats.chi2.isf(special.ndtr(scores), dof[:, None])
    np.testing.assert_allclose(table[:, 100:-100] ** 2, expected, rtol=1e-5)


def test_normal_shocks_are_the_limit():
    normal = field()
    fit = case(shocks="constant")[0].at(
        normal.panel, normal.params | {"factor_dof": 1e9, "error_dof": 1e9}
    )
    for price, underlying, strikes in (
        (bk.price_option, "CL04", [55, 70, 85]),
        (bk.price_spread_option, ("CL04", "CL05"), [-1, 0, 1]),
    ):
        found, expected = (
            one(price(x, underlying, strikes, 0.3, paths=256)) for x in (fit, normal)
        )
        for name in ("price", "delta", "implied_volatility"):
            np.testing.assert_allclose(found[name], expected[name], rtol=2e-5)


@pytest.mark.long
@pytest.mark.parametrize("jump", [pytest.param(0, marks=pytest.mark.slow), 0.15])
def test_beside_backward_induction_from_todays_volatility(jump):
    model, p = case()
    p, step, steps, rate = p | QUIET, 1 / 261, 60, 0.08
    panel = model.simulate(PANEL, p, seed=1)
    panel = panel.with_prices(panel.prices.mul(1 + jump * (panel.dates == panel.dates[-1]), axis=0))
    fit, forward = model.at(panel, p), panel.prices["CL06"].iloc[-1]
    today = float(fit.forecast(1, draws=1)["xi_volatility"].squeeze())
    x, *expected = reference.student_puts(p, 2 * np.log(today / 0.35), 0.35, step, steps, rate)
    nodes = len(x) // 2 + np.array([-160, -100, -50, 0, 50, 100])
    strikes = forward * np.exp(-x[nodes])
    european, american = (
        one(bk.price_option(fit, "CL06", strikes, steps * step, kind="put", style=style, rate=rate))
        for style in ("european", "american")
    )
    error = 4.5 * european["price_mcse"].to_numpy()
    np.testing.assert_array_less(abs(european["price"] - strikes * expected[0][nodes]), error)
    # The approximation is judged by what early exercise adds, in which the noise cancels.
    np.testing.assert_allclose(
        american["price"] / european["price"], expected[1][nodes] / expected[0][nodes], atol=1e-3
    )


@pytest.mark.slow
def test_the_variances_move_as_the_models_own_do():
    fit, count = field("front"), 8000
    real = fit.forecast(15, draws=count, seed=1).isel(chain=0)
    p = fit.params
    # The log of a multiplier is g plus that of a mixing variable, whose moments are known.
    future = FutureVariances(fit.model.engine, fit.panel, fit._values)
    draw, recursion = future.drawer(future.chain(np.arange(1, 16) / 261)), future.laws
    sds = draw(slice(0, count), np.random.default_rng(2))[0].sds
    logs = 2 * np.log(sds)
    mixing = [np.log(nu / 2 - 1) - special.digamma(nu / 2) for nu in (7.0, 4.0)]
    spread = [special.polygamma(1, nu / 2) for nu in (7.0, 4.0)]
    for source, part, name in ((0, 0, "chi"), (1, 0, "xi"), (2, 1, "error")):
        own = 2 * np.log(real[f"{name}_volatility"].to_numpy())
        own = own - own[0, 0] + recursion.start[0, source]
        found, mean = logs[:, -1, source] - mixing[part], own[:, -1].mean()
        assert_mean(found, mean, own[:, -1].std() / np.sqrt(count))
        squares = (own[:, -1] - mean) ** 2
        error = squares.std() / np.sqrt(count)
        assert_mean((found - mean) ** 2 - spread[part], squares.mean(), error)
    front = real["front_volatility"] / real["error_volatility"]
    start = p["error_sd"] + p["error_front_sd"] * np.exp(recursion.start[0, 3] / 2)
    own = (front[:, -1] / front[0, 0] * start - p["error_sd"]) / p["error_front_sd"]
    assert stats.ks_2samp(own, sds[:, -1, 3] / sds[:, -1, 2]).pvalue > 1e-4


def test_there_is_a_smile_and_parity_and_delta_hold():
    fit = field("moving")
    forward = fit.panel.prices["CL04"].iloc[-1]
    strikes = forward * np.array([0.7, 0.85, 1 - 1e-5, 1, 1 + 1e-5, 1.2, 1.4])
    call, put = (one(bk.price_option(fit, "CL04", strikes, 0.1, kind=x)) for x in ("call", "put"))
    smile = call["implied_volatility"].to_numpy()
    assert smile[0] > smile[1] > smile[3] < smile[5] < smile[6]
    np.testing.assert_allclose(call["price"], reference.black(forward, strikes, smile**2 * 0.1))
    np.testing.assert_allclose(call["price"] - put["price"], forward - strikes, atol=1e-12)
    # A price is homogeneous in F and K, so its slope in K gives its slope in F.
    slope = (call["price"][4] - call["price"][2]) / (2e-5 * forward)
    assert call["delta"][3] == pytest.approx(float(call["price"][3] / forward - slope), rel=1e-7)


def with_draws(fit, **draws):
    """Return the fit with an approximation that has these draws of some parameters."""
    count = len(next(iter(draws.values())))
    values = batches.take(fit._values, np.zeros(count, int))
    values |= {name: np.array(x, float) for name, x in draws.items()}
    return replace(fit, _approximation=fit._approximation._replace(draws=values))


def test_noise_does_not_spread_the_draws_and_is_repeatable():
    fit = with_draws(field("moving"), factor_dof=[7, 7, 7.001])
    found = bk.price_option(fit, "CL04", 70, 0.1, draws=3)
    assert found.identical(bk.price_option(fit, "CL04", 70, 0.1, draws=3))
    assert np.ptp(found["price"].to_numpy()) < 0.05 * found["price_mcse"].min()


@pytest.mark.slow
def test_the_reported_error_is_the_true_one():
    fit = with_draws(field("moving"), factor_dof=[4, 12], factor_reaction=[0.15, 0.03])
    strikes = fit.panel.prices["CL04"].iloc[-1] * np.array([1, 1.15])

    def priced(fit, **options):
        return one(bk.price_option(fit, "CL04", strikes, 0.05, draws=2, **options))

    runs = [priced(fit, paths=1024, seed=seed) for seed in range(60)]
    prices, errors = (np.array([x[name] for x in runs]) for name in ("price", "price_mcse"))
    ratio = prices.std(axis=0, ddof=1) / np.sqrt(np.mean(errors**2, axis=0))
    np.testing.assert_allclose(ratio, 1, atol=0.35)  # 60 runs know it to 0.09
    alone = fit.model.at(fit.panel, fit.params | {"factor_dof": 4, "factor_reaction": 0.15})
    exact = priced(alone, paths=2**17, seed=100)
    assert_mean(prices, exact["price"].to_numpy(), exact["price_mcse"].to_numpy())
