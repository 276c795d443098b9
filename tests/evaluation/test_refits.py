"""Bootstraps, tests and backtests."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayeskf as bk
from bayeskf.evaluation import resampling
from bayeskf.evaluation.backtest import scoring
from tests.cases import SPREAD, SURFACE

QUIET = {"seed": 0, "progressbar": False}
MODEL, AR = bk.SchwartzSmith(), bk.SchwartzSmith(errors=bk.Errors(ar=1))


@pytest.mark.long
def test_the_bootstrap_agrees_with_the_hessian():
    # They agree where the likelihood is near quadratic, which takes contracts past the half-life.
    best = bk.mle(MODEL, bk.example_panel(dates=200, contracts=24))
    table = bk.bootstrap(best, 100, **QUIET).summary()
    sharp = ["sigma_chi", "rho", "error_sd"]
    np.testing.assert_allclose(table.loc[sharp, "se"], best.summary().loc[sharp, "se"], rtol=0.25)
    assert table.index.equals(best.summary().index)


@pytest.mark.slow
def test_any_executor_gives_the_same_result(best):
    from distributed import Client, LocalCluster

    serial = bk.bootstrap(best, 4, **QUIET).draws
    with ThreadPoolExecutor(2) as threads:
        assert bk.bootstrap(best, 4, executor=threads, **QUIET).draws.equals(serial)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        assert bk.bootstrap(best, 4, executor=client.get_executor(), **QUIET).draws.equals(serial)


def test_one_failed_refit_does_not_lose_the_others(best, monkeypatch):
    whole, real = bk.bootstrap(best, 4, **QUIET), resampling._replicate

    def failing(*job):
        return real(*job) if job[-1].spawn_key != (2,) else 1 / 0

    monkeypatch.setattr(resampling, "_replicate", failing)
    with pytest.warns(bk.FitWarning, match="1 of 4 fits.*ZeroDivisionError"):
        result = bk.bootstrap(best, 4, **QUIET)
    assert list(result.failures) == [2]
    pd.testing.assert_frame_equal(result.draws, whole.draws.drop(2))


@pytest.mark.long
def test_wilks_and_its_bootstrap_agree_where_the_law_holds(best, panel):
    large = bk.mle(AR, panel)
    test = bk.lr_test(best, large, bootstrap=40, **QUIET)
    assert (test.df, test.warnings) == (1, ())
    assert test.p_value == pytest.approx(stats.chi2.sf(2 * (large.loglik - best.loglik), 1))
    assert stats.kstest(test.bootstrap_statistics, "chi2", (1,)).pvalue > 0.001
    assert test.bootstrap_p_value == (1 + np.sum(test.bootstrap_statistics >= test.statistic)) / 41
    with pytest.raises(bk.ModelError, match="Swap them"):
        bk.lr_test(large, best)


def test_wilks_warns_where_the_law_fails(best, panel):
    with pytest.warns(bk.FitWarning, match="not nested"):
        bk.lr_test(bk.mle(bk.GBM(), panel), best)
    seasonal = bk.mle(bk.SchwartzSmith(seasonal=bk.Seasonal(2)), panel)
    with pytest.warns(bk.FitWarning, match="restricts 'error_ar'"):
        bk.lr_test(bk.mle(AR, panel), seasonal)


def test_the_post_sample_test_sees_a_break(panel):
    calm = bk.predictive_test(MODEL, panel, holdout=20)
    assert calm["valid"].all()
    assert calm.loc["overall", "p_value"] > 0.001
    assert calm.loc["overall", "df_holdout"] == panel.prices.iloc[-20:].count().sum()
    prices = panel.prices
    prices.iloc[-20:, -1] *= np.exp(np.random.default_rng(0).normal(0, 0.02, 20))
    broken = bk.predictive_test(MODEL, panel.with_prices(prices), holdout=20)
    assert broken.loc["CL06", "p_value"] < 1e-6


def test_the_overall_post_sample_test_knows_when_it_is_invalid(panel):
    with pytest.warns(bk.FitWarning) as caught:
        table = bk.predictive_test(bk.Surface(), panel)
    assert any("overall test is invalid" in str(x.message) for x in caught)
    assert list(table.index[~table["valid"]]) == ["overall"]


def test_scores_equal_their_definitions():
    law, y = stats.norm(1, 2), np.array([2.5])
    crps = sum(
        integrate.quad(f, *ends)[0]
        for f, ends in [
            (lambda x: law.cdf(x) ** 2, (-30, 2.5)),
            (lambda x: law.sf(x) ** 2, (2.5, 30)),
        ]
    )
    exact = scoring.of_normal(np.array([1.0]), np.array([2.0]), y, 0.05)
    drawn = scoring.of_draws(law.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000), y, 0.05)
    for scores in (exact, drawn):
        assert scores["crps"][0] == pytest.approx(crps, abs=2e-4)
        assert scores["log_score"][0] == pytest.approx(law.logpdf(2.5), abs=2e-4)
        assert scores["upper"][0] == pytest.approx(law.ppf(0.95), abs=2e-3)


@pytest.mark.slow
def test_a_backtest_of_the_true_model_is_calibrated_and_follows_contracts():
    panel = bk.example_panel(dates=500, contracts=4)
    result = bk.backtest(
        MODEL, panel, horizons=[1, 5], start=200, refit_every=150, paths=500, **QUIET
    )
    table = result.summary()
    assert table.loc[1, "coverage"] == pytest.approx(0.9, abs=0.05)
    assert table.loc[1, "mse_ratio"] < 1.02
    by_expiry = pd.DataFrame(
        {"expiry": panel.expiries.stack(), "price": np.log(panel.prices).stack()}
    )
    rows = result.forecasts.join(by_expiry, on=["date", "contract"])
    earlier = by_expiry.reset_index().set_index(["date", "expiry"])["price"]
    expected = earlier.loc[list(zip(rows["origin"], rows["expiry"], strict=True))]
    np.testing.assert_allclose(rows["no_change_forecast"], expected)
    np.testing.assert_allclose(rows["observed"], rows["price"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
@pytest.mark.parametrize(
    ("model", "params", "options"),
    [
        (AR, None, {}),
        (MODEL, None, {"method": "nuts", "draws": 50, "tune": 100, "chains": 2, "window": 100}),
        (bk.Surface(), SURFACE, {}),
        (bk.Spread(), SPREAD, {"method": "map"}),
    ],
)
def test_later_data_cannot_change_a_forecast(model, params, options, panel):
    panel = model.simulate(panel, params, seed=0) if params else panel
    prices = panel.prices
    prices.iloc[190:] *= 3
    settings = {
        "horizons": [1, 3],
        "start": 186,
        "refit_every": 4,
        "paths": 100,
        **QUIET,
        **options,
    }
    before, after = (
        bk.backtest(model, x, **settings).forecasts for x in (panel, panel.with_prices(prices))
    )
    columns = ["forecast", "lower", "upper", "no_change_forecast", "no_change_upper"]
    early = before["origin"] < panel.dates[190]
    assert early.sum() >= 8
    pd.testing.assert_frame_equal(before[early][columns], after[early][columns], check_exact=True)
    assert not np.any(before[~early]["forecast"] == after[~early]["forecast"])


def test_a_forecast_below_zero_is_not_scored_in_logs(panel):
    wild = bk.Surface(priors={"sigma_zeta": 500, "error_sd": 1})
    with pytest.raises(bk.ModelError, match="prices <= 0, which have no log"):
        bk.backtest(wild, panel, horizons=1, start=198, scale="log", **QUIET)
