"""A long gap gives the same answers whether its rows are absent or blank."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayeskf as bk
from bayeskf.data.contracts import contracts_of
from bayeskf.data.gaps import with_gaps_filled
from bayeskf.inference.results.followed import Followed
from tests.curve.field.cases import case
from tests.gradients import assert_gradient_equals_differences

MODEL, TRUTH = case(shocks="betas")
BOOK = {"CL03": 1000, "CL05": -500}


def both_ways(first, stop, dates=110):
    """Return a simulated panel, wild just before some rows, with those blank and absent."""
    panel = MODEL.simulate(bk.example_panel(dates=dates, contracts=5), TRUTH, seed=1)
    prices, gap = panel.prices, panel.dates[first:stop]
    prices.iloc[max(first - 3, 1) :] *= 0.85
    prices.loc[gap] = np.nan
    absent = bk.Panel.from_wide(prices.drop(gap), panel.maturities.drop(gap))
    return panel.with_prices(prices), absent


@pytest.fixture(scope="module")
def fits():
    return [MODEL.at(x, TRUTH) for x in both_ways(50, 105)]


@pytest.mark.parametrize(("first", "stop"), [(50, 55), (50, 109), (1, 30), (2, 9)])
def test_the_likelihood(first, stop):
    blank, absent = (MODEL.at(x, TRUTH).pointwise_loglik() for x in both_ways(first, stop))
    assert_allclose(absent, blank[absent.index], atol=1e-8)


def test_a_gap_of_five_steps_is_one_step():
    blank, absent = both_ways(50, 54)
    assert MODEL.engine.filled(absent).panel is absent
    assert abs(MODEL.loglik(blank, TRUTH) - MODEL.loglik(absent, TRUTH)) > 0.01


def test_the_gradient(fits):
    blank, absent = (fit.panel for fit in fits)
    assert_gradient_equals_differences(MODEL, absent, TRUTH, lambda p: MODEL.loglik(blank, p))


CALLS = {
    "smooth": lambda fit: MODEL.smooth(fit.panel, TRUTH),
    "states": lambda fit: fit.states(draws=5, seed=0),
    "simulate": lambda fit: MODEL.simulate(fit.panel, TRUTH, seed=0).prices,
    "curve": lambda fit: fit.curve([0.3, 2], draws=5, seed=0),
    "quoted curve": lambda fit: fit.curve([0.3, 2], draws=5, seed=0, errors=True),
    "residuals": lambda fit: fit.residuals(),
    "betas": lambda fit: fit.betas(),
    "spreads": lambda fit: fit.spread_volatilities(),
    "forecast": lambda fit: fit.forecast(3, draws=5, seed=0),
    "other cells": lambda fit: fit.forecast(3, maturities=[0.3], draws=5, seed=0),
    "moments": lambda fit: fit.forecast_moments(1),
    "risk": lambda fit: bk.risk(fit, BOOK, 2, draws=5000),
    "hedge": lambda fit: bk.hedge(fit, BOOK, "CL04", 2, draws=1),
    "option": lambda fit: bk.price_option(fit, "CL04", 50, 0.05, draws=1),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.sweep(quick=11)
def test_every_result(fits, name):
    blank, absent = map(CALLS[name], fits)
    if isinstance(absent, pd.DataFrame):
        return assert_allclose(absent, blank.loc[absent.index])
    xr.testing.assert_allclose(
        absent, blank.sel(date=absent["date"]) if "date" in blank.dims else blank
    )


def test_outliers_see_the_whole_gap_as_one_step(fits):
    values = MODEL.engine.values(fits[0].panel, TRUTH)
    blank, absent = (list(MODEL.engine.residuals.state_space(x.panel, values)) for x in fits)
    P = 0 * blank[49].W
    for step in blank[50:106]:
        P = step.G @ P @ step.G.mT + step.W
    assert_allclose(absent[50].W, P, atol=1e-12)
    assert_allclose(absent[51].W, blank[106].W, atol=1e-12)


@pytest.mark.parametrize("known", [49, 50])
def test_contracts_are_not_followed_from_their_quotes_into_a_gap(fits, known):
    past, ahead = (fits[1].panel.rows(0, n) for n in (known, 51))
    followed = Followed(MODEL.engine, past, ahead, contracts_of(past, ["CL05"]))
    with pytest.raises(bk.DataError, match="one frequency"):
        followed.ends(fits[1]._values)


def test_a_forecast_across_a_gap_is_the_law_that_the_likelihood_uses(fits):
    absent = fits[1].panel
    expected, sums = fits[1].residuals().isel(date=50), np.eye(5)
    values, rng = MODEL.engine.values(absent, TRUTH), np.random.default_rng(0)
    origins, horizons = np.array([48, 49, 50, 51]), np.array([1, 2])
    laws = list(MODEL.engine.forecasts.mixtures(absent, origins, horizons, values, 4000, rng, sums))
    assert_allclose(laws[2].mean[0, 0], np.log(absent.grid.prices[50]) - expected["innovation"])
    assert_allclose(np.sqrt(np.mean(laws[2].sd[:, 0] ** 2, 0)), expected["innovation_sd"], 0.03)
    moments = MODEL.at(absent.rows(0, 50), TRUTH).forecast_moments(
        1, maturities=absent.maturities[50:51]
    )
    assert_allclose(moments["sd"][0], expected["innovation_sd"])


@pytest.mark.parametrize(
    ("dates", "dt"),
    [
        (pd.date_range("2020-01-01", periods=40, freq="W-WED"), None),
        (pd.date_range("2020-01-01", periods=40, freq="BME"), "calendar"),
        (pd.bdate_range("2020-01-01", periods=40), "calendar"),
        (pd.date_range("2020-01-01", periods=40), "calendar"),
        (pd.Index(np.arange(40) / 52), None),
    ],
)
def test_blank_rows_keep_the_rhythm_of_the_dates(dates, dt):
    kept = np.r_[:10, 17:20, 33:40]
    panel = bk.Panel.from_wide(pd.DataFrame({"A": 1.0}, dates[kept]), [0.5], dt=dt)
    parts, rows = with_gaps_filled(panel._parts, panel.steps)
    assert_allclose(rows, kept)
    assert_allclose(
        *(x.to_numpy().astype(float) for x in (parts.dates, dates.astype(parts.dates.dtype)))
    )
