"""The marginal likelihood of a model, of all its dates and of the later ones given the first."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from tqdm import tqdm

from bayeskf.core.cells import first_quoted
from bayeskf.core.checks import whole_number
from bayeskf.core.graphs import batches
from bayeskf.core.progress import progress
from bayeskf.core.seeds import Seed, generator
from bayeskf.evaluation.evidence.bridge_sampling import Bridge, bridge
from bayeskf.evaluation.evidence.collapsing import Density, integrate_collapsed
from bayeskf.evaluation.evidence.joint_density import PriorDensity, first_dates
from bayeskf.evaluation.evidence.proposals import Proposal
from bayeskf.evaluation.evidence.separating import integrate_separated
from bayeskf.evaluation.evidence.tempering import Integral, integrate
from bayeskf.evaluation.refit import require
from bayeskf.exceptions import ModelError
from bayeskf.inference.diagnostics.fit_warnings import announced
from bayeskf.inference.objective import Objective
from bayeskf.inference.optimizer import one_blas_thread
from bayeskf.inference.results.posterior import Posterior

_FEWEST_DRAWS = 10  # in each half of a chain
_LEAST_OVERLAP, _LARGEST_SE = 0.1, 0.25
# In nats, when the wide start's variance is multiplied by `_WIDER`.
_WIDER, _SETTLED, _SWAYED = 100.0, 0.1, 0.5
_PROBES, _RETRIES = 500, 2
_AT_A_BOUND = 15.0  # an sd whose z is below minus this is under a millionth of its usual size


@dataclass(frozen=True)
class Evidence:
    """The result of `evidence`. Densities are on the model's own scale.

    Attributes
    ----------
    log_evidence, se : float
        log p(all dates), and its Monte Carlo standard error.
    conditional_log_evidence, conditional_se : float
        The same of log p(later dates | the first ``given``), which `compare` uses.
    given : int
    overlap : float
        Of the posterior and the proposal: 1 if they are equal, and 0 if they share no mass.
    warnings : tuple of str
        The reasons to doubt it.

    Examples
    --------
    >>> found = bk.evidence(post)
    >>> found.log_evidence, found.se
    """

    log_evidence: float
    se: float
    conditional_log_evidence: float
    conditional_se: float
    given: int
    overlap: float
    warnings: tuple[str, ...]


def evidence(
    post: Posterior, *, seed: Seed = 0, given: int | None = None, progressbar: bool = True
) -> Evidence:
    """Return log p(y), the log of the integral of likelihood times prior, by bridge sampling.

    It is of the model as `Model.build` states it, on the model's own scale, and so depends on the
    variance of a wide start. The Bayes factors of ``compare(fits, ic="evidence")`` do not.

    Parameters
    ----------
    post : Posterior
        Its priors must be proper. One that was extended counts the dates that were fitted.
    seed : int or Generator
    given : int, optional
        How many of the first dates the conditional evidence is given. By default, as few as settle
        the factors that have a wide start: usually one.
    progressbar : bool

    Returns
    -------
    Evidence

    Warns
    -----
    FitWarning
        If the chains did not converge, the proposal misses the posterior, a standard error is
        above 0.25, or the wide start sways the conditional evidence.

    Examples
    --------
    >>> bk.evidence(post, seed=0).conditional_log_evidence
    """
    require(post, Posterior, "The evidence")
    post.model.engine.traits.require_density("give the evidence")
    return announced(
        evidence_on_same_dates([post], seed=seed, given=given, progressbar=progressbar)[0]
    )


def evidence_on_same_dates(
    posts: Sequence[Posterior],
    *,
    seed: Seed = 0,
    given: int | None = None,
    progressbar: bool = True,
) -> list[Evidence]:
    """Return the evidence of fits of one panel, all given the same dates, with no warning."""
    streams, dates = generator(seed).spawn(len(posts)), len(posts[0]._fitted_panel)
    if given is not None and whole_number("given", given, 1) >= dates:
        raise ModelError(f"given={given} must leave a date to score; the fit has {dates}.")
    with one_blas_thread(), progress("evidence", "point", shown=progressbar) as bar:
        each = [_Integrals(post, rng, bar) for post, rng in zip(posts, streams, strict=True)]
        first = max(x.first_date + 1 for x in each)
        if given is not None and given < first:
            raise ModelError(f"given must be at least {first}, to include the first quoted date.")
        return _results(each, int(given)) if given else _results_given_enough(each, dates)


def _results(each: list["_Integrals"], given: int) -> list[Evidence]:
    return [x.result(given) for x in each]


def _results_given_enough(each: list["_Integrals"], dates: int) -> list[Evidence]:
    given = int(max(x.dates_needed for x in each))
    for _ in range(_RETRIES):
        if 4 * given > dates or not any(x.wants_more_than(given) for x in each):
            break
        given *= 2
    return _results(each, given)


class _First(NamedTuple):
    """The integral over the first dates alone, and its gain if the start were wider."""

    log_integral: float
    se: float
    gain: float = 0.0


class _Integrals:
    """Those of one posterior's likelihood times its prior."""

    def __init__(self, post: Posterior, rng: np.random.Generator, bar: tqdm) -> None:
        post._require_own_priors("The evidence")
        self.post, self.rng, self.engine, self.bar = post, rng, post.model.engine, bar
        self.panel, self.central = post._fitted_panel, batches.single(post.params)
        self.prior, prepared = (
            PriorDensity(self.engine, self.panel),
            self.engine.prepare(self.panel),
        )
        needed = max(_FEWEST_DRAWS, -(-2 * self.prior.space.size // post.chains))
        if (length := post._sample_stats.sizes["draw"]) < 2 * needed:
            raise ModelError(
                f"The evidence needs at least {2 * needed} draws in each chain, not {length}, and "
                "usually 1,000."
            )
        self.terms = self.engine.pointwise_function(post._values, prepared)
        self.scored, self.first_date = self.engine.scored(prepared), first_quoted(prepared.data.y)
        added = (_WIDER - 1) * self.engine.wide_variances(self.central, prepared)
        self.wider = (lambda x: x._replace(start=x.start + added)) if added.any() else None
        self._firsts: dict[int, _First] = {}

    @cached_property
    def dates_needed(self) -> int:
        """How many first dates leave the later ones' likelihood free of the wide start."""
        fewest = self.first_date + 1
        if self.wider is None:
            return fewest
        change = (self.terms(self.central, self.wider) - self.terms(self.central))[0]
        swayed = np.flatnonzero(np.abs(np.cumsum(change[::-1])[::-1]) > _SETTLED)
        needed = max(fewest, swayed.max(initial=0) + 1)
        return needed if needed <= len(self.panel) // 2 else fewest

    def wants_more_than(self, given: int) -> bool:
        """Return whether these first dates have no finite density, or leave the start a say."""
        return not abs(self._whole_gain - self._first(given).gain) <= _SWAYED

    def result(self, given: int) -> Evidence:
        first, mass = self._first(given), self._prior_mass
        whole = self._bridge()
        se, conditional_se = float(np.hypot(whole.se, mass.se)), float(np.hypot(whole.se, first.se))
        sway = self._whole_gain - first.gain
        return Evidence(
            log_evidence=float(whole.log_integral - mass.log_integral),
            se=se,
            conditional_log_evidence=float(whole.log_integral - first.log_integral),
            conditional_se=conditional_se,
            given=given,
            overlap=whole.overlap,
            warnings=tuple(_doubts(self.post, whole, first, sway, given)),
        )

    @cached_property
    def _prior_mass(self) -> _First:
        if not self.prior.leaks:
            return _First(-self.prior.log_constant, 0.0)
        prior = self.prior
        found = integrate(
            lambda z: np.add(*prior.at(z)[1:]), prior.space.origin, prior.order, self.rng
        )
        return _First(found.log_integral, found.se)

    def _first(self, dates: int) -> _First:
        if not self.scored[:dates].any():
            return self._prior_mass
        if dates not in self._firsts:
            self._firsts[dates] = self._integrate_first(dates)
        return self._firsts[dates]

    def _integrate_first(self, dates: int) -> _First:
        prepared = first_dates(self.engine, self.panel, self.post._values, dates)
        space = self.prior.space
        folded = space.kinds == "folded"
        # With widths of one, the sampler's density drops no constant but the speeds' order.
        # So few dates leave nearly the prior, which is simplest in the parameters' own terms.
        whole = Objective(self.post.model, self.panel, "nuts", 1.0 * folded, jointly=False)
        density = whole.scoring(prepared)

        def counted(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self.bar.update(len(z))
            return density.at_rows(z)

        dof = np.isin(space.owners, ["factor_dof", "error_dof"]) & self.engine.traits.student

        def integrate_rest(f: Density, kept: np.ndarray) -> Integral:
            unbounded = space.kinds[kept] == "real"
            return integrate_collapsed(f, space.origin[kept], unbounded, self.rng, dof[kept])

        found = integrate_separated(counted, space.origin, integrate_rest, self.rng)
        # Where quotes can be fitted exactly, the density grows without limit as an sd goes to zero.
        vanished = np.any(np.median(found.draws[:, folded], axis=0) < -_AT_A_BOUND)
        if np.isnan(found.log_integral) or vanished:
            return _First(np.nan, np.inf, np.nan)
        draws = self.prior.at(found.draws)[0]
        gain = self._gain(self.engine.pointwise_function(self.post._values, prepared), draws)
        return _First(found.log_integral, found.se, gain)

    @cached_property
    def _whole_gain(self) -> float:
        return self._gain(self.terms, self.post._values)

    def _gain(self, terms: Callable, draws: batches.Values) -> float:
        """Return what a wider start adds to the log of the integral that these are draws from."""
        if self.wider is None:
            return 0.0
        some = batches.take(draws, slice(None, None, -(-batches.count(draws) // _PROBES)))
        change = (terms(some, self.wider) - terms(some)).sum(axis=1)
        return float(logsumexp(change, b=1 / len(change)))

    def _bridge(self) -> Bridge:
        """Fit a proposal to the first half of each chain, and bridge to the second.

        The chains may have seen any of several values that are one model. So each density is summed
        over those mirror images, and the ratio is the same at them all.
        """
        post, joint = self.post, self.engine.rules.joint_coordinates()
        prior = PriorDensity(self.engine, self.panel, joint) if joint else self.prior
        prior = prior.with_widths_of(post._values)
        rows = np.arange(batches.count(post._values)).reshape(post.chains, -1)
        early, late = np.array_split(rows, 2, axis=1)
        turns = prior.turns(self.central)
        images, best = prior.images(post._values, turns), prior.images(self.central, turns)[:, 0]
        z = _nearest(images[:, early.ravel()], best[prior.at(best)[1].argmax()])
        proposal = Proposal.fitted(
            _nearest(images[:, early.ravel()], z.mean(axis=0)), order=prior.order
        )

        def prior_over_proposal(images: np.ndarray) -> np.ndarray:
            priors, proposals = np.full((2, *images.shape[:2]), -np.inf)
            for k, z in enumerate(images):
                _, priors[k], jacobian = prior.at(z)
                proposals[k] = proposal.log_density(z) - jacobian
            return logsumexp(priors, axis=0) - logsumexp(proposals, axis=0)

        late_rows = late.ravel()
        at_draws = post._pointwise[late_rows].sum(axis=1) + prior_over_proposal(
            images[:, late_rows]
        )
        z = proposal.draw(max(rows.size, 2000), self.rng)
        values, density, _ = prior.at(z)
        at_proposals, inside = np.full(len(z), -np.inf), np.isfinite(density)
        kept = batches.take(values, inside)
        at_proposals[inside] = self.terms(kept).sum(axis=1) + prior_over_proposal(
            prior.images(kept, turns) if len(images) > 1 else z[None, inside]
        )
        if not np.isfinite(at_draws).all():
            raise ModelError(
                "Some draws have no density under this model and its priors, so they are not from "
                "its posterior. Has the model's code changed since it was sampled?"
            )
        return bridge(at_draws.reshape(late.shape), at_proposals)


def _nearest(images: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return the image of each draw that is nearest to a point, of those in the prior's support."""
    distances = np.fmin(((images - centre) ** 2).sum(axis=2), np.inf)
    return images[distances.argmin(axis=0), np.arange(images.shape[1])]


def _doubts(post: Posterior, whole: Bridge, first: _First, sway: float, given: int) -> list[str]:
    doubts, dates = [], "the first date" if given == 1 else f"the first {given} dates"
    if not post.converged:
        doubts.append(
            "The evidence is unreliable, and its standard error too small, because the chains did "
            f"not converge. {post._sampler_warnings[0]}"
        )
    if not (whole.overlap >= _LEAST_OVERLAP and whole.se <= _LARGEST_SE):
        doubts.append(
            f"The evidence is unreliable: the posterior's overlap with the proposal is only "
            f"{whole.overlap:.2g}, and the standard error is {whole.se:.2g} or more. Take more "
            "draws, or use firmer priors."
        )
    if np.isnan(first.log_integral):
        doubts.append(
            f"There is no evidence given {dates}: no finite density was found for that part. Look "
            "there for a curve that the model fits exactly, or a bad quote. Try a larger given=."
        )
    elif first.se > _LARGEST_SE:
        doubts.append(
            f"The evidence given {dates} is unreliable: the integral over that part has a standard "
            f"error of {first.se:.2g} or more. Do not rely on a log Bayes factor of under "
            f"{10 * first.se:.0f}."
        )
    if abs(sway) > _SWAYED:
        doubts.append(
            f"The wide start sways the evidence given {dates}: a start with {_WIDER:g} times the "
            f"variance would change its log by {sway:+.1f}. Pass a larger given=, or add contracts."
        )
    return doubts
