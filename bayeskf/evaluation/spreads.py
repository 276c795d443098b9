"""Where a spread between given contracts is going."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr
from scipy import special, stats

from bayeskf.core.arguments import Date, Scenario, Weights
from bayeskf.core.finite import checked_finite
from bayeskf.core.roots import square_root
from bayeskf.core.seeds import Seed, generator
from bayeskf.core.weights import frozen_weights, keyed_rows, weight_matrix
from bayeskf.data.contracts import Contract, Key, contracts_of
from bayeskf.data.grid import date_label
from bayeskf.exceptions import ModelError
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.followed import labels_of
from bayeskf.inference.results.linked import LinkedFit, spread_name
from bayeskf.inference.results.selection import Selection

_POINTS = 2**18  # quasi-random points, shared out among the parameter draws


def spread_forecast(
    fit: Fit | LinkedFit,
    legs: tuple[Key, Key] | None = None,
    steps: int | None = None,
    *,
    until: Date | None = None,
    weights: Weights | None = None,
    seed: Seed = None,
    draws: int | None = None,
    parameter_uncertainty: bool = True,
    covariates: Scenario | None = None,
) -> xr.Dataset:
    """Return the predictive distribution of a spread, and the chances that it rises and grows.

    It follows the contracts that the legs name on the last date, through any roll and beyond the
    panel's columns. Legs of constant maturity keep their maturity.

    Parameters
    ----------
    fit : Posterior, Estimate or LinkedFit
        Of the whole curve, or of the spread itself.
    legs : (key, key), optional
        The first contract less the second. By default a `Spread` model's own, or the two nearest.
        A key is a label, a code, a delivery month, an expiry date, a maturity or a `Strip`.
    steps : int, optional
        How many dates ahead. By default, one.
    until : date, optional
        In place of ``steps``, the horizon's last date.
    weights : dict, optional
        In place of ``legs``, a weight for each key.
    seed, draws, parameter_uncertainty, covariates
        As for ``forecast``.

    Returns
    -------
    xarray.Dataset
        Draws of the ``spread`` (chain, draw) on its ``date``; its ``current`` value; ``p_rise``,
        the probability that it ends above that; and ``p_grow``, that it ends further from zero.
        The coordinates ``weight`` and, where it is known, ``code`` describe each ``leg``.

    Raises
    ------
    DataError
        If a leg expires within the horizon.

    Warns
    -----
    FitWarning
        If a leg's column has no quote on the last date. ``current`` then has the model's own price.

    Examples
    --------
    >>> float(bk.spread_forecast(post, ("CL02", "CL03"), steps=5, seed=0)["p_rise"])
    """
    if not isinstance(fit, Fit | LinkedFit):
        raise ModelError(f"spread_forecast needs a fit, not a {type(fit).__name__}.")
    name, contracts, w = (
        chosen_spread(fit, legs, weights) if isinstance(fit, Fit) else _across(fit, legs, weights)
    )
    followed = fit._follow(contracts, steps, until, covariates)
    followed.require_both_ends()
    panel, rng = followed.panel, generator(seed)
    chosen = fit._select_draws(
        draws, panel.shape[1] * followed.steps, uncertain=parameter_uncertainty, central=True
    )
    law, merged = followed.legs(chosen.values, w)
    current = float(w @ np.nanmedian(followed.today(chosen.values), axis=0))
    if law:
        assert isinstance(fit, Fit)
        engine = fit.model.engine
        assert engine.curve
        mean, cov, noise = law
        drawn, above = _integrate(
            engine.curve.prices, chosen, mean, cov, merged, noise, current, rng
        )
    else:
        drawn = followed.paths(chosen, rng, [followed.steps])[:, 1] @ w
        above = np.array([np.mean(np.heaviside(drawn - x, 0)) for x in (current, -current)])
    p_grow = above[0] + 1 - above[1] if current >= 0 else above[1] + 1 - above[0]
    result = xr.Dataset(
        {
            "spread": (("chain", "draw"), drawn.reshape(chosen.chains, -1)),
            "current": current,
            "p_rise": above[0],
            "p_grow": min(p_grow, 1.0),
        },
        {"chain": np.arange(chosen.chains), "draw": chosen.draws, "date": followed.dates[-1]},
        {"legs": name, "origin": date_label(panel.dates[-1]), "steps": followed.steps},
    )
    return checked_finite(
        result.assign_coords(labels_of(contracts, "leg") | {"weight": ("leg", w)}), panel
    )


def chosen_spread(
    fit: Fit, legs: tuple[Key, Key] | None, weights: Weights | None
) -> tuple[str, list[Contract], np.ndarray]:
    """Return the name, the legs and the weights of a spread: by default, a `Spread` model's own."""
    panel, others = fit.panel, dict[str, Contract]()
    table = fit.model.engine.observed_spreads(panel.contracts)

    def labels(keys: Iterable) -> list[str]:
        own = [str(x) if str(x) in panel.contracts else x for x in keys]
        named = contracts_of(panel, [x for x in own if str(x) not in panel.contracts], "The spread")
        others.update({x.label: x for x in named})
        return [x if str(x) in panel.contracts else named.pop(0).label for x in own]

    if table is None or legs is not None or weights is not None:
        pair, rows = frozen_weights(legs, weights)
        if legs is not None:
            pair = tuple(labels(legs))
        elif keyed := keyed_rows(weights):
            rows = tuple(dict(zip(labels(x), x.values(), strict=True)) for x in keyed)
        table = weight_matrix(pair, rows, panel.contracts, list(others))
    if len(table) > 1:
        raise ModelError(f"Name one spread with legs= or weights=; this is {len(table)} of them.")
    row = table.iloc[0].loc[lambda x: x != 0]
    return (
        table.index[0],
        contracts_of(panel, [others.get(x, x) for x in row.index]),
        row.to_numpy(),
    )


def _across(fit: LinkedFit, legs: Any, weights: Any) -> tuple[str, list[Contract], np.ndarray]:
    """Return `chosen_spread` of linked products, which have no default."""
    if (legs is None) == (weights is None):
        raise ModelError("Name a spread across products with legs= or with weights=, not both.")
    contracts, w = fit._spread(legs if weights is None else weights)
    return spread_name(contracts, w), contracts, w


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
