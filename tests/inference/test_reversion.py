"""The summaries of reversion against closed forms, and the warnings about a half-life."""

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from bayeskf.data.example import EXAMPLE_PARAMS
from bayeskf.inference.diagnostics.fit_warnings import model_warnings, volatility_warnings
from bayeskf.inference.diagnostics.reversion import shock_left

YEARS, DT = {"far": 1.0, "near": 0.1}, 1 / 52
DATES = pd.date_range("2000-01-04", periods=1500, freq="7D")
LIKE = bk.Panel.from_wide(pd.DataFrame(60.0, DATES, list(YEARS)), YEARS, dt=DT)


@pytest.mark.slow
def test_both_summaries_match_their_closed_forms():
    model, p = bk.SchwartzSmith(), EXAMPLE_PARAMS | {"rho": 0.0, "error_sd": 0.02, "kappa": 3.0}
    table = model.at(model.simulate(LIKE, p, seed=0), p).reversion([DT, 0.25], level=0.99)

    def with_first(tau, steps):
        """Return Cov(y[t + steps] - y[t - 1], y[t] - y[t - 1])."""
        phi, variance = np.exp(-3 * DT), p["sigma_chi"] ** 2 / 6 * np.exp(-6 * tau)
        of_chi = variance * (1 - phi) * (1 + phi**steps)
        return of_chi + p["sigma_xi"] ** 2 * DT + 0.02**2 * (1 + (steps == 0))

    ratio = np.sqrt(with_first(1.0, 0) / with_first(0.1, 0))
    exact = [1, ratio, *(with_first(0.1, k) / with_first(0.1, 0) for k in (1, 13))]
    assert list(table.loc["volatility"].index) == [0.1, 1.0]
    np.testing.assert_allclose(table["model"], exact, atol=0.015)
    assert table["observed"].between(table["lower"], table["upper"]).all()


def test_a_short_random_walk_with_a_drift_does_not_seem_to_revert():
    shocks = np.random.default_rng(0).normal(0.3, 1, (4000, 80))
    left = [shock_left(x, x.cumsum(), 20) for x in shocks]
    assert abs(np.mean(left) - 1) < 3 * np.std(left) / np.sqrt(len(left))


def test_bad_horizons():
    fit = bk.SchwartzSmith().at(bk.example_panel(dates=40, contracts=3), EXAMPLE_PARAMS)
    for years, message in [(5, "a quarter of the panel"), ("1M", "a list of numbers")]:
        with pytest.raises(bk.ModelError, match=message):
            fit.reversion(years)


def test_a_half_life_of_a_small_part_is_warned_of():
    panel = bk.example_panel(dates=40, contracts=3)

    def warned(sigma_chi):
        params = EXAMPLE_PARAMS | {"sigma_chi": sigma_chi, "sigma_xi": 0.2, "rho": 0.0}
        return [x for x in model_warnings(bk.SchwartzSmith().at(panel, params)) if "half_life" in x]

    own = (0.05 * np.exp(-EXAMPLE_PARAMS["kappa"] * np.nanmin(panel.maturities))) ** 2
    assert f"at most {own / (own + 0.04):.0%} of" in warned(0.05)[0]
    assert not volatility_warnings(warned(0.05))
    assert not warned(0.2)


@pytest.mark.slow
def test_a_field_that_moves_the_slope_is_noted():
    model, like = bk.SchwartzSmith(errors=bk.ErrorField()), bk.example_panel(dates=80, contracts=6)
    field = {"error_front_span": 0.15, "error_speed": 3.0, "error_span": 1.5, "error_sd": 0.002}
    noted = []
    for size in (0.002, 0.2):
        params = EXAMPLE_PARAMS | field | {"error_front_sd": size}
        fit = model.at(model.simulate(like, params, seed=0), params)
        noted.append(any("factors alone" in x for x in fit.diagnose().notes))
    assert noted == [False, True]
