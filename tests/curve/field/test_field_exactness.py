"""The filter against a joint Gaussian, a filter of every contract, and known values."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayeskf as bk
from tests.cases import without
from tests.curve.field.cases import FIELD, JOINT, MOVING, SHOCKS, case, ragged, random_panel
from tests.reference.field import BruteForce, DenseField, scale

# Each count of factors is a kernel of its own to compile.
CURVES = ["schwartz-smith", "mean-reverting"]
CURVES += [pytest.param(x, marks=pytest.mark.long) for x in ("three-factor", "nelson-siegel")]


def narrow(model):
    m = len(model.states)
    return replace(model, initial=(np.full(m, 4 / m), 0.1 * np.eye(m)))


def terms(model, panel, p):
    return model.engine.pointwise(panel, model.engine.values(panel, p))[0]


@pytest.mark.parametrize("rolling", [True, False])
@pytest.mark.parametrize("curve", CURVES)
def test_normal_shocks_give_the_joint_gaussian(curve, rolling):
    """A wide start would cost the dense covariance its last digits; the next test has one."""
    panel, (model, p) = ragged(rolling), case(curve, "normal", harmonics=2 * rolling)
    model = narrow(model)
    assert_allclose(model.loglik(panel, p), DenseField(model, panel, p).loglik(), atol=1e-7)


@pytest.mark.parametrize("shocks", SHOCKS)
@pytest.mark.parametrize("rolling", [True, False])
@pytest.mark.parametrize("curve", CURVES)
def test_each_date_equals_the_filter_of_every_contract(curve, rolling, shocks):
    panel, (model, p) = ragged(rolling), case(curve, shocks)
    assert_allclose(terms(model, panel, p), BruteForce(model, panel, p).terms, atol=1e-7)


@pytest.mark.slow
@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6),
    contracts=st.integers(1, 7),
    missing=st.sampled_from([0, 0.2, 0.6]),
    rolling=st.booleans(),
    shocks=st.sampled_from(list(SHOCKS)),
)
def test_any_pattern_of_rolls_and_holes(seed, contracts, missing, rolling, shocks):
    panel = random_panel(seed, contracts, missing=missing, rolling=rolling)
    model, p = case(shocks=shocks, harmonics=2 * (rolling and seed % 2))
    whole = terms(model, panel, p)
    assert_allclose(whole, BruteForce(model, panel, p).terms, atol=1e-7)
    # Later dates change which contracts are carried, and must change nothing else.
    assert_allclose(terms(model, panel.rows(0, 9), p), whole[:9], atol=1e-7)
    reversed_columns = panel.sel(contracts=list(panel.contracts[::-1]))
    assert_allclose(terms(model, reversed_columns, p), whole, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("rolling", [True, False])
def test_joint_surface_equals_the_filter_of_every_contract(rolling):
    panel, model = ragged(rolling), bk.JointSurface(initial=(60, 400))
    prices = panel.grid.prices.copy()
    prices[7, 0] = -37.63
    panel = panel.with_prices(prices)
    assert_allclose(terms(model, panel, JOINT), BruteForce(model, panel, JOINT).terms, atol=1e-7)


@dataclass(frozen=True, kw_only=True, repr=False)
class Trend(bk.CurveModel):
    """A level whose drift is a second factor, on which no price loads."""

    states = ("level", "slope")

    def parameters(self):
        return [bk.Parameter("sigma", bk.Prior("HalfNormal", sigma=1), bk.Interval(0))]

    def measurement(self, p, tau):
        return 0.03 * tau, [1, 0]

    def transition(self, p, dt, time):
        return [0, 0], [[1, dt], [0, 1]], [[p["sigma"] ** 2 * dt, 0], [0, dt]]


def test_a_factor_that_no_price_loads_on_is_left_out_of_the_split():
    model = Trend(errors=bk.ErrorField(), shocks=bk.Student(), initial=([4, 0], np.eye(2)))
    panel, p = ragged(), FIELD | MOVING | {"sigma": 0.3}
    system = (
        lambda tau: (0.03 * tau, np.array([1.0, 0])),
        lambda dt, _: (np.zeros(2), np.array([[1, dt], [0, 1]]), np.diag([0.09 * dt, dt])),
        None,
    )
    assert_allclose(terms(model, panel, p), BruteForce(model, panel, p, system).terms, atol=1e-7)


def test_constant_maturities_and_contracts_have_unrelated_errors():
    contracts, (model, p) = random_panel(3, missing=0), case(shocks="normal")
    prices = contracts.prices.assign(cash=contracts.prices["A"] * 1.01)
    mixed = bk.Panel.from_wide(prices, contracts.maturities.assign(cash=0.0), dt="calendar")
    model = narrow(model)
    assert_allclose(model.loglik(mixed, p), DenseField(model, mixed, p).loglik(), atol=1e-7)


def test_a_new_contract_that_repeats_its_maturity_is_not_a_constant_one():
    """A count of business days stands still over a holiday, here at the shorter panel's end."""
    times = pd.bdate_range("2024-01-17", periods=5)
    days = [[1, 32, 61], [0, 31, 60], [30, 59, 88], [30, 59, 88], [29, 58, 87]]
    prices = 60 + np.random.default_rng(0).normal(0, 0.1, (5, 3))
    frames = (pd.DataFrame(x, times, list("ABC")) for x in (prices, np.divide(days, 365)))
    panel, (model, p) = bk.Panel.from_wide(*frames, dt=1 / 252), case()
    assert_allclose(terms(model, panel.rows(0, 4), p), terms(model, panel, p)[:4])


