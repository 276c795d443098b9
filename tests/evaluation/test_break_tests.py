"""The tests of a value at risk's breaks, against every possible record of a few dates."""

import itertools

import numpy as np
import pytest
from scipy import stats

from bayeskf.evaluation.backtest.break_tests import p_values


def independence_ratio(broken):
    pairs = np.bincount(2 * broken[:-1] + broken[1:], minlength=4).reshape(2, 2)
    if not (pairs.sum(axis=0).all() and pairs.sum(axis=1).all()):
        return 0.0
    return stats.chi2_contingency(pairs, correction=False, lambda_="log-likelihood").statistic


@pytest.mark.parametrize("n", [1, 2, 8])
def test_the_p_values_are_the_chances_of_a_ratio_as_large(n):
    tail, records = 0.2, np.array(list(itertools.product([False, True], repeat=n)))
    k = records.sum(axis=1)
    chances = tail**k * (1 - tail) ** (n - k)
    rate = stats.binom.logpmf(k, n, k / n) - stats.binom.logpmf(k, n, tail)
    order = np.array([independence_ratio(x) for x in records])
    for i, broken in enumerate(records):
        kupiec = chances[rate >= rate[i] - 1e-9].sum()
        christoffersen = np.mean(order[k == k[i]] >= order[i] - 1e-9)
        assert p_values(broken, tail) == pytest.approx((kupiec, christoffersen))


@pytest.mark.parametrize(("n", "tail"), [(100, 0.01), (250, 0.01), (500, 0.01), (250, 0.05)])
def test_a_correct_limit_is_rejected_no_more_often_than_stated(n, tail):
    k = np.arange(n // 5)
    p = np.array([p_values(np.arange(n) < j, tail)[0] for j in k])
    assert 0.01 < stats.binom.pmf(k, n, tail)[p <= 0.05].sum() <= 0.05


def test_a_long_record_whose_breaks_cluster_is_rejected():
    broken = np.arange(5000) % 40 < 2
    kupiec, christoffersen = p_values(broken, 0.05)
    assert kupiec == pytest.approx(1)
    assert 0 < christoffersen < 1e-50
