"""Whether to believe a fit: its residuals, and its record in a backtest."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from bayeskf.core.checks import one_of
from bayeskf.evaluation.backtest.result import Backtest
from bayeskf.exceptions import DataError, ModelError
from bayeskf.inference.diagnostics.diagnosis import after_first_date
from bayeskf.inference.results.fit import Fit
from bayeskf.plot.canvas import OBSERVED, label_ticks, new_figure, time_axis
from bayeskf.plot.fits import require_fit

_LAGS = 20
_FEWEST_DATES = 5
_LEVELS = 50, 90, 99
_STYLES: dict[str, dict] = {
    "model": {"color": "C0", "marker": "o"},
    "no change": {"color": OBSERVED, "marker": "s", "ls": "--", "mfc": "none", "lw": 1},
    "GARCH-t": {"color": "C2", "marker": "^", "ls": ":", "mfc": "none", "lw": 1.2},
}


def residuals(fit: Fit) -> Figure:
    """Draw the standardised innovations, which under the model are independent standard normals.

    They are shown by date, against normal quantiles, by lag and, if there are several columns,
    by their correlation across those.

    Parameters
    ----------
    fit : Posterior or Estimate

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bk.plot.residuals(fit)
    """
    require_fit(fit, "residuals")
    z = pd.DataFrame(fit.residuals()["standardized"].to_pandas())
    z = z.iloc[after_first_date(fit.model.engine, z) :].dropna(axis=1, how="all")
    if len(z) < _FEWEST_DATES or z.empty:
        raise DataError(f"plot.residuals needs {_FEWEST_DATES} quoted dates after the first.")
    several = z.shape[1] > 1
    figure = new_figure(9, 6)
    top, bottom = figure.subfigures(2, squeeze=False).flat
    axes, row = top.subplots(), bottom.subplots(1, 2 + several)
    if several:
        cells = z.index.to_numpy(), np.arange(z.shape[1]), z.to_numpy().T
        mesh = axes.pcolormesh(*cells, cmap="RdBu_r", vmin=-4, vmax=4, rasterized=True)
        top.colorbar(mesh, ax=axes, label="Innovation (sds)", extend="both")
        label_ticks(axes.yaxis, z.columns)
        axes.set_ylabel(str(z.columns.name).capitalize())
        image = row[2].imshow(z.corr(), cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
        bottom.colorbar(image, ax=row[2], label="Correlation")
        label_ticks(row[2].xaxis, z.columns, rotation=90)
        label_ticks(row[2].yaxis, z.columns)
        row[2].set_title(f"Across {z.columns.name}s")
    else:
        axes.plot(z.index, z.to_numpy(), ".", markersize=3)
        axes.set_ylabel("Innovation (sds)")
    axes.set_title("Standardised innovations")
    time_axis(axes, z.index)
    _quantiles(row[0], z.to_numpy())
    _autocorrelations(row[1], z)
    return figure


def backtest(result: Backtest, *, by: str = "horizon") -> Figure:
    """Draw a backtest's scores and coverage, beside those of its rivals.

    Parameters
    ----------
    result : Backtest
        Or its ``spreads``. Its ``curve`` gives the model's lead over BEKK-t, summed over time.
    by : "horizon", "year", "quarter" or "month"
        A period gives a column for each horizon, with the log score and the coverage of 50, 90 and
        99% intervals over time.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bk.plot.backtest(bk.backtest(model, panel, horizons=[1, 5], every=20, refit_every=200))
    """
    if not isinstance(result, Backtest):
        raise ModelError(
            f"plot.backtest needs a result of bk.backtest, not a {type(result).__name__}."
        )
    one_of("by", by, "horizon", "year", "quarter", "month")
    if "BEKK-t" in result._forecasters:
        return _lead(result, by)
    if by != "horizon":
        return _by_period(result, by)
    table, unit = result.summary(), result._unit
    scores: dict[str, tuple[str, str, Callable]] = {
        "mse": ("Error (lower is better)", f"RMSE ({unit})", np.sqrt),
        "crps": ("CRPS (lower is better)", f"CRPS ({unit})", np.asarray),
        "log_score": ("Log score (higher is better)", "Mean log density (nats)", np.asarray),
        "coverage": (f"Coverage of {result.level:.0%} intervals", "Covered (%)", lambda x: 100 * x),
    }
    figure = new_figure(8, 5.5)
    grid = figure.subplots(2, 2, sharex=True)
    for axes, (name, (title, label, shown)) in zip(grid.flat, scores.items(), strict=True):
        for who, prefix in result._forecasters.items():
            if prefix + name in table:  # the rivals share one point forecast
                axes.plot(table.index, shown(table[prefix + name]), label=who, **_STYLES[who])
        axes.set(title=title, ylabel=label)
    axes.axhline(100 * result.level, color="C1", lw=1, label="nominal coverage")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    for lower in grid[1]:
        lower.set_xlabel("Horizon (dates ahead)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _lead(result: Backtest, period: str) -> Figure:
    table = result.summary("date" if period == "horizon" else period)
    lead, x = table["log_score"] - table["bekk_log_score"], table.index
    x = x.to_timestamp() if isinstance(x, pd.PeriodIndex) else x
    figure = new_figure(8, 3.5)
    axes = figure.subplots()
    if period == "horizon":
        axes.plot(x, lead.cumsum())
        axes.set_ylabel("Sum of log scores (nats)")
    else:
        axes.plot(x, lead, "o-")
        axes.set_ylabel("Mean log score (nats)")
    axes.axhline(0, color=OBSERVED, lw=0.6)
    axes.set_title("The whole curve one date ahead: the model's lead over BEKK-t")
    time_axis(axes, x)
    return figure


def _by_period(result: Backtest, period: str) -> Figure:
    horizons = result.summary(["horizon", period]).groupby("horizon")
    figure = new_figure(max(3.2 * len(horizons), 6), 8)
    grid = figure.subplots(4, len(horizons), sharex=True, sharey="row", squeeze=False)
    for column, (horizon, table) in zip(grid.T, horizons, strict=True):
        x = table.index.get_level_values(period)
        if isinstance(x, pd.PeriodIndex):
            time_axis(column[-1], x := x.to_timestamp())
        else:
            column[-1].set_xlabel("Year")
            column[-1].locator_params(axis="x", integer=period == "year", min_n_ticks=1, nbins=5)
        for who, prefix in result._forecasters.items():
            style = {"label": who, "markersize": 4, **_STYLES[who]}
            column[0].plot(x, table[prefix + "log_score"], **style)
            for axes, level in zip(column[1:], _LEVELS, strict=True):
                axes.plot(x, 100 * table[f"{prefix}coverage_{level}"], **style)
        for axes, level in zip(column[1:], _LEVELS, strict=True):
            axes.axhline(level, color="C1", lw=1, label="nominal coverage")
        column[0].set_title(f"{horizon} date{'' if horizon == 1 else 's'} ahead")
    labels = ["Mean log density (nats)", *(f"{level}% intervals cover (%)" for level in _LEVELS)]
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(label)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _quantiles(axes: Axes, z: np.ndarray) -> None:
    ordered = np.sort(z[~np.isnan(z)])
    normal = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    axes.plot(normal, ordered, ".", markersize=3, rasterized=True)
    axes.axline((0, 0), slope=1, color=OBSERVED, lw=0.8)
    axes.set(title="Normality", xlabel="Normal quantile", ylabel="Innovation (sds)")


def _autocorrelations(axes: Axes, z: pd.DataFrame) -> None:
    lags, centred = np.arange(1, min(_LAGS, len(z) // 2) + 1), z - z.mean()
    by_lag = pd.DataFrame([(centred * centred.shift(k)).sum() / (centred**2).sum() for k in lags])
    limit = 1.96 / np.sqrt(z.count().median())
    axes.axhspan(-limit, limit, color="0.88", label="95% for one column")
    if z.shape[1] > 1:
        axes.plot(lags, by_lag.to_numpy(), color="C0", alpha=0.3, lw=0.6)
    label = "mean of the columns" if z.shape[1] > 1 else "observed"
    axes.plot(lags, by_lag.mean(axis=1).to_numpy(), "C0.-", label=label)
    axes.locator_params(axis="x", integer=True)
    axes.set(title="Serial correlation", xlabel="Lag (dates)", ylabel="Autocorrelation")
    axes.legend(fontsize="small")
