"""Fits at given parameters on simulated panels."""

from functools import cache

import numpy as np
import pandas as pd

import bayeskf as bk
from tests.cases import CURVES, TRUTH
from tests.curve.field.cases import case

PANEL = bk.example_panel(dates=60, contracts=8)
QUOTES = PANEL.prices.iloc[-1]
MATURITIES = PANEL.maturities.iloc[-1]
CONSTANT = bk.Panel.from_wide(PANEL.prices.iloc[:, :4], [0.1, 0.5, 2.0, 10.0])


def two_factor(panel=PANEL, **changed):
    return bk.SchwartzSmith().at(panel, TRUTH | changed)


@cache
def curve(name):
    kind, options, p = CURVES[name]
    return kind(**options).at(PANEL, p | {"error_sd": 0.01})


@cache
def field(shocks="normal", harmonics=0, constant=False):
    model, p = case(shocks=shocks, harmonics=harmonics)
    return model.at(model.simulate(CONSTANT if constant else PANEL, p, seed=1), p)


def one(result):
    """Return the first draw."""
    return result.isel(chain=0, draw=0)


def years_to(fit, dates):
    return ((pd.DatetimeIndex(dates) - fit.panel.dates[-1]).days / 365).to_numpy()


def assert_mean(draws, expected, error=0.0):
    """Hold the means of independent draws, along the first axis, to 4.5 standard errors."""
    sd = np.sqrt(np.var(draws, axis=0) / len(draws) + np.square(error))
    np.testing.assert_array_less(abs(np.mean(draws, axis=0) - expected), 4.5 * sd)
