"""Student(volatility="curve") by a filter whose state is the factors and every contract."""

import numpy as np
from scipy import linalg, stats

import bayeskf as bk
from tests.reference import dense
from tests.reference.field import correlation, positions, scale, student, surface_system


class BruteForceCurve:
    """Each contract is in the state from the first date on, and gets a shock on every date."""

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
        b = np.array(measurement(model.shocks.level_maturity)[1], float)
        g, shape, h, own = 0.0, 0.0, 0.0, np.zeros(len(T))
        self.terms, self.laws, self.level_variances = np.zeros(len(y)), {}, np.zeros(len(y))
        self.means, self.shocks = np.zeros((len(y), m)), {}
        shift, drift = dense.covariate_effects(model, panel, p)
        names = list(model.covariates.volatility) if model.covariates else []
        boost = (
            panel.covariates[names].to_numpy() @ p["covariate_volatility"] if names else 0 * times
        )
        for t in range(len(y)):
            columns = np.flatnonzero(quoted[t])
            columns = columns[np.argsort(where[t, columns])]
            held = np.searchsorted(T, where[t, columns])
            chain, effects = held[listed[held]], np.zeros((len(T), 0))
            if t:
                c, G, W = transition(panel.steps[t - 1], times[t])
                c, along = (
                    c + panel.steps[t - 1] * drift[t - 1],
                    np.outer(W @ b, W @ b) / (b @ W @ b),
                )
                W = np.exp(shape) * (W - along) + np.exp(g + boost[t - 1]) * along
                self.level_variances[t] = b @ W @ b / panel.steps[t - 1]
                W *= (a[0] + shift[t - 1, 0]) ** 2 + P[0, 0] if surface else 1
                phi = np.exp(-p["error_speed"] * panel.steps[t - 1])
                B = np.linalg.solve(R[np.ix_(chain, chain)], R[chain]).T
                effects = B @ _chain_root(p, R, chain, own, tau[t, columns[listed[held]]])
                Q = np.exp(h) * (1 - phi**2) * (effects @ effects.T + R - B @ R[chain])
                G, noise = linalg.block_diag(G, phi * np.eye(len(T))), linalg.block_diag(W, Q)
                a, P = np.r_[c, 0 * T] + G @ a, G @ P @ G.T + noise
            n, drives, of_links = len(columns), np.zeros(4), np.zeros(len(T))
            if n:
                d, Z = map(np.array, zip(*map(measurement, tau[t, columns]), strict=True))
                expiries = dense.calendar_years(panel.expiries.iloc[t, columns])
                H = np.hstack([Z, scale(p, tau[t, columns])[:, None] * np.eye(len(T))[held]])
                e = y[t, columns] - d - dense.season(p, expiries, panel.dates[0].year) - H @ a
                e, F = e - Z @ shift[t], H @ P @ H.T
                self.terms[t], drives, weight = _score(p, e, F, Z, b, t == first)
                self.laws[t], self.shocks[t] = (columns, e, F), H @ noise @ H.T if t else None
                for j in range(1, len(chain) if weight else 0):
                    effect = H[:, m:] @ effects[:, j]
                    pulled = np.linalg.solve(F, effect)
                    of_links[chain[j]] = weight * (pulled @ e) ** 2 / (pulled @ effect) - 1
                gain = np.linalg.solve(F, H @ P).T
                a, P, listed[held] = a + gain @ e, P - gain @ H @ P, True
                P = (P + P.T) / 2
            self.means[t] = a[:m]
            g, shape, h, own = (
                p.get(f"{name}_persistence", 0) * x + p.get(f"{name}_reaction", 0) * drive
                for name, x, drive in zip(
                    ("factor", "shape", "error", "spread"),
                    (g, shape, h, own),
                    (*drives[:3], of_links),
                    strict=True,
                )
            )
            g += p["leverage"] * drives[3]
        self.last_logs = g, shape, h, own[held]


