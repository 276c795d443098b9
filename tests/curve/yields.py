"""Simulated yields, and the reverting Nelson-Siegel factors stated with SciPy."""

import numpy as np
import pandas as pd
from scipy import linalg

import bayeskf as bk

MATURITIES = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10])
VAR = {
    "decay": 0.9,
    "factor_sd": np.array([1.0, 2.1, 3.3]),
    "factor_corr": np.array([[1, -0.1, 0.15], [-0.1, 1, 0.05], [0.15, 0.05, 1]]),
    "kappa": np.array([[0.12, -0.35, 0.28], [0.36, 0.75, -0.5], [-0.35, -0.3, 2.1]]),
    "factor_mean": np.array([3.0, -1.5, -0.4]),
    "error_sd": 0.08,
}
AR = VAR | {"kappa": np.array([0.15, 0.7, 2.1])}
WALKS = {k: x for k, x in VAR.items() if k not in ("kappa", "factor_mean")}
PARAMS = {"random_walk": WALKS, "ar": AR, "var": VAR}


def loadings(decay, tau):
    u = decay * tau
    slope = -np.expm1(-u) / u if u else 1.0
    return np.array([1, slope, slope - np.exp(-u)])


def system(p):
    """Return functions for (d, Z) and (c, G, W), and the start, as `dense.system` does."""
    K = np.diag(p["kappa"]) if np.ndim(p["kappa"]) == 1 else p["kappa"]
    cov, mean = np.outer(p["factor_sd"], p["factor_sd"]) * p["factor_corr"], p["factor_mean"]

    def transition(dt, time=None):
        # Van Loan's block exponential, which does not go through the stationary covariance.
        blocks = linalg.expm(dt * np.block([[K, cov], [0 * K, -K.T]]))
        G = blocks[3:, 3:].T
        return mean - G @ mean, G, G @ blocks[:3, 3:]

    start = mean, linalg.solve_continuous_lyapunov(K, cov)
    return lambda tau: (0.0, loadings(p["decay"], tau)), transition, start


def simulated(p=VAR, months=120, seed=0):
    """Return a monthly panel in percent, drawn without the package."""
    rng, (_, transition, start) = np.random.default_rng(seed), system(p)
    (c, G, W), x = transition(1 / 12), [rng.multivariate_normal(*start, method="cholesky")]
    for _ in range(months - 1):
        x.append(rng.multivariate_normal(c + G @ x[-1], W, method="cholesky"))
    y = x @ np.array([loadings(p["decay"], tau) for tau in MATURITIES]).T
    y += p["error_sd"] * rng.standard_normal(y.shape)
    dates = pd.date_range("1990-01-31", periods=months, freq="ME")
    frame = pd.DataFrame(y, dates, [f"{12 * tau:g}M" for tau in MATURITIES])
    return bk.Panel.from_wide(frame, MATURITIES, dt=1 / 12)
