"""Links that are smooth along the curve and have variances of their own, each beside its reverse.

The chain is a date's quoted contracts that were quoted before. From its second contract on,

    link_j = eps_j - r_j eps_{j-1}        link_j - c link_{j-1} = exp((l_j + front_j) / 2) z_j

where z_j has the plain field's variance. So a row is differenced again and shrunk, and the filter
goes on as before. Then l_j reacts to y_j: what the update leaves of the row, in its own sds.
"""

import math

import numpy as np

from bayeskf.curve.field.kernels.links import (
    D_PRECISION,
    OF_FITTED,
    OF_RESIDUAL,
    PRECISION,
    SHRINK,
    SMOOTHING,
    Links,
    group_after,
    group_at,
    links_of,
)
from bayeskf.curve.field.kernels.recursion import ERRORS, Recursion, by_contract_only, only_if
from bayeskf.curve.field.kernels.student import DIMENSION, WEIGHT
from bayeskf.curve.field.kernels.tables import EARLIER, FIRST_LOG, MATURITY, FieldData, FieldTables
from bayeskf.curve.field.kernels.update import Moments, triangle_in
from bayeskf.jit.compiler import inlined
from bayeskf.jit.lanes import (
    add_products,
    among,
    following,
    joined,
    lane,
    lane_vector,
    preceding,
    read,
    total,
    write,
    zero_lanes,
)
from bayeskf.jit.matrices import Array, size
from bayeskf.jit.vectors import WIDTH, Lanes, fma, where

SMOOTHNESS, SPREADS = 0, size(3)  # where c is in the table ``spreads``, and that table's size
# The rows of the ``record`` of all links: l before and after the date, exp(-(l + front) / 2), what
# the update leaves of the link's row, and one over the variance of that, or 0 where there is
# nothing to react to. With betas, those follow, before and after. A date's last group may write
# over the next date's first entries. The reverse pass replaces each l by its gradient.
LOG, LATER, SHRUNK, RESIDUAL, INVERSE, BETA, LATER_BETA, RECORD_ROWS = range(8)
# With less of its variance left, a link is fitted exactly, and says nothing.
_FITTED_EXACTLY = 1e-9

_without_betas = only_if(lambda kind: kind.by_contract and not kind.has_betas)


@inlined
def _entry(table: Array, index: Array, k: int) -> float:
    held = np.uintp(k) < np.uintp(len(index)) and index[np.uintp(k)] >= 0
    return table[np.uintp(index[np.uintp(k)])] if held else 0.0


@inlined
def entries_at(table: Array, index: Array, k: int) -> Lanes:
    """Return ``table[index[k : k + 4]]``, with zeros where an index is negative or missing."""
    first, second = _entry(table, index, k), _entry(table, index, k + 1)
    return joined(first, second, _entry(table, index, k + 2), _entry(table, index, k + 3))


@inlined
def add_to_entries(table: Array, index: Array, k: int, x: Lanes) -> None:
    """Add to what `entries_at` reads."""
    for j in range(WIDTH):
        if np.uintp(k + j) < np.uintp(len(index)) and index[np.uintp(k + j)] >= 0:
            table[np.uintp(index[np.uintp(k + j)])] += lane(x, j)


@by_contract_only
def link_variances(
    R: Recursion, tables: FieldTables, data: FieldData, t: int, record: Array
) -> float:
    """Record each link's l and shrinkage; return the sum of the log variances."""
    earlier, maturity = links_of(data, EARLIER, t)[0], links_of(data, MATURITY, t)[0]
    first, logs, of_first = data.first_link[t], zero_lanes(), 0.0
    if len(tables.betas) and data.chained[t]:
        of_first = tables.betas[FIRST_LOG] + tables.spread_front[np.uintp(maturity[0])]
    for k in range(0, len(earlier), WIDTH):
        own, linked = entries_at(record[LATER], earlier, k), among(k, 1, data.chained[t])
        front = entries_at(tables.spread_front, maturity[: data.chained[t]], k - 1)
        log = where(linked, own + front, among(k, 0, 1) * of_first)
        write(record, LOG, first + k, own)
        write(record, SHRUNK, first + k, math.exp(-0.5 * log))
        logs += log
    return total(logs)


