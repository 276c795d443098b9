"""Simulated panels and parameter values that the tests share."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from bayeskf.data.example import EXAMPLE_PARAMS

TRUTH = dict(EXAMPLE_PARAMS)
CORR = np.array([[1, -0.3, 0.2], [-0.3, 1, 0.4], [0.2, 0.4, 1]])
_THREE = {"factor_sd": np.array([0.2, 0.3, 0.4]), "factor_corr": CORR}
_N_FACTOR = {"mu_star": 0.03, "risk_premium": np.array([0.1, -0.05]), **_THREE}
_TWO = {name: value for name, value in TRUTH.items() if name != "error_sd"}

# name: (class, options, parameters)
CURVES = {
    "gbm": (bk.GBM, {}, {"mu": 0.1, "sigma": 0.3, "rate": 0.04}),
    "one-factor": (bk.OneFactor, {}, {"kappa": 0.8, "alpha": 3.3, "sigma": 0.35, "lambda_x": 0.2}),
    "schwartz-smith": (bk.SchwartzSmith, {}, _TWO),
    "mean-reverting": (
        bk.SchwartzSmith,
        {"long_term": "mean_reverting", "seasonal": bk.Seasonal(2)},
        _TWO
        | {"gamma": 0.2, "mu_xi": 0.82, "mu_xi_star": 0.8, "season_period": 0.9}
        | {"season_cos": np.array([0.03, -0.01]), "season_sin": np.array([0.02, 0.015])},
    ),
    "three-factor": (bk.NFactor, {}, {"kappa": np.array([0.7, 3.0]), "mu": 0.05, **_N_FACTOR}),
    "three-reverting": (
        bk.NFactor,
        {"random_walk": False},
        _N_FACTOR | {"kappa": np.array([0.1, 0.7, 3.0]), "mu": 0.41, "mu_star": 0.4},
    ),
    "nelson-siegel": (
        bk.NelsonSiegel,
        {"seasonal_drift": True},
        {"decay": 2.5, "drift_amplitude": np.array([0.3, -0.5, 0.2]), "drift_phase": 1.0, **_THREE},
    ),
}
SURFACE = {
    "s_m": 72.0,
    "kappa": 0.5,
    "lambda_s": 0.1,
    "sigma_eta": 0.33,
    "sigma_zeta": 0.5,
    "error_sd": 0.113,
    "gamma1": 0.5,
}
SPREAD = CURVES["one-factor"][2] | {"error_sd": 0.05}


def slow(*values, **options):
    """Return one case of a test, left to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def long(*values, **options):
    """Return one case of a test, left to `make validate`."""
    return pytest.param(*values, marks=pytest.mark.long, **options)


def ragged_panel(seed=0):
    """Uneven gaps, a zero maturity, two equal ones, a blank date, a lone quote, and a clean run."""
    rng = np.random.default_rng(seed)
    gaps = [0, 1, 1, 3, 1, 10, 1, 1, 1, 2, 1, 1, 1, 1, 4, 1, 1, 1]
    days = np.cumsum(gaps)
    dates = pd.Timestamp("2023-12-20") + pd.to_timedelta(days, "D")
    tau = (np.array([days[-1], 150, 150, 700]) - days[:, None]) / 365
    prices = 60 * np.exp(rng.normal(0, 0.015, (len(days), 1)).cumsum(axis=0) + 0.03 * tau)
    prices *= np.exp(rng.normal(0, 0.01, tau.shape))
    prices[0, 1] = prices[3] = prices[4, 1:] = prices[12, 2] = prices[-1, 3] = np.nan
    frames = (pd.DataFrame(x, dates, list("ABCD")) for x in (prices, tau))
    return bk.Panel.from_wide(*frames, dt="calendar")


def coded(dates=30):
    """Simulated prices of four named contracts, the nearest of which is CLJ24."""
    days = pd.bdate_range(end="2024-01-19", periods=dates, name="date")
    codes = pd.Index(["CLJ24", "CLK24", "CLM24", "CLN24"], name="contract")
    panel = bk.read_panel(pd.DataFrame(70.0, days, codes).stack().rename("price").reset_index())
    return bk.SchwartzSmith().simulate(panel, TRUTH, seed=0)


@cache
def gas_like(end="2025-03-12"):
    """Simulated prices of six ranks on the calendar of natural gas, through three rolls."""
    holidays = ["2024-12-25", "2025-01-01", "2025-01-20", "2025-02-17"]
    days = pd.bdate_range("2024-12-02", end, freq="C", holidays=holidays)
    rolls = pd.to_datetime(["2024-12-27", "2025-01-29", "2025-02-26"]).searchsorted(days)
    codes = [f"NG{x}25" for x in "FGHJKMNQU"]
    rows = [(day, x, 70.0) for day, k in zip(days, rolls, strict=True) for x in codes[k : k + 6]]
    panel = bk.read_panel(pd.DataFrame(rows, columns=["date", "contract", "price"]))
    return bk.SchwartzSmith().simulate(panel, TRUTH, seed=0)


def error_params(errors, n=4, seed=1):
    rng = np.random.default_rng(seed)
    each = (n,) if errors.per_contract else ()
    p = {"error_sd": rng.uniform(0.005, 0.02, each)}
    if errors.ar:
        p["error_ar"] = np.array([0.6, -0.25, 0.1][: errors.ar]) * rng.uniform(0.5, 1, (*each, 1))
    if errors.correlation == "factor":
        p["error_loading"] = rng.uniform(-0.9, 0.9, each)
    if errors.correlation == "full":
        p["error_corr"] = np.corrcoef(rng.normal(size=(n, 2 * n)))
    return p


def curve_case(name, errors=None, **options):
    """Return a model and its parameters, for `ragged_panel`."""
    kind, own, p = CURVES[name]
    errors = errors or bk.Errors()
    return kind(errors=errors, **own | options), p | error_params(errors)


def without(panel, *cells):
    """Return the panel with holes at these index expressions."""
    prices = panel.prices.to_numpy().copy()
    for cell in cells:
        prices[cell] = np.nan
    return panel.with_prices(prices)


def with_series(panel, seed=0):
    """Return the panel with three simulated covariates, none centred."""
    values = np.random.default_rng(seed).normal([1, -2, 0.5], [1, 3, 0.2], (len(panel), 3))
    return panel.with_covariates(pd.DataFrame(values, panel.dates, ["stocks", "rate", "storm"]))


def with_effects(model, params, seed=0, **options):
    """Return a curve model that takes those covariates, and its parameters."""
    covariates = bk.Covariates(
        **{"shift": ["stocks", "rate"], "drift": ["storm", "rate"]} | options
    )
    rng, rows = np.random.default_rng(seed), len(covariates.factors or model.states)
    sizes = {"shift": 0.01, "drift": 0.5} if model.log_prices else {"shift": 0.5, "drift": 20}
    effects = {
        f"covariate_{role}": rng.normal(0, sizes[role], (rows, len(names)))
        for role, names in covariates._roles.items()
    }
    return replace(model, covariates=covariates), params | effects
