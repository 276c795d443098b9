import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats

import bayeskf as bk
from tests.cases import CURVES, SPREAD, curve_case, ragged_panel, slow
from tests.gradients import assert_gradient_equals_differences, assert_kernel_equals_scan
from tests.reference.dense import calendar_years, season, system

PANEL = ragged_panel()
SPOT = PANEL.with_spot(PANEL.prices["A"].iloc[::2] * 0.99)
WEIGHTS = {
    "calendar": [[1, 0, 0, -1]],
    "butterfly": [[1, -2, 0, 1]],
    "several": [[1, -1, 0, 0], [0, 0, 1, -1]],
    "prices": np.eye(4),
}


def spread_case(name, weights, **options):
    curve, params = curve_case(name, **options)
    return bk.Spread(curve=curve, weights=WEIGHTS[weights]), params | {"error_sd": 0.6}


def by_quadrature(model, panel, p):
    """Run the filter with every moment taken by Gauss-Hermite quadrature."""
    measurement, transition, _ = system(model.curve, p, 0.0)
    (a, P), weights = map(np.array, model.curve.initial), np.array(model.weights)
    nodes, masses = hermegauss(24)
    index = np.indices([24] * len(a)).reshape(len(a), -1).T
    nodes, masses, total = nodes[index], (masses / masses.sum())[index].prod(axis=1), 0.0
    for t, prices in enumerate(panel.prices.to_numpy()):
        if t:
            c, G, W = transition(panel.steps[t - 1], 0)
            a, P = c + G @ a, G @ P @ G.T + W
        seen = weights[~(np.isnan(prices) & (weights != 0)).any(axis=1)]
        if len(seen):
            x, legs = a + nodes @ np.linalg.cholesky(P).T, np.zeros((len(nodes), 4))
            for i in np.flatnonzero(~np.isnan(prices)):
                d, Z = measurement(panel.maturities.iloc[t, i])
                d += season(p, calendar_years([panel.expiries.iloc[t, i]])[0], 2023)
                legs[:, i] = np.exp(d + x @ Z)
            mean = masses @ legs @ seen.T
            centred, y = legs @ seen.T - mean, seen @ np.nan_to_num(prices)
            S = (centred.T * masses) @ centred + p["error_sd"] ** 2 * np.eye(len(seen))
            cross = ((x - a).T * masses) @ centred
            total += stats.multivariate_normal.logpdf(y, mean, S)
            a, P = a + cross @ np.linalg.solve(S, y - mean), P - cross @ np.linalg.solve(S, cross.T)
        if model.reset_to_spot and not np.isnan(panel.spot.iloc[t]):
            a = np.log([panel.spot.iloc[t]]) - season(p, calendar_years(panel.dates)[t], 2023)
            P = np.zeros((1, 1))
    return total, a


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize(
    ("name", "initial"),
    [("one-factor", (4.1, 0.05)), ("mean-reverting", ([0, 4.1], [[0.04, 0.01], [0.01, 0.02]]))],
)
def test_moments_equal_quadrature(name, initial, weights):
    model, params = spread_case(name, weights, initial=initial)
    loglik, last = by_quadrature(model, PANEL, params)
    assert model.loglik(PANEL, params) == pytest.approx(loglik, rel=1e-9)
    filtered = model.filter(PANEL, params).isel(date=-1)
    np.testing.assert_allclose([filtered[x] for x in model.states], last, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("name", ["gbm", slow("mean-reverting"), slow("nelson-siegel")])
def test_gradient(name, weights):
    model, params = spread_case(name, weights)
    assert_kernel_equals_scan(model, PANEL, params)
    assert_gradient_equals_differences(model, PANEL, params, lambda p: model.loglik(PANEL, p))


@pytest.mark.slow
def test_reset_to_the_spot_price():
    curve = bk.OneFactor(seasonal=bk.Seasonal(), initial=(4.1, 0.05))
    model = bk.Spread(curve=curve, weights=WEIGHTS["calendar"], reset_to_spot=True)
    params = SPREAD | {
        "season_cos": np.array([0.03]),
        "season_sin": np.array([0.02]),
        "error_sd": 0.6,
    }
    assert model.loglik(SPOT, params) == pytest.approx(
        by_quadrature(model, SPOT, params)[0], rel=1e-9
    )
    observed = SPOT.spot.dropna()
    np.testing.assert_allclose(
        model.filter(SPOT, params)["spot"].sel(date=observed.index), observed
    )
    assert_kernel_equals_scan(model, SPOT, params)
    assert_gradient_equals_differences(model, SPOT, params, lambda p: model.loglik(SPOT, p))


@pytest.mark.slow
def test_state_draws_match_the_smoother():
    model, params = spread_case("mean-reverting", "several")
    drawn = model.engine.states.draws(PANEL, model.engine.values(PANEL, params), 20_000, 0)
    smoothed = model.smooth(PANEL, params)
    for name in model.states:
        z = (drawn[name] - smoothed[name].values) / smoothed[f"{name}_sd"].values
        assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(20_000)
        assert np.abs(z.var(axis=0) - 1).max() < 4.5 * np.sqrt(2 / 20_000)


def test_simulated_spreads_carry_their_own_error():
    model = bk.Spread(weights={"CL01": 1, "CL02": -2, "CL03": 1})
    panel, truth = model.simulate(bk.example_panel(), SPREAD, seed=0, states=True)
    errors = ((panel.prices - truth["fitted"].to_pandas()).iloc[:, :3] @ [1, -2, 1]).dropna()
    assert stats.kstest(errors / SPREAD["error_sd"], "norm").pvalue > 0.001


def test_every_way_to_name_a_spread_agrees():
    models = [bk.Spread(), bk.Spread(legs=("A", "B")), bk.Spread(weights={"B": -1, "A": 1})]
    assert len({m.loglik(PANEL, SPREAD) for m in [*models, bk.Spread(weights=[1, -1, 0, 0])]}) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"curve": bk.OneFactor(errors=bk.Errors(ar=1))}, "independent errors"),
        ({"curve": bk.OneFactor(priors={"error_sd": 0.01})}, "price units"),
        ({"curve": bk.SchwartzSmith(), "reset_to_spot": True}, "one-factor"),
        ({"curve": CURVES}, "model of log prices"),
        ({"legs": ("A", "A")}, "two different"),
        ({"legs": ("A", "B"), "weights": [1, -1]}, "not both"),
        ({"legs": ("A", "Q")}, "no contract 'Q'"),
        ({"weights": [1, -1]}, "2 columns"),
        ({"weights": [[1, -1, 0, 0], [2, -2, 0, 0]]}, "combination"),
        ({"reset_to_spot": True}, "with_spot"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((bk.ModelError, bk.DataError), match=message):
        bk.Spread(**options).loglik(PANEL, SPREAD)
