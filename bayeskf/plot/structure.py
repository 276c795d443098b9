"""What the parameters imply: loadings, the season, and volatility by maturity."""

import calendar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayeskf.data.grid import Grid
from bayeskf.exceptions import DataError, ModelError
from bayeskf.inference.diagnostics.reversion import realised_volatility
from bayeskf.inference.results.fit import Fit
from bayeskf.plot.canvas import (
    MATURITY,
    OBSERVED,
    fan,
    new_figure,
    plain,
    require_axes,
    single_axes,
)
from bayeskf.plot.fits import (
    SEED,
    affordable_draws,
    curve_of,
    parameter_draws,
    quote_name,
    require_fit,
    scale_name,
    system,
)
from bayeskf.plot.sharing import legend_below, own_layer

_YEAR = np.linspace(0, 1, 145)


def loadings(fit: Fit, *, ax: Axes | None = None, label: str | None = None) -> Figure:
    """Draw how far each factor moves the curve, by maturity, with bands.

    Parameters
    ----------
    fit : Posterior or Estimate
        Of a curve model or a `Spread`.
    ax : matplotlib.axes.Axes, optional
        Where to draw, in place of a new figure.
    label : str, optional
        The fit's name in the legend. Plots that share ``ax`` are numbered by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bk.plot.loadings(post)
    """
    require_fit(fit, "loadings")
    require_axes(ax)
    if (curve := curve_of(fit)) is None:
        raise ModelError(f"{type(fit.model).__name__} has no factor loadings. Try plot.volatility.")
    years = _maturities(fit)
    drawn = system(fit, curve, years, _YEAR).loadings
    figure, axes = single_axes(ax, 7, 4)
    with own_layer(axes, label, by_factor=True):
        for k, name in enumerate(curve.states):
            fan(axes, years, drawn[:, k], f"C{k}", plain(name))
        axes.axhline(0, color=OBSERVED, lw=0.6)
        unit = scale_name(fit).capitalize()
        axes.set(title="Factor loadings", xlabel=MATURITY, ylabel=f"{unit} per unit of the factor")
        axes.legend()
    return figure


def season(fit: Fit, *, ax: Axes | None = None, label: str | None = None) -> Figure:
    """Draw the season by expiry date, or the factors' seasonal drift, or both, with bands.

    Parameters
    ----------
    fit : Posterior or Estimate
        Of a model with ``seasonal=`` or ``seasonal_drift=True``.
    ax : matplotlib.axes.Axes, optional
        Where to draw, in place of a new figure. A model with both needs two panels, and refuses.
    label : str, optional
        The fit's name in the legend. Plots that share ``ax`` are numbered by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bk.plot.season(bk.mle(bk.SchwartzSmith(seasonal=bk.Seasonal(1)), panel))
    """
    require_fit(fit, "season")
    require_axes(ax)
    curve = curve_of(fit)
    if curve is None or not (curve.seasonal or curve.time_varying):
        raise ModelError(
            f"{fit.model!r} has no season. Fit a curve model with seasonal=bk.Seasonal(...)."
        )
    if not (curve.seasonal and curve.time_varying):
        figure, *column = single_axes(ax, 7, 3.8)
    elif ax is None:
        figure = new_figure(7, 6.8)
        column = list(figure.subplots(2))
    else:
        raise ModelError(
            "This model has both a season by expiry and a seasonal drift, so plot.season draws two "
            "panels, and cannot use one ax. Leave ax out."
        )
    dated = fit.panel.dates.dtype.kind == "M"
    if curve.seasonal:
        with own_layer(column[0], label):
            _draw_season(column[0], fit, dated)
    if curve.time_varying:
        with own_layer(column[-1], label, by_factor=True):
            _draw_drift(column[-1], fit, dated)
    return figure


