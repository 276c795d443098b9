"""Step the variances of `kernels.variances` on many paths at once, which all draws share.

Every innermost loop runs over a block of paths, so that the compiler puts them in vector lanes.
Noise is (blocks, steps, kinds, WIDTH). Its row `OTHERS` holds the sum of all the errors' squares.
"""

import math

import numpy as np
from numba.extending import intrinsic

from bayeskf.curve.field.kernels import student
from bayeskf.curve.field.kernels.recursion import ERRORS, FACTORS, News, Recursion
from bayeskf.curve.field.kernels.spreads import by_contract_only
from bayeskf.curve.field.kernels.tables import FIELD, FRONT, LEVEL
from bayeskf.curve.field.kernels.variances import (
    MOVES,
    NEAREST,
    OTHERS,
    WIDEST_SCORE,
    ChainLaw,
    VarianceLaw,
)
from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import allocating, draw_of, inlined
from bayeskf.jit.emitting import Intrinsic, Kind
from bayeskf.jit.matrices import Array, dot, fma, matrix, size, vector, zeros_on_stack

WIDTH = 64
# A block's rows: the roots of the two mixing variables, the normal that moves the level, and the
# errors' weight; the m + 2 sds, which include those roots; and then their log variances.
_LEVEL_SHOCK, _WEIGHT, _SDS = 2, 3, 4
_FIELDS, _PAIR = size(LEVEL), size(2)


def path_integrals(
    R: Recursion,
    laws: VarianceLaw,
    chains: ChainLaw,
    quotes: int,
    noise: Array,
    parts: Array,
    legs: int,
    out: Array,
) -> None:
    """Write each draw's covariances of the legs (draws, paths, entries).

    The entries are a lower triangle. ``parts`` (draws, entries, steps, m + 2, m + 2) holds what
    each step and pair of sds adds where those are one. The field's part is multiplied by the weight
    of the chain's first contract, plus those of the links times their variances.

    A level is a further leg. Its shocks move the variances, so all but the last are taken as given:
    its entries get the log of what they multiply each forward by, and the legs keep the rest.
    """
    (entries, steps), own, rows = parts.shape[1:3], legs * (legs + 1) // 2, _rows(R.factors)
    links, added = zeros((2, chains.start.shape[1], WIDTH)), zeros((entries, WIDTH))
    for draw in range(len(out)):
        law, chain = draw_of(laws, draw), draw_of(chains, draw)
        feedback = _padded_feedback(R, law)
        for block in range(len(noise)):
            totals = zeros((entries, WIDTH))
            _begin(R, law, chain, rows, links)
            for t in range(steps):
                _step(R, law, feedback, quotes, noise[block, t], rows)
                _step_links(R, chain, t, quotes, noise[block, t], rows, links)
                for entry in range(entries):
                    weights = chain.weights[:, entry : entry + (entry < own)]
                    given = weights, chain.spans[t], links[1]
                    _covariance(R, parts[draw, entry, t], rows, *given, added[entry])
                if entries > own and t < steps - 1:
                    _given_the_level(legs, rows, added, totals)
                for entry in range(own):
                    for p in range(WIDTH):
                        totals[entry, p] += added[entry, p]
            for p in range(min(WIDTH, out.shape[1] - block * WIDTH)):
                for entry in range(entries):
                    out[draw, block * WIDTH + p, entry] = totals[entry, p]


