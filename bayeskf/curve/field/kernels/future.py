"""Step a recursion of the variances forward with no quotes.

A date's two parts are spherical, so the law of its `News` does not depend on the curve. Each part's
shock is normal given its mixing variable, (dof - 2) / chi-squared. The factors are counted in their
own sds. Paths are stepped in blocks of P, which lie along the last axis of every array.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import intrinsic

from bayeskf.curve.field.kernels import student
from bayeskf.curve.field.kernels.betas import bounded, react_beta, react_tilt, tilt_covariance
from bayeskf.curve.field.kernels.recursion import (
    ERRORS,
    FACTORS,
    News,
    Recursion,
    by_contract_only,
    with_betas_only,
)
from bayeskf.curve.field.kernels.variances import BESIDE_FACTORS, FIELD, FRONT, log_count
from bayeskf.jit.arrays import zeros
from bayeskf.jit.blocks import block
from bayeskf.jit.compiler import allocating, draw_of, inlined
from bayeskf.jit.emitting import Intrinsic, Kind
from bayeskf.jit.matrices import Array, Size, cholesky, dot, matrix, size, vector, zeros_on_stack
from bayeskf.jit.vectors import fma

# A step's noise: each mixing variable's normal score; the nearest error, and the sum of the squares
# of all the errors; a standard normal for each factor; and any further errors.
FACTOR_SCORE, ERROR_SCORE, NEAREST, SQUARES, MOVES = range(5)
# Of each link: its next log variance and beta; and the step's variance, and its sd times its beta.
LOGS, BETAS, VARIANCES, LEANS, LINK_ROWS = range(5)
WIDEST_SCORE = 7.0
_PAIR, _ALONE = size(2), size(1)


class Block(NamedTuple):
    """Where some paths stand after a step. Each entry is a row of P numbers."""

    mixing: Array  # (2,): the roots of the two mixing variables
    level_shock: Array  # the standard normal that moves the level
    weight: Array  # the errors' weight, times their mixing variable
    sds: Array  # (m + 2,): the step's, times those roots; the front's is not relative
    logs: Array  # (m + 2,): the next step's
    drive: Array  # what `betas.react_tilt` returns
    leaning: Array  # (m,): the step's tilt, times the level's sd
    tilt: Array  # (m,): the next step's


class VarianceLaw(NamedTuple):
    """Each has a leading axis of draws."""

    start: Array  # (m + 2,): the log variances of the step after the last date
    feedback: Array  # as in `FieldTables`
    dof: Array  # (2,)
    mixing: Array  # (2, scores): the roots of the mixing variables, at evenly spaced normal scores
    correlation: Array  # (m, m): of the factors' moves
    root: Array  # (m, m): of that
    level: Array  # (m,): the level's loading on each, scaled to a variance of one; or empty
    level_shift: Array  # (1,): what covariates add to the first log variance, or empty
    tilt: Array  # (m,): of the step after the last date
    betas: Array  # as in `FieldTables`


class ChainLaw(NamedTuple):
    """The L contracts of a future chain, by draw. L is 0 unless the recursion is by contract."""

    start: Array  # (2, L): each one's log variance and beta
    spreads: Array  # as in `FieldTables`
    fronts: Array  # (steps, L): what nearness to expiry adds to the first of those
    spans: Array  # (steps, 2): the range of those that are in the chain


class Path(NamedTuple):
    """What one path gives each step."""

    sds: Array  # (steps, m + 2), mixing variables included
    levels: Array  # (steps,): the standard normal that moves the level
    links: Array  # (steps, L): each link's relative variance
    leans: Array  # the same: its response to that normal, over the field's sd; empty with no betas


def scalings(
    R: Recursion,
    laws: VarianceLaw,
    chains: ChainLaw,
    quotes: int,
    noise: Array,
    paths: Path,
    factors: Array,
) -> None:
    """Write paths, for one draw each or one for them all, from noise in blocks of one.

    ``factors`` (paths, steps, m, m) gets the matrices that multiply the standardised shocks.
    """
    M, m = R.factors, len(R.factors)
    usual, moved, rows = matrix(M), matrix(M), new_rows(M, _ALONE)
    links = zeros((LINK_ROWS, chains.start.shape[2], 1))
    for k in range(len(noise)):
        draw, path = min(k, len(laws.start) - 1), draw_of(paths, k)
        law, chain = draw_of(laws, draw), draw_of(chains, draw)
        feedback = padded_feedback(R, law)
        begin(R, law, chain, rows, links, _ALONE)
        cholesky(law.correlation, usual, M)
        for t in range(len(path.sds)):
            step(R, law, feedback, quotes, noise[k, t], rows, _ALONE)
            step_links(R, law, chain, t, quotes, noise[k, t], rows, links, _ALONE)
            _keep(R, law, rows, links, path, t, moved)
            cholesky(moved, moved, M)
            for i in range(m):  # the one root over the other
                for j in range(m - 1, -1, -1):
                    entry = moved[i, j]
                    for n in range(j + 1, m):
                        entry -= factors[k, t, i, n] * usual[n, j]
                    factors[k, t, i, j] = entry / usual[j, j] if usual[j, j] else 0.0


@inlined
def _keep(
    R: Recursion, law: VarianceLaw, rows: Array, links: Array, path: Path, t: int, W: Array
) -> None:
    """Write a step into the path, and its factors' covariance."""
    M, now = R.factors, block_in(R.factors, rows, _ALONE)
    path.levels[t] = now.level_shock[0]
    for j in range(len(now.sds)):
        path.sds[t, j] = now.sds[j, 0]
    for j in range(links.shape[1]):
        path.links[t, j] = links[VARIANCES, j, 0]
    for j in range(path.leans.shape[1]):
        path.leans[t, j] = links[LEANS, j, 0] * now.mixing[FACTORS, 0] / now.mixing[ERRORS, 0]
    untilted = matrix(M) if len(law.betas) else W
    R.shock_covariance(1.0, path.sds[t], law.correlation, law.level, untilted)
    if len(law.betas):
        tilt_covariance(len(M), law.level, 1.0, now.leaning[:, 0], untilted, W)


