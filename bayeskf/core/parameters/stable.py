"""Matrices of mean reversion K, for which dx = -K x dt + dW is stationary."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.domains import Interval, pivots

# Of the largest eigenvalue: a singular matrix has a zero one only to within rounding.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Stable(Interval):
    """K = (I + A) C C': the square matrices whose eigenvalues all have positive real parts.

    By Lyapunov's theorem each such K has exactly one skew-symmetric A, and one upper triangular C
    with a positive diagonal. The base is the log of each C_ii^2, then the entries of C and A above
    their diagonals. Where those entries are zero, K is diagonal and the rest are its log speeds.
    """

    base_suffix = "_base"

    def fault(self, value: np.ndarray) -> str | None:
        if value.ndim != 2 or value.shape[0] != value.shape[1]:
            return "must be a square matrix"
        roots = np.linalg.eigvals(value)
        if roots.real.min() > _ROUNDING * np.abs(roots).max():
            return None
        return (
            "is not stationary: every eigenvalue needs a positive real part, and one has "
            f"{roots.real.min():.3g}"
        )

    def contains(self, value: Tensor) -> Tensor:
        return pivots(stationary_covariance(value, np.eye(value.type.shape[0]))) > 0

    def _expanded(self, value: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        # Speeds alone are a diagonal matrix. Broadcasting would repeat them in every row.
        if value.ndim < 2:
            return np.diag(np.broadcast_to(value, shape[:1]))
        if value.shape != shape:
            raise ValueError(f"{value.shape} is not {shape}")
        return value

    def base_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (shape[0] ** 2,)

    def normal_moments(
        self, n: int, mu: float, sigma: float, coupling: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and sd of each base entry's normal prior."""
        counts = n, n * (n - 1) // 2, n * (n - 1) // 2
        # C has the size of a speed's square root, and A has no unit.
        sds = sigma, coupling * np.exp(mu / 2), coupling
        return np.repeat([mu, 0, 0], counts), np.repeat(sds, counts)

    def from_base(self, base: Tensor, shape: tuple[int, ...]) -> Tensor:
        n, index = shape[0], np.zeros(shape, int)
        pairs, above = n * (n - 1) // 2, np.tri(n, k=-1).T
        index[np.triu_indices(n, 1)] = n + np.arange(pairs)
        C = base[index] * above + pt.exp(base[:n] / 2) * np.eye(n)
        turn = base[index + pairs] * above
        return product(np.eye(n) + turn - turn.T, product(C, C.T))

    def to_base(self, value: np.ndarray) -> np.ndarray:
        n = value.shape[-1]
        P = solve_lyapunov(value, 2 * np.eye(n))
        C, above = np.linalg.inv(np.linalg.cholesky(P)).mT, (..., *np.triu_indices(n, 1))
        speeds = np.diagonal(C, axis1=-2, axis2=-1) ** 2
        return np.concatenate([np.log(speeds), C[above], (value @ P)[above]], axis=-1)


def product(A: Tensor, B: Tensor) -> Tensor:
    """Return the products of small matrices on the last two axes, with no call to BLAS."""
    return (A[..., None] * B[..., None, :, :]).sum(axis=-2)


def stationary_covariance(K: Tensor, cov: Tensor) -> Tensor:
    """Return the P that solves Lyapunov's equation, K P + P K' = cov."""
    n = K.type.shape[0]
    system, index = _lyapunov_system(n)
    left = (system * K).sum(axis=(-2, -1))
    return pt.linalg.solve(left, cov[np.tril_indices(n)], b_ndim=1)[index]


def solve_lyapunov(K: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return `stationary_covariance` of arrays, which may have a leading axis of draws."""
    n = K.shape[-1]
    system, index = _lyapunov_system(n)
    left = np.einsum("euij,...ij->...eu", system, K)
    return np.linalg.solve(left, cov[..., *np.tril_indices(n), None])[..., index, 0]


def _lyapunov_system(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the equation's coefficients, and where each entry of P is among the unknowns.

    The unknowns are P's lower triangle. The coefficients are (equation, unknown, entry of K).
    """
    rows, columns = np.tril_indices(n)
    index, system = np.zeros((n, n), int), np.zeros((len(rows), len(rows), n, n))
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    for equation, (i, j) in enumerate(zip(rows, columns, strict=True)):
        for k in range(n):
            system[equation, index[k, j], i, k] += 1
            system[equation, index[i, k], j, k] += 1
    return system, index
