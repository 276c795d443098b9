"""Likelihood of a model with an error field, and its gradient by reversing the recursion.

The variances depend on past innovations, so the smoother's formula for the gradient does not apply.
A date costs O(contracts), and the cube of the number of contracts that it or the last one carries,
or its square if the date is `quiet`.

The record is each date's row of `Variances`, and that of `spreads`.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels import betas, leads, quiet, spreads, student
from bayeskf.curve.field.kernels.cells import (
    SPARE,
    Lookup,
    cells_of,
    fill_lookup,
    fill_lookup_reverse,
    lookup_zeros,
    read_quotes,
    read_quotes_reverse,
)
from bayeskf.curve.field.kernels.links import (
    Links,
    difference,
    difference_reverse,
    front_sd,
    laws_reverse,
    link_at,
    link_buffer,
    link_values,
    link_values_reverse,
    links_in,
    standardize,
    standardize_reverse,
    sum_squares,
    sum_squares_reverse,
)
from bayeskf.curve.field.kernels.prediction import (
    predict,
    predict_reverse,
)
from bayeskf.curve.field.kernels.recursion import Recursion
from bayeskf.curve.field.kernels.tables import (
    DATA_TYPES,
    MATURITY,
    PLACE,
    TABLE_TYPES,
    FieldData,
    FieldTables,
)
from bayeskf.curve.field.kernels.update import (
    Moments,
    State,
    condition_covariance,
    condition_mean,
    condition_reverse,
    moments_at,
    moments_length,
    quadratic_in,
    scratch_length,
    state_at,
    state_length,
    usual_scratch,
)
from bayeskf.curve.field.kernels.variances import (
    BESIDE_FACTORS,
    Noise,
    Variances,
    field_noise,
    field_noise_reverse,
    keep_sds,
    row_length,
    variances_at,
)
from bayeskf.jit import compiler
from bayeskf.jit.arrays import empty_as, zero_integers, zeros, zeros_as, zeros_like_each
from bayeskf.jit.blocks import block, loops_are_short, prefetch
from bayeskf.jit.bundles import bundled
from bayeskf.jit.compiler import allocating, helper, inlined
from bayeskf.jit.matrices import LOG_2PI, Array, Size, extent, matrix, size, vector
from bayeskf.jit.vectors import WIDTH, fma, where

# A date's rounding error is about 1e-16 times trace(Q S). Beyond this its density means nothing.
_STIFFEST = 1e14
# A simulated date is taken in twice: as a TRIAL, which is only split into its two parts, and AGAIN
# with other values, when the covariances are known and its density is not wanted.
ONCE, TRIAL, AGAIN = range(3)
_SUMS, _ONE = size(student.SUMS), size(1)


class Filter(NamedTuple):
    """What a pass over the dates keeps, and the room that it works in."""

    moments: Array  # each date's `Moments` in a row, and after a quiet one's its `State`
    offsets: Array  # (T,): where they begin
    variances: Array  # (T + 1, ...): a row of `Variances` for the step into each date
    moves: Array  # (T, 1 + m, m): delta and Omega
    sums: Array  # (T, student.SUMS)
    lookup: Lookup
    links: Array  # room for a date's `Links`
    spreads: Array  # the record of that name
    leads: Array  # (T + 1, k): a follower's moving betas
    scratch: Array
    longest: int  # of the dates' vectors


class _Date(NamedTuple):
    t: int
    noise: Noise
    quotes: int


@cache
def field_kernel(factors: int, recursion: type[Recursion]) -> compiler.Kernel:
    """Return the kernel for this many factors."""
    M = size(factors)

    def field(given: FieldTables, known: FieldData, gradient: bool) -> tuple:
        loops_are_short()
        tables, data = bundled(given), bundled(known)
        terms, grads = zeros(len(data.y)), zeros_like_each(given)
        work = new_filter(M, tables, data, 0 if gradient else len(data.date))
        begin(M, tables, work)
        R = recursion(M)  # type: ignore[call-arg]
        if _forward(R, tables, data, work, terms) and gradient:
            d_lookup = lookup_zeros(tables, data.y.shape[1] + work.longest)
            d_state = zeros((1 + work.longest, work.longest))
            d_spreads = zeros((1 + (len(tables.betas) > 0), work.spreads.shape[1]))
            d_leads = zeros(work.leads.shape[1])
            _reverse(R, tables, data, work, d_state, d_lookup, d_spreads, d_leads, bundled(grads))
        return terms, grads, (work.variances, work.spreads)

    what = f"the filter for an error field and {factors} factors"
    return compiler.kernel(field, what, TABLE_TYPES, DATA_TYPES)


class Adjoint(NamedTuple):
    """The gradients that the reverse pass carries from date to date, and its room."""

    state: Array  # of the filtered mean, above that of the covariance
    variances: Variances
    sums: Array  # of this date's alone
    lookup: Lookup
    spreads: Array  # of each link's log variance after its date, above any beta's
    leads: Array


@inlined
def lengths(M: Size, data: FieldData, t: int) -> tuple[int, int]:
    """Return the length of the state that a date's quotes update, and of that with the last's."""
    if data.quiet[t]:
        return extent(M), 2 * extent(M)
    kept = len(M) + data.carried[t]
    return kept, kept + len(M) + (data.carried[t - 1] if t else 0)


@inlined
def moments_of(M: Size, data: FieldData, work: Filter, t: int) -> Moments:
    """Return a date's moments."""
    return moments_at(work.moments, work.offsets[t], lengths(M, data, t)[1])


