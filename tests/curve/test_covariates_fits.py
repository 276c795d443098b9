"""Covariates from the estimate to forecasts, backtests and files."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeskf as bk
from tests.cases import TRUTH, with_series
from tests.curve.field.cases import case

COVARIATES = bk.Covariates(shift=["stocks"], drift=["carry"])
MODEL = bk.SchwartzSmith(covariates=COVARIATES)
EFFECTS = {"covariate_shift": [[-2e-6], [5e-7]], "covariate_drift": [[0.8], [-0.6]]}
QUIET = pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")


def series():
    """Weekly stocks in thousands of barrels about their mean, and a signal of size one."""
    rng, weeks = np.random.default_rng(0), pd.date_range("2022-12-30", periods=140, freq="7D")
    columns = {"stocks": 2e4 * rng.standard_normal(140), "carry": rng.standard_normal(140)}
    return pd.DataFrame(columns, weeks)


TEMPLATE = bk.example_panel(dates=600, contracts=8).with_covariates(series())


@pytest.fixture(scope="module")
def panel():
    return MODEL.simulate(TEMPLATE, TRUTH | EFFECTS, seed=0)


@pytest.fixture(scope="module")
def best(panel):
    return bk.mle(MODEL, panel.rows(0, 580))


def assert_recovered(table, centre, spread):
    rows = table.filter(like="covariate_", axis=0)
    assert np.all(abs(rows[centre] - np.ravel(list(EFFECTS.values()))) < 3.3 * rows[spread])
    assert np.all(abs(rows[centre][:2]) > 5 * rows[spread][:2])  # the shifts are sharp


@pytest.mark.slow
def test_the_maximum_and_the_posterior_recover_the_effects(best, panel):
    assert_recovered(best.summary(), "estimate", "se")
    post = bk.sample(MODEL, panel, seed=0, progressbar=False)
    assert not post.warnings
    assert_recovered(post.summary(), "mean", "sd")
    dims = post.idata["posterior"]["covariate_shift"].dims
    assert dims == ("chain", "draw", "factor", "shift_covariate")


@pytest.mark.slow
@QUIET
def test_the_effects_are_recovered_under_student_shocks():
    model, params = case(covariates=COVARIATES)
    simulated = model.simulate(TEMPLATE, params | EFFECTS | {"error_front_sd": 0.02}, seed=0)
    assert_recovered(bk.find_map(model, simulated, starts=1).summary(), "estimate", "se")


@pytest.mark.long
@QUIET
def test_intervals_cover_over_many_simulations():
    short, z = TEMPLATE.rows(0, 250), []
    for seed in range(60):
        fit = bk.mle(MODEL, MODEL.simulate(short, TRUTH | EFFECTS, seed=seed), starts=1)
        rows = fit.summary().filter(like="covariate_", axis=0)
        z.append((rows["estimate"] - np.ravel(list(EFFECTS.values()))) / rows["se"])
    assert np.all(abs(np.mean(z, axis=0)) < 3.5 / np.sqrt(60))
    assert np.all(abs(np.std(z, axis=0) - 1) < 3.5 / np.sqrt(120))


@pytest.mark.slow
def test_a_covariate_s_unit_changes_nothing_but_its_coefficient(panel):
    rescaled = panel.with_covariates(series()[["stocks"]] / 1000)
    one, other = (bk.find_map(MODEL, x, starts=1) for x in (panel, rescaled))
    assert one.loglik == pytest.approx(other.loglik, abs=1e-4)
    assert_allclose(1000 * one.params["covariate_shift"], other.params["covariate_shift"], 1e-3)
    priors = [MODEL.prior_predictive(x, draws=5, seed=0)["prior"] for x in (panel, rescaled)]
    assert_allclose(1000 * priors[0]["covariate_shift"], priors[1]["covariate_shift"])


def test_covariates_are_tested_against_the_model_without_them(best):
    bare = bk.Panel.from_wide(best.panel.prices, best.panel.maturities)
    test = bk.lr_test(bk.mle(bk.SchwartzSmith(), bare), best, bootstrap=2, progressbar=False)
    assert (test.df, test.p_value < 1e-6, test.warnings, test.failures) == (4, True, (), {})


@pytest.mark.slow
@QUIET
def test_only_the_same_covariates_are_nested(best):
    def fitted(panel=best.panel, **options):
        return bk.mle(bk.SchwartzSmith(covariates=bk.Covariates(**options)), panel, starts=1)

    assert not bk.lr_test(fitted(shift="stocks", factors="chi"), best).warnings
    assert "not nested" in bk.lr_test(fitted(shift="carry"), best).warnings[0]
    revised = best.panel.with_covariates(series()[["stocks"]] + 1)
    with pytest.raises(bk.DataError, match="covariates differ"):
        bk.lr_test(fitted(revised, shift="stocks"), best)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda z: 7.0, "'extra' is constant \\(7\\)"),
        (lambda z: 3 + z["stocks"] / 50, "'extra' is collinear with 'stocks':"),
        (lambda z: z["stocks"] - 1e4 * z["carry"], "'extra' is collinear with 'stocks', 'carry'"),
    ],
)
@pytest.mark.parametrize("role", ["shift", "drift"])
def test_a_constant_or_collinear_covariate_is_named(extra, message, role, panel):
    model = bk.SchwartzSmith(covariates=bk.Covariates(**{role: ["stocks", "carry", "extra"]}))
    with pytest.raises(bk.DataError, match=message):
        bk.mle(model, panel.with_covariates(series().assign(extra=extra)))


def test_a_covariate_far_from_zero_is_named(panel):
    with pytest.warns(bk.FitWarning, match="'stocks' has a mean of 4.*Subtract a typical value"):
        bk.find_map(MODEL, panel.with_covariates(series()[["stocks"]] + 4.2e5), starts=1)


def test_bad_options_and_missing_covariates_are_named(panel):
    for options in ({}, {"shift": ["a", "a"]}, {"drift": [1]}, {"shift": "a", "factors": []}):
        with pytest.raises(bk.ModelError, match="name"):
            bk.Covariates(**options)
    with pytest.raises(bk.ModelError, match="no factor 'x'"):
        bk.SchwartzSmith(covariates=bk.Covariates(shift="a", factors="x"))
    with pytest.raises(bk.ModelError, match="Their values go in the panel"):
        bk.SchwartzSmith(covariates=series())
    with pytest.raises(bk.DataError, match=r"no covariate 'stocks'.*with_covariates"):
        bk.mle(MODEL, bk.example_panel())


def test_a_forecast_takes_future_values_in_each_form(best):
    dates = best.forecast_moments(12, covariates="last").indexes["date"]
    by_step = series().asof(dates)
    expected = best.forecast(12, covariates=series(), seed=0)
    for given in (by_step, by_step.reset_index(drop=True), by_step.to_dict("list")):
        assert best.forecast(12, covariates=given, seed=0).identical(expected)
    last = best.panel.covariates.iloc[-1].to_dict()
    held = best.forecast(12, covariates="last", seed=0)
    assert best.forecast(12, covariates=last, seed=0).identical(held)
    assert not held.identical(expected)


def test_a_shift_moves_the_prices_and_not_the_states(best):
    last, options = best.panel.covariates.iloc[-1], {"seed": 0, "parameter_uncertainty": False}
    held, raised = (
        best.forecast(3, covariates={"stocks": last["stocks"] + x, "carry": 0}, **options)
        for x in (0, 1e4)
    )
    assert_allclose(raised["chi"], held["chi"], atol=1e-12)
    expected = 1e4 * best.params["covariate_shift"].sum()
    assert_allclose(np.log(raised["spot"] / held["spot"]), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "depends on future values of 'stocks', 'carry'"),
        (series()[["stocks"]], "lacks future values of 'carry'"),
        (series()[:"2025-03-31"], "'stocks' ends on 2025-03-28, but the forecast needs it until"),
        (series()[:"2025-03-01"], "'stocks' ends on 2025-02-28"),
        (series()["2025-03-28":"2025-03-28"], "'stocks' ends on 2025-03-28"),
        (series().iloc[[0, 116, 117]], "'stocks' ends on 2025-03-28"),
        ({"stocks": [1, [2, 3]], "carry": 0}, "one for each of the 12 steps"),
        ({"stocks": [1, 2], "carry": 0}, "one for each of the 12 steps"),
        ({"stocks": np.nan, "carry": 0}, "'stocks' must be one finite number"),
    ],
)
def test_a_forecast_refuses_to_guess(given, message, best):
    for predict in (best.forecast, best.forecast_moments):
        with pytest.raises((bk.ModelError, bk.DataError), match=message):
            predict(12, covariates=given)


def test_a_series_is_good_until_its_next_value_is_due(best):
    held = best.forecast(2, covariates="last", seed=0)
    assert best.forecast(2, covariates=series()[:"2025-03-21"], seed=0).identical(held)


def test_a_source_that_disagrees_with_the_panel_is_reported_and_its_past_ignored(best):
    with pytest.warns(bk.FitWarning, match="'stocks' is .* in the panel but .* centred alike"):
        ours = best.forecast(2, covariates=series() + np.array([4.2e5, 0]), seed=0)
    assert ours.identical(best.forecast(2, covariates="last", seed=0))


def test_coefficients_are_taken_by_their_labels(panel):
    both = bk.Covariates(shift=["stocks", "carry"])
    matrix = pd.DataFrame([[-2e-6, 0.01], [5e-7, 0.02]], ["chi", "xi"], ["stocks", "carry"])
    model = bk.SchwartzSmith(covariates=both)
    for given in (matrix.iloc[::-1, ::-1], matrix.T, matrix.stack().to_xarray()):
        fit = model.at(panel, TRUTH | {"covariate_shift": given})
        fixed = bk.SchwartzSmith(covariates=both, priors={"covariate_shift": given})
        assert_allclose(fit.params["covariate_shift"], matrix)
        assert_allclose(fixed.priors["covariate_shift"], matrix)
    by_factor = {"covariate_shift": pd.Series({"xi": 5e-7, "chi": -2e-6})}
    assert MODEL.loglik(panel, TRUTH | EFFECTS | by_factor) == MODEL.loglik(panel, TRUTH | EFFECTS)
    with pytest.raises(bk.ModelError, match=r"needs shape \(2, 2\)"):
        model.at(panel, TRUTH | {"covariate_shift": [0.0, 0.01]})


def test_which_forecasts_need_future_values(best, panel):
    drifting = bk.SchwartzSmith(covariates=bk.Covariates(drift="carry"))
    fit = drifting.at(panel, TRUTH | {"covariate_drift": EFFECTS["covariate_drift"]})
    assert fit.forecast(1, seed=0).identical(fit.forecast(1, seed=0, covariates={"carry": 99}))
    with pytest.raises(bk.ModelError, match="future values of 'carry'"):
        bk.spread_forecast(fit, ("CL03", "CL04"), steps=2)
    with pytest.raises(bk.ModelError, match="would be ignored"):
        bk.SchwartzSmith().at(panel, TRUTH).forecast(2, covariates=series())


def test_extending_needs_the_later_covariates(best, panel):
    later = panel.rows(580, None)
    assert best.extend(later).residuals().identical(best.apply(panel).residuals())
    bare = bk.Panel.from_wide(later.prices, later.maturities)
    with pytest.raises(bk.DataError, match=f"'stocks' has no value on {later.dates[0].date()}"):
        best.extend(bare)


def test_a_fit_and_a_model_file_keep_them(best, tmp_path):
    best.save(tmp_path / "fit.nc")
    back = bk.load(tmp_path / "fit.nc")
    assert (back.model, back.panel) == (MODEL, best.panel)
    text = 'model = "SchwartzSmith"\n[covariates]\nshift = ["stocks"]\ndrift = "carry"'
    (tmp_path / "model.toml").write_text(text)
    assert bk.read_model(tmp_path / "model.toml") == MODEL


@pytest.mark.slow
@QUIET
def test_a_covariate_after_the_origin_cannot_change_a_backtest_s_forecast():
    model = bk.SchwartzSmith(covariates=bk.Covariates(shift="stocks", drift="storm"))
    panel = with_series(bk.example_panel(dates=130, contracts=4))
    origin, changed = panel.dates[114], panel.covariates
    changed[changed.index > origin] += 5
    options = {"horizons": [1, 5], "start": 100, "refit_every": 10, "garch": False, "seed": 0}
    ours, theirs = (
        bk.backtest(model, x, progressbar=False, **options).forecasts
        for x in (panel, panel.with_covariates(changed))
    )
    known = ours["origin"] <= origin
    assert (ours.loc[known, "date"] > origin).any()
    assert ours[known].equals(theirs[known])
    assert not ours[~known].equals(theirs[~known])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
def test_plots_take_the_future_values(best):
    for plot in (bk.plot.forecast, bk.plot.spread):
        with pytest.raises(bk.ModelError, match="future values"):
            plot(best)
    last = best.panel.covariates.iloc[-1]
    medians = [
        bk.plot.forecast(best, 2, covariates={"stocks": last["stocks"] + x, "carry": 0})
        .axes[0]
        .lines[1]
        .get_ydata()
        for x in (0, 5e4)
    ]
    assert np.all(medians[1] < 0.97 * medians[0])
    assert bk.plot.spread(best, covariates="last").axes


@pytest.mark.slow
def test_the_evidence_for_a_covariate_is_the_savage_dickey_ratio(panel):
    """A nested model's Bayes factor is the posterior density at zero over the prior's."""
    fixed = {name: x for name, x in TRUTH.items() if name != "sigma_xi"}
    options = {"seed": 0, "progressbar": False}
    short, covariates = panel.rows(0, 120), bk.Covariates(drift="carry", factors="xi")
    plain = bk.sample(bk.SchwartzSmith(priors=fixed), short, **options)
    model = bk.SchwartzSmith(covariates=covariates, priors=fixed)
    post = bk.sample(model, short, **options)
    # Given sigma_xi the posterior is normal, so its density at zero follows from three points.
    prior_sd, ratios = 0.5 / short.covariates["carry"].std(ddof=0), []
    for sigma in post._values["sigma_xi"][::40]:
        low, zero, high = (
            model.loglik(short, {"sigma_xi": sigma, "covariate_drift": x}) for x in (-1, 0, 1)
        )
        slope, precision = (high - low) / 2, 2 * zero - low - high + prior_sd**-2
        ratios.append(prior_sd * np.sqrt(precision) * np.exp(-(slope**2) / precision / 2))
    found = [bk.evidence(x) for x in (plain, post)]
    error = np.hypot.reduce([found[0].se, found[1].se, np.std(ratios) / np.mean(ratios) / 10])
    gap = found[0].log_evidence - found[1].log_evidence
    assert gap == pytest.approx(np.log(np.mean(ratios)), abs=4 * error)
