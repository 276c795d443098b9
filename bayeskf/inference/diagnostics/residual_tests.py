"""Tests that standardised innovations are independent standard normals.

A finding needs a p-value far out in the tail, where the usual large-sample laws fail on short
panels. So each test here is exact, or has a small-sample form. The tests of one series work along
the last axis, so that `validation.false_alarms` can run them on many panels at once.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special, stats

# For each kind of finding, over all contracts together.
FALSE_ALARMS = 0.001
_LAGS = 10
_RECENT = 5  # dates whose moves foretell the size of the next, if moves cluster
_FEWEST = 20  # below this a contract is described but not tested
_COLUMNS = [
    "n", "bias", "rmse", "mean", "sd", "autocorrelation", "skew", "kurtosis", "variance_ratio",
    "clustering", "p_mean", "p_sd", "p_serial", "p_autoregression", "p_normal", "p_variance",
    "p_clustering",
]  # fmt: skip


def by_contract(innovations: pd.DataFrame, standardized: pd.DataFrame) -> pd.DataFrame:
    """Return the table of `Diagnosis`."""
    rows = []
    for name in standardized:
        raw, z = innovations[name].dropna(), standardized[name].dropna().to_numpy()
        row = {"n": len(z), "bias": raw.mean(), "rmse": np.sqrt((raw**2).mean())}
        tested = statistics(z) if len(z) >= _FEWEST and z.std() > 0 else {}
        rows.append(row | {column: float(x) for column, x in tested.items()})
    return pd.DataFrame(rows, standardized.columns, _COLUMNS)


def statistics(z: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns of that table which describe and test series (..., dates)."""
    n, third = z.shape[-1], z.shape[-1] // 3
    mean, sd, squares = z.mean(axis=-1), z.std(axis=-1), z**2
    ratio = squares[..., -third:].sum(axis=-1) / squares[..., :third].sum(axis=-1)
    lags = np.arange(1, min(_LAGS, n // 5) + 1)
    r = np.stack([_autocorrelation(z, lag) for lag in lags], axis=-1)
    shape = [test(z, axis=-1).pvalue for test in (stats.skewtest, stats.kurtosistest)]
    # Squares are far from normal, which the normal scores of their ranks are not.
    sizes = special.ndtri(stats.rankdata(squares, axis=-1) / (n + 1))
    return {
        "mean": mean,
        "sd": sd,
        "autocorrelation": r[..., 0],
        "skew": stats.skew(z, axis=-1),
        "kurtosis": stats.kurtosis(z, axis=-1),
        "variance_ratio": ratio,
        "clustering": _autocorrelation(squares, 1),
        "p_mean": 2 * stats.t.sf(abs(mean) / sd * np.sqrt(n - 1), n - 1),
        "p_sd": _two_sided(stats.chi2(n - 1), n * sd**2),
        "p_serial": stats.chi2.sf(n * (n + 2) * r**2 @ (1 / (n - lags)), len(lags)),
        "p_autoregression": _autoregression(z, len(lags)),
        "p_normal": np.minimum(2 * np.minimum(*shape), 1),
        "p_variance": _two_sided(stats.f(third, third), ratio),
        "p_clustering": _follows_recent(sizes, min(_RECENT, len(lags))),
    }


def failures(
    table: Mapping[str, np.ndarray] | pd.DataFrame, contracts: int
) -> dict[str, np.ndarray | pd.Series]:
    """Return which series fail each check, by an effect that is beyond chance and matters."""
    level = FALSE_ALARMS / contracts
    serial = (table["p_serial"] < level) & (table["p_autoregression"] < level)
    shaped = (table["kurtosis"] > 2) | (abs(table["skew"]) > 1)
    with np.errstate(divide="ignore"):
        size, drift = (abs(np.log(table[name])) for name in ("sd", "variance_ratio"))
    # These two tests share one finding, and so its false alarms.
    drifting = (table["p_variance"] < level / 2) & (drift > np.log(1.5))
    clustered = (table["p_clustering"] < level / 2) & (table["clustering"] > 0.15)
    return {
        "serial": serial & (abs(table["autocorrelation"]) > 0.1),
        "mean": (table["p_mean"] < level) & (abs(table["mean"]) > 0.2),
        "sd": (table["p_sd"] < level) & (size > np.log(1.25)),
        "normal": (table["p_normal"] < level) & shaped,
        "variance": drifting | clustered,
    }


def _two_sided(law: stats.rv_continuous, x: np.ndarray) -> np.ndarray:
    return 2 * np.minimum(law.cdf(x), law.sf(x))


def _autocorrelation(x: np.ndarray, lag: int) -> np.ndarray:
    x = x - x.mean(axis=-1, keepdims=True)
    return np.vecdot(x[..., lag:], x[..., :-lag]) / np.vecdot(x, x)


def _autoregression(x: np.ndarray, lags: int) -> np.ndarray:
    """Return the p-value of the F test that a series does not depend on its last values."""
    rows = sliding_window_view(x, lags + 1, axis=-1)
    R: Any = np.linalg.qr(rows - rows.mean(axis=-2, keepdims=True), mode="r")
    fitted, left, dof = np.sum(R[..., :-1, -1] ** 2, axis=-1), R[..., -1, -1] ** 2, rows.shape[-2]
    dof -= lags + 1
    with np.errstate(divide="ignore", invalid="ignore"):
        return stats.f.sf(fitted / lags / (left / dof), lags, dof)


def _follows_recent(x: np.ndarray, lags: int) -> np.ndarray:
    """Return the p-value of the t test that a series does not rise with its recent mean."""
    rows = sliding_window_view(x, lags + 1, axis=-1)
    recent, now = (y - y.mean(-1, keepdims=True) for y in (rows[..., :-1].sum(-1), rows[..., -1]))
    dof = now.shape[-1] - 2
    with np.errstate(divide="ignore", invalid="ignore"):
        r = np.vecdot(recent, now) / np.sqrt(np.vecdot(recent, recent) * np.vecdot(now, now))
        return stats.t.sf(r * np.sqrt(dof / (1 - r**2)), dof)


def pair_p_values(r: np.ndarray, n: np.ndarray | int, pairs: int) -> np.ndarray:
    """Return Bonferroni's p-values of correlations over n dates; 1 where one is too small."""
    p = special.betainc((n - 2) / 2, 0.5, np.maximum(1 - r**2, 0))  # the exact t test
    return np.where(np.abs(r) > 0.2, np.minimum(p * pairs, 1), 1)


def correlated_pair(z: pd.DataFrame) -> tuple[tuple[str, str], float] | None:
    """Return the most surely correlated pair of contracts, if that is beyond chance and matters."""
    correlation, seen = z.corr(min_periods=_FEWEST).to_numpy(), z.notna().to_numpy(float)
    i, j = np.nonzero(np.triu(~np.isnan(correlation), 1))
    r, n = correlation[i, j], (seen.T @ seen)[i, j]
    failing = pair_p_values(r, n, len(r)) < FALSE_ALARMS
    if not failing.any():
        return None
    worst = (failing * np.abs(r) * np.sqrt(n)).argmax()  # the p-values can underflow
    return (z.columns[i[worst]], z.columns[j[worst]]), r[worst]


def explained(z: np.ndarray, effects: np.ndarray, blocks: int = 24) -> tuple[float, float]:
    """Return the share of z (T, N) that effects (T, N, k) explain, and its p-value.

    That is the larger of two. The F test is exact under the model. The other takes whole blocks of
    dates as independent, so serial correlation does not fool it.
    """
    seen = ~np.isnan(z)
    X, y = np.where(seen[:, :, None], effects, 0), np.where(seen, z, 0)
    U, size, _ = np.linalg.svd(X.reshape(-1, X.shape[2]), full_matrices=False)
    U = U[:, size > 1e-6].reshape(*z.shape, -1)
    k, blocks = U.shape[2], min(blocks, len(z))
    if not k or blocks <= 2 * k:
        return 0.0, 1.0
    fitted = np.einsum("tnk,tn->k", U, y)
    scores = np.einsum("tnk,tn->tk", U, y - U @ fitted)
    sums = np.array([part.sum(axis=0) for part in np.array_split(scores, blocks)])
    wald = fitted @ np.linalg.pinv(sums.T @ sums) @ fitted
    share = fitted @ fitted / np.sum(y**2)
    by_blocks = special.fdtrc(k, blocks - k, wald * (blocks - k) / (k * blocks))
    return float(share), float(max(by_blocks, special.betaincc(k / 2, (seen.sum() - k) / 2, share)))


def missing_season(z: np.ndarray, effects: np.ndarray) -> float | None:
    """Return the share that a season's effects explain, if that is beyond chance and matters."""
    share, p = explained(z, effects)
    return share if share > 0.05 and p < FALSE_ALARMS else None
