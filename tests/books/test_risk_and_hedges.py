"""A book's risk and its hedge, against closed forms, the dense joint Gaussian and simulation."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_less
from scipy import stats

import bayeskf as bk
from bayeskf.curve.field.forecasts import FieldForecasts
from tests.cases import CURVES, SPREAD, SURFACE, TRUTH, curve_case, slow, with_effects, with_series
from tests.cases import without as with_holes
from tests.curve import yields
from tests.curve.field.cases import JOINT, case
from tests.pricing.fits import CONSTANT, MATURITIES, PANEL, QUOTES, field, two_factor
from tests.reference.dense import Dense
from tests.reference.field import DenseField

pytestmark = pytest.mark.filterwarnings("error::bayeskf.FitWarning")

ROLL = 30  # steps, within which the nearest contract expires
DRAW = {"chain": 0, "draw": 0}


def assert_within_error(found, name, expected):
    assert_array_less(abs(found[name] - expected), 4 * found[name + "_mcse"])


@cache
def gbm():
    return bk.GBM().at(PANEL, CURVES["gbm"][2] | {"error_sd": 1e-9})


@pytest.mark.parametrize("units", [1000, -1000])
def test_one_position_is_lognormal(units):
    p = CURVES["gbm"][2] | {"error_sd": 1e-7}
    panel = PANEL.sel(contracts=["CL05"]).rows(40, 50)
    found = bk.risk(bk.GBM().at(panel, p), {"CL05": units}, steps=2)
    ahead, price = panel.ahead(2), panel.prices.iloc[-1, 0]
    years, aged = ahead.steps[-2:].sum(), -np.diff(ahead.grid.maturities[[-3, -1], 0])[0]
    drift, sd = (p["mu"] - p["sigma"] ** 2 / 2) * years - p["rate"] * aged, p["sigma"] * years**0.5
    side, tail = np.sign(units), np.array([0.05, 0.01])
    z = side * stats.norm.ppf(tail)
    assert_within_error(found, "value_at_risk", -units * price * np.expm1(drift + sd * z))
    beyond = np.exp(drift + sd**2 / 2) * stats.norm.cdf(side * (z - sd)) / tail
    assert_within_error(found, "expected_shortfall", units * price * (1 - beyond))
    assert_array_less(found["value_at_risk_mcse"], 0.007 * found["value_at_risk"])
    assert not found["left_out"].any()


def test_two_contracts_hedge_schwartz_smith_exactly():
    p = TRUTH | {"error_sd": 1e-7}
    fit = bk.SchwartzSmith().at(bk.SchwartzSmith().simulate(PANEL, p, seed=0), p)
    found = bk.hedge(fit, {"CL08": 1000}, ["CL03", "CL05"], steps=ROLL).isel(DRAW)
    labels, prices = ["CL03", "CL05", "CL08"], fit.panel.prices.iloc[-1]
    loadings = np.array([np.exp(-p["kappa"] * MATURITIES), np.ones(8)]) * prices.to_numpy()
    loadings = pd.DataFrame(loadings, columns=PANEL.contracts)[labels].to_numpy()
    assert_allclose(found["position"], np.linalg.solve(loadings[:, :2], -1000 * loadings[:, 2]))
    assert found["variance_removed"] == pytest.approx(1)


def dense_changes(kind, model, panel, p, steps, far=None):
    """Return the mean and covariance of the last date's log prices, and of theirs at a horizon."""
    ahead, known = panel.ahead(steps), len(panel)
    if far:
        tau = pd.DataFrame(ahead.grid.maturities, ahead.dates, ahead.contracts)
        tau["far"] = far + (panel.dates[-1] - ahead.dates).days / 365
        prices = ahead.prices.assign(far=np.nan)
        ahead = bk.Panel.from_wide(prices.fillna(1), tau).with_prices(prices)
    dense, expiries, n = kind(model, ahead, p), ahead.expiries, ahead.shape[1]
    first = [k for k in range(n) if expiries.iloc[known - 1, k] in set(expiries.iloc[-1])]
    last = [list(expiries.iloc[-1]).index(expiries.iloc[known - 1, k]) for k in first]
    cells = np.r_[(known - 1) * n + np.array(first), (len(ahead) - 1) * n + np.array(last)]
    mean, cov = dense.given(dense.m * len(ahead) + cells, dense.quoted())
    change = np.hstack([-np.eye(len(first)), np.eye(len(first))])
    prices = np.exp(mean[: len(first)])
    return change @ mean, change @ cov @ change.T, prices


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["ar", "field", "constant"])
def test_holes_rolls_and_far_maturities_follow_the_joint_gaussian(name):
    if name == "ar":
        (model, p), kind, far = curve_case("mean-reverting", bk.Errors(ar=1)), Dense, None
    else:
        (model, p), kind = case(shocks="normal" if name == "field" else name), DenseField
        far = 730 / 365
    panel = with_holes(model.simulate(PANEL.sel(contracts=4).rows(45, 60), p, seed=0), (-1, 2))
    mean, cov, prices = dense_changes(kind, model, panel, p, ROLL, far)
    keys, C = ["CL02", "CL03", "CL04", far][: len(mean)], cov * np.outer(prices, prices)
    with pytest.warns(bk.FitWarning, match="CL03 has no quote"):
        found = bk.hedge(model.at(panel, p), {keys[-1]: 1}, keys[:2], ROLL, draws=1).isel(DRAW)
    expected = -np.linalg.solve(C[:2, :2], C[:2, -1])
    assert_allclose(found["position"], expected, rtol=1e-5)
    assert_allclose(found["variance_removed"], -expected @ C[:2, -1] / C[-1, -1], rtol=1e-6)
    found = bk.risk(model.at(panel, p), {keys[-1]: 1}, ROLL, draws=8000)
    drawn = np.log1p(found["profit"] / found["price"][0]).to_numpy().ravel()
    assert abs(drawn.mean() - mean[-1]) < 4 * np.sqrt(cov[-1, -1] / 8000)
    assert drawn.var() == pytest.approx(cov[-1, -1], rel=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["front", slow("curve"), slow("joint")])
