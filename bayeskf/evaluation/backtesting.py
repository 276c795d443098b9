"""Rolling-origin forecasts, scored beside the no-change forecast of the same contract."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeskf.core.checks import one_of, tail_probability, whole_number
from bayeskf.core.model import Model
from bayeskf.core.weights import weighted_sums
from bayeskf.data import Panel
from bayeskf.data.grid import Grid, date_label
from bayeskf.evaluation import jobs, scoring
from bayeskf.evaluation.refit import first_held_out, observed_weights, refit
from bayeskf.exceptions import DataError, ModelError

_MEANS = {"squared_error": "mse", "crps": "crps", "log_score": "log_score", "covered": "coverage"}
_RIVAL = "no_change_"


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of `backtest`.

    Attributes
    ----------
    forecasts : DataFrame
        A row for each ``origin``, ``horizon`` and ``contract``: the ``date`` and what was
        ``observed``; the ``forecast`` mean with its ``lower`` and ``upper`` limits, and its
        ``squared_error``, ``crps``, ``log_score`` and ``covered``; the same again with the prefix
        ``no_change_``.
    scale : "log" or "price"
    level : float
        The nominal coverage of the intervals.
    failures : dict
        By first origin, why a refit failed. Its origins are missing from ``forecasts``.
    """

    forecasts: pd.DataFrame
    scale: str
    level: float
    failures: dict[str, str]

    def summary(self, by: str | list[str] = "horizon") -> pd.DataFrame:
        """Return the mean scores, each beside the no-change forecast's.

        Lower is better for ``mse`` and ``crps``, and higher for ``log_score``. ``mse_ratio`` is
        under 1 where the model wins. ``by`` names columns of `forecasts`, such as "contract".
        """
        names = {k + a: k + b for a, b in _MEANS.items() for k in ("", _RIVAL)}
        groups = self.forecasts.groupby(by)
        table = groups[list(names)].mean().rename(columns=names)
        table.insert(0, "n", groups.size())
        table.insert(3, "mse_ratio", table["mse"] / table[_RIVAL + "mse"])
        return table

    def __repr__(self) -> str:
        title = (
            f"Backtest from {self.forecasts['origin'].nunique()} origins, on the {self.scale} "
            f"scale, with {self.level:.0%} intervals; {len(self.failures)} refits failed"
        )
        return f"{title}\n{self.summary().to_string(float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        return self.summary().to_html(float_format="{:.4g}".format)


@dataclass(frozen=True)
class _Plan:
    model: Model
    method: str
    horizons: tuple[int, ...]
    window: int | None
    scale: str
    tail: float
    paths: int
    options: dict[str, Any]


