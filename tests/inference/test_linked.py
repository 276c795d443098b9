"""Several products in one model, on simulated prices."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayeskf as bk
from bayeskf.compat import elpd_fields
from bayeskf.data.panel import on_dates
from tests.cases import TRUTH, curve_case, slow, without
from tests.curve.field.cases import case
from tests.gradients import assert_gradient_equals_differences, assert_kernel_equals_scan
from tests.pricing.fits import assert_mean
from tests.reference.curve_variances import BruteForceCurve
from tests.reference.stacked import Stacked, move_matrix

pytestmark = pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")

EFFECT = np.array([[0.3, 1.5, -0.2, 0.5], [0.6, -1.0, 0.4, 0.3]])
MOVING = {"lead_reaction": 0.05, "lead_persistence": 0.95, "lead_volatility": 0.4}
PULL = {"lead_speed": 20.0, "lead_gap": 0.05}
A3, B3 = ("a", "CL03"), ("b", "CL03")


def shapes(dates, *widths):
    names = "abc"[: len(widths)]
    return {
        k: bk.example_panel(n, dates=dates, contracts=n) for k, n in zip(names, widths, strict=True)
    }


def normal(cointegrated):
    """Return three products with unlike models and holes, which roll two dates after the last."""
    cases = (
        curve_case("schwartz-smith", bk.Errors(ar=1)),
        curve_case("mean-reverting"),
        curve_case("gbm"),
    )
    models = {
        k: replace(x, initial=(np.full(len(x.states), 2.0), 0.1 * np.eye(len(x.states))))
        for k, (x, _) in zip("abc", cases, strict=True)
    }
    params = {
        k: p | (PULL if cointegrated and k != "a" else {})
        for k, (_, p) in zip("abc", cases, strict=True)
    }
    params["b"]["lead_effect"], params["c"]["lead_effect"] = EFFECT[:, :2], EFFECT[:1]
    panels = shapes(14, 5, 3, 2)
    panels["a"], panels["b"] = without(panels["a"], (5, 2), (13, 4)), without(panels["b"], (8, 0))
    return bk.Linked(models, cointegrated), panels, params


@pytest.fixture(scope="module")
def desk():
    """Two products with moving betas. No contract expires in the next ten dates."""
    model, p = case(shocks="betas")
    p |= {
        "beta_reaction": 0.05,
        "error_sd": 0.01,
        "error_front_sd": 0.02,
        "error_dof": 10.0,
        "factor_dof": 10.0,
    }
    params = {"a": p, "b": p | MOVING | {"lead_effect": EFFECT[:, :2]}}
    linked = bk.Linked(model)
    return linked.at(linked.simulate(shapes(105, 5, 4), params, seed=0), params)


@pytest.mark.parametrize("cointegrated", [False, True])
def test_the_likelihood_and_the_moments_are_the_stacked_gaussian_s(cointegrated):
    model, panels, params = normal(cointegrated)
    expected = Stacked(model.model, panels, params).loglik()
    fit = model.at(panels, params)
    assert model.loglik(panels, params) == pytest.approx(expected, rel=1e-9)
    assert fit.pointwise_loglik().sum() == pytest.approx(expected, rel=1e-9)
    dense = Stacked(model.model, {k: x.ahead(4) for k, x in panels.items()}, params, 14)
    found = fit.forecast_moments(4)
    assert np.ptp(found["maturity"][:, 0].values) > 0.05  # it crosses a roll
    for step in range(4):
        mean, cov = dense.forecast(14 + step)
        assert_allclose(found["mean"][step], mean, atol=1e-9)
        assert_allclose(found["sd"][step] ** 2, np.diag(cov), rtol=1e-9)
    assert_allclose(found["cov"], cov, atol=1e-12)
    logs = np.log(fit.forecast(4, draws=20_000, seed=0)["price"].to_numpy()[0, :, -1])
    assert_mean(logs, mean)
    assert_mean((logs - mean)[:, :, None] * (logs - mean)[:, None], cov)


@pytest.mark.slow
def test_moving_betas_on_a_leader_equal_the_filter_of_every_contract(desk):
    leader, (model, panel, p) = (
        desk["a"].panel.rows(0, 40),
        (desk["b"].model, desk["b"].panel.rows(0, 40), desk["b"].params),
    )
    prices = leader.grid.prices
    z = move_matrix(leader, ~np.isnan(prices)) @ np.nan_to_num(np.log(prices)).ravel()
    plain = replace(model, covariates=None)
    expected = BruteForceCurve(plain, panel, p, leads=z).terms
    assert_allclose(model.at(panel, p).pointwise_loglik(), expected, atol=1e-7)
    assert_gradient_equals_differences(model, panel, p, lambda x: model.loglik(panel, x))


@pytest.mark.long
def test_a_follower_s_kernel_equals_its_scan(desk):
    from tests.curve.field.test_field_gradient import along_span

    tied = {"correlation": along_span, "constants": lambda _, gradient: gradient[:, 1:]}
    fit = desk["b"]
    assert_kernel_equals_scan(fit.model, fit.panel.sel(contracts=3).rows(0, 23), fit.params, tied)


@pytest.mark.slow
def test_forecasts_have_the_law_of_the_likelihood(desk):
    """So the score of the leaders' terms on the simulated dates has a mean of zero."""
    prices = desk.forecast(6, draws=300, seed=0)["price"].to_numpy()[0]
    aheads, follower, scores = {k: x.ahead(6) for k, x in desk.panels.items()}, desk["b"], []
    engine, run = follower.model.engine, follower.model.engine.likelihood().runner()

    def score(panel):
        prepared, tables = engine.tables_at(panel, follower.params)
        d = run(tables, prepared.data, True)[1]
        of_variance = d.level_shift @ prepared.inputs["lead_log_variances"]
        return np.r_[d.leading, d.forcing.sum(axis=1), d.level_shift.sum(), of_variance]

    for path in prices:
        parts = zip(aheads.items(), np.hsplit(path, [5]), strict=True)
        panels = {k: x.with_prices(np.vstack([x.grid.prices[:-6], y])) for (k, x), y in parts}
        scores.append(score(desk.model._parts(panels)[0]["b"][1]))
    assert abs(stats.ttest_1samp(scores - score(follower.panel), 0).statistic).max() < 4


