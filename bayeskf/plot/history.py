"""What happened: the price surface, single curves, and the factors behind them."""

from collections.abc import Iterable

import numpy as np
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from bayeskf.core.arguments import Dates
from bayeskf.data import Panel
from bayeskf.data.calendars.schedule import constant_columns
from bayeskf.exceptions import DataError, ModelError
from bayeskf.inference.results.fit import Fit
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
from bayeskf.plot.fits import (
    DRAWS,
    SEED,
    affordable_draws,
    curve_of,
    fitted_prices,
    pooled,
    quote_name,
    require_fit,
    scale_name,
)


def surface(source: Panel | Fit) -> Figure:
    """Map prices by date and maturity, and below them each price less that date's nearest.

    Prices are interpolated between maturities, never between dates.

    Parameters
    ----------
    source : Panel, Posterior or Estimate
        A panel gives its quotes, and a fit its fitted prices.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bk.plot.surface(panel)
    """
    if isinstance(source, Panel):
        panel, prices, kind = source, source.grid.prices, "Observed"
        # With no model, nothing says what constant maturities hold.
        name = "yield or price" if constant_columns(panel.grid.maturities).all() else "price"
    else:
        require_fit(source, "surface")
        panel, prices, name = source.panel, fitted_prices(source), quote_name(source)
        kind = "Fitted"
    tau = panel.grid.maturities
    known = ~np.isnan(prices + tau)
    if len(panel) < 2 or known.sum(axis=1).max() < 2:
        raise DataError("A surface needs at least two dates, and two contracts on one of them.")
    years = np.linspace(tau[known].min(), tau[known].max(), 150)
    heights, nearest = np.full((len(years), len(panel)), np.nan), np.full(len(panel), np.nan)
    for row in np.flatnonzero(known.any(axis=1)):
        order = np.argsort(tau[row])
        cells = order[known[row, order]]
        heights[:, row] = np.interp(years, tau[row, cells], prices[row, cells], np.nan, np.nan)
        nearest[row] = prices[row, cells[0]]

    figure = new_figure(8, 5.5)
    top, bottom = figure.subplots(2, sharex=True)
    dates, shape = panel.dates.to_numpy(), heights - nearest
    # One expiry-day spike would otherwise wash out every other date.
    scale = CenteredNorm(halfrange=np.quantile(np.abs(shape[~np.isnan(shape)]), 0.995) or 1)
    level = top.pcolormesh(dates, years, heights, rasterized=True)
    slope = bottom.pcolormesh(dates, years, shape, cmap="RdBu_r", norm=scale, rasterized=True)
    figure.colorbar(level, ax=top, label=as_quoted(name))
    figure.colorbar(slope, ax=bottom, label=f"{name.capitalize()} less the nearest", extend="both")
    top.set(title=f"{kind} {'prices' if name == 'price' else 'curves'}", ylabel=MATURITY)
    rising, falling = ("Contango", "backwardation") if name == "price" else ("Rising", "inverted")
    bottom.set(title=f"{rising} (red) and {falling} (blue)", ylabel=MATURITY)
    time_axis(bottom, panel.dates)
    return figure


