"""Auxiliary residuals against generalised least squares, and on planted and real outliers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import bayeskf as bk
from tests.cases import (
    SPREAD,
    SURFACE,
    TRUTH,
    curve_case,
    ragged_panel,
    slow,
    with_effects,
    with_series,
)
from tests.curve.field.cases import JOINT, case, ragged
from tests.reference.dense import Dense
from tests.reference.field import BruteForce, DenseField

EXACT = {
    "independent": (curve_case("nelson-siegel", bk.Errors(per_contract=True)), ragged_panel()),
    "ar": (curve_case("mean-reverting", bk.Errors(ar=2, correlation="full")), ragged_panel()),
    "correlated": (curve_case("schwartz-smith", bk.Errors(correlation="factor")), ragged_panel()),
    "field": (case("mean-reverting", "normal", harmonics=2), ragged()),
    "constant-maturity": (case(shocks="normal"), ragged(rolling=False)),
}


@pytest.mark.parametrize("name", [slow(x) if x in ("ar", "correlated") else x for x in EXACT])
def test_each_residual_is_the_t_statistic_of_its_dummy(name):
    (model, params), panel = with_effects(*EXACT[name][0]), with_series(EXACT[name][1])
    dense = (DenseField if isinstance(model.errors, bk.ErrorField) else Dense)(model, panel, params)
    quoted = dense.quoted()
    k, jumps = dense.cells(quoted), linalg.block_diag(*dense.Z) @ dense.response
    precision, gap = np.linalg.inv(dense.cov[np.ix_(k, k)]), (dense.values - dense.mean)[k]
    table = model.at(panel, params).outliers(None)
    assert len(table) == quoted.sum() + dense.m * (quoted.any(axis=1).sum() - 1)
    assert table["residual"].abs().is_monotonic_decreasing
    for row in table.itertuples():
        t = panel.dates.get_loc(row.date)
        if row.kind == "jump":
            dummy = jumps[quoted.ravel(), dense.m * t + model.states.index(row.what)]
        else:
            dummy = k == dense.m * dense.dates + dense.n * t + panel.contracts.get_loc(row.what)
        score, information = dummy @ precision @ gap, dummy @ precision @ dummy
        assert row.residual == pytest.approx(score / np.sqrt(information), abs=1e-5)
        assert row.size == pytest.approx(score / information, abs=1e-6)
    expected = np.minimum(2 * len(table) * stats.norm.sf(abs(table["residual"])), 1)
    assert_allclose(table["p_value"], expected, rtol=1e-9)


JOINT_CASE = pytest.param(bk.JointSurface(initial=(60, 400)), JOINT, marks=pytest.mark.slow)


@pytest.mark.parametrize(("model", "params"), [case(shocks="front"), JOINT_CASE])
def test_student_shocks_are_taken_at_the_filter_s_own_variances(model, params):
    """On the last date a quote's residual is its innovation, given the others of that date."""
    panel = ragged().rows(0, 15)
    columns, e, F, _ = BruteForce(model, panel, params).laws[14]
    table = model.at(panel, params).outliers(None).set_index(["date", "what"]).sort_index()
    ours = table.loc[panel.dates[-1]].loc[panel.contracts[columns], "residual"]
    assert_allclose(ours, np.linalg.solve(F, e) / np.sqrt(np.diag(np.linalg.inv(F))), atol=1e-6)


PLANTED = {
    "independent": (bk.SchwartzSmith(), TRUTH),
    "ar": curve_case("schwartz-smith", bk.Errors(ar=1)),
    "field": case(shocks="normal"),
    "student": case(),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", PLANTED)
def test_a_typo_and_a_jump_are_each_found_and_told_apart(name):
    model, params = PLANTED[name]
    panel = model.simulate(bk.example_panel(dates=200, contracts=8), params, seed=0)
    y = np.log(panel.prices.to_numpy())
    y[60, 3] += np.log(10)  # a misplaced decimal point
    y[140:] += 0.5
    fit = model.at(panel.with_prices(np.exp(y)), params)
    table = fit.outliers()
    typo, jump = table.iloc[0], table.iloc[1]
    assert (typo["date"], typo["what"]) == (panel.dates[60], panel.contracts[3])
    assert (jump["date"], jump["what"]) == (panel.dates[140], "xi")
    assert (typo["kind"], jump["kind"]) == ("quote", "jump")
    for row, size in [(typo, np.log(10)), (jump, 0.5)]:
        assert abs(row["size"] - size) < 4 * row["size"] / row["residual"]
    assert (table["p_value"] < 0.01).tolist() == [True] * 2 + [False] * 18
    named = f"the quote of {typo['what']} on {typo['date'].date()}"
    assert any(named in finding for finding in fit.diagnose().findings)


def test_a_jump_over_blank_dates_is_dated_by_the_first_quotes_after_them():
    panel = bk.example_panel(dates=60, contracts=4)
    prices = panel.prices.to_numpy().copy()
    prices[27:30], prices[30:] = np.nan, 1.2 * prices[30:]
    worst = bk.SchwartzSmith().at(panel.with_prices(prices), TRUTH).outliers(1).iloc[0]
    assert (worst["date"], worst["kind"]) == (panel.dates[30], "jump")


def test_two_typos_on_one_date_are_both_listed():
    panel = bk.SchwartzSmith().simulate(bk.example_panel(dates=80, contracts=8), TRUTH, seed=0)
    prices = panel.prices.to_numpy().copy()
    prices[40, [2, 3]] *= [10, 1.2]
    table = bk.SchwartzSmith().at(panel.with_prices(prices), TRUTH).outliers()
    assert table.loc[table["p_value"] < 0.01, "what"].tolist() == ["CL03", "CL04"]
    assert_allclose(table["size"][:2], np.log([10, 1.2]), atol=4 * TRUTH["error_sd"])
    # Allowing for a bad quote is blanking it.
    prices[40, [2, 3]] = np.nan
    blanked = bk.SchwartzSmith().at(panel.with_prices(prices), TRUTH).outliers(18)
    assert_allclose(table["residual"][2:], blanked["residual"], rtol=1e-6)


@pytest.mark.long
def test_a_true_model_s_adjusted_p_values_keep_their_level():
    model, panel = bk.SchwartzSmith(), bk.example_panel(dates=40, contracts=4)
    fits = (model.at(model.simulate(panel, TRUTH, seed=k), TRUTH) for k in range(200))
    alarms = sum(fit.outliers(1)["p_value"][0] < 0.2 for fit in fits)
    assert stats.binom.ppf(1e-3, 200, 0.15) <= alarms <= stats.binom.ppf(1 - 1e-3, 200, 0.2)


@pytest.mark.parametrize(("model", "params"), [(bk.Spread(), SPREAD), (bk.Surface(), SURFACE)])
def test_a_nonlinear_model_says_why_it_has_none(model, params, panel):
    with pytest.raises(bk.ModelError, match="linear in its factors"):
        model.at(panel, params).outliers()