@pytest.mark.parametrize("steps", [1, slow(5)])
def test_risk_hedges_and_spreads_agree(desk, steps):
    book, now = {B3: 1.0, A3: -0.5}, np.array([desk[k].panel.prices["CL03"].iloc[-1] for k in "ba"])
    paths = desk.forecast(steps, contracts=list(book), draws=10_000, seed=0)
    assert list(paths["contract"]) == ["b CL03", "a CL03"]
    assert list(paths["product"]) == ["b", "a"]
    moves = paths["price"].to_numpy()[0, :, -1] - now
    risk = bk.risk(desk, book, steps, draws=10_000)
    spread = bk.spread_forecast(desk, weights=book, steps=steps, draws=10_000, seed=1)
    for profit in risk["profit"], spread["spread"] - spread["current"]:
        assert stats.ks_2samp(profit.to_numpy().ravel(), moves @ [1, -0.5]).pvalue > 1e-3
    assert_allclose(risk["value"], now * [1, -0.5])
    assert_allclose(risk["contribution"].sum("contract"), risk["expected_shortfall"])
    line = stats.linregress(moves[:, 1], moves[:, 0])
    hedge = bk.hedge(desk, {B3: 1}, A3, steps, draws=1)
    assert hedge["position"].item() == pytest.approx(-line.slope, rel=0.04)
    assert hedge["variance_removed"].item() == pytest.approx(line.rvalue**2, abs=0.03)


