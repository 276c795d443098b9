"""Likelihood of a model with an error field, and its gradient by reversing the recursion.

The variances depend on past innovations, so the smoother's formula for the gradient does not apply.
A date costs O(contracts), and the cube of the number of contracts that it or the last one carries.

The record is each date's log variances (T + 1, m + 3), and an empty matrix.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels import student
from bayeskf.curve.field.kernels.chain import (
    Chain,
    Lookup,
    Noise,
    cells_of,
    chain_buffer,
    chain_in,
    difference,
    fill_lookup,
    fill_lookup_reverse,
    front_sd,
    link_values,
    link_values_reverse,
    links_of,
    lookup_zeros,
    read_quotes,
    read_quotes_reverse,
    standardize,
    standardize_reverse,
    sum_squares,
    sum_squares_reverse,
)
from bayeskf.curve.field.kernels.prediction import (
    field_noise,
    field_noise_reverse,
    predict,
    predict_reverse,
)
from bayeskf.curve.field.kernels.tables import (
    CHANGE,
    DATA_TYPES,
    LEVEL,
    LINK_FIELDS,
    PLACE,
    ROLE,
    TABLE_TYPES,
    FieldData,
    FieldTables,
)
from bayeskf.curve.field.kernels.update import (
    SCRATCH_BLOCKS,
    Moments,
    condition,
    condition_reverse,
    moments_at,
    moments_length,
    quadratic_in,
)
from bayeskf.jit import compiler
from bayeskf.jit.arrays import empty, zero_integers, zeros, zeros_like_each
from bayeskf.jit.blocks import block, padded, prefetch
from bayeskf.jit.compiler import allocating, helper, inlined
from bayeskf.jit.matrices import LOG_2PI, Array, Size, extent, fma, size

# A date's rounding error is about 1e-16 times trace(Q S). Beyond this its density means nothing.
_STIFFEST = 1e14


class Filter(NamedTuple):
    """What a pass over the dates keeps, and the room that it works in."""

    tape: Array  # each date's `Moments`
    offsets: Array  # (T + 1,): where they begin
    logs: Array  # (T + 1, m + 3): the log variances of the step into each date
    moves: Array  # (T, 1 + m, m): delta and Omega
    sums: Array  # (T, student.SUMS)
    lookup: Lookup
    links: Array  # room for a `Chain`
    scratch: Array
    longest: int  # of the dates' vectors


@cache
def field_kernel(factors: int) -> compiler.Kernel:
    """Return the kernel for this many factors."""
    M = size(factors)

    def field(tables: FieldTables, data: FieldData, gradient: bool) -> tuple:
        terms, grads = zeros(len(data.y)), zeros_like_each(tables)
        work = new_filter(M, tables, data)
        fill_lookup(M, tables, work.lookup)
        if _forward(M, tables, data, work, terms) and gradient:
            d_lookup = lookup_zeros(tables, data.y.shape[1])
            d_state, small = zeros((1 + work.longest, work.longest)), zeros((2, 1 + len(M), len(M)))
            adjoint = Adjoint(d_state, zeros(len(M) + 3), small, zeros(student.SUMS), d_lookup)
            _reverse(M, tables, data, work, adjoint, grads)
        return terms, grads, (work.logs, zeros((0, 0)))

    what = f"the filter for an error field and {factors} factors"
    return compiler.kernel(field, what, TABLE_TYPES, DATA_TYPES)


class Adjoint(NamedTuple):
    """The gradients that the reverse pass carries from date to date, and its room."""

    state: Array  # of the filtered mean, above that of the covariance
    logs: Array
    splits: Array  # (2, 1 + m, m): of delta and Omega, then of the score and the information
    sums: Array
    lookup: Lookup


@inlined
def lengths(M: Size, data: FieldData, t: int) -> tuple[int, int]:
    """Return the length of a date's own state, and of that with the last date's."""
    kept = len(M) + data.carried[t]
    return kept, kept + len(M) + (data.carried[t - 1] if t else 0)


@inlined
def moments_of(M: Size, data: FieldData, work: Filter, t: int) -> Moments:
    """Return a date's moments."""
    return moments_at(work.tape, work.offsets[t], lengths(M, data, t)[1])


@allocating
def new_filter(M: Size, tables: FieldTables, data: FieldData) -> Filter:
    """Return a filter that has yet to see a date."""
    m, (dates, contracts) = len(M), data.y.shape
    offsets, longest = zero_integers(dates + 1), 0
    for t in range(dates):
        n = lengths(M, data, t)[1]
        offsets[t + 1], longest = offsets[t] + moments_length(n), max(longest, n)
    width = padded(longest)
    return Filter(
        empty(offsets[dates]),
        offsets,
        zeros((dates + 1, m + 3)),
        zeros((dates, 1 + m, m)),
        zeros((dates, student.SUMS)),
        lookup_zeros(tables, contracts),
        chain_buffer(data, width),
        zeros(SCRATCH_BLOCKS * width * width),
        longest,
    )


