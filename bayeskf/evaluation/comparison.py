"""Rank fits of the same data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from bayeskf import compat
from bayeskf.core.cells import first_quoted
from bayeskf.core.checks import one_of
from bayeskf.evaluation.criteria import by_date, loo_from, scored_cells, waic_from
from bayeskf.evaluation.evidence.marginal_likelihood import evidence_on_same_dates
from bayeskf.evaluation.leave_future_out import lfo
from bayeskf.evaluation.refit import observed_weights, require
from bayeskf.exceptions import DataError, ModelError, listing, warn
from bayeskf.inference.results.estimate import Estimate
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.pooled import as_points
from bayeskf.inference.results.posterior import Posterior


def compare(
    fits: Mapping[str, Any] | Sequence[Any],
    ic: str = "loo",
    *,
    kind: str = "predictive",
    **options: Any,
) -> pd.DataFrame:
    """Return the fits ranked, best first.

    All are scored as densities of the prices, on every date but the first. So the figures differ
    from those of `loo` or `Estimate.aic`, which are on each model's own scale.

    Parameters
    ----------
    fits : dict by name, or list
        Maximum-likelihood estimates for "aic" and "bic", and posteriors for the others. For "loo"
        and "waic", each may be a `PooledPosterior` or a dict of posteriors, of the same panels.
    ic : "loo", "waic", "lfo", "evidence", "aic" or "bic"
        "evidence" is log p(later dates | the first), or given as many as any wide start needs.
    kind : str
        For "loo": see `loo`.
    **options
        For "lfo": see `lfo`. For "evidence": see `evidence`.

    Returns
    -------
    DataFrame
        ``rank``; ``elpd`` and ``elpd_diff``, that less the best's, or ``aic`` and
        ``aic_diff`` and likewise for BIC; ``p``, the (effective) number of parameters; stacking
        or Akaike ``weight``; the standard errors ``se`` and ``dse`` of the criterion and of the
        difference; and ``warning``. ``az.plot_compare`` draws it for LOO, WAIC and LFO.

        For "evidence" the criterion is ``log_evidence``. Then ``log_evidence_diff`` is the log of
        the ``bayes_factor`` against the best, ``weight`` the posterior probability if the models
        are equally likely beforehand, and the standard errors are Monte Carlo errors.
        ``attrs["given"]`` is the number of first dates.

    Examples
    --------
    >>> bk.compare({"two factors": fit, "one": bk.mle(bk.OneFactor(), panel)}, ic="bic")
    """
    one_of("ic", ic, "loo", "waic", "lfo", "evidence", "aic", "bic")
    taken = {"lfo": options, "evidence": ("seed", "given", "progressbar")}.get(ic, ())
    unknown = [name for name in options if name not in taken]
    if unknown or (kind != "predictive" and ic != "loo"):
        raise ModelError(f"ic={ic!r} does not take {listing(unknown or ['kind'])}.")
    if isinstance(fits, Sequence):
        fits = {f"{k}: {getattr(fit, 'model', '')!r}": fit for k, fit in enumerate(fits)}
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise ModelError("compare needs at least two fits, as a dict by name.")
    if any(isinstance(fit, Mapping) for fit in fits.values()):
        scores, first = _scores_over_panels(fits, ic, kind), 0
    else:
        first = _checked(fits, ic)
        if ic == "evidence":
            return _bayes_factors(fits, options)
        scores = {name: _score(fit, ic, kind, first, options) for name, fit in fits.items()}
    # Only a failed refit can leave a date out, and then it is left out for all.
    aligned = xr.align(*(pointwise for pointwise, _, _ in scores.values()), join="inner")
    points = pd.DataFrame(dict(zip(fits, (x.to_numpy() for x in aligned), strict=True)))
    p = pd.Series({name: score[1] for name, score in scores.items()})
    doubt = pd.Series(
        {name: score[2] or not _converged(fits[name]) for name, score in scores.items()}
    )
    if doubt.any():
        warn(
            f"The {ic.upper()} of {listing(map(str, doubt.index[doubt]))} may be unreliable: a fit "
            "did not converge, or single points sway the posterior."
        )
    if ic in ("aic", "bic"):
        quotes = scored_cells(next(iter(fits.values())), first).sum()
        return _ranked(ic, -2 * points, p * (2 if ic == "aic" else np.log(quotes)), p, doubt)
    return compat.compare_columns(_ranked("elpd", points, 0 * p, p, doubt), ic)


def _converged(fit: Any) -> bool:
    return all(x.converged for x in fit.values()) if isinstance(fit, dict) else fit.converged


def _checked(fits: Mapping[str, Any], ic: str) -> int:
    """Raise unless the fits suit the criterion and each other; return the first row to score."""
    for name, fit in fits.items():
        require(fit, Estimate if ic in ("aic", "bic") else Posterior, f"ic={ic!r} for {name!r}")
    return require_same_data(fits)


def _scores_over_panels(fits: Mapping[str, Any], ic: str, kind: str) -> dict[str, tuple]:
    """Return `_score` of fits that each hold several panels."""
    if ic not in ("loo", "waic"):
        raise ModelError(f"Fits of several panels are compared by 'loo' or 'waic', not {ic!r}.")
    names = [list(fit) if isinstance(fit, Mapping) else [] for fit in fits.values()]
    if not all(x and set(x) == set(names[0]) for x in names):
        raise DataError(f"All must be fits of the same panels by name, but they have {names}.")
    firsts = {key: _checked({k: x[key] for k, x in fits.items()}, ic) for key in names[0]}
    scores = {}
    for name, fit in fits.items():
        parts = (_score(fit[key], ic, kind, first, {}) for key, first in firsts.items())
        points, p, doubts = zip(*parts, strict=True)
        scores[name] = as_points(dict(zip(firsts, points, strict=True))), sum(p), any(doubts)
    return scores


def require_same_data(fits: Mapping[str, Fit]) -> int:
    """Raise unless the fits are densities of the same data; return the first row to score."""
    (reference, one), *others = fits.items()
    for fit in fits.values():
        fit.model.engine.traits.require_density("compare a fit")
    for name, fit in others:
        a, b = one._fitted_panel, fit._fitted_panel
        alike = {
            "dates": a.dates.equals(b.dates),
            "contracts": a.contracts.equals(b.contracts),
            "prices": np.array_equal(a.prices, b.prices, equal_nan=True),
            "observed spreads": np.array_equal(
                observed_weights(one.model, a), observed_weights(fit.model, b)
            ),
        }
        for what, same in alike.items():
            if not same:
                raise DataError(
                    f"{reference!r} and {name!r} are fits of different data: their {what} differ."
                )
    return first_quoted(one.model.engine.prepare(one._fitted_panel).data.y) + 1


def _score(
    fit: Any, ic: str, kind: str, first: int, options: dict
) -> tuple[xr.DataArray, float, bool]:
    """Return the prices' pointwise log densities, the parameters, and whether to doubt them."""
    panel, cells = fit._fitted_panel, scored_cells(fit, first)
    if ic in ("aic", "bic"):
        rows = np.flatnonzero(cells.any(axis=1))
        pointwise = by_date(fit, fit.model.engine.pointwise(panel, fit._values)[0, rows], rows)
        p, doubt = fit.n_params, False
    else:
        if ic == "lfo":
            result = lfo(fit, **options)
        else:
            result = loo_from(fit, kind, first) if ic == "loo" else waic_from(fit, first)
        (pointwise, p), doubt = compat.elpd_fields(result), bool(result["warning"])
    if not fit.model.engine.traits.log_scale:
        return pointwise, p, doubt
    logs = np.log(panel.grid.prices)
    if kind == "quote":
        return pointwise - logs[cells], p, doubt
    return pointwise - by_date(fit, np.nansum(logs, axis=1), np.arange(len(logs))), p, doubt