@pytest.mark.parametrize("steps", [1, 12])
def test_the_hedge_under_moving_variances_is_the_regression_on_forecasts(name, steps):
    model, p = (bk.JointSurface(), JOINT) if name == "joint" else case(shocks=name)
    p = p | {"factor_dof": 12.0, "error_dof": 12.0}
    fit = model.at(model.simulate(PANEL.sel(contracts=5), p, seed=1), p)
    future, last = fit.forecast(steps, draws=20_000, seed=0), fit.panel.prices.iloc[-1]
    rolled = int(future["maturity"][-1, 0] > MATURITIES.iloc[0])
    x = future["price"][0, :, -1, np.array([1, 2, 4]) - rolled].to_numpy()
    C = np.cov((x if name == "joint" else np.log(x) * last.iloc[[1, 2, 4]].to_numpy()).T)
    found = bk.hedge(fit, {"CL05": 1}, ["CL02", "CL03"], steps, draws=1).isel(DRAW)
    expected = -np.linalg.solve(C[:2, :2], C[:2, 2])
    assert_allclose(found["position"], expected, atol=0.03)
    left = 1 + expected @ C[:2, 2] / C[2, 2]
    assert 1 - found["variance_removed"] == pytest.approx(left, rel=0.06)


def test_student_risk_is_that_of_forecasts_and_says_what_it_leaves_out():
    fit, book = field("moving"), {"CL03": -1000, "CL06": 400}
    found = bk.risk(fit, book, draws=40_000)
    future = fit.forecast(1, draws=20_000, seed=1)["price"][0, :, 0].to_pandas()
    profits = (future - fit.panel.prices.iloc[-1])[list(book)] @ pd.Series(book)
    losses = np.sort(-found["profit"].to_numpy().ravel())[::-1]
    assert stats.ks_2samp(-losses, profits).pvalue > 1e-3
    assert_allclose(found["expected_shortfall"], [losses[4:2000].mean(), losses[4:400].mean()])
    assert_allclose(found["value_at_risk"], np.quantile(losses, [0.95, 0.99], method="weibull"))
    assert_allclose(found["contribution"].sum("contract"), found["expected_shortfall"])
    assert "worst one path in 10,000" in found.attrs["note"]