def backtest(
    model: Model,
    panel: Panel,
    *,
    horizons: int | Iterable[int] = (1, 5, 20),
    start: Any = None,
    refit_every: int = 20,
    every: int = 1,
    window: int | None = None,
    method: str = "mle",
    level: float = 0.9,
    scale: str | None = None,
    paths: int = 2000,
    seed: Any = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Backtest:
    """Forecast from each of many origins, knowing no later price, and score the forecasts.

    The rival forecast is that each contract keeps its price, with the variance of a random walk
    fitted to the same past. A contract with no quote at the origin is scored for neither.

    Parameters
    ----------
    model : Model
    panel : Panel
    horizons : int or list of int
        In dates ahead.
    start : int or date, optional
        How many dates the first fit has, or the first date to predict. By default, three quarters.
    refit_every : int
        Dates between refits. In between, the states are updated and the parameters kept.
    every : int
        Dates between origins.
    window : int, optional
        Fit only this many of the latest dates. By default, all so far.
    method : "mle", "map" or "nuts"
        The first two forecast at the estimate, without its uncertainty.
    level : float
        The intervals' nominal coverage.
    scale : "log" or "price", optional
        By default, the model's own. A `Spread` model is scored on its spreads.
    paths : int
        Draws in each forecast.
    seed : int or Generator, optional
    executor : concurrent.futures.Executor or Dask client, optional
    progressbar : bool
    **options
        Passed to `mle`, `find_map` or `sample`.
    """
    one_of("method", method, "mle", "map", "nuts")
    one_of("scale", scale, None, "log", "price")
    observed = model.engine.prepare(panel).data.y
    scale = scale or ("log" if model.engine.log_scale else "price")
    if scale == "log" and not model.engine.log_scale and np.nanmin(observed) <= 0:
        raise DataError("scale='log' needs every observation to be positive. Use scale='price'.")
    ahead = [horizons] if not isinstance(horizons, Iterable) else horizons
    steps = tuple(sorted({whole_number("A horizon", h, 1) for h in ahead}))
    first = first_held_out(panel, start, 0.75)
    if not steps or first + steps[-1] > len(panel):
        raise ModelError(
            f"horizons must be 1 to {len(panel) - first}, the dates after start; got {steps}."
        )
    window = None if window is None else whole_number("window", window, 1)
    paths = whole_number("paths", paths, 10)
    plan = _Plan(model, method, steps, window, scale, tail_probability(level), paths, options)
    # An origin is counted by the dates known at it.
    origins = np.arange(first, len(panel) - steps[0] + 1, whole_number("every", every, 1))
    spell, seed_of = (
        (origins - first) // whole_number("refit_every", refit_every, 1),
        jobs.seeds(seed),
    )
    work = {}
    for known in (origins[spell == k] for k in np.unique(spell)):
        needed = panel.rows(0, known[-1] + steps[-1])
        work[date_label(panel.dates[known[0] - 1])] = plan, needed, known, seed_of(int(known[0]))
    done, failures = jobs.run(_spell, work, executor, progressbar, "backtest")
    jobs.report(failures, sum(not ok for _, ok in done.values()), len(work), "backtest")
    return Backtest(
        pd.concat([x for x, _ in done.values()], ignore_index=True), scale, level, failures
    )


def _spell(plan: _Plan, panel: Panel, origins: np.ndarray, seed: Any) -> tuple[pd.DataFrame, bool]:
    """Fit at the first origin, and forecast from each."""
    skipped = max(origins[0] - plan.window, 0) if plan.window else 0
    panel, origins = panel.rows(skipped, None), origins - skipped
    streams = np.random.default_rng(seed).spawn(1 + len(origins))
    fit = refit(plan.model, panel.rows(0, origins[0]), plan.method, streams[0], plan.options)
    chosen = fit.select_draws(plan.paths, 0, uncertain=False)
    grid, weights = panel.grid, observed_weights(plan.model, panel)

    def observe(prices: np.ndarray) -> np.ndarray:
        y = weighted_sums(weights.to_numpy(), prices)
        if plan.scale == "log" and np.any(y <= 0):
            raise ModelError(
                "A forecast reaches prices <= 0, which have no log. Use scale='price'."
            )
        return np.log(y) if plan.scale == "log" else y

    changes = observe(grid.prices[1:]) - observe(_same_contract(grid, np.arange(1, len(panel)), 1))
    rows = []
    for known, rng in zip(origins, streams[1:], strict=True):
        past, ahead = panel.rows(0, known), panel.rows(0, known + plan.horizons[-1])
        ahead = ahead.with_prices(
            np.where(np.arange(len(ahead))[:, None] < known, ahead.grid.prices, np.nan)
        )
        prices = plan.model.engine.forecast(past, ahead, chosen.values, chosen.count, rng)["price"]
        variance = pd.DataFrame(changes[: known - 1] ** 2).mean().to_numpy()
        for h in (h for h in plan.horizons if known + h <= len(panel)):
            row = known + h - 1
            y, rival = (
                observe(grid.prices[row]),
                observe(_same_contract(grid, np.array([row]), h)[0]),
            )
            kept = ~np.isnan(y + rival + variance)
            ours = scoring.of_draws(observe(prices[:, h - 1])[:, kept], y[kept], plan.tail)
            theirs = scoring.of_normal(rival[kept], np.sqrt(h * variance[kept]), y[kept], plan.tail)
            where = {"origin": grid.dates[known - 1], "horizon": h, "date": grid.dates[row]}
            columns = {**where, "contract": weights.index[kept], "observed": y[kept], **ours}
            rows.append(pd.DataFrame(columns | {_RIVAL + k: x for k, x in theirs.items()}))
    return pd.concat(rows, ignore_index=True), fit.converged


def _same_contract(grid: Grid, rows: np.ndarray, back: int) -> np.ndarray:
    """Return the prices, ``back`` dates earlier, of the contracts in these rows."""
    columns = np.tile(np.arange(grid.prices.shape[1]), (len(rows), 1))
    for k in range(back):
        columns = np.where(columns < 0, -1, grid.previous[rows[:, None] - k, columns])
    return np.where(columns < 0, np.nan, grid.prices[rows[:, None] - back, columns])
