"""Coordinates in which the posterior is close to a standard normal."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayeskf.core.seeds import Seed, generator
from bayeskf.inference.objective import LogDensity, Objective
from bayeskf.inference.optimizer import climb, curvature, whitening
from bayeskf.inference.transport import Transport

LEAST_CURVATURE = 0.25  # no prior leaves a coordinate with an sd much above 2
# Chains begin this many posterior sds apart, so that R-hat can see a failure to mix.
_DISPERSION = 2.0
_DRAWS_PER_SQUARE = 4  # a transport of n coordinates has up to n^2 / 2 coefficients for one


@dataclass(frozen=True, eq=False)
class Scaled:
    """The density of u, where the objective's argument is centre + scale u."""

    objective: LogDensity
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def climbed(cls, objective: LogDensity, start: np.ndarray) -> Self:
        """Return the Laplace approximation's coordinates at the mode that is nearest to a start."""
        mode = climb(objective, start).z
        return cls(objective, mode, whitening(curvature(objective, mode), LEAST_CURVATURE))

    def __call__(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density and its gradient."""
        value, gradient = self.objective(self.centre + self.scale @ u)
        return value, gradient @ self.scale

    def coordinates(self, u: np.ndarray) -> np.ndarray:
        """Return draws of u, of any leading shape, as rows of z."""
        return self.centre + u.reshape(-1, len(self.centre)) @ self.scale.T

    def start(self, seed: Seed) -> np.ndarray:
        """Return a dispersed point, drawn in until it is no worse than under a normal posterior."""
        u = generator(seed).normal(0, _DISPERSION, len(self.centre))
        lowest = self(0 * u)[0] - 4 * (1 + len(u)) * _DISPERSION**2
        while self(u)[0] < lowest:
            u /= 2
        return u


@dataclass(frozen=True, eq=False)
class Whitened(Scaled):
    """That of one model on one panel."""

    objective: Objective

    @classmethod
    def at_mode(cls, objective: Objective, mode: np.ndarray) -> "Whitened":
        """Return the Laplace approximation's coordinates, given the optimiser's mode."""
        scale = whitening(curvature(objective, mode), LEAST_CURVATURE)
        folded, sd = objective.space.kinds == "folded", np.linalg.norm(scale, axis=1)
        objective = objective.with_softplus(np.where(folded, sd, 0))
        return cls.climbed(objective, np.where(folded, mode / sd, mode))

    def straightened(self, z: np.ndarray) -> "Whitened":
        """Return coordinates that are learnt from draws of z, if there are enough for that."""
        old, n = self.objective, z.shape[1]
        if len(np.unique(z[:, 0])) < _DRAWS_PER_SQUARE * n * n:
            return self
        # Drifts come last, because it is their ridge that the speeds and volatilities bend.
        transport = Transport.fitted(z, np.argsort(old.space.kinds == "real", kind="stable"))
        objective = Objective(old.model, old.panel, old.method, old.widths, transport)
        return Whitened(objective, np.zeros(n), np.eye(n))

    def coordinates(self, u: np.ndarray) -> np.ndarray:
        rows, transport = super().coordinates(u), self.objective.transport
        return transport.forward(np, rows)[0] if transport else rows
