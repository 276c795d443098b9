"""A backtest's jobs: the fits of a run of spells, and the forecasts from some origins of one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeskf.core.linked import Linked
from bayeskf.core.model import Model
from bayeskf.core.seeds import Seed, generator
from bayeskf.data import Panel
from bayeskf.evaluation import jobs
from bayeskf.evaluation.backtest import garch, linked, scoring
from bayeskf.evaluation.backtest.books import Books
from bayeskf.evaluation.backtest.covariances import covariances
from bayeskf.evaluation.backtest.hedges import DRAWS, Hedges
from bayeskf.evaluation.backtest.result import GARCH, NO_CHANGE
from bayeskf.evaluation.backtest.targets import Targets, predictions
from bayeskf.evaluation.backtest.whole_curve import curve_scores, model_scores
from bayeskf.evaluation.refit import refit
from bayeskf.inference.results.estimate import Estimate
from bayeskf.inference.results.linked import LinkedFit
from bayeskf.inference.results.posterior import Posterior
from bayeskf.inference.results.selection import Selection

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Plan:
    """What all the jobs share."""

    model: Model  # of linked products, the one whose prices have the heaviest tails
    linked: Linked | None
    method: str
    horizons: np.ndarray
    targets: Targets
    books: Books | None
    hedges: Hedges | None
    tail: float
    paths: int
    garch: bool
    bekk: bool
    options: Mapping[str, object]


class Spell(NamedTuple):
    """The origins that share a fit, each counted by the dates of this panel that it knows."""

    panel: Panel
    origins: np.ndarray
    seed: Seed


class Fitted(NamedTuple):
    """The model and its rivals at a spell's first origin, the curve's scores and the hedges."""

    chosen: Selection
    joint: LinkedFit | None
    converged: bool
    garch: garch.Garch | None
    curve: Columns | None
    positions: list[Columns]


def fit_run(plan: Plan, run: dict[str, Spell]) -> dict[str, Fitted | str]:
    """Return each spell's fit, or why it failed."""
    found = dict[str, Fitted | str]()
    fit: Any = None
    for key, (panel, origins, seed) in run.items():
        past, engine = panel.rows(0, origins[0]), plan.model.engine
        try:
            rng = generator(seed).spawn(1)[0]
            if plan.linked:
                fit = joint = _joint_refit(plan, plan.linked, past, rng, fit)
            else:
                fit, joint = _refit(plan, plan.model, past, rng, fit), None
            chosen = fit._select_draws(plan.paths, 0, uncertain=False)
            rival = garch.estimate(plan.targets.changes(past.grid)) if plan.garch else None
            values, scores = (fit, linked.joint_scores) if joint else (chosen.values, model_scores)
            given = engine, values, plan.targets, panel, origins, scores
            curve = curve_scores(*given) if plan.bekk else None
            positions = _positions(plan, fit, panel, origins)
            found[key] = Fitted(chosen, joint, fit.converged, rival, curve, positions)
        except Exception as error:
            found[key] = jobs.failure(error)
    return found


def _positions(plan: Plan, fit: Any, panel: Panel, origins: np.ndarray) -> list[Columns]:
    if not plan.hedges:
        return []
    laws: Callable = linked.covariances if plan.linked else covariances
    values = fit if plan.linked else fit._select_draws(DRAWS, 0, uncertain=False).values
    given = plan.model.engine, values, panel, origins
    return [x for steps in plan.horizons for x in plan.hedges.positions(*given, steps, laws)]


def _refit(
    plan: Plan,
    model: Model,
    past: Panel,
    rng: np.random.Generator,
    last: Posterior | Estimate | None,
) -> Posterior | Estimate:
    """Climb from the last maximum, and search afresh if there is none or that finds none."""
    if isinstance(last, Estimate) and last.converged:
        options = {**plan.options, "start": last.params, "starts": 1}
        if (fit := refit(model, past, plan.method, 0, options)).converged:
            return fit
    return refit(model, past, plan.method, rng, plan.options)


def _joint_refit(
    plan: Plan, model: Linked, past: Any, rng: np.random.Generator, last: LinkedFit | None
) -> LinkedFit:
    parts = model._parts(past.panels)[0].items()
    fits = {k: _refit(plan, own, x, rng, last[k] if last else None) for k, (own, x) in parts}
    return LinkedFit._of(model, fits, ())


def forecast(
    plan: Plan, fitted: Fitted, first: int, spell: Spell
) -> tuple[list[Columns], list[Columns]]:
    """Return the targets' and the books' columns, given a fit to the ``first`` dates."""
    (panel, origins, seed), targets, horizons = spell, plan.targets, plan.horizons
    grid, rival, (_, ours, theirs) = panel.grid, fitted.garch, generator(seed).spawn(3)
    changes, dates, rows, of_books = targets.changes(grid), grid.dates.to_numpy(), [], []
    variances = pd.DataFrame(changes**2).expanding().mean().to_numpy()
    shocks = garch.draw_shocks(rival.dof, horizons[-1], theirs) if rival else np.zeros(0)
    engine, chosen = plan.model.engine, fitted.chosen
    if fitted.joint is None:
        laws = predictions(engine, panel, origins, horizons, chosen, targets, ours)
    else:
        laws = (
            linked.LinkedPrediction(
                engine, panel, known, horizons, None, chosen, targets, rng, fitted.joint
            )
            for known, rng in zip(origins, ours.spawn(len(origins)), strict=True)
        )
    for known, prediction in zip(origins, laws, strict=True):
        if rival:
            rival, first = garch.updated(rival, changes[first - 1 : known - 1]), known
            paths = garch.paths(rival, shocks, horizons)
        for k, h in enumerate(horizons[known + horizons <= len(panel)]):
            row, variance = known + h - 1, variances[known - 2]
            y = targets.values(grid.prices[row])
            current = targets.earlier(grid, np.array([row]), h)[0]
            scored = targets.scored_on(grid.dates[row]) & ~np.isnan(y + current + variance)
            if not len(cells := np.flatnonzero(scored)):
                continue
            plain = scoring.of_normal(current, np.sqrt(h * variance), y, plan.tail)
            columns = {
                "origin": dates[known - 1].repeat(len(cells)),
                "horizon": np.full(len(cells), h),
                "date": dates[row].repeat(len(cells)),
                "contract": targets.weights.index.to_numpy(object)[cells],
                "observed": y[cells],
                **prediction.scores(k, cells, y[cells], plan.tail),
                **{NO_CHANGE + name: x[cells] for name, x in plain.items()},
            }
            unfitted = np.isnan(rival.dof) if rival else np.zeros(len(y), bool)
            if rival:
                scores = garch.scores(paths[k], rival.dof, current, y, plan.tail)
                plain["unreliable"] = np.zeros(len(y), bool)
                for name, x in scores.items():
                    columns[GARCH + name] = np.where(unfitted, plain[name], x)[cells]
            marks = {"is_spread": cells >= targets.observed, "without_garch": unfitted[cells]}
            marks["target"] = cells
            rows.append(columns | marks)
            if plan.books:
                of_books += plan.books.forecasts(prediction, k)
    return rows, of_books
