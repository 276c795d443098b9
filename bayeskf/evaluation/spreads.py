"""Where a spread between given contracts is going."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from bayeskf.core.arguments import Scenario, Weights
from bayeskf.core.cells import Cells
from bayeskf.core.finite import checked_finite
from bayeskf.core.roots import square_root
from bayeskf.core.seeds import Seed, generator
from bayeskf.core.weights import frozen_weights, weight_matrix
from bayeskf.data import Panel
from bayeskf.data.grid import date_label
from bayeskf.exceptions import DataError, ModelError
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.schedule import with_future_covariates
from bayeskf.inference.results.selection import Selection

_POINTS = 2**18  # quasi-random points, shared out among the parameter draws


def spread_forecast(
    fit: Fit,
    legs: tuple[str, str] | None = None,
    steps: int = 1,
    *,
    weights: Weights | None = None,
    seed: Seed = None,
    draws: int | None = None,
    parameter_uncertainty: bool = True,
    covariates: Scenario | None = None,
) -> xr.Dataset:
    """Return the predictive distribution of a spread, and the chances that it rises and grows.

    It follows the contracts that the legs name on the last date, through any roll. Legs of constant
    maturity keep their maturity.

    Parameters
    ----------
    fit : Posterior or Estimate
        Of the whole curve, or of the spread itself.
    legs : (str, str), optional
        The first contract less the second. By default a `Spread` model's own, or the two nearest.
    steps : int
        How many dates ahead.
    weights : dict, optional
        In place of ``legs``, a weight for each contract label.
    seed, draws, parameter_uncertainty, covariates
        As for ``forecast``.

    Returns
    -------
    xarray.Dataset
        Draws of the ``spread`` (chain, draw) on its ``date``; its ``current`` value; ``p_rise``,
        the probability that it ends above that; and ``p_grow``, that it ends further from zero.

    Raises
    ------
    DataError
        If a leg expires within the horizon, or has no quote on the last date.

    Examples
    --------
    >>> float(bk.spread_forecast(post, ("CL02", "CL03"), steps=5, seed=0)["p_rise"])
    """
    if not isinstance(fit, Fit):
        raise ModelError(f"spread_forecast needs a fit, not a {type(fit).__name__}.")
    model, panel, rng = fit.model, fit.panel, generator(seed)
    table = chosen_weights(fit, legs, weights)
    if len(table) > 1:
        raise ModelError(f"Name one spread with legs= or weights=; this is {len(table)} of them.")
    row = table.to_numpy()[0]
    ahead = with_future_covariates(model.engine, panel, panel.ahead(steps), covariates)
    held = np.flatnonzero(row)
    if len(unquoted := held[np.isnan(panel.grid.prices[-1, held])]):
        raise DataError(
            f"{panel.contracts[unquoted[0]]} has no quote on the last date, "
            f"{date_label(panel.dates[-1])}, so there is no spread to move from."
        )
    w, current = row[held], float(row[held] @ panel.grid.prices[-1, held])
    columns, listed = _follow(panel, ahead, held)
    chosen = fit._select_draws(
        draws, panel.shape[1] * int(steps), uncertain=parameter_uncertainty, central=True
    )
    grid, expiries, engine = ahead.grid, panel.grid.expiries[-1, held], model.engine
    maturities = np.where(listed, grid.maturities[-1, columns], expiries - grid.times[-1])
    cells = Cells(maturities, np.where(listed, grid.expiries[-1, columns], expiries))
    if law := engine.forecasts.legs(panel, ahead, chosen.values, cells, columns, row):
        assert engine.curve
        mean, cov, noise = law
        drawn, above = _integrate(engine.curve.prices, chosen, mean, cov, w, noise, current, rng)
    elif listed.all():
        paths = engine.forecasts.paths(panel, ahead, chosen.values, chosen.count, rng)["price"]
        drawn = paths[:, -1, columns] @ w
        above = np.array([np.mean(np.heaviside(drawn - x, 0)) for x in (current, -current)])
    else:
        name = type(model).__name__
        raise DataError(f"A leg rolls out of the panel's columns, where {name} cannot follow it.")
    p_grow = above[0] + 1 - above[1] if current >= 0 else above[1] + 1 - above[0]
    result = xr.Dataset(
        {
            "spread": (("chain", "draw"), drawn.reshape(chosen.chains, -1)),
            "current": current,
            "p_rise": above[0],
            "p_grow": min(p_grow, 1.0),
        },
        {"chain": np.arange(chosen.chains), "draw": chosen.draws, "date": ahead.dates[-1]},
        {"legs": table.index[0], "origin": date_label(panel.dates[-1]), "steps": int(steps)},
    )
    return checked_finite(result, panel)


def chosen_weights(fit: Fit, legs: tuple[str, str] | None, weights: Weights | None) -> pd.DataFrame:
    """Return the weights that were asked for: by default, a `Spread` model's own."""
    own = fit.model.engine.observed_spreads(fit.panel.contracts)
    if own is not None and legs is None and weights is None:
        return own
    return weight_matrix(*frozen_weights(legs, weights), fit.panel.contracts)


def _follow(panel: Panel, ahead: Panel, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the last column that each contract holds, and whether it holds it to the end."""
    grid, known = ahead.grid, len(panel)
    columns, listed = held.copy(), np.ones(len(held), bool)
    for row in range(known, len(ahead)):
        matches = grid.previous[row] == columns[:, None]
        listed &= matches.any(axis=1)
        columns = np.where(listed, matches.argmax(axis=1), columns)
        expired = ~listed & (grid.expiries[known - 1, held] < grid.times[row] - 1e-9)
        if expired.any():
            column = held[expired][0]
            expiry = date_label(panel.expiries.iloc[-1, column])
            remedy = f"Ask for at most {row - known} steps, or take" if row > known else "Take"
            raise DataError(
                f"{panel.contracts[column]} expires on {expiry}, inside the horizon of "
                f"{len(ahead) - known} steps. {remedy} later legs."
            )
    return columns, listed


def _integrate(
    prices: Callable,
    chosen: Selection,
    mean: np.ndarray,
    cov: np.ndarray,
    w: np.ndarray,
    noise: np.ndarray,
    current: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return draws of the spread, and the probabilities that it exceeds current and -current."""
    root = square_root(cov).mT

    def spread(z: np.ndarray) -> np.ndarray:
        return prices(mean[:, None] + z @ root) @ w

    z = rng.standard_normal((len(mean), chosen.count // len(mean), len(w) + 1))
    drawn = spread(z[:, :, 1:]) + noise[:, None] * z[:, :, 0]
    # Equal-probability points, shifted afresh for each draw so that their errors average out.
    points = stats.qmc.Sobol(len(w), scramble=False).random_base2(
        max(9, (_POINTS // len(mean)).bit_length() - 1)
    )
    shifted = (points + rng.random((len(mean), 1, len(w)))) % 1
    exact = spread(special.ndtri(np.clip(shifted, 1e-12, 1 - 1e-12)))
    scale = np.maximum(noise, 1e-12 * (1 + abs(current)))[:, None]
    return drawn.ravel(), np.array(
        [special.ndtr((exact - x) / scale).mean() for x in (current, -current)]
    )
