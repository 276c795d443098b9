"""Simulate driftless log returns, where the recursion is by contract.

The chain's shocks follow their links. Any other contract's is the plain field's, given its two
neighbours in the chain. Shocks and their covariances are kept as running sums, so that a contract
takes those of many dates at once (see `field/updates.py`). Over such a spell its loadings on the
factors are linear in time, and that on the field is its root mean square. It gains its shock less
half of that shock's exact variance, so it is a martingale however long it waits.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeskf.curve.risk_neutral.martingales import Timetable, Volatilities, shock_factors
from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import helper, inlined
from bayeskf.jit.matrices import Array, Size, dot, matrix, vector
from bayeskf.jit.vectors import fma

# Running sums of each member: its shock, the variance of that, its covariance with the member
# before, and with each of the 2m moves. Those are the factors' shocks, and the same times the time.
_SHOCK, _VARIANCE, _COVARIANCE, _WITH_MOVES = range(4)
# Of each update: its loading on the field; the weights of its neighbours; the weight of the last
# update's own shock, and the sd that this leaves; its own shock's variance; and the 2m loadings.
_SIZE, _LEFT, _RIGHT, _LAST, _FRESH, _OWN, _ON_MOVES = range(7)
# Of each member: its correlation with the one before, and the sd that this leaves; its link's
# variance over a block; and its response to the level's shock on a step.
_NEAR, _APART, _LINK, _LEAN = range(4)


class Updates(NamedTuple):
    """Blocks of nodes, and the U updates of contracts that follow them."""

    first_block: Array  # (dates + 1,)
    first_node: Array  # (blocks + 1,)
    spans: Array  # (blocks, 2): the range of the chain's members that count
    first_update: Array  # (blocks + 1,)
    contract: Array  # (U,)
    since: Array  # (U,): the first block that it takes
    sides: Array  # (U, 2): its neighbours, or -1. A member has itself on both sides.
    follows: Array  # (U,): whether the last update has the same block and neighbours
    rows: Array  # (U, 2): of the loadings, at two Gauss points
    times: Array  # (U, 2): of those
    members: Array  # (L,): the place of each along the field
    contracts: Array  # (K,): the same
    nodes: Array  # (nodes,): their times


class Sources(NamedTuple):
    """An axis of draws may have a single entry, which serves them all."""

    along: Array  # (draws, places): minus the log of the correlation with the first
    smoothness: Array  # (draws,)
    sds: Array  # (paths, steps): of the whole field
    links: Array  # (paths, steps, L): each link's relative variance
    leans: Array  # as in `future.Path`


def chain_returns(
    M: Size,
    table: Timetable,
    plan: Updates,
    given: Volatilities,
    field: Sources,
    rng: np.random.Generator,
    returns: Array,
    shocks: Array,
) -> None:
    """Write the log returns (paths, dates, width), and the factors' shocks (paths, nodes, m)."""
    m, n, L, blocks = len(M), 2 * len(M), len(plan.members), len(plan.spans)
    terms, chain, normals = zeros((len(plan.contract), _ON_MOVES + n)), zeros((4, L)), zeros(L)
    # The moves' running sums: their covariances, themselves, and the plain field's variance.
    moves, members = zeros((blocks + 1, n + 2, n)), zeros((blocks + 1, _WITH_MOVES + n, L))
    root, z, response, total = matrix(M), vector(M), vector(M), zeros(len(plan.contracts))
    for path in range(len(returns)):
        draw, owed, leaned = min(path, len(field.along) - 1), 0.0, -1
        if draw == path:
            _set_terms(m, plan, given.loadings[draw], field.along[draw], terms, chain)
        c, level, roots = field.smoothness[draw], given.level[draw], given.roots[draw]
        total[:] = 0.0
        for date in range(returns.shape[1]):
            for b in range(plan.first_block[date], plan.first_block[date + 1]):
                first, stop = plan.spans[b, 0], plan.spans[b, 1]
                now, sums = moves[b + 1], members[b + 1]
                _carry(moves[b], now, members[b], sums, chain, first, stop, field.leans.size > 0)
                node, last = plan.first_node[b], plan.first_node[b + 1]
                while node < last:
                    step, with_moves = table.step[node], vector(M + M)
                    sd, variance, of_level = field.sds[path, step], 0.0, 0.0
                    for i in range(n):
                        with_moves[i] = 0.0
                    while node < last and table.step[node] == step:
                        for i in range(m):
                            z[i] = rng.standard_normal()
                        scale, out = given.scalings[path, step], shocks[path, node]
                        usual = roots[min(node, len(roots) - 1)], level, given.level_shocks
                        owed = shock_factors(
                            m, table, path, node, scale, *usual, owed, z, root, out
                        )
                        size, t = sd * math.sqrt(table.weights[node]), plan.nodes[node]
                        _add_moves(m, t, root, out, now)
                        if field.leans.size:
                            of_level += size * _level_shock(M, level, root, z, response)
                            for i in range(m):
                                with_moves[i] += size * response[i]
                                with_moves[m + i] += size * response[i] * t
                        variance, node = variance + size * size, node + 1
                    now[n + 1, 0] += variance
                    _add_times(chain[_LINK], variance, field.links[path, step], first, stop)
                    if field.leans.size:
                        if leaned != step:
                            _set_leans(chain, field.leans[path, step], c, first, stop)
                        _add_leans(chain[_LEAN], of_level, variance, with_moves, sums, first, stop)
                        leaned = step
                for j in range(first, stop):
                    normals[j] = rng.standard_normal()
                _add_chain(chain, normals, c, sums, first, stop)
                own, since, change = 0.0, -1, matrix(M + M + (0, 0))
                for u in range(plan.first_update[b], plan.first_update[b + 1]):
                    if plan.since[u] != since:
                        since = plan.since[u]
                        for i in range(n + 2):
                            for j in range(n):
                                change[i, j] = now[i, j] - moves[since, i, j]
                    term, sides = terms[u], (plan.sides[u, 0], plan.sides[u, 1])
                    own = term[_LAST] * own
                    if term[_FRESH]:
                        own += term[_FRESH] * math.sqrt(change[n + 1, 0]) * rng.standard_normal()
                    gain = _gain(n, term, sides, change, members[since], sums, own, leaned >= 0)
                    total[plan.contract[u]] += gain
            for k in range(returns.shape[2]):
                returns[path, date, k] = total[table.cells[date, k]]


