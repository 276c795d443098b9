"""Normal and Student laws, bent to follow some draws, that propose points for an integral."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, special

from bayeskf.inference.transport import Transport

_DRAWS_PER_SQUARE = 3  # of the number of coordinates, to fit a transport


@dataclass(frozen=True, eq=False)
class Proposal:
    """The law of T(mean + root u), u being standard normal, or Student with ``dof`` degrees.

    T is a `Transport`, or nothing.
    """

    mean: np.ndarray
    root: np.ndarray  # lower triangular
    dof: float = np.inf
    transport: Transport | None = None

    @classmethod
    def fitted(
        cls, draws: np.ndarray, dof: float = np.inf, order: np.ndarray | None = None
    ) -> Self:
        """Return the law whose location and scale are the draws' mean and covariance.

        Given the ``order`` of a transport, it is bent if that predicts the last draws better.
        """
        cov, n = np.atleast_2d(np.cov(draws.T)), draws.shape[1]
        # Repeated draws can leave it singular. Any proposal is valid, so this changes no answer.
        cov += np.diag(1e-9 * np.diag(cov) + 1e-30)
        straight = cls(draws.mean(axis=0), np.linalg.cholesky(cov), dof)
        early, late = np.split(draws, [len(draws) * 4 // 5])
        if (
            order is None
            or n < 2
            or len(np.unique(early[:, 0])) < max(_DRAWS_PER_SQUARE * n * n, 50)
        ):
            return straight
        transport = Transport.fitted(early, order)
        bent = replace(cls.fitted(transport.inverse(draws)[0], dof), transport=transport)
        return bent if bent.log_density(late).sum() > straight.log_density(late).sum() else straight

    def noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws of u, as rows."""
        u = rng.standard_normal((count, len(self.mean)))
        if np.isfinite(self.dof):
            u /= np.sqrt(rng.chisquare(self.dof, (count, 1)) / self.dof)
        return u

    def forward(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return z at rows of u, and the log Jacobian of that map."""
        z, log_jacobian = self.mean + u @ self.root.T, np.zeros(len(u))
        if self.transport:
            z, log_jacobian = self.transport.forward(np, z)
        return z, log_jacobian + self._log_volume

    def inverse(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return u at rows of z, and the log Jacobian of `forward` there."""
        x, log_jacobian = self.transport.inverse(z) if self.transport else (z, np.zeros(len(z)))
        u = linalg.solve_triangular(self.root, (x - self.mean).T, lower=True, check_finite=False)
        return u.T, log_jacobian + self._log_volume

    @property
    def _log_volume(self) -> float:
        sd = self.transport.sd if self.transport else 1
        return float(np.log(np.diag(self.root) * sd).sum())

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws of z, as rows."""
        return self.forward(self.noise(count, rng))[0]

    def noise_log_density(self, u: np.ndarray) -> np.ndarray:
        """Return the log density of each row of u."""
        n, dof, squares = len(self.mean), self.dof, (u**2).sum(axis=1)
        if np.isinf(dof):
            return -(squares + n * np.log(2 * np.pi)) / 2
        constant = special.gammaln((dof + n) / 2) - special.gammaln(dof / 2)
        return constant - n / 2 * np.log(dof * np.pi) - (dof + n) / 2 * np.log1p(squares / dof)

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """Return the log density of each row of z, and -inf for one that is not finite."""
        out, finite = np.full(len(z), -np.inf), np.isfinite(z).all(axis=1)
        u, log_jacobian = self.inverse(z[finite])
        out[finite] = self.noise_log_density(u) - log_jacobian
        return out
