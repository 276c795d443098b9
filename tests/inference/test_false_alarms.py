"""The checks of diagnose() on short panels: their size, their power and their definitions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from statsmodels.api import OLS, add_constant
from statsmodels.tsa.tsatools import lagmat

from bayeskf.inference.diagnostics import residual_tests as tests
from validation.false_alarms import rates, season_rate


def most_by_chance(panels):
    return stats.binom.ppf(0.9999, panels, tests.FALSE_ALARMS) / panels


@pytest.mark.sweep
@pytest.mark.parametrize(("dates", "contracts", "panels"), [(20, 2, 15_000), (60, 6, 6000)])
def test_no_check_fails_exact_normals_more_often_than_promised(dates, contracts, panels):
    found = rates(dates, contracts, panels)
    assert len(found) == 7
    assert max(found.values()) <= most_by_chance(panels), found


def test_nor_does_the_search_for_a_season():
    assert season_rate(30, 3, 3000) <= most_by_chance(3000)


def test_short_series_still_fail_the_right_check():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((200, 120))
    wrong = {
        "serial": signal.lfilter([0.7], [1, -0.7], z),
        "mean": z + 0.6,
        "sd": 1.5 * z,
        "normal": np.where(np.arange(120) == 60, 7, z),
        "variance": z * np.linspace(0.4, 1.6, 120),
    }
    for check, series in wrong.items():
        assert tests.failures(tests.statistics(series), 6)[check].mean() > 0.8, check
    spells = z * np.tile(np.repeat([0.2, 1.4], 20), 3)
    assert np.mean(tests.statistics(spells)["p_clustering"] < 1e-4) > 0.8


@given(st.integers(20, 90), st.integers(0, 1000))
def test_the_p_values_are_those_of_scipy_and_statsmodels(dates, seed):
    z = np.random.default_rng(seed).standard_normal((2, dates))
    found = {name: x[1] for name, x in tests.statistics(z).items()}
    earlier, later = lagmat(z[1], min(10, dates // 5), trim="both", original="sep")
    expected = OLS(later, add_constant(earlier)).fit().f_pvalue
    assert found["p_autoregression"] == pytest.approx(expected)
    assert found["p_mean"] == pytest.approx(stats.ttest_1samp(z[1], 0).pvalue)
    r, p = stats.pearsonr(z[0], z[0] + z[1])
    assert tests.pair_p_values(r, dates, 1) == pytest.approx(p if abs(r) > 0.2 else 1)


def test_the_surest_pair_is_named_among_holes():
    z = pd.DataFrame(np.random.default_rng(0).standard_normal((3000, 4)), columns=list("ABCD"))
    z["B"] += z["A"]
    z["D"] -= 3 * z["C"]
    z.iloc[::3, 3] = np.nan
    assert tests.correlated_pair(z) == (("C", "D"), pytest.approx(z["C"].corr(z["D"])))
    assert tests.correlated_pair(z[["A"]]) is None
