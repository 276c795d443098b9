"""What all options share: the law at the expiry, and the result's labels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.core.abilities.prices import Laws, Mixture, Prices
from bayeskf.core.arguments import Date, Dates
from bayeskf.core.finite import checked_finite
from bayeskf.core.graphs import batches
from bayeskf.core.progress import progress
from bayeskf.core.seeds import Seed, generator
from bayeskf.core.sizes import draw_count
from bayeskf.data.contracts import strip_maturities
from bayeskf.data.grid import date_label
from bayeskf.data.stale import describe_stale
from bayeskf.exceptions import ModelError, warn
from bayeskf.inference.diagnostics.fit_warnings import volatility_warnings
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.followed import labels_of
from bayeskf.inference.results.selection import Selection
from bayeskf.jit import compiler
from bayeskf.jit.arithmetic import ratio
from bayeskf.pricing.terms import Terms, Underlying

PATHS = 2**14
_FEWEST_PATHS = 256
_USUAL_PATHS = 2048  # that each of several draws keeps, at most
_NUMBERS_A_STRIKE = 64  # that a draw holds while it is priced
_MOST_NUMBERS = 2**23  # in the covariances that a kernel is given at once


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
    price: Callable[[Terms], xr.Dataset], terms_at: Callable[[Date], Terms], expiry: Dates | None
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
    varying = [name for name in parts[0] if not str(name).endswith("forward")]
    joined = xr.concat(parts, "expiry", varying, coords="minimal", compat="override", join="exact")
    return joined.transpose("chain", "draw", "expiry", ...)


def market_of(
    fit: Fit, law: Prices, terms: Terms, draws: int | None, paths: int, seed: Seed
) -> Market:
    """Return what the fit says of these contracts."""
    chosen, forwards = draws_for(fit, law, terms, draws, paths)
    given = terms.maturities, terms.expiry, paths, generator(seed)
    mixture = law.mixture(fit.panel, chosen.values, *given)
    sound = np.isfinite(mixture.covariances).reshape(len(forwards), -1).all(axis=1)
    require_sound(fit, sound & np.isfinite(forwards).all(axis=1))
    return Market(chosen, forwards, mixture)


def draws_for(
    fit: Fit, law: Prices, terms: Terms, draws: int | None, paths: int, size: int = 0
) -> tuple[Selection, np.ndarray]:
    """Return the draws for a sum of so many terms, and today's prices. Warn of their variances."""
    draw_count("paths", paths, _FEWEST_PATHS)
    numbers = (_NUMBERS_A_STRIKE + 2 * size) * terms.strikes.size + 4 * size**2
    chosen = fit._select_draws(draws, numbers, uncertain=True)
    warn(*volatility_warnings(fit.warnings), *law.variance_warnings(fit.panel, chosen.values))
    return chosen, terms.underlying.followed.today(chosen.values)


def require_sound(fit: Fit, sound: np.ndarray) -> None:
    """Raise unless every draw has a law."""
    if failed := np.sum(~sound):
        raise ModelError(
            f"In {failed} of {len(sound)} draws the filter is undefined on this panel, or the "
            "variances overflow before the expiry. "
            + (describe_stale(fit.panel) or "Fit the model to these dates.")
        )


def refuse_early_exercise(terms: Terms) -> None:
    """Raise if an option on several prices would gain by early exercise."""
    if terms.style == "american" and terms.rate > 0:
        spread = len(terms.underlying.named) > 1
        what, parts = ("spread option", "both legs") if spread else ("swaption", "every month")
        raise ModelError(
            f"An American {what} is not priced: when to exercise it depends on {parts}, "
            f"and the grid follows one price. It is worth between 1 and {1 / terms.discount:.4f} "
            "times the European one."
        )


