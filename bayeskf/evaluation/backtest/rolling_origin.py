"""Rolling-origin forecasts, scored beside no-change forecasts of the same contracts."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeskf.books.book import Book, Levels
from bayeskf.core.arguments import Date
from bayeskf.core.checks import one_of, tail_probability, whole_number
from bayeskf.core.finite import checked_finite
from bayeskf.core.linked import Linked
from bayeskf.core.model import Model
from bayeskf.core.seeds import Seed
from bayeskf.core.sizes import draw_count
from bayeskf.data import Panel
from bayeskf.data.grid import date_label
from bayeskf.evaluation import jobs
from bayeskf.evaluation.backtest.all_columns import AllColumns
from bayeskf.evaluation.backtest.books import Books, rival_notes, summarised
from bayeskf.evaluation.backtest.hedges import Hedged, Hedges, hedge_table, hedged_profits
from bayeskf.evaluation.backtest.keys import codes_at
from bayeskf.evaluation.backtest.result import GARCH, Backtest
from bayeskf.evaluation.backtest.spells import Columns, Fitted, Plan, Spell, fit_run, forecast
from bayeskf.evaluation.backtest.targets import Spreads, Targets
from bayeskf.evaluation.refit import first_held_out
from bayeskf.exceptions import DataError, ModelError, listing, suggest, warn
from bayeskf.inference.diagnostics.fit_warnings import empty_column_warning, stale_warning
from bayeskf.inference.nuts import Settings

# Columns that `forecast` adds for the result's notes, and for telling spreads apart.
_MARKS = ["is_spread", "target", "without_garch", "from_draws", "unreliable", GARCH + "unreliable"]
# A maximum is searched for afresh after this many refits, or when this share of its dates is new.
_LONGEST_RUN, _NEW_SHARE = 8, 1 / 7
_ORIGINS_A_JOB = 20
_SEARCH_OPTIONS = "starts", "standard_errors"


def backtest(
    model: Model | Linked,
    panel: Panel | Mapping[str, Panel],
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
    books: Mapping[str, Book] | None = None,
    risk_levels: Levels = (0.95, 0.99),
    hedges: Mapping[str, Hedged] | None = None,
    regression_dates: int = 60,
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
    model : Model or Linked
    panel : Panel or dict of Panel
        Linked products are scored together, on the dates that they share. A key may then be a
        ``(product, key)``, in a list wherever ``spreads`` or ``hedges`` could take one alone.
    horizons : int or list of int
        In dates ahead.
    start : int or date, optional
        How many dates the first fit has, or the first date to predict. By default, three quarters.
    refit_every : int
        Dates between refits. In between, the states are updated and the parameters kept.
    every : int
        Dates between origins.
    window : int, optional
        Fit only this many of the latest dates. By default, all so far. Historical simulation and
        the hedges' regression keep their own histories.
    method : "mle", "map" or "nuts"
        The first two forecast at the estimate, without its uncertainty. A refit climbs from the
        last maximum. It searches afresh every eighth time, or once a seventh of its dates are new.
    level : float
        The intervals' nominal coverage. `Backtest.summary` gives the coverage at any others too.
    scale : "log" or "price", optional
        By default, the model's own. A `Spread` model is scored on its spreads.
    spreads : True, a pair of keys or a list of pairs, optional
        Score these calendar spreads too, in `Backtest.spreads`; True takes each contract less the
        next. On the log scale a spread is the difference of the two log prices. A key is read on
        the date that is predicted, so a label is a column and a code is one contract.
    books : dict of books, optional
        By name, books as for `risk`, such as ``{"long": {"CL03": 1000}}``, whose keys are read at
        each origin. Each book's value at risk is tested in `Backtest.books`, beside that of
        historical simulation.
    risk_levels : float or list of float
        Of those values at risk.
    hedges : dict of pairs, optional
        By name, a book and the contracts that hedge it, as for `hedge`, such as
        ``{"far": ({"CL06": 1000}, ["CL02", "CL04"])}``. Keys are read at each origin.
        `Backtest.hedges` scores the model's hedge beside one for one and a rolling regression.
    regression_dates : int
        How many of the latest one-step changes that regression takes.
    garch : bool
        Whether to run the GARCH-t rival.
    bekk : bool
        Whether to score the whole curve beside BEKK-t, in `Backtest.curve`.
    paths : int
        Draws in each forecast whose law is simulated.
    seed : int or Generator, optional
    executor : concurrent.futures.Executor or Dask client, optional
        By default, threads on all cores. A seed gives the same result on any.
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
    linked = model if isinstance(model, Linked) else None
    products, quotes, causes = _products(model, panel)
    model, own = max(products, key=lambda x: x[0].engine.traits.student)
    if linked and spreads is True:
        raise ModelError("Of linked products, name the pairs: spreads=[(key, key), ...].")
    one_of("method", method, "mle", "map", "nuts")
    one_of("scale", scale, None, "log", "price")
    one_of("garch", garch, True, False)
    one_of("bekk", bekk, True, False)
    if method != "nuts" and (unknown := [x for x in options if x not in _SEARCH_OPTIONS]):
        raise ModelError(
            f"backtest has no option {unknown[0]!r} for method={method!r}. "
            + suggest(unknown[0], _SEARCH_OPTIONS)
        )
    if method == "nuts":
        Settings.checked(**options)
    observed = model.engine.prepare(own).data.y
    scale = scale or ("log" if model.engine.traits.log_scale else "price")
    if scale == "log" and not model.engine.traits.log_scale and np.nanmin(observed) <= 0:
        raise DataError("scale='log' needs every observation to be positive. Use scale='price'.")
    ahead = [horizons] if not isinstance(horizons, Iterable) else horizons
    steps = tuple(sorted({whole_number("A horizon", h, 1) for h in ahead}))
    first = first_held_out(own, start, 0.75)
    if not steps or first + steps[-1] > len(quotes):
        raise ModelError(
            f"horizons must be 1 to {len(quotes) - first}, the dates after start; got {steps}."
        )
    window = None if window is None else whole_number("window", window, 1)
    paths = draw_count("paths", paths, 10, 4 * len(steps) * quotes.shape[1])
    targets = Targets.of(model, quotes, scale, spreads, first)
    held = (
        None if books is None else Books.of(model.engine, quotes, books, risk_levels, paths, first)
    )
    hedged = (
        None if hedges is None else Hedges.of(model.engine, quotes, hedges, regression_dates, first)
    )
    scored = np.array(steps), targets, held, hedged
    plan = Plan(
        model, linked, method, *scored, tail_probability(level), paths, garch, bekk, options
    )
    # An origin is counted by the dates known at it.
    origins = np.arange(first, len(quotes) - steps[0] + 1, whole_number("every", every, 1))
    spell = (origins - first) // whole_number("refit_every", refit_every, 1)
    seed_of = jobs.seeds(seed)
    for each, prices in products:
        fitted_first = prices.rows(max(first - window, 0) if window else 0, first)
        causes += stale_warning(prices) + empty_column_warning(each.engine, fitted_first)
    warn(*causes)
    groups = [origins[spell == k] for k in np.unique(spell)]
    with jobs.workers(executor, threads=method != "nuts") as pool:
        fits, failures = _fits(plan, quotes, groups, window, seed_of, pool, progressbar)
    work = {}
    for known in (x for x in groups if _label(quotes, x[0]) in fits):
        for some in np.array_split(known, -(-len(known) // _ORIGINS_A_JOB)):
            part = _spell(plan, quotes, known[0], some, window, seed_of)
            fitted = known[0] - some[0] + part.origins[0]
            work[_label(quotes, some[0])] = plan, fits[_label(quotes, known[0])], fitted, part
    with jobs.workers(executor) as pool:
        done, later = jobs.run(forecast, work, pool, progressbar, "backtest")
    failures |= later
    jobs.report(failures, sum(not x.converged for x in fits.values()), len(groups), "backtest")
    if not (parts := [part for x, _ in done.values() for part in x]):
        raise DataError("Nothing can be scored: no contract is quoted at an origin and after it.")
    rows = _stacked(parts)
    checked_finite(rows[["forecast", "lower", "upper"]].to_xarray(), own)
    if _has_no_mean(plan):
        rows["crps"] = np.nan
    rows = _with_codes(rows, targets.codes(quotes, rows["date"], rows["target"].to_numpy()))
    name = model.engine.rules.quote_name(own)

    def result(kept: pd.DataFrame, described: pd.DataFrame, spreads: Backtest | None) -> Backtest:
        forecasts = kept.drop(columns=_MARKS, errors="ignore").reset_index(drop=True)
        notes = *causes, *_notes(plan, described)
        return Backtest(forecasts, scale, level, failures, notes, spreads, name)

    calendar, has_spreads = rows[rows["is_spread"]], len(targets.weights) > targets.observed
    of_spreads = result(calendar, calendar, None) if has_spreads else None
    found = result(rows[~rows["is_spread"]], rows, of_spreads)
    possible = int(np.sum(origins[:, None] + plan.horizons <= len(quotes)))
    if held:
        found = _with_books(found, held, [x for _, some in done.values() for x in some], possible)
    if hedged:
        positions = [x for fit in fits.values() for x in fit.positions]
        found = _with_hedges(found, hedged, quotes, positions, possible)
    if not bekk:
        return found
    needs = "a date with no roll, and every contract quoted on it and on the date before"
    if not (curves := [x.curve for x in fits.values() if x.curve]):
        missing = f"The whole curve is not scored. BEKK-t needs {needs}, and 30 more such dates to"
        return replace(found, notes=(*found.notes, f"{missing} fit than there are contracts."))
    curve = _stacked(curves)
    checked_finite(curve.filter(like="log_score").to_xarray(), own)
    count = f"{len(curve):,} of {len(origins):,} origins are scored: BEKK-t needs {needs}."
    notes = *causes, *[count] * (len(curve) < len(origins))
    return replace(found, curve=Backtest(curve, scale, level, failures, notes, quote_name=name))


def _products(
    model: Model | Linked, panel: Any
) -> tuple[list[tuple[Model, Panel]], Any, list[str]]:
    """Return each product's model and panel, all the columns to score, and any note of dates."""
    if isinstance(model, Linked):
        shared, notes = model._shared(panel)
        return [model._part(name, shared) for name in shared], AllColumns(shared), notes
    model.engine.traits.require_no_leaders()
    return [(model, panel)], panel, []


