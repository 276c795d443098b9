"""Options on a weighted sum of prices at given times: swaptions, averages and spreads of strips."""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayeskf.core.abilities.prices import Basket, Laws, Mixture, Prices
from bayeskf.core.graphs.batches import Values
from bayeskf.core.seeds import Seed, generator
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.selection import Selection
from bayeskf.jit.arithmetic import ratio
from bayeskf.pricing.black import delta_and_gamma, implied_sd
from bayeskf.pricing.kernels.basket import basket_time_values
from bayeskf.pricing.terms import Terms
from bayeskf.pricing.valuation import (
    draws_for,
    labelled,
    over_paths,
    refuse_early_exercise,
    require_sound,
)
from bayeskf.pricing.wings import without_wings

METHOD = "conditioning on a geometric mean"
# Neighbouring fixings of one contract are taken together, as one lognormal price, if they lie
# within this share of the average's variance time. The loss of skew falls with its square.
_RUN, _SIMULATED_RUN = 1 / 16, 1 / 4
_ONE_PRICE = (5,)  # the nodes that the fixings of one price need
_KEEP = 2  # times a plain option's paths for each draw, for an error under 0.5% at the money
_INTERVALS = 100  # of a typical path's variance
_BUMP = 1e-4  # of a volatility, or of the time until the first fixing


class Valued(NamedTuple):
    """Each draw's options on a sum, not discounted. K contracts are still to be read."""

    chosen: Selection
    forwards: np.ndarray  # (draws, K)
    value: np.ndarray  # (draws, strikes): the time value
    error: np.ndarray
    deltas: np.ndarray  # (draws, strikes, K)
    density: np.ndarray  # (draws, strikes): of the sum, at the strike
    carrying: np.ndarray
    options: "_Options"
    laws: Laws


class _Options(NamedTuple):
    """The options, as the kernel takes them."""

    basket: Basket
    weights: np.ndarray  # (K, L): of each contract in each of the basket's terms
    terms: Terms
    strikes: np.ndarray  # less what is known of an average

    def values(self, forwards: np.ndarray, laws: Laws, orders: tuple[int, ...]) -> tuple:
        """Return `over_paths`, with so many nodes for each of the factors that are integrated."""
        rules = [np.polynomial.hermite_e.hermegauss(n) for n in orders]
        nodes = np.array(np.meshgrid(*(x for x, _ in rules), indexing="ij"))
        masses = np.ravel(reduce(np.multiply.outer, (x / x.sum() for _, x in rules), 1.0))
        rule = np.ascontiguousarray(nodes.reshape(len(rules), len(masses)).T), masses
        terms, greeks = self.terms._replace(strikes=self.strikes), 1 + len(self.basket.shares)
        return over_paths(basket_time_values, forwards @ self.weights, laws, terms, greeks, *rule)

    def lognormal(
        self, forwards: np.ndarray, cov: np.ndarray, orders: tuple[int, ...]
    ) -> np.ndarray:
        """Return the time values, given the terms' covariances (draws, L, L)."""
        law = Mixture(cov[:, None, None], np.zeros((len(cov), 1, 1, cov.shape[1])), np.ones(1))
        return self.values(forwards, law.laws, orders)[0]


def _orders(weights: np.ndarray, basket: Basket, lognormal: bool) -> tuple[int, ...]:
    """Return the nodes of each factor. Simulated paths need fewer digits, and so does one price."""
    if weights.min() < 0:
        return (16, 5, 4) if lognormal else (4,)
    if not lognormal or len(basket.shares) == 1:
        return ()
    return (
        (6, 5, 4)[: len(weights) - 1]
        if len(basket.years) == 1
        else (*_ONE_PRICE, 4)[: len(weights)]
    )


def value_basket(
    fit: Fit, law: Prices, terms: Terms, draws: int | None, paths: int, seed: Seed
) -> Valued:
    """Return the options on the first of the terms' keys, less the second if there are two."""
    refuse_early_exercise(terms)
    years, weights = terms.fixings
    runs = _runs(years, weights, _RUN if law.lognormal else _SIMULATED_RUN)
    owners, sizes = np.array([k for k, _ in runs]), np.array([x.sum() for _, x in runs])
    shares = np.array([x / x.sum() for _, x in runs])
    chosen, forwards = draws_for(fit, law, terms, draws, paths, len(runs))
    basket = Basket(terms.maturities[owners], years, shares, sizes)
    by_term = sizes * (owners == np.arange(len(terms.maturities))[:, None])
    options = _Options(basket, by_term, terms, np.atleast_1d(terms.strikes) - terms.known)
    laws = law.mixtures(fit.panel, chosen.values, basket, paths, generator(seed), _KEEP)
    if law.lognormal:  # it is small, and is needed again
        laws = laws.whole(len(forwards)).laws
    value, error, greeks, carrying = options.values(
        forwards, laws, _orders(by_term, basket, law.lognormal)
    )
    require_sound(fit, np.isfinite(value).all(axis=1) & np.isfinite(forwards).all(axis=1))
    deltas = np.moveaxis(greeks[:-1], 0, -1) @ by_term.T
    return Valued(chosen, forwards, value, error, deltas, greeks[-1], carrying, options, laws)


