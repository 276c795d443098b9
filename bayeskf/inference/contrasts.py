"""The difference between two fits in a parameter or a derived value."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import circmean

from bayeskf.core.abilities.advice import SMALL_HALF_LIFE
from bayeskf.core.checks import one_of, tail_probability
from bayeskf.core.graphs import batches
from bayeskf.exceptions import ModelError, suggest, warn
from bayeskf.inference.intervals import constrained, slope_of, unconstrained
from bayeskf.inference.quantities import Quantity, quantities
from bayeskf.inference.results.estimate import Estimate
from bayeskf.inference.results.posterior import Posterior
from bayeskf.inference.robust import correlations
from bayeskf.inference.tails import Ranges, mean_and_sd

_PAIRS = 20_000  # at least, of independent fits, so that pairing adds little Monte Carlo error
_OTHER_REACH = 1.5  # times as far along the curve
_NOTICEABLE = 0.15  # a correlation of paired draws

_Fit = Posterior | Estimate


class _Number(NamedTuple):
    """One entry of a fit's summary."""

    of: Quantity
    draws: np.ndarray


def contrast(
    a: _Fit,
    b: _Fit,
    names: str | Iterable[str],
    robust: bool = False,
    *,
    level: float = 0.95,
    paired: bool | None = None,
) -> pd.DataFrame:
    """Return the law of a's value less b's, for parameters or derived quantities.

    Draws from one hierarchy stay paired, and those of separate fits are taken as independent. An
    estimate is taken as normal on its log or logit scale. The difference of two angles, such as
    ``season_peak_month``, goes the short way round.

    Parameters
    ----------
    a, b : Posterior or Estimate
    names : str or list of str
        Rows of ``summary()``. The name of an array stands for all its entries.
    robust : bool
        Allow for models that are wrong, as ``summary(robust=True)`` does, and for the correlation
        of the two fits' scores on the dates that they share. Where markets move together, that can
        make an interval narrower.
    level : float
        Of the equal-tailed interval.
    paired : bool, optional
        Whether two results of `Posterior.from_draws` are from one run. By default they are if they
        have the same shape, unless their draws were stamped at different times.

    Returns
    -------
    DataFrame
        By name: ``mean``, ``sd``, ``lower``, ``upper``, and ``p_positive``, the probability that
        a's value is the larger. A mean or sd that does not exist is NaN. ``attrs["paired"]`` says
        whether the draws were paired.

    Warns
    -----
    FitWarning
        If a fit did not converge, or two half-lives do not mean the same.

    Examples
    --------
    >>> early, late = (bk.mle(model, x) for x in (panel.rows(0, 100), panel.rows(100, None)))
    >>> bk.contrast(late, early, ["half_life", "sigma_chi"], robust=True)
    """
    one_of("robust", robust, False, True)
    one_of("paired", paired, None, False, True)
    tail, fits = tail_probability(level), {"a": a, "b": b}
    for side, fit in fits.items():
        _check_fit(side, fit)
    wanted = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    first, second = (_numbers(side, fit, wanted) for side, fit in fits.items())
    if odd := sorted(set(first) ^ set(second)):
        raise ModelError(f"Only one of the fits has {odd[0]!r}. Name the entries that both have.")
    together, guessed = _pairing(a, b, paired)
    if robust and together and not _same_draws(a, b) and not _in_hierarchy(a, b):
        raise ModelError(
            "robust=True needs the whole posterior's curvature, which paired draws from elsewhere "
            "do not give. Fit the hierarchy with bk.Pooled."
        )
    rows, linked = {}, False
    for label in first:
        pair = first[label], second[label]
        draws = _paired_draws(pair, together)
        linked |= guessed and np.ptp(draws, axis=0).all() and _correlated(draws)
        if robust and (draws[:, 0] != draws[:, 1]).any():
            draws = _widened(draws, pair, (a, b), label, together)
        rows[label] = _summary(draws[:, 0] - draws[:, 1], pair, tail)
    warn(*_warnings(fits, [x.of.name for x in first.values()], linked))
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.attrs["paired"] = together
    return table