def plain_returns(p, logs, maturities, step, steps, count, rng):
    """Simulate the pricing measure of Schwartz-Smith, with one set of shocks for everything.

    No contract may expire. Each step's loadings are those of its middle.
    """
    (g, shape, h), own = np.outer(logs[:3], np.ones(count)), np.tile(logs[3], (count, 1))
    n, total = len(maturities), 0.0
    sds, r = (
        np.array([p["sigma_chi"], p["sigma_xi"]]),
        np.exp(-np.diff(maturities) / p["error_span"]),
    )
    W = step * np.outer(sds, sds) * np.array([[1, p["rho"]], [p["rho"], 1]])
    b = np.array([np.exp(-p["kappa"] / 4), 1])
    level = W @ b / np.sqrt(b @ W @ b)
    sizes, axes = np.linalg.eigh(W - np.outer(level, level))
    for t in range(steps):
        tau = maturities - (t + 0.5) * step
        Z = np.column_stack([np.exp(-p["kappa"] * tau), np.ones(n)])
        mixing = [(x - 2) / rng.chisquare(x, count) for x in (p["factor_dof"], p["error_dof"])]
        # Each contract's response to the level's shock, the shape's and the field's.
        roots = np.zeros((count, n, 2 + n))
        roots[:, :, 0] = np.sqrt(mixing[0] * np.exp(g))[:, None] * (Z @ level)
        roots[:, :, 1] = np.sqrt(mixing[0] * np.exp(shape) * sizes[1])[:, None] * (Z @ axes[:, 1])
        roots[:, 0, 2], link = 1, np.zeros((count, n))
        for j in range(1, n):
            front = p["spread_front"] * np.exp(-(tau[j - 1] - step / 2) / p["error_front_span"])
            link *= p["error_smoothness"]
            link[:, j] = np.sqrt((1 - r[j - 1] ** 2) * np.exp(own[:, j] + front))
            roots[:, j, 2:] = r[j - 1] * roots[:, j - 1, 2:] + link
        size = np.sqrt(2 * p["error_speed"] * step * mixing[1] * np.exp(h))
        roots[:, :, 2:] *= (size[:, None] * scale(p, tau))[:, :, None]
        z = rng.standard_normal((count, 2 + n))
        total += np.einsum("pij,pj->pi", roots, z) - np.sum(roots**2, axis=2) / 2
        x, y = z[:, :2] * np.sqrt(mixing[0])[:, None], z[:, 3:] * np.sqrt(mixing[1])[:, None]
        q_f, q_e = np.sum(x**2, axis=1), np.sum(y[:, : n - 2] ** 2, axis=1)
        w_f = (p["factor_dof"] + 2) / (p["factor_dof"] - 2 + q_f)
        w_e = (p["error_dof"] + n - 2) / (p["error_dof"] - 2 + q_e)
        g = p["factor_persistence"] * g + p["factor_reaction"] * (w_f * x[:, 0] ** 2 - 1)
        g += p["leverage"] * w_f * x[:, 0]
        shape = p["shape_persistence"] * shape + p["shape_reaction"] * (w_f * x[:, 1] ** 2 - 1)
        h = p["error_persistence"] * h + p["error_reaction"] * (w_e * q_e / (n - 2) - 1)
        # The errors have n - 2 dimensions, so the last link shares the first's.
        surprise = w_e[:, None] * y[:, np.arange(n - 1) % (n - 2)] ** 2 - 1
        own[:, 1:] = p["spread_persistence"] * own[:, 1:] + p["spread_reaction"] * surprise
    return total


def _chain_root(p, R, chain, own, tau):
    """Return each z's effect on each shock of the chain."""
    z, shocks, link = np.eye(len(chain)), np.eye(len(chain)), 0
    for j in range(1, len(chain)):
        r = R[chain[j - 1], chain[j]]
        log = own[chain[j]] + p["spread_front"] * np.exp(-tau[j - 1] / p["error_front_span"])
        link = p["error_smoothness"] * link + np.sqrt((1 - r**2) * np.exp(log)) * z[j]
        shocks[j] = r * shocks[j - 1] + link
    return shocks


def _score(p, e, F, Z, b, opening):
    """Return a date's log density, what drives g, the shape, h and the leverage, and w_e."""
    (n, m), inverse, drives = Z.shape, np.linalg.inv(F), np.zeros(4)
    q, term = e @ inverse @ e, -np.linalg.slogdet(F)[1] / 2
    if n < m:
        whole = stats.multivariate_normal.logpdf(e, cov=F)
        return whole if opening else term + student(q, n, p["factor_dof"]), drives, 0
    Omega = np.linalg.inv(Z.T @ inverse @ Z)
    delta = Omega @ Z.T @ inverse @ e
    q_f = delta @ np.linalg.solve(Omega, delta)
    term += student(q - q_f, n - m, p["error_dof"]) if n > m else 0
    if opening:
        return term - (m * np.log(2 * np.pi) + q_f) / 2, drives, 0
    x, w_f = b @ delta / np.sqrt(b @ Omega @ b), (p["factor_dof"] + m) / (p["factor_dof"] - 2 + q_f)
    w_e = (p["error_dof"] + n - m) / (p["error_dof"] - 2 + q - q_f) * (n > m)
    drives[0], drives[3] = w_f * x**2 - 1, w_f * x
    drives[1] = w_f * (q_f - x**2) / (m - 1) - 1 if m > 1 else 0
    drives[2] = w_e * (q - q_f) / (n - m) - 1 if n > m else 0
    return term + student(q_f, m, p["factor_dof"]), drives, w_e
