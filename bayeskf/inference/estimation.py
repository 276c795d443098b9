"""Maximum likelihood and maximum a posteriori estimation."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from bayeskf.core.checks import one_of, whole_number
from bayeskf.core.linked import Linked
from bayeskf.core.model import Model
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.progress import bars
from bayeskf.core.seeds import Seed, generator
from bayeskf.core.sizes import MOST_FITS
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError, listing
from bayeskf.inference.diagnostics.fit_warnings import (
    announced,
    empty_column_warning,
    model_warnings,
    narrow_warning,
    stale_warning,
)
from bayeskf.inference.objective import Objective
from bayeskf.inference.optimizer import Peak, search, several_maxima_warning
from bayeskf.inference.quantities import bounds_of, quantities
from bayeskf.inference.results.estimate import Estimate
from bayeskf.inference.side_by_side import fit_linked, refuse_executor
from bayeskf.inference.standard_errors import BOUNDARY, RIDGE, Uncertainty, assess

# With fewer, the Hessian at a maximum is noisy, and a true model's sandwich can be far from it.
_DATES_A_PARAMETER = 15


def mle(
    model: Model | Linked,
    panel: Panel | Mapping[str, Panel],
    *,
    starts: int = 4,
    start: Params | None = None,
    seed: Seed = 0,
    standard_errors: str = "hessian",
    progressbar: bool = True,
    executor: Executor | None = None,
) -> Any:
    """Maximise the likelihood, with its exact gradient. Priors count only if they fix a value.

    Parameters
    ----------
    model : Model or Linked
    panel : Panel
        For `Linked`, a dict of them by name.
    starts : int
        How many searches to run. The first begins at typical values, and the others at random.
    start : dict, optional
        Values of some or all parameters for the first search.
    seed : int or Generator
    standard_errors : "hessian", "clustered" or "hac"
        "clustered" is the sandwich estimator with one cluster a date. It holds when the model
        misses correlation between a date's quotes. "hac" is Newey and West's, which holds when it
        misses correlation between dates too; it is never less than "hessian".
    progressbar : bool
        Whether a search that takes over three seconds shows a bar.
    executor : concurrent.futures.Executor, optional
        For `Linked`, runs the products' fits. By default they share this machine's cores.

    Returns
    -------
    Estimate
        For `Linked`, a `LinkedFit`.

    Warns
    -----
    FitWarning
        If quotes are stale, the estimate lies on a boundary or a ridge, the search did not
        converge, the searches scatter over several maxima, or intervals are over twice too narrow.

    Examples
    --------
    >>> bk.mle(model, panel, standard_errors="hac").summary()
    """
    with bars(progressbar):
        return _estimated(model, panel, "mle", starts, start, seed, standard_errors, executor)


def find_map(
    model: Model | Linked,
    panel: Panel | Mapping[str, Panel],
    *,
    starts: int = 4,
    start: Params | None = None,
    seed: Seed = 0,
    standard_errors: str = "hessian",
    progressbar: bool = True,
    executor: Executor | None = None,
) -> Any:
    """Maximise likelihood times prior, with no Jacobian.

    Parameters
    ----------
    model : Model or Linked
    panel : Panel
        For `Linked`, a dict of them by name.
    starts, start, seed, standard_errors, progressbar, executor
        As for `mle`.

    Returns
    -------
    Estimate
        For `Linked`, a `LinkedFit`.

    Examples
    --------
    >>> bk.find_map(model, panel).params
    """
    with bars(progressbar):
        return _estimated(model, panel, "map", starts, start, seed, standard_errors, executor)


def _estimated(
    model: Any,
    panel: Any,
    method: str,
    starts: int,
    start: Any,
    seed: Seed,
    errors: str,
    executor: object,
) -> Any:
    if not isinstance(model, Linked):
        refuse_executor(executor)
        return announced(maximise(model, panel, method, starts, start, seed, errors)._seeded(seed))
    if start is not None:
        raise ModelError("start= is for one product's model. Give a linked one more starts=.")
    options = {"method": method, "starts": starts, "standard_errors": errors}
    threads = whole_number("starts", starts, 1, MOST_FITS)
    return fit_linked(maximise, model, panel, seed, executor, threads, **options)


def maximise(
    model: Model,
    panel: Panel,
    method: str = "mle",
    starts: int = 4,
    start: Params | None = None,
    seed: Seed = 0,
    standard_errors: str = "hessian",
    *,
    point_only: bool = False,
) -> Estimate:
    """Return an estimate whose warnings are kept but not raised.

    A refit that is ``point_only`` skips the normal draws, robust sds and the model's warnings.
    """
    one_of("standard_errors", standard_errors, "hessian", "clustered", "hac")
    objective, robust = Objective(model, panel, method), standard_errors != "hessian"
    peaks = search(objective, whole_number("starts", starts, 1, MOST_FITS), generator(seed), start)
    peak = peaks[0]
    found = assess(objective, peak, standard_errors, draws=not point_only, robust=not point_only)
    values = objective.values(found.z[None])
    fit = Estimate(
        model=model,
        panel=panel,
        warnings=(
            *_search_warnings(peak, found),
            *several_maxima_warning(peaks, "Try more starts."),
        ),
        method=method,
        loglik=float(objective.engine.pointwise(panel, values).sum()),
        converged=bool(
            peak.settled and found.maximum and RIDGE not in set(found.approximation.flags)
        ),
        standard_errors=standard_errors,
        n_params=objective.space.size,
        n_quotes=int(objective.engine.scored(objective.prepared).sum()),
        _fitted_dates=len(panel),
        _values=values,
        _approximation=found.approximation,
    )
    if point_only:
        return fit
    margin = np.sqrt(max(_DATES_A_PARAMETER * fit.n_params / len(panel), 1))
    causes = stale_warning(panel) + empty_column_warning(objective.engine, panel)
    further = model_warnings(fit, robust) + narrow_warning(_widening(fit), margin)
    return fit._with_warnings([*causes, *fit.warnings, *further])


def _widening(fit: Estimate) -> pd.Series:
    """Return robust sds over standard errors, for numbers that are two of those from any bound.

    Nearer than that the likelihood is far from quadratic, and the two differ under a true model.
    """
    x, cov, _, _, robust_sd = fit._approximation
    assert robust_sd is not None
    low, high = bounds_of(quantities(fit.model, fit.panel, fit._values), list(x.index))
    se = np.sqrt(np.diag(cov))
    return (robust_sd / se)[np.minimum(x - low, high - x) > 2 * se]


def _search_warnings(peak: Peak, found: Uncertainty) -> list[str]:
    estimates, flags = found.approximation.estimates, found.approximation.flags

    def flagged(flag: str) -> str:
        return listing(f"{k} = {x:.3g}" for k, x in estimates[flags == flag].items())

    warnings = []
    if not (peak.settled and found.maximum):
        cause = "it was still climbing" if found.maximum else "the Hessian there is indefinite"
        warnings.append(
            f"The search did not end at a maximum: {cause}. Try more starts, a start= of your own, "
            "or fixing a parameter."
        )
    if flagged(RIDGE):
        warnings.append(
            "The likelihood has no interior maximum: it is flat along a ridge in "
            f"{flagged(RIDGE)}. These values are not determined, and have no standard errors. Fix "
            "one of them, try a simpler model, or use bk.sample, whose priors hold them."
        )
    if flagged(BOUNDARY):
        warnings.append(
            f"The estimate is on a boundary in {flagged(BOUNDARY)}. These have no standard errors, "
            "and the others' take them as known. bk.sample gives intervals for all."
        )
    return warnings
