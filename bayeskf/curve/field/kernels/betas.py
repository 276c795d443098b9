"""Moving betas: the shape and each spread lean on the level's shock. Each step has its reverse.

Let e = b' w / sd(b' w) be the level's standardised shock, and l = W b / sqrt(b' W b). The tilt t
has b' t = 0. Both it and each spread's beta begin at zero.

    w = exp(g / 2) (l + t) e + the shape's shock            z_j becomes z_j + beta_j e

e is linear in two dates' factors, so it only adds to the loadings of each link's row. After a date,
with k_j = sqrt(w_e) y_j held within sqrt(error_dof + n - m) of zero,

    t      <- persistence t + reaction w_f x exp(-g / 2) (delta - Omega b b' delta / b' Omega b)
    beta_j <- persistence beta_j + reaction sqrt(w_f) x k_j

and the spread's log variance reacts to k_j^2. The functions that are plain arithmetic serve the
scan and the prices too.
"""

import math

import numpy as np

from bayeskf.curve.field.kernels.links import D_PRECISION, PRECISION, Links, group_at, links_of
from bayeskf.curve.field.kernels.recursion import (
    ERRORS,
    FACTORS,
    News,
    Recursion,
    level_move,
    level_move_reverse,
    quadratic,
    times,
    with_betas_only,
)
from bayeskf.curve.field.kernels.spreads import (
    BETA,
    INVERSE,
    LATER,
    LATER_BETA,
    LOG,
    RESIDUAL,
    SPREADS,
    add_to_entries,
    entries_at,
)
from bayeskf.curve.field.kernels.tables import (
    BETA_PERSISTENCE,
    BETA_REACTION,
    EARLIER,
    FieldData,
    FieldTables,
)
from bayeskf.curve.field.kernels.variances import Variances
from bayeskf.jit.arithmetic import Number, Numbers, arithmetic, nonzero
from bayeskf.jit.compiler import inlined
from bayeskf.jit.lanes import among, lane_vector, read, total, write, zero_lanes
from bayeskf.jit.matrices import Array, Size, dot, matrix, matrix_as, vector, vector_as
from bayeskf.jit.vectors import WIDTH, Lanes, fma, where


@arithmetic
def tilt_covariance(
    m: int, b: Numbers, sd: Number, tilt: Numbers, W: Numbers, out: Numbers
) -> Number:
    """Write W with the tilt, which has this sd; return one over the sd of the level's shock."""
    variance = quadratic(m, W, b)
    per_level = (variance > 0) / nonzero(variance) ** 0.5
    for i in range(m):
        for j in range(m):
            left, right = times(m, W, b, i) * per_level, times(m, W, b, j) * per_level
            out[i, j] = W[i, j] + sd * (tilt[i] * (right + sd * tilt[j]) + left * tilt[j])
    return per_level


@arithmetic
def react_tilt(
    m: int, betas: Numbers, b: Numbers, news: News, sd: Number, tilt: Numbers, later: Numbers
) -> Number:
    """Write the next tilt, given exp(g / 2); return sqrt(w_f) x, which drives each beta."""
    x, inverse_sd = level_move(m, news, b)
    gain = betas[BETA_REACTION] * news.weight[FACTORS] * x / sd
    for i in range(m):
        shape = news.move[i] - times(m, news.variance, b, i) * x * inverse_sd
        later[i] = betas[BETA_PERSISTENCE] * tilt[i] + gain * shape
    return news.weight[FACTORS] ** 0.5 * x


@arithmetic
def bounded(score: Number, dof: Number, dimension: Number) -> Number:
    """Return k, given sqrt(w_e) y. The errors' own shocks never give more than the bound."""
    bound = (dof + dimension) ** 0.5
    return (abs(score) < bound) * score + (abs(score) >= bound) * bound * (2.0 * (score > 0) - 1)


@arithmetic
def react_beta(betas: Numbers, beta: Number, drive: Number, k: Number) -> Number:
    """Return a spread's next beta."""
    return betas[BETA_PERSISTENCE] * beta + betas[BETA_REACTION] * drive * k


