"""A drift leaves prices alone. A shift moves the curve, and its variance is said to be missing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayeskf as bk
from tests.cases import TRUTH, with_effects, with_series

PANEL = with_series(bk.example_panel(dates=40, contracts=6))
PLAIN = bk.SchwartzSmith().at(PANEL, TRUTH)


def fit_with(**options):
    model, params = with_effects(bk.SchwartzSmith(), TRUTH, **options)
    return model.at(PANEL, params)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::bayeskf.FitWarning")
def test_a_drift_is_not_priced():
    fit = fit_with(shift=[])
    ours, plain = (bk.price_option(x, "CL05", 70, 0.2, draws=1)["price"] for x in (fit, PLAIN))
    assert ours.item() == plain.item()
    ours, plain = (x.forecast(3, measure="pricing", seed=0)["price"] for x in (fit, PLAIN))
    assert_allclose(ours, plain, rtol=1e-12)
    with pytest.raises(bk.ModelError, match="no scenario can move them"):
        fit.forecast(3, measure="pricing", covariates={"storm": 1, "rate": 1})


@pytest.mark.slow
def test_a_shift_warns_and_stays_out_of_the_factors():
    fit = fit_with()
    with pytest.warns(bk.FitWarning, match="no law for 'stocks', 'rate'.*too cheap"):
        bk.price_option(fit, "CL05", 70, 0.2)
    with pytest.warns(bk.FitWarning, match="no law for"):
        paths = fit.forecast(1, measure="pricing", seed=0, draws=20_000)
    last = fit.model.filter(PANEL, fit.params).isel(date=-1)
    for name in fit.model.states:
        assert float(paths[name].mean()) == pytest.approx(float(last[name]), abs=2e-3)


def test_the_convenience_yield_is_the_shifted_curve_s_slope():
    fit, h = fit_with(), 1e-6
    curve = np.log(fit.curve([0, h], PANEL.dates, draws=4, seed=0))
    expected = 0.03 - curve.diff("maturity")[..., 0] / h
    assert_allclose(fit.convenience_yield(0.03, draws=4, seed=0), expected, atol=1e-5)
