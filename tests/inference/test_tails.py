from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bayeskf.evaluation.resampling import Bootstrap
from bayeskf.inference.tails import mean_and_sd

PLACES = (np.arange(4000) + 0.5) / 4000


@pytest.mark.parametrize(
    ("law", "has_mean", "has_sd"),
    [
        (stats.norm(), True, True),
        (stats.t(4), True, True),
        (stats.lognorm(1), True, True),
        (stats.gamma(0.2), True, True),
        (stats.pareto(1.7), True, False),
        (stats.cauchy(), False, False),
        (stats.levy_l(), False, False),
    ],
)
def test_only_moments_that_exist_are_given(law, has_mean, has_sd):
    draws = law.ppf(PLACES)[:, None]
    expected = draws.mean() if has_mean else np.nan, draws.std(ddof=1) if has_sd else np.nan
    np.testing.assert_allclose(np.ravel(mean_and_sd(draws)), expected, atol=1e-12)


def test_a_half_life_has_no_mean_if_its_speed_may_be_zero(post):
    assert "flag" not in post.summary()
    table = replace(post, _values=post._values | {"kappa": stats.expon.ppf(PLACES)}).summary()
    assert table.index[table["flag"] != ""].tolist() == ["half_life"]
    assert table.loc["half_life", ["mean", "sd"]].isna().all()
    assert table.loc["half_life", "median"] == pytest.approx(1, rel=1e-3)
    assert table.loc["kappa", "mean"] == pytest.approx(1, rel=1e-3)


def test_nor_has_its_bootstrap_a_bias():
    draws = pd.DataFrame({"kappa": PLACES, "half_life": np.log(2) / PLACES})
    table = Bootstrap(draws.median(), draws, {}).summary()
    assert table["flag"].tolist() == ["", "heavy tail"]
    assert table["bias"].isna().tolist() == table["se"].isna().tolist() == [False, True]