def _check_fit(side: str, fit: object) -> None:
    if not isinstance(fit, Posterior | Estimate):
        raise ModelError(
            f"{side} must be a result of bk.sample, bk.mle or bk.find_map, not a "
            f"{type(fit).__name__}. Of a hierarchy, pass one panel's fit: pooled[name]."
        )
    if isinstance(fit, Estimate) and not fit._was_fitted:
        raise ModelError(f"{side} came from at() or apply(). Pass the fit that was estimated.")


def _numbers(side: str, fit: _Fit, names: list[str]) -> dict[str, _Number]:
    """Return the named entries. An estimate's draws are evenly spaced quantiles."""
    listed = quantities(fit.model, fit.panel, fit._values)
    every = {label: _Number(x, draws) for x in listed for label, draws in x.entries()}
    if not names:
        raise ModelError("names must hold at least one name.")
    found: dict[str, _Number] = {}
    for name in names:
        if not (own := {k: x for k, x in every.items() if name in (k, x.of.name)}):
            if name in fit.params:
                raise ModelError(f"{name!r} is fixed in {side}, so it has no uncertainty.")
            raise ModelError(f"{side} has no {name!r}. {suggest(name, [x.name for x in listed])}")
        found |= own
    if isinstance(fit, Posterior):
        return found
    normals = special.ndtri((np.arange(_PAIRS) + 0.5) / _PAIRS)
    for label, (of, estimate) in found.items():
        se, bounds = _standard_error(fit, label), np.array(of.bounds)
        if not se > 0:
            why = fit._approximation.flags.get(label)
            raise ModelError(
                f"{label!r} has no standard error in {side}: "
                + (f"it is on a {why}. Use bk.sample." if why else "fixed parameters decide it.")
            )
        with np.errstate(all="ignore"):
            u = unconstrained(estimate, bounds) + se * slope_of(estimate, bounds) * normals
            found[label] = _Number(of, constrained(u, bounds))
    return found


def _standard_error(fit: Estimate, label: str) -> float:
    cov = fit._approximation.cov
    return np.sqrt(cov[label][label]) if label in cov else np.nan


def _same_draws(a: _Fit, b: _Fit) -> bool:
    return a._values.keys() == b._values.keys() and all(
        np.array_equal(x, b._values[name]) for name, x in a._values.items()
    )


def _origin(fit: _Fit) -> tuple[str | None, str | None]:
    """Return "pooled", "unknown" or None for the priors behind the draws, and the run's mark."""
    attrs = fit._sample_stats.attrs if isinstance(fit, Posterior) else {}
    return attrs.get("priors"), attrs.get("run")


def _in_hierarchy(a: _Fit, b: _Fit) -> bool:
    return _origin(a) == _origin(b) and _origin(a)[0] == "pooled"


def _pairing(a: _Fit, b: _Fit, asked: bool | None) -> tuple[bool, bool]:
    """Return whether the draws are paired, and whether that is only a guess."""
    (priors, run), (other_priors, other_run) = _origin(a), _origin(b)
    shapes = {(getattr(x, "chains", 0), batches.count(x._values)) for x in (a, b)}
    foreign = priors == other_priors == "unknown" and len(shapes) == 1
    known = _same_draws(a, b) or _in_hierarchy(a, b)
    if asked and not (known or foreign):
        raise ModelError(
            "paired=True needs draws from one run: two panels of one hierarchy, or two results of "
            "from_draws() with the same chains and draws."
        )
    if asked is not None or known or not foreign:
        return known if asked is None else asked, False
    stamped = bool(run and other_run)
    return run == other_run or not stamped, not stamped


