"""Where a book's losses broke its value at risk."""

from matplotlib.figure import Figure

from bayeskf.core.checks import one_of
from bayeskf.evaluation.backtest.result import HISTORICAL, Backtest
from bayeskf.exceptions import ModelError
from bayeskf.plot.canvas import OBSERVED, new_figure, plain, time_axis


def books(result: Backtest, *, horizon: int | None = None, level: float | None = None) -> Figure:
    """Draw each book's profits against its value at risk, and that of historical simulation.

    Parameters
    ----------
    result : Backtest
        Of `backtest` with ``books=``.
    horizon : int, optional
        By default, the shortest.
    level : float, optional
        By default, the highest.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> books = {"long": {"CL03": 1000}}
    >>> result = bk.backtest(model, panel, horizons=1, refit_every=50, books=books)
    >>> bk.plot.books(result, level=0.95)
    """
    if not isinstance(result, Backtest) or result.books is None or result.book_forecasts is None:
        raise ModelError("plot.books needs a result of bk.backtest(..., books=...).")
    rows = result.book_forecasts
    horizons, levels = (sorted(set(rows[name].tolist())) for name in ("horizon", "level"))
    one_of("horizon", horizon := horizons[0] if horizon is None else horizon, *horizons)
    if (level := levels[-1] if level is None else level) not in levels:
        raise ModelError(f"level must be {' or '.join(map(str, levels))}, not {level!r}.")
    groups = rows[(rows["horizon"] == horizon) & (rows["level"] == level)].groupby(
        "book", sort=False
    )
    figure = new_figure(9, 1.2 + 2.2 * len(groups))
    column = figure.subplots(len(groups), sharex=True, squeeze=False)[:, 0]
    for axes, (name, own) in zip(column, groups, strict=True):
        own, line = own.set_index("date"), result.books.loc[name, horizon, level]
        axes.plot(own["profit"], ".", color=OBSERVED, alpha=0.5, ms=3, label="profit")
        axes.plot(-own["value_at_risk"], color="C0", lw=1.2, label="model")
        axes.plot(-own[HISTORICAL + "value_at_risk"], "C2--", lw=1, label="historical simulation")
        broken = own["profit"][own["profit"] < -own["value_at_risk"]]
        axes.scatter(
            broken.index, broken, 22, "C3", marker="x", zorder=3, label="break of the model's"
        )
        title = f"{plain(name)}: {line['rate']:.1%} broken (Kupiec's p = {line['kupiec_p']:.2g})"
        if line[HISTORICAL + "n"]:
            title += f"; historical simulation {line[HISTORICAL + 'rate']:.1%}"
        axes.set_title(title, fontsize="medium")
        axes.set_ylabel("Profit")
    time_axis(axes, own.index)
    figure.suptitle(f"{100 * level:g}% value at risk, {horizon} date{'s' * (horizon > 1)} ahead")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
