"""Each curve model as one joint Gaussian of all its states and quotes."""

import numpy as np
import pandas as pd
from scipy import integrate, linalg, stats

import bayeskf as bk


def calendar_years(dates):
    return 1970 + np.array([(d - pd.Timestamp("1970-01-01")).days for d in dates]) / 365.25


def e(k, t):
    return t if k == 0 else -np.expm1(-k * t) / k


def factor_system(speeds, drift, pricing, cov, level):
    n = len(speeds)

    def V(t):
        return np.array(
            [[cov[i][j] * e(speeds[i] + speeds[j], t) for j in range(n)] for i in range(n)]
        )

    def measurement(tau):
        d = sum(q * e(k, tau) for q, k in zip(pricing, speeds, strict=True)) + V(tau).sum() / 2
        return d, np.exp(-np.array(speeds) * tau)

    def transition(dt, time):
        c = np.array([m * e(k, dt) for m, k in zip(drift, speeds, strict=True)])
        return c, np.diag(np.exp(-np.array(speeds) * dt)), V(dt)

    mean = [m / k if k else level for m, k in zip(drift, speeds, strict=True)]
    start = np.diag([0.0 if k else 100.0 for k in speeds])
    for i, j in np.ndindex(n, n):
        if speeds[i] and speeds[j]:
            start[i, j] = cov[i][j] / (speeds[i] + speeds[j])
    return measurement, transition, (np.array(mean), start)


def system(model, p, level):
    """Return functions for (d, Z) and (c, G, W), and the default start."""
    if isinstance(model, bk.GBM):
        s2 = p["sigma"] ** 2
        return (
            lambda tau: (p["rate"] * tau, np.ones(1)),
            lambda dt, _: (np.array([(p["mu"] - s2 / 2) * dt]), np.eye(1), s2 * dt * np.eye(1)),
            (np.array([level]), 100 * np.eye(1)),
        )
    if isinstance(model, bk.OneFactor):
        pricing = p["alpha"] - p["lambda_x"] * p["sigma"]
        return factor_system([p["kappa"]], [p["alpha"]], [pricing], [[p["sigma"] ** 2]], level)
    if isinstance(model, bk.SchwartzSmith):
        sd = np.array([p["sigma_chi"], p["sigma_xi"]])
        cov = np.outer(sd, sd) * [[1, p["rho"]], [p["rho"], 1]]
        speeds, pricing = [p["kappa"], p.get("gamma", 0)], [-p["lambda_chi"], p["mu_xi_star"]]
        return factor_system(speeds, [0, p["mu_xi"]], pricing, cov, level)
    cov = np.outer(p["factor_sd"], p["factor_sd"]) * p["factor_corr"]
    if isinstance(model, bk.NFactor):
        speeds, drift = [0] * model.random_walk + list(p["kappa"]), np.eye(len(cov))[0] * p["mu"]
        return factor_system(speeds, drift, [p["mu_star"], *-p["risk_premium"]], cov, level)

    def measurement(tau):
        u = p["decay"] * tau
        slope = (1 - np.exp(-u)) / u if u else 1.0
        return 0.0, np.array([1, slope, slope - np.exp(-u)])

    def transition(dt, time):
        wave = np.cos(2 * np.pi * time + p.get("drift_phase", 0))
        return dt * wave * p.get("drift_amplitude", np.zeros(3)), np.eye(3), dt * cov

    return measurement, transition, (np.array([level, 0, 0]), 100 * np.eye(3))


def error_covariance(errors, p, dates, n):
    sd = np.broadcast_to(p["error_sd"], n)
    corr = np.array(p.get("error_corr", np.eye(n)))
    if errors.correlation == "factor":
        corr = np.outer(*2 * [np.broadcast_to(p["error_loading"], n)])
        np.fill_diagonal(corr, 1)
    V = np.outer(sd, sd) * corr
    if not errors.ar:
        return np.kron(np.eye(dates), V)
    phi, size = np.broadcast_to(p["error_ar"], (n, errors.ar)), n * errors.ar
    A = np.eye(size, k=-n)
    A[:n] = np.hstack([np.diag(column) for column in phi.T])
    stationary = linalg.solve_discrete_lyapunov(A, linalg.block_diag(V, np.zeros((size - n,) * 2)))
    lags = [(np.linalg.matrix_power(A, k) @ stationary)[:n, :n] for k in range(dates)]
    return np.block(
        [[lags[t - s] if t >= s else lags[s - t].T for s in range(dates)] for t in range(dates)]
    )


