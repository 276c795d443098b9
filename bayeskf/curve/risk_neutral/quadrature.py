"""Gauss-Legendre rules for integrals over the life of an option."""

from functools import cache
from typing import NamedTuple

import numpy as np

# Eight nodes on so short an interval integrate exp(-5000 t) to about 1e-11.
_SHORTEST = 1e-3
_SAME = 1e-12


class Rule(NamedTuple):
    """Rising nodes, in years, and their weights."""

    nodes: np.ndarray
    weights: np.ndarray


def gauss_legendre(edges: np.ndarray, order: int, longest: float) -> Rule:
    """Return a composite rule that respects these edges, and splits any longer interval."""
    edges = np.unique(edges)
    edges = edges[np.r_[True, np.diff(edges) > _SAME * edges[-1]]]
    pieces = np.ceil(np.diff(edges) / longest).astype(int)
    widths = np.repeat(np.diff(edges) / pieces, pieces)[:, None]
    points, weights = _standard(order)
    starts = edges[0] + np.cumsum(widths)[:, None] - widths
    return Rule((starts + widths * (points + 1) / 2).ravel(), (widths * weights / 2).ravel())


def graded_edges(expiry: float) -> np.ndarray:
    """Return edges that halve their distance to the expiry, where a fast factor's variance lies."""
    halvings = max(int(np.ceil(np.log2(expiry / _SHORTEST))), 0)
    return np.r_[expiry * (1 - 0.5 ** np.arange(halvings + 1)), expiry]


@cache
def _standard(order: int) -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(order)
