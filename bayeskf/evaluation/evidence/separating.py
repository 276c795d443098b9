"""Integrate by quadrature the coordinates that no other interacts with.

A panel's first date says nothing of how variances move, for example. Those parameters keep their
priors, and would only slow the particles that integrate over the rest.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, softmax

from bayeskf.evaluation.evidence.collapsing import Density
from bayeskf.evaluation.evidence.tempering import Integral

_NODES, _SPACING = np.linspace(-5, 5, 401, retstep=True)  # of the inverse sinh of a coordinate
_TRIALS, _EXACT = 3, 1e-4  # nats


def integrate_separated(
    f: Density,
    origin: np.ndarray,
    integrate_rest: Callable[[Density, np.ndarray], Integral],
    rng: np.random.Generator,
) -> Integral:
    """Return the integral of exp f. ``integrate_rest(g, kept)`` is that over some coordinates."""
    laws = {
        k: _law(f, origin, k) for k in np.flatnonzero(_separate(f, origin, rng))[: len(origin) - 1]
    }
    laws = {k: logs for k, logs in laws.items() if _is_resolved(logs)}
    kept = ~np.isin(np.arange(len(origin)), list(laws))

    def completed(rest: np.ndarray) -> np.ndarray:
        z = np.tile(origin, (len(rest), 1))
        z[:, kept] = rest
        return z

    def of_rest(rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = f(completed(rest))
        return values, gradients[:, kept]

    found = integrate_rest(of_rest, kept)
    z, total = completed(found.draws), found.log_integral
    expected = f(z)[0]
    for k, logs in laws.items():
        nodes = rng.choice(len(logs), len(z), p=softmax(logs))
        z[:, k], total = origin[k] + np.sinh(_NODES[nodes]), total + logsumexp(logs, b=_SPACING)
        expected += logs[nodes] - np.log(np.cosh(_NODES[nodes]))
    # The trials may have missed an interaction, such as a wall that one parameter sets another.
    if np.isnan(total) or np.allclose(f(z)[0], expected, rtol=0, atol=_EXACT):
        return Integral(float(total), found.se, z)
    return integrate_rest(f, np.ones(len(origin), bool))


def _separate(f: Density, origin: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the coordinates whose slope stays as it is when all the others move."""
    same, own = np.ones(len(origin), bool), np.eye(len(origin), dtype=bool)
    for one, other in origin + 0.3 * rng.standard_normal((_TRIALS, 2, len(origin))):
        values, slopes = f(np.vstack([one, np.where(own, one, other)]))
        same &= np.isfinite(values).all() & np.isclose(np.diag(slopes[1:]), slopes[0], 1e-13, 0)
    return same


def _law(f: Density, origin: np.ndarray, k: int) -> np.ndarray:
    """Return the log of the integrand at one coordinate's nodes, over its value at the origin."""
    values = f(origin + np.outer(np.sinh(_NODES), np.arange(len(origin)) == k))[0]
    with np.errstate(invalid="ignore"):
        return values - values[len(values) // 2] + np.log(np.cosh(_NODES))


def _is_resolved(logs: np.ndarray) -> bool:
    """Return whether the nodes reach far enough, and half of them would give the same sum."""
    with np.errstate(invalid="ignore"):
        weights = softmax(logs)
    return bool(weights[[0, -1]].sum() < _EXACT**2 and abs(2 * weights[::2].sum() - 1) < _EXACT)
