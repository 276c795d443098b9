"""Whether ``cointegrated=True`` forecasts a spread across products better, 60 and 120 dates on."""

import numpy as np
import pandas as pd

import bayeskf as bk
from bayeskf.evaluation.backtest import scoring
from validation.common import in_parallel, mean_and_error, show
from validation.linked import GROUPS, MODEL, fits, shared
from validation.windows import FITTED

HORIZONS, PATHS = (60, 120), 500
EVERY = 47  # dates, which keep step with neither the week nor the monthly roll


def log_ratio(panels: dict[str, bk.Panel]) -> pd.Series:
    """Return the last product's second column less the first product's, in logs."""
    first, *_, last = (np.log(x.prices.iloc[:, 1]) for x in panels.values())
    return last - first


def scores(group: str, cointegrated: bool) -> pd.DataFrame:
    """Return that spread's CRPS, and whether its 90% interval covers, by horizon and origin."""
    observed, found = log_ratio(shared(group.split(", "))), {}
    for fit, window in fits(group, bk.Linked(MODEL, cointegrated)):
        second = np.cumsum([1, *(x.shape[1] for x in window.values())])[[0, -2]]
        for t, origin in list(enumerate(log_ratio(window).index, 1))[FITTED - 1 : -1 : EVERY]:
            later = observed[origin:].to_numpy()
            if len(later) <= HORIZONS[-1]:
                break
            known = fit.model.at({k: x.rows(0, t) for k, x in window.items()}, fit.params)
            prices = known.forecast(HORIZONS[-1], draws=PATHS, seed=t)["price"].to_numpy()[0]
            for h in HORIZONS:
                draws, y = np.diff(np.log(prices[:, h - 1, second])), later[[h]]
                own = scoring.of_draws(draws, y, 0.05)
                covers = own["lower"][0] <= y[0] <= own["upper"][0]
                found[h, origin] = {"crps": 100 * own["crps"][0], "covers": 100.0 * covers}
    return pd.DataFrame.from_dict(found, orient="index")


def study(group: str) -> list[dict]:
    """Return a group's row for each horizon."""
    free, tied = (scores(group, cointegrated) for cointegrated in (False, True))
    observed = log_ratio(shared(group.split(", ")))
    return [
        {
            "products": group,
            "horizon": h,
            "origins": len(free.loc[h]),
            "variance ratio": f"{observed.diff(h).var() / observed.diff(20).var() * 20 / h:.2f}",
            "CRPS": f"{free.loc[h, 'crps'].mean():.2f}",
            "change in it": mean_and_error((tied - free).loc[h, "crps"], 2),
            "90% covers": f"{free.loc[h, 'covers'].mean():.0f}, {tied.loc[h, 'covers'].mean():.0f}",
        }
        for h in HORIZONS
    ]


def main() -> None:
    """Print the table."""
    show([row for rows in in_parallel(study, zip(GROUPS)) for row in rows])
