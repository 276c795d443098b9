"""What options on one contract and on two share: the law at the expiry, and the result's labels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.core.abilities.prices import Mixture, Prices
from bayeskf.core.arguments import Date, Dates
from bayeskf.core.finite import checked_finite
from bayeskf.core.graphs import batches
from bayeskf.core.progress import progress
from bayeskf.core.seeds import Seed, generator
from bayeskf.core.sizes import draw_count
from bayeskf.data.grid import date_label
from bayeskf.data.stale import describe_stale
from bayeskf.exceptions import ModelError, warn
from bayeskf.inference.diagnostics.fit_warnings import volatility_warnings
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.followed import labels_of
from bayeskf.inference.results.selection import Selection
from bayeskf.jit import compiler
from bayeskf.pricing.terms import Terms

PATHS = 2**14
_FEWEST_PATHS = 256
_NUMBERS_A_STRIKE = 64  # that a draw holds while it is priced


class Market(NamedTuple):
    """Each draw's prices now, and their law at the options' expiry."""

    chosen: Selection
    forwards: np.ndarray  # (draws, legs)
    mixture: Mixture


def law_of(fit: object) -> Prices:
    """Return a fit's pricing law, or raise the reason that it has none."""
    if not isinstance(fit, Fit):
        raise ModelError(
            "Prices need a result of bk.sample, bk.mle, bk.find_map or model.at(panel, params), "
            f"not a {type(fit).__name__}."
        )
    fit.model.engine.traits.require_no_leaders()
    return fit.model.engine.prices


def over_expiries(
    price: Callable[[Terms], xr.Dataset], terms_at: Callable[[Date], Terms], expiry: Dates
) -> xr.Dataset:
    """Return the prices at one expiry, or at each of a list once all have been checked."""
    if not pd.api.types.is_list_like(expiry) or getattr(expiry, "ndim", 1) == 0:
        return price(terms_at(expiry))  # type: ignore[arg-type]
    if not (listed := [terms_at(x) for x in expiry]):  # type: ignore[union-attr]
        raise ModelError("expiry is an empty list. Give years or dates.")
    parts = []
    with progress("options", "expiry", len(listed)) as bar:
        for terms in listed:
            parts.append(price(terms))
            bar.update()
    varying = [name for name in parts[0] if name != "forward"]
    joined = xr.concat(parts, "expiry", varying, coords="minimal", compat="override", join="exact")
    return joined.transpose("chain", "draw", "expiry", ...)


def market_of(
    fit: Fit, law: Prices, terms: Terms, draws: int | None, paths: int, seed: Seed
) -> Market:
    """Return what the fit says of these contracts."""
    paths, panel = draw_count("paths", paths, _FEWEST_PATHS), fit.panel
    chosen = fit._select_draws(draws, _NUMBERS_A_STRIKE * terms.strikes.size, uncertain=True)
    warn(*volatility_warnings(fit.warnings), *law.variance_warnings(panel, chosen.values))
    forwards, rng = terms.followed.today(chosen.values), generator(seed)
    mixture = law.mixture(panel, chosen.values, terms.maturities, terms.expiry, paths, rng)
    sound = np.isfinite(mixture.covariances).reshape(len(forwards), -1).all(axis=1)
    if failed := np.sum(~(sound & np.isfinite(forwards).all(axis=1))):
        raise ModelError(
            f"In {failed} of {len(forwards)} draws the filter is undefined on this panel, or the "
            "variances overflow before the expiry. "
            + (describe_stale(panel) or "Fit the model to these dates.")
        )
    return Market(chosen, forwards, mixture)


def over_paths(
    kernel: Callable, forwards: np.ndarray, mixture: Mixture, terms: Terms
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return time values, their Monte Carlo errors, two Greeks, and how many paths carry each."""
    strikes, (count, replicates) = np.atleast_1d(terms.strikes), mixture.shifts.shape[:2]
    means = np.empty((4, count, len(strikes)))
    error = np.zeros(means.shape[1:])

    def work(rows: slice, _: object) -> None:
        out = np.empty((*means[:, rows].shape, replicates))
        prices, *law = (np.ascontiguousarray(x[rows]) for x in (forwards, *mixture[:2]))
        arguments = prices, strikes, *law, mixture.weights, terms.sign, out
        compiler.run(kernel, *arguments, what="option prices")
        means[:, rows] = out.mean(axis=-1)
        if replicates > 1:
            error[rows] = out[0].std(axis=-1, ddof=1) / np.sqrt(replicates)

    batches.in_chunks(count, 0, work)
    carrying = replicates * means[0] ** 2 / np.where(means[3] > 0, means[3], np.inf)  # Kish's count
    return means[0], error, means[1:3], carrying


def labelled(
    fit: Fit, terms: Terms, chosen: Selection, variables: dict[str, tuple[tuple, np.ndarray]]
) -> xr.Dataset:
    """Return arrays with a leading axis of draws, and these further dimensions, as a Dataset."""
    shape, arrays = (chosen.chains, len(chosen.draws)), {}
    for name, (dims, x) in variables.items():
        every = x if len(x) == chosen.count else np.repeat(x, chosen.count, axis=0)
        arrays[name] = ("chain", "draw", *dims), every.reshape(*shape, *x.shape[1:])
    coords: dict[str, object] = {"chain": np.arange(shape[0]), "draw": chosen.draws}
    coords |= {"strike": np.atleast_1d(terms.strikes), "expiry": terms.expiry}
    contracts = terms.followed.contracts
    if len(contracts) == 1:
        coords |= {name: x[0] for name, (_, x) in labels_of(contracts).items()}
        coords["maturity"] = terms.maturities[0]
    else:
        coords |= {**labels_of(contracts, "leg"), "maturity": ("leg", terms.maturities)}
    attrs = {
        "underlying": " - ".join(x.label for x in contracts),
        "kind": terms.kind,
        "style": terms.style,
        "rate": terms.rate,
        "date": date_label(fit.panel.grid.dates[-1]),
        "model": repr(fit.model),
        "parameter_uncertainty": int(batches.count(chosen.values) > 1),
    }
    result = xr.Dataset(arrays, coords, attrs)
    # An option with no time value has no implied volatility.
    checked_finite(result.drop_vars("implied_volatility"), fit.panel)
    return result if terms.strikes.ndim else result.isel(strike=0)