def add_squares(
    R: Recursion,
    laws: VarianceLaw,
    chains: ChainLaw,
    quotes: int,
    noise: Array,
    products: Array,
    of_links: Array,
) -> None:
    """Add up, over paths, each step's products of two sds and the variance of each link.

    A step's own mixing variables, whose means are one, are left out.
    """
    m, rows = len(R.factors), _rows(R.factors)
    links = zeros((2, chains.start.shape[1], WIDTH))
    for draw in range(len(products)):
        law, chain = draw_of(laws, draw), draw_of(chains, draw)
        feedback = _padded_feedback(R, law)
        for block in range(len(noise)):
            _begin(R, law, chain, rows, links)
            for t in range(noise.shape[1]):
                _step(R, law, feedback, quotes, noise[block, t], rows)
                _step_links(R, chain, t, quotes, noise[block, t], rows, links)
                for i in range(m + LEVEL):
                    for p in range(WIDTH):
                        rows[_SDS + i, p] /= rows[FACTORS if i < m else ERRORS, p]
                    for j in range(i + 1):
                        total = products[draw, t, i, j] + dot(rows[_SDS + i], rows[_SDS + j], WIDTH)
                        products[draw, t, i, j] = products[draw, t, j, i] = total
                for p in range(WIDTH):
                    rows[_SDS + m + FIELD, p] *= rows[_SDS + m + FIELD, p]
                for j in range(links.shape[1]):
                    of_links[draw, t, j] += dot(rows[_SDS + m + FIELD], links[1, j], WIDTH)


@intrinsic
def _rows(typing: object, factors: Kind) -> Intrinsic:
    """Return a block's rows on the stack, where the compiler sees that nothing else is in them."""
    kind, generate = zeros_on_stack((_SDS + 2 * (len(factors) + LEVEL), WIDTH))
    return kind(factors), generate


@inlined
def _exp(x: float) -> float:
    """Return exp(x) by arithmetic alone, to ten digits for |x| < 8 and to five for |x| < 30."""
    r, total = (-60.0 if x < -60.0 else x) * (1 / 64), 1.0
    for k in range(8, 0, -1):
        total = fma(total, r * (1 / k), 1.0)
    for _ in range(6):
        total *= total
    return total


@allocating
def _padded_feedback(R: Recursion, law: VarianceLaw) -> Array:
    """Return the table with a column for every log variance. Zeros keep one at zero."""
    feedback = zeros((len(law.feedback), len(R.factors) + LEVEL))
    for i in range(len(feedback)):
        for j in range(law.feedback.shape[1]):
            feedback[i, j] = law.feedback[i, j]
    return feedback


@inlined
def _begin(R: Recursion, law: VarianceLaw, chain: ChainLaw, rows: Array, links: Array) -> None:
    n = len(R.factors) + LEVEL
    for j in range(n):
        for p in range(WIDTH):
            rows[_SDS + n + j, p] = law.start[j]
    for j in range(links.shape[1]):
        for p in range(WIDTH):
            links[0, j, p] = chain.start[j]


@inlined
def _step(
    R: Recursion, law: VarianceLaw, feedback: Array, quotes: int, noise: Array, rows: Array
) -> None:
    """Write a step's rows, and move its log variances on."""
    M, m, n = R.factors, len(R.factors), len(R.factors) + LEVEL
    rest, last, level = max(quotes - m, 0), law.mixing.shape[1] - 1, vector(M)
    for part in range(2):
        source = part if rest else FACTORS
        table, scores = law.mixing[source], noise[source]
        for p in range(WIDTH):
            place = min(max(fma(scores[p], last / (2 * WIDEST_SCORE), last / 2), 0.0), last - 1e-9)
            low, high = table[np.uintp(int(place))], table[np.uintp(int(place) + 1)]
            rows[part, p] = fma(place - int(place), high - low, low)
    news = News(vector(M), matrix(M), vector(_PAIR), vector(_PAIR), vector(_PAIR), vector(_PAIR))
    news.dimension[FACTORS], news.dimension[ERRORS], news.nearest[1] = m, rest, rest > 0
    for i in range(m):
        level[i] = law.level[i] if len(law.level) else 0.0
        for j in range(m):
            news.variance[i, j] = law.correlation[i, j] if quotes >= m else 0.0
    shift = law.level_shift[0] if len(law.level_shift) else 0.0
    logs, normals = vector(M + _FIELDS), vector(M)
    for p in range(WIDTH):
        of_factors, of_errors = rows[FACTORS, p], rows[ERRORS, p]
        for j in range(n):
            logs[j] = rows[_SDS + n + j, p]
        for j in range(m):
            rows[_SDS + j, p] = of_factors * _exp(0.5 * (logs[j] + (0.0 if j else shift)))
            normals[j] = noise[MOVES + j, p]
        rows[_SDS + m + FIELD, p] = field = of_errors * _exp(0.5 * logs[m + FIELD])
        rows[_SDS + m + FRONT, p] = field * _exp(0.5 * logs[m + FRONT])
        shock = 0.0
        for j in range(m):
            move = 0.0
            for k in range(m):
                move = fma(law.root[j, k], normals[k], move)
            news.move[j], shock = of_factors * move, fma(level[j], move, shock)
        news.distance[FACTORS] = of_factors**2 * dot(normals, normals, M)
        news.distance[ERRORS] = of_errors**2 * noise[OTHERS, p]
        news.nearest[0] = of_errors * noise[NEAREST, p]
        for part in range(2):
            dimension, distance = news.dimension[part], news.distance[part]
            news.weight[part] = student.weight(law.dof[part], dimension, distance)
        R.react(feedback, level, news, logs, logs)
        for j in range(n):
            rows[_SDS + n + j, p] = logs[j]
        rows[_LEVEL_SHOCK, p], rows[_WEIGHT, p] = shock, news.weight[ERRORS] * of_errors**2