def season(p, expiry, origin):
    if "season_cos" not in p:
        return 0.0
    angle = 2 * np.pi * (expiry - origin) / p.get("season_period", 1)
    pairs = enumerate(zip(p["season_cos"], p["season_sin"], strict=True), 1)
    return sum(a * np.cos(k * angle) + b * np.sin(k * angle) for k, (a, b) in pairs)


def covariate_effects(model, panel, p):
    """Return each date's shift B z[t] of the factors, and their yearly drift A z[t] out of it."""
    effects = np.zeros((2, len(panel), len(model.states)))
    for effect, role in zip(effects, ("shift", "drift"), strict=True):
        if f"covariate_{role}" in p:
            rows = [model.states.index(x) for x in model.covariates.factors or model.states]
            z = panel.covariates[list(getattr(model.covariates, role))].to_numpy()
            effect[:, rows] = z @ np.transpose(p[f"covariate_{role}"])
    return effects


class Dense:
    """The mean and covariance of (every x, every log price), holes included."""

    def __init__(self, model, panel, p):
        self.y = np.log(panel.prices.to_numpy())
        self.dates, self.n = dates, n = self.y.shape
        level = np.nanmean(self.y[~np.isnan(self.y).all(axis=1)][0])
        measurement, transition, start = system(model, p, level)
        a, P = map(np.array, model.initial or start)
        self.m = m = len(a)
        times, (shift, drift) = calendar_years(panel.dates), covariate_effects(model, panel, p)
        # x = mean + response @ (the start's deviation, and the shocks)
        mean, response, shocks = [a], [np.eye(m, m * dates)], [P]
        for t, dt in enumerate(panel.steps, 1):
            c, G, W = transition(dt, times[t])
            mean.append(c + dt * drift[t - 1] + G @ mean[-1])
            response.append(G @ response[-1] + np.eye(m, m * dates, k=m * t))
            shocks.append(W)
        d, Z = np.zeros((dates, n)), np.zeros((dates, n, m))
        tau, expiries = panel.grid.maturities, panel.expiries
        for t, i in np.argwhere(~np.isnan(tau)):
            d[t, i], Z[t, i] = measurement(tau[t, i])
            d[t, i] += season(p, calendar_years([expiries.iloc[t, i]])[0], panel.dates[0].year)
        d, self.Z = d + np.einsum("tnm,tm->tn", Z, shift), Z
        self.response = np.vstack(response)
        L = np.vstack([np.eye(m * dates), linalg.block_diag(*Z)])
        self.mean = L @ np.concatenate(mean) + np.r_[np.zeros(m * dates), d.ravel()]
        L = L @ self.response
        self.cov = L @ linalg.block_diag(*shocks) @ L.T
        self.cov[m * dates :, m * dates :] += error_covariance(model.errors, p, dates, n)
        self.values = np.r_[np.full(m * dates, np.nan), self.y.ravel()]

    def cells(self, mask):
        return self.m * self.dates + np.flatnonzero(np.broadcast_to(mask, self.y.shape))

    def quoted(self, until=None):
        return ~np.isnan(self.y) & (np.arange(self.dates) < (until or self.dates))[:, None]

    def loglik(self, mask=None):
        k = self.cells(self.quoted() if mask is None else mask)
        if not len(k):
            return 0.0
        root = np.linalg.cholesky(self.cov[np.ix_(k, k)])
        z = linalg.solve_triangular(root, self.values[k] - self.mean[k], lower=True)
        return stats.norm.logpdf(z).sum() - np.log(np.diag(root)).sum()

    def given(self, wanted, mask):
        k = self.cells(mask)
        gain = np.linalg.solve(self.cov[np.ix_(k, k)], self.cov[np.ix_(k, wanted)]).T
        mean = self.mean[wanted] + gain @ (self.values[k] - self.mean[k])
        return mean, self.cov[np.ix_(wanted, wanted)] - gain @ self.cov[np.ix_(k, wanted)]

    def state(self, t, until=None):
        return self.given(self.m * t + np.arange(self.m), self.quoted(until))


def expectation(function, mean, sd):
    """Return E function(x) for a normal x, by adaptive quadrature."""
    return integrate.quad(
        lambda z: function(mean + sd * z) * stats.norm.pdf(z), -10, 10, epsabs=1e-12, limit=400
    )[0]