def volatility(fit: Fit, *, ax: Axes | None = None, label: str | None = None) -> Figure:
    """Draw each column's observed volatility against the model's, at its mean maturity.

    Returns are those of one contract, so a roll adds none. The bands hold the same statistic of
    panels simulated from the fit, pricing errors included. A dashed line gives the part that is due
    to the factors. For `Spread`, which has no errors by contract, the bands are of that part.

    Parameters
    ----------
    fit : Posterior or Estimate
    ax : matplotlib.axes.Axes, optional
        Where to draw, in place of a new figure.
    label : str, optional
        The fit's name in the legend. Plots that share ``ax`` are numbered by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bk.plot.volatility(post)
    """
    require_fit(fit, "volatility")
    require_axes(ax)
    model, curve, grid = fit.model, curve_of(fit), fit.panel.grid
    logs = curve is not None and curve.log_prices
    scale = 100 if logs else 1
    y = np.log(np.where(grid.prices > 0, grid.prices, np.nan)) if logs else grid.prices
    observed = scale * _realised(y, grid)
    if not (kept := ~np.isnan(observed)).any():
        raise DataError("No contract is quoted on two dates in a row, so there are no returns.")
    tau = np.nanmean(grid.maturities[:, kept], axis=0)

    simulated = None
    if model.engine.observed_spreads(grid.contracts) is None:
        panels = model.engine.forecasts.replicates(
            fit.panel, parameter_draws(fit, affordable_draws(y.size)), SEED
        )
        simulated = [_realised(np.where(np.isnan(y), np.nan, x), grid)[kept] for x in panels]
    figure, axes = single_axes(ax, 7, 4)
    with own_layer(axes, label):
        if simulated is not None:
            fan(axes, tau, scale * np.array(simulated))
        if curve is not None and not model.engine.traits.proportional_shocks:
            years = _maturities(fit)
            Z, _, _, W = system(fit, curve, years, _YEAR)
            factors = scale * np.sqrt(np.maximum(np.einsum("dit,dij,djt->dt", Z, W, Z), 0))
            if simulated is None:
                fan(axes, years, factors)
            else:
                axes.plot(years, np.median(factors, axis=0), "C1--", lw=1, label="factors alone")
        axes.plot(tau, observed[kept], "o", color=OBSERVED, markersize=4, label="observed")
        unit = "%" if logs else f"{quote_name(fit)} units"
        axes.set(
            title="Volatility by maturity",
            xlabel=MATURITY,
            ylabel=f"Annualised volatility ({unit})",
        )
        if ax is None and not label:
            legend_below(axes)
        else:
            axes.legend(fontsize="small")
    return figure


def _draw_season(axes: Axes, fit: Fit, dated: bool) -> None:
    curve, period, quote = curve_of(fit), float(fit.params["season_period"]), quote_name(fit)
    wave = system(fit, curve, np.zeros(1), period * _YEAR).season
    fan(axes, period * _YEAR, 100 * np.expm1(wave) if curve.log_prices else wave)
    unit = "%" if curve.log_prices else "price units" if quote == "price" else "as quoted"
    axes.set(title="Season by expiry date", ylabel=f"Effect on the {quote} ({unit})")
    _year_axis(axes, "Expiry", months=dated and period == 1)


def _draw_drift(axes: Axes, fit: Fit, dated: bool) -> None:
    curve = curve_of(fit)
    drift = system(fit, curve, np.zeros(1), _YEAR).drift
    for k, name in enumerate(curve.states):
        fan(axes, _YEAR, drift[:, k], f"C{k}", plain(name))
    axes.set(title="Seasonal drift of the factors", ylabel=f"Drift ({scale_name(fit)} a year)")
    _year_axis(axes, "Date", months=dated)


def _maturities(fit: Fit) -> np.ndarray:
    return np.linspace(0, np.nanmax(fit.panel.grid.maturities) or 1, 100)


def _realised(y: np.ndarray, grid: Grid) -> np.ndarray:
    return realised_volatility(grid.changes(y), grid)


def _year_axis(axes: Axes, name: str, *, months: bool) -> None:
    if months:
        axes.set_xticks(np.arange(12) / 12, calendar.month_abbr[1:])
    axes.set_xlabel(f"{name} (first of the month)" if months else f"{name} (years into the cycle)")
    axes.margins(x=0)
    axes.axhline(0, color=OBSERVED, lw=0.6)
    axes.legend()