@by_contract_only
def _step_links(
    R: Recursion, chain: ChainLaw, t: int, quotes: int, noise: Array, rows: Array, links: Array
) -> float:
    """Write the links' variances after their logs, and let each react to an error in turn."""
    m, first = len(R.factors), chain.spans[t, 0] + 1
    seen = 1.0 * (quotes > m)
    for j in range(first, chain.spans[t, 1]):
        turn = (j - first) % (len(noise) - MOVES - m + 1)
        errors, front = noise[MOVES + m + turn - 1 if turn else NEAREST], chain.fronts[t, j]
        logs, variances = links[0, j], links[1, j]
        for p in range(WIDTH):
            variances[p] = _exp(logs[p] + front)
        for p in range(WIDTH):
            square = rows[_WEIGHT, p] * errors[p] ** 2
            logs[p] = R.react_spread(chain.spreads, logs[p], square, seen)
    return 0.0


@inlined
def _covariance(
    R: Recursion, part: Array, rows: Array, weights: Array, span: Array, links: Array, out: Array
) -> None:
    """Write what a step adds to one entry. ``weights`` (2, 1, L) is empty if it has no chain."""
    m = len(R.factors)
    first = weights[0, 0, span[0]] if weights.size else 1.0
    for p in range(WIDTH):
        out[p] = first
    for j in range(span[0] + 1, span[1] if weights.size else 0):
        weight, variances = weights[1, 0, j], links[j]
        for p in range(WIDTH):
            out[p] = fma(weight, variances[p], out[p])
    for p in range(WIDTH):
        out[p] = fma(out[p], _form(part, rows, m, m + LEVEL, p), _form(part, rows, 0, m, p))


@inlined
def _form(part: Array, rows: Array, first: int, stop: int, p: int) -> float:
    total = 0.0
    for i in range(first, stop):
        for j in range(first, stop):
            total = fma(rows[_SDS + i, p] * rows[_SDS + j, p], part[i, j], total)
    return total


@inlined
def _given_the_level(legs: int, rows: Array, added: Array, totals: Array) -> None:
    """Move the part of a step's covariances that the level's shock explains into the shifts."""
    own = legs * (legs + 1) // 2
    of_level = added[own + legs]
    for i in range(legs):
        responses, shifts = added[own + i], totals[own + i]
        for p in range(WIDTH):
            responses[p] = responses[p] / math.sqrt(of_level[p]) if of_level[p] > 0 else 0.0
        for p in range(WIDTH):
            shifts[p] += responses[p] * (rows[_LEVEL_SHOCK, p] - 0.5 * responses[p])
        for j in range(i + 1):
            entry, others = added[i * (i + 1) // 2 + j], added[own + j]
            for p in range(WIDTH):
                entry[p] -= responses[p] * others[p]
