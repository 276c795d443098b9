"""Simulate the field's part of driftless log returns, where the recursion is by contract.

The chain's shocks follow their links. Any other contract's is the plain field's, given its two
neighbours in the chain: a free plain field, corrected by their gaps from it (Matheron's rule).
"""

import math
from typing import NamedTuple

import numpy as np

from bayeskf.curve.risk_neutral.martingales import Timetable
from bayeskf.jit.arrays import zeros
from bayeskf.jit.matrices import Array, dot

# Of each contract in the chain: the plain field there, its own shock, the variance of that, its
# covariance with the one before, and its response to the level's shock.
_FREE, _SHOCK, _VARIANCE, _COVARIANCE, _LEAN = range(5)


class Places(NamedTuple):
    """The chain's contracts and the timetable's, together in order of maturity."""

    members: Array  # (L,): the place of each of the chain's
    contracts: Array  # (K,): the place of each of the timetable's
    ranks: Array  # (K,): how many of the chain's are no further out
    spans: Array  # (steps, 2): the range of the chain's that count on each step


class Sources(NamedTuple):
    """An axis of draws may have a single entry, which serves them all."""

    along: Array  # (draws, places): minus the log of the correlation with the first
    loadings: Array  # (draws, maturities): s sqrt(2 error_speed)
    smoothness: Array  # (draws,)
    sds: Array  # (paths, steps): of the whole field
    links: Array  # (paths, steps, L): each link's relative variance
    # Without betas these are empty.
    leans: Array  # as in `future.Path`
    of_factors: Array  # (draws, maturities, m): the loadings
    level: Array  # (paths, nodes, 1 + m): its standard normal, and the factors' responses to that


def add_chain_returns(
    table: Timetable, places: Places, given: Sources, rng: np.random.Generator, returns: Array
) -> None:
    """Add to the log returns (paths, dates, width)."""
    (members, contracts, ranks, spans), count = places, given.along.shape[1]
    free, chain, r = zeros(count), zeros((5, len(members))), zeros((2, count))
    for path in range(len(returns)):
        draw, total = min(path, len(given.along) - 1), zeros(len(contracts))
        along, c = given.along[draw], given.smoothness[draw]
        for k in range(count):
            r[0, k] = math.exp(along[k - 1] - along[k]) if k else 0.0
            r[1, k] = math.sqrt(1 - r[0, k] ** 2)
        for date in range(returns.shape[1]):
            for node in range(table.first_node[date], table.first_node[date + 1]):
                step, field = table.step[node], 0.0
                first, stop = spans[step, 0], spans[step, 1]
                for k in range(count):
                    field = free[k] = r[0, k] * field + r[1, k] * rng.standard_normal()
                shock = link = variance = of_link = cross = lean = link_lean = 0.0
                for j in range(first, stop):
                    if j == first:
                        variance = given.links[path, step, j]
                        shock = math.sqrt(variance) * rng.standard_normal()
                    else:
                        near = math.exp(along[members[j - 1]] - along[members[j]])
                        fresh = (1 - near**2) * given.links[path, step, j]
                        link = c * link + math.sqrt(fresh) * rng.standard_normal()
                        shock, of_link = near * shock + link, c * c * of_link + fresh
                        chain[_COVARIANCE, j] = near * variance + c * cross
                        variance = near * (near * variance + 2 * c * cross) + of_link
                        cross = near * c * cross + of_link
                        if given.leans.size:
                            fresh = math.sqrt(1 - near**2) * given.leans[path, step, j]
                            link_lean = c * link_lean + fresh
                            lean = near * lean + link_lean
                    chain[_FREE, j], chain[_SHOCK, j] = free[members[j]], shock
                    chain[_VARIANCE, j], chain[_LEAN, j] = variance, lean
                size = math.sqrt(table.weights[node]) * given.sds[path, step]
                for k in range(len(contracts)):
                    if table.last_date[k] < date:
                        continue
                    own, i, j = contracts[k], min(ranks[k], stop) - 1, max(ranks[k], first)
                    left = math.exp(along[members[i]] - along[own]) if i >= first else 0.0
                    right = math.exp(along[own] - along[members[j]]) if j < stop else 0.0
                    rest, shock, variance, lean = 1 - (left * right) ** 2, free[own], 1.0, 0.0
                    alpha = left * (1 - right**2) / rest if rest > 0 else 1.0
                    beta = right * (1 - left**2) / rest if rest > 0 else 0.0
                    for n, weight in ((i, alpha), (j, beta)):
                        if weight:
                            shock += weight * (chain[_SHOCK, n] - chain[_FREE, n])
                            variance += weight**2 * (chain[_VARIANCE, n] - 1)
                            lean += weight * chain[_LEAN, n]
                    if alpha * beta:
                        variance += 2 * alpha * beta * (chain[_COVARIANCE, j] - left * right)
                    b = size * given.loadings[draw, table.column[node, k]]
                    total[k] += b * (shock - 0.5 * b * variance)
                    if lean:  # the factors' own response shares the level's shock
                        level, Z = (
                            given.level[path, node],
                            given.of_factors[draw, table.column[node, k]],
                        )
                        total[k] += (
                            b * lean * (level[0] - 0.5 * b * lean - dot(Z, level[1:], len(Z)))
                        )
            for k in range(returns.shape[2]):
                returns[path, date, k] += total[table.cells[date, k]]
