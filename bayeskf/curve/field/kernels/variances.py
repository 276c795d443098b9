"""Step a recursion of the variances forward with no quotes.

A date's two parts are spherical, so the law of its `News` does not depend on the curve. Each part's
shock is normal given its mixing variable, (dof - 2) / chi-squared. The factors are counted in their
own sds.
"""

import math
from typing import NamedTuple

from bayeskf.curve.field.kernels import student
from bayeskf.curve.field.kernels.recursion import ERRORS, FACTORS, News, Recursion
from bayeskf.curve.field.kernels.tables import FIELD, FRONT, LEVEL
from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import draw_of, helper, inlined
from bayeskf.jit.matrices import Array, cholesky, dot, matrix, size, vector

# A step's noise: each mixing variable's normal score; the nearest error, and the sum of the other
# errors' squares; and then a standard normal for each factor.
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
    level: Array  # (m,): the level's loading on each, or empty


def scalings(
    R: Recursion, laws: VarianceLaw, quotes: int, noise: Array, factors: Array, field: Array
) -> None:
    """Write what multiplies the standardised shocks, for one draw a path or one for them all.

    That is a matrix (paths, steps, m, m) for the factors, and (paths, steps, 2) for the field's two
    sources.
    """
    M, m = R.factors, len(R.factors)
    sds, usual, moved = zeros((noise.shape[1], m + LEVEL)), matrix(M), matrix(M)
    for path in range(len(noise)):
        law = draw_of(laws, min(path, len(laws.start) - 1))
        _run(R, law, quotes, noise[path], sds)
        cholesky(law.correlation, usual, M)
        for t in range(len(sds)):
            field[path, t, 0], field[path, t, 1] = sds[t, m + FIELD], sds[t, m + FRONT]
            R.shock_covariance(1.0, sds[t], law.correlation, law.level, moved)
            cholesky(moved, moved, M)
            out = factors[path, t]
            for i in range(m):  # the one root over the other
                for j in range(m - 1, -1, -1):
                    entry = moved[i, j]
                    for k in range(j + 1, m):
                        entry -= out[i, k] * usual[k, j]
                    out[i, j] = entry / usual[j, j] if usual[j, j] else 0.0


def path_integrals(
    R: Recursion, laws: VarianceLaw, quotes: int, noise: Array, parts: Array, out: Array
) -> None:
    """Write each draw's sums (draws, paths, entries) on the same paths.

    ``parts`` (draws, entries, steps, m + 2, m + 2) holds what each step and pair of sds adds where
    those are one. The factors are independent of the field.
    """
    m, (entries, steps) = len(R.factors), parts.shape[1:3]
    sds = zeros((steps, m + LEVEL))
    for draw in range(len(out)):
        law = draw_of(laws, draw)
        for path in range(len(noise)):
            _run(R, law, quotes, noise[path], sds)
            for entry in range(entries):
                part, total = parts[draw, entry], 0.0
                for t in range(steps):
                    a, b = sds[t, m + FIELD], sds[t, m + FRONT]
                    added = a * (a * part[t, m, m] + b * part[t, m, m + 1])
                    added += b * (a * part[t, m + 1, m] + b * part[t, m + 1, m + 1])
                    for i in range(m):
                        for j in range(m):
                            added += sds[t, i] * sds[t, j] * part[t, i, j]
                    total += added
                out[draw, path, entry] = total


@inlined
def _mixing(table: Array, part: int, score: float) -> float:
    last = table.shape[1] - 1
    place = min(max((score / WIDEST_SCORE + 1) * 0.5 * last, 0.0), last - 1e-9)
    k = int(place)
    return table[part, k] + (place - k) * (table[part, k + 1] - table[part, k])


@helper
def _run(R: Recursion, law: VarianceLaw, quotes: int, noise: Array, sds: Array) -> None:
    """Write the sds along one path, mixing variables included, with this many quotes a date."""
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
            sds[t, j] = of_factors * math.exp(0.5 * logs[j]) if moving else of_factors
        field = of_errors * math.exp(0.5 * logs[m + FIELD]) if moving else of_errors
        sds[t, m + FIELD] = field
        sds[t, m + FRONT] = field * math.exp(0.5 * logs[m + FRONT]) if moving > m + FRONT else field
        if not moving:
            continue
        normals = noise[t, MOVES:]
        for j in range(m):
            news.move[j] = of_factors * dot(law.root[j], normals, M)
        news.distance[FACTORS] = of_factors**2 * dot(normals, normals, M)
        news.distance[ERRORS] = of_errors**2 * (noise[t, NEAREST] ** 2 + noise[t, OTHERS])
        news.nearest[0] = of_errors * noise[t, NEAREST]
        for part in range(2):
            n, q = news.dimension[part], news.distance[part]
            news.weight[part] = student.weight(law.dof[part], n, q)
        R.react(law.feedback, law.level, news, logs, logs[:moving])
