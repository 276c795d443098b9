"""Step a recursion of the variances forward with no quotes.

A date's two parts are spherical, so the law of its `News` does not depend on the curve. Each part's
shock is normal given its mixing variable, (dof - 2) / chi-squared. The factors are counted in their
own sds.
"""

import math
from typing import NamedTuple

from bayeskf.curve.field.kernels import student
from bayeskf.curve.field.kernels.recursion import ERRORS, FACTORS, News, Recursion
from bayeskf.curve.field.kernels.spreads import by_contract_only
from bayeskf.curve.field.kernels.tables import FIELD, FRONT, LEVEL
from bayeskf.jit.compiler import draw_of, helper, inlined
from bayeskf.jit.matrices import Array, cholesky, dot, matrix, size, vector

# A step's noise: each mixing variable's normal score; the nearest error, and the sum of the squares
# of the errors that have no entry; a standard normal for each factor; and any further errors.
FACTOR_SCORE, ERROR_SCORE, NEAREST, OTHERS, MOVES = range(5)
WIDEST_SCORE = 7.0
_FIELDS, _PAIR = size(LEVEL), size(2)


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


class ChainLaw(NamedTuple):
    """The L contracts of a future chain, by draw. L is 0 unless the recursion is by contract."""

    start: Array  # (L,): each one's log variance
    spreads: Array  # as in `FieldTables`
    fronts: Array  # (steps, L): what nearness to expiry adds to that
    spans: Array  # (steps, 2): the range of those that are in the chain
    weights: Array  # (2, entries, L): see `variance_blocks.path_integrals`


class Path(NamedTuple):
    """What one path gives each step."""

    sds: Array  # (steps, m + 2), mixing variables included
    levels: Array  # (steps,): the standard normal that moves the level
    links: Array  # (steps + 1, L): each link's relative variance. The last row is room.


def scalings(
    R: Recursion,
    laws: VarianceLaw,
    chains: ChainLaw,
    quotes: int,
    noise: Array,
    paths: Path,
    factors: Array,
) -> None:
    """Write paths, for one draw each or one for them all.

    ``factors`` (paths, steps, m, m) gets the matrices that multiply the standardised shocks.
    """
    M, m = R.factors, len(R.factors)
    usual, moved = matrix(M), matrix(M)
    for k in range(len(noise)):
        draw, path = min(k, len(laws.start) - 1), draw_of(paths, k)
        law = draw_of(laws, draw)
        _run(R, law, draw_of(chains, draw), quotes, noise[k], path)
        cholesky(law.correlation, usual, M)
        for t in range(len(path.sds)):
            R.shock_covariance(1.0, path.sds[t], law.correlation, law.level, moved)
            cholesky(moved, moved, M)
            for i in range(m):  # the one root over the other
                for j in range(m - 1, -1, -1):
                    entry = moved[i, j]
                    for n in range(j + 1, m):
                        entry -= factors[k, t, i, n] * usual[n, j]
                    factors[k, t, i, j] = entry / usual[j, j] if usual[j, j] else 0.0


@inlined
def _mixing(table: Array, part: int, score: float) -> float:
    last = table.shape[1] - 1
    place = min(max((score / WIDEST_SCORE + 1) * 0.5 * last, 0.0), last - 1e-9)
    k = int(place)
    return table[part, k] + (place - k) * (table[part, k + 1] - table[part, k])


@helper
def _run(
    R: Recursion, law: VarianceLaw, chain: ChainLaw, quotes: int, noise: Array, path: Path
) -> None:
    """Write one path, on which every date has this many quotes."""
    sds = path.sds
    M, m, moving = R.factors, len(R.factors), law.feedback.shape[1]
    logs, rest = vector(M + _FIELDS), max(quotes - m, 0)
    news = News(vector(M), matrix(M), vector(_PAIR), vector(_PAIR), vector(_PAIR), vector(_PAIR))
    for j in range(len(logs)):
        logs[j] = law.start[j]
    for i in range(m if quotes >= m else 0):
        for j in range(m):
            news.variance[i, j] = law.correlation[i, j]
    news.dimension[FACTORS], news.dimension[ERRORS], news.nearest[1] = m, rest, rest > 0
    for t in range(len(sds)):
        of_factors = _mixing(law.mixing, FACTORS, noise[t, FACTOR_SCORE])
        of_errors = _mixing(law.mixing, ERRORS, noise[t, ERROR_SCORE]) if rest else of_factors
        for j in range(m):
            log = logs[j] + (law.level_shift[0] if len(law.level_shift) and not j else 0.0)
            sds[t, j] = of_factors * math.exp(0.5 * log) if moving else of_factors
        field = of_errors * math.exp(0.5 * logs[m + FIELD]) if moving else of_errors
        sds[t, m + FIELD] = field
        sds[t, m + FRONT] = field * math.exp(0.5 * logs[m + FRONT]) if moving > m + FRONT else field
        if not moving:
            continue
        normals = noise[t, MOVES:]
        for j in range(m):
            news.move[j] = of_factors * dot(law.root[j], normals, M)
        news.distance[FACTORS] = of_factors**2 * dot(normals, normals, M)
        further = normals[m:]
        squares = noise[t, NEAREST] ** 2 + noise[t, OTHERS] + dot(further, further, len(further))
        news.distance[ERRORS] = of_errors**2 * squares
        if len(law.level):
            path.levels[t] = dot(law.level, news.move, M) / of_factors
        news.nearest[0] = of_errors * noise[t, NEAREST]
        for part in range(2):
            n, q = news.dimension[part], news.distance[part]
            news.weight[part] = student.weight(law.dof[part], n, q)
        R.react(law.feedback, law.level, news, logs, logs[:moving])
        _step_links(R, chain, t, news.weight[ERRORS] * of_errors**2, rest > 0, noise[t], path.links)


@by_contract_only
def _step_links(
    R: Recursion, chain: ChainLaw, t: int, weight: float, seen: bool, noise: Array, links: Array
) -> float:
    """Write a step's link variances, and let each react to one of the errors, taken in turn."""
    logs, first, further = links[len(links) - 1], chain.spans[t, 0], noise[MOVES + len(R.factors) :]
    for j in range(0 if t else len(logs)):
        logs[j] = chain.start[j]
    k = len(further)
    for j in range(first + 1, chain.spans[t, 1]):
        links[t, j] = math.exp(logs[j] + chain.fronts[t, j])
        error, k = (noise[NEAREST], 0) if k == len(further) else (further[k], k + 1)
        logs[j] = R.react_spread(chain.spreads, logs[j], weight * error**2, 1.0 * seen)
    return 0.0