@inlined
def _between(left: float, right: float) -> tuple[float, float, float]:
    """Return the plain field's regression on two neighbours of these correlations, and the rest."""
    rest = 1 - (left * right) ** 2
    if not rest > 0:
        return 1.0, 0.0, 0.0
    near, far = 1 - left**2, 1 - right**2
    return left * far / rest, right * near / rest, near * far / rest


@helper
def _set_terms(
    m: int, plan: Updates, loadings: Array, along: Array, terms: Array, chain: Array
) -> None:
    """Write what one draw of the parameters gives each update and each member."""
    for j in range(1, len(plan.members)):
        near = math.exp(along[plan.members[j - 1]] - along[plan.members[j]])
        chain[_NEAR, j], chain[_APART, j] = near, math.sqrt(1 - near**2)
    for u in range(len(terms)):
        term, early, late = terms[u], loadings[plan.rows[u, 0]], loadings[plan.rows[u, 1]]
        for i in range(m):
            slope = (late[i] - early[i]) / (plan.times[u, 1] - plan.times[u, 0])
            term[_ON_MOVES + i], term[_ON_MOVES + m + i] = (
                early[i] - slope * plan.times[u, 0],
                slope,
            )
        term[_SIZE] = math.sqrt(((early[m] + early[m + 1]) ** 2 + (late[m] + late[m + 1]) ** 2) / 2)
        i, j, here = plan.sides[u, 0], plan.sides[u, 1], along[plan.contracts[plan.contract[u]]]
        if i == j >= 0:
            term[_LEFT] = 1.0
            continue
        left = math.exp(min(along[plan.members[i]] - here, 0.0)) if i >= 0 else 0.0
        right = math.exp(min(here - along[plan.members[j]], 0.0)) if j >= 0 else 0.0
        term[_LEFT], term[_RIGHT], term[_OWN] = _between(left, right)
        fresh = term[_OWN]
        if plan.follows[u]:
            last = math.exp(along[plan.contracts[plan.contract[u - 1]]] - here)
            term[_LAST], _, fresh = _between(last, right)
        term[_FRESH] = math.sqrt(fresh)


@inlined
def _carry(
    moves: Array,
    now: Array,
    members: Array,
    sums: Array,
    chain: Array,
    first: int,
    stop: int,
    leans: bool,
) -> None:
    """Begin a block's running sums at the last one's."""
    for i in range(len(now)):
        for j in range(now.shape[1]):
            now[i, j] = moves[i, j]
    for i in range(len(sums) if leans else _WITH_MOVES):
        for j in range(np.uintp(first), np.uintp(stop)):
            sums[i, j] = members[i, j]
    for j in range(np.uintp(first), np.uintp(stop)):
        chain[_LINK, j] = 0.0


@inlined
def _add_times(out: Array, scale: float, x: Array, first: int, stop: int) -> None:
    for j in range(np.uintp(first), np.uintp(stop)):
        out[j] = fma(scale, x[j], out[j])


