"""How prices move together: along a curve, and between products."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayeskf.core.checks import whole_number
from bayeskf.exceptions import DataError, ModelError
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.linked import LinkedFit
from bayeskf.plot.canvas import OBSERVED, new_figure, plain, time_axis
from bayeskf.plot.fits import require_fit

_MOST_PANELS = 6


def betas(
    fit: Fit, contracts: Sequence[str] | None = None, *, on: str | None = None, window: int = 60
) -> Figure:
    """Draw each contract's beta on the level by date, beside a rolling regression's.

    Both use earlier dates alone. The regression is of a column's changes on the level's, through
    the origin, with each contract followed through rolls.

    Parameters
    ----------
    fit : Posterior or Estimate
        Of a model with ``shocks=bk.Student(volatility="curve")``. A posterior is drawn at its
        central draw.
    contracts : list of str, optional
        The columns' labels. By default up to six, spread along the curve.
    on : str, optional
        As for `Fit.betas`.
    window : int
        The regression's number of dates.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> real = bk.load_dataset("wti").sel(start="2024-07", contracts=4)
    >>> bk.plot.betas(bk.find_map(bk.read_model("futures-betas"), real, starts=1))
    """
    require_fit(fit, "betas")
    table, panel, window = fit.betas(on), fit.panel, whole_number("window", window, 2)
    level = table.attrs["on"]
    labels = table.columns.drop(level)
    if contracts is not None:
        labels = panel.sel(contracts=contracts).contracts
    elif len(labels) > _MOST_PANELS:
        labels = labels[np.linspace(0, len(labels) - 1, _MOST_PANELS).round().astype(int)]
    if table[labels].isna().all(axis=None):
        raise DataError("There is no beta to draw: that takes two contracts on two dates.")
    y = np.log(panel.grid.prices) if fit.model.engine.traits.log_scale else panel.grid.prices
    changes = pd.DataFrame(panel.grid.changes(y), panel.dates[1:], panel.contracts)
    across = 1 + (len(labels) > 3)
    down = -(-len(labels) // across)
    figure = new_figure(4 + 3.5 * across, 1 + 1.9 * down)
    grid = figure.subplots(down, across, sharex=True, squeeze=False).ravel()
    for axes, label in zip(grid, labels, strict=False):
        products = (changes[label] * changes[level]).dropna()
        slopes = (
            products.rolling(window).sum()
            / (changes[level][products.index] ** 2).rolling(window).sum()
        )
        axes.plot(table[label].dropna(), lw=0.9, label="model")
        axes.plot(slopes.shift(), color=OBSERVED, lw=0.9, label=f"regression on {window} dates")
        axes.set_ylabel(plain(label))
    for axes in grid[len(labels) :]:
        axes.remove()
    for axes in grid[: len(labels)][-across:]:
        axes.tick_params(labelbottom=True)
        time_axis(axes, panel.dates)
    figure.suptitle(f"Beta of each contract on {plain(level)}")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def correlations(fit: LinkedFit) -> Figure:
    """Draw each linked product's total volatility, and the correlations between them, by date.

    Parameters
    ----------
    fit : LinkedFit
        A posterior is drawn at its central draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bk.plot.correlations(desk)
    """
    if not isinstance(fit, LinkedFit):
        raise ModelError(
            f"plot.correlations needs a result of a bk.Linked model, not a {type(fit).__name__}."
        )
    figure, volatilities = new_figure(8, 5.5), fit.volatilities()
    above, below = figure.subplots(2, sharex=True)
    for name, series in volatilities.items():
        above.plot(100 * series.dropna(), lw=0.9, label=plain(name))
    for k, (pair, series) in enumerate(fit.correlations().items(), len(fit)):
        below.plot(series.dropna(), f"C{k}", lw=0.9, label=" and ".join(map(plain, pair)))
    above.set(title="The level of each curve", ylabel="Total volatility (% a year)", ylim=(0, None))
    below.set_ylabel("Correlation")
    for axes in (above, below):
        axes.legend(ncols=3, fontsize="small")
    time_axis(below, volatilities.index)
    return figure
