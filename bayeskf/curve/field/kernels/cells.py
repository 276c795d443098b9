"""The tables and a date's quotes in the form that links read, each beside its reverse.

Given the factors, a quote fixes its contract's u: it is b - z x, for b = (y - d - season) / s and
z = Z / s. A cell holds b and z. Cells and kinds of link are laid out for `lanes.gather`.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels.tables import (
    BEYOND,
    CHANGE,
    KIND,
    NEW,
    POWERS,
    ROLES,
    FieldData,
    FieldTables,
)
from bayeskf.jit.arrays import zeros_as
from bayeskf.jit.blocks import block, padded, viewing
from bayeskf.jit.compiler import allocating, helper, inlined
from bayeskf.jit.matrices import Array, Size
from bayeskf.jit.vectors import fma

# A kind's r; its power over 1 - r^2, for a change or else for a listing; and power log(1 - r^2).
CORRELATION, OF_CHANGE, OF_LISTING, LOG_VARIANCE = range(4)
SPARE = 4  # rows of zeros that come first


class Lookup(NamedTuple):
    """The tables and two dates' cells, or the gradients of these."""

    curve: Array  # (maturities, 3 + m): d, Z / s, 1 / s and log s
    kinds: Array  # (SPARE + kinds, 4)
    cells: Array  # (2, SPARE + places, padded 1 + m), for even and for odd dates


@allocating
def lookup_zeros(tables: FieldTables, places: int) -> Lookup:
    """Return zeros in the shapes of a lookup."""
    m, like = tables.start.shape[1], tables.start
    return Lookup(
        zeros_as(like, (len(tables.scale), 3 + m)),
        zeros_as(like, (SPARE + ROLES * (1 + tables.correlation.shape[1]), 4)),
        zeros_as(like, (2, SPARE + places, padded(1 + m))),
    )


@helper
def fill_lookup(M: Size, tables: FieldTables, lookup: Lookup) -> None:
    """Write the tables into the lookup."""
    m, (curve, kinds, _) = len(M), lookup
    for k in range(len(curve)):
        inverse = 1.0 / tables.scale[k]
        curve[k, 0], curve[k, 1 + m] = tables.curve[0, k], inverse
        curve[k, 2 + m] = math.log(tables.scale[k])
        for j in range(m):
            curve[k, 1 + j] = tables.curve[1 + j, k] * inverse
    for gap in range(-1, tables.correlation.shape[1]):
        r, rest = (tables.correlation[0, gap], tables.correlation[1, gap]) if gap >= 0 else (0, 1.0)
        inverse, log = 1 / rest, math.log(rest)
        for role in range(ROLES):
            kind = kinds[SPARE + ROLES * (gap + 1) + role]
            kind[CORRELATION], kind[LOG_VARIANCE] = r, POWERS[role] * log
            kind[OF_CHANGE if role >= CHANGE else OF_LISTING] = POWERS[role] * inverse


@helper
def fill_lookup_reverse(
    M: Size, tables: FieldTables, lookup: Lookup, d_lookup: Lookup, grads: FieldTables
) -> None:
    """Write the gradients of the tables. That of 1 / s has been added to that of its log."""
    m = len(M)
    for k in range(len(lookup.curve)):
        inverse, d_log_scale = lookup.curve[k, 1 + m], d_lookup.curve[k, 2 + m]
        grads.curve[0, k] = d_lookup.curve[k, 0]
        for j in range(m):
            grads.curve[1 + j, k] = d_lookup.curve[k, 1 + j] * inverse
            d_log_scale -= d_lookup.curve[k, 1 + j] * lookup.curve[k, 1 + j]
        grads.scale[k] = d_log_scale * inverse
    for k in range(ROLES, len(lookup.kinds) - SPARE):
        gap, d_kind = k // ROLES - 1, d_lookup.kinds[SPARE + k]
        d_log = POWERS[k % ROLES] * d_kind[LOG_VARIANCE]
        for column in range(OF_CHANGE, OF_LISTING + 1):
            d_log -= d_kind[column] * lookup.kinds[SPARE + k, column]
        grads.correlation[0, gap] += d_kind[CORRELATION]
        grads.correlation[1, gap] += d_log / tables.correlation[1, gap]