def _paired_draws(pair: tuple[_Number, _Number], together: bool) -> np.ndarray:
    """Return (pairs, 2). Separate fits are shuffled, since one seed makes their draws alike."""
    if together:
        return np.column_stack([x.draws for x in pair])
    rng, longest = np.random.default_rng(0), max(len(x.draws) for x in pair)
    count = -(-_PAIRS // longest) * longest
    spread = (x.draws[np.arange(count) * len(x.draws) // count] for x in pair)
    return np.column_stack([rng.permutation(x) for x in spread])


def _correlated(draws: np.ndarray) -> bool:
    return abs(pd.DataFrame(draws).corr("spearman").to_numpy()[0, 1]) > _NOTICEABLE


def _widening(fit: _Fit, label: str) -> float:
    if isinstance(fit, Posterior):
        return fit._widening[label]
    return fit._robust_sd[label] / _standard_error(fit, label)


@np.errstate(all="ignore")
def _widened(
    draws: np.ndarray,
    pair: tuple[_Number, _Number],
    fits: tuple[_Fit, _Fit],
    label: str,
    together: bool,
) -> np.ndarray:
    """Return the draws with the robust sds and correlation, on their log or logit scale."""
    bounds = np.array([x.of.bounds for x in pair]).T
    u = unconstrained(draws, bounds)
    centre, sd = np.median(u, axis=0), u.std(axis=0)
    usual, robust = correlations(fits[0]._influence, fits[1]._influence, label, one_fit=together)
    # The sum and the difference of two standardised numbers have the variances 2 (1 +- r).
    turn, signs = np.array([[1, 1], [1, -1]]), np.array([1, -1])
    stretch = np.sqrt(np.maximum(1 + signs * robust, 0) / (1 + signs * usual))
    mixed = (u - centre) / sd @ turn * stretch @ turn / 2
    widened = constrained(centre + mixed * sd * [_widening(x, label) for x in fits], bounds)
    if np.isnan(widened).any():
        raise ModelError(f"{label!r} has no robust sd in one of the fits. Use robust=False.")
    return widened


def _summary(difference: np.ndarray, pair: tuple[_Number, _Number], tail: float) -> dict:
    if not np.isnan(half := pair[0].of.period / 2):
        middle = circmean(difference, half, -half)
        difference = middle + (difference - middle + half) % (2 * half) - half
    bounded = bool(np.isfinite([x.of.bounds for x in pair]).all())
    (mean,), (sd,) = mean_and_sd(difference[:, None], ranges=Ranges(bounded))
    lower, upper = np.quantile(difference, [tail, 1 - tail])
    ends = {"lower": lower, "upper": upper, "p_positive": np.mean(difference > 0)}
    return {"mean": mean, "sd": sd, **ends}


def _warnings(fits: dict[str, _Fit], names: list[str], linked: bool) -> list[str]:
    found = [
        f"The fit {side} did not converge, so this contrast may be wrong. See its warnings."
        for side, fit in fits.items()
        if not fit.converged
    ]
    if "half_life" in names:
        found += _half_life_warnings(*fits.values())
        found += [
            f"{k}: {x}" for k, fit in fits.items() for x in fit.warnings if SMALL_HALF_LIFE in x
        ]
    if linked:
        found.append(
            "These draws were taken to be from one run, and pairing them matters. Separate runs "
            "with one seed can look the same, so say which it is with paired=True or paired=False."
        )
    return found


def _half_life_warnings(a: _Fit, b: _Fit) -> list[str]:
    """Warn of half-lives that would differ even if the two markets were the same."""
    kinds = [
        (type(x.model), x.model.engine.traits.state_names, x.model.engine.likelihood())
        for x in (a, b)
    ]
    near, far = sorted(pd.DataFrame(x.panel.grid.maturities).max(axis=1).median() for x in (a, b))
    if kinds[0] != kinds[1]:
        cause = "from different models, which count different parts of a price as reverting"
    elif far > _OTHER_REACH * near:
        cause = f"from curves that reach {near:.2g} and {far:.2g} years, and far ones revert slower"
    else:
        return []
    return [f"These half-lives are {cause}. So they differ even for one market: see reversion()."]