def curves(fit: Fit, dates: Dates | None = None) -> Figure:
    """Draw fitted against observed curves, and below them the pricing errors.

    With an error field, the solid curve includes it. The errors are measured from the dashed one.

    Parameters
    ----------
    fit : Posterior or Estimate
        A posterior is drawn at its central draw.
    dates : date or list of dates, optional
        One with no quote gives the last before it. By default, four spread over the panel.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bk.plot.curves(fit, panel.dates[[0, -1]])
    """
    require_fit(fit, "curves")
    grid, rows, fitted = fit.panel.grid, _rows_of(fit.panel, dates), fitted_prices(fit)
    field = fit.model.engine.traits.error_field
    figure = new_figure(8, 5.5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    for k, row in enumerate(rows):
        listed, color = ~np.isnan(grid.maturities[row]), f"C{k}"
        tau, observed, line = (x[row, listed] for x in (grid.maturities, grid.prices, fitted))
        if field:
            years = np.unique(np.r_[tau, np.linspace(tau.min(), tau.max(), 60)])
            quoted = fit.curve(years, grid.dates[row], errors=True, draws=DRAWS, seed=SEED)
            top.plot(years, np.median(pooled(quoted)[:, 0], axis=0), color=color, lw=1)
        top.plot(tau, line, "--" if field else "-_", color=color, label=day(grid.dates[row]))
        top.plot(tau, observed, "o", color=color, markersize=4)
        bottom.plot(tau, observed - line, "o-", color=color, markersize=3, lw=0.6)
    bottom.axhline(0, color=OBSERVED, lw=0.6)
    lines = "(solid), and the factors' part (dashed)" if field else "(lines)"
    top.set(title=f"Observed (dots) and fitted curves {lines}", ylabel=as_quoted(quote_name(fit)))
    bottom.set(xlabel=MATURITY, ylabel=f"{quote_name(fit).capitalize()} less fit")
    figure.legend(loc="outside right upper")
    return figure


def states(fit: Fit) -> Figure:
    """Draw the spot price and each factor, with their bands.

    For `Surface`, the second plot is the trend of the most distant contract.

    Parameters
    ----------
    fit : Posterior or Estimate
        An estimate's bands take its parameters as known.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bk.plot.states(fit)
    """
    require_fit(fit, "states")
    panel, curve = fit.panel, curve_of(fit)
    width = fit.model.engine.states.width(panel)
    drawn = fit.states(draws=affordable_draws(len(panel) * width), seed=SEED)
    series = {f"Spot {quote_name(fit)}\n(as quoted)": drawn["spot"]}
    if curve:
        unit = scale_name(fit)
        series |= {f"{plain(name)}\n({unit})": drawn[name] for name in curve.states}
    else:
        series[f"Trend of {plain(panel.contracts[-1])}\n(price)"] = drawn["trend"][..., -1]

    figure = new_figure(8, 1.2 + 1.7 * len(series))
    column = figure.subplots(len(series), sharex=True)
    for axes, (label, draws) in zip(column, series.items(), strict=True):
        fan(axes, panel.dates, pooled(draws))
        axes.set_ylabel(label)
    quoted = panel.prices.iloc[:, 0] if panel.spot is None else panel.spot
    label = f"observed {plain(quoted.name)}"
    column[0].plot(panel.dates, quoted.to_numpy(), ".", color=OBSERVED, ms=1.5, label=label)
    figure.legend(*column[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    time_axis(column[-1], panel.dates)
    return figure


def volatility_paths(fit: Fit) -> Figure:
    """Draw the yearly volatility of each factor, the errors and any level over time, with bands.

    Each date's is that of the step into it, given the quotes before it. So the bands show only
    what is not known about the parameters.

    Parameters
    ----------
    fit : Posterior or Estimate
        Of a model with ``shocks=bk.Student()``. An estimate has no bands.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> real = bk.load_dataset("wti").sel(start="2024-07", contracts=4)
    >>> bk.plot.volatility_paths(bk.find_map(bk.read_model("futures-betas"), real, starts=1))
    """
    require_fit(fit, "volatility_paths")
    engine, dates = fit.model.engine, fit.panel.dates
    if not (names := engine.states.volatility_names):
        raise ModelError(
            f"The volatilities of {fit.model!r} do not move. Fit a curve model with "
            "errors=bk.ErrorField() and shocks=bk.Student(), or try plot.volatility."
        )
    draws = affordable_draws(len(dates) * engine.states.width(fit.panel))
    drawn = fit.states(draws=draws, seed=SEED)
    figure = new_figure(8, 1.2 + 1.7 * len(names))
    column = figure.subplots(len(names), sharex=True)
    for axes, name in zip(column, names, strict=True):
        of_level = name in (names[0], "level_volatility")
        relative = engine.traits.log_scale or (engine.traits.proportional_shocks and of_level)
        fan(axes, dates, (100 if relative else 1) * pooled(drawn[name]))
        unit = "% a year" if relative else f"{quote_name(fit)} units a year"
        axes.set_ylabel(f"{plain(name.removesuffix('_volatility'))}\n({unit})")
        axes.set_ylim(bottom=0)
    column[0].set_title("Volatility over time")
    figure.legend(*column[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    time_axis(column[-1], dates)
    return figure


def spread_volatilities(fit: Fit) -> Figure:
    """Map the yearly volatility of each contract less the next nearer one, by contract and date.

    Parameters
    ----------
    fit : Posterior or Estimate
        Of a model with ``shocks=bk.Student(volatility="curve")``. A posterior is drawn at its
        central draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> real = bk.load_dataset("wti").sel(start="2024-07", contracts=4)
    >>> bk.plot.spread_volatilities(bk.find_map(bk.read_model("futures-betas"), real, starts=1))
    """
    require_fit(fit, "spread_volatilities")
    table, relative = fit.spread_volatilities(), fit.model.engine.traits.log_scale
    if (table := table.dropna(axis=1, how="all") * (100 if relative else 1)).empty:
        raise DataError("There is no spread to draw: that takes two contracts on two dates.")
    figure = new_figure(8, 4)
    axes, rows = figure.subplots(), np.arange(table.shape[1])
    scale = LogNorm(*np.nanquantile(table, [0.005, 0.995]))
    cells = axes.pcolormesh(table.index.to_numpy(), rows, table.T, norm=scale, rasterized=True)
    unit = "% a year" if relative else f"{quote_name(fit).capitalize()} units a year"
    ticks = LogLocator(subs=(1, 2, 5))
    figure.colorbar(cells, label=unit, extend="both", ticks=ticks, format="{x:g}").minorticks_off()
    named = rows[:: -(-len(rows) // 12)]
    axes.set_yticks(named, map(plain, table.columns[named]))
    axes.set(title="Volatility of each contract less the next nearer", ylabel="Contract")
    time_axis(axes, fit.panel.dates)
    return figure


def _rows_of(panel: Panel, dates: Dates | None) -> list[int]:
    quoted = np.flatnonzero(~np.isnan(panel.grid.prices).all(axis=1))
    if dates is None:
        return list(np.unique(quoted[np.linspace(0, len(quoted) - 1, 4).astype(int)]))
    rows = []
    for date in dates if isinstance(dates, Iterable) and not isinstance(dates, str) else [dates]:
        try:
            panel.sel(start=date)  # refuses a date after the last
            earlier = quoted[quoted < len(panel.sel(end=date))]
        except DataError as error:
            raise DataError(f"Cannot draw the curve of {date!r}. {error}") from error
        if not len(earlier):
            raise DataError(f"The panel has no quote up to {date!r}.")
        rows.append(earlier[-1])
    if not rows:
        raise DataError("dates is empty. Leave it out to draw four dates.")
    return list(dict.fromkeys(rows))
