"""Simulate log returns of futures prices that have no drift.

Each node of a quadrature rule has its own normal shocks. A contract that loads b on them gains
b'z - b'b / 2, whose exponential has a mean of exactly one.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import inlined
from bayeskf.jit.matrices import Array, dot


class Timetable(NamedTuple):
    """The nodes, and the contracts in order of maturity."""

    weights: Array  # (nodes,)
    first_node: Array  # (dates + 1,): where the nodes that lead to each date begin
    step: Array  # (nodes,): row of the multipliers
    remaining: Array  # (nodes,): the weight of this node and the later ones of its step
    last_date: Array  # (contracts,): after which it is no longer needed
    cells: Array  # (dates, width): the contract in each


class Volatilities(NamedTuple):
    """An axis of draws, paths or nodes may have a single entry, which serves them all."""

    loadings: Array  # (draws, maturities, sources): the m factors', then any field's two
    roots: Array  # (draws, nodes, m, m): of the factors' yearly covariance
    correlations: Array  # (draws, contracts): of the field's shock with the last contract's
    scalings: Array  # (paths, steps, m, m): multiplies those roots
    multipliers: Array  # (paths, steps, 2): of the sds of the field's two sources
    level: Array = np.zeros((1, 0))  # (draws, m): a loading whose shock on each step is given
    level_shocks: Array = np.zeros((0, 0))  # (paths, steps): those shocks, in their sds


def martingales(
    table: Timetable,
    rows: Array,
    given: Volatilities,
    rng: np.random.Generator,
    returns: Array,
    shocks: Array,
) -> None:
    """Write the log returns (paths, dates, width), and the factors' shocks (paths, nodes, m).

    ``rows`` (nodes, contracts) are those of the loadings.
    """
    m, contracts = shocks.shape[2], len(table.last_date)
    has_field, root, z = given.loadings.shape[2] > m, zeros((m, m)), zeros(m)
    for path in range(len(returns)):
        draw, total = min(path, len(given.loadings) - 1), zeros(contracts)
        loadings, roots = given.loadings[draw], given.roots[draw]
        own = min(path, len(given.scalings) - 1)
        scalings, multipliers = given.scalings[own], given.multipliers[own]
        owed, level = 0.0, given.level[min(path, len(given.level) - 1)]
        for date in range(returns.shape[1]):
            for node in range(table.first_node[date], table.first_node[date + 1]):
                length, step = math.sqrt(table.weights[node]), table.step[node]
                usual = roots[min(node, len(roots) - 1)]
                for i in range(m):
                    z[i] = rng.standard_normal()
                law = scalings[step], usual, level, given.level_shocks
                owed = shock_factors(m, table, path, node, *law, owed, z, root, shocks[path, node])
                field, r = 0.0, 0.0
                for k in range(contracts):
                    r *= given.correlations[draw, k]
                    if table.last_date[k] < date:
                        continue
                    row, change = rows[node, k], 0.0
                    for j in range(m):
                        b = 0.0
                        for i in range(m):
                            b += loadings[row, i] * root[i, j]
                        change += b * (z[j] - 0.5 * b)
                    if has_field:
                        field, r = r * field + math.sqrt(1 - r * r) * rng.standard_normal(), 1.0
                        b = loadings[row, m] * multipliers[step, 0]
                        b = length * (b + loadings[row, m + 1] * multipliers[step, 1])
                        change += b * (field - 0.5 * b)
                    total[k] += change
            for i in range(returns.shape[2]):
                returns[path, date, i] = total[table.cells[date, i]]


@inlined
def shock_factors(
    m: int,
    table: Timetable,
    path: int,
    node: int,
    scaling: Array,
    usual: Array,
    level: Array,
    level_shocks: Array,
    owed: float,
    z: Array,
    root: Array,
    shocks: Array,
) -> float:
    """Write a node's root and shocks, given normals z. Return what the level's step still owes."""
    length, step = math.sqrt(table.weights[node]), table.step[node]
    for i in range(m):
        for j in range(m):
            root[i, j] = 0.0
            for k in range(m):
                root[i, j] += length * scaling[i, k] * usual[k, j]
    if len(level):
        if not node or step != table.step[node - 1]:
            owed = level_shocks[path, step] * math.sqrt(table.remaining[node])
        owed -= _pay(m, level, root, owed, table.weights[node], table.remaining[node], z)
    for i in range(m):
        shocks[i] = 0.0
        for j in range(m):
            shocks[i] += root[i, j] * z[j]
    return owed


@inlined
def _pay(
    m: int, level: Array, root: Array, owed: float, years: float, left: float, z: Array
) -> float:
    """Tilt z so that the level's Brownian motion moves by what is owed in the years left.

    Return its move over these years.
    """
    square, own = 0.0, 0.0
    for j in range(m):
        loading = dot(level, root[:, j], m)
        square, own = square + loading**2, own + loading * z[j]
    if not square > 0:
        return 0.0
    own, share = own / math.sqrt(square), years / left
    move = share * owed + math.sqrt(years * max(1 - share, 0.0)) * own
    for j in range(m):
        z[j] += dot(level, root[:, j], m) / math.sqrt(square) * (move / math.sqrt(years) - own)
    return move