def _bayes_factors(fits: Mapping[str, Any], options: dict) -> pd.DataFrame:
    """Return the table of the evidence of the later prices given the first."""
    found, rows = evidence_on_same_dates(list(fits.values()), **options), []
    for (name, fit), one in zip(fits.items(), found, strict=True):
        engine, panel, total = fit.model.engine, fit._fitted_panel, one.conditional_log_evidence
        warn(*(f"{name!r}: {message}" for message in one.warnings))
        if engine.traits.log_scale:
            total -= np.log(panel.grid.prices[scored_cells(fit, one.given)]).sum()
        free = sum(x._size for x in engine.parameter_set(panel).free)
        rows.append((total, free, one.conditional_se, bool(one.warnings)))
    table = pd.DataFrame(rows, pd.Index(list(fits)), ["log_evidence", "p", "se", "warning"])
    table = table.sort_values("log_evidence", ascending=False, kind="stable")
    gap, se = (table["log_evidence"] - table["log_evidence"].iloc[0]).to_numpy(), table["se"]
    table.insert(0, "rank", range(len(table)))
    table.insert(3, "log_evidence_diff", gap)
    table.insert(4, "bayes_factor", np.exp(gap))
    table.insert(5, "weight", softmax(gap))
    table.insert(7, "dse", np.where(table["rank"] > 0, np.hypot(se, se.iloc[0]), 0))
    table.attrs["given"] = found[0].given
    return table


def _ranked(
    name: str, points: pd.DataFrame, penalty: pd.Series, p: pd.Series, doubt: pd.Series
) -> pd.DataFrame:
    total = (points.sum() + penalty).sort_values(ascending=name != "elpd", kind="stable")
    gap = total - total.iloc[0]
    weights = (
        _stacking(points) if name == "elpd" else pd.Series(softmax(-gap.to_numpy() / 2), gap.index)
    )
    columns = {
        name: total,
        "p": p,
        f"{name}_diff": gap,
        "weight": weights,
        "se": compat.standard_error(points),
        "dse": compat.standard_error(points.sub(points[total.index[0]], axis=0)),
        "warning": doubt,
    }
    table = pd.DataFrame(columns).loc[total.index]
    table.insert(0, "rank", range(len(table)))
    return table


def _stacking(points: pd.DataFrame) -> pd.Series:
    """Return the mixture weights that maximise the sum of log densities (Yao et al., 2018)."""
    # By EM, which unlike ArviZ's solver is safe when dates differ by hundreds of nats.
    densities = softmax(points.to_numpy(), axis=1)
    weights = np.full(points.shape[1], 1 / points.shape[1])
    for _ in range(5000):
        slope = (densities / (densities @ weights)[:, None]).mean(axis=0)
        weights = weights * slope
        if slope.max() < 1 + 1e-8:
            break
    return pd.Series(weights, points.columns)