@intrinsic
def new_rows(typing: object, factors: Kind, P: Kind) -> Intrinsic:
    """Return room for a block on the stack, where the compiler sees that nothing else is in it."""
    kind, generate = zeros_on_stack((5 + 2 * log_count(len(factors)) + 2 * len(factors), len(P)))
    return kind(factors, P), generate


@inlined
def block_in(M: Size, rows: Array, P: Size) -> Block:
    """Return the block that some rows hold."""
    m, n, p = len(M), log_count(len(M)), len(P)
    return Block(
        block(rows, 0, 2, p),
        block(rows, 2 * p, 1, p)[0],
        block(rows, 3 * p, 1, p)[0],
        block(rows, 4 * p, n, p),
        block(rows, (4 + n) * p, n, p),
        block(rows, (4 + 2 * n) * p, 1, p)[0],
        block(rows, (5 + 2 * n) * p, m, p),
        block(rows, (5 + 2 * n + m) * p, m, p),
    )


@inlined
def _exp(P: Size, x: float) -> float:
    """Return exp(x); in lanes by arithmetic, to ten digits for |x| < 8 and five for |x| < 30."""
    if len(P) == 1:
        return math.exp(x)
    r, total = (-60.0 if x < -60.0 else x) * (1 / 64), 1.0
    for k in range(8, 0, -1):
        total = fma(total, r * (1 / k), 1.0)
    for _ in range(6):
        total *= total
    return total


@allocating
def padded_feedback(R: Recursion, law: VarianceLaw) -> Array:
    """Return the table with a column for every log variance. Zeros keep one at zero."""
    feedback = zeros((len(law.feedback), log_count(len(R.factors))))
    for i in range(len(feedback)):
        for j in range(law.feedback.shape[1]):
            feedback[i, j] = law.feedback[i, j]
    return feedback


@inlined
def begin(
    R: Recursion, law: VarianceLaw, chain: ChainLaw, rows: Array, links: Array, P: Size
) -> None:
    """Put a block's paths where the filter ended."""
    now = block_in(R.factors, rows, P)
    logs, tilt = now.logs, now.tilt
    for j in range(len(logs)):
        for p in range(len(P)):
            logs[j, p] = law.start[j]
    for j in range(len(tilt)):
        for p in range(len(P)):
            tilt[j, p] = law.tilt[j]
    for j in range(links.shape[1]):
        for p in range(len(P)):
            links[LOGS, j, p], links[BETAS, j, p] = chain.start[LOGS, j], chain.start[BETAS, j]


