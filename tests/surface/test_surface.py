import numpy as np
import pytest
from scipy import stats

import bayeskf as bk
from tests.cases import SURFACE, without
from tests.gradients import assert_gradient_equals_differences, assert_kernel_equals_scan
from tests.reference import surface as literal

ROLLING = bk.example_panel(dates=30, contracts=4)
COMPLETE = ROLLING.with_prices(ROLLING.prices.ffill().bfill())
RAGGED = without(COMPLETE, np.s_[5], np.s_[8, 0], np.s_[13:17, 3], np.s_[20, 1:3])
RAGGED = RAGGED.with_prices(RAGGED.prices - RAGGED.prices.mean().mean())  # half are negative
PARAMS = SURFACE | {"gamma1": 0.4, "sigma_zeta": 2.0}


@pytest.mark.parametrize("panel", [COMPLETE, RAGGED])
@pytest.mark.parametrize("changes", [{}, {"error_sd": 0.0}, {"kappa": 0.0}, {"lambda_s": -0.9}])
def test_equals_the_matrix_recursion(panel, changes):
    assert (panel.grid.previous[1:] < 0).any()  # there is a roll
    loglik, spot = literal.conditional(panel, PARAMS | changes)
    assert bk.Surface().loglik(panel, PARAMS | changes) == pytest.approx(loglik, rel=1e-11)
    np.testing.assert_allclose(
        bk.Surface().filter(panel, PARAMS | changes)["spot"], spot, rtol=1e-9
    )


def test_the_papers_boundary_equals_the_matrix_recursion():
    loglik = bk.Surface(boundary="paper").loglik(COMPLETE, PARAMS)
    assert loglik == pytest.approx(literal.paper(COMPLETE, PARAMS), rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("boundary", "panel"), [("conditional", RAGGED), ("paper", COMPLETE)])
def test_gradient(boundary, panel):
    model = bk.Surface(boundary=boundary)
    assert_kernel_equals_scan(model, panel, PARAMS)
    assert_gradient_equals_differences(model, panel, PARAMS, lambda p: model.loglik(panel, p))


def test_is_smooth_where_the_pricing_speed_is_zero():
    values = [
        bk.Surface().loglik(RAGGED, PARAMS | {"lambda_s": -0.5 + h}) for h in (-1e-4, 0, 1e-4)
    ]
    assert values[1] == pytest.approx((values[0] + values[2]) / 2, abs=1e-3)


def test_simulations_have_standard_normal_innovations():
    template = without(bk.example_panel(dates=300), np.s_[0, 0], np.s_[0, 3])
    panel = bk.Surface().simulate(template, SURFACE, seed=0)
    assert panel.prices.isna().equals(template.prices.isna())
    np.testing.assert_array_equal(panel.prices.iloc[0], template.prices.iloc[0])
    z = bk.Surface().engine.residuals.at(panel, SURFACE)["standardized"]
    assert stats.kstest(z[~np.isnan(z)], "norm").pvalue > 0.001


def test_a_forecast_is_the_next_innovation():
    model, past = bk.Surface(), COMPLETE.rows(0, 29)
    drawn = model.engine.forecasts.paths(
        past, past.ahead(1), model.engine.values(past, PARAMS), 20_000, 0
    )["price"]
    residuals = model.engine.residuals.at(COMPLETE, PARAMS)
    mean = COMPLETE.prices.iloc[-1, 0] - residuals["innovation"][-1, 0]
    law = stats.norm(mean, residuals["innovation_sd"][-1, 0])
    assert stats.kstest(drawn[:, 0, 0], law.cdf).pvalue > 0.001


def test_without_mean_reversion_there_is_no_long_run_level():
    model = bk.Surface(priors={"kappa": 0})
    assert list(model.engine.parameter_set(COMPLETE).priors) == [
        "lambda_s",
        "sigma_eta",
        "sigma_zeta",
        "error_sd",
    ]


def test_refusals():
    with pytest.raises(bk.DataError, match="complete grid"):
        bk.Surface(boundary="paper").loglik(RAGGED, PARAMS)
    with pytest.raises(bk.ModelError, match="not a density"):
        bk.Surface(boundary="paper").simulate(COMPLETE, PARAMS)
    with pytest.raises(bk.ModelError, match="no smoother"):
        bk.Surface().smooth(COMPLETE, PARAMS)
    with pytest.raises(bk.DataError, match="first date"):
        bk.Surface().loglik(without(COMPLETE, np.s_[0]), PARAMS)
