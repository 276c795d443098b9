"""A model with an error field, twice: as one joint Gaussian, and by a filter of every contract."""

from dataclasses import replace

import numpy as np
from scipy import linalg, stats
from scipy.special import gammaln

import bayeskf as bk
from tests.reference import dense

FAR = 512  # years between constant maturities and expiries


def positions(panel, all_rolling=False):
    """Return each cell's place along the field: its expiry, or a constant maturity."""
    tau = panel.grid.maturities
    days = (panel.dates - panel.dates[0]).days.to_numpy()
    return np.where(
        constant(panel) & (not all_rolling), tau - FAR, (days[:, None] + np.rint(365 * tau)) / 365
    )


def constant(panel):
    return np.nanmax(panel.grid.maturities, axis=0) == np.nanmin(panel.grid.maturities, axis=0)


def scale(p, tau):
    return p["error_sd"] + p["error_front_sd"] * np.exp(-tau / p["error_front_span"])


def correlation(p, T, panel):
    if "spread_season_cos" in p:  # add up each twelfth of a calendar year at its own rate
        start = dense.calendar_years(panel.dates[:1])[0]
        edges = np.floor(start) + np.arange(12 * (2 + np.ceil(T.max()))) / 12
        waves = {f"season_{x}": p[f"spread_season_{x}"] for x in ("cos", "sin")}
        rates = np.exp(dense.season(waves, edges[:-1] + 1 / 24, 0))
        T = np.interp(
            T, (edges - start) * 365.25 / 365, np.r_[0, rates.cumsum()] / 12 * 365.25 / 365
        )
    return np.exp(-abs(T[:, None] - T) / p["error_span"])


class DenseField(dense.Dense):
    """The joint Gaussian, whose errors have the covariance of an Ornstein-Uhlenbeck sheet."""

    def __init__(self, model, panel, p, all_rolling=False):
        plain = replace(model, errors=bk.Errors(), shocks=None)
        super().__init__(plain, panel, p | {"error_sd": 0.0})
        time = np.repeat(np.r_[0, np.cumsum(panel.steps)], self.n)
        s, T = (
            np.nan_to_num(x.ravel())
            for x in (scale(p, panel.grid.maturities), positions(panel, all_rolling))
        )
        sheet = np.exp(-p["error_speed"] * abs(time[:, None] - time)) * correlation(p, T, panel)
        self.cov[self.m * self.dates :, self.m * self.dates :] += np.outer(s, s) * sheet


def student(q, n, dof):
    constant = gammaln((dof + n) / 2) - gammaln(dof / 2) - n / 2 * np.log((dof - 2) * np.pi)
    return constant - (dof + n) / 2 * np.log1p(q / (dof - 2))


def surface_system(p):
    h = p["kappa"] + p["lambda_s"]

    def measurement(tau):
        return p["kappa"] * p["s_m"] / h * -np.expm1(-h * tau), np.exp([-h * tau])

    def transition(dt, _):
        G = np.exp(-p["kappa"] * dt)
        return (
            np.array([p["s_m"] * (1 - G)]),
            np.array([[G]]),
            np.array([[p["sigma_eta"] ** 2 * dt]]),
        )

    return measurement, transition, None


