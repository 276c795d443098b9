"""The linear Gaussian likelihood, with independent errors and with AR(p) or correlated ones."""

from dataclasses import dataclass

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeskf.core.graphs.batches import Data, Tables
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.graphs.likelihood import Likelihood
from bayeskf.curve.linear.kernels.correlated import correlated_kernel
from bayeskf.curve.linear.kernels.independent import independent_kernel
from bayeskf.curve.linear.kernels.tables import LinearData, LinearTables
from bayeskf.curve.linear.paths import simulate_panel
from bayeskf.jit.compiler import Kernel
from bayeskf.jit.matrices import LOG_2PI


@dataclass(frozen=True, kw_only=True)
class LinearLikelihood(Likelihood):
    """y[t] = d + Z x[t] + v[t] and x[t] = c + G x[t-1] + w, with independent errors v."""

    Tables = LinearTables
    Data = LinearData

    factors: int

    def kernel(self) -> Kernel:
        return independent_kernel(self.factors)

    def shapes(self, tables: LinearTables, data: LinearData) -> dict[str, list[tuple]]:
        n, p = data.y.shape[1], getattr(self, "lags", 0)
        errors: dict[str, list[tuple]] = {"variance": [(n,)], "common": [(n,), (0,)]}
        errors |= {"dense": [(n, n), (0, 0)], "ar": [(n, p)], "stationary": [(n * p, n * p)]}
        return factor_shapes(self.factors, data.y.shape, tables, data) | errors

    def indices(self, tables: LinearTables, data: LinearData) -> dict[str, range]:
        return factor_indices(tables)

    def scan(self, tables: LinearTables, data: LinearData) -> Tensor:
        d, Z = measurement(tables, data)
        system = Z, pt.diag(tables.variance), *transition(tables, data, self.factors)
        return _kalman(data, d, *system, tables.start[0], symmetric(tables.start[1:]))

    def simulate(
        self, tables: LinearTables, data: LinearData, rng: np.random.Generator
    ) -> np.ndarray:
        return simulate_panel(tables, data, rng)[1]


@dataclass(frozen=True, kw_only=True)
class AutoregressiveLikelihood(LinearLikelihood):
    """The same with v[t] = sum_k diag(ar[:, k]) v[t-1-k] + eps, and eps correlated or not."""

    lags: int

    def kernel(self) -> Kernel:
        return correlated_kernel(self.factors, self.lags)

    def scan(self, tables: LinearTables, data: LinearData) -> Tensor:
        m, p, N = self.factors, self.lags, tables.variance.shape[0]
        d, Z = measurement(tables, data)
        c, G, W = transition(tables, data, m)
        a, P = tables.start[0], symmetric(tables.start[1:])
        V = pt.diag(tables.variance)
        if not is_empty(tables.common):
            V += pt.outer(tables.common, tables.common)
        if not is_empty(tables.dense):
            V += symmetric(tables.dense)
        if not p:
            return _kalman(data, d, Z, V, c, G, W, a, P)
        # All the errors go in the state: (x[t], v[t], ..., v[t-p+1]).
        x, v = pt.eye(m, m + N * p), pt.eye(N * p, m + N * p, k=m)
        now = pt.eye(N, N * p)
        companion = now.T @ pt.concatenate([pt.diag(tables.ar[:, k]) for k in range(p)], axis=1)
        companion += pt.eye(N * p, k=-N)
        return _kalman(
            data,
            d,
            Z @ x + now @ v,
            pt.zeros_like(V),
            c @ x,
            x.T @ G @ x + v.T @ companion @ v,
            x.T @ W @ x + v.T @ now.T @ V @ now @ v,
            a @ x,
            x.T @ P @ x + v.T @ symmetric(tables.stationary) @ v,
        )