@with_betas_only
def tilt(R: Recursion, b: Array, own: Variances, W: Array) -> float:
    """Tilt the covariance of a step, and keep the sd of its level's shock."""
    m, tilted = len(R.factors), matrix_as(W, R.factors)
    own.per_level[0] = tilt_covariance(m, b, own.sds[0], own.tilt, W, tilted)
    for i in range(m):
        for j in range(m):
            W[i, j] = tilted[i, j]
    return 0.0


@with_betas_only
def tilt_reverse(
    R: Recursion,
    b: Array,
    own: Variances,
    size: float,
    usual: Array,
    d_W: Array,
    d_own: Variances,
    d_b: Array,
) -> float:
    """Turn the gradient of the tilted covariance into the untilted's; use up the two sds'."""
    M, m, sd, per_level = R.factors, len(R.factors), own.sds[0], own.per_level[0]
    Wb, d_Wb, d_per_level, d_sd = vector(M), vector(M), d_own.per_level[0], d_own.sds[0]
    W = matrix(M)
    R.shock_covariance(size, own.sds, usual, b, W)
    for i in range(m):
        Wb[i] = times(m, W, b, i)
    for i in range(m):
        d_left = 2 * sd * times(m, d_W, own.tilt, i)
        d_leaning = 2 * per_level * times(m, d_W, Wb, i) + d_left
        d_own.tilt[i] += sd * d_leaning
        d_Wb[i], d_per_level = d_left * per_level, fma(d_left, Wb[i], d_per_level)
        d_sd = fma(d_leaning, own.tilt[i], d_sd)
    d_variance = -0.5 * d_per_level * per_level * per_level**2
    for i in range(m):
        d_Wb[i] += d_variance * b[i]
    for i in range(m):
        d_b[i] += d_variance * Wb[i] + times(m, W, d_Wb, i)
        for j in range(m):
            d_W[i, j] += 0.5 * (d_Wb[i] * b[j] + b[i] * d_Wb[j])
    d_own.logs[0] += 0.5 * sd * d_sd
    d_own.per_level[0] = d_own.sds[0] = 0.0
    return 0.0


@inlined
def level_loadings(
    M: Size, tables: FieldTables, step: int, own: Variances, now: Array, last: Array
) -> None:
    """Write the loadings of e on the date's factors and on the last date's."""
    m = len(M)
    for j in range(m):
        now[j], last[j] = tables.level[j] * own.per_level[0], 0.0
    for i in range(m if step >= 0 else 0):
        for j in range(m):
            last[j] = fma(-now[i], tables.transition[m + i * m + j, np.uintp(step)], last[j])


@with_betas_only
def carry(R: Recursion, data: FieldData, t: int, record: Array) -> float:
    """Record each link's beta, which is its contract's from the date before."""
    earlier = links_of(data, EARLIER, t)[0]
    for k in range(0, len(earlier), WIDTH):
        write(record, BETA, data.first_link[t] + k, entries_at(record[LATER_BETA], earlier, k))
    return 0.0


@inlined
def _link_sds(data: FieldData, t: int, laws: Array, k: int) -> Lanes:
    """Return the sds of four rows, and zero for any that is no spread."""
    return where(among(k, 1, data.chained[t]), 1 / math.sqrt(laws[PRECISION]), 0.0)


@with_betas_only
def lean_rows(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    t: int,
    own: Variances,
    record: Array,
    links: Links,
    kept: int,
) -> float:
    """Take each spread's beta times e out of its row."""
    M = R.factors
    now, last = vector_as(record, M), vector_as(record, M)
    level_loadings(M, tables, data.step[t], own, now, last)
    for k in range(0, data.chained[t], WIDTH):
        laws, _, _, rows, _, _ = group_at(links, k)
        lean = _link_sds(data, t, laws, k) * read(record, BETA, data.first_link[t] + k)
        for j in range(len(M)):
            rows[j], rows[kept + j] = fma(lean, now[j], rows[j]), fma(lean, last[j], rows[kept + j])
    return 0.0


