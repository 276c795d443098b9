"""Leave-one-out cross-validation and WAIC."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from bayeskf import compat
from bayeskf.compat import Elpd
from bayeskf.core.checks import one_of
from bayeskf.core.graphs import batches
from bayeskf.evaluation.psis import psis_loo
from bayeskf.evaluation.refit import require
from bayeskf.exceptions import ModelError, warn
from bayeskf.inference.quantities import as_dataset, quantities, varying
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.pooled import as_points
from bayeskf.inference.results.posterior import Posterior

_MOST_BYTES = 1.4e9  # of leave-one-out densities held at once
_POINTS = 128  # smoothed at once, so that they stay in the processor's cache
_WAIC_LIMIT = 0.4  # Vehtari, Gelman and Gabry (2017)


def loo(post: Posterior | Mapping[str, Posterior], kind: str = "predictive") -> Elpd:
    """Return ArviZ's result for Pareto-smoothed leave-one-out cross-validation.

    Densities are on the model's own scale; `compare` puts different models on one.

    Parameters
    ----------
    post : Posterior, PooledPosterior or dict of Posterior
        Of several panels, each one's dates or quotes are points of their own.
    kind : "predictive", "date" or "quote"
        "predictive" uses p(date | earlier dates), as ``az.loo(post.idata)`` does. It exists for
        every model, but is not a true leave-one-out. "date", p(date | all other dates), and
        "quote", p(quote | all other quotes), are, and measure interpolation. They are exact given
        the parameters, and exist for a curve model with normal shocks, whatever its errors: not
        under Student shocks, nor for `Surface` or `Spread`. For forecasting, see `lfo`.

    Returns
    -------
    arviz.ELPDData

    Examples
    --------
    >>> bk.loo(post, kind="date")
    """
    result = _over_panels("loo", post, lambda x: loo_from(x, kind, 0))
    if result["warning"]:
        k, limit = result["pareto_k"], result["good_k"]
        warn(
            f"{int((~(k <= limit)).sum())} of {k.size} points have a Pareto k above {limit:.2f}: "
            "each sways the posterior, so its estimate is unreliable."
        )
    return result


def waic(post: Posterior | Mapping[str, Posterior]) -> Elpd:
    """Return WAIC from p(date | earlier dates), as an ArviZ result on the log scale.

    elpd = sum over dates of (log of the mean density - variance of the log density).

    Parameters
    ----------
    post : Posterior, PooledPosterior or dict of Posterior
        Of several panels, each one's dates are points of their own.

    Returns
    -------
    arviz.ELPDData

    Examples
    --------
    >>> bk.waic(post)
    """
    result = _over_panels("waic", post, lambda x: waic_from(x, 0))
    if result["warning"]:
        warn(f"Some dates' log densities have a variance above {_WAIC_LIMIT}: prefer bk.loo.")
    return result


def _over_panels(
    name: str, post: Posterior | Mapping[str, Posterior], criterion: Callable[[Posterior], Elpd]
) -> Elpd:
    """Return a criterion of one fit, or of several whose panels are independent given the draws."""
    if not isinstance(post, Mapping):
        return criterion(post)
    if not post:
        raise ModelError(f"{name.upper()} needs a result of bk.sample, not an empty dict.")
    parts = {key: criterion(x) for key, x in post.items()}
    fields = {key: compat.elpd_fields(x) for key, x in parts.items()}
    return compat.elpd_data(
        name,
        as_points({key: pointwise for key, (pointwise, _) in fields.items()}),
        sum(p for _, p in fields.values()),
        min(x["n_samples"] for x in parts.values()),
        any(x["warning"] for x in parts.values()),
        as_points({key: x["pareto_k"] for key, x in parts.items()}) if name == "loo" else None,
    )


def scored_cells(fit: Fit, first: int) -> np.ndarray:
    """Return which observations the likelihood counts, from row ``first`` on."""
    scored = fit.model.engine.scored(fit.model.engine.prepare(fit._fitted_panel)).copy()
    scored[:first] = False
    return scored


def by_date(fit: Fit, values: np.ndarray, rows: np.ndarray) -> xr.DataArray:
    """Return one value for each of these rows, labelled."""
    return xr.DataArray(values, {"date": fit._fitted_panel.dates[rows]}, "date")


def waic_from(post: Posterior, first: int) -> Elpd:
    """Return `waic` of the dates from row ``first`` on, with no warning."""
    require(post, Posterior, "WAIC")
    rows = np.flatnonzero(scored_cells(post, first).any(axis=1))
    terms = post._pointwise[:, rows]
    penalty = terms.var(axis=0)
    pointwise = by_date(post, logsumexp(terms, axis=0, b=1 / len(terms)) - penalty, rows)
    doubt = bool(np.any(penalty > _WAIC_LIMIT))
    return compat.elpd_data("waic", pointwise, float(penalty.sum()), len(terms), doubt)


def loo_from(post: Posterior, kind: str, first: int) -> Elpd:
    """Return `loo` of the dates from row ``first`` on, with no warning."""
    require(post, Posterior, "LOO")
    one_of("kind", kind, "predictive", "date", "quote")
    cells, samples = scored_cells(post, first), batches.count(post._values)
    wanted = cells if kind == "quote" else cells.max(axis=1, keepdims=True)
    # Single precision is far finer than the Monte Carlo error, and halves the passes needed.
    dtype = np.float64 if 8 * wanted.size * samples < _MOST_BYTES else np.float32
    span = max(int(_MOST_BYTES / (np.dtype(dtype).itemsize * wanted.shape[1] * samples)), 1)
    reported = as_dataset(varying(quantities(post.model, post.panel, post._values)), post.chains)
    efficiency, parts = compat.relative_efficiency(reported), []
    for row in range(0, len(wanted), span):
        dates = slice(row, min(row + span, len(wanted)))
        if kind == "predictive":
            block = post._pointwise[:, dates]
        else:
            block = post.model.engine.residuals.leave_one_out(
                post._fitted_panel, post._values, dates, by_date=kind == "date", dtype=dtype
            )
        columns, block = np.flatnonzero(wanted[dates]), block.reshape(samples, -1)
        parts += _smoothed_in_bulk(block, columns, efficiency)
        del block
    elpd, p, k = zip(*parts, strict=True)
    rows, columns = np.nonzero(wanted)
    pointwise = by_date(post, np.concatenate(elpd), rows)
    if kind == "quote":
        dates_of = "quote", pointwise["date"].to_numpy()
        contracts = "quote", post.panel.contracts.to_numpy(str)[columns]
        pointwise = xr.DataArray(pointwise.data, {"date": dates_of, "contract": contracts}, "quote")
    shape = pointwise.copy(data=np.concatenate(k))
    doubt = not np.all(shape <= compat.good_k(samples))
    return compat.elpd_data("loo", pointwise, sum(p), samples, doubt, shape)


def _smoothed_in_bulk(block: np.ndarray, columns: np.ndarray, efficiency: float) -> list[tuple]:
    def part(first: int) -> tuple:
        return psis_loo(
            block[:, columns[first : first + _POINTS]].T.astype(float, order="C"), efficiency
        )

    return list(batches.on_threads(part, range(0, len(columns), _POINTS)))