@inlined
def is_student(tables: FieldTables, data: FieldData, t: int) -> bool:
    """Return whether a date has Student shocks, which the first with quotes has not."""
    return len(tables.dof) > 0 and data.first_link[t] > 0


@inlined
def _nearest_change(tables: FieldTables, links: Array, contracts: int, sums: Array) -> int:
    """Return the link whose error drives the front's variance, or -1 if there is none."""
    if len(tables.front) and sums[student.DIMENSION + 1]:
        for k in range(len(links)):
            if links[k, ROLE] == CHANGE and links[k, PLACE] < contracts:
                return k
    return -1


@helper
def _forward(M: Size, tables: FieldTables, data: FieldData, work: Filter, terms: Array) -> bool:
    for t in range(len(terms)):
        terms[t] = advance(M, tables, data, data.y, work, t)
        if terms[t] == -np.inf:
            return False
    return True


@inlined
def advance(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    y: Array,
    work: Filter,
    t: int,
) -> float:
    """Take in a date's quotes, which may replace others for it; return their log density."""
    m, logs, (kept, n) = extent(M), work.logs[t], lengths(M, data, t)
    count, log_scales = read_quotes(M, tables.season, data, y, t, work.lookup)
    noise = field_noise(M, tables, data.step[t], logs)
    work.logs[t + 1, m + LEVEL] = noise.level
    if n == 2 * m:  # the same code, whose loops unroll when their lengths are constants
        distance, log_determinant = _update(M, tables, data, work, t, noise, count, m, 2 * m)
    else:
        distance, log_determinant = _update(M, tables, data, work, t, noise, count, kept, n)
    if not math.isfinite(distance + log_determinant):
        return -np.inf
    distance, term = (distance, -log_scales - 0.5 * log_determinant) if count else (0.0, 0.0)
    if is_student(tables, data, t):
        now, (move, sums) = moments_of(M, data, work, t), _split_of(M, work, t)
        student.split(M, now, quadratic_in(work.scratch, n).square, distance, count, move, sums)
        k = _nearest_change(tables, links_of(data, t), y.shape[1], sums)
        if k >= 0:
            chain = chain_in(work.links, data, t, padded(n))
            row, residual = chain.values[1 + k], chain.residuals[1 + k, 0]
            student.nearest_error(M, now.prior, row, residual, noise.shock, move, sums)
        term += student.score(M, tables, move, sums, logs, work.logs[t + 1])
    else:
        term -= 0.5 * (count * LOG_2PI + distance)
    return term if math.isfinite(term) else -np.inf


@inlined
def _split_of(M: Size, work: Filter, t: int) -> tuple[Array, Array]:
    """Return a date's row of ``moves`` and of ``sums``."""
    m = len(M)
    return block(work.moves, t * (1 + m) * m, 1 + m, m), work.sums[t]


@inlined
def _links(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    noise: Noise,
    now: Moments,
    kept: int,
) -> tuple[Chain, float, float, int]:
    """Return a date's chain, and what `difference` returns of it."""
    links, chain = links_of(data, t), chain_in(work.links, data, t, now.prior.shape[1])
    link_values(M, links, t, work.lookup, now, kept, noise.phi, chain)
    log_fronts = standardize(tables.front, links, noise, chain) if len(tables.front) else 0.0
    distance, logs, levels = difference(links, work.lookup, noise, chain)
    return chain, distance, logs + log_fronts, levels


@inlined
def _update(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    noise: Noise,
    count: int,
    kept: int,
    n: int,
) -> tuple[float, float]:
    """Write a date's moments; return e' F^-1 e, and log |F| less that of the scales."""
    now, form = moments_at(work.tape, work.offsets[t], n), quadratic_in(work.scratch, n)
    last = moments_of(M, data, work, max(t - 1, 0))
    predict(M, tables, data.step[t], work.logs[t], last, kept, now)
    chain, distance, logs, levels = _links(M, tables, data, work, t, noise, now, kept)
    sum_squares(chain, form)
    logs += (count + kept - len(M) - levels) * math.log(noise.shock)
    if levels:
        logs += levels * math.log(noise.level)
    stiffness = 0.0
    for i in range(n):
        stiffness = fma(now.prior[i, i], form.square[i, i], stiffness)
    for i in range(len(M), kept):
        form.square[i, i] -= 1.0
    log_determinant, explained = condition(now, form, work.scratch)
    return distance - explained, logs + log_determinant if stiffness < _STIFFEST else np.inf