def _label(panel: Panel, known: int) -> str:
    return date_label(panel.dates[known - 1])


def _spell(
    plan: Plan, panel: Panel, fitted: int, known: np.ndarray, window: int | None, seed_of: Callable
) -> Spell:
    """Return some origins with the dates that they need, given the origin of their fit."""
    skipped = max(fitted - window, 0) if window else 0
    needed = panel.rows(skipped, known[-1] + plan.horizons[-1])
    return Spell(needed, known - skipped, seed_of(int(known[0])))


def _fits(
    plan: Plan,
    panel: Panel,
    groups: list[np.ndarray],
    window: int | None,
    seed_of: Callable,
    executor: Executor | None,
    progressbar: bool,
) -> tuple[dict[str, Fitted], dict[str, str]]:
    """Return the fit of each group of origins, and the failures, by first origin."""
    runs, searched = list[dict[str, Spell]](), -np.inf
    for known in groups:
        spell = _spell(plan, panel, known[0], known, window, seed_of)
        stale = known[0] - searched >= _NEW_SHARE * spell.origins[0]
        if stale or plan.method == "nuts" or len(runs[-1]) == _LONGEST_RUN:
            runs.append({})
            searched = known[0]
        runs[-1][_label(panel, known[0])] = spell
    work = {k: (plan, run) for k, run in enumerate(runs)}
    done, lost = jobs.run(fit_run, work, executor, progressbar, "backtest's fits")
    found = {key: lost.get(k) or done[k][key] for k, run in enumerate(runs) for key in run}
    failures = {key: x for key, x in found.items() if isinstance(x, str)}
    if len(failures) == len(found):
        first = next(iter(failures.values()))
        raise ModelError(f"Every fit of the backtest failed. The first: {first}")
    return {key: x for key, x in found.items() if not isinstance(x, str)}, failures