@inlined
def step(
    R: Recursion, law: VarianceLaw, feedback: Array, quotes: int, noise: Array, rows: Array, P: Size
) -> None:
    """Write a step's rows, and move its log variances on."""
    M, m, n = R.factors, len(R.factors), log_count(len(R.factors))
    now = block_in(M, rows, P)
    rest, last, level = max(quotes - m, 0), law.mixing.shape[1] - 1, vector(M)
    for part in range(2):
        source = part if rest else FACTORS
        table, scores = law.mixing[source], noise[source]
        for p in range(len(P)):
            place = min(max(fma(scores[p], last / (2 * WIDEST_SCORE), last / 2), 0.0), last - 1e-9)
            low, high = table[np.uintp(int(place))], table[np.uintp(int(place) + 1)]
            now.mixing[part, p] = fma(place - int(place), high - low, low)
    news = News(vector(M), matrix(M), vector(_PAIR), vector(_PAIR), vector(_PAIR), vector(_PAIR))
    news.dimension[FACTORS], news.dimension[ERRORS], news.nearest[1] = m, rest, rest > 0
    for i in range(m):
        level[i] = law.level[i] if len(law.level) else 0.0
        for j in range(m):
            news.variance[i, j] = law.correlation[i, j] if quotes >= m else 0.0
    shift = law.level_shift[0] if len(law.level_shift) else 0.0
    logs, later, normals = vector(M + BESIDE_FACTORS), vector(M + BESIDE_FACTORS), vector(M)
    betas, tilts = vector(_PAIR), (vector(M), vector(M))
    for j in range(min(len(law.betas), len(betas))):
        betas[j] = law.betas[j]
    for p in range(len(P)):
        of_factors, of_errors = now.mixing[FACTORS, p], now.mixing[ERRORS, p]
        for j in range(n):
            logs[j] = later[j] = now.logs[j, p]
        for j in range(m):
            now.sds[j, p] = of_factors * _exp(P, 0.5 * (logs[j] + (0.0 if j else shift)))
            normals[j] = noise[MOVES + j, p]
        now.sds[FIELD, p] = field = of_errors * _exp(P, 0.5 * logs[FIELD])
        now.sds[FRONT, p] = field * _exp(P, 0.5 * logs[FRONT])
        shock = 0.0
        for j in range(m):
            move = 0.0
            for k in range(m):
                move = fma(law.root[j, k], normals[k], move)
            news.move[j], shock = of_factors * move, fma(level[j], move, shock)
        news.distance[FACTORS] = of_factors**2 * dot(normals, normals, M)
        news.distance[ERRORS] = of_errors**2 * noise[SQUARES, p]
        news.nearest[0] = of_errors * noise[NEAREST, p]
        for part in range(2):
            dimension, distance = news.dimension[part], news.distance[part]
            news.weight[part] = student.weight(law.dof[part], dimension, distance)
        R.react(feedback, level, news, logs, later)
        _step_tilt(R, betas, level, news, now, p, tilts)
        for j in range(n):
            now.logs[j, p] = later[j]
        now.level_shock[p], now.weight[p] = shock, news.weight[ERRORS] * of_errors**2


@with_betas_only
def _step_tilt(
    R: Recursion, betas: Array, level: Array, news: News, now: Block, p: int, room: tuple
) -> float:
    m, (tilt, later) = len(R.factors), room
    for j in range(m):
        tilt[j], now.leaning[j, p] = now.tilt[j, p], now.sds[0, p] * now.tilt[j, p]
    # This news is in the shape's own sds.
    sd = now.sds[0, p] / now.sds[min(1, m - 1), p]
    now.drive[p] = react_tilt(m, betas, level, news, sd, tilt, later)
    for j in range(m):
        now.tilt[j, p] = later[j]
    return 0.0


@by_contract_only
def step_links(
    R: Recursion,
    law: VarianceLaw,
    chain: ChainLaw,
    t: int,
    quotes: int,
    noise: Array,
    rows: Array,
    links: Array,
    P: Size,
) -> float:
    """Write the step's rows of the links, and let each react to an error in turn."""
    m, (first, stop) = len(R.factors), (chain.spans[t, 0], chain.spans[t, 1])
    seen, now = 1.0 * (quotes > m), block_in(R.factors, rows, P)
    for p in range(len(P) if first < stop else 0):
        links[VARIANCES, first, p], links[LEANS, first, p] = math.exp(chain.fronts[t, first]), 0.0
    for j in range(first + 1, stop):
        turn = (j - first - 1) % (len(noise) - MOVES - m + 1)
        errors, front = noise[MOVES + m + turn - 1 if turn else NEAREST], chain.fronts[t, j]
        logs, variances, betas, leans = (
            links[LOGS, j],
            links[VARIANCES, j],
            links[BETAS, j],
            links[LEANS, j],
        )
        for p in range(len(P)):
            variances[p] = _exp(P, logs[p] + front)
        for p in range(0 if len(law.betas) else len(P)):
            logs[p] = R.react_spread(chain.spreads, logs[p], now.weight[p] * errors[p] ** 2, seen)
        for p in range(len(P) if len(law.betas) else 0):
            k = seen * bounded(
                math.sqrt(now.weight[p]) * errors[p], law.dof[ERRORS], max(quotes - m, 0)
            )
            logs[p], leans[p] = (
                R.react_spread(chain.spreads, logs[p], k**2, seen),
                betas[p] * math.sqrt(variances[p]),
            )
            betas[p] = react_beta(law.betas, betas[p], now.drive[p], k)
    return 0.0
