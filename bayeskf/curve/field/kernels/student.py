"""A date's Student density and the variances' reaction to it, each beside its reverse.

The innovation e splits into a move delta of the factors, with covariance Omega = (Z' F^-1 Z)^-1,
and the rest. Each part has its own Student law, and drives its own log variances.
"""

import math

from bayeskf.curve.field.kernels.tables import FIELD, FRONT, FieldTables
from bayeskf.curve.field.kernels.update import Moments
from bayeskf.jit.compiler import helper, inlined
from bayeskf.jit.matrices import Array, Size, add_product, dot, fma, matrix, vector

# A date's row of sums: each part's squared distance q, dimension and log(1 + q / (dof - 2));
# whether the two were told apart; and the nearest quote's residual and variance in the second.
DISTANCE, DIMENSION, TAIL, SPLIT, NEAREST, NEAREST_VARIANCE, SUMS = 0, 2, 4, 6, 7, 8, 9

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
    Omega, column, rank = matrix(M), vector(M), 0
    for k in range(m):  # invert by bordering
        pivot = now.information[k, k]
        for i in range(k):
            column[i] = 0.0
            for j in range(k):
                column[i] = fma(-Omega[i, j], now.information[k, j], column[i])
            pivot = fma(column[i], now.information[k, i], pivot)
        if pivot > _COLLINEAR * now.information[k, k] + _ROUNDING * S[k, k]:
            column[k], rank, inverse = 1.0, rank + 1, 1.0 / pivot
            for i in range(k + 1):
                for j in range(k + 1):
                    Omega[i, j] = fma(column[i] * column[j], inverse, Omega[i, j])
    explained = 0.0
    for i in range(m):
        move[0, i] = dot(Omega[i], now.score[0], M)
        explained = fma(move[0, i], now.score[0, i], explained)
        for j in range(m):
            move[1 + i, j] = Omega[i, j]
    sums[DISTANCE], sums[DISTANCE + 1] = explained, distance - explained if count > rank else 0.0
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
    sums[NEAREST], sums[NEAREST_VARIANCE] = row[len(prior)] - dot(row, move[0], M), variance


@helper
def nearest_error_reverse(M: Size, z: Array, sd: float, d_sums: Array, d_move: Array) -> None:
    """Add to the gradient of the factors' move, on which the change has the loadings z / sd."""
    for i in range(len(M)):
        d_move[0, i] -= d_sums[NEAREST] * z[i] / sd
        for j in range(len(M)):
            d_move[1 + i, j] -= d_sums[NEAREST_VARIANCE] * z[i] * z[j] / sd**2


@helper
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
def _weight(tables: FieldTables, sums: Array, part: int) -> float:
    """Return the expected precision of a part's shock, given its distance."""
    dof = tables.dof[part]
    return (dof + sums[DIMENSION + part]) / (dof - 2 + sums[DISTANCE + part])


@inlined
def _surprise(M: Size, move: Array, sums: Array, j: int) -> tuple[float, float]:
    """Return s and c such that log variance j is driven by its part's weight times s, less c."""
    m = len(M)
    if j < m:
        return (move[0, j] ** 2 / move[1 + j, j], 1.0) if move[1 + j, j] > 0 else (0.0, 0.0)
    if not sums[DIMENSION + 1]:
        return 0.0, 0.0
    usual = sums[DISTANCE + 1] / sums[DIMENSION + 1]
    if j == m + FIELD:
        return usual, 1.0
    seen = sums[NEAREST_VARIANCE] > 0
    return sums[NEAREST] ** 2 / sums[NEAREST_VARIANCE] - usual if seen else 0.0, 0.0


@inlined
def score(
    M: Size, tables: FieldTables, move: Array, sums: Array, logs: Array, later: Array
) -> float:
    """Write the next step's log variances; return the sum of the two parts' log densities."""
    term, weights = 0.0, vector((0, 0))
    for part in range(2):
        dof, n = tables.dof[part], sums[DIMENSION + part]
        weights[part] = _weight(tables, sums, part)
        term += tables.constants[part, int(n)]
        sums[TAIL + part] = math.log1p(sums[DISTANCE + part] / (dof - 2))
        term -= 0.5 * (dof + n) * sums[TAIL + part]
    for j in range(tables.feedback.shape[1]):
        surprise, expected = _surprise(M, move, sums, j)
        drive = weights[int(j >= len(M))] * surprise - expected
        later[j] = tables.feedback[0, j] * drive + tables.feedback[1, j] * logs[j]
    return term


@inlined
def score_reverse(
    M: Size,
    tables: FieldTables,
    move: Array,
    sums: Array,
    logs: Array,
    d_logs: Array,
    d_move: Array,
    d_sums: Array,
    grads: FieldTables,
) -> None:
    """Carry the log variances' gradient back a date, and write those of the move and the sums."""
    m, weights, d_weights = len(M), vector((0, 0)), vector((0, 0))
    for part in range(2):
        weights[part] = _weight(tables, sums, part)
    for j in range(tables.feedback.shape[1]):
        part, (surprise, expected) = int(j >= m), _surprise(M, move, sums, j)
        grads.feedback[0, j] += d_logs[j] * (weights[part] * surprise - expected)
        grads.feedback[1, j] += d_logs[j] * logs[j]
        d_drive = d_logs[j] * tables.feedback[0, j]
        d_logs[j] *= tables.feedback[1, j]
        d_weights[part] += d_drive * surprise
        d_surprise = d_drive * weights[part]
        if j < m and expected:
            ratio = move[0, j] / move[1 + j, j]
            d_move[0, j], d_move[1 + j, j] = 2 * d_surprise * ratio, -d_surprise * ratio**2
        elif j == m + FIELD and expected:
            d_sums[DISTANCE + 1] += d_surprise / sums[DIMENSION + 1]
        elif j == m + FRONT and sums[NEAREST_VARIANCE] > 0:
            ratio = sums[NEAREST] / sums[NEAREST_VARIANCE]
            d_sums[NEAREST] = 2 * d_surprise * ratio
            d_sums[NEAREST_VARIANCE] = -d_surprise * ratio**2
            d_sums[DISTANCE + 1] -= d_surprise / sums[DIMENSION + 1]
    for part in range(2):
        excess, n, q = tables.dof[part] - 2, sums[DIMENSION + part], sums[DISTANCE + part]
        if n:
            pulled = d_weights[part] / (excess + q)
            d_sums[DISTANCE + part] -= weights[part] * (0.5 + pulled)
            grads.dof[part] += pulled * (1 - weights[part])
            grads.dof[part] += 0.5 * (weights[part] * q / excess - sums[TAIL + part])
        grads.constants[part, int(n)] += 1.0
