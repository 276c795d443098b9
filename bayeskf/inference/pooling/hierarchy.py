"""The log density of a `Pooled` model.

A tape takes the hierarchy's coordinates to its prior and to each panel's own coordinates z. Each
panel's compiled density then adds its likelihood, and the priors of what it does not share.
"""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import graph_replace, rewrite_graph
from scipy.optimize import brentq, minimize

from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import GRAPH_LOCK, DrawFunction, Tensor, record
from bayeskf.core.roots import square_root
from bayeskf.exceptions import ModelError
from bayeskf.inference.objective import LogDensity, Objective
from bayeskf.inference.optimizer import curvature, whitening
from bayeskf.inference.pooled import Pooled
from bayeskf.inference.pooling.kernel import Summed
from bayeskf.inference.pooling.standardising import standardised
from bayeskf.inference.whitening import LEAST_CURVATURE
from bayeskf.jit.callback import NativeDensity
from bayeskf.jit.recorder import NotRecordableError

_WIDEST = 1e6  # beyond which a prior is taken to be flat


class Hierarchy(LogDensity):
    """Its coordinates are those of tau, of mu and of each eta, and then each panel's own.

    `standardising` has the first three. A panel's own move with its shared parameters, as they
    would if its posterior were normal. Both maps are set by `about`, which must be called first.
    """

    model: Pooled

    def __init__(self, model: Pooled, members: list[Objective], points: list[np.ndarray]) -> None:
        self.model, self.members = model, members
        self._shared = [
            np.concatenate([np.flatnonzero(x.space.owners == name) for name in model._shared])
            for x in members
        ]
        self._own = [np.flatnonzero(~np.isin(x.space.owners, model._shared)) for x in members]
        self._owners = members[0].space.owners[self._shared[0]]
        k, p = len(self._owners), int(np.isin(self._owners, model.partial).sum())
        self._sizes = [p, k, len(members) * p, *map(len, self._own)]
        self.size, self._given = sum(self._sizes), dict[Tensor, np.ndarray]()
        with GRAPH_LOCK:
            near = np.mean([z[at] for z, at in zip(points, self._shared, strict=True)], axis=0)
            self._build(*self._prior_shape(near))

    def _centre_prior(self, mu: Tensor) -> Tensor:
        """Return the log density of mu. The data size a few priors, so it is the panels' mean."""
        total = 0.0
        for j, member in enumerate(self.members):
            given = {x: pt.constant(a) for x, a in member.space.given(member.level).items()}
            given[member.space.z] = self._placed(j, mu, np.zeros(len(self._own[j])))
            given = {x: x.type.filter_variable(value) for x, value in given.items()}
            total += graph_replace(member.space.log_outside, given, strict=False)
        return total / len(self.members)

    def _placed(self, j: int, shared: Tensor, own: Tensor) -> Tensor:
        """Return a panel's z."""
        z = pt.concatenate([shared, own])[np.argsort(np.r_[self._shared[j], self._own[j]])]
        return pt.specify_shape(z, (self.members[j].size,))

    def _prior_shape(self, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mode of mu's prior, and how far from it each entry loses half a nat."""
        mu = pt.tensor(shape=near.shape)
        function = DrawFunction([self._centre_prior(mu)], [mu], {})

        def loss(x: np.ndarray) -> float:  # two rows, for which a tape is recorded once
            return float(
                np.nan_to_num(-function([np.array([x, x])])[0][0], nan=1e300, posinf=1e300)
            )

        with np.errstate(all="ignore"):
            top = minimize(loss, near, method="L-BFGS-B")

        def reach(direction: np.ndarray) -> float:
            def excess(log_step: float) -> float:
                return min(loss(top.x + np.exp(log_step) * direction) - top.fun, 1.0) - 0.5

            far = np.log(_WIDEST)
            return np.exp(brentq(excess, -30, far)) if excess(far) > 0 else np.inf

        return top.x, np.array([(reach(x) + reach(-x)) / 2 for x in np.eye(len(near))])

    def _build(self, mode: np.ndarray, widths: np.ndarray) -> None:
        (p, k, *_), count = self._sizes, len(self.members)
        scales = [self.model.between.get(x, w) for x, w in zip(self._owners, widths, strict=True)]
        if flat := [x for x, s in zip(self._owners[:p], scales, strict=False) if s == np.inf]:
            raise ModelError(
                f"The prior of {str(flat[0])!r} is flat, so give its scale in between=."
            )
        self._u, ends = pt.tensor(shape=(self.size,)), np.cumsum([0, *self._sizes]).tolist()
        t, of_mu, of_eta, *own = (
            pt.specify_shape(self._u[end - n : end], (n,))
            for n, end in zip(self._sizes, ends[1:], strict=True)
        )
        # A softplus keeps the half-normal's tail normal, where a logarithm would make it a wall.
        relative = pt.softplus(t)
        tau = pt.specify_shape(np.array(scales[:p]) * relative, (p,))
        self._likelihoods = pt.tensor(shape=(count, k, k + 1))
        self._regressions = [pt.tensor(shape=(len(at), k)) for at in self._own]
        prior = np.column_stack([np.eye(k), mode]) / widths[:, None] ** 2
        of_eta = pt.specify_shape(of_eta[np.arange(count * p).reshape(count, p)], (count, p))
        mu, eta, log_jacobian = standardised(tau, of_mu, of_eta, self._likelihoods, prior)
        x = mu + pt.concatenate([tau * eta, np.zeros((count, k - p))], axis=1)
        self._points = [
            self._placed(j, x[j], own[j] + (self._regressions[j] * x[j]).sum(axis=1))
            for j in range(count)
        ]
        self._population = [self._placed(0, mu, np.zeros(len(self._own[0]))), tau]
        self._log_prior = self._centre_prior(mu) - (eta**2).sum() / 2 + log_jacobian
        self._log_prior += (t - relative - relative**2 / 2).sum()

    def about(self, points: list[np.ndarray]) -> tuple["Hierarchy", np.ndarray]:
        """Return it in coordinates that suit the panels' densities near these z, and a start."""
        other, laws, start = copy.copy(self), [], [np.zeros(sum(self._sizes[:3]))]
        for cached in ("_density", "_tape"):
            vars(other).pop(cached, None)
        other._given = {}
        for j, (member, z) in enumerate(zip(self.members, points, strict=True)):
            shared, own, H, slope = (
                self._shared[j],
                self._own[j],
                curvature(member, z),
                member(z)[1],
            )
            root = whitening(H[np.ix_(own, own)], LEAST_CURVATURE)
            regression = -root @ root @ H[np.ix_(own, shared)]
            firm = square_root(H[np.ix_(shared, shared)] + H[np.ix_(shared, own)] @ regression)
            h = firm @ firm.T
            laws.append(
                np.column_stack([h, h @ z[shared] + slope[shared] + slope[own] @ regression])
            )
            other._given[self._regressions[j]] = regression
            start.append(z[own] - regression @ z[shared])
        other._given[self._likelihoods] = np.array(laws)
        return other, np.concatenate(start)

    @cached_property
    def _tape(self) -> tuple | None:
        try:
            return record([self._log_prior, pt.concatenate(self._points)], [self._u], self._given)
        except NotRecordableError:
            return None

    def native(self, centre: np.ndarray, scale: np.ndarray) -> NativeDensity | None:
        parts = [x.native(np.zeros(0), np.zeros((0, 0))) for x in self.members]
        if not (all(parts) and self._tape):
            return None
        sizes = [x.size for x in self.members]
        return Summed([x for x in parts if x], sizes, self._tape[0], centre, scale)

    def symbolic(self, z: Tensor, hold: Callable[[np.ndarray], Tensor]) -> Tensor:
        with GRAPH_LOCK:
            given = {x: hold(a) for x, a in self._given.items()} | {self._u: z}
            given = {x: x.type.filter_variable(value) for x, value in given.items()}
            prior, *points = graph_replace([self._log_prior, *self._points], given, strict=False)
            prior = rewrite_graph(prior, include=["local_remove_check_parameter"], clone=False)
            pairs = zip(self.members, points, strict=True)
            return prior + sum(member.symbolic(point, hold) for member, point in pairs)

    def points(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return each panel's z at rows of the coordinates."""
        return DrawFunction(self._points, [self._u], self._given)([rows])

    def population(self, rows: np.ndarray) -> Values:
        """Return the centres, the sds between panels and the common parameters at those rows."""
        z, tau = DrawFunction(self._population, [self._u], self._given)([rows])
        first = self.members[0]
        centres = first.space.values(z, first.level, first.widths)
        values = {name: centres[name] for name in self.model.common}
        for name in self.model.partial:
            shape = first.parameters.by_name[name]._base_shape
            values[f"{name}_centre"] = centres[name]
            values[f"{name}_between"] = tau[:, np.flatnonzero(self._owners == name)].reshape(
                -1, *shape
            )
        return values
