"""Calls and puts on the difference between two futures contracts, or strips."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayeskf.core.abilities.prices import Prices
from bayeskf.core.arguments import Dates
from bayeskf.core.seeds import Seed
from bayeskf.data.contracts import Key
from bayeskf.exceptions import DataError
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.linked import LinkedFit
from bayeskf.pricing.across_products import price_across
from bayeskf.pricing.baskets import METHOD, value_basket
from bayeskf.pricing.black import implied_sd
from bayeskf.pricing.kernels.spread import spread_time_values
from bayeskf.pricing.terms import Terms, checked_terms, underlying
from bayeskf.pricing.valuation import (
    PATHS,
    labelled,
    law_of,
    market_of,
    over_expiries,
    over_paths,
    refuse_early_exercise,
)
from bayeskf.pricing.wings import without_wings

# A time value below this share of the first leg is too near the quadrature's error to invert.
_NEGLIGIBLE = 1e-12


def price_spread_option(
    fit: Fit | LinkedFit,
    legs: tuple[Key, Key],
    strike: ArrayLike,
    expiry: Dates,
    *,
    kind: str = "call",
    style: str = "european",
    rate: float = 0.0,
    draws: int | None = None,
    paths: int = PATHS,
    seed: Seed = 0,
) -> xr.Dataset:
    """Return draws of exp(-rate t) E max(F1(t) - F2(t) - K, 0), or of the put.

    The two prices have the joint law that `price_option` gives each alone. The expectation is
    found by quadrature, and at a zero strike it is Margrabe's (1978) formula.

    Parameters
    ----------
    fit : Posterior, Estimate or LinkedFit
        For linked products, ``legs`` is the first key less each of the others, or a dict of
        weights. The result is then one price for the whole posterior, by simulation.
    legs : (key, key)
        The spread is the first contract less the second, each named as for `price_option`.
    strike : float or list of float
        It may be zero or negative.
    expiry : float, date or list of them
        No later than that of the nearer leg.
    style : "european"
        "american" is refused unless the rate is zero or negative, when it is worth the same.
    kind, rate, draws, paths, seed
        As for `price_option`.

    Returns
    -------
    xarray.Dataset
        As from `price_option`, with a ``delta`` and a ``forward`` for each ``leg``, ``rho``, and
        no other Greek. If a leg is a `Strip`, ``delta`` is by ``contract``. The
        ``implied_volatility`` is Black's for an option on F1 at the strike F2 + K or, if K is
        negative, on F1 - K at the strike F2. At K = 0 that is the volatility of F1 / F2.

    Warns
    -----
    FitWarning
        If a strike is so far from the money that few simulated paths reach it. What depends on its
        time value is then NaN.

    Examples
    --------
    >>> bk.price_spread_option(post, ("CL04", "CL06"), [-1, 0, 1], 0.2, draws=200)["price"]
    """
    if isinstance(fit, LinkedFit):
        return price_across(fit, legs, strike, expiry, kind, style, rate, draws, paths, seed)
    law = law_of(fit)
    pair = tuple(legs) if isinstance(legs, Sequence | np.ndarray) or np.ndim(legs) == 1 else ()
    if isinstance(legs, str) or len(pair) != 2 or str(pair[0]) == str(pair[1]):
        raise DataError(f"legs must be two different contracts, not {legs!r}.")
    price, given = partial(_price, fit, law, draws, paths, seed), (underlying(fit, pair), strike)
    return over_expiries(price, lambda x: checked_terms(*given, x, kind, style, rate), expiry)


def _price(
    fit: Fit, law: Prices, draws: int | None, paths: int, seed: Seed, terms: Terms
) -> xr.Dataset:
    refuse_early_exercise(terms)
    if terms.underlying.is_basket:
        found = value_basket(fit, law, terms, draws, paths, seed)
        chosen, own, value, error, deltas, _, carrying = found[:7]
        forwards, by, method = own @ terms.underlying.weights.T, "contract", METHOD
    else:
        chosen, forwards, mixture = market_of(fit, law, terms, draws, paths, seed)
        value, error, deltas, carrying = over_paths(
            spread_time_values, forwards, mixture.laws, terms
        )
        deltas, by, method = np.moveaxis(deltas, 0, -1), "leg", "quadrature"
    strikes = np.atleast_1d(terms.strikes)
    long, short = forwards[:, :1] - strikes.clip(max=0), forwards[:, 1:] + strikes.clip(min=0)
    sd = np.where(value > _NEGLIGIBLE * long, implied_sd(value, long, short), np.nan)
    payoff = np.maximum(terms.sign * (long - short), 0)
    price = terms.discount * (value + payoff)
    variables = {
        "price": (("strike",), price),
        "delta": (("strike", by), terms.discount * deltas),
        "rho": (("strike",), -terms.expiry * price),
        "implied_volatility": (("strike",), sd / np.sqrt(terms.expiry)),
        "forward": (("leg",), forwards),
    }
    if terms.underlying.is_basket:
        variables["contract_forward"] = ("contract",), own
    if not law.lognormal:
        variables["price_mcse"] = ("strike",), terms.discount * error
        method += f" over {paths:,} paths of the variances"
    result = labelled(fit, terms, chosen, variables).assign_attrs(method=method)
    return result if law.lognormal else without_wings(result, terms, carrying, payoff, value)
