"""Run the variances of Student shocks forward with no quotes.

A date's two parts are spherical, so the laws of their surprises do not depend on the curve. Each
part's shock is normal given its mixing variable, (dof - 2) / chi-squared.
"""

import math
from typing import Any, NamedTuple

from bayeskf.curve.field.kernels.tables import FIELD, FRONT, LEVEL
from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import draw_of, helper, inlined
from bayeskf.jit.matrices import Array

# A step's noise: each mixing variable's normal score; the nearest error's square, and the sum of
# the other errors' squares; and then a standard normal for each factor.
FACTOR_SCORE, ERROR_SCORE, NEAREST, OTHERS, MOVES = range(5)
WIDEST_SCORE = 7.0


class Recursion(NamedTuple):
    """Each has a leading axis of draws."""

    start: Any  # (m + 2,): the log variances of the step after the last date
    feedback: Any  # as in `FieldTables`
    dof: Any  # (2,)
    mixing: Any  # (2, scores): the roots of the mixing variables, at evenly spaced normal scores
    directions: Any  # (m, m): a root of the correlations of the factors' moves


def multiplier_paths(laws: Recursion, quotes: int, noise: Array, out: Array) -> None:
    """Write the relative sds (paths, steps, m + 2), for one draw a path or one for them all."""
    logs = zeros(out.shape[2])
    for path in range(len(out)):
        _run(draw_of(laws, min(path, len(laws.start) - 1)), quotes, noise[path], logs, out[path])


def path_integrals(laws: Recursion, quotes: int, noise: Array, parts: Array, out: Array) -> None:
    """Write each draw's sums (draws, paths, entries) on the same paths.

    ``parts`` (draws, entries, steps, m + 2, m + 2) holds what each step and pair of sources adds
    at multipliers of one. The factors are independent of the field.
    """
    entries, steps, sources = parts.shape[1:4]
    m, logs, sds = sources - LEVEL, zeros(sources), zeros((steps, sources))
    for draw in range(len(out)):
        law = draw_of(laws, draw)
        for path in range(len(noise)):
            _run(law, quotes, noise[path], logs, sds)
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
def _run(law: Recursion, quotes: int, noise: Array, logs: Array, sds: Array) -> None:
    """Write one path, on which every date has this many quotes."""
    m, moving = len(law.directions), law.feedback.shape[1]
    rest = quotes - m
    for j in range(len(logs)):
        logs[j] = law.start[j]
    for t in range(len(sds)):
        of_factors = _mixing(law.mixing, 0, noise[t, FACTOR_SCORE])
        of_errors = _mixing(law.mixing, 1, noise[t, ERROR_SCORE]) if rest > 0 else of_factors
        distance = 0.0
        for j in range(m):
            sds[t, j] = of_factors * math.exp(0.5 * logs[j]) if moving else of_factors
            distance += noise[t, MOVES + j] ** 2
        field = of_errors * math.exp(0.5 * logs[m + FIELD]) if moving else of_errors
        sds[t, m + FIELD] = field
        sds[t, m + FRONT] = field * math.exp(0.5 * logs[m + FRONT]) if moving > m + FRONT else field
        if not moving:
            continue
        weight = of_factors**2 * (law.dof[0] + m) / (law.dof[0] - 2 + of_factors**2 * distance)
        for j in range(m):
            move = 0.0
            for k in range(m):
                move += law.directions[j, k] * noise[t, MOVES + k]
            drive = weight * move**2 - 1 if rest >= 0 else 0.0
            logs[j] = law.feedback[1, j] * logs[j] + law.feedback[0, j] * drive
        distance = noise[t, NEAREST] + noise[t, OTHERS]
        weight = of_errors**2 * (law.dof[1] + rest) / (law.dof[1] - 2 + of_errors**2 * distance)
        for j in range(m, moving):
            drive = 0.0
            if rest > 0:
                usual = weight * distance / rest
                drive = usual - 1 if j == m + FIELD else weight * noise[t, NEAREST] - usual
            logs[j] = law.feedback[1, j] * logs[j] + law.feedback[0, j] * drive
