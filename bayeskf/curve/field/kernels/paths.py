"""One compiled pass for all but the likelihood, so that the filter is compiled only once more.

It takes in the known dates, draws the later ones, and goes back over the states. It does whichever
of these its outputs have room for.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels import predictive
from bayeskf.curve.field.kernels.cells import fill_lookup, read_quotes
from bayeskf.curve.field.kernels.filter import (
    AGAIN,
    ONCE,
    TRIAL,
    Filter,
    advance,
    is_student,
    lengths,
    moments_of,
    new_filter,
)
from bayeskf.curve.field.kernels.predictive import Prediction
from bayeskf.curve.field.kernels.recursion import Recursion
from bayeskf.curve.field.kernels.smoother import go_back, last_law, report
from bayeskf.curve.field.kernels.tables import FieldData, FieldTables
from bayeskf.jit.arrays import empty
from bayeskf.jit.blocks import loops_are_short
from bayeskf.jit.compiler import allocating, draw_of, helper, inlined
from bayeskf.jit.matrices import Array, Size, size

UNWANTED = 2**31  # the slot of a date of which nothing is kept


class Outputs(NamedTuple):
    """Room for the results. Each covers the last dates, and is empty if it is not wanted."""

    quotes: Array = np.zeros((0, 0, 0))  # (paths, dates, N): drawn in place of the data's
    laws: Array = np.zeros((0, 0, 0, 0))  # (paths, dates, 3, sums): see `predictive.marginals`
    states: Array = np.zeros((0, 0, 0))  # (paths, dates, m + places): see `smoother.report`
    logs: Array = np.zeros((0, 0, 0))  # (paths, dates, ...): each date's row of `Filter.logs`
    whitened: Array = np.zeros((0, 0, 0))  # (dates, 3, N): see `predictive.whiten`
    parts: Array = np.zeros((0, 0))  # (dates, student.SUMS)
    means: Array = np.zeros((0, 0, 0))  # (2, T, m + places): filtered and smoothed
    covariances: Array = np.zeros((0, 0, 0, 0))  # (2, T, m, m)
    last: Array = np.zeros((0, 0))  # (1 + m + places, m + places): see `smoother.last_law`


@cache
def field_paths(factors: int, recursion: type[Recursion]) -> Callable:
    """Return the pass for this many factors, over the tables of some draws.

    `FieldLikelihood.batch_paths` describes its arguments. The outputs come as a plain tuple.
    ``defined`` (paths, origins) comes in true, and is made false where the filter breaks down.
    """
    M = size(factors)

    def paths(
        batch: FieldTables,
        data: FieldData,
        origins: Array,
        slots: Array,
        free: bool,
        smoothed: bool,
        weights: Array,
        places: Array,
        rng: np.random.Generator,
        outputs: tuple,
        defined: Array,
    ) -> None:
        loops_are_short()
        out, dates, y = Outputs(*outputs), len(data.y), empty(data.y.shape)
        R, each = recursion(M), len(defined) // len(batch.start)  # type: ignore[call-arg]
        for draw in range(len(batch.start)):
            tables, first = draw_of(batch, draw), draw * each
            (work, law), taken = _start(M, tables, data), 0
            for k in range(len(origins)):
                known, stop = origins[k], min(origins[k] + slots.shape[1], dates)
                for path in range(first, first + each):
                    stretch = _Stretch(taken, known, stop, slots[k], path, path > first, free)
                    reached = _run(R, tables, data, y, work, law, stretch, weights, rng, out)
                    if reached < stop:  # what overflowed must not reach the next path
                        (work, law), taken = _start(M, tables, data), 0
                        for lost in range(path, first + each if reached < known else path + 1):
                            defined[lost, k] = False
                        if reached < known:
                            break
                        continue
                    taken = known
                    if len(out.logs):
                        _copy_last(work.logs[:dates], out.logs[path])
                    if len(out.states):
                        drawn = rng, smoothed, out.states[path], empty((0, 0, 0))
                        go_back(M, tables, data, y, work, places, *drawn)
            if not defined[first, 0]:
                continue
            filtered = M, tables, data, y, work
            _copy_last(work.sums, out.parts)
            if len(out.means):
                _report_filtered(*filtered, places, empty((1, work.longest)), out)
                go_back(*filtered, places, rng, smoothed, out.means[1], out.covariances[1])
            if len(out.last):
                last_law(*filtered, places[len(places) - 1], out.last)

    return paths


class _Stretch(NamedTuple):
    """The dates of one path that the filter has yet to see."""

    first: int
    known: int  # the dates before this one are the data's
    stop: int
    slots: Array  # for each date from ``known`` on, its place in the outputs, counted from the end
    path: int
    repeated: bool  # whether the path before had the same tables
    free: bool


@allocating
def _start(M: Size, tables: FieldTables, data: FieldData) -> tuple[Filter, Prediction]:
    work = new_filter(M, tables, data)
    fill_lookup(M, tables, work.lookup)
    return work, predictive.new_prediction(M, data, work)


@helper
def _run(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    y: Array,
    work: Filter,
    law: Prediction,
    stretch: _Stretch,
    weights: Array,
    rng: np.random.Generator,
    out: Outputs,
) -> int:
    """Take in the data or draws, and write what is wanted; return the first date not taken in.

    The filter is inlined here once, since a call would cost more than a date's arithmetic.
    """
    loops_are_short()
    M, (first, known, stop, slots, path, repeated, free) = R.factors, stretch
    if first:
        read_quotes(M, tables.season, data, y, first - 1, work.lookup)
    for t in range(first, stop):
        left = slots[t - known] if t >= known else UNWANTED
        has_law, whitens = left <= out.laws.shape[1], left <= len(out.whitened)
        kept, same_law = left <= out.quotes.shape[1], repeated and t == known
        drawn = kept or (free and t >= known)
        if drawn or has_law or whitens:
            noise = predictive.prepare(R, tables, data, work, t, law)
            if (has_law and not same_law) or whitens:
                predictive.add_up_covariance(M, tables, data, work, t, noise, law)
            predictive.draw(M, tables, data, work, t, noise, law, rng, drawn)
            for i in range(y.shape[1]):
                y[t, i] = law.mean[i] + law.deviation[i]
        # A normal draw goes through the filter first, which splits it into the two parts.
        turn = TRIAL if drawn and is_student(tables, data, t) else ONCE
        while True:
            for i in range(0 if turn == TRIAL else y.shape[1]):
                if kept:
                    out.quotes[path, -left, i] = y[t, i] if data.maturity[t, i] >= 0 else np.nan
                if not (drawn and free):
                    y[t, i] = data.y[t, i]
            term = advance(R, tables, data, y, work, t, turn)
            if turn != TRIAL or term == -np.inf:
                break
            of_factors, of_errors = _mixing(tables.dof[0], rng), _mixing(tables.dof[1], rng)
            mixing = of_factors if data.first_link[t] else 1.0, of_errors  # the start is normal
            predictive.fatten(M, work, t, law, mixing, y[t])
            turn = AGAIN
        if has_law and same_law:
            _copy_last(out.laws[path - 1, -left], out.laws[path, -left])
        elif has_law:
            predictive.marginals(M, tables, data, work, t, law, weights, out.laws[path, -left])
        if whitens:
            predictive.whiten(M, data, work, t, law, out.whitened[-left])
        if term == -np.inf:
            return t
    return stop


@inlined
def _mixing(dof: float, rng: np.random.Generator) -> float:
    return math.sqrt((dof - 2) / (2 * rng.standard_gamma(dof / 2)))


@helper
def _copy_last(source: Array, out: Array) -> None:
    for row in range(len(out)):
        for j in range(out.shape[1]):
            out[row, j] = source[len(source) - len(out) + row, j]


@helper
def _report_filtered(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    y: Array,
    work: Filter,
    places: Array,
    state: Array,
    out: Outputs,
) -> None:
    for t in range(len(y)):
        now = moments_of(M, data, work, t)
        for i in range(lengths(M, data, t)[0]):
            state[0, i] = now.mean[0, i] + now.shift[0, i]
        report(M, tables, data, y, work, t, state, places[t], out.means[0, t])
        for i in range(len(M)):
            for j in range(len(M)):
                out.covariances[0, t, i, j] = now.posterior[i, j]
