"""Leave-future-out cross-validation (Bürkner, Gabry and Vehtari, 2020)."""

import itertools
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from tqdm import tqdm

from bayeskf import compat
from bayeskf.compat import Elpd
from bayeskf.core.arguments import Date
from bayeskf.core.checks import whole_number
from bayeskf.core.model import Model
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.progress import progress
from bayeskf.core.seeds import Seed, generator
from bayeskf.data import Panel
from bayeskf.data.grid import date_label
from bayeskf.evaluation import jobs
from bayeskf.evaluation.between_fits import Between, between
from bayeskf.evaluation.criteria import by_date, scored_cells
from bayeskf.evaluation.importance_refit import importance_draws
from bayeskf.evaluation.refit import first_held_out, require
from bayeskf.exceptions import ModelError, listing, warn
from bayeskf.inference.nuts import Settings, one_run, whitened_near
from bayeskf.inference.optimizer import one_blas_thread
from bayeskf.inference.results.posterior import Posterior

_TITLE = "leave-future-out"
# Beside Pareto k, these call for a refit between two fits.
_LEAST_ESS, _LARGEST_SE = 100, 0.2
# A refit serves one average, and no tail quantile, so it is held to less than a fit is.
_HIGHEST_R_HAT = 1.05


class _Anchor(NamedTuple):
    """What is kept of a posterior that is given the dates before some row."""

    terms: np.ndarray  # (chains, draws, dates), from the date ``first`` on
    first: int
    params: Params
    converged: bool

    def on(self, start: int, stop: int) -> np.ndarray:
        return self.terms[..., start - self.first : stop - self.first]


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

    The model is refitted on a few dates, by importance sampling where that is sound and otherwise
    with the sampler of ``post``. The draws of the fits on either side of any other date are
    weighted to stand for its posterior. Wherever those weights degrade, it is refitted again.

    Parameters
    ----------
    post : Posterior
    start : int or date, optional
        How many dates the first fit has, or the first date to predict. By default, half.
    k_threshold : float
        Refit where Pareto k exceeds this. ``-np.inf`` refits in full on every date, which is exact.
    stretches : int
        How many evenly spaced refits to begin with. Each searches for the mode afresh, and later
        ones start from their neighbours'.
    seed : int or Generator, optional
    executor : concurrent.futures.Executor or Dask client, optional
        By default the refits run on threads.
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
    panel, stretches = post._fitted_panel, whole_number("stretches", stretches, 1)
    rows = np.flatnonzero(scored_cells(post, first_held_out(panel, start, 0.5)).any(axis=1))
    settings = _settings(post, in_full=k_threshold == -np.inf)
    with (
        jobs.workers(executor, threads=settings.sampler == "nutpie") as pool,
        progress(_TITLE, "fit", 0, shown=progressbar, slow=True) as bar,
    ):
        fits = _Fits(post, rows, settings, k_threshold, seed)
        parts = np.array_split(np.arange(len(rows)), min(stretches, len(rows)) or 1)
        wanted = {int(x[0]) for x in parts if len(x)}
        while wanted:
            fits.add(sorted(wanted), pool, bar)
            wanted = fits.wanted()
    return fits.result()


