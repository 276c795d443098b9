"""DCC-GARCH-t (Engle, 2002), the rival that a user would pick for a few series."""

import numpy as np
from scipy import optimize, signal, special

from bayeskf.evaluation.backtest import garch


def covariances(changes: np.ndarray, fitted: int) -> tuple[np.ndarray, float]:
    """Return each change's covariance given those before, and the degrees of freedom.

    Each series gets GARCH-t, and their standardised changes z get the correlations of
    Q <- (1 - a - b) S + a z z' + b Q. Both steps are fitted to the first ``fitted`` changes.
    """
    fit = garch.estimate(changes[:fitted])
    fit, variances = fit._replace(variance=np.mean(changes[:fitted] ** 2, axis=0)), []
    for change in changes:
        variances.append(fit.variance)
        fit = garch.updated(fit, change[None])
    sds = np.sqrt(variances)
    z = changes / sds
    usual, n = z[:fitted].T @ z[:fitted] / fitted, z.shape[1]
    news = z[:, :, None] * z[:, None] - usual

    def correlations(persistence: float, share: float) -> np.ndarray:
        a, b = persistence * share, persistence * (1 - share)
        q = usual + signal.lfilter([0, a], [1, -b], news, axis=0)
        scale = np.sqrt(np.einsum("tii->ti", q))
        return q / scale[:, :, None] / scale[:, None]

    def loss(x: np.ndarray) -> float:
        r, dof = correlations(*x[:2])[:fitted], 2 + np.exp(x[2])
        squares = np.vecdot(z[:fitted], np.linalg.solve(r, z[:fitted, :, None])[..., 0])
        constant = special.gammaln((dof + n) / 2) - special.gammaln(dof / 2) - n / 2 * x[2]
        tails = (dof + n) * np.log1p(squares / (dof - 2))
        return np.mean(np.linalg.slogdet(r)[1] + tails) / 2 - constant

    x = optimize.minimize(loss, [0.97, 0.04, 1.5], bounds=[(0, 0.999), (0, 0.5), (-2, 5)]).x
    return correlations(*x[:2]) * sds[:, :, None] * sds[:, None], 2 + np.exp(x[2])
