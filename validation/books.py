"""Value at risk and hedges under "futures-betas", on the windows of the one-day study."""

from itertools import combinations

import numpy as np
import pandas as pd

import bayeskf as bk
from bayeskf.evaluation.backtest.books import Books, summarised
from bayeskf.evaluation.backtest.hedges import Hedges
from bayeskf.evaluation.backtest.result import HEDGERS
from bayeskf.evaluation.backtest.significance import diebold_mariano
from bayeskf.evaluation.backtest.targets import Targets, predictions
from validation.common import COMMODITIES, in_parallel, real, show
from validation.windows import FITTED, complete, mode, one_step, windows

MODELS, HORIZONS, LEVELS, PATHS = ("futures", "futures-betas"), (1, 10), (0.95, 0.99), 2000
# The units held from the second contract on.
BOOKS = {"outright": [1], "spread": [1, -1], "butterfly": [1, -2, 1]}
TICKS = dict(zip(COMMODITIES, (0.01, 0.001, 0.01, 0.05, 0.25, 0.25), strict=True))
WILD = "2020-04-15", "2020-05-15"  # when a few dates outweigh all the others in a hedge's score


def stacked(parts: list[dict]) -> pd.DataFrame:
    """Return a backtest's parts as one table."""
    return pd.DataFrame({name: np.concatenate([x[name] for x in parts]) for name in parts[0]})


def values_at_risk(fit: bk.Estimate, window: bk.Panel) -> pd.DataFrame:
    """Return `Backtest.book_forecasts` on horizons that follow one another, with medians too."""
    named = {k: dict(zip(window.contracts[1:], x, strict=False)) for k, x in BOOKS.items()}
    model, chosen = fit.model, fit._select_draws(PATHS, 0, uncertain=False)
    books = Books.of(model.engine, window, named, LEVELS, PATHS, FITTED)
    books = books._replace(levels=np.r_[0.5, LEVELS])
    given, parts = (chosen, Targets.of(model, window, "log", None), np.random.default_rng(0)), []
    for h in HORIZONS:
        origins = np.arange(FITTED, len(window) - h + 1, h)
        for prediction in predictions(model.engine, window, origins, np.array([h]), *given):
            parts += books.forecasts(prediction, 0)
    return stacked(parts)


def spreads_outside(fit: bk.Estimate, window: bk.Panel) -> np.ndarray:
    """Return whether each log spread of neighbours left its central 90%, on each scored date."""
    return abs(one_step(fit, window, -np.diff(np.eye(window.shape[1]), axis=0))[1] - 0.5) > 0.45