def test_volatilities_and_correlations_are_those_of_the_next_date_s_moves(desk):
    past = desk.model.at({k: x.rows(0, -1) for k, x in desk.panels.items()}, desk.params)
    past = past.model.at(
        past.panels, past.params | {"b": past.params["b"] | {"lead_volatility": 0}}
    )
    whole = past.extend({k: x.rows(-1, None) for k, x in desk.panels.items()})
    weights = np.array([[0, *[1 / 4] * 4, *[0] * 4], [*[0] * 6, *[1 / 3] * 3]])
    cov = weights @ past.forecast_moments(1)["cov"].to_numpy() @ weights.T * 261
    # What the last quotes leave open of the states adds a little to a forecast.
    assert_allclose(whole.volatilities().iloc[-1], np.diag(cov) ** 0.5, rtol=0.005)
    expected = cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
    assert whole.correlations()["a", "b"].iloc[-1] == pytest.approx(expected, abs=0.005)
    assert (
        bk.plot.correlations(whole).axes[1].lines[0].get_ydata()[-1]
        == whole.correlations().iloc[-1, 0]
    )


@pytest.mark.slow
def test_every_contract_is_a_martingale_under_the_pricing_measure(desk):
    keys = [A3, B3, ("b", "CL04")]
    prices = desk.forecast(8, contracts=keys, measure="pricing", draws=10_000, seed=0)["price"]
    assert_mean(prices.to_numpy()[0], [desk[k].panel.prices[x].iloc[-1] for k, x in keys])


@pytest.mark.slow
def test_an_exchange_option_has_margrabe_s_price():
    """Under GBM every contract of the leader has one shock, so both legs are lognormal."""
    model, p = curve_case("gbm")
    params = {"a": p, "b": p | {"sigma": 0.15, "lead_effect": np.array([[0.8, 0.0]])}}
    fit = bk.Linked(model).at(shapes(105, 5, 4), params)
    found = bk.price_spread_option(
        fit, [B3, A3], 0, fit["a"].panel.dates[-1] + pd.Timedelta(28, "D")
    )
    (long, short), sd = (
        found["forward"][0, 0].to_numpy(),
        np.hypot(0.15, 0.2 * 0.3) * (28 / 365) ** 0.5,
    )
    weights = {B3: short / long, A3: -1}
    found = bk.price_spread_option(fit, weights, 0, 28 / 365).isel(chain=0, draw=0)
    assert abs(found["price"] - short * (2 * stats.norm.cdf(sd / 2) - 1)) < 4 * found["price_mcse"]
    assert found["price_mcse"] < 0.01 * found["price"]
    outright = bk.price_option(fit, B3, long, 28 / 365).isel(chain=0, draw=0)
    expected = long * (2 * stats.norm.cdf(np.hypot(0.15, 0.8 * 0.3) * (28 / 365) ** 0.5 / 2) - 1)
    assert abs(outright["price"] - expected) < 4 * outright["price_mcse"]


def test_dates_that_are_not_shared_or_show_no_move_are_dropped_and_counted():
    panels, model = shapes(40, 4, 3), bk.Linked(bk.SchwartzSmith())
    panels["a"] = without(panels["a"], (10, slice(1, None)), (20, slice(1, 3)))
    panels["b"] = on_dates(panels["b"], panels["b"].dates.delete([0, 30]))
    params = {"a": TRUTH, "b": TRUTH | {"lead_effect": EFFECT[:, :2]}}
    with pytest.warns(
        bk.FitWarning,
        match="share 36 dates.*4 of 'a' and 2 of 'b'|share 36 dates.*4 of 'a', 2 of 'b'",
    ):
        fit = model.at(panels, params)
    assert fit.panels["a"].dates.equals(panels["a"].dates.delete([0, 10, 20, 30]))
    assert (fit["b"].panel.covariates.iloc[1:] != 0).all(axis=None)


def test_a_long_gap_counts_the_leader_s_move_once(desk):
    gap = desk["a"].panel.dates[60:72]
    panels = {k: on_dates(x, x.dates.drop(gap)) for k, x in desk.panels.items()}
    model, panel = desk.model._parts(panels)[0]["b"]
    data = model.engine.prepare(panel).data
    assert len(data.date) == len(desk["a"].panel)
    assert_allclose(data.covariates.sum(axis=0), panel.covariates.sum())
    assert_allclose(data.leads[60:72], 0)


