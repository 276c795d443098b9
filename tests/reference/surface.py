"""The recursion of Fernández-Macho (2011) with its 2 x 2 matrices written out."""

import numpy as np
from scipy import stats

Z = np.array([0.0, 1.0])


def _predict(p, g1, dt, tau, gap, above, beside):
    k, premium, h = p["kappa"], p["lambda_s"], p["kappa"] + p["lambda_s"]
    g2, e, r = 1 - g1, np.exp(-h * tau), np.exp(-h * gap)
    phi1 = np.array([[1 - k * dt, 0], [g1 * premium * dt * e, g1]])
    phi2 = np.array([[0, 0], [0, g2 * r]])
    c = np.array([k * dt * p["s_m"], g2 * k * p["s_m"] / h * (1 - r)])
    R1, R2 = np.array([1, g1 * e]) * above[0][0], np.array([0, g2])
    P = phi1 @ above[1] @ phi1.T + phi2 @ beside[1] @ phi2.T
    P += np.outer(R1, R1) * p["sigma_eta"] ** 2 * dt + np.outer(R2, R2) * p["sigma_zeta"] ** 2 * gap
    return phi1 @ above[0] + phi2 @ beside[0] + c, P


def _update(p, y, a, P):
    if np.isnan(y):
        return (a, P), 0.0
    f = Z @ P @ Z + p["error_sd"] ** 2
    K = P @ Z / f
    term = stats.norm.logpdf(y, Z @ a, np.sqrt(f))
    return (a + K * (y - Z @ a), (np.eye(2) - np.outer(K, Z)) @ P), term


def _implied_spot(p, y, tau):
    h = p["kappa"] + p["lambda_s"]
    equilibrium = p["kappa"] * p["s_m"] / h
    return equilibrium + (y - equilibrium) * np.exp(h * tau)


def conditional(panel, p):
    """Return the log-likelihood and the spot path. Contracts are matched by their expiry dates."""
    y, tau, expiry = panel.prices.to_numpy(), panel.grid.maturities, panel.expiries.to_numpy()
    spot, P = _implied_spot(p, y[0, 0], tau[0, 0]), np.diag([0, p["error_sd"] ** 2])
    row = {name: (np.array([spot, quote]), P) for name, quote in zip(expiry[0], y[0], strict=True)}
    total, spots, nothing = 0.0, [spot], (np.zeros(2), np.zeros((2, 2)))
    for t, dt in enumerate(panel.steps, 1):
        last, row, beside = row, {}, nothing
        for i, name in enumerate(expiry[t]):
            g1 = 1.0 if i == 0 else p["gamma1"] if name in last else 0.0
            gap = tau[t, i] - tau[t, i - 1] if i else 0.0
            a, P = _predict(p, g1, dt, tau[t, i], gap, last.get(name, nothing), beside)
            if name not in last:
                a[0], P[0, 0] = beside[0][0], beside[1][0, 0]
            beside, term = _update(p, y[t, i], a, P)
            row[name], total = beside, total + term
        spots.append(row[expiry[t, 0]][0][0])
    return total, np.array(spots)


def paper(panel, p):
    """Return the log-likelihood under the paper's own boundary."""
    y, tau, steps = panel.prices.to_numpy(), panel.maturities.to_numpy(), panel.steps
    b, dt, zero = _implied_spot(p, y[:, 0], tau[:, 0]), steps[0], np.zeros((2, 2))
    b0 = (b[0] - p["kappa"] * dt * p["s_m"]) / (1 - p["kappa"] * dt)
    trend = y[0] - b0 * p["lambda_s"] * dt * np.exp(-(p["kappa"] + p["lambda_s"]) * tau[0])
    row, total = [(np.array([b0, value]), zero) for value in trend], 0.0
    for t, dt in enumerate([steps[0], *steps]):
        beside = np.array([b[t], b[t]]), zero
        for i, gap in enumerate(np.diff(tau[t], prepend=0)):
            predicted = _predict(p, p["gamma1"], dt, tau[t, i], gap, row[i], beside)
            beside, term = _update(p, y[t, i], *predicted)
            row[i], total = beside, total + term
    return total
