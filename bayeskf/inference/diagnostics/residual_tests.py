"""Tests that standardised innovations are independent standard normals."""

import numpy as np
import pandas as pd
from scipy import stats

# For each kind of finding, over all contracts together.
FALSE_ALARMS = 0.001
_LAGS = 10
_FEWEST = 20  # below this a contract is described but not tested
_COLUMNS = [
    "n", "bias", "rmse", "mean", "sd", "autocorrelation", "skew", "kurtosis", "variance_ratio",
    "clustering", "p_mean", "p_sd", "p_serial", "p_normal", "p_variance", "p_clustering",
]  # fmt: skip


def by_contract(innovations: pd.DataFrame, standardized: pd.DataFrame) -> pd.DataFrame:
    """Return the table of `Diagnosis`."""
    rows = []
    for name in standardized:
        raw, z = innovations[name].dropna(), standardized[name].dropna().to_numpy()
        row = {"n": len(z), "bias": raw.mean(), "rmse": np.sqrt((raw**2).mean())}
        rows.append(row | (_tests(z) if len(z) >= _FEWEST and z.std() > 0 else {}))
    return pd.DataFrame(rows, standardized.columns, _COLUMNS)


def _tests(z: np.ndarray) -> dict[str, float]:
    n, third = len(z), len(z) // 3
    ratio = np.sum(z[-third:] ** 2) / np.sum(z[:third] ** 2)
    (serial, p_serial), (clustering, p_clustering) = ljung_box(z), ljung_box(z**2)
    return {
        "mean": z.mean(),
        "sd": z.std(),
        "autocorrelation": serial,
        "skew": stats.skew(z),
        "kurtosis": stats.kurtosis(z),
        "variance_ratio": ratio,
        "clustering": clustering,
        "p_mean": 2 * stats.norm.sf(abs(z.mean()) / z.std() * np.sqrt(n)),
        "p_sd": _two_sided(stats.chi2(n - 1), n * z.var()),
        "p_serial": p_serial,
        "p_normal": stats.jarque_bera(z).pvalue,
        "p_variance": _two_sided(stats.f(third, third), ratio),
        "p_clustering": p_clustering,
    }


def _two_sided(law: stats.rv_continuous, x: float) -> float:
    return float(2 * min(law.cdf(x), law.sf(x)))


def ljung_box(x: np.ndarray) -> tuple[float, float]:
    """Return the autocorrelation at lag one, and the p-value of the first ten together."""
    n, x = len(x), x - x.mean()
    lags = np.arange(1, min(_LAGS, n // 5) + 1)
    r = np.array([x[k:] @ x[:-k] for k in lags]) / (x @ x)
    return r[0], stats.chi2.sf(n * (n + 2) * np.sum(r**2 / (n - lags)), len(lags))


def correlated_pair(z: pd.DataFrame) -> tuple[str, float] | None:
    """Return the most surely correlated pair of contracts, if that is beyond chance and matters."""
    r, seen = z.corr(min_periods=_FEWEST).to_numpy(), z.notna().to_numpy(float)
    score = np.nan_to_num(np.triu(np.abs(r) * np.sqrt(seen.T @ seen), 1))
    i, j = np.unravel_index(score.argmax(), score.shape)
    if not score[i, j]:
        return None
    p = 2 * stats.norm.sf(score[i, j]) * np.count_nonzero(score)  # Bonferroni
    if not (abs(r[i, j]) > 0.2 and p < FALSE_ALARMS):
        return None
    return f"{z.columns[i]} and {z.columns[j]}", r[i, j]


def explained(z: np.ndarray, effects: np.ndarray, blocks: int = 24) -> tuple[float, float]:
    """Return the share of z (T, N) that effects (T, N, k) explain, and its p-value.

    The test takes whole blocks of dates as independent, so serial correlation does not fool it.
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
    p = stats.f.sf(wald * (blocks - k) / (k * blocks), k, blocks - k)
    return float(fitted @ fitted / np.sum(y**2)), float(p)
