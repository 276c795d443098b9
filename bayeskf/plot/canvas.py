"""Figures, axes and bands, the same in every plot."""

from collections.abc import Iterable

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from bayeskf.data.grid import date_label
from bayeskf.exceptions import ModelError

MATURITY = "Maturity (years)"
OBSERVED = "0.15"  # the colour of data, as against a model
_MOST_TICKS = 8


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches."""
    figure = plt.figure(figsize=(width, height), layout="constrained")
    # A notebook would show an open figure a second time, and with no screen it would only leak.
    backend = plt.get_backend().lower()
    if backend == "agg" or "inline" in backend:
        plt.close(figure)
    return figure


def require_axes(ax: object) -> None:
    """Raise unless a user's ``ax`` is one Matplotlib axes, or None."""
    if not isinstance(ax, Axes | None):
        raise ModelError(
            f"ax must be one Matplotlib Axes, not {type(ax).__name__}. Pick one from what "
            "plt.subplots returns."
        )


def single_axes(ax: Axes | None, width: float, height: float) -> tuple[Figure, Axes]:
    """Return the user's axes and their whole figure, or else new ones of this size."""
    ax = new_figure(width, height).subplots() if ax is None else ax
    return ax.figure.figure, ax  # the first may be a subfigure


def as_quoted(name: str) -> str:
    """Return the label of an axis of prices, or of whatever else the quotes are."""
    return f"{name.capitalize()} (as quoted)"


def plain(label: object) -> str:
    """Return a user's label so that Matplotlib does not read it as mathematics."""
    return str(label).replace("$", r"\$")


def day(date: object) -> str:
    """Return a date, or a numeric time, short enough for a title."""
    return date_label(round(date, 4) if isinstance(date, float) else date)


def time_axis(axes: Axes, dates: pd.Index) -> None:
    """Label the x axis with dates, or with years if time is numeric."""
    if not isinstance(dates, pd.DatetimeIndex):
        axes.set_xlabel("Time (years)")
        return
    locator = mdates.AutoDateLocator(minticks=3, maxticks=_MOST_TICKS)
    axes.xaxis.set_major_locator(locator)
    formatter = mdates.ConciseDateFormatter(locator)
    formatter.offset_formats[2] = "%Y"  # the ticks name the months already
    axes.xaxis.set_major_formatter(formatter)
    axes.set_xlabel("Date")


def label_ticks(axis: Axis, labels: Iterable[object], rotation: float = 0) -> None:
    """Name the positions 0, 1, ..., or as many of them as can be read."""
    names = [plain(label) for label in labels]
    stride = -(-len(names) // _MOST_TICKS)
    axis.set_ticks(range(0, len(names), stride), names[::stride], rotation=rotation)


def fan(axes: Axes, x: ArrayLike, draws: np.ndarray, color: str = "C0", name: str = "") -> None:
    """Draw the median and the 50% and 90% bands of (draws, x). A name replaces their legend."""
    lowest, low, median, high, highest = np.quantile(draws, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    x = np.asarray(x)
    axes.plot(x, median, "-" if len(x) > 1 else "o", color=color, lw=1.2, label=name or "median")
    for lower, upper, alpha, level in ((low, high, 0.35, "50%"), (lowest, highest, 0.18, "90%")):
        label = "" if name else f"{level} interval"
        if len(x) > 1:
            axes.fill_between(x, lower, upper, color=color, alpha=alpha, lw=0, label=label)
        else:
            axes.vlines(x, lower, upper, color=color, alpha=alpha, lw=8, label=label)
