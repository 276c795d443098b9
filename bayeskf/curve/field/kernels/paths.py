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
from bayeskf.jit.compiler import allocating, helper
from bayeskf.jit.matrices import Array, Size, size, vector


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
    """Return the pass for this many factors. It returns whether the likelihood is defined.

    Its arguments after the data are the number of paths, how many dates are known, whether the
    paths run on from their own draws or from the data, whether drawn states are smoothed or
    filtered, the weights of the sums whose laws are wanted, the places where the field is wanted,
    a generator, and the `Outputs` as a plain tuple.
    """
    M = size(factors)

    def paths(
        tables: FieldTables,
        data: FieldData,
        count: int,
        known: int,
        free: bool,
        smoothed: bool,
        weights: Array,
        places: Array,
        rng: np.random.Generator,
        outputs: tuple,
    ) -> bool:
        loops_are_short()
        out, (dates, contracts) = Outputs(*outputs), data.y.shape
        work, y = new_filter(M, tables, data), empty((dates, contracts))
        law, state = predictive.new_prediction(M, data, work), empty((1, work.longest))
        fill_lookup(M, tables, work.lookup)
        R, filtered = recursion(M), (M, tables, data, y, work)  # type: ignore[call-arg]
        for path in range(count):
            if path and known:
                read_quotes(M, tables.season, data, y, known - 1, work.lookup)
            for t in range(known if path else 0, dates):
                if t < known:
                    defined = _take(R, tables, data, y, work, t)
                else:
                    arguments = work, law, path, t, free, weights, rng, out
                    defined = _predict(R, tables, data, y, *arguments)
                if not defined:
                    return False
            if len(out.logs):
                _copy_last(work.logs[:dates], out.logs[path])
            if len(out.states):
                go_back(*filtered, places, rng, smoothed, out.states[path], empty((0, 0, 0)))
        _copy_last(work.sums, out.parts)
        if len(out.means):
            _report_filtered(*filtered, places, state, out)
            go_back(*filtered, places, rng, smoothed, out.means[1], out.covariances[1])
        if len(out.last):
            last_law(*filtered, places[len(places) - 1], out.last)
        return True

    return paths


@helper
def _advance(
    R: Recursion, tables: FieldTables, data: FieldData, y: Array, work: Filter, t: int
) -> bool:
    loops_are_short()
    return advance(R, tables, data, y, work, t) > -np.inf


@helper
def _take(
    R: Recursion, tables: FieldTables, data: FieldData, y: Array, work: Filter, t: int
) -> bool:
    """Take in the data's own quotes."""
    for i in range(y.shape[1]):
        y[t, i] = data.y[t, i]
    return _advance(R, tables, data, y, work, t)


@allocating
def _predict(
    R: Recursion,
    tables: FieldTables,
    data: FieldData,
    y: Array,
    work: Filter,
    law: Prediction,
    path: int,
    t: int,
    free: bool,
    weights: Array,
    rng: np.random.Generator,
    out: Outputs,
) -> bool:
    """Write what is wanted of a date's predictive law, and take in a draw or the data."""
    loops_are_short()
    M = R.factors
    noise, left = predictive.prepare(R, tables, data, work, t, law), len(y) - t
    has_law, whitens = left <= out.laws.shape[1], left <= len(out.whitened)
    if has_law or whitens:
        predictive.add_up_covariance(M, tables, data, work, t, noise, law)
    if free or left <= out.quotes.shape[1]:
        for k in range(predictive.normal_count(M, data, t)):
            law.normals[k] = rng.standard_normal()
        predictive.respond(M, tables, data, work, t, noise, law)
        for i in range(y.shape[1]):
            y[t, i] = law.mean[i] + law.deviation[i]
        if is_student(tables, data, t):
            _advance(R, tables, data, y, work, t)
            mixing = vector((0, 0))
            for part in range(2):
                chi_squared = 2 * rng.standard_gamma(tables.dof[part] / 2)
                mixing[part] = math.sqrt((tables.dof[part] - 2) / chi_squared)
            if not data.first_link[t]:  # the start is normal
                mixing[0] = 1.0
            predictive.fatten(M, work, t, law, mixing, y[t])
    for i in range(y.shape[1] if left <= out.quotes.shape[1] else 0):
        out.quotes[path, -left, i] = y[t, i] if data.maturity[t, i] >= 0 else np.nan
    given = R, tables, data, y, work, t
    defined = _advance(*given) if free else _take(*given)
    if has_law:
        predictive.marginals(M, tables, data, work, t, law, weights, out.laws[path, -left])
    if whitens:
        predictive.whiten(M, data, work, t, law, out.whitened[-left])
    return defined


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
