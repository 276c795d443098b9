"""Rolling-origin forecasts, scored beside no-change forecasts of the same contracts."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeskf.core.arguments import Date
from bayeskf.core.checks import one_of, tail_probability, whole_number
from bayeskf.core.finite import checked_finite
from bayeskf.core.model import Model
from bayeskf.core.seeds import Seed, generator
from bayeskf.data import Panel
from bayeskf.data.grid import date_label
from bayeskf.evaluation import jobs
from bayeskf.evaluation.backtest import garch as garch_t
from bayeskf.evaluation.backtest import scoring
from bayeskf.evaluation.backtest.result import GARCH, NO_CHANGE, Backtest
from bayeskf.evaluation.backtest.targets import Prediction, Spreads, Targets, hold_covariates
from bayeskf.evaluation.backtest.whole_curve import curve_scores
from bayeskf.evaluation.refit import first_held_out, refit
from bayeskf.exceptions import DataError, ModelError, listing, warn
from bayeskf.inference.diagnostics.fit_warnings import empty_column_warning, stale_warning

# Columns that `_spell` adds for the result's notes, and for telling spreads apart.
_MARKS = ["is_spread", "without_garch", "from_draws", "unreliable", GARCH + "unreliable"]


@dataclass(frozen=True)
class _Plan:
    model: Model
    method: str
    horizons: tuple[int, ...]
    targets: Targets
    tail: float
    paths: int
    bekk: bool
    options: Mapping[str, object]

    @property
    def has_no_mean(self) -> bool:
        return self.targets.scale == "price" and not self.model.engine.traits.price_has_mean


class _Spell(NamedTuple):
    """What one fit gives: columns for each origin and horizon, and those of the whole curve."""

    forecasts: list[dict[str, np.ndarray]]
    curve: dict[str, np.ndarray] | None
    converged: bool


def backtest(
    model: Model,
    panel: Panel,
    *,
    horizons: int | Iterable[int] = (1, 5, 20),
    start: Date | None = None,
    refit_every: int = 20,
    every: int = 1,
    window: int | None = None,
    method: str = "mle",
    level: float = 0.9,
    scale: str | None = None,
    spreads: Spreads = None,
    garch: bool = True,
    bekk: bool = True,
    paths: int = 2000,
    seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    **options: object,
) -> Backtest:
    """Forecast from each of many origins, knowing no later price, and score the forecasts.

    The model is scored by its own predictive law. Two rivals forecast that each contract keeps its
    price: one with the normal law of a random walk fitted to the same past, and the other with a
    GARCH-t variance. A contract with no quote at the origin is scored for none of them. The third
    rival, BEKK-t, forecasts the next date's whole curve. Covariates are held at the values known at
    the origin.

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
        The intervals' nominal coverage. `Backtest.summary` gives the coverage at any others too.
    scale : "log" or "price", optional
        By default, the model's own. A `Spread` model is scored on its spreads.
    spreads : True, a pair of contract labels or a list of pairs, optional
        Score these calendar spreads too, in `Backtest.spreads`; True takes each contract less the
        next. On the log scale a spread is the difference of the two log prices.
    garch : bool
        Whether to run the GARCH-t rival, which needs the extra ``garch``.
    bekk : bool
        Whether to score the whole curve beside BEKK-t, in `Backtest.curve`.
    paths : int
        Draws in each forecast whose law is simulated.
    seed : int or Generator, optional
    executor : concurrent.futures.Executor or Dask client, optional
    progressbar : bool
    **options
        Passed to `mle`, `find_map` or `sample`.

    Returns
    -------
    Backtest

    Examples
    --------
    >>> print(bk.backtest(model, panel, horizons=[1, 5], every=20, refit_every=200))
    """
    one_of("method", method, "mle", "map", "nuts")
    one_of("scale", scale, None, "log", "price")
    one_of("garch", garch, True, False)
    one_of("bekk", bekk, True, False)
    observed = model.engine.prepare(panel).data.y
    scale = scale or ("log" if model.engine.traits.log_scale else "price")
    if scale == "log" and not model.engine.traits.log_scale and np.nanmin(observed) <= 0:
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
    targets = Targets.of(model, panel, scale, spreads)
    plan = _Plan(model, method, steps, targets, tail_probability(level), paths, bekk, options)
    # An origin is counted by the dates known at it.
    origins = np.arange(first, len(panel) - steps[0] + 1, whole_number("every", every, 1))
    spell = (origins - first) // whole_number("refit_every", refit_every, 1)
    seed_of = jobs.seeds(seed)
    fitted_first = panel.rows(max(first - window, 0) if window else 0, first)
    causes = stale_warning(panel) + empty_column_warning(model.engine, fitted_first)
    warn(*causes)
    spells = {}
    for known in (origins[spell == k] for k in np.unique(spell)):
        skipped = max(known[0] - window, 0) if window else 0
        needed = panel.rows(skipped, known[-1] + steps[-1])
        origin = date_label(panel.dates[known[0] - 1])
        spells[origin] = needed, known - skipped, seed_of(int(known[0]))
    rivals = {}
    if garch and garch_t.available():  # on this thread, for the sake of the warning filters
        pasts = {k: (targets, part.rows(0, known[0])) for k, (part, known, _) in spells.items()}
        rivals = jobs.run(_fit_garch, pasts, None, progressbar, "GARCH-t rival")[0]
    unfitted = garch_t.Garch(*np.full((5, len(targets.weights)), np.nan)) if rivals else None
    work = {key: (plan, rivals.get(key, unfitted), *x) for key, x in spells.items()}
    done, failures = jobs.run(_spell, work, executor, progressbar, "backtest")
    jobs.report(failures, sum(not x.converged for x in done.values()), len(work), "backtest")
    if not (parts := [part for x in done.values() for part in x.forecasts]):
        raise DataError("Nothing can be scored: no contract is quoted at an origin and after it.")
    rows = _stacked(parts)
    checked_finite(rows[["forecast", "lower", "upper"]].to_xarray(), panel)
    if plan.has_no_mean:
        rows["crps"] = np.nan
    name = model.engine.rules.quote_name(panel)

    def result(kept: pd.DataFrame, described: pd.DataFrame, spreads: Backtest | None) -> Backtest:
        forecasts = kept.drop(columns=_MARKS, errors="ignore").reset_index(drop=True)
        notes = *causes, *_notes(plan, described, garch)
        return Backtest(forecasts, scale, level, failures, notes, spreads, name)

    calendar, has_spreads = rows[rows["is_spread"]], len(targets.weights) > targets.observed
    of_spreads = result(calendar, calendar, None) if has_spreads else None
    found = result(rows[~rows["is_spread"]], rows, of_spreads)
    if not bekk:
        return found
    needs = "a date with no roll, and every contract quoted on it and on the date before"
    if not (curves := [x.curve for x in done.values() if x.curve]):
        missing = f"The whole curve is not scored. BEKK-t needs {needs}, and 30 more such dates to"
        return replace(found, notes=(*found.notes, f"{missing} fit than there are contracts."))
    curve = _stacked(curves)
    checked_finite(curve.filter(like="log_score").to_xarray(), panel)
    scored = f"{len(curve):,} of {len(origins):,} origins are scored: BEKK-t needs {needs}."
    notes = *causes, *[scored] * (len(curve) < len(origins))
    return replace(found, curve=Backtest(curve, scale, level, failures, notes, quote_name=name))


def _stacked(parts: list[dict[str, np.ndarray]]) -> pd.DataFrame:
    return pd.DataFrame({name: np.concatenate([x[name] for x in parts]) for name in parts[0]})


def _notes(plan: _Plan, rows: pd.DataFrame, garch: bool) -> tuple[str, ...]:
    notes, engine = [], plan.model.engine
    if (drawn := rows["from_draws"]).any():
        which = "" if drawn.all() else f" of {listing(rows['contract'][drawn].unique())}"
        notes.append(
            f"The model's log scores{which} are approximate: they are of a kernel density of "
            f"{plan.paths:,} draws, with normal tails."
        )
    for who, mark in (("the model", "unreliable"), ("GARCH-t", GARCH + "unreliable")):
        if mark in rows and len(doubtful := rows[rows[mark]]):
            dates = listing(map(date_label, doubtful["date"].drop_duplicates().sort_values()), 3)
            notes.append(
                f"{len(doubtful):,} of {len(rows):,} log scores of {who} are not reliable, and are "
                f"probably too low: on {dates} the outcome lay beyond nearly all simulated paths."
            )
    if plan.has_no_mean:
        notes.append(
            "A price has no mean under this model, so the point forecast is the median. Its CRPS "
            "is infinite, and is left blank: use scale='log' for that."
        )
    lags = engine.traits.covariate_lags
    if needed := [name for name, lag in lags.items() if lag < plan.horizons[-1]]:
        notes.append(
            f"Each forecast holds {listing(map(repr, needed))} at the value known at its origin."
        )
    if garch and GARCH + "crps" not in rows:
        notes.append(
            "For a second rival, no change with a GARCH-t variance, install the extra 'garch': "
            "pip install 'bayeskf[garch]'."
        )
    if count := rows["without_garch"].sum():
        notes.append(
            f"GARCH-t could not be fitted for {count:,} of {len(rows):,} forecasts, as on too "
            "short a past. There it is the plain no-change forecast."
        )
    return tuple(notes)


def _fit_garch(targets: Targets, past: Panel) -> garch_t.Garch:
    return garch_t.estimate(targets.changes(past.grid))


def _as_known(panel: Panel, known: int, steps: int) -> Panel:
    """Return the dates up to a horizon, with no price or covariate from after the origin."""
    ahead = panel.rows(0, known + steps)
    prices = np.where(np.arange(len(ahead))[:, None] < known, ahead.grid.prices, np.nan)
    return hold_covariates(ahead.with_prices(prices), known)


def _spell(
    plan: _Plan, rival: garch_t.Garch | None, panel: Panel, origins: np.ndarray, seed: Seed
) -> _Spell:
    """Fit at the first origin, and forecast from each."""
    rng = generator(seed)
    streams = rng.spawn(1 + len(origins))
    fit = refit(plan.model, panel.rows(0, origins[0]), plan.method, streams[0], plan.options)
    chosen = fit.select_draws(plan.paths, 0, uncertain=False)
    targets, grid = plan.targets, panel.grid
    changes, rows = targets.changes(grid), []
    simulator = rival and garch_t.Paths(rival, plan.horizons[-1], rng)
    for known, stream in zip(origins, streams[1:], strict=True):
        past, ahead = panel.rows(0, known), _as_known(panel, known, plan.horizons[-1])
        prediction = Prediction(plan.model.engine, past, ahead, chosen, targets, stream)
        variance = pd.DataFrame(changes[: known - 1] ** 2).mean().to_numpy()
        if rival and simulator:
            paths = simulator.ahead(garch_t.updated(rival, changes[origins[0] - 1 : known - 1]))
        for h in (h for h in plan.horizons if known + h <= len(panel)):
            row = known + h - 1
            y = targets.values(grid.prices[row])
            current = targets.earlier(grid, np.array([row]), h)[0]
            if not len(cells := np.flatnonzero(~np.isnan(y + current + variance))):
                continue
            ours = prediction.scores(h, cells, y[cells], plan.tail)
            plain = scoring.of_normal(current, np.sqrt(h * variance), y, plan.tail)
            columns = {
                "origin": grid.dates.to_numpy()[known - 1].repeat(len(cells)),
                "horizon": np.full(len(cells), h),
                "date": grid.dates.to_numpy()[row].repeat(len(cells)),
                "contract": targets.weights.index.to_numpy(object)[cells],
                "observed": y[cells],
                **ours,
                **{NO_CHANGE + name: x[cells] for name, x in plain.items()},
            }
            unfitted = np.isnan(rival.dof) if rival else np.zeros(len(y), bool)
            if rival:
                theirs = garch_t.scores(paths, rival.dof, h, current, y, plan.tail)
                plain["unreliable"] = np.zeros(len(y), bool)
                columns |= {
                    GARCH + k: np.where(unfitted, plain[k], x)[cells] for k, x in theirs.items()
                }
            marks = {"is_spread": cells >= targets.observed, "without_garch": unfitted[cells]}
            rows.append(columns | marks)
    engine = plan.model.engine
    curve = curve_scores(engine, chosen.values, targets, panel, origins) if plan.bekk else None
    return _Spell(rows, curve, fit.converged)
