"""The correlations that rounding quotes to their tick gives the standardised innovations.

Given its neighbours, a far contract can be known to within a tick. Its rounding error then enters
one date's innovation and leaves the next's, which correlates them negatively.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeskf.inference.diagnostics.fit_warnings import Fitted

_NUDGE = 0.01  # of a rounding error: so small that moving variances do not react to it
_ENOUGH = 1 / 3  # of a correlation, for rounding to be a likely cause


class Rounding(NamedTuple):
    """The tick, and the correlations that it alone would give."""

    tick: float
    serial: pd.Series  # at lag one
    across: pd.DataFrame

    @classmethod
    def of(cls, fit: Fitted, z: pd.DataFrame) -> "Rounding":
        """Return them for the fit's last standardised innovations, from errors added afresh."""
        prices, moves = fit.panel.grid.prices, 0 * z
        if tick := _tick(prices):
            errors = tick * np.random.default_rng(0).uniform(-0.5, 0.5, prices.shape)
            nudged = fit.panel.with_prices(prices + _NUDGE * errors)
            moves = fit.model.engine.residuals.standardized(nudged, fit.params)[-len(z) :] - z
        moves = moves / (_NUDGE * z.std())
        return cls(tick, (moves * moves.shift()).mean(), moves.cov())


def explains(own: pd.Series | float, seen: pd.Series | float) -> pd.Series | bool:
    """Return whether rounding's own correlation is enough of a negative one that was seen."""
    return (seen < 0) & (own < _ENOUGH * seen)


def _tick(prices: np.ndarray) -> float:
    """Return the step of the grid on which the prices lie, or zero if they lie on none."""
    if not len(gaps := np.diff(np.unique(prices[~np.isnan(prices)].round(10)))):
        return 0.0
    tick = np.quantile(gaps, 0.1, method="lower")
    return float(tick) if np.mean(abs(gaps / tick - np.round(gaps / tick)) < 0.05) > 0.9 else 0.0