def over_paths(
    kernel: Callable, forwards: np.ndarray, laws: Laws, terms: Terms, greeks: int = 2, *more: object
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return time values, their Monte Carlo errors, some Greeks, and how many paths carry each.

    ``more`` are the kernel's further arguments. If the laws have a control, each draw is corrected
    by what the average draw's other paths add, in proportion to its time value.
    """
    strikes, (count, size) = np.atleast_1d(terms.strikes), forwards.shape
    means, error = np.empty((2 + greeks, count, len(strikes))), np.zeros((count, len(strikes)))

    def by_replicate(prices: np.ndarray, mixture: Mixture) -> np.ndarray:
        out = np.empty((len(means), len(prices), len(strikes), mixture.shifts.shape[1]))
        prices, cov, shifts, weights = (np.ascontiguousarray(x) for x in (prices, *mixture))
        arguments = prices, strikes, cov, shifts, weights, terms.sign, *more, out
        compiler.run(kernel, *arguments, what="option prices")
        out[0, ~np.isfinite(cov.sum(axis=(1, 2, 3, 4)) + np.exp(shifts).sum(axis=(1, 2, 3)))] = (
            np.nan
        )
        return out

    controls = [by_replicate(forwards.mean(axis=0)[None], x) for x in (laws.control or tuple)()]

    def some(rows: slice) -> int:
        out = by_replicate(forwards[rows], mixture := laws.at(rows))
        replicates = out.shape[-1]
        if controls:
            every, kept = controls
            scale = ratio(out[0].mean(axis=-1), kept[0].mean(axis=-1))[..., None]
            out[:-1] += scale * (every - kept)[:-1]
            out[-1] *= ratio(every[0].mean(axis=-1), kept[0].mean(axis=-1))[..., None] ** 2
        out[-1] /= replicates
        means[:, rows] = out.mean(axis=-1)
        if replicates > 1:
            error[rows] = out[0].std(axis=-1, ddof=1) / np.sqrt(replicates)
        return mixture.covariances[0].size

    def work(chunk: slice, _: object) -> None:
        first, numbers = chunk.start, _USUAL_PATHS * size**2
        while first < chunk.stop:
            stop = min(first + max(_MOST_NUMBERS // numbers, 1), chunk.stop)
            first, numbers = stop, some(slice(first, stop))

    batches.in_chunks(count, 0, work)
    carrying = means[0] ** 2 / np.where(means[-1] > 0, means[-1], np.inf)  # Kish's count
    return means[0], error, means[1:-1], carrying


def labels_for(on: Underlying) -> tuple[dict[str, object], dict[str, object]]:
    """Return the coordinates and attributes that say what options are on."""
    named, followed, weights, period = on
    maturities = strip_maturities(weights, followed.maturities[0])
    attrs: dict[str, object] = {"underlying": " - ".join(x.label for x in named)}
    coords: dict[str, object] = {**labels_of(named, "leg"), "maturity": ("leg", maturities)}
    if len(named) > 1 and on.is_basket:
        coords["contract"] = labels_of(followed.contracts)["contract"]
    elif on.is_basket:
        coords = {**labels_of(followed.contracts), "weight": ("contract", weights[0])}
        coords["maturity"] = "contract", followed.maturities[0]
    elif len(named) == 1:
        coords = {name: x[0] for name, (_, x) in labels_of(named).items()}
        coords["maturity"] = maturities[0]
    return coords, attrs | (period.attrs if period else {})


def labelled(
    fit: Fit, terms: Terms, chosen: Selection, variables: dict[str, tuple[tuple, np.ndarray]]
) -> xr.Dataset:
    """Return arrays with a leading axis of draws, and these further dimensions, as a Dataset."""
    shape, arrays = (chosen.chains, len(chosen.draws)), {}
    for name, (dims, x) in variables.items():
        every = x if len(x) == chosen.count else np.repeat(x, chosen.count, axis=0)
        arrays[name] = ("chain", "draw", *dims), every.reshape(*shape, *x.shape[1:])
    coords: dict[str, object] = {"chain": np.arange(shape[0]), "draw": chosen.draws}
    own, attrs = labels_for(terms.underlying)
    coords |= {"strike": np.atleast_1d(terms.strikes), "expiry": terms.expiry, **own}
    attrs |= {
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