@with_betas_only
def lean_rows_reverse(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    t: int,
    own: Variances,
    record: Array,
    links: Links,
    kept: int,
    d_later: Array,
    d_mean: Array,
    d_own: Variances,
    grads: FieldTables,
) -> float:
    """Put the rows back as they were, and carry the betas' gradients to the date before."""
    M, m, first, step = R.factors, len(R.factors), data.first_link[t], data.step[t]
    now, last, earlier = vector(M), vector(M), links_of(data, EARLIER, t)[0]
    level_loadings(M, tables, step, own, now, last)
    d_now, d_last, d_shock = lane_vector(M), lane_vector(M), zero_lanes()
    for k in range(0, len(earlier), WIDTH):
        if k >= data.chained[t]:
            add_to_entries(d_later[1], earlier, k, read(d_later, 1, first + k))
            continue
        laws, _, _, rows, _, pulled = group_at(links, k)
        sds, d_lean = _link_sds(data, t, laws, k), zero_lanes()
        lean = sds * read(record, BETA, first + k)
        for j in range(m):
            d_lean = fma(pulled[j], now[j], fma(pulled[kept + j], last[j], d_lean))
            d_now[j], d_last[j] = (
                fma(pulled[j], lean, d_now[j]),
                fma(pulled[kept + j], lean, d_last[j]),
            )
            rows[j] = fma(-lean, now[j], rows[j])
            rows[kept + j] = fma(-lean, last[j], rows[kept + j])
        d_shock = fma(pulled[links.n], lean, d_shock)
        laws[D_PRECISION] -= 0.5 * d_lean * lean * sds**2
        add_to_entries(d_later[1], earlier, k, fma(d_lean, sds, read(d_later, 1, first + k)))
    # The mean is counted as if it moved every row, but e is a deviation from it.
    of_mean, of_last = total(d_shock), vector(M)
    for j in range(m):
        d_mean[0, j] += of_mean * now[j]
        d_mean[0, kept + j] += of_mean * last[j]
        of_last[j] = total(d_last[j])
    for i in range(m if step >= 0 else 0):
        d_loading = total(d_now[i])
        for j in range(m):
            d_loading -= of_last[j] * tables.transition[m + i * m + j, np.uintp(step)]
            grads.transition[m + i * m + j, np.uintp(step)] -= of_last[j] * now[i]
        grads.level[i] += d_loading * own.per_level[0]
        d_own.per_level[0] += d_loading * tables.level[i]
    return 0.0


@inlined
def _scores(record: Array, link: int, news: News) -> tuple[Lanes, Lanes, Lanes]:
    """Return four links' sqrt(w_e) y, its slope in their leftovers, and whether they were seen."""
    inverse = read(record, INVERSE, link)
    seen = (inverse > 0) * (news.dimension[ERRORS] > 0)
    slope = seen * math.sqrt(news.weight[ERRORS] * inverse)
    return slope * read(record, RESIDUAL, link), slope, seen


@with_betas_only
def react(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    t: int,
    record: Array,
    news: News,
    own: Variances,
    later: Variances,
) -> float:
    """Write the next step's tilt, and record each contract's l and beta for it."""
    m, stop = len(R.factors), data.first_link[t + 1]
    if not data.first_link[t]:  # the first quotes show the start, and no shock
        return 0.0
    drive = react_tilt(m, tables.betas, tables.level, news, own.sds[0], own.tilt, later.tilt)
    for link in range(data.first_link[t], stop, WIDTH):
        (score, _, seen), held = _scores(record, link, news), among(link, 0, stop)
        k = bounded(score, tables.dof[ERRORS], news.dimension[ERRORS])
        log = R.react_spread(tables.spreads, read(record, LOG, link), k**2, seen)
        beta = react_beta(tables.betas, read(record, BETA, link), drive, k)
        write(record, LATER, link, where(held, log, 0.0))
        write(record, LATER_BETA, link, where(held, beta, 0.0))
    return 0.0


