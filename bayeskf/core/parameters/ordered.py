"""Independent positive variables, given that they increase, as a PyMC distribution."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph import vectorize_graph
from scipy.integrate import cumulative_trapezoid

from bayeskf.core.graphs.functions import Tensor, evaluate

_CANDIDATES = 1000
_LOG_GRID = np.linspace(-25, 25, 100_001)


def ordered_distribution(entries: Tensor) -> Tensor:
    """Return the law of a vector of independent entries, restricted to where they increase."""
    (n,) = entries.type.shape
    if n == 1:
        return entries
    probability, alike = probability_of_order(entries)
    centre = np.sort(evaluate([support_point(entries)], {})[0]) * 1.2 ** np.linspace(-1, 1, n)

    def draw(_: Tensor, size: Tensor) -> Tensor:
        # Sorting is exact if the entries have one law. Otherwise candidates are rejected.
        count = 1 if alike else _CANDIDATES
        drawn = pm.distributions.shape_utils.change_dist_size(entries, (count,), expand=True)
        return pt.sort(drawn[pt.argmax(pt.all(drawn[:, 1:] > drawn[:, :-1], axis=1))])

    def logp(value: Tensor, _: Tensor) -> Tensor:
        density = pm.logp(entries, value).sum(axis=-1) - np.log(probability)
        return pt.switch(pt.all(value[..., 1:] > value[..., :-1], axis=-1), density, -np.inf)

    return pm.CustomDist.dist(
        centre,
        dist=draw,
        logp=logp,
        support_point=lambda rv, size, centre: centre,
        signature="(n)->(n)",
        class_name="Ordered",
    )


def probability_of_order(entries: Tensor) -> tuple[float, bool]:
    """Return the chance that the entries increase, and whether all have the same law."""
    (n,), value = entries.type.shape, entries.type()
    grid = pt.constant(np.tile(np.exp(_LOG_GRID)[:, None], n))
    (densities,) = evaluate([vectorize_graph(pm.logp(entries, value), {value: grid})], {})
    if np.all(densities == densities[:, :1]):
        return 1 / math.factorial(n), True
    below = np.ones(len(_LOG_GRID))  # the chance that the entries so far rise to below each point
    for density in densities.T:
        below = cumulative_trapezoid(below * np.exp(density + _LOG_GRID), _LOG_GRID, initial=0)
    return float(below[-1]), False
