"""Counts that are absurd are refused before anything is allocated, and narrow integers work."""

import numpy as np
import pytest
import xarray as xr

import bayeskf as bk

BOOK, LEGS = {"CL05": 1}, ("CL04", "CL05")
CALLS = {
    "states": lambda fit, n: fit.states(draws=n),
    "curve": lambda fit, n: fit.curve(1.0, draws=n),
    "forecast": lambda fit, n: fit.forecast(5, draws=n),
    "convenience_yield": lambda fit, n: fit.convenience_yield(0.0, draws=n),
    "prior_predictive": lambda fit, n: fit.model.prior_predictive(fit.panel, draws=n),
    "risk": lambda fit, n: bk.risk(fit, BOOK, draws=n),
    "hedge": lambda fit, n: bk.hedge(fit, BOOK, "CL02", draws=n),
    "spread_forecast": lambda fit, n: bk.spread_forecast(fit, draws=n),
    "option draws": lambda fit, n: bk.price_option(fit, "CL03", 50, 0.1, draws=n),
    "option paths": lambda fit, n: bk.price_spread_option(fit, LEGS, 0, 0.1, paths=n),
    "backtest": lambda fit, n: bk.backtest(fit.model, fit.panel, paths=n),
    "backtest's draws": lambda fit, n: bk.backtest(fit.model, fit.panel, method="nuts", draws=n),
    "bootstrap": bk.bootstrap,
    "starts": lambda fit, n: bk.mle(fit.model, fit.panel, starts=n),
    "draws": lambda fit, n: bk.sample(fit.model, fit.panel, draws=n),
    "chains": lambda fit, n: bk.sample(fit.model, fit.panel, chains=n // 10**4),
    "harmonics": lambda _, n: bk.Seasonal(n),
}


@pytest.mark.parametrize("name", CALLS)
def test_an_absurd_count_is_refused(name, best):
    with pytest.raises(bk.ModelError, match="the limit is"):
        CALLS[name](best, 10**10)


def test_so_are_counts_whose_product_is_absurd(best):
    with pytest.raises(bk.ModelError, match=r"88 GB here.* at most 181,818,"):
        best.forecast(1000, draws=10**6)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, n: fit.forecast(n, draws=n, seed=0),
        lambda fit, n: bk.risk(fit, BOOK, n, 0.9, draws=1000),
        lambda fit, n: bk.hedge(fit, BOOK, "CL06", n, draws=n),
        lambda fit, n: bk.spread_forecast(fit, LEGS, n, draws=n, seed=0),
        lambda fit, n: bk.predictive_test(fit.model, fit.panel, holdout=n, starts=1).to_xarray(),
    ],
)
def test_a_narrow_integer_is_a_count(call, best):
    xr.testing.assert_identical(call(best, np.int8(30)), call(best, 30))