@helper
def _reverse(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    adjoint: Adjoint,
    grads: FieldTables,
) -> None:
    dates, count = len(data.y), extent(0)
    for t in range(dates, -1, -1):
        _fetch_ahead(data, work, max(t - 3, 0))
        earlier = read_quotes(M, tables.season, data, data.y, t - 1, work.lookup)[0] if t else 0
        if t < dates:
            _advance_reverse(M, tables, data, work, t, count, adjoint, grads)
            read_quotes_reverse(M, data, t, work.lookup, adjoint.lookup, grads.season)
        count = earlier
    fill_lookup_reverse(M, work.lookup, adjoint.lookup, grads)


@inlined
def _fetch_ahead(data: FieldData, work: Filter, t: int) -> None:
    first, last = t * data.y.shape[1], (t + 1) * data.y.shape[1]
    prefetch(data.y, first, last)
    prefetch(data.maturity, first, last)
    prefetch(data.expiry, first, last)
    prefetch(data.links, LINK_FIELDS * data.first_link[t], LINK_FIELDS * data.first_link[t + 1])
    prefetch(work.tape, work.offsets[t], work.offsets[t + 1])


@inlined
def _advance_reverse(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    count: int,
    adjoint: Adjoint,
    grads: FieldTables,
) -> None:
    m, logs, step, (kept, n) = extent(M), work.logs[t], data.step[t], lengths(M, data, t)
    noise, (move, sums) = field_noise(M, tables, step, logs), _split_of(M, work, t)
    d_move, d_split = _cleared(M, adjoint.splits, adjoint.sums)
    d_distance = d_log_determinant = -0.5 if count else 0.0
    nearest = extent(-1)
    if is_student(tables, data, t):
        student.score_reverse(
            M, tables, move, sums, logs, adjoint.logs, d_move, adjoint.sums, grads
        )
        nearest = _nearest_change(tables, links_of(data, t), data.y.shape[1], sums)
        if nearest >= 0:
            links = links_of(data, t)
            z = cells_of(M, work.lookup, t)[links[nearest, PLACE], 1:]
            sd = front_sd(tables.front, links, nearest, noise)
            student.nearest_error_reverse(M, z, sd, adjoint.sums, d_move)
        d_distance = student.split_reverse(M, move, sums, d_move, adjoint.sums, d_split)
    given = noise, nearest, d_split, d_distance, d_log_determinant
    if n == 2 * m:
        d_noise = _update_reverse(M, tables, data, work, t, m, 2 * m, given, adjoint, grads)
    else:
        d_noise = _update_reverse(M, tables, data, work, t, kept, n, given, adjoint, grads)
    if step >= 0:
        field_noise_reverse(M, tables, step, logs, noise, d_noise, adjoint.logs, grads)


@inlined
def _update_reverse(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    kept: int,
    n: int,
    given: tuple,
    adjoint: Adjoint,
    grads: FieldTables,
) -> Noise:
    """Carry the state's gradient back a date; return that of the field's law."""
    noise, nearest, d_split, d_distance, d_log_determinant = given
    d_state, d_logs, _, d_sums, d_lookup = adjoint
    now, links = moments_at(work.tape, work.offsets[t], n), links_of(data, t)
    chain = _links(M, tables, data, work, t, noise, now, kept)[0]
    d_form, d_mean, d_prior = condition_reverse(
        now, kept, d_state, d_split, d_distance, d_log_determinant, work.scratch
    )
    d_shock, d_level = sum_squares_reverse(
        links, work.lookup, chain, d_form, d_distance, d_log_determinant, d_lookup
    )
    if nearest >= 0:
        row, d_row = chain.values[1 + nearest], chain.weighted[nearest]
        student.nearest_loadings_reverse(
            M, now.prior, row, work.moves[t], d_sums, d_row, d_mean, d_prior
        )
        chain.residuals[1 + nearest, 3] += d_sums[student.NEAREST]
        d_shock += d_sums[student.NEAREST_VARIANCE] * noise.shock
    d_front = 0.0
    if len(tables.front):
        d_front = standardize_reverse(
            tables.front, links, noise, chain, d_log_determinant, grads.front
        )
    d_phi = link_values_reverse(M, links, t, work.lookup, now, kept, noise.phi, chain, d_lookup)
    step, logs = data.step[t], work.logs[t]
    predict_reverse(M, tables, step, logs, kept, now, d_mean, d_prior, d_state, d_logs, grads)
    return Noise(d_phi, d_shock, d_level, d_front)


@inlined
def _cleared(M: Size, d_splits: Array, d_sums: Array) -> tuple[Array, Array]:
    """Zero a date's own gradients, and return the two splits with their shapes as constants."""
    m = len(M)
    both = block(d_splits, 0, 2 + 2 * m, m)
    for i in range(2 + 2 * m):
        for j in range(m):
            both[i, j] = 0.0
    for i in range(student.SUMS):
        d_sums[i] = 0.0
    return block(both, 0, 1 + m, m), block(both, (1 + m) * m, 1 + m, m)
