"""Leave-future-out cross-validation (Bürkner, Gabry and Vehtari, 2020)."""

from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayeskf import compat
from bayeskf.compat import Elpd
from bayeskf.core.arguments import Date
from bayeskf.core.checks import whole_number
from bayeskf.core.model import Model
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel
from bayeskf.data.grid import date_label
from bayeskf.evaluation import jobs
from bayeskf.evaluation.criteria import by_date, scored_cells
from bayeskf.evaluation.psis import smoothed_log_weights
from bayeskf.evaluation.refit import first_held_out, refit, require
from bayeskf.inference.results.posterior import Posterior


class _Stretch(NamedTuple):
    elpd: np.ndarray
    k: np.ndarray
    refits: dict[int, bool]  # by row, whether it converged
    failures: dict[str, str]


def lfo(
    post: Posterior,
    *,
    start: Date | None = None,
    k_threshold: float = 0.7,
    stretches: int = 2,
    seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Elpd:
    """Return the sum of log p(date | earlier dates), the parameters too learnt from those only.

    The posterior is carried from date to date by Pareto-smoothed importance sampling, and drawn
    afresh, with the settings of ``post``, when the weights degrade.

    Parameters
    ----------
    post : Posterior
    start : int or date, optional
        How many dates the first fit has, or the first date to predict. By default, half.
    k_threshold : float
        Refit when Pareto k exceeds this. ``-np.inf`` refits on every date, which is exact.
    stretches : int
        Into how many runs the dates are cut. Each begins with a refit, and they can run at once.
    seed : int or Generator, optional
    executor : concurrent.futures.Executor or Dask client, optional
    progressbar : bool

    Returns
    -------
    ArviZ's result
        Its pointwise values have the attribute ``refits``: how many dates each refit had.

    Examples
    --------
    >>> bk.lfo(post, start=len(panel) - 3, seed=0)
    """
    require(post, Posterior, "Leave-future-out")
    panel, seed_of = post.fitted_panel, jobs.seeds(seed)
    rows = np.flatnonzero(scored_cells(post, first_held_out(panel, start, 0.5)).any(axis=1))
    attrs, sizes = post.sample_stats.attrs, post.sample_stats.sizes
    options = {
        "draws": sizes["draw"],
        "chains": sizes["chain"],
        "tune": int(attrs["tuning_steps"]),
        "target_accept": float(attrs["target_accept"]),
        "sampler": attrs["inference_library"],
    }
    cuts = [x for x in np.array_split(rows, whole_number("stretches", stretches, 1)) if len(x)]
    shared = post.model, panel, k_threshold, options
    work = {date_label(panel.dates[x[0]]): (x, [*map(seed_of, x)], *shared) for x in cuts}
    done, failures = jobs.run(_stretch, work, executor, progressbar, "leave-future-out")
    refits = {row: ok for part in done.values() for row, ok in part.refits.items()}
    failures |= {date: reason for part in done.values() for date, reason in part.failures.items()}
    doubtful = sum(not ok for ok in refits.values())
    jobs.report(failures, doubtful, len(refits) + len(failures), "leave-future-out")
    rows = np.concatenate([work[key][0] for key in done])
    elpd, k = (np.concatenate([getattr(x, name) for x in done.values()]) for name in ("elpd", "k"))
    rows, elpd, k = (x[~np.isnan(elpd)] for x in (rows, elpd, k))
    pointwise = by_date(post, elpd, rows).assign_attrs(refits=list(refits))
    in_sample = logsumexp(post.pointwise[:, rows], axis=0, b=1 / len(post.pointwise))
    doubt = bool(failures or doubtful or np.any(k > compat.GOOD_K))
    p = float(in_sample.sum() - elpd.sum())
    return compat.elpd_data("lfo", pointwise, p, len(post.pointwise), doubt, by_date(post, k, rows))


def _stretch(
    rows: np.ndarray, seeds: list, model: Model, panel: Panel, threshold: float, options: dict
) -> _Stretch:
    out = _Stretch(np.full(len(rows), np.nan), np.zeros(len(rows)), {}, {})
    terms, ratios = None, np.zeros(0)
    for index, row in enumerate(rows):
        if terms is not None:
            weights, out.k[index] = smoothed_log_weights(ratios)
        if terms is None or not out.k[index] <= threshold:
            try:
                fit = refit(model, panel.rows(0, row), "nuts", seeds[index], options)
            except Exception as error:  # the date is left out, and the next one tries again
                out.failures[date_label(panel.dates[row])], terms = jobs.describe(error), None
                continue
            out.refits[int(row)], out.k[index] = fit.converged, 0.0
            terms = model.engine.pointwise(panel.rows(0, rows[-1] + 1), fit.values)
            ratios, weights = np.zeros(len(terms)), np.full(len(terms), -np.log(len(terms)))
        out.elpd[index] = logsumexp(weights + terms[:, row])
        ratios = ratios + terms[:, row]
    if not out.refits:
        raise RuntimeError(next(iter(out.failures.values())))
    return out
