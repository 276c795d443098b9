"""A date's Student density and the `News` that it gives the variances, each beside its reverse.

The innovation e splits into a move delta of the factors, with covariance Omega = (Z' F^-1 Z)^-1,
and the rest. Each part has its own Student law, and drives its own log variances.
"""

import math

from bayeskf.curve.field.kernels.recursion import News, Recursion
from bayeskf.curve.field.kernels.tables import FieldTables
from bayeskf.curve.field.kernels.update import Moments
from bayeskf.jit.arithmetic import Number, arithmetic
from bayeskf.jit.blocks import block
from bayeskf.jit.compiler import helper, inlined
from bayeskf.jit.draws import entry_at
from bayeskf.jit.matrices import (
    LOG_2PI,
    Array,
    Size,
    add_product,
    dot,
    matrix,
    matrix_as,
    vector,
    vector_as,
)
from bayeskf.jit.vectors import fma, where

# A date's row of sums: each part's squared distance q, dimension, log(1 + q / (dof - 2)) and
# weight; whether the two were told apart; and the nearest quote's residual and its variance.
DISTANCE, DIMENSION, TAIL, WEIGHT, SPLIT, NEAREST, NEAREST_VARIANCE, SUMS = 0, 2, 4, 6, 8, 9, 10, 11

# A factor's move cannot be told from the others' if this little of its information is its own, or
# if that much is the rounding error of the quadratic form that it was subtracted from.
_COLLINEAR, _ROUNDING = 1e-9, 1e-14


@inlined
def split(
    M: Size, now: Moments, S: Array, distance: float, count: int, move: Array, sums: Array
) -> None:
    """Write delta above Omega in ``move``, and the two parts' distances and dimensions.

    A factor that the quotes cannot see has zeros, and does not count as a dimension.
    """
    m = len(M)
    if count < m:
        sums[DISTANCE], sums[DIMENSION] = distance, count
        return
    Omega, column, rank = matrix_as(S, M), vector_as(S, M), 0.0
    for k in range(m):  # invert by bordering
        pivot = now.information[k, k]
        for i in range(k):
            column[i] = 0.0
            for j in range(k):
                column[i] = fma(-Omega[i, j], now.information[k, j], column[i])
            pivot = fma(column[i], now.information[k, i], pivot)
        seen = pivot > _COLLINEAR * now.information[k, k] + _ROUNDING * S[k, k]
        column[k], rank, inverse = 1.0, rank + seen, where(seen, 1.0 / pivot, 0.0)
        for i in range(k + 1):
            for j in range(k + 1):
                Omega[i, j] = fma(column[i] * column[j], inverse, Omega[i, j])
    explained = 0.0
    for i in range(m):
        move[0, i] = dot(Omega[i], now.score[0], M)
        explained = fma(move[0, i], now.score[0, i], explained)
        for j in range(m):
            move[1 + i, j] = Omega[i, j]
    sums[DISTANCE], sums[DISTANCE + 1] = explained, where(count > rank, distance - explained, 0.0)
    sums[DIMENSION], sums[DIMENSION + 1], sums[SPLIT] = rank, count - rank, 1.0


@inlined
def split_reverse(
    M: Size, move: Array, sums: Array, d_move: Array, d_sums: Array, d_split: Array
) -> float:
    """Write the gradient of the score above the information's; return that of the distance."""
    m = len(M)
    if not sums[SPLIT]:
        return d_sums[DISTANCE]
    d_distance = d_sums[DISTANCE + 1]
    d_explained, pulled, half = d_sums[DISTANCE] - d_distance, vector(M), matrix(M)
    delta, Omega = move[0], move[1:]
    add_product(Omega, d_move[0], 1.0, pulled, M)
    for i in range(m):
        add_product(Omega, d_move[1 + i], 1.0, half[i], M)
    for i in range(m):
        d_split[0, i] = fma(2 * d_explained, delta[i], pulled[i])
        for j in range(m):
            entry = 0.5 * (pulled[i] * delta[j] + delta[i] * pulled[j])
            entry = fma(d_explained * delta[i], delta[j], entry)
            for k in range(m):
                entry = fma(Omega[i, k], half[k, j], entry)
            d_split[1 + i, j] = -entry
    return d_distance


