"""Far from the money a simulated price is right, or is NaN with a warning."""

import numpy as np
import pytest

import bayeskf as bk
from tests.pricing.fits import field, one

WEEK = 7 / 365


def test_each_implied_volatility_that_is_given_is_that_of_many_more_paths():
    fit = field("curve")
    strikes = fit.panel.prices["CL05"].iloc[-1] * np.exp(np.linspace(-0.6, 0.6, 41))
    with pytest.warns(bk.FitWarning, match="fewer than 10 simulated paths"):
        many, *few = (
            one(bk.price_option(fit, "CL05", strikes, WEEK, draws=1, paths=paths, seed=seed))
            for seed, paths in enumerate([2**17, 4096, 4096, 4096])
        )
    for found in few:
        given = found["implied_volatility"].notnull()
        assert 3 < given.sum() < many["implied_volatility"].count()
        ratio = found["implied_volatility"] / many["implied_volatility"]
        np.testing.assert_allclose(ratio[given], 1, atol=0.1)
        deep, far = found.isel(strike=0), found.isel(strike=-1)
        assert deep["price"] == pytest.approx(float(deep["forward"] - strikes[0]), abs=1e-3)
        assert far.drop_vars("forward").to_dataarray().isnull().all()


def test_so_is_a_spread_option_s():
    with pytest.warns(bk.FitWarning, match="at the strikes 40,"):
        found = bk.price_spread_option(field("curve"), ("CL04", "CL05"), 40, WEEK, paths=256)
    assert found["price"].isnull().all()
    assert found["delta"].isnull().all()
