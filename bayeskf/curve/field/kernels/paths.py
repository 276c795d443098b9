"""One compiled pass for all that needs no gradient, which runs four paths at once.

It takes in the known dates, draws the later ones, and goes back over the states. It does whichever
of these its outputs have room for. The filter is the likelihood's own, on arrays of `jit.draws`.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels import predictive
from bayeskf.curve.field.kernels.cells import read_quotes
from bayeskf.curve.field.kernels.checkpoints import READ, WRITE, exchange
from bayeskf.curve.field.kernels.filter import (
    AGAIN,
    ONCE,
    TRIAL,
    Filter,
    advance,
    begin,
    is_student,
    new_filter,
)
from bayeskf.curve.field.kernels.predictive import QuoteLaw
from bayeskf.curve.field.kernels.recursion import Recursion
from bayeskf.curve.field.kernels.smoother import filtered, go_back, last_law, normals_drawn
from bayeskf.curve.field.kernels.spreads import LATER, LATER_BETA
from bayeskf.curve.field.kernels.tables import FieldData, FieldTables
from bayeskf.curve.field.kernels.variances import keep_sds, variances_at
from bayeskf.jit.arrays import empty_as
from bayeskf.jit.blocks import block, loops_are_short
from bayeskf.jit.bundles import bundled
from bayeskf.jit.compiler import allocating, helper, inlined
from bayeskf.jit.draws import pack, room_for_draws, unpack
from bayeskf.jit.lanes import numbers_of
from bayeskf.jit.matrices import Array, Size, extent, size
from bayeskf.jit.normals import standard_normal
from bayeskf.jit.vectors import WIDTH, everywhere, where

UNWANTED = 2**31  # the slot of a date of which nothing is kept


def _unwanted(dimensions: int) -> Array:
    return np.zeros((0,) * (1 + dimensions))


class Outputs(NamedTuple):
    """Room for the results of each path, which cover the last dates. An unwanted one is empty."""

    quotes: Array = _unwanted(2)  # (dates, N): drawn in place of the data's
    laws: Array = _unwanted(3)  # (dates, 3, sums): see `predictive.marginals`
    states: Array = _unwanted(2)  # (dates, m + places): see `smoother.report`
    variances: Array = _unwanted(2)  # (dates, ...): each date's row of `Variances`
    whitened: Array = _unwanted(3)  # (dates, 3, N): see `predictive.whiten`
    parts: Array = _unwanted(2)  # (dates, student.SUMS)
    means: Array = _unwanted(3)  # (2, T, m + places): filtered and smoothed
    covariances: Array = _unwanted(4)  # (2, T, m, m)
    last: Array = _unwanted(2)  # (1 + m + places, m + places): see `smoother.last_law`
    next_variances: Array = _unwanted(1)  # that row for the step after the last date
    next_spreads: Array = _unwanted(1)  # the same step's log variances of the last links
    next_betas: Array = _unwanted(1)  # and their betas
    surprises: Array = _unwanted(1)  # (dates,): those of the `Variances` after each
    checkpoint: Array = _unwanted(1)  # see `checkpoints`
    terms: Array = _unwanted(1)  # (T,): as a `Kernel` gives them
    defined: Array = _unwanted(1)  # (1,): 1, or 0 if the filter broke down; it is always wanted


class Wanted(NamedTuple):
    """What `FieldLikelihood.batch_paths` was asked for."""

    origins: Array
    slots: Array  # for each date from an origin on, its place in the outputs, counted from the end
    free: bool
    smoothed: bool
    weights: Array
    places: Array
    level_shifts: Array  # (paths, steps), or empty
    resumed: int  # after how many dates the filter begins
    checkpoint: int  # and after how many that output is written


class Earlier(NamedTuple):
    """What an earlier pass wrote, for each draw."""

    checkpoint: Array


@cache
def field_paths(factors: int, recursion: type[Recursion]) -> Callable:
    """Return the pass for this many factors, over the tables of some draws.

    The outputs have a row for each path and origin. Four draws run together, or four paths of a
    single one.
    """
    M = size(factors)

    def paths(
        batch: FieldTables,
        known: FieldData,
        asked: Wanted,
        earlier: Earlier,
        rng: np.random.Generator,
        outputs: Outputs,
    ) -> None:
        loops_are_short()
        tables, out = bundled(room_for_draws(batch)), bundled(room_for_draws(outputs))
        data, wanted, origins = bundled(known), bundled(asked), asked.origins
        R, dates, draws = recursion(M), len(data.y), len(batch.start)  # type: ignore[call-arg]
        each = len(outputs.defined) // (draws * len(origins))
        first_kept = origins[0] - 1 if each * len(origins) > 1 else dates
        first_kept = 0 if len(out.means) else min(first_kept, dates - len(out.states))
        first_kept = min(first_kept, wanted.checkpoint - 1) if wanted.checkpoint else first_kept
        (work, law), resumed = _start(M, tables, data, first_kept), room_for_draws(earlier)
        y = empty_as(tables.start, data.y.shape)
        noise = empty_as(y, data.first_link[dates] + 2 * (work.longest + 1) * dates)
        together, apart = (WIDTH, each) if draws > 1 else (1, 1)
        for draw in range(0, draws, together):
            stop, taken = min(draw + together, draws), extent(0)
            pack(batch, _rows(draw, stop - draw, 1), tables)
            pack(earlier, _rows(draw, stop - draw, 1), resumed)
            for k in range(len(origins)):
                for turn in range(0, each, WIDTH // together):
                    if not taken:
                        begin(M, tables, work)
                        taken = _resume(M, data, y, work, wanted.resumed, resumed.checkpoint)
                    path = draw * each + turn
                    count = stop - draw if draws > 1 else min(WIDTH, each - turn)
                    if len(wanted.level_shifts):
                        rows = _rows(path, count, apart)
                        _shift(M, tables, work, wanted.level_shifts, rows, origins[k])
                    used = _draw_noise(M, tables, data, wanted, origins[k], out, count, rng, noise)
                    _run(R, tables, data, y, work, law, wanted, taken, origins[k], noise, out)
                    _finish(M, tables, data, y, work, wanted, noise[used:], out)
                    rows = _rows(path * len(origins) + k, count, apart * len(origins))
                    unpack(outputs, rows, out)
                    taken = origins[k]
                    if not everywhere(out.defined[0]):  # what overflowed must not reach the next
                        (work, law), taken = _start(M, tables, data, first_kept), extent(0)

    return paths


@inlined
def _rows(row: int, count: int, step: int) -> tuple[int, int, int, int]:
    """Return the rows of four draws or paths. The last is repeated if there are fewer."""
    last = row + (count - 1) * step
    return row, min(row + step, last), min(row + 2 * step, last), min(row + 3 * step, last)


@helper
def _shift(
    M: Size, tables: FieldTables, work: Filter, shifts: Array, rows: tuple, known: int
) -> None:
    """Give each path its own ``level_shift`` from the step into date ``known`` on."""
    numbers = numbers_of(tables.level_shift)
    for path in range(WIDTH):
        for j in range(shifts.shape[1]):
            numbers[known + j, path] = shifts[rows[path], j]
    keep_sds(tables, known, variances_at(M, work.variances, known))


@helper
def _resume(M: Size, data: FieldData, y: Array, work: Filter, dates: int, row: Array) -> int:
    """Make a filter as if it had taken in so many dates, and return that number."""
    if dates:
        exchange(M, data, work, dates, row, extent(READ))
        for i in range(y.shape[1]):
            y[dates - 1, i] = data.y[dates - 1, i]
    return dates


@allocating
def _start(
    M: Size, tables: FieldTables, data: FieldData, first_kept: int
) -> tuple[Filter, QuoteLaw]:
    work = new_filter(M, tables, data, first_kept)
    return work, bundled(predictive.new_law(M, data, work))


@helper
def _draw_noise(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    wanted: Wanted,
    known: int,
    out: Outputs,
    count: int,
    rng: np.random.Generator,
    noise: Array,
) -> int:
    """Write some paths' random numbers; return how many come before those of their states.

    They are drawn path after path, so that each is the path that it would be alone.
    """
    loops_are_short()
    numbers, dof, dates = numbers_of(noise), numbers_of(tables.dof), len(data.y)
    used = k = extent(0)
    for path in range(count):
        k = extent(0)
        for t in range(known, min(known + len(wanted.slots), dates)):
            if wanted.free or wanted.slots[t - known] <= len(out.quotes):
                for _ in range(predictive.normal_count(M, data, t)):
                    numbers[k, path], k = standard_normal(rng), k + 1
                for part in range(2 if is_student(tables, data, t) else 0):
                    numbers[k, path], k = _mixing(dof[part, path], rng), k + 1
        used = k
        for t in range(dates - len(out.states), dates):
            for _ in range(normals_drawn(M, data, t, wanted.smoothed)):
                numbers[k, path], k = standard_normal(rng), k + 1
    for path in range(count, WIDTH):
        for j in range(k):
            numbers[j, path] = numbers[j, count - 1]
    return used


@inlined
def _mixing(dof: float, rng: np.random.Generator) -> float:
    """Return the sd that makes a normal shock Student, with the same variance."""
    return math.sqrt((dof - 2) / (2 * rng.standard_gamma(dof / 2)))


@helper
def _run(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    y: Array,
    work: Filter,
    law: QuoteLaw,
    wanted: Wanted,
    first: int,
    known: int,
    noise: Array,
    out: Outputs,
) -> None:
    """Take in the data from ``first`` on, and draws from ``known`` on; write what is wanted.

    The filter is inlined here once, since a call would cost more than a date's arithmetic.
    """
    loops_are_short()
    M, slots, free, weights, used = R.factors, wanted.slots, wanted.free, wanted.weights, extent(0)
    out.defined[0] = 1.0
    if first:
        read_quotes(M, tables.season, data, y, first - 1, work.lookup)
    for t in range(first, min(known + len(slots), len(y))):
        left = slots[t - known] if t >= known else UNWANTED
        kept, whitens = left <= len(out.quotes), left <= len(out.whitened)
        # If the last paths began here too, the outputs still hold this date's law.
        has_law = left <= len(out.laws) and not 0 < first == known == t
        drawn = kept or (free and t >= known)
        if drawn or has_law or whitens:
            field = predictive.prepare(R, tables, data, work, t, law)
            normals = noise[used : used + predictive.normal_count(M, data, t) * drawn]
            predictive.draw(M, tables, data, work, t, field, law, normals, has_law or whitens)
            used += len(normals)
            for i in range(y.shape[1]):
                y[t, i] = law.mean[i] + law.deviation[i]
        # A normal draw goes through the filter first, which splits it into the two parts.
        turn = TRIAL if drawn and is_student(tables, data, t) else ONCE
        while True:
            for i in range(0 if turn == TRIAL else y.shape[1]):
                if kept:
                    out.quotes[-left, i] = y[t, i] if data.maturity[t, i] >= 0 else np.nan
                if not (drawn and free):
                    y[t, i] = data.y[t, i]
            term = advance(R, tables, data, y, work, t, turn)
            if len(out.terms):
                out.terms[t] = where(out.defined[0], term, 0.0)
            out.defined[0] *= math.isfinite(term)
            if turn != TRIAL:
                break
            of_factors = noise[used] if data.first_link[t] else 1.0  # the start is normal
            predictive.fatten(M, work, t, law, of_factors, noise[used + 1], y[t])
            turn, used = AGAIN, used + 2
        if has_law:
            predictive.marginals(M, tables, data, work, t, law, weights, out.laws[-left])
        if whitens:
            predictive.whiten(M, data, work, t, law, out.whitened[-left])


@allocating
def _finish(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    y: Array,
    work: Filter,
    wanted: Wanted,
    normals: Array,
    out: Outputs,
) -> None:
    """Write what is wanted of the filter once it has seen the last date."""
    places, smoothed, dates = wanted.places, wanted.smoothed, len(y)
    _copy_last(work.variances, dates * work.variances.shape[1], out.variances)
    _copy_last(work.variances, work.variances.size, out.next_variances)
    _copy_last(work.sums, work.sums.size, out.parts)
    width, stop = work.spreads.shape[1], data.first_link[dates]
    _copy_last(work.spreads, LATER * width + stop, out.next_spreads)
    _copy_last(work.spreads, LATER_BETA * width + stop, out.next_betas)
    for k in range(len(out.surprises)):
        out.surprises[-1 - k] = variances_at(M, work.variances, dates - k).surprise[0]
    if wanted.checkpoint:
        exchange(M, data, work, wanted.checkpoint, out.checkpoint, extent(WRITE))
    if len(out.states):
        go_back(M, tables, data, y, work, places, normals, smoothed, out.states, out.laws[:0])
    if len(out.means):
        filtered(M, tables, data, y, work, places, out.means[0], out.covariances[0])
        go_back(
            M, tables, data, y, work, places, normals, smoothed, out.means[1], out.covariances[1]
        )
    if len(out.last):
        last_law(M, tables, data, y, work, places[len(places) - 1], out.last)


@inlined
def _copy_last(source: Array, stop: int, out: Array) -> None:
    """Fill an array with the entries of another that come before entry ``stop``, in C order."""
    given, flat = block(source, stop - out.size, 1, out.size), block(out, 0, 1, out.size)
    for j in range(out.size):
        flat[0, j] = given[0, j]
