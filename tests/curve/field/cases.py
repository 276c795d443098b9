"""Simulated panels and parameter values for models with an error field."""

import numpy as np
import pandas as pd

import bayeskf as bk
from tests.cases import CURVES

FIELD = {
    "error_sd": 0.03,
    "error_front_sd": 0.08,
    "error_front_span": 0.15,
    "error_speed": 2.0,
    "error_span": 1.5,
}
TAILS = {"factor_dof": 7.0, "error_dof": 4.0}
MOVING = TAILS | {"factor_reaction": 0.08, "factor_persistence": 0.98}
MOVING |= {"error_reaction": 0.3, "error_persistence": 0.95}
SHOCKS = {
    "normal": (None, {}),
    "constant": (bk.Student(volatility="constant"), TAILS),
    "moving": (bk.Student(), MOVING),
    "front": (bk.Student(front=True), MOVING | {"front_reaction": 0.2, "front_persistence": 0.9}),
}
CURVE = MOVING | {"shape_reaction": 0.12, "shape_persistence": 0.96, "leverage": -0.05}
CURVE |= {"spread_reaction": 0.1, "spread_persistence": 0.97}
CURVE |= {"spread_front": 2.5, "error_smoothness": 0.4}
BETAS = CURVE | {"beta_reaction": 0.15, "beta_persistence": 0.97}
LAWS = SHOCKS | {"curve": (bk.Student(volatility="curve"), CURVE)}
LAWS["betas"] = bk.Student(volatility="curve", betas=True), BETAS
SPREAD_SEASON = {
    "spread_season_cos": np.array([0.5, -0.3]),
    "spread_season_sin": np.array([-0.8, 0.2]),
}
JOINT = {"kappa": 0.5, "lambda_s": 0.1, "s_m": 72.0, "sigma_eta": 0.33}
JOINT |= FIELD | MOVING | {"error_sd": 1.5, "error_front_sd": 4.0}


def case(curve="schwartz-smith", shocks="moving", harmonics=0, **options):
    """Return a model and its parameters."""
    (kind, own, p), (law, more) = CURVES[curve], LAWS[shocks]
    model = kind(errors=bk.ErrorField(harmonics=harmonics), shocks=law, **own | options)
    return model, p | FIELD | more | (SPREAD_SEASON if harmonics else {})


def _panel(days, tau, rng, holes):
    prices = 60 * np.exp(rng.normal(0, 0.015, (len(days), 1)).cumsum(axis=0) + 0.03 * tau)
    prices *= np.exp(rng.normal(0, 0.004, tau.shape))
    prices[holes] = np.nan
    dates, labels = pd.Timestamp("2023-12-20") + pd.to_timedelta(days, "D"), list("ABCDEFG")
    frames = (pd.DataFrame(x, dates, labels[: tau.shape[1]]) for x in (prices, tau))
    return bk.Panel.from_wide(*frames, dt="calendar")


def random_panel(seed, contracts=4, dates=14, missing=0.25, rolling=True):
    """Uneven steps with no long gap, expiries that roll every few dates, and holes anywhere."""
    rng = np.random.default_rng(seed)
    days = np.r_[0, rng.choice([3, 3, 4, 9, 15], dates - 1).cumsum()]
    expiries = rng.choice([12, 30, 61], dates * 2 + contracts).cumsum() - 10
    ranks = np.searchsorted(expiries, days)[:, None] * rolling + np.arange(contracts)
    tau = (expiries[ranks] - days[:, None] * rolling) / 365
    holes = rng.uniform(size=tau.shape) < missing
    holes[dates // 2] = False
    return _panel(days, tau, rng, holes)


def ragged(rolling=True):
    """A blank first date and a blank later one, a lone quote, and contracts that are listed late.

    One of those is nearer than all before it, and another falls between two others.
    """
    days = np.cumsum([0, 1, 1, 3, 1, 5, 1, 1, 5, 2, 1, 1, 1, 5, 4, 1, 1, 1])
    expiries = np.array([12, 25, 75, 130, 220, 400, 430])
    ranks = np.searchsorted(expiries, days)[:, None] * rolling + np.arange(5)
    holes = np.zeros(ranks.shape, bool)
    holes[0] = holes[:3, 0] = holes[:5, 2] = holes[9] = holes[11, 1:] = holes[12, 2:] = True
    holes[-1, 3] = True
    tau = (expiries[ranks] - days[:, None] * rolling) / 365
    return _panel(days, tau, np.random.default_rng(0), holes)