def test_a_contribution_is_the_slope_of_the_shortfall_in_its_position():
    fit, book = two_factor(), {"CL02": 1000, "CL07": -700}
    found, more = (bk.risk(fit, book | {"CL07": x}, draws=20_000) for x in (-700, -700.07))
    slope = (more["expected_shortfall"] - found["expected_shortfall"]) / 1e-4
    assert_allclose(found["contribution"].sel(contract="CL07"), slope, rtol=2e-3)


@pytest.mark.slow
def test_the_monte_carlo_errors_are_those_over_seeds():
    fit, book = two_factor(), {"CL02": 1, "CL07": -1}
    runs = [bk.risk(fit, book, levels=0.95, draws=20_000, seed=k) for k in range(40)]
    for name in ("value_at_risk", "expected_shortfall", "contribution"):
        errors = np.sqrt(np.mean([x[name + "_mcse"] ** 2 for x in runs], axis=0))
        assert_allclose(errors, np.std([x[name] for x in runs], axis=0, ddof=1), rtol=0.35)


def test_a_posterior_holds_the_uncertainty_of_its_parameters(post):
    book, using = pd.Series({"CL06": 1000.0}), ["CL02", "CL04"]
    found, held = (bk.hedge(post, book, using, parameter_uncertainty=x) for x in (True, False))
    assert found["position"].shape == held["position"].shape == (4, 250, 2)
    assert np.ptp(held["variance_removed"].to_numpy()) == 0
    first = post.model.at(post.panel, {k: x[0] for k, x in post._values.items()})
    assert_allclose(found["position"][0, 0], bk.hedge(first, book, using)["position"][0, 0])
    assert bk.risk(post, book, draws=2000)["profit"].shape == (4, 500)


def test_a_maturity_that_is_listed_is_that_contract():
    fit, years = field(), round(MATURITIES["CL04"], 3)
    ours, theirs = (bk.risk(fit, {x: 1}, ROLL, 0.9, draws=1000) for x in (years, "CL04"))
    assert_allclose(ours["profit"], theirs["profit"])
    assert ours["price"] == fit.panel.prices.iloc[-1]["CL04"]
    found = bk.hedge(fit, {f"{years}y": 3}, "CL04", draws=1).isel(DRAW)
    assert_allclose([found["position"][0], found["variance_removed"]], [-3, 1])


@pytest.mark.parametrize("name", ["yields", "field"])
def test_constant_maturities_stay(name):
    if name == "yields":
        model = bk.NelsonSiegel(scale="level", dynamics="var")
        fit = model.at(yields.simulated(months=24), yields.VAR)
    else:
        fit = field(constant=True)
    label, years = fit.panel.contracts[0], fit.panel.maturities.iloc[-1, 0]
    law = fit.forecast_moments(40).isel(date=-1, contract=0)
    quantile = float(law["mean"] + law["sd"] * stats.norm.ppf(0.05))
    loss = fit.panel.prices.iloc[-1, 0] - (quantile if name == "yields" else np.exp(quantile))
    for key in (label, years):
        assert_within_error(bk.risk(fit, {key: 1}, 40, 0.95, draws=20_000), "value_at_risk", loss)
    between = bk.risk(fit, {years * 1.02: 1}, 40, 0.95, draws=20_000)
    assert between["value_at_risk"] == pytest.approx(loss, rel=0.1)


def test_a_contract_is_followed_out_of_the_panel_s_columns():
    fit = field()
    narrow = fit.apply(fit.panel.sel(contracts=["CL03", "CL04", "CL05", "CL06"]))
    ours, theirs = (bk.risk(x, {"CL03": 1}, ROLL, 0.95, draws=20_000) for x in (narrow, fit))
    assert_allclose(ours["value_at_risk"], theirs["value_at_risk"], rtol=0.05)