@inlined
def state_of(M: Size, data: FieldData, work: Filter, t: int) -> State:
    """Return a law that begins with that of a date's whole state."""
    offset, n = work.offsets[t], lengths(M, data, t)[1]
    if data.quiet[t]:
        offset, n = offset + moments_length(n), len(M) + data.carried[t]
    return state_at(work.moments, offset, n)


@inlined
def _room(M: Size, data: FieldData, t: int) -> int:
    """Return how many numbers are kept of a date."""
    whole = state_length(len(M) + data.carried[t]) if data.quiet[t] else 0
    return moments_length(lengths(M, data, t)[1]) + whole


@inlined
def _quiet_date(M: Size, data: FieldData, work: Filter, t: int, noise: Noise) -> quiet.Date:
    now, last = moments_of(M, data, work, t), state_of(M, data, work, t - 1)
    return bundled(quiet.Date(t, noise, now, last, work.lookup, work.scratch))


@allocating
def new_filter(M: Size, tables: FieldTables, data: FieldData, first_kept: int) -> Filter:
    """Return room for a filter. Before ``first_kept``, a date's moments replace older ones."""
    m, (dates, contracts), like = len(M), data.maturity.shape, tables.start
    offsets, longest, most = zero_integers(dates), extent(0), extent(0)
    for t in range(dates):
        longest, most = max(longest, lengths(M, data, t)[1]), max(most, _room(M, data, t))
    used = 2 * most if first_kept > 0 else 0
    for t in range(dates):
        offsets[t] = (t & 1) * most if t < first_kept else used
        used += _room(M, data, t) if t >= first_kept else 0
    links = data.links.shape[1] + WIDTH if len(tables.spreads) else 0
    work = Filter(
        empty_as(like, used),
        offsets,
        zeros_as(like, (dates + 1, row_length(m))),
        zeros_as(like, (dates, 1 + m, m)),
        zeros_as(like, (dates, student.SUMS)),
        lookup_zeros(tables, contracts + longest),
        link_buffer(M, like, data, longest),
        zeros_as(like, (spreads.RECORD_ROWS if len(tables.betas) else spreads.BETA, links)),
        zeros_as(like, (dates + 1, data.leads.shape[1] // 2)),
        zeros_as(like, scratch_length(longest)),
        longest,
    )
    return bundled(work)


@helper
def begin(M: Size, tables: FieldTables, work: Filter) -> None:
    """Make a filter ready for the first date under these tables."""
    fill_lookup(M, tables, work.lookup)
    keep_sds(tables, extent(0), variances_at(M, work.variances, extent(0)))


@inlined
def is_student(tables: FieldTables, data: FieldData, t: int) -> bool:
    """Return whether a date has Student shocks.

    The first with quotes has none, unless the recursion is by contract. Then its errors have.
    """
    return len(tables.dof) > 0 and data.first_link[t + (len(tables.spreads) > 0)] > 0


@inlined
def _nearest_change(tables: FieldTables, data: FieldData, t: int) -> int:
    """Return the link whose error drives the front's variance, or -1 if there is none."""
    if len(tables.front):
        for k in range(data.changes[t]):
            if data.links[PLACE, data.first_link[t] + k] < data.y.shape[1]:
                return k
    return -1


@helper
def _forward(
    R: Recursion, tables: FieldTables, data: FieldData, work: Filter, terms: Array
) -> bool:
    loops_are_short()
    for t in range(len(data.date)):
        term = advance(R, tables, data, data.y, work, t, extent(ONCE))
        terms[np.uintp(data.date[t])] += term
        if term == -np.inf:
            return False
    return True


@inlined
def advance(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    y: Array,
    work: Filter,
    t: int,
    turn: int,
) -> float:
    """Take in a date's quotes, which may replace others for it; return their log density."""
    M = R.factors
    m, (kept, n) = extent(M), lengths(M, data, t)
    own, later = variances_at(M, work.variances, t), variances_at(M, work.variances, t + 1)
    count, log_scales = read_quotes(M, tables.season, data, y, t, work.lookup)
    noise = field_noise(tables, data.step[t], own)
    later.marginal[0] = noise.marginal
    date, room, usual = _Date(t, noise, count), work.scratch, usual_scratch(work.scratch, M)
    if n == 2 * m:  # the same code, whose loops unroll when their lengths are constants
        distance, log_determinant = _update(R, tables, data, work, date, turn, m, 2 * m, usual)
    else:
        distance, log_determinant = _update(R, tables, data, work, date, turn, kept, n, room)
    if data.quiet[t]:
        quiet.step(M, data, _quiet_date(M, data, work, t, noise), state_of(M, data, work, t))
    term = -log_scales - 0.5 * log_determinant if count else 0.0
    term = where(math.isfinite(distance + log_determinant), term, -np.inf)
    if turn == TRIAL:
        return term
    if is_student(tables, data, t):
        now, (move, sums) = moments_of(M, data, work, t), _split_of(M, work, t)
        k = _nearest_change(tables, data, t)
        if k >= 0:
            change = link_at(links_in(M, work.links, data, t, n), k)[0]
            student.nearest_error(M, now.prior, change, noise.shock, move, sums)
        opening = data.first_link[t] == 0
        term += student.score(R, tables, opening, move, sums, own.logs, later.logs)
        spreads.react_spreads(R, tables, data, t, work.spreads, sums)
        news = student.news_in(M, move, sums)
        betas.react(R, tables, data, t, work.spreads, news, own, later)
        if len(tables.leading):
            leads.react(M, tables, data, t, news, work.leads, later)
    elif count:
        term -= 0.5 * (count * LOG_2PI + distance)
    keep_sds(tables, t + 1, later)
    return where(math.isfinite(term), term, -np.inf)


@inlined
def _scored_changes(data: FieldData, t: int) -> int:
    return data.chained[t] if data.quiet[t] else data.changes[t]


@inlined
def _split_of(M: Size, work: Filter, t: int) -> tuple[Array, Array]:
    """Return a date's row of ``moves`` and of ``sums``."""
    m = len(M)
    return block(work.moves, t * (1 + m) * m, 1 + m, m), work.sums[t]


@inlined
def _links(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    noise: Noise,
    now: Moments,
    kept: int,
) -> tuple[Links, float]:
    """Return a date's links, and the part of their log variances that differs between them."""
    M = R.factors
    links = links_in(M, work.links, data, t, len(now.prior))
    logs = link_values(M, data, t, work.lookup, now.mean, kept, noise, links)
    if len(tables.front):
        logs += standardize(tables.front, data, t, noise, links)
    difference(links)
    spreads.smooth_rows(R, tables, data, t, work.spreads, links)
    betas.lean_rows(
        R, tables, data, t, variances_at(M, work.variances, t), work.spreads, links, kept
    )
    return links, logs


@inlined
def _update(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    date: _Date,
    turn: int,
    kept: int,
    n: int,
    scratch: Array,
) -> tuple[float, float]:
    """Write a date's moments and split; return e' F^-1 e, and log |F| less that of the scales."""
    M, (t, noise, count) = R.factors, date
    now, form = moments_at(work.moments, work.offsets[t], n), quadratic_in(scratch, n)
    last, of_spreads = state_of(M, data, work, max(t - 1, 0)), 0.0
    if turn == ONCE:  # a simulation has done this in order to draw the date
        predict(R, tables, data, t, variances_at(M, work.variances, t), last, kept, now)
        of_spreads = spreads.link_variances(R, tables, data, t, work.spreads)
        betas.carry(R, data, t, work.spreads)
    links, logs = _links(R, tables, data, work, t, noise, now, kept)
    distance = sum_squares(links, form, scratch, turn != AGAIN)
    listings = count + data.carried[t] - data.changes[t]
    if turn == ONCE:
        logs += _scored_changes(data, t) * math.log(noise.shock) + of_spreads
        logs += listings * math.log(noise.marginal) if listings else 0.0
    if turn != AGAIN:
        stiffness = 0.0
        for i in range(n):
            stiffness = fma(now.prior[i, i], form.square[i, i], stiffness)
        for i in range(len(M), kept):
            form.square[i, i] -= 1.0
        logs += condition_covariance(now, form.square, scratch)
        logs = where(stiffness < _STIFFEST, logs, np.inf)
    distance -= condition_mean(now, form.linear, scratch)
    if is_student(tables, data, t):
        move, sums = _split_of(M, work, t)
        student.split(M, now, form.square, distance if count else 0.0, count, move, sums)
    if turn != TRIAL:
        spreads.leftovers(R, data, t, work.spreads, links, now)
    return distance, logs


@helper
def _reverse(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    d_state: Array,
    d_lookup: Lookup,
    d_spreads: Array,
    d_leads: Array,
    grads: FieldTables,
) -> None:
    loops_are_short()
    M = R.factors
    of_logs = M + BESIDE_FACTORS
    d_variances = Variances(
        vector(of_logs),
        vector(_ONE),
        vector(of_logs),
        vector(M),
        vector(_ONE),
        vector(_ONE),
        vector(_ONE),
    )
    dates, count = len(data.date), extent(0)
    for t in range(dates, -1, -1):
        _fetch_ahead(M, tables, data, work, max(t - 3, 0))
        earlier = read_quotes(M, tables.season, data, data.y, t - 1, work.lookup)[0] if t else 0
        if t < dates:
            adjoint = bundled(
                Adjoint(d_state, d_variances, vector(_SUMS), d_lookup, d_spreads, d_leads)
            )
            _advance_reverse(R, tables, data, work, t, count, adjoint, grads)
            read_quotes_reverse(M, data, t, work.lookup, d_lookup, grads.season)
        count = earlier
    fill_lookup_reverse(M, tables, work.lookup, d_lookup, grads)


@inlined
def _fetch_ahead(M: Size, tables: FieldTables, data: FieldData, work: Filter, t: int) -> None:
    first, last = t * data.y.shape[1], (t + 1) * data.y.shape[1]
    prefetch(data.y, data.date[t] * data.y.shape[1], (data.date[t] + 1) * data.y.shape[1])
    prefetch(data.maturity, first, last)
    prefetch(data.expiry, first, last if len(tables.season) else first)
    for field in range(MATURITY):
        row = field * data.links.shape[1]
        prefetch(data.links, row + data.first_link[t], row + data.first_link[t + 1])
    prefetch(
        work.moments, work.offsets[t], work.offsets[t] + moments_length(lengths(M, data, t)[1])
    )


@inlined
def _advance_reverse(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    t: int,
    count: int,
    adjoint: Adjoint,
    grads: FieldTables,
) -> None:
    M = R.factors
    m, step, (kept, n) = extent(M), data.step[t], lengths(M, data, t)
    own, d_own = variances_at(M, work.variances, t), adjoint.variances
    noise, (move, sums) = field_noise(tables, step, own), _split_of(M, work, t)
    d_move, d_split = (block(matrix(M + _ONE), 0, 1 + m, m), block(matrix(M + _ONE), 0, 1 + m, m))
    d_distance = d_log_determinant = -0.5 if count else 0.0
    nearest = extent(-1)
    if is_student(tables, data, t):
        spreads.react_spreads_reverse(
            R, tables, data, t, work.spreads, sums, adjoint.spreads, adjoint.sums, grads
        )
        news, d_news = student.news_in(M, move, sums), student.news_in(M, d_move, adjoint.sums)
        betas.react_reverse(
            R, tables, data, t, work.spreads, news, own, adjoint.spreads, d_news, d_own, grads
        )
        if len(tables.leading):
            leads.react_reverse(
                M, tables, data, t, news, work.leads, adjoint.leads, d_own.lead[0], d_news, grads
            )
        opening = data.first_link[t] == 0
        student.score_reverse(
            R, tables, opening, move, sums, own.logs, d_own.logs, d_move, adjoint.sums, grads
        )
        nearest = _nearest_change(tables, data, t) if sums[student.DIMENSION + 1] else nearest
        if nearest >= 0:
            link = data.first_link[t] + nearest
            z = cells_of(M, work.lookup, t, SPARE)[data.links[PLACE, link], 1:]
            sd = front_sd(tables.front, data, link, noise)
            student.nearest_error_reverse(M, z, sd, adjoint.sums, d_move)
        d_distance = student.split_reverse(M, move, sums, d_move, adjoint.sums, d_split)
    given = _Date(t, noise, count), nearest, d_split, d_distance, d_log_determinant
    usual, room = usual_scratch(work.scratch, M), work.scratch
    carried, d_phi, d_shock = data.carried[t] * data.quiet[t], 0.0, 0.0
    d_last = quiet.last_gradient(M, room, m + carried)
    if carried:
        date = _quiet_date(M, data, work, t, noise)
        d_phi, d_shock = quiet.step_reverse(M, data, date, adjoint.state, d_last, adjoint.lookup)
    if n == 2 * m:
        d_noise = _update_reverse(R, tables, data, work, given, m, 2 * m, usual, adjoint, grads)
    else:
        d_noise = _update_reverse(R, tables, data, work, given, kept, n, room, adjoint, grads)
    for i in range(len(d_last) if carried else 0):
        for j in range(m + carried):
            adjoint.state[i, j] = d_last[i, j] + (adjoint.state[i, j] if i <= m and j < m else 0.0)
    if step >= 0:
        d_noise = Noise(d_noise.phi + d_phi, d_noise.shock + d_shock, *d_noise[2:])
        field_noise_reverse(tables, step, own, noise, d_noise, d_own, grads)


@inlined
def _update_reverse(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    work: Filter,
    given: tuple,
    kept: int,
    n: int,
    scratch: Array,
    adjoint: Adjoint,
    grads: FieldTables,
) -> Noise:
    """Carry the state's gradient back a date; return that of the field's law."""
    M = R.factors
    (t, noise, count), nearest, d_split, d_distance, d_log_determinant = given
    d_state, d_own, d_sums, d_lookup, d_spreads, _ = adjoint
    now = moments_at(work.moments, work.offsets[t], n)
    links = _links(R, tables, data, work, t, noise, now, kept)[0]
    rows = n if data.quiet[t] else kept  # of the posterior, which have a gradient so far
    whole = spreads.leftovers_reverse(
        R, data, t, work.spreads, links, rows, d_spreads, d_state, scratch
    )
    d_form, d_mean, d_prior = condition_reverse(
        now, n if whole else rows, d_state, d_split, d_distance, d_log_determinant, scratch
    )
    sum_squares_reverse(links, d_form, d_distance)
    spreads.leftover_rows_reverse(R, data, t, links, now)
    own = variances_at(M, work.variances, t)
    betas.lean_rows_reverse(
        R, tables, data, t, own, work.spreads, links, kept, d_spreads, d_mean, d_own, grads
    )
    spreads.smooth_rows_reverse(
        R, data, t, work.spreads, links, d_log_determinant, d_spreads, grads
    )
    of_changes, of_listings = laws_reverse(data, t, noise, links, d_log_determinant, d_lookup)
    d_shock = _scored_changes(data, t) * d_log_determinant - of_changes
    d_marginal = (count + data.carried[t] - data.changes[t]) * d_log_determinant - of_listings
    difference_reverse(links)
    if nearest >= 0:
        change, d_change = link_at(links, nearest)
        student.nearest_change_reverse(
            M, now.prior, change, work.moves[t], d_sums, d_change, d_mean, d_prior
        )
        d_shock += d_sums[student.NEAREST_VARIANCE] * noise.shock
    d_front = 0.0
    if len(tables.front):
        d_front = standardize_reverse(
            tables.front, data, t, noise, links, d_log_determinant, grads.front
        )
    d_phi = link_values_reverse(M, data, t, now.mean, kept, noise.phi, links, d_lookup)
    predict_reverse(R, tables, data, t, own, kept, now, d_mean, d_prior, d_state, d_own, grads)
    return Noise(d_phi, d_shock, d_marginal, d_front)
