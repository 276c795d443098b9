"""Value at risk and hedges under the ready model "futures", on the windows of the one-day study."""

import numpy as np
import pandas as pd

import bayeskf as bk
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.evaluation.backtest.books import Books, summarised
from bayeskf.evaluation.backtest.targets import Targets, predictions
from validation.common import COMMODITIES, in_parallel, show
from validation.windows import FITTED, complete, mode, windows

MODEL, HORIZONS, LEVELS, PATHS = bk.read_model("futures"), (1, 10), (0.95, 0.99), 2000
# The units held from the second contract on.
BOOKS = {"outright": [1], "spread": [1, -1], "butterfly": [1, -2, 1]}
NEAR, REGRESSIONS = [1, 3], (60, 250)  # the hedge's columns, and the rival's numbers of dates


def values_at_risk(fit: bk.Estimate, window: bk.Panel) -> pd.DataFrame:
    """Return `Backtest.book_forecasts` on horizons that follow one another."""
    named = {k: dict(zip(window.contracts[1:], x, strict=False)) for k, x in BOOKS.items()}
    books, rng = (
        Books.of(MODEL.engine, window, named, LEVELS, PATHS, FITTED),
        np.random.default_rng(0),
    )
    given = (
        fit._select_draws(PATHS, 0, uncertain=False),
        Targets.of(MODEL, window, "log", None),
        rng,
    )
    parts = []
    for h in HORIZONS:
        origins = np.arange(FITTED, len(window) - h + 1, h)
        for prediction in predictions(MODEL.engine, window, origins, np.array([h]), *given):
            parts += books.forecasts(prediction, 0)
    return pd.DataFrame({name: np.concatenate([x[name] for x in parts]) for name in parts[0]})


def covariances(fit: bk.Estimate, window: bk.Panel) -> np.ndarray:
    """Return that of each scored date's log prices, given the dates before, in one pass."""
    (prepared, tables), n = MODEL.engine.tables_at(window, fit.params), window.shape[1]
    out = Outputs(laws=np.empty((1, len(window) - FITTED, 3, n * n)))
    pairs = (np.eye(n)[:, None] + np.eye(n)).reshape(-1, n)
    options = {"known": FITTED, "free": False, "weights": pairs}
    MODEL.engine.likelihood().paths(tables, prepared.data, out, **options)
    of_sums = out.laws[0, :, 1:].sum(axis=1).reshape(-1, n, n)
    own = np.einsum("tii->ti", of_sums) / 4
    return (of_sums - own[:, :, None] - own[:, None]) / 2


def is_the_hedge(
    fit: bk.Estimate, window: bk.Panel, t: int, held: list, shares: np.ndarray
) -> bool:
    """Raise unless `bk.hedge` gives these shares; return False if it would guess another date."""
    past, labels, prices = (
        window.rows(0, t + 1),
        window.contracts[held],
        window.grid.prices[t, held],
    )
    if not np.allclose(past.ahead(1).grid.maturities[-1], window.grid.maturities[t + 1], atol=1e-5):
        return False
    found = bk.hedge(MODEL.at(past, fit.params), {labels[2]: 1}, labels[:2], draws=1)
    np.testing.assert_allclose(-found["position"][0, 0] * prices[:2] / prices[2], shares, atol=1e-5)
    return True


def hedged_returns(fit: bk.Estimate, window: bk.Panel) -> pd.DataFrame:
    """Return each date's profit of the farthest contract under each hedge, over its price."""
    grid, held, rows, checked = window.grid, [*NEAR, window.shape[1] - 1], {}, False
    same = grid.ids[:-1, held, None] == grid.ids[1:, None]
    later, prices = same.argmax(axis=2), grid.prices[:-1, held]
    returns = np.take_along_axis(grid.prices[1:], later, 1) / prices - 1
    lasts = same.any(axis=2).all(axis=1)
    for t, cov in enumerate(covariances(fit, window), FITTED - 1):
        if not lasts[t]:
            continue
        C, past = cov[np.ix_(later[t], later[t])], returns[:t][lasts[:t]]
        Z = np.array([np.ones(3), np.exp(-fit.params["kappa"] * grid.maturities[t + 1, later[t]])])
        shares = {  # of the farthest contract's value that each near one is sold for
            "none": np.zeros(2),
            "model": np.linalg.solve(C[:2, :2], C[:2, 2]),
            "one for one": np.array([0, prices[t, 1] / prices[t, 2]]),
            "loadings": np.linalg.solve(Z[:, :2], Z[:, 2]),
        }
        for n in REGRESSIONS:
            shares[f"regression, {n}"] = np.linalg.lstsq(past[-n:, :2], past[-n:, 2])[0]
        if not checked:
            checked = is_the_hedge(fit, window, t, held, shares["model"])
        rows[window.dates[t + 1]] = {k: returns[t] @ np.r_[-x, 1] for k, x in shares.items()}
    return pd.DataFrame(rows).T


def study(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return one commodity's values at risk and hedged returns."""
    fits = [(mode(MODEL, window), window) for window in windows(complete(name))]
    return tuple(pd.concat(f(*x) for x in fits) for f in (values_at_risk, hedged_returns))


def risk_row(name: str, book: str, table: pd.DataFrame) -> dict:
    """Return the rates of breaks, marked where a test rejects at 1%, and the losses' ratio."""
    row = {"data": name, "book": book}
    for (h, level), x in table.iterrows():
        row[f"{h}, {level:.0%}"] = " / ".join(
            f"{100 * x[who + 'rate']:.1f}"
            + "k" * bool(x[who + "kupiec_p"] < 0.01)
            + "c" * bool(x[who + "christoffersen_p"] < 0.01)
            for who in ("", "historical_")
        )
    ratios = (table["quantile_loss"] / table["historical_quantile_loss"]).groupby("horizon").mean()
    return row | {f"loss, {h}": f"{x:.2f}" for h, x in ratios.items()}


def hedge_row(name: str, returns: pd.DataFrame) -> dict:
    """Return the variance that each hedge removes, and the years that the model wins."""
    squares = returns**2
    removed = 100 - 100 * squares.sum().drop("none") / squares["none"].sum()
    yearly = squares.groupby(squares.index.year).sum()
    wins = yearly["model"] < yearly[f"regression, {REGRESSIONS[0]}"]
    row = {"data": name, "dates": f"{len(returns):,}", **removed.map("{:.1f}".format)}
    return row | {"years won": f"{wins.sum()} of {len(wins)}"}


def report(found: dict[str, tuple[pd.DataFrame, pd.DataFrame]]) -> None:
    """Print the two tables."""
    tables = {name: summarised(rows) for name, (rows, _) in found.items()}
    rows = [risk_row(name, book, x.loc[book]) for name, x in tables.items() for book in BOOKS]
    show(rows, "Percent of values at risk broken: the model / historical simulation")
    show([hedge_row(name, x) for name, (_, x) in found.items()], "Percent of variance removed")


def main() -> None:
    """Run the study on each commodity."""
    report(dict(zip(COMMODITIES, in_parallel(study, zip(COMMODITIES)), strict=True)))
