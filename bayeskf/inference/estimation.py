"""Maximum likelihood and maximum a posteriori estimation."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeskf.core.model import Model
from bayeskf.curve.errors import one_of, whole_number
from bayeskf.data import Panel
from bayeskf.exceptions import FitWarning, listing
from bayeskf.inference.objective import Objective
from bayeskf.inference.optimizer import Peak, scattered, search
from bayeskf.inference.results.estimate import Estimate
from bayeskf.inference.standard_errors import BOUNDARY, RIDGE, Uncertainty, assess


def mle(
    model: Model,
    panel: Panel,
    *,
    starts: int = 4,
    start: Mapping[str, Any] | None = None,
    seed: Any = 0,
    standard_errors: str = "hessian",
) -> Estimate:
    """Maximise the likelihood, with its exact gradient. Priors count only if they fix a value.

    Parameters
    ----------
    model : Model
    panel : Panel
    starts : int
        How many searches to run. The first begins at typical values, and the others at random.
    start : dict, optional
        Values of some or all parameters for the first search.
    seed : int or Generator
    standard_errors : "hessian" or "clustered"
        "clustered" is the sandwich estimator with one cluster a date. It holds when the model
        misses correlation between a date's quotes.

    Warns
    -----
    FitWarning
        If the estimate lies on a boundary or a ridge, the search did not converge, or the searches
        scatter over several maxima.
    """
    return announced(maximise(model, panel, "mle", starts, start, seed, standard_errors))


def find_map(
    model: Model,
    panel: Panel,
    *,
    starts: int = 4,
    start: Mapping[str, Any] | None = None,
    seed: Any = 0,
) -> Estimate:
    """Maximise likelihood times prior, with no Jacobian. The arguments are those of `mle`."""
    return announced(maximise(model, panel, "map", starts, start, seed))


def announced(fit: Any) -> Any:
    """Raise a fit's warnings in the caller of the public function; return the fit."""
    for message in fit.warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return fit


def maximise(
    model: Model,
    panel: Panel,
    method: str = "mle",
    starts: int = 4,
    start: Mapping[str, Any] | None = None,
    seed: Any = 0,
    standard_errors: str = "hessian",
) -> Estimate:
    """Return an estimate whose warnings are kept but not raised."""
    one_of("standard_errors", standard_errors, "hessian", "clustered")
    objective = Objective(model, panel, method)
    starts = whole_number("starts", starts, 1)
    peaks = search(objective, starts, np.random.default_rng(seed), start)
    peak = peaks[0]
    found = assess(objective, peak, standard_errors == "clustered")
    values = objective.values(found.z[None])
    doubts = _doubts(peak, found) + scattered(peaks, "Try more starts.")
    doubts += model._doubts(panel, values, standard_errors == "clustered")
    return Estimate(
        model=model,
        panel=panel,
        warnings=tuple(doubts),
        method=method,
        loglik=float(model._terms(panel, values).sum()),
        converged=bool(peak.settled and found.maximum and RIDGE not in set(found.flags)),
        standard_errors=standard_errors,
        n_params=objective.space.size,
        n_quotes=int(model._scored(objective.prepared).sum()),
        _fitted_dates=len(panel),
        _values=values,
        _estimates=found.estimates,
        _cov=found.cov,
        _flags=found.flags,
        _draws=found.draws,
    )


def _doubts(peak: Peak, found: Uncertainty) -> list[str]:
    def flagged(flag: str) -> str:
        return listing(f"{k} = {x:.3g}" for k, x in found.estimates[found.flags == flag].items())

    doubts = []
    if not (peak.settled and found.maximum):
        cause = "it was still climbing" if found.maximum else "the Hessian there is indefinite"
        doubts.append(
            f"The search did not end at a maximum: {cause}. Try more starts, a start= of your own, "
            "or fixing a parameter."
        )
    if flagged(RIDGE):
        doubts.append(
            "The likelihood has no interior maximum: it is flat along a ridge in "
            f"{flagged(RIDGE)}. These values are not determined, and have no standard errors. Fix "
            "one of them, try a simpler model, or use bk.sample, whose priors hold them."
        )
    if flagged(BOUNDARY):
        doubts.append(
            f"The estimate is on a boundary in {flagged(BOUNDARY)}. These have no standard errors, "
            "and the others' take them as known. bk.sample gives intervals for all."
        )
    return doubts
