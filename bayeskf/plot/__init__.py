"""Plots of panels, fits and backtests. Each function returns a Matplotlib figure.

Bands are central 50% and 90% intervals, from draws with a fixed seed. For plots of the parameters
and the chains, give ``Posterior.idata`` to ArviZ.
"""

from bayeskf.plot.breaks import books
from bayeskf.plot.checks import backtest, residuals
from bayeskf.plot.forecasts import forecast, spread
from bayeskf.plot.hedging import betas, correlations
from bayeskf.plot.history import curves, spread_volatilities, states, surface, volatility_paths
from bayeskf.plot.pooling import shrinkage
from bayeskf.plot.prices import convenience_yield, implied_volatility, smile
from bayeskf.plot.priors import prior_predictive
from bayeskf.plot.structure import loadings, season, volatility

__all__ = [
    "backtest",
    "betas",
    "books",
    "convenience_yield",
    "correlations",
    "curves",
    "forecast",
    "implied_volatility",
    "loadings",
    "prior_predictive",
    "residuals",
    "season",
    "shrinkage",
    "smile",
    "spread",
    "spread_volatilities",
    "states",
    "surface",
    "volatility",
    "volatility_paths",
]
