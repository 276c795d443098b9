"""Implied volatilities and the convenience yield."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike

from bayeskf.core.arguments import Date
from bayeskf.core.graphs import batches
from bayeskf.core.rates import rates_on
from bayeskf.data import Panel
from bayeskf.data.contracts import Key
from bayeskf.exceptions import DataError, each_warning_once
from bayeskf.inference.results.fit import Fit
from bayeskf.plot.canvas import OBSERVED, day, fan, require_axes, single_axes, time_axis
from bayeskf.plot.fits import SEED, affordable_draws, named, pooled, require_fit
from bayeskf.plot.sharing import own_layer
from bayeskf.pricing.options import price_option
from bayeskf.pricing.terms import underlying

_NAME, _IMPLIED = "implied_volatility", "Implied volatility (a year)"
_MOST_EXPIRIES, _STRIKES, _SDS = 12, 25, 2.5
# Fewer than a price has, since with Student shocks each expiry needs paths of its own.
_DRAWS, _PATHS = 200, 4096


def implied_volatility(
    fit: Fit,
    contract: Key | None = None,
    *,
    draws: int = _DRAWS,
    ax: Axes | None = None,
    label: str | None = None,
) -> Figure:
    """Draw the implied volatility of options at the money, by their expiry.

    Parameters
    ----------
    fit : Posterior or Estimate
    contract : key, optional
        Draw options on this contract alone, from short ones to one that expires with it. By
        default each of up to twelve quoted contracts has one option, which expires with it.
    draws : int
    ax : matplotlib.axes.Axes, optional
    label : str, optional
        The fit's name in the legend. Plots that share ``ax`` are numbered by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bk.plot.implied_volatility(post, "CL06")
    """
    require_fit(fit, "implied_volatility")
    require_axes(ax)
    panel, grid = fit.panel, fit.panel.grid
    found = []
    with each_warning_once():
        if contract is None:
            columns = _quoted(panel)
            some = np.unique(np.linspace(0, len(columns) - 1, _MOST_EXPIRIES).astype(int))
            keys, strikes = list(panel.contracts[columns[some]]), grid.prices[-1, columns[some]]
            expiries = grid.maturities[-1, columns[some]]
            title = "Options that expire with their contracts"
        else:
            name, forward, maturity = _today(fit, contract)
            keys, strikes = [contract] * _MOST_EXPIRIES, np.full(_MOST_EXPIRIES, forward)
            expiries = maturity * np.arange(1, 1 + _MOST_EXPIRIES) / _MOST_EXPIRIES
            title = f"Options on {name}"
        for key, strike, expiry in zip(keys, strikes, expiries, strict=True):
            drawn = price_option(fit, key, strike, expiry, draws=draws, paths=_PATHS)
            found.append(pooled(drawn[_NAME]))
    figure, axes = single_axes(ax, 7, 4)
    with own_layer(axes, label):
        fan(axes, expiries, np.column_stack(found))
        title = f"{title}, at the money on {day(panel.dates[-1])}"
        _finish(axes, title=title, xlabel="The option's expiry (years)", ylabel=_IMPLIED)
    return figure


def smile(
    fit: Fit,
    contract: Key | None = None,
    expiry: Date | None = None,
    *,
    strikes: ArrayLike | None = None,
    draws: int = _DRAWS,
    ax: Axes | None = None,
    label: str | None = None,
) -> Figure:
    """Draw the implied volatility by strike. It is flat unless the shocks are Student.

    Parameters
    ----------
    fit : Posterior or Estimate
    contract : key, optional
        By default, the middle one of those quoted on the last date.
    expiry : float or date, optional
        As for `price_option`. By default, the contract's own.
    strikes : list of float, optional
        By default they reach 2.5 standard deviations on either side of the futures price.
    draws : int
    ax : matplotlib.axes.Axes, optional
    label : str, optional
        The fit's name in the legend. Plots that share ``ax`` are numbered by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bk.plot.smile(post, "CL06", 0.25)
    """
    require_fit(fit, "smile")
    require_axes(ax)
    if contract is None:
        quoted = _quoted(fit.panel)
        contract = fit.panel.contracts[quoted[len(quoted) // 2]]
    with each_warning_once():
        name, forward, maturity = _today(fit, contract)
        expiry = maturity if expiry is None else expiry
        if strikes is None:
            middle = price_option(fit, contract, forward, expiry, draws=20, paths=_PATHS)
            sd = float(middle[_NAME].median() * np.sqrt(middle["expiry"]))
            strikes = forward * np.exp(np.linspace(-_SDS, _SDS, _STRIKES) * (sd if sd > 0 else 0.1))
        drawn = price_option(fit, contract, np.atleast_1d(strikes), expiry, draws=draws)
    drawn = drawn.sortby("strike")
    figure, axes = single_axes(ax, 7, 4)
    with own_layer(axes, label):
        fan(axes, drawn["strike"], pooled(drawn[_NAME]))
        axes.axvline(forward, color=OBSERVED, lw=0.8, linestyle=":", label="futures price")
        title = f"Options on {name} that expire in {float(drawn['expiry']):.3g} years"
        _finish(axes, title=title, xlabel="Strike (as quoted)", ylabel=_IMPLIED)
    return figure


def convenience_yield(
    fit: Fit, rate: float | pd.Series = 0.0, *, ax: Axes | None = None, label: str | None = None
) -> Figure:
    """Draw the convenience yield on each date, and the interest rate.

    The curve falls at its short end wherever the yield is above the rate.

    Parameters
    ----------
    fit : Posterior or Estimate
    rate : float or Series
        As for `Posterior.convenience_yield`. At 0 the yield is net of interest.
    ax : matplotlib.axes.Axes, optional
    label : str, optional
        The fit's name in the legend. Plots that share ``ax`` are numbered by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bk.plot.convenience_yield(fit, 0.04)
    """
    require_fit(fit, "convenience_yield")
    require_axes(ax)
    dates = fit.panel.dates
    drawn = fit.convenience_yield(rate, draws=affordable_draws(4 * len(dates)), seed=SEED)
    figure, axes = single_axes(ax, 9, 4)
    with own_layer(axes, label):
        fan(axes, dates, pooled(drawn))
        axes.plot(
            dates, rates_on(dates, rate), color=OBSERVED, lw=0.8, ls=":", label="interest rate"
        )
        time_axis(axes, dates)
        net = "" if np.any(rate) else ", net of interest"
        _finish(axes, title=f"Convenience yield{net}", ylabel="Yield (a year)")
    return figure


def _quoted(panel: Panel) -> np.ndarray:
    """Return the columns that have a quote on the last date, and do not expire on it."""
    columns = np.flatnonzero((panel.grid.prices[-1] > 0) & (panel.grid.maturities[-1] > 0))
    if not len(columns):
        raise DataError(f"No contract that is quoted on {day(panel.dates[-1])} outlives it.")
    return columns


def _today(fit: Fit, key: Key) -> tuple[str, float, float]:
    """Return a contract's name, its price at the central draw, and its maturity."""
    (contract,), followed, weights, _ = underlying(fit, [key])
    price = weights[0] @ followed.today(batches.single(fit.params))[0]
    return named(contract), float(price), float(followed.maturities.min())


def _finish(axes: Axes, **labels: str) -> None:
    axes.set(**labels)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend()