def hedged_changes(fit: bk.Estimate, window: bk.Panel) -> pd.DataFrame:
    """Return what each method leaves of the hedged contract's log change, by hedge and date."""
    engine, labels, n, grid = fit.model.engine, window.contracts, window.shape[1], window.grid
    columns = {"near": (2, [1]), "far": (n - 2, [1, n // 2])}  # the hedged, and its instruments
    named = {k: ({labels[own]: 1}, list(labels[using])) for k, (own, using) in columns.items()}
    hedges, values = Hedges.of(engine, window, named, 60, FITTED), engine.values(window, fit.params)
    rows = []
    for x in hedges.positions(engine, values, window, np.arange(FITTED, len(window)), 1):
        t, (own, using) = window.dates.get_loc(x["origin"][0]), columns[x["hedge"][0]]
        worth = grid.prices[t, using] / grid.prices[t, own]
        shares = {who: x[prefix + "position"] * worth for who, prefix in HEDGERS.items()}
        Z = np.array([np.ones(n), np.exp(-fit.params["kappa"] * grid.maturities[t])])[: len(using)]
        shares["loadings"] = -np.linalg.solve(Z[:, using], Z[:, own])
        left = {k: hedges.changes[t, own] + hedges.changes[t, using] @ w for k, w in shares.items()}
        rows.append({k: x[k][0] for k in ("hedge", "origin", "date")} | left)
    return pd.DataFrame(rows)


def study(name: str) -> tuple[pd.DataFrame, np.ndarray, dict[str, pd.DataFrame]]:
    """Return one commodity's values at risk, its spreads' breaks, and each model's hedges."""
    parts = list(windows(complete(name)))
    fits = {model: [(mode(bk.read_model(model), x), x) for x in parts] for model in MODELS}
    return (
        pd.concat(values_at_risk(*x) for x in fits[MODELS[-1]]),
        np.vstack([spreads_outside(*x) for x in fits[MODELS[-1]]]),
        {k: pd.concat([hedged_changes(*x) for x in fits[k]], ignore_index=True) for k in MODELS},
    )


def risk_row(name: str, book: str, table: pd.DataFrame) -> dict:
    """Return the rates of breaks and the losses' ratio, marked where a test rejects at 1%."""
    row, tests = {"data": name, "book": book}, ("kupiec_p", "christoffersen_p", "shortfall_p")
    for (h, level), x in table.iterrows():
        row[f"{h}, {level:.0%}"] = " / ".join(
            f"{100 * x[who + 'rate']:.1f}" + "".join(k[0] for k in tests if x[who + k] < 0.01)
            for who in ("", "historical_")
        )
    for h, x in table.xs(LEVELS[0], level="level").iterrows():
        ratio = x["quantile_loss"] / x["historical_quantile_loss"]
        row[f"loss, {h}"] = f"{ratio:.2f}" + "d" * bool(x["quantile_loss_p"] < 0.01)
    return row


def causes_row(name: str, book: str, rows: pd.DataFrame, panel: bk.Panel) -> dict:
    """Return what may explain a book's breaks of its 95% limit at one date."""
    rows = rows[(rows["book"] == book) & (rows["horizon"] == 1)].set_index("date")
    own, median = rows[rows["level"] == 0.95], -rows.loc[rows["level"] == 0.5, "value_at_risk"]
    profit, pit, limit = own["profit"], own["pit"], own["value_at_risk"]
    rolls = panel.grid.previous[panel.dates.get_indexer(own.index), 1] != 1
    ticks, size = (profit / TICKS[name]).abs().round(), (profit - median) / (limit + median)
    shares = {
        "long": pit < 0.05,
        "short": pit > 0.95,
        "no drift": -profit > limit + median,
        "no rolls": pit[~rolls] < 0.05,
        "middle half": pit.between(0.25, 0.75),
        "unchanged": ticks == 0,
        "one tick": (ticks == 1) / 2,
        "if changed": abs(pit[ticks > 0] - 0.5).gt(0.45) / 2,
    }
    row = {"data": name, "book": book} | {k: f"{100 * x.mean():.1f}" for k, x in shares.items()}
    return row | {"lag 1": f"{size.corr(size.shift(), method='spearman'):+.2f}"}


def hedge_row(name: str, found: dict[str, pd.DataFrame], left_out: tuple | None = WILD) -> dict:
    """Return mean squares over the regression's, marked where they differ from it at 1%."""
    row = {"data": name}
    for hedge in ("near", "far"):
        cases = {model: (model, "model") for model in MODELS}
        cases |= {x: (MODELS[-1], x) for x in ("one for one", "loadings")[: 1 + (hedge == "far")]}
        for title, (model, method) in cases.items():
            rows = found[model][found[model]["hedge"] == hedge]
            rows = rows[~rows["date"].between(*left_out)] if left_out else rows
            own, rival = rows[method] ** 2, rows["regression"] ** 2
            real_lead = diebold_mariano(rival - own, rows).p < 0.01
            row[f"{hedge}, {title}"] = f"{own.sum() / rival.sum():.2f}" + "d" * bool(real_lead)
    return row


def butterflies_row(model: str, start: int) -> dict:
    """Return the 95% breaks of every butterfly of Schwartz and Smith's five weekly prices."""
    panel, days = real("ss-oil"), 262 * real("ss-oil-contracts").maturities.iloc[:, 0]
    books = {"/".join(x): pd.Series([1, -2, 1], x) for x in combinations(panel.contracts, 3)}
    options = {"garch": False, "bekk": False, "starts": 2, "seed": 0, "progressbar": False}
    options |= {"start": start, "refit_every": 52, "books": books, "risk_levels": 0.95}
    rows = bk.backtest(bk.read_model(model), panel, horizons=1, **options).book_forecasts
    breaks = pd.DataFrame({"long": rows["pit"] < 0.05, "short": rows["pit"] > 0.95})
    last = days[rows["date"]].to_numpy() < 5.5  # trading days before the nearest contract expires
    shares = {
        "worst": breaks.groupby(rows["book"]).mean().max(axis=None),
        "all": breaks.mean(axis=None),
        "expiry's week": breaks[last].mean(axis=None),
        "other weeks": breaks[~last].mean(axis=None),
    }
    row = {"model": model, "weeks": len(panel) - start}
    return row | {k: f"{100 * x:.1f}" for k, x in shares.items()}


def main() -> None:
    """Run the study on each commodity, and print its tables."""
    found = dict(zip(COMMODITIES, in_parallel(study, zip(COMMODITIES)), strict=True))
    risks, causes, ranks = [], [], []
    for name, (rows, outside, _) in found.items():
        table, panel = summarised(rows[rows["level"].isin(LEVELS)]), complete(name)
        risks += [risk_row(name, book, table.loc[book]) for book in BOOKS]
        causes += [causes_row(name, book, rows, panel) for book in BOOKS]
        rates = enumerate(50 * outside.mean(axis=0), 1)
        ranks.append({"data": name} | {f"{k} less {k + 1}": f"{x:.1f}" for k, x in rates})
    hedges = [hedge_row(name, x[2]) for name, x in found.items()]
    hedges.append(hedge_row("wti, every date", found["wti"][2], None))
    show(hedges, "Mean square of the hedged log change, over the regression's")
    show(risks, "Percent of values at risk broken: the model / historical simulation")
    show(causes, "Percent of dates, at one date and 95%")
    show(ranks, "Percent of 95% limits broken, long and short, by each log spread")
    jobs = [(model, start) for model in MODELS for start in (201, 104)]
    show(in_parallel(butterflies_row, jobs), "Percent broken by butterflies on 1990s WTI")
