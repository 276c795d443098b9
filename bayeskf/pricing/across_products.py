"""European options on a weighted sum of linked products' contracts, from joint pricing paths."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayeskf.core.arguments import Dates
from bayeskf.core.graphs import batches
from bayeskf.core.seeds import Seed, generator
from bayeskf.core.sizes import draw_count
from bayeskf.data.calendars import clock
from bayeskf.data.grid import date_label
from bayeskf.exceptions import ModelError, warn
from bayeskf.inference.diagnostics.fit_warnings import volatility_warnings
from bayeskf.inference.results.followed import Followed, labels_of
from bayeskf.inference.results.linked import LinkedFit, spread_name
from bayeskf.pricing.terms import Terms, checked_terms
from bayeskf.pricing.valuation import over_expiries

_DRAWS = 200  # of the parameters, among which the paths are shared
_MOST_LEFT_OUT = 0.03
_FEWEST_PAYING = 10  # paths, below which a price is mostly Monte Carlo error


def price_across(
    fit: LinkedFit,
    legs: object,
    strike: ArrayLike,
    expiry: Dates,
    kind: str,
    style: str,
    rate: float,
    draws: int | None,
    paths: int,
    seed: Seed,
) -> xr.Dataset:
    """Implement `price_spread_option`, and `price_option` as a sum with one leg."""
    contracts, weights = fit._spread(legs)
    nearest = int(fit._follow(contracts, measure="pricing").maturities[0].argmin())
    owner = fit[contracts[nearest].owner]
    first = replace(contracts[nearest], owner="")
    first_to_expire = Followed(
        owner.model.engine, owner.panel, owner.panel, [first] * len(weights), "pricing"
    )
    count, each = draw_count("paths", paths, 100), _DRAWS if draws is None else draws
    chosen = fit._select_draws(min(each, count), 0, uncertain=True, central=True)
    warn(*volatility_warnings(fit.warnings))

    def price(terms: Terms) -> xr.Dataset:
        if terms.style == "american" and terms.rate > 0:
            raise ModelError("Linked products' options are priced only with style='european'.")
        dates = owner.panel.dates
        until = clock.to_ticks(dates[-1:]) + terms.expiry * clock.ticks_a_year(dates) + 1e-6
        day = clock.to_index(until, clock.is_dated(dates))[0]
        followed = fit._follow(contracts, until=day, measure="pricing")
        reached = np.ptp(clock.to_ticks(followed.dates)) / clock.ticks_a_year(dates)
        if reached < (1 - _MOST_LEFT_OUT) * terms.expiry:
            warn(
                f"The paths end on {date_label(followed.dates[-1])}, the panels' last date before "
                f"the expiry, and so leave out {1 - reached / terms.expiry:.0%} of its time."
            )
        drawn = followed.paths(
            chosen, generator(seed), [followed.steps], each=-(-count // chosen.count)
        )
        if not np.isfinite(drawn).all():
            raise ModelError(
                "Some pricing paths overflow. See diagnose(), or take an earlier expiry."
            )
        now, later, strikes = drawn[:, 0], drawn[:, 1], np.atleast_1d(terms.strikes)
        moneyness = terms.sign * ((later @ weights)[:, None] - strikes)
        payoffs, pays = moneyness.clip(min=0), moneyness > 0
        # Each leg's change has a mean of zero, which makes it a control variate.
        controls = np.column_stack([np.ones(len(now)), later - now])
        fitted = np.linalg.lstsq(controls, payoffs)[0]
        error = np.std(payoffs - controls @ fitted, axis=0) / np.sqrt(len(now))
        if (worthless := pays.sum(axis=0) < _FEWEST_PAYING).any():
            warn(
                f"Too few paths pay at the strikes {strikes[worthless]} for a price. Raise paths=."
            )
        deltas = terms.sign * pays.T @ (later / now) * weights / len(now)
        variables = {
            "price": (("strike",), terms.discount * np.where(worthless, np.nan, fitted[0])),
            "price_mcse": (("strike",), terms.discount * np.where(worthless, np.nan, error)),
            "delta": (("strike", "leg"), terms.discount * deltas),
            "forward": (("leg",), now.mean(axis=0)),
        }
        coords = {"strike": strikes, "expiry": terms.expiry, "weight": ("leg", weights)}
        attrs: dict[str, object] = {
            "underlying": spread_name(contracts, weights),
            "kind": terms.kind,
            "style": terms.style,
        }
        attrs |= {"rate": terms.rate, "date": date_label(dates[-1]), "model": repr(fit.model)}
        attrs["parameter_uncertainty"] = int(batches.count(chosen.values) > 1)
        attrs["method"] = f"the mean over {len(now):,} paths to {date_label(followed.dates[-1])}"
        result = xr.Dataset(variables, coords | labels_of(contracts, "leg"), attrs)
        result = result.expand_dims(chain=[0], draw=[0])
        return result if terms.strikes.ndim else result.isel(strike=0)

    return over_expiries(
        price, lambda x: checked_terms(first_to_expire, strike, x, kind, style, rate), expiry
    )
