"""The ready model "futures-betas" five and twenty dates ahead, on the one-day study's windows."""

import numpy as np
import pandas as pd
from scipy import stats

import bayeskf as bk
from bayeskf.evaluation.backtest import bekk, garch
from bayeskf.evaluation.backtest.targets import Prediction, Targets, predictions
from bayeskf.evaluation.backtest.whole_curve import whole_changes
from validation.common import COMMODITIES, in_parallel, mean_and_error, show
from validation.windows import FITTED, complete, mode, windows

MODEL, HORIZONS, PATHS = bk.read_model("futures-betas"), np.array([5, 20]), 1000
EVERY = 11  # dates, which keep step with neither the week nor the monthly roll
_EXPLODED = 300  # percent, in logs
_DOFS = 3, 4, 6, 10, 20


def student_score(draws: np.ndarray, observed: np.ndarray) -> float:
    """Return the log density of the multivariate Student law that best fits some draws."""
    draws = draws[(abs(draws - np.nanmedian(draws, axis=0)) < _EXPLODED).all(axis=1)]
    centre, shape, laws = np.median(draws, axis=0), np.cov(draws.T), []
    for dof in _DOFS[::-1]:
        for _ in range(10):  # the EM algorithm
            x = draws - centre
            weights = (dof + x.shape[1]) / (dof + np.sum(x @ np.linalg.inv(shape) * x, axis=1))
            centre, shape = weights @ draws / weights.sum(), x.T * weights @ x / weights.sum()
        laws.append(stats.multivariate_t(centre, shape, dof))
    return max(laws, key=lambda law: law.logpdf(draws).sum()).logpdf(observed)


def bekk_paths(fit: bekk.Bekk, past: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the changes (paths, steps, ranks) that follow those of the past."""
    S, steps = np.tile(bekk.next_covariance(fit, past), (PATHS, 1, 1)), []
    for _ in range(HORIZONS[-1]):
        mixing = np.sqrt((fit.dof - 2) / rng.chisquare(fit.dof, (PATHS, 1, 1)))
        x = np.linalg.cholesky(S) @ rng.standard_normal((PATHS, past.shape[1], 1)) * mixing
        S = fit.constant * fit.root @ fit.root.T + fit.a * x * x.mT + fit.b * S
        steps.append(x[:, :, 0])
    return np.stack(steps, axis=1)


def curve_lead(prediction: Prediction, k: int, rival: np.ndarray) -> float:
    """Return the lead over BEKK-t's paths on all the contracts that last to a horizon."""
    grid, known, h = prediction.panel.grid, prediction.known, HORIZONS[k]
    columns, total = np.arange(rival.shape[2]), 0.0
    for step in range(h - 1, -1, -1):  # back along each contract's ranks
        total = total + rival[:, step, columns]
        columns = np.where(columns < 0, -1, grid.previous[known + step, columns])
    kept, (now, outcome) = columns >= 0, np.log(grid.prices[[known - 1, known + h - 1]])
    draws = prediction.mixture.observations[:, k], now[columns] + total
    ours, theirs = (student_score(100 * x[:, kept], 100 * outcome[kept]) for x in draws)
    return ours - theirs


def scores(window: bk.Panel) -> pd.DataFrame:
    """Return the scores of the curve, the second contract, and that less the third."""
    grid, rng, rows = window.grid, np.random.default_rng(0), []
    targets = Targets.of(MODEL, window, "log", tuple(window.contracts[1:3]))
    cells, (dates, whole) = np.array([1, window.shape[1]]), whole_changes(targets, window)
    changes = targets.changes(grid)[:, cells]
    of_curve, of_cells = bekk.estimate(whole[dates < FITTED]), garch.estimate(changes[: FITTED - 1])
    shocks = garch.draw_shocks(of_cells.dof, HORIZONS[-1], rng)
    origins = np.arange(FITTED, len(window) - HORIZONS[-1] + 1, EVERY)
    chosen = mode(MODEL, window)._select_draws(PATHS, 0, uncertain=False)
    for prediction in predictions(MODEL.engine, window, origins, HORIZONS, chosen, targets, rng):
        known = prediction.known
        curves = bekk_paths(of_curve, whole[dates < known], rng)
        rival = garch.updated(of_cells, changes[FITTED - 1 : known - 1])
        for k, paths in enumerate(garch.paths(rival, shocks, HORIZONS)):
            row = known + HORIZONS[k] - 1
            y = targets.values(grid.prices[row])[cells]
            now = targets.earlier(grid, np.array([row]), HORIZONS[k])[0, cells]
            ours, theirs = (
                prediction.scores(k, cells, y, 0.05),
                garch.scores(paths, rival.dof, now, y, 0.05),
            )
            columns = {"part": ["price", "spread"], "ahead": HORIZONS[k], "date": window.dates[row]}
            columns |= {"lead": ours["log_score"] - theirs["log_score"], "pit": ours["pit"]}
            columns |= {"error": ours["squared_error"], "unchanged": theirs["squared_error"]}
            rows.append(pd.DataFrame(columns | {"curve": curve_lead(prediction, k, curves)}))
    return pd.concat(rows).set_index("date")


def study(name: str) -> pd.DataFrame:
    """Return the scores of all of a commodity's windows."""
    return pd.concat(map(scores, windows(complete(name))))


def row(name: str, ahead: int, both: pd.DataFrame) -> dict:
    """Return one horizon's figures."""
    found = {"data": name, "ahead": ahead, "curve": mean_and_error(both["curve"].iloc[::2], 2)}
    for part, table in both.dropna().groupby("part"):
        inside = abs(table["pit"] - 0.5)
        found |= {
            part: mean_and_error(table["lead"], 2),
            f"covers ({part})": " / ".join(
                f"{100 * np.mean(inside < x):.0f}" for x in (0.25, 0.45)
            ),
            f"MSE ratio ({part})": f"{table['error'].mean() / table['unchanged'].mean():.2f}",
        }
    return found | {"unscored": both["lead"].isna().sum() // 2}


def report(found: dict[str, pd.DataFrame]) -> None:
    """Print the table."""
    show([row(name, *x) for name, table in found.items() for x in table.groupby("ahead")])


def main() -> None:
    """Run the study on each commodity."""
    report(dict(zip(COMMODITIES, in_parallel(study, zip(COMMODITIES)), strict=True)))