def _with_books(found: Backtest, books: Books, parts: list[Columns], possible: int) -> Backtest:
    rows = _stacked(parts) if parts else pd.DataFrame({"book": []})
    needs = "every contract must be quoted at the origin and at the horizon"
    counts = {name: np.sum(rows["book"] == name) // len(books.levels) for name in books.holdings}
    notes = [
        f"The book {name!r} is scored in {count:,} of {possible:,} forecasts: {needs}."
        for name, count in counts.items()
        if count < possible
    ]
    if parts:
        notes += rival_notes(rows)
        found = replace(found, books=summarised(rows), book_forecasts=rows)
    return replace(found, notes=(*found.notes, *notes))


def _with_hedges(
    found: Backtest, hedges: Hedges, panel: Panel, parts: list[Columns], possible: int
) -> Backtest:
    profits = pd.DataFrame({"hedge": []})
    if parts:
        rows, order = _stacked(parts), {name: k for k, name in enumerate(hedges.holdings)}
        rows = rows.iloc[np.lexsort([rows["origin"], rows["horizon"], rows["hedge"].map(order)])]
        rows = _with_codes(rows, codes_at(panel, rows["origin"], rows["column"].to_numpy()))
        profits = hedged_profits(rows)
        positions = rows.drop(columns=["column", "unhedged_profit"]).reset_index(drop=True)
        found = replace(
            found, hedges=hedge_table(profits), hedge_forecasts=profits, hedge_positions=positions
        )
    notes = [
        f"The hedge {name!r} is scored in {count:,} of {possible:,} forecasts, the same for every "
        "method: each contract must be quoted at the origin and at the horizon, and the regression "
        f"needs {hedges.dates:,} earlier changes."
        for name in hedges.holdings
        if (count := np.sum(profits["hedge"] == name)) < possible
    ]
    return replace(found, notes=(*found.notes, *notes))


def _with_codes(rows: pd.DataFrame, codes: np.ndarray) -> pd.DataFrame:
    return rows.assign(code=codes) if any(codes) else rows


def _has_no_mean(plan: Plan) -> bool:
    return plan.targets.scale == "price" and not plan.model.engine.traits.price_has_mean


def _stacked(parts: list[Columns]) -> pd.DataFrame:
    return pd.DataFrame({name: np.concatenate([x[name] for x in parts]) for name in parts[0]})


def _notes(plan: Plan, rows: pd.DataFrame) -> tuple[str, ...]:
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
    if _has_no_mean(plan):
        notes.append(
            "A price has no mean under this model, so the point forecast is the median. Its CRPS "
            "is infinite, and is left blank: use scale='log' for that."
        )
    lags = engine.traits.covariate_lags
    if needed := [name for name, lag in lags.items() if lag < plan.horizons[-1]]:
        notes.append(
            f"Each forecast holds {listing(map(repr, needed))} at the value known at its origin."
        )
    if count := rows["without_garch"].sum():
        notes.append(
            f"GARCH-t could not be fitted for {count:,} of {len(rows):,} forecasts, as on too "
            "short a past. There it is the plain no-change forecast."
        )
    if count := rows.filter(like="log_score").isna().any(axis=1).sum():
        notes.append(
            f"{count:,} of {len(rows):,} forecasts lack a score, as no change does where a price "
            "has never moved. A mean that would leave them out is blank, since it would be over "
            "other dates than the rest."
        )
    return tuple(notes)