def _kalman(
    data: LinearData,
    d: Tensor,
    Z: Tensor,
    H: Tensor,
    c: Tensor,
    G: Tensor,
    W: Tensor,
    a: Tensor,
    P: Tensor,
) -> Tensor:
    def date(*arguments: Tensor) -> tuple[Tensor, ...]:
        y, seen, Z, c, G, W, a, P, H = arguments
        a, P = c + G @ a, G @ P @ G.T + W
        return condition(a, P, y - Z @ a, Z @ P @ Z.T + H, Z @ P, seen)

    seen = data.maturity >= 0
    sequences = [pt.switch(seen, data.y, 0.0) - d, seen.astype("float64"), Z, c, G, W]
    a, P = sized_like(G, a, P)
    return pytensor.scan(date, sequences, [a, P, None], [H], return_updates=False)[2]


def condition(
    a: Tensor, P: Tensor, v: Tensor, F: Tensor, cross: Tensor, seen: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the updated (a, P) and log N(v; 0, F) over the seen entries; cross = Cov(v, x)."""
    root = pt.linalg.cholesky(F * pt.outer(seen, seen) + pt.diag(1 - seen))
    z = pt.linalg.solve_triangular(root, v * seen, lower=True)
    gain = pt.linalg.solve_triangular(root, cross * seen[:, None], lower=True)
    term = -0.5 * (seen.sum() * LOG_2PI + z @ z) - pt.log(pt.diagonal(root)).sum()
    return a + gain.T @ z, symmetric(P - gain.T @ gain), term


def measurement(tables: Tables, data: Data) -> tuple[Tensor, Tensor]:
    """Return d (T, N), the season included, and Z (T, N, m)."""
    cells = tables.curve.T[pt.maximum(data.maturity, 0)]
    season = 0.0 if is_empty(tables.season) else tables.season[data.expiry]
    return cells[:, :, 0] + season, cells[:, :, 1:]


def transition(tables: Tables, data: Data, m: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return c (T, m), G and W (T, m, m) of the step into each date; the first stands still."""
    still = np.r_[np.zeros(m), np.eye(m).ravel(), np.zeros(m * m)]
    first, step = data.step[:, None] < 0, pt.maximum(data.step, 0)
    rows = pt.switch(first, still, tables.transition.T[step])
    G, W = (rows[:, m + k * m * m : m + (k + 1) * m * m].reshape((-1, m, m)) for k in range(2))
    c = rows[:, :m]
    if not is_empty(tables.forcing):
        U = tables.forcing.T[step].reshape((-1, m, data.covariates.shape[1]))
        c += pt.switch(first, 0.0, (U * data.covariates[:, None]).sum(axis=-1))
    return c, G, symmetric(W)


def symmetric(A: Tensor) -> Tensor:
    """Return (A + A') / 2, so that a covariance's gradient is symmetric like the kernels'."""
    return (A + A.mT) / 2


def is_empty(table: Tensor) -> bool:
    """Return whether the model lacks this table, which its static shape tells."""
    return 0 in table.type.shape


def sized_like(G: Tensor, a: Tensor, P: Tensor) -> tuple[Tensor, Tensor]:
    """Return (a, P) with the static size of G, so that a scan's carry keeps one type."""
    n = G.type.shape[-1]
    return pt.specify_shape(a, (n,)), pt.specify_shape(P, (n, n))


def factor_shapes(m: int, cells: tuple, tables: Tables, data: Data) -> dict[str, list[tuple]]:
    """Return `Likelihood.shapes` of the tables and indices that describe m factors."""
    shapes: dict[str, tuple] = {"curve": (1 + m, None), "season": (None,), "start": (1 + m, m)}
    shapes |= {"transition": (m + 2 * m * m, None), "step": cells[:1]}
    shapes |= {"maturity": cells, "expiry": cells, "covariates": (cells[0], None)}
    count = data.covariates.shape[1]
    shapes["forcing"] = (m * count, tables.transition.shape[1] if count else 0)
    return {name: [x] for name, x in shapes.items()}


def factor_indices(tables: Tables) -> dict[str, range]:
    """Return `Likelihood.indices` into the same tables."""
    valid = {
        "maturity": range(-1, tables.curve.shape[1]),
        "step": range(-1, tables.transition.shape[1]),
    }
    return valid | ({"expiry": range(len(tables.season))} if len(tables.season) else {})
