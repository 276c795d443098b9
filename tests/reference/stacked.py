"""Linked products with normal shocks as one dense Gaussian of every log price."""

import numpy as np
from scipy import linalg, stats

from tests.reference.dense import Dense, calendar_years, system


def move_matrix(panel, quoted):
    """Return (T, moves, T N): a leader's moves as sums of its log prices."""
    (dates, n), ids = panel.shape, panel.grid.ids
    out = np.zeros((dates, 1 + (n > 2), dates, n))
    for t in range(1, dates):
        pairs = [
            (i, j)
            for i in range(n)
            for j in range(n)
            if ids[t, i] == ids[t - 1, j] and quoted[t, i] and quoted[t - 1, j]
        ]
        later = [pair for pair in pairs if pair[0]]
        pairs = later if len(later) > (n > 2) else pairs
        now, before = np.array(pairs).T
        contrast = now.mean() - now
        weights = [np.ones(len(now)) / len(now)]
        weights += [contrast / contrast[contrast > 0].sum()] if n > 2 else []
        for k, w in enumerate(weights):
            out[t, k, t, now], out[t, k, t - 1, before] = w, -w
    return out.reshape(dates, -1, dates * n)


class Stacked:
    """y = own + M y + constant, where M holds what each price takes from others."""

    def __init__(self, models, panels, params, known=None):
        """The cells from row ``known`` on are all taken to be quoted."""
        own = [Dense(models[k], x, params[k]) for k, x in panels.items()]
        dates, edges = own[0].dates, np.cumsum([0] + [x.y.size for x in own])
        quoted = [~np.isnan(x.y) | (np.arange(dates) >= (known or dates))[:, None] for x in own]
        moves, means = np.zeros((dates, 0, edges[-1])), []
        M, constant = np.zeros((edges[-1], edges[-1])), np.zeros(edges[-1])
        for k, (name, panel) in enumerate(panels.items()):
            p, dense, cells = params[name], own[k], slice(*edges[k : k + 2])
            pad = (edges[k], edges[-1] - edges[k + 1])
            shares = linalg.block_diag(*(quoted[k] / quoted[k].sum(axis=1, keepdims=True)))
            means.append(np.pad(shares, ((0, 0), pad)))
            if k:
                inputs, pulls = p["lead_effect"] @ moves, np.zeros((dates, dense.m))
                measurement, transition, _ = system(models[name], p, 0.0)
                b = np.array(measurement(0.25)[1])
                for t, dt in enumerate(panel.steps if "lead_speed" in p else [], 1):
                    W = transition(dt, calendar_years(panel.dates)[t])[2]
                    pulls[t] = p["lead_speed"] * dt * W @ b / (b @ W @ b)
                    inputs[t] -= np.outer(pulls[t], means[k][t - 1] - means[0][t - 1])
                effect = linalg.block_diag(*dense.Z) @ dense.response
                M[cells] = effect @ inputs.reshape(-1, edges[-1])
                constant[cells] = effect @ pulls.ravel() * p.get("lead_gap", 0)
            moves = np.hstack([moves, np.pad(move_matrix(panel, quoted[k]), ((0, 0), (0, 0), pad))])
        total, first = np.linalg.inv(np.eye(len(M)) - M), [x.m * dates for x in own]
        self.mean = total @ (
            np.concatenate([x.mean[k:] for x, k in zip(own, first, strict=True)]) + constant
        )
        self.cov = (
            total
            @ linalg.block_diag(*(x.cov[k:, k:] for x, k in zip(own, first, strict=True)))
            @ total.T
        )
        self.y = np.concatenate([x.y.ravel() for x in own])
        self.rows = np.concatenate([np.repeat(np.arange(dates), x.n) for x in own])

    def loglik(self):
        k = ~np.isnan(self.y)
        root = np.linalg.cholesky(self.cov[np.ix_(k, k)])
        z = linalg.solve_triangular(root, (self.y - self.mean)[k], lower=True)
        return stats.norm.logpdf(z).sum() - np.log(np.diag(root)).sum()

    def forecast(self, row):
        """Return the mean and covariance of a later row, given every quote."""
        k, wanted = ~np.isnan(self.y), self.rows == row
        gain = np.linalg.solve(self.cov[np.ix_(k, k)], self.cov[np.ix_(k, wanted)]).T
        mean = self.mean[wanted] + gain @ (self.y - self.mean)[k]
        return mean, self.cov[np.ix_(wanted, wanted)] - gain @ self.cov[np.ix_(k, wanted)]
