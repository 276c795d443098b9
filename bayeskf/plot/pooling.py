"""What a hierarchy does to each panel's parameters."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayeskf.exceptions import ModelError, suggest
from bayeskf.inference.quantities import Quantity, as_columns
from bayeskf.inference.results.pooled import PooledPosterior
from bayeskf.inference.results.posterior import Posterior
from bayeskf.plot.canvas import OBSERVED, new_figure, plain, require_axes, single_axes

_ACROSS, _APART = 3, 0.14
_LOG_RANGE = 20  # the ratio of positive values beyond which a plain axis hides the small ones


def shrinkage(
    fit: PooledPosterior,
    name: str | None = None,
    *,
    alone: Mapping[str, Posterior] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw each panel's shared parameters, alone and pooled, with 50% and 90% intervals.

    The band is the 90% interval of the population's centre.

    Parameters
    ----------
    fit : PooledPosterior
    name : str, optional
        One shared parameter, or one entry of it. By default, all.
    alone : dict of Posterior, optional
        Each panel's separate fit. By default the normal approximation at its mode stands for it,
        which lies a little to one side of a skewed posterior.
    ax : matplotlib.axes.Axes, optional
        Where to draw a single number, in place of a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bk.plot.shrinkage(pooled, "kappa")
    """
    if not isinstance(fit, PooledPosterior):
        raise ModelError(
            f"plot.shrinkage needs a result of bk.sample for a bk.Pooled model, not a "
            f"{type(fit).__name__}."
        )
    require_axes(ax)
    for key, own in fit.items() if alone is not None else ():
        other = alone.get(key) if isinstance(alone, Mapping) else None
        if not isinstance(other, Posterior) or (other.model, other.panel) != (own.model, own.panel):
            raise ModelError(f"alone[{key!r}] must be bk.sample's fit of the same model and panel.")
    every = [str(x) for x in fit._alone["label"].to_numpy()]
    if not (labels := [x for x in every if name in (None, x, x.partition("[")[0])]):
        raise ModelError(f"{name!r} is not pooled. {suggest(name, every)}")
    height = 1.3 + 0.5 * len(fit)
    if len(labels) == 1:
        figure, *cells = single_axes(ax, 6, height + 0.3)
    elif ax is None:
        rows, columns = -(-len(labels) // _ACROSS), min(len(labels), _ACROSS)
        figure = new_figure(3.6 * columns, height * rows)
        cells = [figure.add_subplot(rows, columns, k + 1) for k in range(len(labels))]
    else:
        raise ModelError(f"One ax holds one number, so pass name=. {suggest(name, labels)}")
    for axes, label in zip(cells, labels, strict=True):
        _draw(axes, fit, label, alone)
    if ax is None:
        figure.legend(*cells[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    else:
        ax.legend(fontsize="small")
    return figure


def _draw(
    axes: Axes, fit: PooledPosterior, label: str, separate: Mapping[str, Posterior] | None
) -> None:
    def quantiles(listed: list[Quantity], wanted: str) -> np.ndarray:
        labels, draws = as_columns(listed)
        return np.quantile(draws[:, labels.index(wanted)], fit._alone["quantile"].to_numpy())

    name, *entry = label.partition("[")
    centre = quantiles(
        fit._quantities, "".join([name, "_centre" * (name in fit.model.partial), *entry])
    )
    axes.axvspan(centre[0], centre[-1], color="C0", alpha=0.12, lw=0, label="centre")
    axes.axvline(centre[2], color="C0", lw=0.8, ls="--")
    alone, first = fit._alone.sel(label=label).to_numpy(), "alone (approximate)"
    if separate:
        alone, first = np.array([quantiles(separate[x]._quantities, label) for x in fit]), "alone"
    pooled = np.array([quantiles(x._quantities, label) for x in fit.values()])
    for kind, table, color, side in (first, alone, OBSERVED, -1), ("pooled", pooled, "C0", 1):
        y = np.arange(len(fit)) + side * _APART
        axes.hlines(y, table[:, 0], table[:, 4], color=color, lw=1)
        axes.hlines(y, table[:, 1], table[:, 3], color=color, lw=3)
        axes.plot(table[:, 2], y, "o", color=color, mfc="white", markersize=5, label=kind)
    if 0 < _LOG_RANGE * min(alone.min(), pooled.min(), centre[0]) < pooled.max():
        axes.set_xscale("log")
    axes.set_yticks(range(len(fit)), [plain(x) for x in fit])
    axes.set(title="Shrinkage", xlabel=plain(label), ylim=(len(fit) - 0.5, -0.5))
