"""Calls and puts on one futures contract."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayeskf.core.abilities.prices import VarianceCurve
from bayeskf.core.arguments import Date
from bayeskf.core.graphs import batches
from bayeskf.core.seeds import Seed
from bayeskf.inference.results.fit import Fit
from bayeskf.jit import compiler
from bayeskf.pricing.black import implied_sd
from bayeskf.pricing.kernels.american import early_exercise
from bayeskf.pricing.kernels.european import time_values
from bayeskf.pricing.terms import Terms, checked_terms
from bayeskf.pricing.valuation import PATHS, labelled, law_of, market_of, over_paths

# Nodes of the American grid in one sd. With a smile each strike needs a grid of its own.
_FINE, _COARSE = 24, 10


def price_option(
    fit: Fit,
    contract: str,
    strike: ArrayLike,
    expiry: Date,
    *,
    kind: str = "call",
    style: str = "european",
    rate: float = 0.0,
    draws: int | None = None,
    paths: int = PATHS,
    seed: Seed = 0,
) -> xr.Dataset:
    """Return draws of exp(-rate t) E max(F(t) - K, 0), or of the put, where F has no drift.

    A European price is Black's (1976), on the contract's last quote. Its variance is the integral
    of Z(T - s) Sigma Z(T - s)' over the option's life, plus that of an error field's shocks. With
    Student shocks it is averaged over paths of the variances, which start from the filter's.
    Under ``Student(volatility="curve")`` the smile has the skew that ``leverage`` implies.

    Parameters
    ----------
    fit : Posterior or Estimate
        Of a model of log prices. An estimate draws its parameters as in `Fit.forecast`.
    contract : str
        A label of the panel. It means the contract that this column holds on the last date.
    strike : float or list of float
    expiry : float or date
        Years after the last date, or a date, which counts calendar days / 365 as maturities do.
    kind : "call" or "put"
    style : "european" or "american"
        With Student shocks an American price is approximate: it is that of a lognormal price with
        the European option's implied volatility.
    rate : float
        The interest rate, yearly and continuously compounded: 0.03 for 3%.
    draws : int, optional
        How many in all. By default, all that the fit has.
    paths : int
        How many paths of the variances are simulated, with Student shocks.
    seed : int or Generator, optional
        Of those paths. The default makes the result repeatable.

    Returns
    -------
    xarray.Dataset
        ``price``; ``delta``, its derivative in the futures price; and ``implied_volatility``, which
        is Black's, and for an American option is that of the European one. Each is (chain, draw),
        and by ``strike`` if that is a list. ``forward`` is the futures price. Student shocks add
        ``price_mcse``, the Monte Carlo standard error of each draw's price.

    Examples
    --------
    >>> calls = bk.price_option(post, "CL06", [60, 70, 80], 0.25, rate=0.04)
    >>> calls["price"].quantile([0.05, 0.5, 0.95], ["chain", "draw"])
    """
    law = law_of(fit)
    terms = checked_terms(fit.panel, [contract], strike, expiry, kind, style, rate)
    chosen, forward, mixture = market_of(fit, law, terms, draws, paths, seed)
    strikes = np.atleast_1d(terms.strikes)
    value, error, (delta,) = over_paths(time_values, forward, mixture, terms)
    if law.lognormal:
        sd = np.sqrt(mixture.covariances[:, 0, 0, 0].clip(min=0)).repeat(len(strikes), axis=1)
    else:
        sd = implied_sd(value, forward, strikes)
    price = terms.discount * (value + np.maximum(terms.sign * (forward - strikes), 0))
    delta = terms.discount * delta
    # Unless interest is positive, a holder gains nothing by taking the payoff early.
    if early := style == "american" and terms.rate > 0:
        curve = law.variance_curve(fit.panel, chosen.values, terms.maturities[0], terms.expiry)
        fineness = _FINE if law.lognormal else _COARSE
        price, delta = _american(terms, curve, forward, sd, price, delta, fineness)
    arrays = {"price": price, "delta": delta, "implied_volatility": sd / np.sqrt(terms.expiry)}
    if not law.lognormal:
        arrays["price_mcse"] = terms.discount * error
    variables: dict = {name: (("strike",), x) for name, x in arrays.items()}
    result = labelled(fit, terms, chosen, variables | {"forward": ((), forward[:, 0])})
    method, exercise = "Black's formula", "on a grid"
    if not law.lognormal:
        method += f" over {paths:,} paths of the variances"
        exercise = "approximated at the implied volatility"
    return result.assign_attrs(
        method=f"{method}, with early exercise {exercise}" if early else method
    )


def _american(
    terms: Terms,
    curve: VarianceCurve,
    forward: np.ndarray,
    sd: np.ndarray,
    european: np.ndarray,
    delta: np.ndarray,
    fineness: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the prices and deltas. A call on F at K is worth as much as a put on K at F."""
    strikes, sign, total = np.atleast_1d(terms.strikes), terms.sign, curve.variances[:, -1:]
    shares = curve.variances / np.maximum(total, 1e-300)
    moneyness = sign * np.log(strikes / forward)
    ratio, slope, exercised = found = np.empty((3, *sd.shape))

    def work(rows: slice, _: object) -> None:
        out = np.empty(found[:, rows].shape)
        arguments = curve.years, shares[rows], sd[rows], moneyness[rows], terms.rate, fineness
        compiler.run(early_exercise, *arguments, out, what="American options")
        found[:, rows] = out

    batches.in_chunks(len(sd), 0, work)
    payoff, held = np.maximum(sign * (forward - strikes), 0), np.maximum(ratio, 1) * european
    now = (payoff > european) & ((exercised > 0) | (payoff >= held))
    delta = (ratio * delta - sign * slope * european / forward).clip(-1, 1)
    return np.where(now, payoff, np.maximum(held, payoff)), np.where(now, sign, delta)