@pytest.fixture(scope="module")
def gas_2020(real_data):
    panel = bk.read_panel(real_data / "natural_gas.csv.gz", dt=1 / 252)
    return panel.sel(start="2020-01-01", end="2020-12-31", contracts=6)


def assert_check_values(gas_2020, shocks, complete, holes, blank_dates=slice(100, 103), **changed):
    model, p = case(shocks=shocks, initial=([0, 0.8], np.eye(2)))
    p |= {"kappa": 1.49, "sigma_chi": 0.286, "lambda_chi": 0.157, "mu_xi": -0.0125}
    p |= {"sigma_xi": 0.145, "mu_xi_star": 0.0115, "rho": 0.3} | changed
    rows, columns = np.indices(gas_2020.shape)
    blanks = (7 * rows + 3 * columns) % 23 == 0, blank_dates, (150, slice(1, None))
    assert_allclose(model.loglik(gas_2020, p), complete, rtol=0, atol=5e-4)
    assert_allclose(model.loglik(without(gas_2020, *blanks), p), holes, rtol=0, atol=5e-4)


@pytest.mark.parametrize(
    ("shocks", "complete", "holes"),
    [
        ("normal", 2172.597, 1780.062),
        ("constant", 5236.459, 4835.713),
        ("moving", 5583.695, 5171.203),
    ],
)
def test_check_values_on_natural_gas(gas_2020, shocks, complete, holes):
    assert_check_values(gas_2020, shocks, complete, holes)


@pytest.mark.slow
@pytest.mark.parametrize("shocks", ["normal", "front"])
def test_a_dates_density_integrates_to_one(shocks):
    """Three quotes and two factors, so that both parts exist. One quote is of a new contract."""
    (model, p), whole = case(shocks=shocks), random_panel(1, contracts=3, missing=0)
    last = np.flatnonzero((whole.grid.previous < 0).any(axis=1))[1]
    panel = whole.rows(0, last + 1)
    prepared, tables = model.engine.tables_at(panel, p)
    run, y = model.engine.likelihood().runner(), prepared.data.y
    # The reference only places the nodes: any nonsingular map must give the same integral.
    _, innovation, F, moved = BruteForce(model, panel, p).laws[last]
    root = np.linalg.cholesky(F)
    root = root @ np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, moved).T))[1]
    centre, nodes = y[-1] - innovation, np.linspace(-5, 5, 33)
    total = 0.0
    for u in nodes[np.indices([len(nodes)] * 3).reshape(3, -1).T]:
        y[-1] = centre + root @ (0.7 * np.sinh(u))
        total += np.exp(run(tables, prepared.data, False)[0][-1]) * np.prod(0.7 * np.cosh(u))
    assert_allclose(total * abs(np.linalg.det(root)) * (nodes[1] - nodes[0]) ** 3, 1, atol=1e-5)


@pytest.mark.parametrize("rolling", [True, False])
def test_filter_and_smoother_equal_the_joint_gaussian(rolling):
    panel, (model, p) = ragged(rolling), case("mean-reverting", "normal")
    dense = DenseField(model, panel, p)
    for states, smoothed in (model.filter(panel, p), False), (model.smooth(panel, p), True):
        for t in range(len(panel)):
            mean, cov = dense.state(t, None if smoothed else t + 1)
            assert_allclose([states["chi"][t], states["xi"][t]], mean, atol=1e-8)
            assert_allclose(states["cov"][t], cov, atol=1e-9)


def test_student_states_and_volatilities_equal_the_filter_of_every_contract():
    panel, (model, p) = ragged(), case(shocks="front")
    states, expected = model.filter(panel, p), BruteForce(model, panel, p)
    assert_allclose(np.column_stack([states["chi"], states["xi"]]), expected.means, atol=1e-8)
    assert_allclose(states["cov"], expected.covs, atol=1e-8)
    sds, dt = np.exp(expected.logs[1:] / 2), panel.steps
    assert_allclose(states["xi_volatility"][1:], p["sigma_xi"] * sds[:, 1])
    field = np.sqrt(-np.expm1(-2 * p["error_speed"] * dt) / dt) * sds[:, 2]
    typical = np.sqrt(np.mean(scale(p, panel.grid.maturities[~np.isnan(panel.grid.prices)]) ** 2))
    assert_allclose(states["error_volatility"][1:], typical * field)
    front = p["error_sd"] + p["error_front_sd"] * sds[:, 3]
    assert_allclose(states["front_volatility"][1:], front * field)


def test_the_spot_price_carries_the_nearest_error():
    panel, (model, p) = random_panel(2, missing=0), case()
    states, tau = model.filter(panel, p), panel.grid.maturities[:, 0]
    u = np.log(panel.grid.prices[:, 0] / states["fitted"][:, 0]) / scale(p, tau)
    error = scale(p, 0) * np.exp(-tau / p["error_span"]) * u
    assert_allclose(np.log(states["spot"]), states["chi"] + states["xi"] + error, atol=1e-9)
