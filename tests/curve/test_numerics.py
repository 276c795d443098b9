"""Where filters break: wide starts, exact quotes, vanishing speeds."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import bayeskf as bk
from tests.cases import TRUTH, curve_case, ragged_panel, without
from tests.gradients import gradient
from tests.reference.dense import Dense, system

PANEL = ragged_panel()


def matrices(model, panel, params):
    measurement, transition, _ = system(model, params, 0.0)
    cells = [[measurement(tau) for tau in row] for row in np.nan_to_num(panel.maturities)]
    d, Z = (np.array([[cell[k] for cell in row] for row in cells]) for k in range(2))
    steps = [transition(dt, 0) for dt in [*panel.steps, 1]]
    return d, Z, *(np.array([step[k] for step in steps]) for k in range(3))


def test_equals_statsmodels():
    panel = without(bk.example_panel(dates=150), np.s_[40:44], np.s_[90, 1:])
    model = bk.SchwartzSmith(initial=([0, 4.0], np.diag([0.1, 2.0])))
    peer = KalmanSmoother(8, 2, tolerance=0)
    peer.bind(np.log(panel.prices.to_numpy()).copy())
    names = "obs_intercept", "design", "state_intercept", "transition", "state_cov"
    for name, array in zip(names, matrices(model, panel, TRUTH), strict=True):
        peer[name] = np.moveaxis(array, 0, -1)
    peer["selection"], peer["obs_cov"] = np.eye(2), TRUTH["error_sd"] ** 2 * np.eye(8)
    peer.initialize_known(*map(np.array, model.initial))
    theirs = peer.smooth()
    np.testing.assert_allclose(model.filter(panel, TRUTH)["loglik"], theirs.llf_obs, atol=1e-7)
    for ours, kind in [
        (model.filter(panel, TRUTH), "filtered"),
        (model.smooth(panel, TRUTH), "smoothed"),
    ]:
        np.testing.assert_allclose(
            [ours["chi"], ours["xi"]], getattr(theirs, f"{kind}_state"), atol=1e-8
        )
        np.testing.assert_allclose(ours["cov"], getattr(theirs, f"{kind}_state_cov").T, atol=1e-9)


def in_sixty_digits(model, panel, params):
    """Return the log-likelihood and the first date's smoothed variances, by the plain filter."""
    exact = np.vectorize(Decimal, otypes=[object])
    with localcontext(prec=60):
        d, Z, c, G, W = map(exact, matrices(model, panel, params))
        a, P = (exact(np.array(x)) for x in model.initial)
        a, P, h = np.r_[a, a], np.block([[P, P], [P, P]]), Decimal(params["error_sd"]) ** 2
        total, zero = 0.0, exact(np.zeros(2))
        for t, row in enumerate(np.log(panel.prices.to_numpy())):
            for i in np.flatnonzero(~np.isnan(row)):
                z = np.r_[Z[t, i], zero]
                f, v = z @ P @ z + h, Decimal(row[i]) - d[t, i] - z @ a
                total -= (np.log(2 * np.pi) + float(f.ln() + v * v / f)) / 2
                a, P = a + P @ z * v / f, P - np.outer(P @ z, P @ z) / f
            a[:2], P[:2] = c[t] + G[t] @ a[:2], G[t] @ P[:2]
            P[:, :2] = P[:, :2] @ G[t].T
            P[:2, :2] += W[t]
        return total, np.diag(P)[2:].astype(float)


@pytest.mark.parametrize("first_quotes", [8, 1, 0])
@pytest.mark.parametrize("lags", [0, 1])
def test_a_wide_start_with_tiny_noise_keeps_its_digits(first_quotes, lags):
    params, initial = TRUTH | {"error_sd": 1e-6}, ([0, 4.0], 1e6 * np.eye(2))
    panel = bk.SchwartzSmith().simulate(bk.example_panel(dates=12), params, seed=0)
    panel = without(panel, np.s_[0, first_quotes:])
    loglik, variances = in_sixty_digits(bk.SchwartzSmith(initial=initial), panel, params)
    model = bk.SchwartzSmith(initial=initial, errors=bk.Errors(ar=lags))
    params |= {"error_ar": 0.0} if lags else {}
    assert model.loglik(panel, params) == pytest.approx(loglik, abs=1e-5)
    smoothed = np.einsum("tjj->tj", model.smooth(panel, params)["cov"])
    assert (smoothed > 0).all()
    np.testing.assert_allclose(smoothed[0], variances, rtol=1e-5)


@pytest.mark.parametrize("lags", [0, 1])
def test_an_undefined_likelihood_is_minus_infinity(lags):
    model, params = curve_case("schwartz-smith", bk.Errors(ar=lags))
    params["error_sd"] = 0.0  # three exact quotes, and two factors
    assert model.loglik(PANEL, params) == -np.inf
    with pytest.raises(bk.ModelError, match="undefined on 2023-12-20"):
        model.smooth(PANEL, params)


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [1e-300, 1e-12, 0.99e-5, 1.01e-5])
def test_value_and_gradient_are_smooth_as_a_speed_vanishes(gamma):
    initial, params = ([0, 4.0], np.eye(2)), TRUTH | {"error_sd": 0.01}
    reverting = bk.SchwartzSmith(long_term="mean_reverting", initial=initial)
    value, grads = gradient(reverting, PANEL, params | {"gamma": gamma})
    below, at, above = (
        Dense(reverting, PANEL, params | {"gamma": gamma + h}).loglik() for h in (-1e-4, 0, 1e-4)
    )
    assert value == pytest.approx(at, abs=1e-8)
    assert grads["gamma"] == pytest.approx((above - below) / 2e-4, rel=1e-5)
