"""Linked products one date ahead: all their curves, a spread, a cross hedge and a margin."""

import numpy as np
import pandas as pd
from scipy import stats

import bayeskf as bk
from bayeskf.data.panel import on_dates
from bayeskf.evaluation.backtest import bekk, garch
from validation import dcc
from validation.common import in_parallel, mean_and_error, show
from validation.windows import FITTED, complete, mode, windows

# Each product has its units in the group's margin, if it has one. Soybeans and their oil are
# quoted in cents, and the meal in dollars a ton.
GROUPS = {
    "wti, brent": None,
    "wti, diesel, gasoline": [-3, 42, 84],
    "soybean, soybean-meal, soybean-oil": [-0.01, 0.022, 0.11],
    "corn, wheat": None,
    "wti, natural-gas": None,
}
MODEL = bk.read_model("futures-betas")
EVERY, PATHS, REGRESSED, REPLAYED = 11, 4000, 60, 250
LEVELS = np.array([0.95, 0.99])
# WTI's negative price makes a few changes so large that they would decide any mean square.
STORM = "2020-04-15", "2020-05-15"


def shared(names: list[str]) -> dict[str, bk.Panel]:
    """Return up to six contracts of each product, on the complete dates that they share."""
    panels = {name: complete(name, 6) for name in names}
    dates = pd.concat([x.prices for x in panels.values()], axis=1, join="inner").index
    return {name: on_dates(panel, dates) for name, panel in panels.items()}


def curves(fit: bk.LinkedFit, window: dict[str, bk.Panel]) -> pd.DataFrame:
    """Return the leads of linked and separate fits over one BEKK-t, on dates with no roll."""
    grids = [x.grid for x in window.values()]
    changes = np.hstack([np.diff(np.log(x.prices), axis=0) for x in grids])
    rows = 1 + np.flatnonzero(np.all([x.previous[1:, 0] == 0 for x in grids], axis=0))
    rival = bekk.estimate(changes[rows[rows < FITTED] - 1])
    theirs, later = bekk.log_scores(rival, changes[rows - 1]), rows >= FITTED
    first, *followers = window
    apart = fit[first].pointwise_loglik(window[first])
    apart += sum(mode(MODEL, window[x]).pointwise_loglik(window[x]) for x in followers)
    table = pd.DataFrame({"apart": apart, "linked": fit.pointwise_loglik(window)})
    return table.iloc[rows[later]].sub(theirs[later], axis=0)


def student_score(change: float, variance: float, dof: float) -> float:
    """Return the log density of a Student law with no mean and this variance."""
    return stats.t.logpdf(change, dof, scale=np.sqrt(variance * (1 - 2 / dof)))


def legs(fit: bk.LinkedFit, window: dict[str, bk.Panel], margin: list | None) -> pd.DataFrame:
    """Score each product's second contract, from simulated paths on some dates."""
    grids, dates = [x.grid for x in window.values()], next(iter(window.values())).dates
    # Row t - 1 is the change into date t of the contract that is second on that date.
    changes = np.column_stack([x.changes(np.log(x.prices))[:, 1] for x in grids])
    prices = np.column_stack([x.prices[:, 1] for x in grids])
    spread = np.eye(len(grids))[-1] - np.eye(len(grids))[0]
    covariances, dof = dcc.covariances(changes, FITTED - 1)
    single, found = garch.estimate((changes @ spread)[: FITTED - 1, None]), {}
    for t in range(FITTED, len(dates), EVERY):
        known = fit.model.at({k: x.rows(0, t) for k, x in window.items()}, fit.params)
        keys = [(k, x.contracts[x.grid.previous[t, 1]]) for k, x in window.items()]
        before, change = prices[t] / np.exp(changes[t - 1]), changes[t - 1]
        paths = known.forecast(1, contracts=keys, draws=PATHS, seed=t)["price"]
        paths = np.log(paths.to_numpy().reshape(PATHS, -1) / before)
        own = garch.updated(single, (changes @ spread)[FITTED - 1 : t - 1, None])
        ours = stats.t.logpdf(change @ spread, *stats.t.fit(paths @ spread, 5))
        joint = spread @ covariances[t - 1] @ spread
        found[dates[t]] = row = {
            "garch": ours - student_score(change @ spread, own.variance[0], own.dof[0]),
            "dcc": ours - student_score(change @ spread, joint, dof),
            "pit": np.mean(paths @ spread < change @ spread),
        }
        past = changes[t - 1 - REGRESSED : t - 1]
        laws = {"model": np.cov(paths.T), "regression": past.T @ past, "DCC": covariances[t - 1]}
        for name, cov in laws.items():
            row[name] = (
                change[-1] - change[:-1] @ np.linalg.solve(cov[:-1, :-1], cov[-1, :-1])
            ) ** 2
        if margin:
            outcomes = {"model": paths, "history": changes[t - 1 - REPLAYED : t - 1]}
            profit = np.expm1(change) * before @ margin
            for name, x in outcomes.items():
                limits = np.quantile(np.expm1(x) * before @ margin, 1 - LEVELS)
                for level, miss in zip(LEVELS, profit - limits, strict=True):
                    row[f"{name} {level} breaks"] = miss < 0
                    row[f"{name} {level} loss"] = miss * (1 - level - (miss < 0))
    return pd.DataFrame.from_dict(found, orient="index")


def study(group: str) -> tuple[dict, list[dict]]:
    """Return a group's row, and those of its margin."""
    panels, whole, some = shared(group.split(", ")), [], []
    for parts in zip(*map(windows, panels.values()), strict=True):
        window = dict(zip(panels, parts, strict=True))
        fit = bk.find_map(
            bk.Linked(MODEL), {k: x.rows(0, FITTED) for k, x in window.items()}, starts=2
        )
        whole.append(curves(fit, window))
        some.append(legs(fit, window, GROUPS[group]))
    leads, table = pd.concat(whole), pd.concat(some)
    total, calm = table.sum(), table.drop(table.loc[slice(*STORM)].index).mean()
    row = {"products": group} | {k: mean_and_error(x, 2) for k, x in leads.items()}
    row |= {"dates": len(table)} | {k: mean_and_error(table[k], 3) for k in ("garch", "dcc")}
    row["90% covers"] = f"{100 * table['pit'].between(0.05, 0.95).mean():.0f}"
    row |= {f"hedge / {x}": f"{calm['model'] / calm[x]:.2f}" for x in ("regression", "DCC")}
    margins = [
        {"products": group, "level": level, "due": f"{(1 - level) * len(table):.1f}"}
        | {x: int(total[f"{x} {level} breaks"]) for x in ("model", "history")}
        | {"loss": f"{total[f'model {level} loss'] / total[f'history {level} loss']:.2f}"}
        for level in (LEVELS if GROUPS[group] else ())
    ]
    return row, margins


def main() -> None:
    """Print both tables."""
    rows, margins = zip(*in_parallel(study, zip(GROUPS)), strict=True)
    show(rows)
    show([x for some in margins for x in some], "Breaks of each margin's value at risk")