@with_betas_only
def react_reverse(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    t: int,
    record: Array,
    news: News,
    own: Variances,
    d_later: Array,
    d_news: News,
    d_own: Variances,
    grads: FieldTables,
) -> float:
    """Do as `spreads.react_spreads_reverse`, and carry the betas' and the tilt's gradients back."""
    if not data.first_link[t]:
        return 0.0
    M, m, b, stop = R.factors, len(R.factors), tables.level, data.first_link[t + 1]
    reaction, persistence = tables.betas[BETA_REACTION], tables.betas[BETA_PERSISTENCE]
    (x, inverse_sd), weight = level_move(m, news, b), news.weight[FACTORS]
    drive, dof, dimension = math.sqrt(weight) * x, tables.dof[ERRORS], news.dimension[ERRORS]
    d_spreads = lane_vector(SPREADS)
    d_push = d_persistence = d_log_weight = d_log_bound = zero_lanes()
    for link in range(data.first_link[t], stop, WIDTH):
        (score, slope, seen), held = _scores(record, link, news), among(link, 0, stop)
        k, log = bounded(score, dof, dimension), read(record, LOG, link)
        d_log, d_beta = (
            where(held, read(d_later, 0, link), 0.0),
            where(held, read(d_later, 1, link), 0.0),
        )
        d_log, d_square = R.react_spread_reverse(tables.spreads, log, k**2, seen, d_log, d_spreads)
        d_k, inside = fma(d_beta, reaction * drive, 2 * k * d_square), k == score
        d_push, d_persistence = (
            fma(d_beta, k, d_push),
            fma(d_beta, read(record, BETA, link), d_persistence),
        )
        d_log_weight += where(inside, d_k * k, 0.0)
        d_log_bound += where(inside, 0.0, d_k * k)
        write(record, LOG, link, d_log)
        write(d_later, 0, link, where(inside, 0.5 * d_k * slope, 0.0))
        write(d_later, 1, link, d_beta * persistence)
    for j in range(len(d_spreads)):
        grads.spreads[j] += total(d_spreads[j])
    d_news.weight[ERRORS] += 0.5 * total(d_log_weight) / news.weight[ERRORS]
    grads.dof[ERRORS] += 0.5 * total(d_log_bound) / (dof + dimension)

    # The shape's move is delta less Omega b times a slope, b' delta / b' Omega b.
    Omega_b, d_tilt, of_links, sd = vector(M), d_own.tilt, total(d_push), own.sds[0]
    for i in range(m):
        Omega_b[i] = times(m, news.variance, b, i)
    gain, slope_on_level, along = weight * x / sd, x * inverse_sd, dot(d_tilt, Omega_b, M)
    d_gain = dot(d_tilt, news.move, M) - along * slope_on_level
    grads.betas[BETA_REACTION] += of_links * drive + d_gain * gain
    grads.betas[BETA_PERSISTENCE] += total(d_persistence) + dot(d_tilt, own.tilt, M)
    d_gain, d_drive, gain = d_gain * reaction, of_links * reaction, gain * reaction
    d_own.sds[0] -= d_gain * weight * x / sd**2
    d_news.weight[FACTORS] += d_gain * x / sd + 0.5 * d_drive * drive / weight
    d_slope = -gain * along
    d_square = -d_slope * slope_on_level * inverse_sd**2
    for i in range(m):
        d_news.move[i] += gain * d_tilt[i] + d_slope * inverse_sd**2 * b[i]
        grads.level[i] += d_slope * inverse_sd**2 * news.move[i] + 2 * d_square * Omega_b[i]
        grads.level[i] -= gain * slope_on_level * times(m, news.variance, d_tilt, i)
        for j in range(m):
            both = 0.5 * (d_tilt[i] * b[j] + b[i] * d_tilt[j])
            d_news.variance[i, j] += d_square * b[i] * b[j] - gain * slope_on_level * both
    d_x = d_gain * weight / sd + d_drive * math.sqrt(weight)
    level_move_reverse(m, news, b, x, inverse_sd, d_x, grads.level, d_news)
    for i in range(m):
        d_tilt[i] *= persistence
    return 0.0
