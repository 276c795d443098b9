from dataclasses import replace

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayeskf as bk

OF_OTHERS = "backtest", "books", "correlations", "prior_predictive", "shrinkage"
OF_A_FIT = [name for name in bk.plot.__all__ if name not in OF_OTHERS]
KINDS = ["posterior", "seasonal", "numeric", "nelson-siegel", "surface", "spread"]


def line(axes, label):
    (found,) = (x for x in axes.lines if x.get_label() == label)
    return found.get_data()


@pytest.mark.sweep(quick=13)
@pytest.mark.parametrize("name", OF_A_FIT)
@pytest.mark.parametrize("kind", KINDS)
def test_every_plot_of_every_model_draws_or_refuses(fits, kind, name):
    fit, plot = fits(kind), getattr(bk.plot, name)
    of_factors = name in ("loadings", "convenience_yield", "implied_volatility", "smile")
    if (name == "season" and kind != "seasonal") or (of_factors and kind == "surface"):
        with pytest.raises(bk.ModelError, match="has no"):
            plot(fit)
        return
    # The tests of Student shocks draw these.
    if name in ("volatility_paths", "spread_volatilities", "betas"):
        with pytest.raises(bk.ModelError, match=r"do not move|no variances of their own"):
            plot(fit)
        return
    style, already_open = dict(mpl.rcParams), plt.get_fignums()
    figure = plot(fit)
    figure.set_layout_engine("none")  # it is most of the time that drawing takes
    figure.draw_without_rendering()
    assert isinstance(figure, Figure)
    assert figure.axes[0].get_ylabel()
    assert any(axes.get_xlabel() for axes in figure.axes)
    assert plt.get_fignums() == already_open
    assert dict(mpl.rcParams) | {"backend": None} == style | {"backend": None}


@pytest.mark.parametrize("name", [x for x in bk.plot.__all__ if x != "prior_predictive"])
def test_the_wrong_object_is_refused(name):
    with pytest.raises(bk.ModelError, match=f"plot.{name} needs a result of"):
        getattr(bk.plot, name)(bk.GBM())


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("kind", KINDS)
def test_the_prior_of_every_model_is_drawn(fits, kind):
    fit = fits(kind)
    assert bk.plot.prior_predictive(fit.model, fit.panel, draws=20).axes[0].collections
    with pytest.raises(bk.ModelError, match=r"plot\.prior_predictive needs"):
        bk.plot.prior_predictive(fit, fit.panel)


def test_time_is_dates_or_years(fits):
    assert bk.plot.states(fits("posterior")).axes[-1].get_xlabel() == "Date"
    assert bk.plot.states(fits("numeric")).axes[-1].get_xlabel() == "Time (years)"


def test_surface_interpolates_within_a_date_only():
    prices = pd.DataFrame([[10, 20], [np.nan, np.nan], [-5, 5]], [0.0, 0.1, 0.2], ["a", "b"])
    figure = bk.plot.surface(bk.Panel.from_wide(prices, [0.5, 1.5]))
    level, slope = (axes.collections[0].get_array().filled(np.nan) for axes in figure.axes[:2])
    np.testing.assert_allclose(level[[0, -1]].T, prices)
    np.testing.assert_allclose(slope[-1], [10, np.nan, 10])
    with pytest.raises(bk.DataError, match="two contracts"):
        bk.plot.surface(bk.example_panel(dates=5, contracts=1))


def test_curves_take_the_last_quotes_up_to_a_date(fits):
    fit = fits("seasonal")
    axes = bk.plot.curves(fit, "2023-01-08").axes[0]  # a Sunday
    fitted = fit.model.smooth(fit.panel, fit.params)["fitted"].sel(date="2023-01-06")
    np.testing.assert_allclose(line(axes, "2023-01-06")[1], fitted)
    np.testing.assert_array_equal(axes.lines[1].get_ydata(), fit.panel.prices.loc["2023-01-06"])


@pytest.mark.parametrize("dates", ["2020-01-01", ["2030-01-01"], [], "soon"])
def test_curves_refuse_dates_outside_the_panel(fits, dates):
    with pytest.raises(bk.DataError, match=r"Cannot draw|empty"):
        bk.plot.curves(fits("posterior"), dates)


