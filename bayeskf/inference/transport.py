"""A map, learnt from earlier draws, that straightens a bent posterior (Parno and Marzouk, 2018).

    w_i = f(w_1, ..., w_{i-1}) + exp(g(w_1, ..., w_{i-1})) u_i

Here w are the coordinates, standardised; f is quadratic and g linear, both levelling off beyond
the draws. The map is invertible whatever f and g are, and its Jacobian is counted. So a poor fit
can slow the sampler, but cannot change the posterior.
"""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.graphs.functions import Tensor

_REACH = 4.0  # in sds, where the features level off
_RIDGE = 0.01  # for each draw
_ROUNDS = 4


def _features(xp: ModuleType, w: Tensor) -> tuple[Tensor, Tensor]:
    """Return those of f and of g, along the last axis."""
    soft, one = _REACH * xp.tanh(w / _REACH), xp.ones_like(w[..., :1])
    rows, columns = np.tril_indices(w.type.shape[-1] if xp is pt else w.shape[-1])
    curved = [one, w, soft[..., rows] * soft[..., columns]]
    return xp.concatenate(curved, axis=-1), xp.concatenate([one, soft], axis=-1)


@dataclass(frozen=True, eq=False)
class Transport:
    """The map from u, which is nearly standard normal, to the objective's coordinates z."""

    order: np.ndarray  # of the coordinates in w
    mean: np.ndarray
    sd: np.ndarray
    shifts: list[np.ndarray]  # the coefficients of each f, from the second on
    log_scales: list[np.ndarray]  # and of each g

    @classmethod
    def fitted(cls, z: np.ndarray, order: np.ndarray) -> "Transport":
        """Return the map that makes these draws most likely, with its bends shrunk a little."""
        mean, sd = z.mean(axis=0)[order], z.std(axis=0)[order]
        w, shifts, log_scales = (z[:, order] - mean) / sd, [], []
        for i in range(1, len(order)):
            F, G = _features(np, w[:, :i])
            penalty = np.diag(_RIDGE * len(w) * (np.arange(F.shape[1]) > i))
            scale_penalty = np.diag(_RIDGE * len(w) * (np.arange(G.shape[1]) > 0))
            g = np.zeros(G.shape[1])
            for round_ in range(_ROUNDS):  # weighted least squares, and a scoring step for g
                weights = np.exp(-2 * G @ g)
                weighted = F.T * weights / weights.mean()
                f = np.linalg.solve(weighted @ F + penalty, weighted @ w[:, i])
                squares = (w[:, i] - F @ f) ** 2
                g[0] += np.log(np.mean(squares * weights)) / 2
                score = G.T @ (squares * np.exp(-2 * G @ g) - 1) - 2 * scale_penalty @ g
                g += np.linalg.solve(G.T @ G + scale_penalty, score) / 2 * (round_ < _ROUNDS - 1)
            shifts.append(f)
            log_scales.append(g)
        return cls(order, mean, sd, shifts, log_scales)

    def forward(self, xp: ModuleType, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return z and the log Jacobian, less a constant, in NumPy or in PyTensor."""
        w, log_jacobian = u[..., :1], 0.0
        for i, (f, g) in enumerate(zip(self.shifts, self.log_scales, strict=True), 1):
            F, G = _features(xp, w)
            log_scale = (G * g).sum(axis=-1)
            entry = (F * f).sum(axis=-1) + xp.exp(log_scale) * u[..., i]
            w = xp.concatenate([w, entry[..., None]], axis=-1)
            log_jacobian = log_jacobian + log_scale
        return (self.mean + self.sd * w)[..., np.argsort(self.order)], log_jacobian

    def inverse(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return u at rows of z, and what `forward` gives as the log Jacobian there."""
        w = (z[:, self.order] - self.mean) / self.sd
        u, log_jacobian = w.copy(), np.zeros(len(w))
        for i, (f, g) in enumerate(zip(self.shifts, self.log_scales, strict=True), 1):
            F, G = _features(np, w[:, :i])
            u[:, i] = (w[:, i] - F @ f) * np.exp(-G @ g)
            log_jacobian += G @ g
        return u, log_jacobian
