"""Integrate out the coordinates in which a density is exactly normal, given all the others.

A few quotes hold a model's drifts to a thin ridge, which its speeds and volatilities bend.
Particles cannot travel along that, and miss some of its mass. Without the drifts there is no ridge.

If the quotes are Student, the drifts would be normal only with endless degrees of freedom. They are
then kept, but measured from the ridge that they would have, in units of its width.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayeskf.evaluation.evidence.tempering import Integral, integrate

# The log density and its gradient at each row.
Density = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_TRIALS, _LINEAR = 3, 1e-6
_ENDLESS = 45.0  # the log of degrees of freedom that leave a law normal
_CHECKED, _EXACT = 500, 0.01  # draws, and nats


def integrate_collapsed(
    f: Density,
    origin: np.ndarray,
    unbounded: np.ndarray,
    rng: np.random.Generator,
    dof: np.ndarray | None = None,
) -> Integral:
    """Return the integral of exp f, with some of its draws. ``dof`` marks degrees of freedom."""
    exact = _normal_coordinates(f, origin, unbounded, rng)
    if dof is not None and dof.any():

        def as_if_normal(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return f(np.where(dof, _ENDLESS, z))

        ridge = _Collapsed(as_if_normal, _normal_coordinates(as_if_normal, origin, unbounded, rng))
        if ridge.normal.sum() > exact.sum():
            return _integrate_along(ridge, f, origin, np.argsort(unbounded, kind="stable"), rng)
    for normal in (exact, np.zeros(len(origin), bool)):
        collapsed, order = _Collapsed(f, normal), np.argsort(unbounded[~normal], kind="stable")
        found = integrate(collapsed.log_density, origin[~normal], order, rng)
        z, misfit = collapsed.completed(rng.permutation(found.draws)[:_CHECKED], rng)
        if not normal.any() or np.isnan(found.log_integral) or misfit < _EXACT:
            break
    return found._replace(draws=z)


def _integrate_along(
    ridge: "_Collapsed", f: Density, origin: np.ndarray, order: np.ndarray, rng: np.random.Generator
) -> Integral:
    """Return the integral of exp f in coordinates that straighten another density's ridge."""

    def bent(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, sizes, axes = ridge.conditional(w[:, ~ridge.normal])
        root = axes / np.sqrt(sizes)[:, None] @ axes.mT
        z[:, ridge.normal] += np.matvec(root, w[:, ridge.normal])
        return z, -np.log(sizes).sum(axis=1) / 2

    def log_density(w: np.ndarray) -> np.ndarray:
        z, log_jacobian = bent(w)
        return f(z)[0] + log_jacobian

    found = integrate(log_density, origin, order, rng)
    return found._replace(draws=bent(rng.permutation(found.draws)[:_CHECKED])[0])


def _normal_coordinates(
    f: Density, origin: np.ndarray, unbounded: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return coordinates in which the gradient is jointly linear, leaving at least one out."""
    normal = np.zeros(len(origin), bool)

    def linear(z: np.ndarray, step: np.ndarray) -> bool:
        values, gradients = f(z + np.outer([-1, 0, 1], step * normal))
        low, middle, high = gradients[:, normal]
        straight = np.abs(low + high - 2 * middle) <= _LINEAR * (np.abs(low) + np.abs(high))
        return bool(np.isfinite(values).all() and straight.all())

    for k in np.flatnonzero(unbounded)[: len(origin) - 1]:
        normal[k], noise = True, rng.standard_normal((_TRIALS, 2, len(origin)))
        normal[k] = all(linear(origin + 0.3 * a, 5 * b) for a, b in noise)
    return normal


@dataclass(frozen=True)
class _Collapsed:
    f: Density
    normal: np.ndarray

    def conditional(self, others: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the mode given each row of the others, and the curvature's eigensystem there."""
        n, z = int(self.normal.sum()), np.zeros((len(others), len(self.normal)))
        z[:, ~self.normal] = others
        if not n:
            return z, np.ones((len(z), 0)), np.ones((len(z), 0, 0))
        steps = np.vstack([np.zeros(len(self.normal)), np.eye(len(self.normal))[self.normal]])
        points = (z[:, None] + steps).reshape(-1, len(self.normal))
        slopes = self.f(points)[1][:, self.normal].reshape(len(z), 1 + n, n)
        sizes, axes = np.linalg.eigh(slopes[:, :1] - slopes[:, 1:])
        sizes = np.where(sizes > 0, sizes, np.inf)  # undefined, so that it has no mass
        z[:, self.normal] = (axes / sizes[:, None] @ axes.mT @ slopes[:, 0, :, None])[..., 0]
        return z, sizes, axes

    def log_density(self, others: np.ndarray) -> np.ndarray:
        """Return the log of the integral over the normal coordinates, for each row."""
        z, sizes, _ = self.conditional(others)
        return self.f(z)[0] - np.log(sizes / (2 * np.pi)).sum(axis=1) / 2

    def completed(self, others: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Return draws of all the coordinates, and how far from normal the density is at them."""
        z, sizes, axes = self.conditional(others)
        noise, top = rng.standard_normal(sizes.shape), self.f(z)[0]
        z[:, self.normal] += (axes @ (noise / np.sqrt(sizes))[..., None])[..., 0]
        with np.errstate(invalid="ignore"):
            return z, float(np.mean(np.abs(top - (noise**2).sum(axis=1) / 2 - self.f(z)[0])))
