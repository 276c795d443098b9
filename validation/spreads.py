"""One-step forecasts of a real calendar spread, beside no change."""

import numpy as np
import pandas as pd
from scipy import stats

import bayeskf as bk
from validation.common import in_parallel, real, show

WINDOW, TESTED, REFIT_EVERY = 750, 500, 125
SEASON = bk.Seasonal(2)
ONE_FACTOR = bk.OneFactor(seasonal=SEASON)


def changes(panel: bk.Panel) -> pd.Series:
    """Return by how much the second contract less the third moves by the next date."""
    prices, expiries = panel.prices.to_numpy(), panel.expiries.to_numpy()
    rolled = (expiries[1:, 0] == expiries[:-1, 1]).astype(int)
    rows = np.arange(1, len(panel))
    later = prices[rows, 1 - rolled] - prices[rows, 2 - rolled]
    return pd.Series(later - (prices[:-1, 1] - prices[:-1, 2]), panel.dates[:-1]).round(8)


def scores(name: str, panel: bk.Panel, label: str, model: bk.Model | None) -> dict:
    """Return a model's row, or the no-change rule's."""
    moves, legs, rows = changes(panel), tuple(panel.contracts[1:3]), []
    for first in range(len(moves) - TESTED, len(moves), REFIT_EVERY):
        past = panel.sel(start=panel.dates[first - WINDOW], end=panel.dates[first])
        fit = bk.find_map(model, past) if model else None
        walk = stats.norm(0, np.sqrt((moves.iloc[first - WINDOW : first] ** 2).mean()))
        for date, move in moves.iloc[first : first + REFIT_EVERY].dropna().items():
            p_rise, (lower, point, upper) = 0.5, walk.ppf([0.05, 0.5, 0.95])
            if fit:
                so_far = panel.sel(start=past.dates[0], end=date)
                known = fit.extend(so_far) if len(so_far) > len(past) else fit
                found = bk.spread_forecast(known, legs, seed=0, parameter_uncertainty=False)
                drawn = (found["spread"] - found["current"]).to_numpy()
                centre = np.mean if fit.model.engine.traits.price_has_mean else np.median
                p_rise, point = float(found["p_rise"]), centre(drawn)
                lower, upper = np.quantile(drawn, [0.05, 0.95])
            squared = [(p_rise - (move > 0)) ** 2, (point - move) ** 2, move**2]
            rows.append([*squared, lower <= move <= upper])
    brier, error, unchanged, covered = np.array(rows).T
    return {
        "data": name,
        "forecast": label,
        "dates": len(rows),
        "Brier": f"{brier.mean():.3f} ± {stats.sem(brier):.3f}",
        "90% covers": f"{100 * covered.mean():.0f}",
        "MSE ratio": f"{error.sum() / unchanged.sum():.2f}",
    }


def main() -> None:
    """Print the table."""
    jobs = []
    for name in ("natural_gas", "heating_oil"):
        panel = real(name).sel(contracts=10)
        models = {
            "no change": None,
            "spread alone, one factor": bk.Spread(curve=ONE_FACTOR, legs=panel.contracts[1:3]),
            "whole curve, one factor": ONE_FACTOR,
            "whole curve, two factors, AR(1)": bk.SchwartzSmith(
                seasonal=SEASON, errors=bk.Errors(ar=1)
            ),
            "whole curve, futures": bk.read_model("futures"),
        }
        jobs += [(name, panel, *item) for item in models.items()]
    show(in_parallel(scores, jobs))