@inlined
def neighbour_kinds(links: Array, k: int, stop: int) -> tuple[int, int]:
    """Return the rows of ``kinds`` of a new link and of its right neighbour's, or a spare 0."""
    kind = links[KIND, k]
    beyond = k + 1 < stop and links[KIND, k + 1] % ROLES == kind % ROLES + BEYOND - NEW
    return SPARE + kind, SPARE + links[KIND, k + 1] if beyond else 0


@inlined
def neighbour_weights(kinds: Array, own: int, right: int, of: int) -> tuple[float, float, float]:
    """Return those of a value on its left and right neighbours', and its own relative variance."""
    pull = kinds[right, of] * kinds[right, CORRELATION]
    rest = 1 / fma(pull, kinds[right, CORRELATION], kinds[own, of])
    return kinds[own, of] * kinds[own, CORRELATION] * rest, pull * rest, rest


@viewing
def cells_of(M: Size, lookup: Lookup, t: int, skipped: int) -> Array:
    """Return a date's cells but for the first rows, with a width that the compiler knows."""
    rows, width = lookup.cells.shape[1], padded(1 + len(M))
    return block(lookup.cells, ((t & 1) * rows + skipped) * width, rows - skipped, width)


@inlined
def read_quotes(
    M: Size, season: Array, data: FieldData, y: Array, t: int, lookup: Lookup
) -> tuple[int, float]:
    """Write a date's cells; return how many are quoted, and the sum of their log s."""
    m, cells, curve = len(M), cells_of(M, lookup, t, SPARE), block(lookup.curve, 0, 0, 3 + len(M))
    quotes, maturity, expiry = y[np.uintp(data.date[t])], data.maturity[t], data.expiry[t]
    count, logs = 0, 0.0
    for i in range(len(quotes)):
        if maturity[i] >= 0:
            k = np.uintp(maturity[i])
            target = quotes[i] - curve[k, 0]
            if len(season):
                target -= season[np.uintp(expiry[i])]
            count, logs = count + 1, logs + curve[k, 2 + m]
            cells[i, 0] = target * curve[k, 1 + m]
            for j in range(m):
                cells[i, 1 + j] = curve[k, 1 + j]
    return count, logs


@inlined
def read_quotes_reverse(
    M: Size, data: FieldData, t: int, lookup: Lookup, d_lookup: Lookup, d_season: Array
) -> None:
    """Move the gradients of a date's cells, and of minus their log s, to the tables."""
    m, cells, d_cells = len(M), cells_of(M, lookup, t, SPARE), cells_of(M, d_lookup, t, SPARE)
    curve, d_curve = block(lookup.curve, 0, 0, 3 + m), block(d_lookup.curve, 0, 0, 3 + m)
    maturity, expiry = data.maturity[t], data.expiry[t]
    for i in range(len(maturity)):
        if maturity[i] >= 0:
            k, d_b = np.uintp(maturity[i]), d_cells[i, 0]
            d_target = d_b * curve[k, 1 + m]
            d_curve[k, 2 + m] -= fma(d_b, cells[i, 0], 1.0)
            d_curve[k, 0] -= d_target
            for j in range(m):
                d_curve[k, 1 + j] += d_cells[i, 1 + j]
            if len(d_season):
                d_season[np.uintp(expiry[i])] -= d_target
            for j in range(d_cells.shape[1]):
                d_cells[i, j] = 0.0


@inlined
def field_value(
    M: Size, data: FieldData, lookup: Lookup, t: int, place: int, state: Array, intercept: float
) -> float:
    """Return a date's u at a place, given its state, with this multiple of the constant b."""
    cells, contracts = cells_of(M, lookup, t, SPARE), data.y.shape[1]
    if place >= contracts:
        return state[len(M) + place - contracts]
    value = intercept * cells[place, 0]
    for j in range(len(M)):
        value = fma(-cells[place, 1 + j], state[j], value)
    return value
