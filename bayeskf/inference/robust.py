"""Covariances that hold when the model does not: Sigma + Sigma (J - H) Sigma (Müller, 2013).

Sigma is the covariance of the normal approximation at a mode, H the likelihood's negative Hessian,
and J the long-run covariance of the dates' scores. With P = Sigma^-1 - H, the prior's share of the
curvature, this is Sigma (J + P) Sigma, which without a prior is the usual sandwich.
"""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.core.roots import square_root
from bayeskf.inference.objective import Objective
from bayeskf.inference.quantities import Quantity, as_columns, quantities
from bayeskf.inference.whitening import Whitened

_USUAL_LAGS = 20
_STEP = 1e-5
_PRIOR_STEP = 1e-3  # in posterior sds


def long_run_covariance(series: np.ndarray, lags: int) -> np.ndarray:
    """Return the covariance of the sum of centred rows (T, k), by Newey and West (1987)."""
    # Bartlett's weights are the overlaps of moving sums of lags + 1 rows.
    padded = np.pad(series, [(lags + 1, lags), (0, 0)]).cumsum(axis=0)
    sums = padded[lags + 1 :] - padded[: -lags - 1]
    return sums.T @ sums / (lags + 1)


def chosen_lags(series: np.ndarray) -> int:
    """Return Andrews' (1991) bandwidth for centred rows (T, k), within limits.

    His rule reads lag one alone, and misses a weak but lasting correlation. So there are at least
    20 lags, or a tenth of a short panel; and at most a quarter, beyond which the estimate shrinks.
    """
    dates, squares = len(series), np.sum(series**2, axis=0)
    r = np.sum(series[1:] * series[:-1], axis=0)[squares > 0] / squares[squares > 0]
    weights = ((1 + r) / (1 - r)) ** 2  # as for columns of unit variance
    alpha = weights @ (2 * r / (1 - r**2)) ** 2 / weights.sum() if len(r) else 0.0
    lags = max(int(1.1447 * (alpha * dates) ** (1 / 3)), min(_USUAL_LAGS, dates // 10))
    return min(lags, dates // 4)


def date_scores(objective: Objective, z: np.ndarray, root: np.ndarray) -> pd.DataFrame:
    """Return the centred scores along the columns of root, by each scored date as a number."""
    steps, engine, dates = _STEP * np.eye(len(z)), objective.engine, objective.panel.dates
    terms = engine.pointwise(objective.panel, objective.values(z + np.vstack([steps, -steps])))
    terms = terms[:, rows := engine.scored(objective.prepared).any(axis=1)]
    with np.errstate(invalid="ignore"):
        scores = (terms[: len(z)] - terms[len(z) :]).T / (2 * _STEP)
    moving = root.any(axis=1)  # the likelihood may be undefined beyond a boundary
    scores = scores[:, moving] @ root[moving]
    if isinstance(dates, pd.DatetimeIndex):
        dates = (dates - pd.Timestamp(0)).total_seconds()
    # A prior pulls the mode away from where the scores sum to zero.
    return pd.DataFrame(scores - scores.mean(axis=0), np.asarray(dates, float)[rows])


class Sandwich:
    """The middle of the sandwich at a mode z, in coordinates u where z + root u has Sigma = I."""

    def __init__(self, objective: Objective, z: np.ndarray, root: np.ndarray) -> None:
        self._scores, self._root = date_scores(objective, z, root).to_numpy(), root
        self._prior = 0.0 if objective.method == "mle" else _prior_share(objective, z, root)

    def clustered(self) -> np.ndarray:
        """Return J + P if dates are uncorrelated."""
        return self._scores.T @ self._scores + self._prior

    def hac(self) -> np.ndarray:
        """Return J + P if they are not."""
        # The lags suit each date's influence on the parameters, whatever their scales.
        lags = chosen_lags(self._scores @ self._root.T)
        return long_run_covariance(self._scores, lags) + self._prior


def _prior_share(objective: Objective, z: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return P along the columns of root, where it is a share of the whole curvature."""
    return as_share(prior_curvature(objective, z, root))


def prior_curvature(objective: Objective, z: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return the lower triangle of the log prior's negative Hessian along the columns of root."""
    log_prior, steps = objective.log_prior_function(), _PRIOR_STEP * root.T
    P = np.zeros((len(steps), len(steps)))
    for row, step in enumerate(steps):
        corners = [a * step + b * steps[: row + 1] for a in (1, -1) for b in (a, -a)]
        heights = log_prior(z + np.vstack(corners)).reshape(4, -1)
        P[row, : row + 1] = [-1, 1, -1, 1] @ heights / (2 * _PRIOR_STEP) ** 2
    return P


def as_share(P: np.ndarray) -> np.ndarray:
    """Return the nearest matrix between 0 and I to that with this lower triangle."""
    shares, vectors = np.linalg.eigh(np.where(np.isfinite(P), P, 0))
    return vectors * np.clip(shares, 0, 1) @ vectors.T


def either_side(z: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return the points a small step along each column of root, and then back."""
    return z + _STEP * np.vstack([root.T, -root.T])


@np.errstate(all="ignore")
def differences(rows: np.ndarray) -> np.ndarray:
    """Return the slopes of whatever was computed at those points."""
    above, below = np.split(rows, 2)
    return (above - below) / (2 * _STEP)


def slopes_of(listed: list[Quantity]) -> pd.DataFrame:
    """Return the slope of each number along each column of the root, given it at `either_side`."""
    labels, table = as_columns(listed)
    return pd.DataFrame(differences(table), columns=labels)


def reported_slopes(objective: Objective, z: np.ndarray, root: np.ndarray) -> pd.DataFrame:
    """Return `slopes_of` the numbers that a fit reports."""
    nearby = objective.values(either_side(z, root))
    return slopes_of(quantities(objective.model, objective.panel, nearby))


def posterior_widening(target: Whitened) -> pd.Series:
    """Return the robust sd of each reported number over its sd, which is at least 1.

    Both are those of the normal approximation. The draws' own covariance would not do for Sigma:
    on a curved ridge it does not match the Hessian, and so magnifies the noise in J - H.
    """
    at = target.objective, target.centre, target.scale
    return widening_of(reported_slopes(*at), Sandwich(*at).hac())


@np.errstate(all="ignore")
def widening_of(slopes: pd.DataFrame, middle: np.ndarray) -> pd.Series:
    """Return that ratio, given J + P."""
    g = slopes.to_numpy().T
    ratio = np.sum(g @ middle * g, axis=1) / np.sum(g**2, axis=1)
    return pd.Series(np.sqrt(np.maximum(ratio, 1)), slopes.columns)


class Influence(NamedTuple):
    """What moves a fit's reported numbers, to first order. Each has a column for every number."""

    slopes: pd.DataFrame  # along coordinates in which Sigma = I
    of_dates: pd.DataFrame  # each date's score times those
    of_prior: pd.DataFrame  # the root of P times those

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, slopes: pd.DataFrame, scores: pd.DataFrame, P: np.ndarray) -> Self:
        """Return it, given the dates' scores and the prior's share in the same coordinates."""
        return cls(slopes, scores @ slopes, pd.DataFrame(square_root(P).T) @ slopes)

    @classmethod
    def at(cls, objective: Objective, z: np.ndarray, root: np.ndarray) -> Self:
        """Return that of one panel's fit at its mode."""
        at = objective, z, root
        P = 0 * root if objective.method == "mle" else _prior_share(*at)
        return cls.of(reported_slopes(*at), date_scores(*at), P)

    def to_dataset(self) -> xr.Dataset:
        """Return it as a group of a file."""
        rows = "coordinate", "time", "coordinate"
        parts = zip(self._fields, rows, self, strict=True)
        return xr.Dataset(
            {name: ((dim, "label"), x.to_numpy()) for name, dim, x in parts},
            {"time": self.of_dates.index.to_numpy(), "label": self.slopes.columns.to_numpy(str)},
        )

    @classmethod
    def from_dataset(cls, group: xr.Dataset) -> Self:
        """Invert `to_dataset`."""
        return cls(*(group[name].to_pandas() for name in cls._fields))


@np.errstate(all="ignore")
def correlations(a: Influence, b: Influence, label: str, *, one_fit: bool) -> tuple[float, float]:
    """Return how a number's two estimates correlate under the model, and robustly.

    The robust covariance is H_a^-1 K H_b^-1, where K is the long-run covariance of the two scores
    on the dates that both fits have. Any other date adds to its own fit's variance alone.
    """
    dates = pd.concat([x.of_dates[label] for x in (a, b)], axis=1).sort_index().to_numpy()
    shared, filled = ~np.isnan(dates).any(axis=1, keepdims=True), np.nan_to_num(dates)
    lags = max(chosen_lags(x.of_dates[[label]].to_numpy()) for x in (a, b))
    robust = long_run_covariance(filled * shared, lags)
    robust += np.diag(np.diag(long_run_covariance(filled * ~shared, lags)))

    def gram(x: pd.DataFrame, y: pd.DataFrame) -> np.ndarray:
        cross = x[label] @ y[label] if one_fit else 0.0
        return np.array([[x[label] @ x[label], cross], [cross, y[label] @ y[label]]])

    usual, robust = gram(a.slopes, b.slopes), robust + gram(a.of_prior, b.of_prior)
    r, robust_r = (float(x[0, 1] / np.sqrt(x[0, 0] * x[1, 1])) for x in (usual, robust))
    return r, robust_r
