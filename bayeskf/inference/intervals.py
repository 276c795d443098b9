"""Intervals that are made on the parameters' unconstrained scale, and carried to derived values.

A derived value g follows the line u + t C g' / sqrt(g' C g'), where u is the centre and C the
covariance: that along which the parameters are expected to move when g does. So a function of one
parameter gets that parameter's interval, transformed, and no model has to say where its derived
values lie. Leaving the line would leave a curved ridge, and lose what the data know of a sum.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from bayeskf.core.graphs.batches import Values
from bayeskf.core.model import Model
from bayeskf.data import Panel
from bayeskf.inference.quantities import as_columns, bounds_of, quantities, ranges_of
from bayeskf.inference.standard_errors import RIDGE, NormalApproximation

_STEP = 1e-4  # in sds
_LINE = np.linspace(-1, 1, 1001)


def _by_bounds(bounds: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    """Choose among the cases of two bounds, a lower one, an upper one, and none."""
    low, high = np.isfinite(bounds)
    return np.select([low & high, low, high], cases[:3], cases[3])


def unconstrained(x: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    above, below = np.log(x - bounds[0]), np.log(bounds[1] - x)
    return _by_bounds(bounds, above - below, above, -below, x)


def constrained(u: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    low, high = bounds
    return _by_bounds(
        bounds, low + (high - low) * special.expit(u), low + np.exp(u), high - np.exp(-u), u
    )


def slope_of(x: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return the derivative of `unconstrained`."""
    above, below = 1 / (x - bounds[0]), 1 / (bounds[1] - x)
    return _by_bounds(bounds, above + below, above, below, np.ones_like(x))


@np.errstate(all="ignore")
def stretched(
    x: np.ndarray, centre: np.ndarray, factor: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Return values moved away from a centre, on the log or logit scale within bounds."""
    middle = unconstrained(centre, bounds)
    moved = constrained(middle + factor * (unconstrained(x, bounds) - middle), bounds)
    return np.where(factor == 1, x, moved)


class Intervals:
    """Those of the numbers with these labels, of which the free parameters' come first.

    An angle, and a derived value that has no line, has its interval made on its own scale.
    """

    def __init__(self, model: Model, panel: Panel, values: Values, labels: list[str]) -> None:
        self._model, self._panel, self._values, self._labels = model, panel, values, labels
        listed = quantities(model, panel, values)
        self._free = [x for x in listed if not x.derived]
        self._size = sum(len(list(x.entries())) for x in self._free)
        self._bounds, self._periods = bounds_of(listed, labels), ranges_of(listed, labels).periods

    @np.errstate(all="ignore")
    def normal(self, approximation: NormalApproximation, reach: np.ndarray) -> np.ndarray:
        """Return the lower and upper ends about an estimate, each ``reach`` away to first order."""
        x, n = approximation.estimates.to_numpy(), self._size
        u, slope = unconstrained(x, self._bounds), slope_of(x, self._bounds)
        ends = constrained(u + np.array([[-1], [1]]) * reach * slope, self._bounds)
        # What depends on a ridge may have a standard error, but the ridge has no covariance.
        nudged = np.where(approximation.flags == RIDGE, constrained(u + 1e-3, self._bounds), x)
        here, there = self._reported(np.array([x, nudged])[:, :n])
        carried = (reach > 0) & np.isclose(here, there, rtol=1e-12, atol=0)
        cov = approximation.cov.to_numpy()[:n, :n] * np.outer(slope[:n], slope[:n])
        for k, along, sd in self._lines(x[:n], cov, carried):
            ends[:, k] = _range(along(reach[k] / sd * _LINE))
        return self._within_range(ends, x)

    @np.errstate(all="ignore")
    def widened(self, draws: np.ndarray, tail: float, factors: pd.Series) -> np.ndarray:
        """Return the ends of equal-tailed intervals, stretched about the median by some factors."""
        n, factor = self._size, factors[self._labels].to_numpy()
        plain, centre = np.quantile(draws, [tail, 1 - tail], axis=0), np.median(draws, axis=0)
        ends = stretched(plain, centre, factor, self._bounds)
        u = unconstrained(draws[:, :n], self._bounds[:, :n])
        farthest = np.fmax.reduce(abs(u - np.median(u, axis=0)) / u.std(axis=0), axis=None)
        for k, along, _ in self._lines(centre[:n], np.atleast_2d(np.cov(u.T)), factor > 1):
            t, g = _rising_part(along, factor[k] * farthest * _LINE)
            if g[0] < centre[k] < g[-1]:
                middle, places = np.interp(centre[k], g, t), np.interp(plain[:, k], g, t)
                low, high = along((middle + factor[k] * (places - middle)).clip(t[0], t[-1]))
                ends[:, k] = min(low, plain[0, k]), max(high, plain[1, k])
        return np.where(factor == 1, plain, self._within_range(ends, centre))

    def _lines(
        self, centre: np.ndarray, cov: np.ndarray, wanted: np.ndarray
    ) -> Iterator[tuple[int, Callable[[np.ndarray], np.ndarray], float]]:
        """Yield each wanted derived value's column, its function of t, and that one's slope."""
        n, bounds = self._size, self._bounds[:, : self._size]
        u = unconstrained(centre, bounds)
        moving = (np.diag(cov) > 0) & np.isfinite(u)
        columns = n + np.flatnonzero((wanted & np.isnan(self._periods))[n:])
        if not (moving.any() and len(columns)):
            return
        cov = np.where(np.outer(moving, moving), cov, 0)

        def moved(moves: np.ndarray) -> np.ndarray:
            return self._reported(np.where(moving, constrained(u + moves, bounds), centre))

        def along(k: int, direction: np.ndarray, t: np.ndarray) -> np.ndarray:
            return moved(np.outer(t, direction))[:, k]

        steps = _STEP * np.sqrt(np.where(moving, np.diag(cov), 1))
        slopes = (moved(np.diag(steps)) - moved(-np.diag(steps))).T / (2 * steps)
        for k in columns.tolist():
            if 0 < (sd := np.sqrt(slopes[k] @ cov @ slopes[k])) < np.inf:
                yield k, partial(along, k, cov @ slopes[k] / sd), sd

    def _reported(self, free: np.ndarray) -> np.ndarray:
        """Return every number at rows of the free parameters."""
        values = {name: np.repeat(x[:1], len(free), axis=0) for name, x in self._values.items()}
        entries = iter(free.T)
        values |= {x.name: x.from_entries(entries) for x in self._free}
        labels, table = as_columns(quantities(self._model, self._panel, values))
        return table[:, [labels.index(x) for x in self._labels]]

    def _within_range(self, ends: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Keep ends within their bounds, and those of an angle within one turn."""
        turn = centre + np.array([[-0.5], [0.5]]) * self._periods
        return np.where(np.isnan(turn), ends.clip(*self._bounds), ends.clip(*turn))


def _range(g: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest along a line. If they are neighbours, it has a pole."""
    least, greatest = np.nanargmin(g), np.nanargmax(g)
    return (-np.inf, np.inf) if abs(least - greatest) == 1 else (g[least], g[greatest])


def _rising_part(along: Callable, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points about t = 0 over which a function rises, and its values there."""
    g = along(t)
    runs = np.cumsum(np.r_[False, ~(np.diff(g) > 0)])
    kept = runs == runs[len(t) // 2]
    return t[kept], g[kept]
