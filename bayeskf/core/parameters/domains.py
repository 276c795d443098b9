"""The values that a parameter can take.

A domain with structure is the image of a box of simpler numbers, its base. Priors are on the base.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.graphs.functions import Tensor


@dataclass(frozen=True)
class Interval:
    """Numbers between two bounds, which belong to it if it is ``closed``.

    Parameters
    ----------
    lower, upper : float
        By default there is no bound.
    closed : bool

    Examples
    --------
    >>> positive = bk.Interval(0)
    >>> share = bk.Interval(0, 1, closed=True)
    """

    base_suffix: ClassVar[str] = ""

    lower: float = -np.inf
    upper: float = np.inf
    closed: bool = False

    def fault(self, value: np.ndarray) -> str | None:
        """Return what is wrong with a finite value, if anything is."""
        if np.all(self.contains(value)):
            return None
        above, below = ("at least", "at most") if self.closed else ("above", "below")
        limits = [
            f"{word} {x:g}"
            for word, x in [(above, self.lower), (below, self.upper)]
            if abs(x) < np.inf
        ]
        return f"must be {' and '.join(limits)}"

    def contains(self, value: Tensor) -> Tensor:
        """Return which entries of an array or a tensor lie within the bounds."""
        if self.closed:
            return (value >= self.lower) & (value <= self.upper)
        return (value > self.lower) & (value < self.upper)

    def _expanded(self, value: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Return a user's value in this shape, where it is short for that."""
        return np.broadcast_to(value, shape)

    def base_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of the base of a value of this shape."""
        return shape

    def from_base(self, base: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Return the value that a base stands for."""
        return base

    def to_base(self, value: np.ndarray) -> np.ndarray:
        """Invert `from_base`, for one value or for draws of it."""
        return value


REAL, POSITIVE, NONNEGATIVE = Interval(), Interval(0), Interval(0, closed=True)


@dataclass(frozen=True)
class Increasing(Interval):
    """Vectors whose entries rise."""

    def fault(self, value: np.ndarray) -> str | None:
        rising = np.all(np.diff(np.atleast_1d(value)) > 0)
        return super().fault(value) or (None if rising else "must increase from factor to factor")


@dataclass(frozen=True)
class Stationary(Interval):
    """Stationary AR coefficients on the last axis. The base is their partial autocorrelations."""

    base_suffix = "_partial"

    lower: float = -1.0
    upper: float = 1.0

    def fault(self, value: np.ndarray) -> str | None:
        with np.errstate(all="ignore"):
            stationary = np.all(np.abs(self.to_base(np.atleast_1d(value))) < 1)
        return None if stationary else "is not stationary: its polynomial has a root with |z| <= 1"

    def contains(self, value: Tensor) -> Tensor:
        return abs(pt.stack(_step_down([value[..., k] for k in range(value.type.shape[-1])]))) < 1

    def from_base(self, base: Tensor, shape: tuple[int, ...]) -> Tensor:
        if shape[-1] == 1:
            return base
        phi: list[Tensor] = []
        for k in range(shape[-1]):  # Durbin-Levinson
            phi = [phi[j] - base[..., k] * phi[k - 1 - j] for j in range(k)] + [base[..., k]]
        return pt.stack(phi, axis=-1)

    def to_base(self, value: np.ndarray) -> np.ndarray:
        return np.stack(_step_down(list(np.moveaxis(value, -1, 0))), axis=-1)


def _step_down(phi: list) -> list:
    partial: list = []
    while phi:
        last, k = phi[-1], len(phi) - 1
        phi = [(phi[j] + last * phi[k - 1 - j]) / (1 - last**2) for j in range(k)]
        partial.insert(0, last)
    return partial


@dataclass(frozen=True)
class Correlation(Interval):
    """Correlation matrices. The base is (1 + r) / 2 for each partial correlation r of a C-vine.

    Independent beta laws on the base give the LKJ law (Lewandowski, Kurowicka and Joe, 2009).
    """

    base_suffix = "_partial"

    lower: float = 0.0
    upper: float = 1.0

    def fault(self, value: np.ndarray) -> str | None:
        if value.ndim != 2 or value.shape[0] != value.shape[1]:
            return "must be a square correlation matrix"
        if np.abs(value - value.T).max() > 1e-9 or np.abs(np.diag(value) - 1).max() > 1e-9:
            return "must be a correlation matrix: symmetric, with ones on its diagonal"
        smallest = np.linalg.eigvalsh(value)[0]
        return None if smallest > 0 else f"is not positive definite (eigenvalue {smallest:.3g})"

    def contains(self, value: Tensor) -> Tensor:
        return pivots(value) > 0

    def base_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (shape[0] * (shape[0] - 1) // 2,)

    def beta_shapes(self, n: int, eta: float) -> np.ndarray:
        """Return the parameter of each base entry's symmetric beta law under LKJ(eta)."""
        return eta + (n - 2 - np.tril_indices(n, -1)[1]) / 2

    def from_base(self, base: Tensor, shape: tuple[int, ...]) -> Tensor:
        n = shape[0]
        index = np.zeros(shape, int)
        index[np.tril_indices(n, -1)] = np.arange(*self.base_shape(shape))
        partial = (2 * base - 1)[index] * np.tri(n, k=-1)
        earlier = np.tri(n, k=-1)  # a row keeps the length that its earlier entries leave
        left = pt.exp(0.5 * (pt.log1p(-(partial**2))[:, None, :] * earlier).sum(axis=-1))
        root = (partial + np.eye(n)) * left
        # An exact diagonal, because rounding noise on a constant breaks ArviZ's density plots.
        return (root[:, None, :] * root).sum(axis=-1) * (1 - np.eye(n)) + np.eye(n)

    def to_base(self, value: np.ndarray) -> np.ndarray:
        root = np.linalg.cholesky(value)
        left = np.sqrt(np.cumsum(root[..., ::-1] ** 2, axis=-1)[..., ::-1])
        below = ..., *np.tril_indices(value.shape[-1], -1)
        return (1 + root[below] / left[below]) / 2


def pivots(matrix: Tensor) -> Tensor:
    """Return the pivots of a symmetric matrix, all positive if it is positive definite."""
    found = []
    for _ in range(matrix.type.shape[0]):
        found.append(matrix[0, 0])
        matrix = matrix[1:, 1:] - matrix[1:, :1] * matrix[:1, 1:] / matrix[0, 0]
    return pt.stack(found)