@pytest.mark.parametrize("steps", [1, 7])
def test_the_fan_is_the_forecast(fits, steps):
    fit = fits("posterior")
    dates, median = line(bk.plot.forecast(fit, steps, contracts=["CL03"]).axes[0], "median")
    drawn = fit.forecast(steps, seed=0)["price"].sel(contract="CL03")
    np.testing.assert_array_equal(dates, drawn["date"])
    np.testing.assert_allclose(median, drawn.median(("chain", "draw")))
    with pytest.raises(bk.DataError, match="no contract 'CL3'"):
        bk.plot.forecast(fit, contracts=["CL3"])


def test_loadings_decay_at_kappa(fits):
    fit = fits("posterior")
    axes = bk.plot.loadings(fit).axes[0]
    tau, chi = line(axes, "chi")
    kappa = float(fit.idata["posterior"]["kappa"].median())
    np.testing.assert_allclose(chi, np.exp(-kappa * tau), rtol=1e-4)
    np.testing.assert_allclose(line(axes, "xi")[1], 1)


def test_season_is_the_simulated_wave_in_percent(fits):
    t, percent = line(bk.plot.season(fits("seasonal")).axes[0], "median")
    angle = 2 * np.pi * t
    true = 0.05 * np.cos(angle) + 0.02 * np.sin(angle) + 0.01 * np.cos(2 * angle)
    np.testing.assert_allclose(percent, 100 * np.expm1(true), atol=0.2)


def test_season_of_a_drift_is_per_year(fits):
    plain = fits("nelson-siegel")
    drift = {"drift_amplitude": np.array([[0.1, 0.2, 0.3]]), "drift_phase": np.array([1.0])}
    model = bk.NelsonSiegel(seasonal_drift=True)
    fit = replace(
        plain,
        model=model,
        _values=plain._values | drift,
        _approximation=plain._approximation._replace(draws=None),
    )
    t, slope = line(bk.plot.season(fit).axes[0], "slope")
    np.testing.assert_allclose(slope, 0.2 * np.cos(2 * np.pi * t + 1), atol=1e-12)


def test_volatility_follows_each_contract_through_rolls(fits):
    fit = fits("seasonal")
    axes, panel, p = bk.plot.volatility(fit).axes[0], fit.panel, fit.params
    quotes = pd.DataFrame({"y": np.log(panel.prices).stack(), "expiry": panel.expiries.stack()})
    by_expiry = quotes.reset_index().pivot(index="date", columns="expiry", values="y").diff()
    front = np.array([by_expiry.at[date, x] for date, x in panel.expiries["CL01"].items()])
    expected = 100 * np.sqrt(261 * np.nanmean(front**2))
    assert line(axes, "observed")[1][0] == pytest.approx(expected)
    assert line(axes, "median")[1][0] == pytest.approx(expected, rel=0.1)
    spot = p["sigma_chi"] ** 2 + p["sigma_xi"] ** 2 + 2 * p["rho"] * p["sigma_chi"] * p["sigma_xi"]
    assert line(axes, "factors alone")[1][0] == pytest.approx(100 * np.sqrt(spot), rel=0.05)


def test_a_spreads_past_is_that_of_todays_contracts(fits):
    fit = fits("posterior")
    dates, past = line(bk.plot.spread(fit, ("CL02", "CL03")).axes[0], "observed")
    prices, expiries = fit.panel.prices, fit.panel.expiries
    near, far = (
        prices.where(expiries == expiries[x].iloc[-1]).max(axis=1) for x in ("CL02", "CL03")
    )
    assert expiries.loc[dates, "CL02"].nunique() > 1
    np.testing.assert_allclose(past, (near - far).loc[dates])


def test_backtest_shows_the_summary(fits):
    fit = fits("numeric")
    result = bk.backtest(
        fit.model,
        fit.panel,
        horizons=[1, 3],
        every=5,
        paths=50,
        starts=1,
        seed=0,
        progressbar=False,
    )
    error, _, _, coverage = bk.plot.backtest(result).axes
    table = result.summary()
    np.testing.assert_allclose(line(error, "no change")[1] ** 2, table["no_change_mse"])
    np.testing.assert_allclose(line(coverage, "model"), [[1, 3], 100 * table["coverage"]])
