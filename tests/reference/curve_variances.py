"""Student(volatility="curve") by a filter whose state is the factors and every contract."""

import numpy as np
from scipy import linalg, stats

import bayeskf as bk
from tests.reference import dense
from tests.reference.field import correlation, positions, scale, student, surface_system


class BruteForceCurve:
    """Each contract is in the state from the first date on, and gets a shock on every date."""

    def __init__(self, model, panel, p, system=None, leads=None):
        """``leads`` (T, k) are the moves of a follower's leaders."""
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
        tilt, betas, leaning = np.zeros(m), np.zeros(len(T)), model.shocks.betas
        self.terms, self.laws, self.level_variances = np.zeros(len(y)), {}, np.zeros(len(y))
        self.means, self.shocks = np.zeros((len(y), m)), {}
        self.bounded = 0
        shift, drift = dense.covariate_effects(model, panel, p)
        names = list(model.covariates.volatility) if model.covariates else []
        boost = (
            panel.covariates[names].to_numpy() @ p["covariate_volatility"] if names else 0 * times
        )
        on_leads, S, v, total = 0.0, 0.0, 0.0, 0.0
        for t in range(len(y)):
            columns = np.flatnonzero(quoted[t])
            columns = columns[np.argsort(where[t, columns])]
            held = np.searchsorted(T, where[t, columns])
            chain, effects = held[listed[held]], np.zeros((len(T), 0))
            whole = np.eye(len(a), m)  # the effect of the factors' shocks on the state
            if t:
                c, G, W = transition(panel.steps[t - 1], times[t])
                c, usual = c + panel.steps[t - 1] * drift[t - 1], W @ b / np.sqrt(b @ W @ b)
                following = 0.0
                if leads is not None:
                    z, total = leads[t], 0.95 * total + 1
                    S, v = 0.95 * S + np.outer(z, z), 0.95 * v + z[0] ** 2 / panel.steps[t - 1]
                    c = c + p["lead_effect"] @ z + np.sum(on_leads * z) * W @ b / (b @ W @ b)
                    following = p["lead_volatility"] * np.log(v / total / 0.3**2 + 0.01)
                sd, years = (
                    np.exp((g + boost[t - 1] + following) / 2),
                    tau[t, columns[listed[held]]],
                )
                W = np.exp(shape) * (W - np.outer(usual, usual))
                W += sd**2 * np.outer(usual + tilt, usual + tilt)
                if leaning and listed.any() and not len(chain):
                    chain, years = _nearest_live(panel, where, T, listed, quoted, t)
                self.level_variances[t] = b @ W @ b / panel.steps[t - 1]
                W *= (a[0] + shift[t - 1, 0]) ** 2 + P[0, 0] if surface else 1
                phi = np.exp(-p["error_speed"] * panel.steps[t - 1])
                B = np.linalg.solve(R[np.ix_(chain, chain)], R[chain]).T
                effects = B @ _chain_root(p, R, chain, own, years)
                if leaning and len(chain):
                    front = p["spread_front"] * np.exp(-years[0] / p["error_front_span"])
                    month = 1 - np.exp(-2 * 30 / 365 / p["error_span"])
                    effects[:, 0] *= np.sqrt(month * np.exp(front))
                Q = np.exp(h) * (1 - phi**2) * (effects @ effects.T + R - B @ R[chain])
                lean = np.sqrt(np.exp(h) * (1 - phi**2)) * effects[:, 1:] @ betas[chain[1:]]
                whole[m:] = np.outer(lean, b / np.sqrt(b @ W @ b))
                G = linalg.block_diag(G, phi * np.eye(len(T)))
                noise = whole @ W @ whole.T + linalg.block_diag(0 * W, Q)
                a, P = np.r_[c, 0 * T] + G @ a, G @ P @ G.T + noise
            n, drives, of_links = len(columns), np.zeros(4), np.zeros(len(T))
            of_betas, of_tilt = np.zeros(len(T)), np.zeros(m)
            if n:
                d, Z = map(np.array, zip(*map(measurement, tau[t, columns]), strict=True))
                expiries = dense.calendar_years(panel.expiries.iloc[t, columns])
                H = np.hstack([Z, scale(p, tau[t, columns])[:, None] * np.eye(len(T))[held]])
                e = y[t, columns] - d - dense.season(p, expiries, panel.dates[0].year) - H @ a
                e, F = e - Z @ shift[t], H @ P @ H.T
                self.terms[t], drives, weight, leans = _score(p, e, F, H @ whole, b, t == first)
                if leads is not None and t >= 20:
                    on_leads = p["lead_persistence"] * on_leads
                    on_leads += p["lead_reaction"] * leans[2] * np.linalg.solve(S / total, z)
                of_tilt = leans[1] / sd if t else of_tilt
                self.laws[t], self.shocks[t] = (columns, e, F), H @ noise @ H.T if t else None
                for j in range(1, len(chain) if weight else 0):
                    effect = H[:, m:] @ effects[:, j]
                    pulled = np.linalg.solve(F, effect)
                    k = np.sqrt(weight) * (pulled @ e) / np.sqrt(pulled @ effect)
                    bound = np.sqrt(p["error_dof"] + n - m) if leaning else np.inf
                    self.bounded += abs(k) > bound
                    k = np.clip(k, -bound, bound)
                    of_links[chain[j]], of_betas[chain[j]] = k**2 - 1, leans[0] * k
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
            tilt, betas = (
                p.get("beta_persistence", 0) * x + p.get("beta_reaction", 0) * drive
                for x, drive in ((tilt, of_tilt), (betas, of_betas))
            )
        self.last_logs, self.last_betas = (g, shape, h, own[held]), (tilt, betas[held])