@by_contract_only
def smooth_rows(
    R: Recursion, tables: FieldTables, data: FieldData, t: int, record: Array, links: Links
) -> float:
    """Turn the chain's rows, which are its links, into multiples of the z."""
    chained, c = data.chained[t], tables.spreads[SMOOTHNESS]
    for k in range(0, chained, WIDTH):
        (laws, _, _, rows, unsmoothed, _), left = group_at(links, k), group_at(links, k - WIDTH)
        smoothing = where(among(k, 2, chained), c, 0.0)
        shrink = read(record, SHRUNK, data.first_link[t] + k)
        laws[SMOOTHING], laws[SHRINK] = smoothing, shrink
        for j in range(len(rows)):
            link = unsmoothed[j] = rows[j]
            rows[j] = shrink * fma(-smoothing, preceding(left.unsmoothed[j], link), link)
    return 0.0


@by_contract_only
def leftovers(
    R: Recursion, data: FieldData, t: int, record: Array, links: Links, now: Moments
) -> float:
    """Record what the date's update leaves of each row, and the inverse of its variance."""
    n, first = links.n, data.first_link[t]
    for k in range(0, links.length, WIDTH):
        laws, _, _, rows, _, _ = group_at(links, k)
        residual, fitted = rows[n], zero_lanes()
        for i in range(n):
            half = (0.5 * now.posterior[i, i]) * rows[i]
            for j in range(i):
                half = fma(now.posterior[i, j], rows[j], half)
            residual, fitted = fma(-now.shift[0, i], rows[i], residual), fma(half, rows[i], fitted)
        left, linked = fma(-2 * fitted, laws[PRECISION], 1.0), among(k, 1, data.chained[t])
        inverse = where(left > _FITTED_EXACTLY, laws[PRECISION] / left, 0.0)
        write(record, RESIDUAL, first + k, where(linked, residual, 0.0))
        write(record, INVERSE, first + k, where(linked, inverse, 0.0))
    return 0.0


@inlined
def _news(record: Array, link: int, sums: Array) -> tuple[Lanes, Lanes, Lanes]:
    """Return four links' l, their y^2, and whether those were seen."""
    inverse = read(record, INVERSE, link)
    seen = (inverse > 0) * (sums[DIMENSION + ERRORS] > 0)
    return read(record, LOG, link), read(record, RESIDUAL, link) ** 2 * inverse, seen


@_without_betas
def react_spreads(
    R: Recursion, tables: FieldTables, data: FieldData, t: int, record: Array, sums: Array
) -> float:
    """Record each contract's l for the next step."""
    stop = data.first_link[t + 1]
    for link in range(data.first_link[t], stop, WIDTH):
        log, square, seen = _news(record, link, sums)
        later = R.react_spread(tables.spreads, log, sums[WEIGHT + ERRORS] * square, seen)
        write(record, LATER, link, where(among(link, 0, stop), later, 0.0))
    return 0.0


@_without_betas
def react_spreads_reverse(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    t: int,
    record: Array,
    sums: Array,
    d_later: Array,
    d_sums: Array,
    grads: FieldTables,
) -> float:
    """Turn each later l's gradient into half its leftover's, and each l into its own gradient."""
    stop, weight = data.first_link[t + 1], sums[WEIGHT + ERRORS]
    d_spreads, d_weight = lane_vector(SPREADS), zero_lanes()
    for link in range(data.first_link[t], stop, WIDTH):
        (log, square, seen), own = _news(record, link, sums), among(link, 0, stop)
        d_own = where(own, read(d_later, 0, link), 0.0)
        d_log, d_square = R.react_spread_reverse(
            tables.spreads, log, weight * square, seen, d_own, d_spreads
        )
        write(record, LOG, link, d_log)
        slope = read(record, RESIDUAL, link) * read(record, INVERSE, link)
        write(d_later, 0, link, where(own, d_square * weight * slope, 0.0))
        d_weight = fma(d_square, square, d_weight)
    d_sums[WEIGHT + ERRORS] += total(d_weight)
    for j in range(len(d_spreads)):
        grads.spreads[j] += total(d_spreads[j])
    return 0.0


