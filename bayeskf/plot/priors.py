"""What the priors imply, before any fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from bayeskf.core.cells import first_quoted
from bayeskf.core.model import Model
from bayeskf.core.pymc_model import OBSERVED as Y
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel
from bayeskf.exceptions import DataError, ModelError, warn
from bayeskf.plot.canvas import OBSERVED, as_quoted, fan, new_figure, plain, time_axis
from bayeskf.plot.fits import SEED, affordable_draws, pooled

_PATHS = 5
_LARGEST = 1e150  # so that an overflow stays in the tail, and quantiles stay finite


def prior_predictive(
    model: Model, panel: Panel, *, draws: int | None = None, seed: Seed = SEED
) -> Figure:
    """Draw the prices that the priors imply, against the panel's nearest and farthest columns.

    Each simulated panel keeps the first date's quotes, and runs on at one draw from the prior. For
    a model of log prices the axis is logarithmic, and is marked in prices. A `Spread` model gives
    its spreads.

    Parameters
    ----------
    model : Model
    panel : Panel
    draws : int, optional
        By default 400, or fewer for a large panel.
    seed : int or Generator

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bk.plot.prior_predictive(model, panel, draws=100)
    """
    if not isinstance(model, Model):
        raise ModelError(
            "plot.prior_predictive needs a model, such as bk.SchwartzSmith() or fit.model, not a "
            f"{type(model).__name__}."
        )
    engine = model.engine
    prepared, logs = engine.prepare(panel), engine.traits.log_scale
    y = prepared.data.y
    later = ~np.isnan(y[first_quoted(y) + 1 :])
    if not len(columns := np.flatnonzero(later.any(axis=0))):
        raise DataError("There is no quote after the first date's, so nothing to simulate.")
    count = affordable_draws(y.size) if draws is None else draws
    drawn = pooled(model.prior_predictive(panel, draws=count, seed=seed)["prior_predictive"][Y])
    whole = engine.observed_spreads(panel.contracts) is None
    columns = np.unique(columns[[0, -1]])
    figure = new_figure(9, 4)
    row = figure.subplots(1, len(columns), sharey=True, squeeze=False)[0]
    for axes, column in zip(row, columns, strict=True):
        quoted = ~np.isnan(y[:, column])
        paths = _defined(drawn[:, quoted, column], str(prepared.columns[column]))
        with np.errstate(over="ignore"):
            paths, observed = (np.exp(x) if logs else x for x in (paths, y[quoted, column]))
        paths = paths.clip(1 / _LARGEST if logs else -_LARGEST, _LARGEST)
        fan(axes, panel.dates[quoted], paths)
        axes.plot(panel.dates[quoted], observed, color=OBSERVED, lw=1, label="observed")
        lines = axes.plot(panel.dates[quoted], paths[:_PATHS].T, "C1", lw=0.4, zorder=1.5)
        lines[0].set_label("simulated paths")
        axes.set_title(plain(prepared.columns[column]))
        time_axis(axes, panel.dates)
    _limit(list(row), logs)
    row[0].set_ylabel(as_quoted(engine.rules.quote_name(panel) if whole else "spread"))
    figure.suptitle("Simulated from the prior")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def _defined(paths: np.ndarray, name: str) -> np.ndarray:
    """Return the paths that are numbers throughout, and warn of the others."""
    lost = np.isnan(paths).any(axis=1)
    if lost.all():
        raise ModelError(f"Every simulated path of {name} overflowed. Use firmer priors.")
    if lost.any():
        warn(
            f"{lost.sum()} of {len(lost)} simulated paths of {name} overflowed and are left out, "
            "so the bands are narrower than the prior's."
        )
    return paths[~lost]


def _limit(row: list[Axes], logs: bool) -> None:
    """Fit the shared axis to the bands and the quotes, and not to one wild path."""
    bands = [np.asarray(x.get_paths()[0].vertices)[:, 1] for axes in row for x in axes.collections]
    shown = np.concatenate([*bands, *(axes.lines[1].get_ydata() for axes in row)])
    low, high = (np.log(x) if logs else x for x in (shown.min(), shown.max()))
    ends = np.array([low, high]) + 0.05 * (high - low) * np.array([-1, 1])
    row[0].set_ylim(np.exp(ends) if logs else ends)
    if logs:
        row[0].set_yscale("log")
        row[0].yaxis.set_major_formatter("{x:,g}")
        row[0].yaxis.set_minor_formatter(_Plain(minor_thresholds=(2, 0.5)))


class _Plain(LogFormatter):
    """Labels the minor ticks that Matplotlib would, but with no powers of ten."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:,g}"