class BruteForce:
    """The Kalman filter whose state is the factors and every contract that is ever quoted.

    With a variance of its own for the front, a contract's first value is drawn given those already
    listed, with the correlations of the sheet.
    """

    def __init__(self, model, panel, p, system=None):
        surface = isinstance(model, bk.JointSurface)
        y = panel.prices.to_numpy() if surface else np.log(panel.prices.to_numpy())
        quoted, where, tau = ~np.isnan(y), positions(panel), panel.grid.maturities
        first = quoted.any(axis=1).argmax()
        level = np.nanmean(y[first])
        system = system or (surface_system(p) if surface else dense.system(model, p, level))
        measurement, transition, start = system
        a, P = map(np.array, model.initial or start)
        m, T, times = len(a), np.unique(where[quoted]), dense.calendar_years(panel.dates)
        R, listed = correlation(p, T, panel), np.zeros(len(T), bool)
        a, P = np.r_[a, np.zeros(len(T))], linalg.block_diag(P, R)
        g, h, f, k = np.zeros(m), 0.0, 0.0, 1.0
        self.terms, self.logs, self.laws = np.zeros(len(y)), np.zeros((len(y), m + 2)), {}
        self.means, self.covs = np.zeros((len(y), m)), np.zeros((len(y), m, m))
        ages = (panel.dates - panel.dates[0]).days.to_numpy() / 365
        shift, drift = dense.covariate_effects(model, panel, p)
        for t in range(len(y)):
            self.logs[t], columns = [*g, h, f], np.flatnonzero(quoted[t])
            held = np.searchsorted(T, where[t, columns])
            if t:
                c, G, W = transition(panel.steps[t - 1], times[t])
                c, W = c + panel.steps[t - 1] * drift[t - 1], W * np.exp((g[:, None] + g) / 2)
                W *= (a[0] + shift[t - 1, 0]) ** 2 + P[0, 0] if surface else 1
                phi = np.exp(-p["error_speed"] * panel.steps[t - 1])
                shock, years = (
                    np.exp(h) * (1 - phi**2),
                    np.where(T < -FAR / 2, T + FAR, np.maximum(T - ages[t], 0)),
                )
                sd = 1 + (1 - p["error_sd"] / scale(p, years)) * np.expm1(f / 2)
                G, k = linalg.block_diag(G, phi * np.eye(len(T))), phi**2 * k + shock
                a = np.r_[c, 0 * T] + G @ a
                P = G @ P @ G.T + linalg.block_diag(W, shock * R * np.outer(sd, sd))
                if "front_reaction" in p and listed.any():
                    B = np.zeros(R.shape)
                    B[:, listed] = np.linalg.solve(R[np.ix_(listed, listed)], R[listed]).T
                    G = linalg.block_diag(np.eye(m), B)
                    a, P = G @ a, G @ P @ G.T + linalg.block_diag(0 * W, k * (R - B @ R @ B.T))
            n, drives = len(columns), np.zeros(m + 2)
            if n:
                d, Z = map(np.array, zip(*map(measurement, tau[t, columns]), strict=True))
                expiries = dense.calendar_years(panel.expiries.iloc[t, columns])
                H = np.hstack([Z, scale(p, tau[t, columns])[:, None] * np.eye(len(T))[held]])
                e = y[t, columns] - d - dense.season(p, expiries, panel.dates[0].year) - H @ a
                e, F = e - Z @ shift[t], H @ P @ H.T
                self.terms[t], moved = stats.multivariate_normal.logpdf(e, cov=F), F
                if "factor_dof" in p and t > first:
                    old = np.flatnonzero(listed[held])
                    nearest = old[np.argmin(held[old])] if len(old) else None
                    self.terms[t], drives, moved = _split(p, e, F, Z, nearest)
                self.laws[t] = columns, e, F, moved
                gain = np.linalg.solve(F, H @ P).T
                a, P, listed[held] = a + gain @ e, P - gain @ H @ P, True
                P = (P + P.T) / 2
            self.means[t], self.covs[t] = a[:m], P[:m, :m]
            g, h, f = (
                p.get(f"{name}_persistence", 0) * x + p.get(f"{name}_reaction", 0) * drive
                for name, x, drive in [
                    ("factor", g, drives[:m]),
                    ("error", h, drives[m]),
                    ("front", f, drives[m + 1]),
                ]
            )


def _split(p, e, F, Z, nearest):
    """Return a date's log density, what drives the log variances, and Z Omega Z'."""
    (n, m), inverse = Z.shape, np.linalg.inv(F)
    q, term, drives = e @ inverse @ e, -np.linalg.slogdet(F)[1] / 2, np.zeros(m + 2)
    if n < m:
        return term + student(q, n, p["factor_dof"]), drives, F
    seen = np.flatnonzero(Z.any(axis=0))
    Z, rank = Z[:, seen], len(seen)
    Omega = np.linalg.inv(Z.T @ inverse @ Z)
    delta, moved = Omega @ Z.T @ inverse @ e, Z @ Omega @ Z.T
    q_f = delta @ np.linalg.solve(Omega, delta)
    term += student(q_f, rank, p["factor_dof"])
    weight = (p["factor_dof"] + rank) / (p["factor_dof"] - 2 + q_f)
    drives[seen] = weight * delta**2 / np.diag(Omega) - 1
    if n > rank:
        term += student(q - q_f, n - rank, p["error_dof"])
        weight = (p["error_dof"] + n - rank) / (p["error_dof"] - 2 + q - q_f)
        usual = (q - q_f) / (n - rank)
        drives[m] = weight * usual - 1
        if nearest is not None:
            own = (e - Z @ delta)[nearest] ** 2 / (F - moved)[nearest, nearest]
            drives[m + 1] = weight * (own - usual)
    return term, drives, moved
