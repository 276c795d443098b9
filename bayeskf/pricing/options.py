"""Calls and puts on one futures contract, on a strip, or on an average."""

from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayeskf.core.abilities.prices import Prices, VarianceCurve
from bayeskf.core.arguments import Date, Dates
from bayeskf.core.graphs import batches
from bayeskf.core.seeds import Seed
from bayeskf.data.contracts import Key
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.linked import LinkedFit
from bayeskf.jit import compiler
from bayeskf.jit.arithmetic import ratio as ratio_of
from bayeskf.pricing.across_products import price_across
from bayeskf.pricing.baskets import price_basket
from bayeskf.pricing.black import delta_and_gamma, implied_sd
from bayeskf.pricing.kernels.american import RATIO, early_exercise
from bayeskf.pricing.kernels.european import time_values
from bayeskf.pricing.terms import Terms, checked_terms, underlying
from bayeskf.pricing.valuation import PATHS, labelled, law_of, market_of, over_expiries, over_paths
from bayeskf.pricing.wings import without_wings

# Nodes of the American grid in one sd. With a smile each strike needs a grid of its own.
_FINE, _COARSE = 24, 10
_BUMP = 1e-3  # of the sd, for an American vega
_RATE_BUMP = 1e-4  # for an American rho


def price_option(
    fit: Fit | LinkedFit,
    contract: Key,
    strike: ArrayLike,
    expiry: Dates | None = None,
    *,
    average: tuple[Date, Date] | None = None,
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

    An option on a `Strip` is a swaption. With ``average``, F(t) is the mean of the settlements on
    a period's trading days. Both are on a sum of prices, and are priced by conditioning on its
    geometric mean (Curran, 1994), with a correction for what that leaves out.

    Parameters
    ----------
    fit : Posterior, Estimate or LinkedFit
        Of a model of log prices. An estimate draws its parameters as in `Fit.forecast`. For linked
        products the result is as from `price_spread_option`.
    contract : key
        A label, which means the contract that this column holds on the last date, an exchange
        code, a delivery month, an expiry date, years to expiry, or a `Strip`. If it has no quote,
        the model's own price of it is the ``forward``. With ``average``, "nearest" is the contract
        that is next to expire on each day.
    strike : float or list of float
    expiry : float, date or list of them
        Years after the last date, or a date, which counts calendar days / 365 as maturities do.
        With ``average`` it is when the option pays, and by default the period's last trading day.
    average : (date, date), optional
        The period's first and last day, where "2025-07" or "2025Q3" stands for all of that month
        or quarter. Days up to the panel's last are read from its quotes.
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
        ``price``, and ``implied_volatility``, which is Black's, and for an American option is that
        of the European one. ``delta`` and ``gamma`` are the price's derivatives in the futures
        price, and ``vega`` that in the implied volatility, per unit and not per point. ``theta`` is
        its change in a year as time passes, while the futures price stays, and ``rho`` its
        derivative in the rate. Each is (chain, draw), and by ``expiry`` and ``strike`` where those
        are lists. ``forward`` is the futures price. Student shocks add ``price_mcse``, the Monte
        Carlo standard error of each draw's price.

        For a strip or an average, ``delta`` is by ``contract``, as are ``contract_forward`` and the
        coordinate ``weight``. ``forward`` is the strip's price or the average's mean. The implied
        volatility is the one that gives the price if all the contracts have it and move as one,
        and ``gamma`` is for such a move.

    Raises
    ------
    DataError
        If the option or its period outlives a contract, or a past day's quote is missing.

    Warns
    -----
    FitWarning
        If a strike is so far from the money that few simulated paths reach it. What depends on its
        time value is then NaN.

    Examples
    --------
    >>> calls = bk.price_option(post, "CL06", [60, 70, 80], 0.25, rate=0.04)
    >>> calls["price"].quantile([0.05, 0.5, 0.95], ["chain", "draw"])
    >>> surface = bk.price_option(post, "CL06", [60, 70, 80], [0.1, 0.2, 0.3], draws=200)
    >>> surface["vega"].mean(["chain", "draw"]).to_pandas()
    >>> bk.price_option(post, "nearest", 70, average=("2025-02", "2025-02"), draws=20)["delta"]
    """
    if isinstance(fit, LinkedFit):
        given = strike, expiry, kind, style, rate, draws, paths, seed
        found = price_across(fit, {contract: 1}, *given, average)
        if "contract" in found.dims:
            return found.isel(leg=0, drop=True)
        return found.isel(leg=0).rename(leg="contract")
    law, on = law_of(fit), underlying(fit, [contract], average)
    price = partial(price_basket if on.is_basket else _price, fit, law, draws, paths, seed)
    return over_expiries(price, lambda x: checked_terms(on, strike, x, kind, style, rate), expiry)


def _price(
    fit: Fit, law: Prices, draws: int | None, paths: int, seed: Seed, terms: Terms
) -> xr.Dataset:
    chosen, forward, mixture = market_of(fit, law, terms, draws, paths, seed)
    strikes, root_years = np.atleast_1d(terms.strikes), np.sqrt(terms.expiry)
    value, error, greeks, carrying = over_paths(time_values, forward, mixture.laws, terms)
    if law.lognormal:
        sd = np.sqrt(mixture.covariances[:, 0, 0, 0].clip(min=0)).repeat(len(strikes), axis=1)
    else:
        sd = implied_sd(value, forward, strikes)
    payoff = np.maximum(terms.sign * (forward - strikes), 0)
    # The model's own derivatives, and those of a lognormal price with its implied volatility.
    price, (delta, gamma) = terms.discount * (value + payoff), terms.discount * greeks
    lognormal = terms.discount * np.array(delta_and_gamma(forward, strikes, sd, terms.sign))
    known_sd, held = np.nan_to_num(sd), np.ones(sd.shape, bool)
    vega = forward**2 * known_sd * lognormal[1] * root_years
    rho = np.zeros(sd.shape)  # but for discounting
    # Unless interest is positive, a holder gains nothing by taking the payoff early.
    early = terms.style == "american" and terms.rate > 0
    contract = fit.panel, chosen.values, terms.maturities[0]
    variance_now = law.variance_rates(*contract, np.zeros(1))
    if early or not law.lognormal:
        curve = law.variance_curve(*contract, terms.expiry)
        variance_now = known_sd**2 * ratio_of(variance_now, curve.variances[:, -1:])
    if early:
        grid = partial(_early_exercise, curve, forward, _FINE if law.lognormal else _COARSE)
        ratio, slope, bend, exercised = grid(terms, sd)
        by_sd = ratio_of(grid(terms, sd * (1 + _BUMP))[RATIO] - ratio, _BUMP * known_sd)
        dearer = grid(terms._replace(rate=terms.rate + _RATE_BUMP), sd)[RATIO]
        rho = price * (dearer - ratio) / _RATE_BUMP
        vega = ratio * vega + price * by_sd * root_years
        # The ratio's derivatives in the forward, from those in the log moneyness.
        first, second = -terms.sign * slope / forward, (bend + terms.sign * slope) / forward**2
        lognormal[1] = ratio * lognormal[1] + 2 * first * lognormal[0] + second * price
        gamma = ratio * gamma + 2 * first * delta + second * price
        delta, american = (ratio * delta + first * price).clip(-1, 1), np.maximum(ratio, 1) * price
        held = ~((payoff > price) & ((exercised > 0) | (payoff >= american)))
        price = np.where(held, np.maximum(american, payoff), payoff)
    theta = terms.rate * price - variance_now * forward**2 * lognormal[1] / 2
    arrays = {"price": price, "delta": np.where(held, delta, terms.sign)}
    arrays |= {"gamma": held * gamma, "vega": held * vega, "theta": np.where(held, theta, 0.0)}
    arrays["rho"] = np.where(held, rho - terms.expiry * price, 0.0)
    arrays["implied_volatility"] = sd / root_years
    if not law.lognormal:
        arrays["price_mcse"] = terms.discount * error
    variables: dict = {name: (("strike",), x) for name, x in arrays.items()}
    result = labelled(fit, terms, chosen, variables | {"forward": ((), forward[:, 0])})
    method, exercise = "Black's formula", "on a grid"
    if not law.lognormal:
        result = without_wings(result, terms, carrying, payoff, value)
        method += f" over {paths:,} paths of the variances"
        exercise = "approximated at the implied volatility"
    return result.assign_attrs(
        method=f"{method}, with early exercise {exercise}" if early else method
    )


def _early_exercise(
    curve: VarianceCurve, forward: np.ndarray, fineness: int, terms: Terms, sd: np.ndarray
) -> np.ndarray:
    """Return the rows of `early_exercise`. A call on F at K is worth as much as a put on K at F."""
    shares = curve.variances / np.maximum(curve.variances[:, -1:], 1e-300)
    moneyness, found = terms.sign * np.log(terms.strikes / forward), np.empty((4, *sd.shape))

    def work(rows: slice, _: object) -> None:
        out = np.empty(found[:, rows].shape)
        arguments = curve.years, shares[rows], sd[rows], moneyness[rows], terms.rate, fineness
        compiler.run(early_exercise, *arguments, out, what="American options")
        found[:, rows] = out

    batches.in_chunks(len(sd), 0, work)
    return found
