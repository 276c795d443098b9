"""The integral of a density that has no draws yet, by sequential Monte Carlo.

Particles move from a Student law g to the density q through g^(1 - b) q^b (Del Moral, Doucet and
Jasra, 2006). They are kept in islands that never exchange any, so that the spread of the islands'
estimates is a standard error. PyMC's own sampler would have to compile each model first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from bayeskf.compat import GOOD_K
from bayeskf.evaluation.evidence.proposals import Proposal
from bayeskf.evaluation.psis import smoothed_log_weights

LogDensity = Callable[[np.ndarray], np.ndarray]

_PILOT_ISLANDS, _ISLANDS, _PARTICLES = 4, 20, 200
# Heavy tails, because mass that the particles never reach is missing from the standard error too.
_DOF, _FIRST_SD = 4.0, 2.0
_MOVES, _MOST_STAGES = 8, 40
_FEW_COORDINATES = 20  # up to which the pilot needs only half the moves
_KEPT = 0.5  # the effective share of the particles that a stage leaves
# Plain importance sampling is enough once Pareto k is good, and this many of its draws count.
_DIRECT_DRAWS, _DIRECT_ROUNDS, _DIRECT_ESS = 8000, 2, 1600


class Integral(NamedTuple):
    """The log of the integral, its standard error, and draws of the normalised density."""

    log_integral: float
    se: float
    draws: np.ndarray


def integrate(
    log_density: LogDensity, origin: np.ndarray, order: np.ndarray, rng: np.random.Generator
) -> Integral:
    """Return the integral of a density of rows, which is -inf where it is undefined.

    A small run from about ``origin`` finds the mass, and a larger one begins from there, unless
    importance sampling is enough. The proposals bend each coordinate by those before it in
    ``order``. The result is NaN on failure.
    """
    vague = Proposal(origin, _FIRST_SD * np.eye(len(origin)), _DOF)
    moves = _MOVES // 2 if len(origin) <= _FEW_COORDINATES else _MOVES
    pilot = _Path(log_density, vague, order, rng, moves).run(_PILOT_ISLANDS, polish=True)
    if np.isnan(pilot.log_integral):
        return pilot
    path = _Path(log_density, Proposal.fitted(pilot.draws, _DOF, order), order, rng, _MOVES)
    return path.in_one_step() or path.run(_ISLANDS)


@dataclass(frozen=True)
class _Path:
    log_density: LogDensity
    reference: Proposal
    order: np.ndarray
    rng: np.random.Generator
    moves: int

    def ends(self, z: np.ndarray) -> np.ndarray:
        """Return log g and log (q / g) for each row."""
        reference = self.reference.log_density(z)
        return np.column_stack([reference, self.log_density(z) - reference])

    def in_one_step(self) -> Integral | None:
        """Return the mean of q / g over draws of g, if that can be trusted."""
        z, ratios = np.empty((0, len(self.order))), np.empty(0)
        for _ in range(_DIRECT_ROUNDS):
            new = self.reference.draw(_DIRECT_DRAWS, self.rng)
            z, ratios = np.vstack([z, new]), np.r_[ratios, self.ends(new)[:, 1]]
            if not np.isfinite(ratios.max()):
                break
            weights, k = softmax(ratios), smoothed_log_weights(ratios)[1]
            if k <= GOOD_K and weights @ weights <= 1 / _DIRECT_ESS:
                se, drawn = (
                    np.std(weights, ddof=1) * np.sqrt(len(z)),
                    resampled(weights[None], self.rng, len(z)),
                )
                return Integral(float(logsumexp(ratios, b=1 / len(z))), float(se), z[drawn])
        return None

    def run(self, islands: int, *, polish: bool = False) -> Integral:
        """Go from g to q. To ``polish`` is to move the particles at the end too."""
        z = self.reference.draw(islands * _PARTICLES, self.rng)
        ends, logs, power = self.ends(z), np.zeros(islands), 0.0
        for _ in range(_MOST_STAGES):
            ratios = ends[:, 1].reshape(islands, -1)
            if not np.isfinite(ratios).any(axis=1).all():
                break
            step = _next_step(ratios[np.isfinite(ratios)], 1 - power)
            logs += logsumexp(step * ratios, axis=1, b=1 / _PARTICLES)
            chosen = resampled(softmax(step * ratios, axis=1), self.rng, _PARTICLES)
            z, ends, last, power = z[chosen], ends[chosen], step == 1 - power, power + step
            for _ in range(4 * polish if last else 1):
                self.move(z, ends, power)
            if last:
                se = np.std(islands * softmax(logs), ddof=1) / np.sqrt(islands)
                return Integral(float(logsumexp(logs, b=1 / islands)), float(se), z)
        return Integral(np.nan, np.inf, z)

    def move(self, z: np.ndarray, ends: np.ndarray, power: float) -> None:
        """Move each half of the islands in place, by a proposal that is fitted to the other."""
        # One that was fitted to the particles that it moves would bias the integral.
        halves = np.split(z, 2)
        laws = [Proposal.fitted(half, _DOF, self.order) for half in reversed(halves)]
        for law, half, own in zip(laws, halves, np.split(ends, 2), strict=True):
            self.metropolis(law, half, own, power)

    def metropolis(self, law: Proposal, z: np.ndarray, ends: np.ndarray, power: float) -> None:
        """Take fresh draws and random walks of many sizes in turn, in the proposal's noise u."""
        rng, (u, log_jacobian) = self.rng, law.inverse(z)
        target = ends @ [1, power] + log_jacobian
        for move in range(self.moves):
            if move % 2:
                sizes = 2.5 / np.sqrt(u.shape[1]) * 10 ** -rng.random((len(u), 1))
                trial, correction = u + sizes * rng.standard_normal(u.shape), np.zeros(len(u))
            else:
                trial = law.noise(len(u), rng)
                correction = law.noise_log_density(u) - law.noise_log_density(trial)
            point, log_jacobian = law.forward(trial)
            height = (new := self.ends(point)) @ [1, power] + log_jacobian
            taken = height - target + correction > -rng.exponential(size=len(u))
            for old, proposed in ((u, trial), (z, point), (ends, new), (target, height)):
                old[taken] = proposed[taken]


def _next_step(ratios: np.ndarray, step: float) -> float:
    """Return the largest rise in the power, up to ``step``, that keeps enough of the particles."""
    while 1 / np.sum(softmax(step * ratios) ** 2) < _KEPT * len(ratios):
        step *= 0.8
    return step


def resampled(weights: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """Return the rows that systematic resampling keeps, so many from each island."""
    (islands, n), rows = weights.shape, []
    for island, points in enumerate((rng.random((islands, 1)) + np.arange(count)) / count):
        edges = np.cumsum(weights[island])
        rows.append(island * n + np.searchsorted(edges, points * edges[-1], side="right"))
    return np.concatenate(rows)
