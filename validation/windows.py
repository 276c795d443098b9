"""Fit 1,000 real dates, hold the parameters, and score each of the next 900 one date ahead."""

import numpy as np

import bayeskf as bk
from bayeskf.curve.field import mixtures
from bayeskf.curve.field.kernels.paths import Outputs
from validation.common import real

FITTED, SCORED = 1000, 900
# The scored dates hold 2020 for the first two, and 2008 for the rest.
FIRST_DATES = {
    "wti": "2014-01-02",
    "natural_gas": "2014-01-02",
    **dict.fromkeys(["heating_oil", "copper", "corn", "soybean"], "2003-01-02"),
}


def window(name: str) -> bk.Panel:
    """Return the fitted and scored dates of at most ten contracts.

    A date with a negative price is blank, and one more date makes up for it.
    """
    panel = real(name).sel(start=FIRST_DATES[name])
    panel = panel.sel(contracts=min(panel.shape[1], 10))
    prices = panel.grid.prices
    negative = (prices <= 0).any(axis=1)
    panel = panel.with_prices(np.where(negative[:, None], np.nan, prices))
    return panel.rows(0, FITTED + SCORED + negative[: FITTED + SCORED].sum())


def curve_score(model: bk.Model, panel: bk.Panel, params: dict) -> float:
    """Return the mean log density of a scored date's log prices."""
    terms = model.engine.pointwise(panel, model.engine.values(panel, params))[0]
    return terms[FITTED:].sum() / SCORED


def one_step(
    model: bk.Model, panel: bk.Panel, params: dict, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log density and the PIT of weighted sums of log prices, (scored dates, sums)."""
    prepared, tables = model.engine.tables_at(panel, params)
    out, y = Outputs(laws=np.empty((1, len(panel) - FITTED, 3, len(weights)))), prepared.data.y
    options = {"known": FITTED, "free": False, "weights": weights}
    model.engine.likelihood().paths(tables, prepared.data, out, **options)
    sums = np.where(weights != 0, y[FITTED:, None] * weights, 0).sum(axis=2)
    mean, *variances = out.laws[0].swapaxes(0, 1)
    law = sums - mean, np.where(np.isnan(sums), 1, variances), tables.dof
    return mixtures.log_density(*law), mixtures.probability_below(*law)
