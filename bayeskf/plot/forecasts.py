"""What may happen: fans of prices, and the law of a spread."""

from numbers import Integral

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayeskf.core.arguments import Date, Keys, Scenario, Weights
from bayeskf.data import Panel
from bayeskf.data.contracts import Contract, Key, contracts_of, quotes_of
from bayeskf.evaluation.spreads import chosen_spread, spread_forecast
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.followed import listed_keys
from bayeskf.inference.results.schedule import horizon
from bayeskf.plot.canvas import (
    MATURITY,
    OBSERVED,
    as_quoted,
    day,
    fan,
    new_figure,
    plain,
    time_axis,
)
from bayeskf.plot.fits import SEED, named, pooled, quote_name, require_fit

_PATHS = 4000


def forecast(
    fit: Fit,
    steps: int | None = None,
    *,
    until: Date | None = None,
    contracts: int | Keys | None = None,
    covariates: Scenario | None = None,
) -> Figure:
    """Draw a fan of future prices for some contracts, and for the whole curve on the last date.

    Parameters
    ----------
    fit : Posterior or Estimate
    steps : int, optional
        How many dates ahead. By default, twenty.
    until : date, optional
        In place of ``steps``, the horizon's last date.
    contracts : int or list of keys, optional
        A count of the nearest columns, or their labels. By default, the nearest and the most
        distant. If any is another kind of key, such as a code, all are followed through rolls.
    covariates : DataFrame, dict, path or "last", optional
        Their future values, as for `Posterior.forecast`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bk.plot.forecast(post, 20, contracts=["CL01", "CL06"]).savefig("fan.png")
    """
    require_fit(fit, "forecast")
    panel, quoted = fit.panel, as_quoted(quote_name(fit))
    steps = horizon(panel, steps, until, 20)
    future = shown = fit.forecast(steps, seed=SEED, covariates=covariates)
    keys = listed_keys(panel.contracts[[0, -1]] if contracts is None else contracts, "contracts")
    if isinstance(contracts, Integral) or all(x in panel.contracts for x in keys):
        columns = panel.sel(contracts=keys[0] if isinstance(contracts, Integral) else keys)
        past, titles = columns.prices.iloc[-_history(steps) :], list(map(plain, columns.contracts))
    else:
        shown = fit.forecast(steps, contracts=keys, seed=SEED, covariates=covariates)
        held = contracts_of(panel, keys)
        past, titles = _past(panel, held, steps), list(map(named, held))
    labels, dates = past.columns, future.indexes["date"]

    figure = new_figure(9, max(3.5, 0.8 + 1.9 * len(labels)))
    places = figure.add_gridspec(len(labels), 2, width_ratios=[2, 1])
    for k, label in enumerate(labels):
        axes = figure.add_subplot(places[k, 0], sharex=figure.axes[0] if k else None)
        axes.plot(past.index, past[label].to_numpy(), color=OBSERVED, lw=1, label="observed")
        fan(axes, dates, pooled(shown["price"].sel(contract=label)))
        axes.set(title=titles[k], ylabel=quoted)
        axes.tick_params(labelbottom=k == len(labels) - 1)
    time_axis(axes, dates)
    for upper in figure.axes[:-1]:
        upper.xaxis.get_offset_text().set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)

    axes = figure.add_subplot(places[:, 1])
    fan(axes, future["maturity"][-1], pooled(future["price"].isel(date=-1)))
    latest = panel.grid.maturities[-1], panel.grid.prices[-1]
    dots = axes.plot(*latest, "o", color=OBSERVED, markersize=3, label=day(panel.dates[-1]))
    axes.set(title=f"The curve on {day(dates[-1])}", xlabel=MATURITY, ylabel=quoted)
    axes.legend(handles=dots)
    return figure


def spread(
    fit: Fit,
    legs: tuple[Key, Key] | None = None,
    steps: int | None = None,
    *,
    until: Date | None = None,
    weights: Weights | None = None,
    covariates: Scenario | None = None,
) -> Figure:
    """Draw a spread's recent past and its predictive distribution, from `spread_forecast`.

    Both follow the contracts that the legs name on the last date, through any roll.

    Parameters
    ----------
    fit : Posterior or Estimate
        Of the whole curve, or of the spread itself.
    legs : (key, key), optional
        The first contract less the second. By default a `Spread` model's own, or the two nearest.
    steps : int, optional
        How many dates ahead. By default, one.
    until : date, optional
        In place of ``steps``, the horizon's last date.
    weights : dict, optional
        In place of ``legs``, a weight for each key.
    covariates : DataFrame, dict, path or "last", optional
        Their future values, as for `Posterior.forecast`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bk.plot.spread(post, ("CL02", "CL03"), steps=5)
    """
    require_fit(fit, "spread")
    options: dict = {"until": until, "weights": weights, "covariates": covariates}
    result = spread_forecast(fit, legs, steps, seed=SEED, draws=_PATHS, **options)
    _, held, w = chosen_spread(fit, legs, weights)
    past, draws = _past(fit.panel, held, result.attrs["steps"]) @ w, pooled(result["spread"])
    past = past.loc[past.first_valid_index() :]
    date, current = result["date"].to_numpy()[None], float(result["current"])

    figure = new_figure(9, 4)
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[3, 1])
    left.plot(past.index, past.to_numpy(), ".-", color=OBSERVED, lw=1, ms=3, label="observed")
    if np.isnan(past.iloc[-1]):
        left.plot(past.index[-1:], current, "o", color=OBSERVED, mfc="none", label="model's")
    fan(left, date, draws[:, None])
    low, high = np.quantile(draws, [0.001, 0.999])
    right.hist(draws, 40, range=(low, high), density=True, orientation="horizontal", alpha=0.5)
    for axes in (left, right):
        axes.axhline(current, color=OBSERVED, lw=0.8, linestyle=":", label="latest")
    rise, grow = float(result["p_rise"]), float(result["p_grow"])
    chances = f"P(rises) = {rise:.2f}, P(grows in size) = {grow:.2f}"
    left.set_title(f"{plain(result.attrs['legs'])}: {chances}")
    left.set_ylabel(f"Spread ({quote_name(fit)} units)")
    right.set(title=f"On {day(date[0])}", xlabel="Density")
    time_axis(left, past.index)
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def _history(steps: int) -> int:
    return max(2 * int(steps), 40)


def _past(panel: Panel, contracts: list[Contract], steps: int) -> pd.DataFrame:
    """Return the recent quotes of some contracts, whichever columns held them."""
    first = max(len(panel) - _history(steps), 0)
    quotes = quotes_of(panel, contracts, first)
    return pd.DataFrame(quotes, panel.dates[first:], [x.label for x in contracts])