@by_contract_only
def leftovers_reverse(
    R: Recursion,
    data: FieldData,
    t: int,
    record: Array,
    links: Links,
    kept: int,
    d_later: Array,
    d_state: Array,
    scratch: Array,
) -> float:
    """Add to the gradients of the posterior mean and covariance, all of which now count: give 1."""
    n, sums = links.n, triangle_in(scratch, links.n)
    for entry in range(len(sums)):
        sums[entry] = 0.0
    for k in range(0, data.chained[t], WIDTH):
        (laws, _, _, rows, _, _), link = group_at(links, k), data.first_link[t] + k
        slope = read(record, RESIDUAL, link) * read(record, INVERSE, link)
        slope = where(among(k, 1, data.chained[t]), slope, 0.0)
        pull = where(among(k, 1, data.chained[t]), read(d_later, 0, link), 0.0)
        laws[OF_RESIDUAL], laws[OF_FITTED] = 2 * pull, pull * slope
        for i in range(n + 1):
            weighted, first = (pull * slope * rows[i] if i < n else 2 * pull), i * (i + 1) >> 1
            for j in range(i + (i < n)):
                sums[first + j] = add_products(weighted, rows[j], sums[first + j])
    for i in range(n):
        d_state[0, i] = (d_state[0, i] if i < kept else 0.0) - total(sums[(n * (n + 1) >> 1) + i])
        for j in range(i + 1):
            before = 0.5 * (d_state[1 + i, j] + d_state[1 + j, i]) if i < kept else 0.0
            d_state[1 + i, j] = d_state[1 + j, i] = before + total(sums[(i * (i + 1) >> 1) + j])
    return 1.0


@by_contract_only
def leftover_rows_reverse(
    R: Recursion, data: FieldData, t: int, links: Links, now: Moments
) -> float:
    """Add what `leftovers` gives the gradients of the rows and of their precisions."""
    n = links.n
    for k in range(0, data.chained[t], WIDTH):
        laws, _, _, rows, _, pulled = group_at(links, k)
        d_residual, d_fitted = laws[OF_RESIDUAL], laws[OF_FITTED]
        linked = among(k, 1, data.chained[t])
        laws[D_PRECISION] += where(linked, d_fitted / laws[PRECISION] ** 2, 0.0)
        for i in range(n):
            half = zero_lanes()
            for j in range(n):
                half = fma(now.posterior[i, j], rows[j], half)
            pulled[i] += fma(2 * d_fitted, half, -now.shift[0, i] * d_residual)
        pulled[n] += d_residual
    return 0.0


@by_contract_only
def smooth_rows_reverse(
    R: Recursion,
    data: FieldData,
    t: int,
    record: Array,
    links: Links,
    d_log_determinant: float,
    d_later: Array,
    grads: FieldTables,
) -> float:
    """Turn the gradient of the rows into that of the links."""
    n, chained, first, d_c = links.n, data.chained[t], data.first_link[t], zero_lanes()
    earlier, maturity = links_of(data, EARLIER, t)[0], links_of(data, MATURITY, t)[0]
    for k in range(0, len(earlier), WIDTH):
        (laws, _, _, rows, unsmoothed, pulled), left = (
            group_at(links, k),
            group_at(links, k - WIDTH),
        )
        d_log = zero_lanes()
        if k < chained:
            stretch = lagged = zero_lanes()
            for i in range(n + 1):
                stretch, pulled[i] = fma(pulled[i], rows[i], stretch), pulled[i] * laws[SHRINK]
                lagged = fma(pulled[i], preceding(left.unsmoothed[i], unsmoothed[i]), lagged)
            d_log = fma(-0.5, stretch, d_log_determinant)
            if len(grads.betas) and not k:
                grads.betas[FIRST_LOG] += lane(d_log, k)
                grads.spread_front[np.uintp(maturity[0])] += lane(d_log, k)
            d_log = where(among(k, 1, chained), d_log, 0.0)
            d_c -= where(among(k, 2, chained), lagged, 0.0)
            add_to_entries(grads.spread_front, maturity[:chained], k - 1, d_log)
        add_to_entries(d_later[0], earlier, k, d_log + read(record, LOG, first + k))
    for k in range(0, chained, WIDTH):
        (laws, _, _, _, _, pulled), right = group_at(links, k), group_after(links, k, chained)
        c = following(laws[SMOOTHING], right.laws[SMOOTHING])
        for i in range(n + 1):
            pulled[i] = fma(-c, following(pulled[i], right.pulled[i]), pulled[i])
    grads.spreads[SMOOTHNESS] += total(d_c)
    return 0.0
