"""Linked products one date ahead: all their curves, a spread, a cross hedge and a margin."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats

import bayeskf as bk
from bayeskf.data.panel import on_dates
from bayeskf.evaluation.backtest import bekk
from validation import dcc
from validation.common import in_parallel, mean_and_error, show
from validation.linked_paths import next_changes
from validation.windows import FITTED, complete, garch_change_scores, mode, windows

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
PATHS, REGRESSED, REPLAYED = 2000, 60, 250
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


def student_scores(changes: np.ndarray, variances: np.ndarray, dof: float) -> np.ndarray:
    """Return the log densities of Student laws with no mean and these variances."""
    return stats.t.logpdf(changes, dof, scale=np.sqrt(variances * (1 - 2 / dof)))


def path_scores(changes: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Return the log densities of Student laws of one shape, given paths (dates, paths)."""
    centres = paths.mean(axis=1, keepdims=True)
    sizes = abs(paths - centres).mean(axis=1, keepdims=True)
    dof, _, scale = stats.t.fit(((paths - centres) / sizes)[:, :100].ravel(), 5, floc=0)
    return stats.t.logpdf(changes, dof, centres[:, 0], scale * sizes[:, 0])


def check_paths(whole: bk.LinkedFit, last: np.ndarray) -> None:
    """Raise unless the last date's changes have the law that `forecast` gives them."""
    known = whole.model.at({k: x.rows(0, -1) for k, x in whole.panels.items()}, whole.params)
    keys = [(k, x.contracts[x.grid.previous[-1, 1]]) for k, x in whole.panels.items()]
    prices = known.forecast(1, contracts=keys, draws=PATHS, seed=0)["price"].to_numpy()[0, :, 0]
    changes = np.log(prices / [known[k].panel.prices[x].iloc[-1] for k, x in keys])
    for weights in [*np.eye(len(keys)), *np.diff(np.eye(len(keys)), axis=0)]:
        assert stats.ks_2samp(changes @ weights, last @ weights).pvalue > 1e-5


def legs(fit: bk.LinkedFit, window: dict[str, bk.Panel], margin: list | None) -> pd.DataFrame:
    """Score each product's second contract on every date, from simulated paths."""
    grids, whole = [x.grid for x in window.values()], fit.model.at(window, fit.params)
    draws = next_changes(whole, FITTED, PATHS)
    paths = np.array([np.column_stack([x[:, 1] for x in date.values()]) for date in draws])
    check_paths(whole, paths[-1])
    # Row t - 1 is the change into date t of the contract that is second on that date.
    every = np.column_stack([x.changes(np.log(x.prices))[:, 1] for x in grids])
    changes, (covariances, dof) = every[FITTED - 1 :], dcc.covariances(every, FITTED - 1)
    spread, covariances = np.eye(len(grids))[-1] - np.eye(len(grids))[0], covariances[FITTED - 1 :]
    ours, moved = path_scores(changes @ spread, paths @ spread), changes @ spread
    found = {
        "garch": ours - garch_change_scores((every @ spread)[:, None])[:, 0],
        "dcc": ours - student_scores(moved, spread @ covariances @ spread, dof),
        "pit": np.mean(paths @ spread < moved[:, None], axis=1),
    }
    past = sliding_window_view(every[:-1], REPLAYED, axis=0)[-len(changes) :].mT
    centred = paths - paths.mean(axis=1, keepdims=True)
    laws = {"model": centred, "regression": past[:, -REGRESSED:]}
    for name, cov in ({k: x.mT @ x for k, x in laws.items()} | {"DCC": covariances}).items():
        betas = np.linalg.solve(cov[:, :-1, :-1], cov[:, :-1, -1:])[..., 0]
        found[name] = (changes[:, -1] - np.vecdot(changes[:, :-1], betas)) ** 2
    if margin:
        values = margin * np.column_stack([x.prices[FITTED:, 1] for x in grids]) / np.exp(changes)
        for name, x in {"model": paths, "history": past}.items():
            limits = np.quantile(np.matvec(np.expm1(x), values), 1 - LEVELS, axis=1)
            misses = np.vecdot(np.expm1(changes), values) - limits
            for level, miss in zip(LEVELS, misses, strict=True):
                found[f"{name} {level} breaks"] = miss < 0
                found[f"{name} {level} loss"] = miss * (1 - level - (miss < 0))
    return pd.DataFrame(found, grids[0].dates[FITTED:])


def fits(group: str, model: bk.Linked) -> Iterator[tuple[bk.LinkedFit, dict[str, bk.Panel]]]:
    """Yield the mode of each window's first dates, and the window."""
    panels = shared(group.split(", "))
    for parts in zip(*map(windows, panels.values()), strict=True):
        window = dict(zip(panels, parts, strict=True))
        yield bk.find_map(model, {k: x.rows(0, FITTED) for k, x in window.items()}), window


def study(group: str) -> tuple[dict, list[dict]]:
    """Return a group's row, and those of its margin."""
    whole, some = [], []
    for fit, window in fits(group, bk.Linked(MODEL)):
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
