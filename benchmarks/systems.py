"""The workloads as plain state-space matrices, for peers in NumPy, JAX or PyTensor."""

from typing import Any, NamedTuple

import numpy as np

import bayeskf as bk
from benchmarks.workloads import Workload


class System(NamedTuple):
    """y = d + Z x + N(0, H), then x <- c + G x + N(0, W). d and Z may have a leading date axis."""

    a: Any
    P: Any
    c: Any
    G: Any
    W: Any
    d: Any
    Z: Any
    H: Any


class Problem:
    """A workload's data, its parameters as one vector, and its matrices as a function of that."""

    def __init__(self, work: Workload) -> None:
        self.work, self.y = work, np.log(work.panel.prices.to_numpy())
        (self.dt,) = set(work.panel.steps)
        self.tau, index = np.unique(work.panel.maturities, return_inverse=True)
        index = index.reshape(self.y.shape)
        self.rolling = bool((index != index[0]).any())
        self.index = index if self.rolling else index[0]
        self.nelson_siegel, p = isinstance(work.model, bk.NelsonSiegel), work.params
        if self.nelson_siegel:
            below = np.array(p["factor_corr"])[np.tril_indices(3, -1)]
            self.theta = np.r_[p["decay"], p["factor_sd"], below, p["error_sd"]]
        else:
            self.theta = np.hstack(
                [p[name] for name in work.model.engine.parameter_set(work.panel).priors]
            )
        self.states = len(self(np, self.theta).a)

    def __call__(self, xp: Any, theta: Any) -> System:
        n, errors, level = self.y.shape[1], self.work.model.errors, self.y[0].mean()
        a, P, c, G, W, d, Z = (_nelson_siegel if self.nelson_siegel else _schwartz_smith)(
            xp, theta, self.tau, self.dt, level
        )
        d, Z = d[self.index], Z[self.index]
        if not errors.ar:
            return System(a, P, c, G, W, d, Z, np.eye(n) * theta[7:] ** 2)
        # No peer has AR errors, so they go in the state.
        sd, phi, loading = theta[7], theta[8], theta[9]
        V = sd**2 * (loading**2 + (1 - loading**2) * np.eye(n))
        x, v = np.eye(2, 2 + n), np.eye(n, 2 + n, 2)
        P, G, W = (
            x.T @ A @ x + v.T @ B @ v
            for A, B in [(P, V / (1 - phi**2)), (G, phi * np.eye(n)), (W, V)]
        )
        return System(a @ x, P, c @ x, G, W, d, Z @ x + v, np.zeros((n, n)))


def _schwartz_smith(xp: Any, theta: Any, tau: np.ndarray, dt: float, level: float) -> tuple:
    kappa, chi, premium, mu, mu_star, xi, rho = (theta[k] for k in range(7))

    def e(k: Any, t: Any) -> Any:
        return (1 - xp.exp(-k * t)) / k

    first, second, cross = np.diag([1.0, 0]), np.diag([0, 1.0]), 1 - np.eye(2)
    variance = chi**2 * e(2 * kappa, tau) + xi**2 * tau + 2 * rho * chi * xi * e(kappa, tau)
    return (
        np.array([0, level]),
        chi**2 / (2 * kappa) * first + 100 * second,
        mu * np.array([0, dt]),
        xp.exp(-kappa * dt) * first + second,
        chi**2 * e(2 * kappa, dt) * first
        + xi**2 * dt * second
        + rho * chi * xi * e(kappa, dt) * cross,
        mu_star * tau - premium * e(kappa, tau) + variance / 2,
        xp.exp(-kappa * np.outer(tau, [1, 0])),
    )


def _nelson_siegel(xp: Any, theta: Any, tau: np.ndarray, dt: float, level: float) -> tuple:
    u, sd = theta[0] * np.maximum(tau, 1e-300), theta[1:4]
    slope = -xp.expm1(-u) / u if tau[0] else xp.concatenate([np.ones(1), -xp.expm1(-u[1:]) / u[1:]])
    corr = np.eye(3)
    for k, (i, j) in enumerate(zip(*np.tril_indices(3, -1), strict=True)):
        pair = np.zeros((3, 3))
        pair[i, j] = pair[j, i] = 1
        corr = theta[4 + k] * pair + corr
    Z = xp.stack([1 + 0 * u, slope, slope - xp.exp(-u)], axis=1)
    W = dt * sd[:, None] * sd * corr
    return (
        np.array([level, 0, 0]),
        100 * np.eye(3),
        np.zeros(3),
        np.eye(3),
        W,
        np.zeros(len(tau)),
        Z,
    )
