"""Models whose prices would be wrong if their statements were taken at face value."""

import numpy as np
import pytensor.tensor as pt
import pytest

import bayeskf as bk
from tests.cases import CURVES
from tests.curve.field.cases import case
from tests.pricing.fits import PANEL, two_factor


def test_an_error_field_that_is_mere_noise_is_reported():
    model, params = case(shocks="normal")
    with pytest.warns(bk.FitWarning, match="half-life of only 0.36 days.*too dear") as caught:
        bk.price_option(model.at(PANEL, params | {"error_speed": 700}), "CL06", 70, 0.2)
    assert caught[0].filename == __file__


@pytest.mark.sweep
@pytest.mark.parametrize("guard", [lambda x: pt.maximum(x, 1e-6), lambda x: x + 1e-10])
def test_a_guard_against_a_zero_maturity_leaves_the_convenience_yield_right(guard):
    class Guarded(bk.NelsonSiegel):
        def measurement(self, p, tau):
            u = p["decay"] * guard(tau)
            slope = (1 - pt.exp(-u)) / u
            return 0, [1, slope, slope - pt.exp(-u)]

    own = CURVES["nelson-siegel"][2]
    params = {name: own[name] for name in ("decay", "factor_sd", "factor_corr")} | {
        "error_sd": 0.01
    }
    ours, exact = (
        model.at(PANEL, params).convenience_yield(0.04, draws=3, seed=0)
        for model in (Guarded(), bk.NelsonSiegel())
    )
    np.testing.assert_allclose(ours, exact, atol=1e-4)


@pytest.mark.slow
def test_a_variance_that_counts_whole_days_is_refused():
    class Daily(bk.GBM):
        def transition(self, p, dt, time):
            return [0], [[1]], [[p["sigma"] ** 2 * pt.round(261 * dt) / 261]]

    fit = Daily().at(PANEL, CURVES["gbm"][2] | {"error_sd": 0.01})
    with pytest.raises(bk.ModelError, match="not proportional to dt"):
        bk.price_option(fit, "CL06", 70, 0.2)


def test_a_span_of_time_is_no_expiry():
    with pytest.raises(bk.ModelError, match="expiry must be years"):
        bk.price_option(two_factor(), "CL06", 70, np.timedelta64(30, "D"))


def test_a_factor_that_the_spot_price_would_hide():
    class Named(bk.GBM):
        states = ("spot",)

    with pytest.warns(bk.FitWarning, match="factor 'spot' of Named has the name of something else"):
        fit = Named().at(PANEL, CURVES["gbm"][2] | {"error_sd": 0.01})
    with pytest.raises(bk.ModelError, match="Rename the factor"):
        fit.convenience_yield(0.03)
