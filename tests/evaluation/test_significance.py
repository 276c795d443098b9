"""The tests of a lead and of the shortfall: against statsmodels and simulation, and their sizes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from bayeskf.evaluation.backtest.break_tests import shortfall_test
from bayeskf.evaluation.backtest.significance import diebold_mariano


def origins(n, horizon, every=1, contracts=1):
    origin = np.repeat(every * np.arange(n), contracts)
    return pd.DataFrame({"origin": origin, "date": origin + horizon})


@pytest.mark.parametrize(("horizon", "every", "lags"), [(1, 1, 26), (20, 1, 76), (21, 2, 40)])
def test_the_standard_error_is_statsmodels_less_its_bias(horizon, every, lags):
    rng, rows = np.random.default_rng(0), origins(400, horizon, every, contracts=3)
    rows = rows[(rng.uniform(size=1200) < 0.7) | (rows.index % 3 == 0)]
    leads = pd.Series(rng.normal(0.05, 1, len(rows)), rows.index)
    options = {"time": rows["origin"].to_numpy() // every, "maxlags": lags, "use_correction": False}
    fit = sm.OLS(leads.to_numpy(), np.ones(len(rows))).fit(
        cov_type="hac-groupsum", cov_kwds=options
    )
    # The mean of that estimate, as a share of the truth, for independent observations.
    bias = 1 - np.maximum(1 - abs(np.subtract.outer(*[np.arange(400)] * 2)) / (lags + 1), 0).mean()
    found = diebold_mariano(leads, rows)
    assert found.lead == pytest.approx(fit.params[0])
    assert found.se == pytest.approx(fit.bse[0] / np.sqrt(bias), rel=1e-4)


def test_there_is_no_test_of_too_little():
    leads = pd.Series(np.random.default_rng(0).normal(size=100))
    assert 0 < diebold_mariano(leads, origins(100, 10)).p < 1
    for x, horizon in [(leads, 20), (leads[:9], 1), (0 * leads, 1), (leads.shift(), 1)]:
        assert np.isnan(diebold_mariano(x, origins(len(x), horizon)).p)


@pytest.mark.long
@pytest.mark.parametrize(("n", "horizon"), [(20, 1), (250, 1), (250, 5), (250, 20), (1000, 20)])
def test_equal_forecasters_are_told_apart_once_in_twenty(n, horizon):
    """Each knows one of two like parts of a fat-tailed change, and is scored by squared error."""
    rng, rows, p = np.random.default_rng(1), origins(n, horizon), []
    for _ in range(2000):
        walks = rng.standard_t(6, (2, n + horizon)).cumsum(axis=1)
        errors = walks[:, horizon:] - walks[:, :-horizon]
        p.append(diebold_mariano(pd.Series(errors[0] ** 2 - errors[1] ** 2), rows).p)
    assert 0.03 < np.mean(np.less(p, 0.05)) < 0.07


@pytest.mark.parametrize("tail_of_truth", [0.3, 1, 2])
def test_the_shortfall_s_p_value_is_that_of_simulated_records(tail_of_truth):
    rng = np.random.default_rng(2)
    pit = rng.uniform(size=60) / tail_of_truth
    ratio, p = shortfall_test(pit, 0.1)
    levels = (np.arange(10_000) + 0.5) / 100_000
    assert ratio == pytest.approx(np.mean(pit[:, None] < levels) / levels.mean(), abs=1e-3)
    records = np.maximum(1 - rng.uniform(size=(50_000, 60)) / 0.1, 0).mean(axis=1) / 0.05
    half = min(np.mean(records <= ratio), np.mean(records >= ratio))
    assert p / 2 == pytest.approx(half, abs=4 * np.sqrt(p / 2 / 50_000))


def test_a_record_with_no_break_has_its_binomial_chance():
    assert shortfall_test(np.full(500, 0.5), 0.01) == pytest.approx((0, 2 * 0.99**500))


@pytest.mark.long
@pytest.mark.parametrize(("n", "tail"), [(250, 0.05), (1000, 0.01)])
def test_the_shortfall_s_size_and_its_power_where_only_the_depth_is_wrong(n, tail):
    pits = np.random.default_rng(3).uniform(size=(1000, n))
    assert 0.03 < np.mean([shortfall_test(x, tail)[1] < 0.05 for x in pits]) < 0.07
    # Student losses against a normal law that has the same value at risk.
    pits = stats.norm.cdf(stats.t.ppf(pits[:200], 2) / stats.t.ppf(tail, 2) * stats.norm.ppf(tail))
    assert np.mean([shortfall_test(x, tail)[1] < 0.05 for x in pits]) > 0.15