def _runs(years: np.ndarray, weights: np.ndarray, share: float) -> list[tuple[int, np.ndarray]]:
    """Return each run of fixings as its contract, and its weights at all the times."""
    each, runs = abs(weights).sum(axis=1), []
    longest = share * each @ np.minimum.outer(years, years) @ each / each.sum() ** 2
    for k, own in enumerate(weights.T):
        rows = np.flatnonzero(own)
        count = min(len(rows), 1 + int(np.ptp(years[rows]) / longest)) if len(rows) else 0
        for part in np.array_split(rows, count) if count else []:
            runs.append((k, np.where(np.isin(np.arange(len(own)), part), own, 0.0)))
    return runs


def price_basket(
    fit: Fit, law: Prices, draws: int | None, paths: int, seed: Seed, terms: Terms
) -> xr.Dataset:
    """Implement `price_option` for a strip or an average."""
    found = value_basket(fit, law, terms, draws, paths, seed)
    strikes, weights = found.options.strikes, terms.underlying.weights[0]
    forward = (found.forwards @ weights)[:, None]  # of what is still to be fixed
    certain, payoff = strikes <= 0, np.maximum(terms.sign * (forward - strikes), 0)
    price, positive = terms.discount * (found.value + payoff), np.where(certain, np.nan, strikes)
    sd = implied_sd(found.value, forward, positive)
    by_sd = forward**2 * sd * delta_and_gamma(forward, positive, sd, terms.sign)[1]
    volatility, sd_by_volatility = _flat_volatility(found, sd)
    if law.lognormal:
        decay = _decay(fit, law, found)
    else:
        decay = np.nan_to_num(by_sd * sd / 2) * _pace(fit, law, found.chosen.values, found)
    arrays = {
        "price": price,
        "gamma": terms.discount * found.density * (strikes * weights.sum() / forward) ** 2,
        "vega": terms.discount * np.nan_to_num(by_sd * sd_by_volatility),
        "theta": terms.rate * price - terms.discount * decay,
        "rho": -terms.expiry * price,
        "implied_volatility": volatility,
    }
    if not law.lognormal:
        arrays["price_mcse"] = terms.discount * found.error
    variables: dict = {name: (("strike",), x) for name, x in arrays.items()}
    variables["delta"] = ("strike", "contract"), terms.discount * found.deltas
    variables["forward"] = (), terms.known + forward[:, 0]
    variables["contract_forward"] = ("contract",), found.forwards
    result = labelled(fit, terms, found.chosen, variables)
    method = METHOD
    if not law.lognormal:
        carrying = np.where(certain, np.inf, found.carrying)
        result = without_wings(result, terms, carrying, payoff, found.value)
        method += f" over {paths:,} paths of the variances"
    return result.assign_attrs(method=method)


def _flat_volatility(found: Valued, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the volatility at which one Brownian motion gives these sds, and their slope in it.

    The sds are Black's. Their ratio to the volatility hardly depends on it, so a few steps do.
    """
    options, forwards = found.options, found.forwards
    shares, years = options.basket.shares, options.basket.years
    times, worth = shares @ np.minimum.outer(years, years) @ shares.T, forwards @ options.weights
    total = worth.sum(axis=1, keepdims=True)
    slope = np.sqrt(np.vecdot(worth @ times, worth))[:, None] / total * np.ones(sd.shape)
    volatility = sd / slope
    for k in range(sd.shape[1] if len(years) > 1 else 0):
        own, here, earlier = options._replace(strikes=options.strikes[[k]]), volatility[:, k], None
        for _ in range(3 if np.isfinite(here).any() else 0):  # the secant method, from zero
            value = own.lognormal(
                forwards, np.nan_to_num(here)[:, None, None] ** 2 * times, _ONE_PRICE
            )
            reached = implied_sd(value, total, own.strikes)[:, 0]
            before, at = earlier or (0.0, 0.0)
            apart = abs(here - at) > _BUMP * here / 100
            slope[apart, k] = (reached - before)[apart] / (here - at)[apart]
            earlier, here = (reached, here), here + (sd[:, k] - reached) / slope[:, k]
        volatility[:, k] = here
    return volatility, slope


def _decay(fit: Fit, law: Prices, found: Valued) -> np.ndarray:
    """Return the time value that a year of today's covariances adds, which passing time takes."""
    basket, count = found.options.basket, len(found.forwards)
    moment = _BUMP * basket.years[0]
    now = Basket.at(basket.maturities, moment)
    more = law.mixtures(fit.panel, found.chosen.values, now, 1, 0).whole(count).covariances
    cov = (found.laws.at(slice(None)).covariances + more)[:, 0, 0]
    orders = _orders(found.options.weights, basket, True)
    return (found.options.lognormal(found.forwards, cov, orders) - found.value) / moment


def _pace(fit: Fit, law: Prices, values: Values, found: Valued) -> np.ndarray:
    """Return the share of the sum's variance that a year like today adds, on a typical path."""
    basket, weights = found.options.basket, found.options.weights
    edges = np.union1d(np.linspace(0, basket.years[-1], _INTERVALS), basket.years)
    nodes, lengths = np.r_[0, (edges[1:] + edges[:-1]) / 2], np.diff(edges, prepend=0)
    sds = np.zeros((len(found.forwards), len(nodes)))
    rates = partial(law.variance_rates, fit.panel, values)
    exposures = weights @ basket.remaining(nodes)
    for k, (maturity, own) in enumerate(
        zip(found.options.terms.maturities, exposures, strict=True)
    ):
        live = own > 0
        sds[:, live] += found.forwards[:, [k]] * own[live] * np.sqrt(rates(maturity, nodes[live]))
    return ratio(sds[:, :1] ** 2, (sds**2 @ lengths)[:, None])
