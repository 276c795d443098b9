"""Every use of a contract means the same one, and gives it the same law."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayeskf as bk
from bayeskf.curve.field.likelihood import FieldLikelihood
from bayeskf.evaluation.backtest.books import Books
from bayeskf.evaluation.backtest.targets import Targets, predictions
from tests.cases import (
    SPREAD,
    SURFACE,
    TRUTH,
    coded,
    curve_case,
    ragged_panel,
    slow,
    with_effects,
    with_series,
    without,
)
from tests.curve.field.cases import JOINT, case
from tests.reference.dense import Dense
from tests.reference.field import DenseField

pytestmark = pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")

KNOWN, PATHS = 12, 2000
MODELS = {
    "independent": curve_case("schwartz-smith"),
    "ar": curve_case("schwartz-smith", bk.Errors(ar=1)),
    "field": case(shocks="normal"),
    "curve": case(shocks="curve"),
    "betas": case(shocks="betas"),
}
FAMILIES = ["independent", "ar", "field", slow("curve"), slow("betas")]


def same_law(one, other):
    """A few hundred of these are made, so each has a small chance of a false alarm."""
    assert stats.ks_2samp(np.ravel(one), np.ravel(other)).pvalue > 1e-6


@cache
def weekly(name, ranks, constant, seed=0):
    """Return simulated weeks of some ranks of a monthly contract, and any constant columns."""
    dates = pd.date_range("2023-01-04", periods=KNOWN + 8, freq="W-WED")
    expiries = pd.date_range("2023-01-01", periods=20, freq="MS") + pd.Timedelta(days=19)
    held = expiries.to_numpy()[expiries.searchsorted(dates)[:, None] + np.array(ranks) - 1]
    days = (held - dates.to_numpy()[:, None]) / np.timedelta64(1, "D")
    years = pd.DataFrame(days / 365, dates, [f"F{x}" for x in ranks])
    years = years.assign(**{"cash": 0.0, "2Y": 2.0}) if constant else years
    model, p = MODELS[name]
    return model.simulate(bk.Panel.from_wide(0 * years + 70, years), p, seed=seed)


@pytest.mark.parametrize("name", FAMILIES)
@settings(max_examples=6, phases=[Phase.generate])  # shrinking would take minutes
@given(
    ranks=st.sampled_from([(1, 2, 3, 4), (2, 3, 4), (1, 3, 6), (2, 3, 5, 6)]),
    constant=st.booleans(),
    holes=st.sets(st.tuples(st.integers(KNOWN - 3, KNOWN - 1), st.integers(0, 2)), max_size=3),
    steps=st.integers(1, 8),
    data=st.data(),
)
def test_all_uses_agree(name, ranks, constant, holes, steps, data):
    (model, p), whole = MODELS[name], without(weekly(name, ranks, constant), *holes)
    panel = whole.rows(0, KNOWN)
    fit, origin, end = model.at(panel, p), panel.dates[-1], whole.dates[KNOWN - 1 + steps]
    day = pd.Timestamp(2023, data.draw(st.integers(6, 12)), 20)
    years, label = (day - origin).days / 365, f"F{ranks[-1]}"
    listed = list(panel.contracts[panel.expiries.iloc[-1] == day])
    key = data.draw(st.sampled_from([*listed, day, years]))
    other = "2Y" if constant else f"F{ranks[1]}" if listed == [label] else label
    options = {"draws": PATHS, "seed": 1}

    # One price today, which is the quote if there is one.
    risk = bk.risk(fit, {key: 1}, steps, 0.9, **options)
    today = risk["price"].item()
    if listed and not np.isnan(quote := panel.prices.iloc[-1][listed[0]]):
        assert today == quote
    option = bk.price_option(fit, key, today, 0.02, draws=1, paths=256)
    assert_allclose([option["forward"].item(), option["maturity"]], [today, years], rtol=1e-10)
    pricing = fit.forecast(1, contracts=[key], measure="pricing", **options)["price"]
    assert abs(pricing.mean() - today) < 5 * pricing.std() / np.sqrt(PATHS)

    # One law later, which is that of the column that then holds it.
    drawn = fit.forecast(until=end, contracts=[key, other], draws=PATHS, seed=2)
    assert_allclose(drawn["maturity"][-1, 0], (day - end).days / 365)
    later = drawn["price"][0, :, -1].to_numpy()
    then = np.flatnonzero(whole.expiries.loc[end] == day)
    if len(then):
        same_law(later[:, 0], fit.forecast(steps, draws=PATHS, seed=3)["price"][0, :, -1, then])
    spread = bk.spread_forecast(fit, (key, other), until=end, **options)
    same_law(spread["spread"], later @ [1, -1])
    followed = fit._follow([key, other], steps)
    paths = followed.paths(fit._select_draws(PATHS, 0, uncertain=False), 4)
    assert_allclose(spread["current"], followed.today(fit._values) @ [1, -1])
    same_law(paths[:, -1, 0], later[:, 0])
    same_law(risk["profit"], paths[:, -1, 0] - paths[:, 0, 0])

    assert_allclose(np.exp(followed.ends(fit._values).mean[0, 0, 0]), today, rtol=1e-8)

    # The hedge is the regression of one change on the other. If paths can explode, for one step.
    span = 1 if model.engine.traits.unbounded_variances else steps
    moves = np.log(paths[:, span] / paths[:, 0]) * followed.today(fit._values)
    slope = -bk.hedge(fit, {key: 1}, [other], span, draws=1)["position"].item()
    scores = moves[:, 1] - moves[:, 1].mean()
    scores *= moves[:, 0] - slope * moves[:, 1] - np.mean(moves[:, 0] - slope * moves[:, 1])
    assert abs(scores.mean()) <= 5 * scores.std() / np.sqrt(PATHS) + 1e-9

    # A backtest holds the same contract, at the same risk.
    if listed and len(then) and not np.isnan(quote):
        books = Books.of(model.engine, whole, {"one": {key: 1}}, 0.9, PATHS, KNOWN)
        chosen, targets = (
            fit._select_draws(PATHS, 0, uncertain=False),
            Targets.of(model, whole, "log", None),
        )
        when = np.array([KNOWN]), np.array([steps])
        (law,) = predictions(model.engine, whole, *when, chosen, targets, np.random.default_rng(5))
        (row,) = books.forecasts(law, 0)
        assert_allclose(row["profit"], whole.prices.loc[end].iloc[then] - quote)
        beyond = np.mean(-risk["profit"].to_numpy() > row["value_at_risk"])
        assert abs(beyond - 0.1) < 5 * np.sqrt(2 * 0.09 / PATHS)

    # Other columns do not decide which contract it is.
    kept = data.draw(st.sets(st.sampled_from([f"F{x}" for x in ranks]), min_size=1))
    fewer = model.at(panel.sel(contracts=sorted(kept | set(listed))), p)
    assert_allclose(
        fewer.forecast(steps, contracts=key, draws=1)["maturity"], drawn["maturity"][:, :1]
    )


@pytest.mark.parametrize("name", ["independent", "ar", "field"])
def test_paths_have_the_dense_joint_law_through_a_roll_and_a_hole(name):
    (model, p), whole = MODELS[name], weekly(name, (1, 2, 3, 4), False)
    blank = without(whole, (KNOWN - 1, 2), np.s_[KNOWN:]).rows(0, KNOWN + 5)
    fit, expiries = model.at(blank.rows(0, KNOWN), p), blank.expiries.to_numpy()
    dense = (DenseField if name == "field" else Dense)(model, blank, p)
    wanted = np.isin(expiries, expiries[KNOWN - 1, 1:3]) & np.isnan(blank.grid.prices)
    mean, cov = dense.given(
        dense.cells(wanted & (np.arange(len(blank)) >= KNOWN - 1)[:, None]), dense.quoted()
    )
    followed, count = fit._follow(["F2", "F3"], 5), 8000
    assert_allclose(followed.today(fit._values)[0, 1], np.exp(mean[0]), rtol=1e-7)
    paths = followed.paths(fit._select_draws(count, 0, uncertain=False), 0)
    y, first = (
        np.log(paths).reshape(count, -1)[:, 1:],
        int(name == "independent"),
    )  # it has no noise
    z = np.linalg.solve(np.linalg.cholesky(cov[first:, first:]), (y - mean)[:, first:].T)
    assert abs(z.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    assert abs(np.cov(z) - np.eye(len(z))).max() < 4.5 * np.sqrt(2 / count)
    exact = fit.forecast_moments(5, contracts=["F2", "F3"])
    assert_allclose(exact["mean"].to_numpy().ravel(), mean[1:], rtol=1e-7)
    assert_allclose(exact["sd"].to_numpy().ravel() ** 2, np.diag(cov)[1:], rtol=1e-5)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_shock_has_the_effect_of_a_covariate_of_the_drift(name):
    model, p = with_effects(*MODELS[name], shift=[], drift=["storm"])
    panel = with_series(weekly(name, (1, 2, 3, 4), False).rows(0, KNOWN))
    fit, keys, usual = model.at(panel, p), ["F1", "F3", 1.5], panel.grid.covariates["storm"][-1]
    chosen, extra = (
        fit._select_draws(2, 0, uncertain=False),
        np.random.default_rng(0).normal(size=(2, 6)),
    )
    # A date's value moves the step out of it.
    lagged = np.pad(extra[:, :-1], ((0, 0), (1, 0))) * panel.ahead(6).grid.steps[-6:]
    shocks = lagged[:, :, None] * p["covariate_drift"][:, 0]
    found = fit._follow(keys, 6, covariates="last").paths(chosen, 0, [2, 6], shocks=shocks)
    for k in range(2):
        scenario = fit._follow(keys, 6, covariates={"storm": usual + extra[k]})
        assert_allclose(found[k], scenario.paths(chosen, 0, [2, 6])[k], rtol=1e-9)
    assert np.isnan(found[:, 2, 0]).all()


@pytest.mark.parametrize(
    ("model", "p"), [(bk.Spread(), SPREAD), (bk.Surface(), SURFACE), slow(bk.JointSurface(), JOINT)]
)
def test_the_nonlinear_models_follow_contracts_and_refuse_shocks(model, p):
    fit = model.at(model.simulate(coded(), p, seed=0), p)
    drawn = fit.forecast(3, contracts=["CLJ24", "CLK24", "CLZ24"], draws=PATHS, seed=0)["price"]
    same_law(
        drawn[0, :, -1, 2],
        fit.forecast(3, maturities=drawn["maturity"][-1, 2:], seed=1)["price"][0, :, -1],
    )
    same_law(
        drawn[0, :, -1, 0] - drawn[0, :, -1, 1], bk.spread_forecast(fit, steps=3, seed=1)["spread"]
    )
    shocks = np.ones((1, 1, len(model.states)))
    with pytest.raises(bk.ModelError, match="Shocks cannot be added"):
        fit._follow(["CL02"]).paths(fit._select_draws(1, 0, uncertain=False), 0, shocks=shocks)


def test_a_leg_that_rolls_out_keeps_its_own_noise():
    p = TRUTH | {"sigma_chi": 1e-9, "sigma_xi": 1e-9, "error_sd": 0.01}
    panel = weekly("independent", (2, 3, 4), False).rows(0, KNOWN)
    fit = bk.SchwartzSmith().at(panel, p)
    prices = np.exp(fit.forecast_moments(6, contracts=["F2", "F3"])["mean"][-1])
    found = bk.spread_forecast(fit, ("F2", "F3"), 6, draws=8000, seed=0)["spread"].std()
    assert found == pytest.approx(0.01 * np.hypot(*prices.to_numpy()), rel=0.04)
    with pytest.warns(bk.FitWarning, match="F2 and F3 have the same pricing error"):
        bk.spread_forecast(MODELS["ar"][0].at(panel, MODELS["ar"][1]), ("F2", "F3"), 6)


def test_a_maturity_ages_beside_constant_columns():
    model, p = MODELS["independent"]
    fit = model.at(weekly("independent", (1, 2, 3, 4), True).rows(0, KNOWN), p)
    with pytest.raises(bk.DataError, match=r"0\.1y expires"):
        bk.risk(fit, {0.1: 1}, 8)
    found = fit.forecast(8, contracts=[2.0, "2Y", 0.1], measure="pricing", draws=PATHS, seed=0)
    assert_allclose(found["maturity"][-1], [2 - 56 / 365, 2, np.nan])
    assert_array_equal(found["price"][0, 0].isnull(), found["maturity"].isnull())
    still = model.at(fit.panel, p | {"sigma_chi": 1e-12, "sigma_xi": 1e-12})
    own = bk.risk(still, {2.0: 1}, draws=500)["price"].item()
    assert_allclose(still.forecast(2, contracts=2.0, measure="pricing", draws=1)["price"], own)


def test_a_contract_ages_along_a_field_of_constant_maturities():
    model, p = MODELS["field"]
    fit = model.at(weekly("field", (1, 2), True).rows(0, KNOWN).sel(contracts=["cash", "2Y"]), p)
    day = pd.Timestamp("2023-07-20")
    followed = fit._follow([day], 8)
    exact = fit.forecast_moments(8, maturities=followed.located.maturities[1:]).isel(date=-1)
    mean, cov = followed.ends(fit._values)
    assert_allclose([mean[0, 1], cov[0, 1, 1:] ** 0.5], [exact["mean"], exact["sd"]], rtol=1e-7)


def test_two_columns_with_one_expiry_keep_their_own_quotes():
    fit = bk.SchwartzSmith().at(ragged_panel().rows(0, -3), TRUTH)
    found = bk.risk(fit, {"B": 1, "C": -1}, draws=500)
    assert_array_equal(found["price"], fit.panel.prices.iloc[-1][["B", "C"]])


def test_results_show_codes_and_a_seed_gives_a_column_s_contract_its_paths():
    fit = bk.SchwartzSmith().at(coded(), TRUTH)
    columns, own = (fit.forecast(3, contracts=x, draws=5, seed=0) for x in (None, ["CLM24"]))
    assert_array_equal(own["price"][..., 0], columns["price"][..., 2])
    assert list(columns["code"][0]) == ["CLJ24", "CLK24", "CLM24", "CLN24"]
    book = {"CL03": 1, "2024-12": -1}
    for found in (
        bk.risk(fit, book, draws=500),
        bk.hedge(fit, {"CL02": 1}, list(book), draws=1),
        bk.spread_forecast(fit, weights=book),
        bk.price_spread_option(fit, tuple(book), 0, 0.1, draws=1),
    ):
        assert list(found["code"]) == ["CLM24", "CLZ24"]
    for call in (bk.spread_forecast, lambda *x: bk.price_spread_option(*x, 0, 0.1)):
        with pytest.raises((bk.DataError, bk.ModelError), match="one"):
            call(fit, ("CL03", "CLM24"))
    with pytest.raises(bk.DataError, match="not both"):
        bk.risk(fit, book, 1, until="2024-02-01")


def test_a_backtest_scores_a_named_spread_in_whichever_columns_hold_it():
    whole, days = (
        weekly("independent", (1, 2, 3, 4), False),
        pd.to_datetime(["2023-05-20", "2023-06-20"]),
    )
    model = bk.SchwartzSmith(priors={k: x for k, x in TRUTH.items() if k != "sigma_xi"})
    options = {"horizons": 2, "start": KNOWN, "garch": False, "bekk": False, "starts": 1, "seed": 0}
    rows = bk.backtest(model, whole, spreads=list(days), **options).spreads.forecasts
    by_expiry = [np.log(whole.prices).where(whole.expiries == x).max(axis=1) for x in days]
    spread = by_expiry[0] - by_expiry[1]
    assert list(rows["date"]) == list(whole.dates[KNOWN + 1 :])
    assert_allclose(rows["observed"], spread[rows["date"]])
    assert_allclose(rows["no_change_forecast"], spread[rows["origin"]])


def test_one_draw_s_filter_is_not_repeated_for_each_group_of_paths(monkeypatch):
    (model, p), passes, run = case(), [], FieldLikelihood.batch_paths
    fit = model.at(weekly("field", (1, 2, 3, 4), False), p)

    def counted(self, batch, *arguments, **options):
        passes.append(len(batch.start))
        return run(self, batch, *arguments, **options)

    monkeypatch.setattr(FieldLikelihood, "batch_paths", counted)
    bk.risk(fit, {2.0: 1}, draws=2000)
    assert sum(passes) == 3  # two chunks of paths, and today's price
