"""European options on a weighted sum of linked products' contracts, from joint pricing paths."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayeskf.core.arguments import Dates
from bayeskf.core.graphs import batches
from bayeskf.core.linked import owned
from bayeskf.core.seeds import Seed, generator
from bayeskf.core.sizes import draw_count
from bayeskf.data.calendars import clock
from bayeskf.data.contracts import Contract, split_strips
from bayeskf.data.grid import date_label
from bayeskf.exceptions import DataError, ModelError, warn
from bayeskf.inference.diagnostics.fit_warnings import volatility_warnings
from bayeskf.inference.results.chained import Chained
from bayeskf.inference.results.followed import Followed, labels_of
from bayeskf.inference.results.linked import LinkedFit, spread_name, told_apart
from bayeskf.pricing.periods import NEAREST, Period, is_nearest, period_of
from bayeskf.pricing.terms import Terms, Underlying, checked_terms, warn_of_months_outside
from bayeskf.pricing.valuation import over_expiries

_DRAWS = 200  # of the parameters, among which the paths are shared
_MOST_LEFT_OUT = 0.03
_FEWEST_PAYING = 10  # paths, below which a price is mostly Monte Carlo error


def price_across(
    fit: LinkedFit,
    legs: Any,
    strike: ArrayLike,
    expiry: Dates | None,
    kind: str,
    style: str,
    rate: float,
    draws: int | None,
    paths: int,
    seed: Seed,
    average: object = None,
) -> xr.Dataset:
    """Implement `price_spread_option`, and `price_option` as a sum with one leg."""
    named, weights, period = _legs(fit, legs, average)
    contracts, by_leg = split_strips(named)
    if period:
        contracts = [replace(x, owner=named[0].owner) for x in period.contracts]
        by_leg = period.weights.sum(axis=0, keepdims=True)
    nearest = int(fit._follow(contracts, measure="pricing").maturities[0].argmin())
    owner, first = fit[contracts[nearest].owner], replace(contracts[nearest], owner="")
    first_to_expire = Followed(owner.model.engine, owner.panel, owner.panel, [first], "pricing")
    on, dates = Underlying(named, first_to_expire, by_leg, period), owner.panel.dates
    count, each = draw_count("paths", paths, 100), _DRAWS if draws is None else draws
    chosen = fit._select_draws(min(each, count), 0, uncertain=True, central=True)
    warn(*volatility_warnings(fit.warnings))
    for name in fit.panels if on.is_basket else []:
        warn_of_months_outside(fit[name].panel, [x for x in contracts if x.owner == name])

    def price(terms: Terms) -> xr.Dataset:
        if terms.style == "american" and terms.rate > 0:
            raise ModelError("Linked products' options are priced only with style='european'.")
        followed, steps = _horizon(fit, contracts, terms)
        drawn = followed.paths(chosen, generator(seed), steps, each=-(-count // chosen.count))
        read = period.weights if period else (weights @ by_leg)[None]
        drawn = np.where(np.vstack([np.ones(len(contracts)), read]) == 0, drawn[:, :1], drawn)
        if not np.isfinite(drawn).all():
            raise ModelError(
                "Some pricing paths overflow. See diagnose(), or take an earlier expiry."
            )
        now, later, strikes = (
            drawn[:, 0],
            np.sum(drawn[:, 1:] * read, axis=1),
            np.atleast_1d(terms.strikes),
        )
        moneyness = terms.sign * (terms.known + later.sum(axis=1, keepdims=True) - strikes)
        payoffs, pays = moneyness.clip(min=0), moneyness > 0
        # Each leg's change has a mean of zero, which makes it a control variate.
        controls = np.column_stack([np.ones(len(now)), later - now * read.sum(axis=0)])
        fitted = np.linalg.lstsq(controls, payoffs)[0]
        error = np.std(payoffs - controls @ fitted, axis=0) / np.sqrt(len(now))
        if (worthless := pays.sum(axis=0) < _FEWEST_PAYING).any():
            warn(
                f"Too few paths pay at the strikes {strikes[worthless]} for a price. Raise paths=."
            )
        deltas = terms.sign * pays.T @ (later / now) / len(now)
        prices = terms.discount * np.where(worthless, np.nan, fitted[0])
        by = "contract" if on.is_basket else "leg"
        variables = {
            "price": (("strike",), prices),
            "price_mcse": (("strike",), terms.discount * np.where(worthless, np.nan, error)),
            "delta": (("strike", by), terms.discount * deltas),
            "rho": (("strike",), -terms.expiry * prices),
            "forward": (("leg",), terms.known + by_leg @ now.mean(axis=0)),
        }
        coords = {"strike": strikes, "expiry": terms.expiry, "weight": ("leg", weights)}
        coords |= labels_of(named, "leg")
        if on.is_basket:
            variables["contract_forward"] = ("contract",), now.mean(axis=0)
            coords |= {**labels_of(told_apart(contracts)), "weight": ("contract", weights @ by_leg)}
        attrs: dict[str, object] = {
            "underlying": spread_name(named, weights),
            "kind": terms.kind,
            "style": terms.style,
        }
        attrs |= {"rate": terms.rate, "date": date_label(dates[-1]), "model": repr(fit.model)}
        attrs["parameter_uncertainty"] = int(batches.count(chosen.values) > 1)
        attrs["method"] = f"the mean over {len(now):,} paths to {date_label(followed.dates[-1])}"
        result = xr.Dataset(variables, coords, attrs | (period.attrs if period else {}))
        result = result.expand_dims(chain=[0], draw=[0])
        return result if terms.strikes.ndim else result.isel(strike=0)

    return over_expiries(price, lambda x: checked_terms(on, strike, x, kind, style, rate), expiry)


def _legs(
    fit: LinkedFit, legs: Any, average: object
) -> tuple[list[Contract], np.ndarray, Period | None]:
    """Return the legs and their weights, and the period over which a single one is averaged."""
    if average is None:
        return *fit._spread(legs), None
    (key,) = legs
    if is_nearest(key[-1] if isinstance(key, tuple) and key else key):
        owner, _ = owned(fit.panels, key, lambda *_: None)
        named, key = Contract(NEAREST, owner=owner), NEAREST
    else:
        named = fit._contract(key, "")
        key = replace(named, owner="")
    return [named], np.ones(1), period_of(fit[named.owner].panel, key, average)


def _horizon(fit: LinkedFit, contracts: list[Contract], terms: Terms) -> tuple[Chained, list[int]]:
    """Return the contracts followed until they are last read, and the steps at which they are."""
    dates, period = terms.underlying.followed.dates, terms.underlying.period
    until = clock.to_ticks(dates) + terms.fixings[0][-1] * clock.ticks_a_year(dates) + 1e-6
    day = clock.to_index(until, clock.is_dated(dates))[0]
    followed = fit._follow(contracts, until=day, measure="pricing")
    ticks = clock.to_ticks(followed.dates)
    if period:
        if len(missed := np.setdiff1d(period.days, ticks)):
            raise DataError(
                f"The average needs the fixing of {clock.day_label(missed[0])}, which is not one "
                "of the dates that the linked products' paths share."
            )
        return followed, np.searchsorted(ticks, period.days).tolist()
    if (reached := np.ptp(ticks) / clock.ticks_a_year(dates)) < (1 - _MOST_LEFT_OUT) * terms.expiry:
        warn(
            f"The paths end on {date_label(followed.dates[-1])}, the panels' last date before "
            f"the expiry, and so leave out {1 - reached / terms.expiry:.0%} of its time."
        )
    return followed, [followed.steps]
