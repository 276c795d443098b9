"""Whether simulated paths explode, from the date on which each real curve was wildest."""

import numpy as np

import bayeskf as bk
from bayeskf.inference.estimation import maximise
from validation.common import COMMODITIES, in_parallel, show
from validation.windows import complete

PATHS, STEPS, AT_ONCE = 200_000, 60, 20_000
SETTLED = 20  # dates, after which the wide start is forgotten


def row(name: str) -> dict:
    """Simulate from the date after which the fit of a whole panel expects the most variance."""
    model, panel = bk.read_model("futures-betas"), complete(name)
    whole = maximise(model, panel, "map", starts=1, point_only=True)
    variances = np.sum(whole.residuals()["innovation_sd"].to_numpy() ** 2, axis=1)
    last, rng = SETTLED + variances[SETTLED + 1 :].argmax(), np.random.default_rng(0)
    fit = model.at(panel.rows(0, last + 1), whole.params)
    largest = []
    for _ in range(PATHS // AT_ONCE):
        prices = fit.forecast(STEPS, draws=AT_ONCE, seed=rng)["price"].to_numpy()[0]
        with np.errstate(all="ignore"):
            largest += [abs(np.log(prices / panel.grid.prices[last])).max(axis=(1, 2))]
    moves = np.concatenate(largest)
    return {
        "data": name,
        "from": f"{panel.dates[last]:%Y-%m-%d}",
        "overflows": int(np.sum(~np.isfinite(moves))),
        **{f"{q:.2%}": f"{np.nanquantile(moves, q):.2f}" for q in (0.5, 0.9999)},
        "largest": f"{np.nanmax(moves):.1f}",
    }


def main() -> None:
    """Print the table."""
    show(in_parallel(row, zip(COMMODITIES)), "Each path's largest change in any log price")