def test_a_scenario_moves_the_profit_and_must_be_given():
    model, p = with_effects(bk.SchwartzSmith(), TRUTH, drift=[])
    fit, book = model.at(with_series(PANEL), p), {"CL04": 1}
    with pytest.raises(bk.ModelError, match="future values of 'stocks'"):
        bk.risk(fit, book)
    scenario = {"stocks": 9.0, "rate": 5.0}
    median = np.exp(fit.forecast_moments(1, covariates=scenario)["mean"][0, 3]) - QUOTES["CL04"]
    found = bk.risk(fit, book, covariates=scenario, draws=20_000)["profit"]
    assert abs(found.median() - median) < 0.04 * found.std()
    assert 0 < bk.hedge(fit, book, "CL02", draws=1)["variance_removed"] < 1


def test_paths_that_overflow_count_as_the_worst(monkeypatch):
    outcomes = FieldForecasts.outcomes

    def spoilt(*arguments):
        drawn = outcomes(*arguments)
        drawn[:3, 0] = np.nan
        return drawn

    clean = bk.risk(field("moving"), {"CL03": 1}, draws=5000)
    monkeypatch.setattr(FieldForecasts, "outcomes", spoilt)
    with pytest.warns(bk.FitWarning) as caught:
        found = bk.risk(field("moving"), {"CL03": 1}, draws=5000)
    assert "overflow on 3 of 5,000 paths" in str(caught[0].message)
    assert "not reliable: it is inf" in str(caught[1].message)
    assert_array_less(clean["value_at_risk"], found["value_at_risk"])
    assert found["profit"].isnull().sum() == 3


def test_instruments_that_are_too_alike_are_warned_of():
    with pytest.warns(bk.FitWarning, match="CL07, CL08 are ill determined"):
        bk.hedge(two_factor(error_sd=1e-4), {"CL02": 1}, ["CL07", "CL08"], draws=1)
    with pytest.warns(bk.FitWarning, match="ill determined"):
        found = bk.hedge(gbm(), {"CL08": 1}, ["CL02", "CL03"], draws=1).isel(DRAW)
    assert found["position"].to_numpy() @ QUOTES[["CL02", "CL03"]] == pytest.approx(-QUOTES["CL08"])


@pytest.mark.parametrize(
    ("book", "options", "message"),
    [
        ({"CL3": 1}, {}, "no contract 'CL3'. Did you mean 'CL03'"),
        ({"CL01": 1}, {"steps": ROLL}, r"CL01 expires on .*, within the horizon.* Take steps=\d+"),
        ({0.01: 1}, {"steps": 9}, "0.01y expires 0.01 years after"),
        ({}, {}, "book is empty"),
        ({"CL02": 0}, {}, "book is empty"),
        (["CL02"], {}, "maps contracts to units"),
        ({"CL02": np.nan}, {}, "holds nan of 'CL02'"),
        ({-1: 1}, {}, "maturity must be from 0"),
        (pd.Series([1, 2], ["CL02", "CL02"]), {}, "names CL02 twice"),
        ({"CL02": 1}, {"steps": 0}, "steps must be"),
    ],
)
def test_a_bad_book_is_named(book, options, message):
    with pytest.raises(bk.DataError, match=message):
        bk.risk(two_factor(), book, **options)
    with pytest.raises(bk.DataError, match=message):
        bk.hedge(two_factor(), book, ["CL05"], **options)


def test_other_bad_arguments_are_named():
    fit, book = two_factor(CONSTANT), {2.0: 1}
    for levels in (0.05, 0.5, 99, [0.95, 1], "0.9", []):
        with pytest.raises(bk.ModelError, match=r"level must lie between 0\.5 and 1"):
            bk.risk(fit, book, levels=levels)
    with pytest.raises(bk.ModelError, match="fewer than two lie beyond"):
        bk.risk(fit, book, draws=100)
    with pytest.raises(bk.DataError, match="using is empty"):
        bk.hedge(fit, book, [])
    with pytest.raises(bk.ModelError, match="not a Panel"):
        bk.risk(PANEL, book)
    for model, p in ((bk.Surface(), SURFACE), (bk.Spread(), SPREAD)):
        with pytest.raises(bk.ModelError, match="Surface and Spread do not have"):
            bk.risk(model.at(PANEL, p), {"CL03": 1})