@helper
def nearest_error(
    M: Size, prior: Array, row: Array, shock: float, move: Array, sums: Array
) -> None:
    """Write what the factors' move leaves of a change, and its variance.

    ``row`` is the change's loadings and then its residual.
    """
    variance = shock
    for i in range(len(prior)):
        variance = fma(row[i], dot(prior[i], row, len(prior)), variance)
    for i in range(len(M)):
        variance = fma(-row[i], dot(move[1 + i], row, M), variance)
    left, seen = row[len(prior)] - dot(row, move[0], M), sums[DIMENSION + 1]
    sums[NEAREST], sums[NEAREST_VARIANCE] = where(seen, left, 0.0), where(seen, variance, 0.0)


@inlined
def nearest_error_reverse(M: Size, z: Array, sd: float, d_sums: Array, d_move: Array) -> None:
    """Add to the gradient of the factors' move, on which the change has the loadings z / sd."""
    for i in range(len(M)):
        d_move[0, i] -= d_sums[NEAREST] * z[i] / sd
        for j in range(len(M)):
            d_move[1 + i, j] -= d_sums[NEAREST_VARIANCE] * z[i] * z[j] / sd**2


@inlined
def nearest_change_reverse(
    M: Size,
    prior: Array,
    row: Array,
    move: Array,
    d_sums: Array,
    d_row: Array,
    d_mean: Array,
    d_prior: Array,
) -> None:
    """Add to the gradients of the change, and of the prior mean and covariance."""
    d_variance, n = d_sums[NEAREST_VARIANCE], len(prior)
    d_row[n] += d_sums[NEAREST]
    for i in range(n):
        d_row[i] += 2 * d_variance * dot(prior[i], row, n)
        d_mean[0, i] -= d_sums[NEAREST] * row[i]
        for j in range(n):
            d_prior[i, j] += d_variance * row[i] * row[j]
    for i in range(len(M)):
        d_row[i] -= d_sums[NEAREST] * move[0, i] + 2 * d_variance * dot(move[1 + i], row, M)


@inlined
def news_in(M: Size, move: Array, sums: Array) -> News:
    """Return a date's rows as news. The caller must count no references."""
    m = len(M)
    return News(
        move[0],
        block(move, m, m, m),
        sums[DISTANCE:],
        sums[DIMENSION:],
        sums[WEIGHT:],
        sums[NEAREST:],
    )


@arithmetic
def weight(dof: Number, dimension: Number, distance: Number) -> Number:
    """Return the expected precision of a part's shock, given its squared distance."""
    return (dof + dimension) / (dof - 2 + distance)


@inlined
def score(
    R: Recursion,
    tables: FieldTables,
    opening: bool,
    move: Array,
    sums: Array,
    logs: Array,
    later: Array,
) -> float:
    """Write the next step's log variances; return the sum of the two parts' log densities.

    On the ``opening`` date the factors' part is their start, which is normal, and nothing reacts.
    """
    term = -0.5 * (sums[DIMENSION] * LOG_2PI + sums[DISTANCE]) if opening else 0.0
    for part in range(int(opening), 2):
        dof, n = tables.dof[part], sums[DIMENSION + part]
        sums[WEIGHT + part] = weight(dof, n, sums[DISTANCE + part])
        term += entry_at(tables.constants[part], n)
        sums[TAIL + part] = math.log1p(sums[DISTANCE + part] / (dof - 2))
        term -= 0.5 * (dof + n) * sums[TAIL + part]
    news, moving = news_in(R.factors, move, sums), tables.feedback.shape[1]
    if not opening:
        R.react(tables.feedback, tables.level, news, logs, later[:moving])
    return term


@inlined
def score_reverse(
    R: Recursion,
    tables: FieldTables,
    opening: bool,
    move: Array,
    sums: Array,
    logs: Array,
    d_logs: Array,
    d_move: Array,
    d_sums: Array,
    grads: FieldTables,
) -> None:
    """Carry the log variances' gradient back a date, and write those of the move and the sums."""
    news, d_news = news_in(R.factors, move, sums), news_in(R.factors, d_move, d_sums)
    if opening:
        d_sums[DISTANCE] = -0.5
    else:
        R.react_reverse(
            tables.feedback, tables.level, news, logs, d_logs, grads.feedback, grads.level, d_news
        )
    for part in range(int(opening), 2):
        excess, n, q = tables.dof[part] - 2, sums[DIMENSION + part], sums[DISTANCE + part]
        if n:
            w, pulled = sums[WEIGHT + part], d_sums[WEIGHT + part] / (excess + q)
            d_sums[DISTANCE + part] -= w * (0.5 + pulled)
            grads.dof[part] += pulled * (1 - w)
            grads.dof[part] += 0.5 * (w * q / excess - sums[TAIL + part])
        grads.constants[part, int(n)] += 1.0