@pytest.mark.slow
def test_a_posterior_recovers_the_coefficients_is_saved_and_beats_separate_fits(tmp_path):
    fixed = {k: x for k, x in TRUTH.items() if k not in ("sigma_chi", "sigma_xi")}
    model, options = bk.SchwartzSmith(priors=fixed), {"draws": 300, "chains": 2, "seed": 0}
    linked, params = bk.Linked(model), {"a": TRUTH, "b": TRUTH | {"lead_effect": EFFECT[:, :2]}}
    panels = linked.simulate(shapes(200, 5, 4), params, seed=0)
    with ThreadPoolExecutor(2) as pool:
        post = bk.sample(linked, panels, executor=pool, progressbar=False, **options)
    rows = post.summary().loc["b"].filter(like="lead_effect", axis=0)
    assert (abs(rows["mean"] - EFFECT[:, :2].ravel()) < 3.5 * rows["sd"]).all()
    apart = {k: bk.sample(model, x, progressbar=False, **options) for k, x in panels.items()}
    assert post["a"].summary().equals(apart["a"].summary())
    assert list(bk.compare({"apart": apart, "linked": post}).index) == ["linked", "apart"]
    assert elpd_fields(bk.loo(post))[0].sum() == pytest.approx(
        elpd_fields(az.loo(post.idata, pointwise=True))[0].sum(), abs=1
    )
    assert {"a_sigma_xi", "b_lead_effect"} < set(post.idata["posterior"].data_vars)
    assert list(post.diagnose().table.index.unique("product")) == ["a", "b"]
    post.save(tmp_path / "desk.nc")
    loaded = bk.load(tmp_path / "desk.nc")
    assert (loaded.model, loaded.panels, repr(loaded)) == (linked, panels, repr(post))
    assert loaded.forecast(2, seed=0).identical(post.forecast(2, seed=0))


def test_format_5_holds_linked_products_with_moving_betas(desk):
    """The file holds the first 30 simulated dates of the fixture. Never rewrite it."""
    stored = bk.load(Path(__file__).parent / "stored" / "linked-5.nc")
    assert stored.model == desk.model
    assert_allclose(stored["b"].params["lead_effect"], EFFECT[:, :2])
    assert_allclose(stored.pointwise_loglik().sum(), 1124.009288711842, rtol=1e-10)


def test_a_model_file(tmp_path):
    path = tmp_path / "desk.toml"
    path.write_text('model = "Linked"\ncurve = "futures-betas"\ncointegrated = true\n')
    assert bk.read_model(path) == bk.Linked(bk.read_model("futures-betas"), cointegrated=True)
    path.write_text('model = "Linked"\n[products]\na = "market"\nb = { model = "GBM" }\n')
    assert bk.read_model(path) == bk.Linked({"a": bk.read_model("market"), "b": bk.GBM()})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda desk: bk.risk(desk, {"CL03": 1}), "could be of 'a'.* 'b'"),
        (lambda desk: bk.risk(desk, {("c", "CL03"): 1}), "is not a .product, key."),
        (lambda desk: bk.risk(desk, {"XX09": 1}), "No product has"),
        (lambda desk: bk.risk(desk["b"], {"CL03": 1}), "only the risk that its leaders leave"),
        (lambda desk: desk["b"].forecast(2), "only the risk that its leaders leave"),
        (
            lambda desk: bk.price_option(desk["b"], "CL03", 60, 0.1),
            "only the risk that its leaders",
        ),
        (
            lambda desk: bk.backtest(desk["b"].model, desk["b"].panel),
            "only the risk that its leaders",
        ),
        (lambda desk: bk.spread_forecast(desk), "legs= or with weights="),
        (lambda desk: desk.forecast_moments(2), "one step only"),
        (lambda desk: desk.extend({"a": desk["a"].panel}), "two or more panels"),
        (lambda desk: bk.Linked(bk.Surface()), "cannot be linked"),
        (
            lambda desk: bk.Linked({"a": bk.GBM(), "c": bk.GBM()}).loglik(desk.panels, {}),
            "models for",
        ),
        (lambda desk: bk.mle(bk.GBM(), desk["a"].panel, executor=1), "Leave it out"),
    ],
)
def test_refusals(desk, call, message):
    with pytest.raises((bk.DataError, bk.ModelError), match=message):
        call(desk)
