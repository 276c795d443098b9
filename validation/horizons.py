"""The ready model "futures" five and twenty dates ahead, on the windows of the one-day study."""

import numpy as np
import pandas as pd
from scipy import stats

import bayeskf as bk
from bayeskf.evaluation.backtest import bekk
from validation.common import COMMODITIES, in_parallel, mean_and_error, show
from validation.windows import FITTED, SCORED, complete, mode, windows

MODEL, HORIZONS, PATHS = bk.read_model("futures"), (5, 20), 1000
EVERY = 11  # dates, which keep step with neither the week nor the monthly roll
_EXPLODED = 300  # percent, in logs
_DOFS = 3, 4, 6, 10, 20


def student_score(draws: np.ndarray, observed: np.ndarray) -> float:
    """Return the log density of the multivariate Student law that best fits some draws."""
    draws = draws[(abs(draws - np.median(draws, axis=0)) < _EXPLODED).all(axis=1)]
    centre, shape, laws = np.median(draws, axis=0), np.cov(draws.T), []
    for dof in _DOFS[::-1]:
        for _ in range(10):  # the EM algorithm
            x = draws - centre
            weights = (dof + x.shape[1]) / (dof + np.sum(x @ np.linalg.inv(shape) * x, axis=1))
            centre, shape = weights @ draws / weights.sum(), x.T * weights @ x / weights.sum()
        laws.append(stats.multivariate_t(centre, shape, dof))
    return max(laws, key=lambda law: law.logpdf(draws).sum()).logpdf(observed)


def bekk_paths(fit: bekk.Bekk, S: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return changes (paths, steps, ranks), given the next scaled covariance."""
    S, n, steps = np.tile(S, (PATHS, 1, 1)), len(S), []
    for _ in range(HORIZONS[-1]):
        mixing = np.sqrt((fit.dof - 2) / rng.chisquare(fit.dof, (PATHS, 1, 1)))
        x = np.linalg.cholesky(S) @ rng.standard_normal((PATHS, n, 1)) * mixing
        S = fit.constant * np.eye(n) + fit.a * x @ x.mT + fit.b * S
        steps.append(x[:, :, 0] @ fit.root.T)
    return np.stack(steps, axis=1)


def curve_leads(window: bk.Panel) -> pd.Series:
    """Return the lead over BEKK-t on the changes of all contracts that last to the horizon."""
    grid, fit, rng, rows = window.grid, mode(MODEL, window), np.random.default_rng(0), {}
    y, n = np.log(grid.prices), window.shape[1]
    dates = 1 + np.flatnonzero((grid.previous[1:] == np.arange(n)).all(axis=1))
    changes = y[dates] - y[dates - 1]
    rival = bekk.estimate(changes[dates < FITTED])
    scaled = np.linalg.solve(rival.root, np.vstack([changes, np.zeros(n)]).T).T
    S = bekk.covariances(scaled, rival.constant, rival.a, rival.b)
    for known in range(FITTED, len(window) - HORIZONS[-1] + 1, EVERY):
        ahead = window.rows(0, known + HORIZONS[-1])
        ahead = ahead.with_prices(ahead.prices.iloc[:known].reindex(ahead.dates))
        past = window.rows(0, known)
        prices = MODEL.engine.forecasts.paths(past, ahead, fit.values, PATHS, rng)["price"]
        ours = np.log(prices.clip(min=1e-300))
        theirs = bekk_paths(rival, S[np.searchsorted(dates, known)], rng)
        for h in HORIZONS:
            columns, total = np.arange(n), 0.0
            for step in range(h - 1, -1, -1):  # back along each contract's ranks
                total = total + theirs[:, step, columns]
                columns = np.where(columns < 0, -1, grid.previous[known + step, columns])
            kept, outcome = columns >= 0, y[known + h - 1]
            draws = ours[:, h - 1], y[known - 1, columns] + total
            scores = [student_score(100 * x[:, kept], 100 * outcome[kept]) for x in draws]
            rows[h, window.dates[known + h - 1]] = scores[0] - scores[1]
    return pd.Series(rows)


def study(name: str) -> list[dict]:
    """Return a row for each horizon."""
    panel, rows = complete(name), []
    options = {"start": FITTED, "window": FITTED, "refit_every": SCORED, "every": EVERY}
    options |= {"method": "map", "starts": 2, "paths": PATHS, "seed": 0, "progressbar": False}
    pair = tuple(panel.contracts[1:3])
    result = bk.backtest(MODEL, panel, horizons=HORIZONS, spreads=pair, bekk=False, **options)
    curve = pd.concat(map(curve_leads, windows(panel)))
    parts = {
        "price": result.forecasts.query("contract == @pair[0]"),
        "spread": result.spreads.forecasts,
    }
    for h in HORIZONS:
        rows.append({"data": name, "ahead": h, "curve": mean_and_error(curve[h], 2)})
        for label, table in parts.items():
            table = table[table["horizon"] == h].set_index("date")
            lead, inside = table["log_score"] - table["garch_log_score"], abs(table["pit"] - 0.5)
            errors = table[["squared_error", "no_change_squared_error"]].mean()
            rows[-1] |= {
                label: mean_and_error(lead, 2),
                f"covers ({label})": " / ".join(
                    f"{100 * np.mean(inside < x):.0f}" for x in (0.25, 0.45)
                ),
                f"MSE ratio ({label})": f"{errors.iloc[0] / errors.iloc[1]:.2f}",
            }
    return rows


def main() -> None:
    """Print the table."""
    show([row for rows in in_parallel(study, zip(COMMODITIES)) for row in rows])