def _nearest_live(panel, where, T, listed, quoted, t):
    """Return, as a chain with its maturity, the last quoted date's nearest contract that lives."""
    last = np.flatnonzero(quoted[:t].any(axis=1))[-1]
    known = [j for j in np.argsort(where[last]) if where[last, j] in T[listed]]
    rolling = np.ptp(where, axis=0).any() or np.ptp(panel.grid.maturities, axis=0).any()
    years = panel.grid.maturities[last] - rolling * (panel.dates[t] - panel.dates[last]).days / 365
    j = next((j for j in known if years[j] > -1e-9), known[-1])
    return np.searchsorted(T, where[last, [j]]), years[[j]].clip(min=0)


def plain_returns(p, last, maturities, step, steps, count, rng):
    """Simulate the pricing measure of Schwartz-Smith, with one set of shocks for everything.

    No contract may expire. Each step's loadings are those of its middle.
    """
    logs, leaning = last.last_logs, "beta_reaction" in p
    (g, shape, h), own = np.outer(logs[:3], np.ones(count)), np.tile(logs[3], (count, 1))
    tilt, betas = (np.tile(x, (count, 1)) for x in last.last_betas)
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
        roots[:, :, 0] = np.sqrt(mixing[0] * np.exp(g))[:, None] * ((level + tilt) @ Z.T)
        roots[:, :, 1] = np.sqrt(mixing[0] * np.exp(shape) * sizes[1])[:, None] * (Z @ axes[:, 1])
        roots[:, 0, 2], link = 1, np.zeros((count, n))
        if leaning:
            front = p["spread_front"] * np.exp(-(tau[0] - step / 2) / p["error_front_span"])
            roots[:, 0, 2] = np.sqrt((1 - np.exp(-60 / 365 / p["error_span"])) * np.exp(front))
        for j in range(1, n):
            front = p["spread_front"] * np.exp(-(tau[j - 1] - step / 2) / p["error_front_span"])
            link *= p["error_smoothness"]
            link[:, j] = np.sqrt((1 - r[j - 1] ** 2) * np.exp(own[:, j] + front))
            roots[:, j, 2:] = r[j - 1] * roots[:, j - 1, 2:] + link
        size = np.sqrt(2 * p["error_speed"] * step * mixing[1] * np.exp(h))
        roots[:, :, 2:] *= (size[:, None] * scale(p, tau))[:, :, None]
        roots[:, :, 0] += np.sqrt(mixing[0] / mixing[1])[:, None] * np.matvec(
            roots[:, :, 3:], betas[:, 1:]
        )
        z = rng.standard_normal((count, 2 + n))
        total += np.einsum("pij,pj->pi", roots, z) - np.sum(roots**2, axis=2) / 2
        x, y = z[:, :2] * np.sqrt(mixing[0])[:, None], z[:, 3:] * np.sqrt(mixing[1])[:, None]
        q_f, q_e = np.sum(x**2, axis=1), np.sum(y[:, : n - 2] ** 2, axis=1)
        w_f = (p["factor_dof"] + 2) / (p["factor_dof"] - 2 + q_f)
        w_e = (p["error_dof"] + n - 2) / (p["error_dof"] - 2 + q_e)
        # The errors have n - 2 dimensions, so the last link shares the first's.
        k = np.sqrt(w_e)[:, None] * y[:, np.arange(n - 1) % (n - 2)]
        if leaning:
            move = np.outer(x[:, 1] * np.sqrt(np.exp(shape) * sizes[1]), axes[:, 1])
            tilt, betas = p["beta_persistence"] * tilt, p["beta_persistence"] * betas
            tilt += p["beta_reaction"] * (w_f * x[:, 0] * np.exp(-g / 2))[:, None] * move
            betas[:, 1:] += p["beta_reaction"] * (np.sqrt(w_f) * x[:, 0])[:, None] * k
        g = p["factor_persistence"] * g + p["factor_reaction"] * (w_f * x[:, 0] ** 2 - 1)
        g += p["leverage"] * w_f * x[:, 0]
        shape = p["shape_persistence"] * shape + p["shape_reaction"] * (w_f * x[:, 1] ** 2 - 1)
        h = p["error_persistence"] * h + p["error_reaction"] * (w_e * q_e / (n - 2) - 1)
        own[:, 1:] = p["spread_persistence"] * own[:, 1:] + p["spread_reaction"] * (k**2 - 1)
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
    """Return a date's log density, what drives g, the shape, h and the leverage, and w_e.

    Last comes what drives the spreads' betas, the tilt, and a follower's betas.
    """
    (n, m), inverse, drives = Z.shape, np.linalg.inv(F), np.zeros(4)
    q, term = e @ inverse @ e, -np.linalg.slogdet(F)[1] / 2
    if n < m:
        whole = stats.multivariate_normal.logpdf(e, cov=F)
        return whole if opening else term + student(q, n, p["factor_dof"]), drives, 0, (0, 0, 0)
    Omega = np.linalg.inv(Z.T @ inverse @ Z)
    delta = Omega @ Z.T @ inverse @ e
    q_f = delta @ np.linalg.solve(Omega, delta)
    term += student(q - q_f, n - m, p["error_dof"]) if n > m else 0
    if opening:
        return term - (m * np.log(2 * np.pi) + q_f) / 2, drives, 0, (0, 0, 0)
    x, w_f = b @ delta / np.sqrt(b @ Omega @ b), (p["factor_dof"] + m) / (p["factor_dof"] - 2 + q_f)
    w_e = (p["error_dof"] + n - m) / (p["error_dof"] - 2 + q - q_f) * (n > m)
    drives[0], drives[3] = w_f * x**2 - 1, w_f * x
    drives[1] = w_f * (q_f - x**2) / (m - 1) - 1 if m > 1 else 0
    drives[2] = w_e * (q - q_f) / (n - m) - 1 if n > m else 0
    leans = np.sqrt(w_f) * x, w_f * x * (delta - Omega @ b * (b @ delta) / (b @ Omega @ b))
    return term + student(q_f, m, p["factor_dof"]), drives, w_e, (*leans, w_f * b @ delta)