@inlined
def _add_moves(m: int, t: float, root: Array, shocks: Array, now: Array) -> None:
    for i in range(m):
        now[2 * m, i] += shocks[i]
        now[2 * m, m + i] += shocks[i] * t
        for j in range(m):
            covariance = dot(root[i], root[j], m)
            now[i, j] += covariance
            now[i, m + j] += covariance * t
            now[m + i, j] += covariance * t
            now[m + i, m + j] += covariance * t * t


@inlined
def _level_shock(M: Size, level: Array, root: Array, z: Array, response: Array) -> float:
    """Return the level's standard normal at a node, and write the factors' responses to it."""
    own = vector(M)
    for j in range(len(M)):
        own[j] = dot(level, root[:, j], M)
    square = dot(own, own, M)
    scale = 1 / math.sqrt(square) if square > 0 else 0.0
    for i in range(len(M)):
        response[i] = scale * dot(root[i], own, M)
    return scale * dot(own, z, M)


@inlined
def _set_leans(chain: Array, leans: Array, c: float, first: int, stop: int) -> None:
    link = lean = 0.0
    for j in range(np.uintp(first), np.uintp(stop)):
        if j > first:
            link = fma(c, link, chain[_APART, j] * leans[j])
            lean = fma(chain[_NEAR, j], lean, link)
        chain[_LEAN, j] = lean


@inlined
def _add_leans(
    leans: Array, shock: float, variance: float, moves: Array, sums: Array, first: int, stop: int
) -> None:
    """Add what the level's shock gives the members, over the part of a block in one step."""
    _add_times(sums[_SHOCK], shock, leans, first, stop)
    for i in range(len(moves)):
        _add_times(sums[_WITH_MOVES + i], moves[i], leans, first, stop)
    variances, covariances, before = sums[_VARIANCE, 1:], sums[_COVARIANCE, 1:], leans
    for j in range(np.uintp(first), np.uintp(stop - 1)):
        lean = leans[1:][j]
        variances[j] = fma(variance * lean, lean, variances[j])
        covariances[j] = fma(variance * lean, before[j], covariances[j])


@inlined
def _add_chain(chain: Array, normals: Array, c: float, sums: Array, first: int, stop: int) -> None:
    """Add a block's shocks. They are linear in the links', so one normal serves all its steps."""
    if first >= stop:
        return
    variance, link, of_link, cross = chain[_LINK, first], 0.0, 0.0, 0.0
    shock = math.sqrt(variance) * normals[first]
    sums[_SHOCK, first] += shock
    sums[_VARIANCE, first] += variance
    for j in range(np.uintp(first + 1), np.uintp(stop)):
        near, fresh = chain[_NEAR, j], chain[_APART, j] ** 2 * chain[_LINK, j]
        link, of_link = fma(c, link, math.sqrt(fresh) * normals[j]), fma(c * c, of_link, fresh)
        sums[_COVARIANCE, j] += fma(near, variance, c * cross)
        variance = fma(near * near, variance, fma(2 * near * c, cross, of_link))
        shock, cross = fma(near, shock, link), fma(near * c, cross, of_link)
        sums[_SHOCK, j] += shock
        sums[_VARIANCE, j] += variance


@inlined
def _gain(
    n: int,
    term: Array,
    sides: tuple[int, int],
    moves: Array,
    then: Array,
    now: Array,
    own: float,
    leans: bool,
) -> float:
    """Return an update's shock, less half of its variance."""
    gain, shock, variance, shared = 0.0, own, term[_OWN] * moves[n + 1, 0], 0.0
    for i in range(n):
        row = moves[i, i] * term[_ON_MOVES + i] / 2
        for k in range(i):
            row = fma(moves[i, k], term[_ON_MOVES + k], row)
        gain = fma(term[_ON_MOVES + i], moves[n, i] - row, gain)
    for side in range(2):
        weight, j = term[_LEFT + side], np.uintp(sides[side])
        if weight:
            shock = fma(weight, now[_SHOCK, j] - then[_SHOCK, j], shock)
            variance = fma(weight**2, now[_VARIANCE, j] - then[_VARIANCE, j], variance)
            if side:
                variance += 2 * term[_LEFT] * weight * (now[_COVARIANCE, j] - then[_COVARIANCE, j])
            for i in range(n if leans else 0):
                both = now[_WITH_MOVES + i, j] - then[_WITH_MOVES + i, j]
                shared = fma(weight * term[_ON_MOVES + i], both, shared)
    return gain + term[_SIZE] * (shock - shared - term[_SIZE] * variance / 2)