def _settings(post: Posterior, *, in_full: bool) -> Settings:
    """Return those of the refits: half of the chains, the draws and the tuning, within limits."""
    post._require_own_priors("Leave-future-out")
    attrs, sizes = post._sample_stats.attrs, post._sample_stats.sizes

    def share(count: int, least: int) -> int:
        return count if in_full else max(count // 2, min(count, least))

    return Settings(
        draws=share(sizes["draw"], 500),
        chains=share(sizes["chain"], 2),
        tune=share(int(attrs["tuning_steps"]), 100),
        target_accept=float(attrs["target_accept"]),
        sampler=attrs["inference_library"],
    )


def _converged(post: Posterior) -> bool:
    mixed = not (post.summary()["r_hat"] > _HIGHEST_R_HAT).any()
    return mixed and not post._sample_stats["diverging"].any()


def _refitted(
    model: Model,
    panel: Panel,
    row: int,
    scored: np.ndarray,
    first: int,
    seed: Seed,
    settings: Settings,
    near: list[Params],
    exact: bool,
) -> _Anchor:
    """Return the posterior given the dates before a row: by importance sampling, or else NUTS."""
    rng = generator(seed)
    with one_blas_thread():
        target = whitened_near(model, panel.rows(0, row), near, rng)
        z = None if exact else importance_draws(target, settings.chains * settings.draws, rng)
        if z is None:
            fit = one_run(target, settings, rng)
            values, converged = fit._values, _converged(fit)
        else:
            values, converged = target.objective.values(z), True
    terms = model.engine.pointwise(panel.rows(0, scored[-1] + 1), values)
    mode = {name: x[0] for name, x in target.objective.values(target.centre[None]).items()}
    return _Anchor(
        terms[:, scored].reshape(settings.chains, -1, len(scored)), first, mode, converged
    )


class _Fits:
    """The fits so far. Dates are counted among ``rows``, and ``post`` comes after the last."""

    def __init__(
        self, post: Posterior, rows: np.ndarray, settings: Settings, threshold: float, seed: Seed
    ) -> None:
        self.post, self.rows, self.settings, self.threshold = post, rows, settings, threshold
        self.panel, self.seed_of = post._fitted_panel, jobs.seeds(seed)
        terms = post._pointwise[:, rows].reshape(post.chains, -1, len(rows))
        self.anchors = {len(rows): _Anchor(terms, 0, post.params, _converged(post))}
        self.gaps: dict[tuple[int, int], Between] = {}
        self.failures: dict[int, str] = {}

    def add(self, dates: list[int], executor: Executor | None, bar: tqdm) -> None:
        """Refit before some dates, and estimate the densities between neighbouring fits."""
        bar.total += len(dates)
        bar.refresh()
        work = {date: self._job(date) for date in dates}
        done, failures = jobs.gather(_refitted, work, executor, bar)
        self.anchors, self.failures = self.anchors | done, self.failures | failures
        self.gaps = {
            (a, b): self.gaps.get((a, b)) or between(*(self.anchors[x].on(a, b) for x in (a, b)))
            for a, b in itertools.pairwise(sorted(self.anchors))
        }

    def _job(self, date: int) -> tuple:
        before = max((x for x in self.anchors if x < date), default=None)
        after, row = min(x for x in self.anchors if x > date), int(self.rows[date])
        near = [] if before is None else [self.anchors[x].params for x in (before, after)]
        scored = self.rows[(first := before or 0) : after]
        return (
            self.post.model,
            self.panel,
            row,
            scored,
            first,
            self.seed_of(row),
            self.settings,
            near,
            self.threshold == -np.inf,
        )

    def wanted(self) -> set[int]:
        """Return the dates to refit before next."""
        untried = [x for x in range(min(self.anchors)) if x not in self.failures]
        wanted = set(untried[:1])
        for (a, b), gap in self.gaps.items():
            inner = [x for x in range(a + 1, b) if x not in self.failures]
            sound = gap.ess >= _LEAST_ESS and gap.se <= _LARGEST_SE
            if inner and not (sound and np.all(gap.k <= self.threshold)):
                wanted.add(inner[np.abs(np.subtract(inner, a + gap.middle)).argmin()])
        return wanted

    def result(self) -> Elpd:
        """Warn of what is in doubt, and return the densities of the dates that no failure cost."""
        post, labels = self.post, [date_label(x) for x in self.panel.dates[self.rows]]
        failures = {labels[date]: reason for date, reason in sorted(self.failures.items())}
        if not self.gaps:
            raise ModelError(f"Every fit of the {_TITLE} failed. The first: {failures[labels[0]]}")
        doubtful = sum(not x.converged for x in self.anchors.values())
        jobs.report(failures, doubtful, len(self.anchors) + len(failures), _TITLE)
        if wild := [labels[a] for (a, _), gap in self.gaps.items() if not gap.se <= 0.5]:
            warn(
                f"The quotes of {listing(wild)} move the posterior so far that their log density "
                "has a Monte Carlo error above 0.5. Look there for a bad quote: see outliers()."
            )
        dates = np.arange(min(self.anchors), len(self.rows))
        kept = ~np.isin(dates, list(self.failures))
        elpd, k = (
            np.concatenate(x)[kept] for x in zip(*(g[:2] for g in self.gaps.values()), strict=True)
        )
        rows, draws = self.rows[dates[kept]], len(post._pointwise)
        refits = [int(self.rows[a]) for a, _ in self.gaps]
        pointwise = by_date(post, elpd, rows).assign_attrs(refits=refits)
        p = logsumexp(post._pointwise[:, rows], axis=0, b=1 / draws).sum() - elpd.sum()
        doubt = bool(failures or doubtful or wild or np.any(k > compat.GOOD_K))
        return compat.elpd_data("lfo", pointwise, float(p), draws, doubt, by_date(post, k, rows))
