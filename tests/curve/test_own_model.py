"""A new linear model is one short class."""

import numpy as np
import pytest
import statsmodels.api as sm

import bayeskf as bk


def shock(name):
    return bk.Parameter(name, bk.Prior("HalfNormal", sigma=100), bk.Interval(0, closed=True), 30)


class LocalLevel(bk.CurveModel):
    states = ("level",)
    log_prices = False

    def parameters(self):
        return [shock("level_sd")]

    def measurement(self, p, tau):
        return 0, [1]

    def transition(self, p, dt, time):
        return [0], [[1]], [[p["level_sd"] ** 2 * dt]]

    def derived(self, p):
        return {"signal_to_noise": (p["level_sd"] / p["error_sd"]) ** 2}


class LocalLinearTrend(LocalLevel):
    states = ("level", "trend")

    def parameters(self):
        return [shock("level_sd"), shock("trend_sd")]

    def measurement(self, p, tau):
        return 0, [1, 0]

    def transition(self, p, dt, time):
        W = [[p["level_sd"] ** 2 * dt, 0], [0, p["trend_sd"] ** 2 * dt]]
        return [0, 0], [[1, dt], [0, 1]], W


@pytest.fixture(scope="module")
def nile():
    flow = sm.datasets.nile.load_pandas().data.set_index("year")
    return bk.Panel.from_wide(flow, [0.0])


@pytest.mark.slow
def test_the_nile_variances(nile, tmp_path):
    fit = bk.mle(LocalLevel(), nile)
    assert fit.params["error_sd"] ** 2 == pytest.approx(15099, abs=1)
    assert fit.params["level_sd"] ** 2 == pytest.approx(1469.1, abs=0.5)
    assert fit.summary().loc["signal_to_noise", "estimate"] == pytest.approx(0.0973, abs=1e-4)
    fit.save(tmp_path / "nile.nc")
    with pytest.raises(bk.ModelError, match="your own class LocalLevel"):
        bk.load(tmp_path / "nile.nc")
    assert (
        bk.load(tmp_path / "nile.nc", LocalLevel)
        .forecast(3, seed=0)
        .equals(fit.forecast(3, seed=0))
    )


def test_the_local_linear_trend_equals_statsmodels(nile):
    initial = np.array([1100.0, 0.0]), np.diag([1e4, 100.0])
    peer = sm.tsa.UnobservedComponents(nile.prices.to_numpy(), "local linear trend")
    peer.ssm.initialize_known(*initial)
    peer.loglikelihood_burn = 0
    theirs = peer.smooth([120.0**2, 40.0**2, 3.0**2])
    model, params = (
        LocalLinearTrend(initial=initial),
        {"error_sd": 120, "level_sd": 40, "trend_sd": 3},
    )
    assert model.loglik(nile, params) == pytest.approx(theirs.llf, abs=1e-6)
    np.testing.assert_allclose(
        model.smooth(nile, params)["trend"], theirs.smoothed_state[1], atol=1e-6
    )


def test_a_matrix_of_the_wrong_size_is_named(nile):
    class Mistaken(LocalLevel):
        def measurement(self, p, tau):
            return 0, [1, 0]

    with pytest.raises(bk.ModelError, match="Z of Mistaken"):
        Mistaken().loglik(nile, {"error_sd": 1, "level_sd": 1})
