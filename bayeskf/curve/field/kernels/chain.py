"""A date's links as a quadratic form in its state and the last date's, and the reverse of that.

Given the factors, a quote fixes its contract's u: it is b - z x, for b = (y - d - season) / s and
z = Z / s. So each link's value is a residual, less loadings times the state's deviation.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels.tables import (
    BEFORE,
    CHANGE,
    GAP,
    LINK_FIELDS,
    MATURITY,
    PLACE,
    ROLE,
    FieldData,
    FieldTables,
)
from bayeskf.curve.field.kernels.update import Moments, Quadratic
from bayeskf.jit.arrays import empty, zeros
from bayeskf.jit.blocks import block, clear, cross_product, multiply, viewing
from bayeskf.jit.compiler import allocating, helper, inlined
from bayeskf.jit.lanes import WIDTH, fused, read, total, write, zero_lanes
from bayeskf.jit.matrices import Array, Size, fma


class Lookup(NamedTuple):
    """The tables as the links read them, and two dates' quotes; or the gradients of these."""

    curve: Array  # (maturities, 3 + m): d, Z / s, 1 / s and log s
    correlation: Array  # (1 + gaps, 3): r, log(1 - r^2) and 1 / (1 - r^2)
    cells: Array  # (2, N, 1 + m): b and z, on even and on odd dates


class Chain(NamedTuple):
    """A date's links. ``values`` and ``residuals`` have a first row of zeros before them."""

    values: Array  # (1 + links, width): the loadings of each link's own value
    rows: Array  # (links, width): the same less r times the link before
    weighted: Array  # (links, width): times its precision; in reverse, the gradient of values
    residuals: Array  # (1 + links, 4): of the value, of the row, its precision, and a spare


class Noise(NamedTuple):
    """The field's law over one step."""

    phi: float
    shock: float  # the variance of a change
    level: float  # the variance of a level
    front: float  # the sd of the front's shocks over the others', less one


@allocating
def lookup_zeros(tables: FieldTables, contracts: int) -> Lookup:
    """Return zeros in the shapes of a lookup."""
    m = tables.start.shape[1]
    return Lookup(
        zeros((len(tables.scale), 3 + m)),
        zeros((1 + tables.correlation.shape[1], 3)),
        zeros((2, contracts, 1 + m)),
    )


@allocating
def chain_buffer(data: FieldData, width: int) -> Array:
    """Return room for any date's chain."""
    most = 0
    for t in range(len(data.step)):
        most = max(most, data.first_link[t + 1] - data.first_link[t])
    return empty((1 + most) * (3 * width + 4))


@inlined
def chain_in(buffer: Array, data: FieldData, t: int, width: int) -> Chain:
    """Return a date's chain, cut from the buffer."""
    n = np.intp(data.first_link[t + 1] - data.first_link[t])
    return Chain(
        block(buffer, 0, 1 + n, width),
        block(buffer, (1 + n) * width, n, width),
        block(buffer, 2 * (1 + n) * width, n, width),
        block(buffer, 3 * (1 + n) * width, 1 + n, 4),
    )


@helper
def fill_lookup(M: Size, tables: FieldTables, lookup: Lookup) -> None:
    """Write the tables into the lookup."""
    m, (curve, correlation, _) = len(M), lookup
    for k in range(len(curve)):
        inverse = 1.0 / tables.scale[k]
        curve[k, 0], curve[k, 1 + m] = tables.curve[0, k], inverse
        curve[k, 2 + m] = math.log(tables.scale[k])
        for j in range(m):
            curve[k, 1 + j] = tables.curve[1 + j, k] * inverse
    correlation[0, 2] = 1.0
    for k in range(len(correlation) - 1):
        correlation[1 + k, 0], rest = tables.correlation[0, k], tables.correlation[1, k]
        correlation[1 + k, 1], correlation[1 + k, 2] = math.log(rest), 1.0 / rest


@helper
def fill_lookup_reverse(M: Size, lookup: Lookup, d_lookup: Lookup, grads: FieldTables) -> None:
    """Write the gradients of the tables. Those of 1 / s and 1 / (1 - r^2) are in their logs'."""
    m = len(M)
    for k in range(len(lookup.curve)):
        inverse, d_log_scale = lookup.curve[k, 1 + m], d_lookup.curve[k, 2 + m]
        grads.curve[0, k] = d_lookup.curve[k, 0]
        for j in range(m):
            grads.curve[1 + j, k] = d_lookup.curve[k, 1 + j] * inverse
            d_log_scale -= d_lookup.curve[k, 1 + j] * lookup.curve[k, 1 + j]
        grads.scale[k] = d_log_scale * inverse
    for k in range(len(lookup.correlation) - 1):
        grads.correlation[0, k] = d_lookup.correlation[1 + k, 0]
        grads.correlation[1, k] = d_lookup.correlation[1 + k, 1] * lookup.correlation[1 + k, 2]


@viewing
def cells_of(M: Size, lookup: Lookup, t: int) -> Array:
    """Return a date's cells. Like the views below, it has a width that the compiler knows."""
    contracts = lookup.cells.shape[1]
    return block(lookup.cells, (t & 1) * contracts * (1 + len(M)), contracts, 1 + len(M))


@viewing
def links_of(data: FieldData, t: int) -> Array:
    """Return a date's links."""
    first = np.intp(data.first_link[t])
    return block(data.links, LINK_FIELDS * first, data.first_link[t + 1] - first, LINK_FIELDS)


@inlined
def read_quotes(
    M: Size, season: Array, data: FieldData, y: Array, t: int, lookup: Lookup
) -> tuple[int, float]:
    """Write a date's cells; return how many are quoted, and the sum of their log s."""
    m, cells = len(M), cells_of(M, lookup, t)
    curve, quotes, maturity, expiry = (
        block(lookup.curve, 0, 0, 3 + m),
        y[t],
        data.maturity[t],
        data.expiry[t],
    )
    count, logs = 0, 0.0
    for i in range(len(cells)):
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
    m, cells, d_cells = len(M), cells_of(M, lookup, t), cells_of(M, d_lookup, t)
    curve, d_curve = block(lookup.curve, 0, 0, 3 + m), block(d_lookup.curve, 0, 0, 3 + m)
    maturity, expiry = data.maturity[t], data.expiry[t]
    for i in range(len(cells)):
        if maturity[i] >= 0:
            k, d_b = np.uintp(maturity[i]), d_cells[i, 0]
            d_target = d_b * curve[k, 1 + m]
            d_curve[k, 2 + m] -= fma(d_b, cells[i, 0], 1.0)
            d_curve[k, 0] -= d_target
            for j in range(m):
                d_curve[k, 1 + j] += d_cells[i, 1 + j]
            if len(d_season):
                d_season[np.uintp(expiry[i])] -= d_target
            for j in range(1 + m):
                d_cells[i, j] = 0.0


@inlined
def field_value(
    M: Size, cells: Array, place: int, state: Array, first: int, intercept: float
) -> float:
    """Return a u at the state that begins at ``first``, with this multiple of its constant b."""
    if place >= len(cells):
        return state[0, np.uintp(first + len(M) + place - len(cells))]
    value = intercept * cells[np.uintp(place), 0]
    for j in range(len(M)):
        value = fma(-cells[np.uintp(place), 1 + j], state[0, np.uintp(first + j)], value)
    return value


@inlined
def _value(
    M: Size, cells: Array, place: int, mean: Array, first: int, scale: float, out: Array
) -> float:
    """Write scale times the loadings of a u on the state at ``first``; return its value there."""
    if len(out) > 2 * len(M) and place >= len(cells):
        carried = np.uintp(first + len(M) + place - len(cells))
        out[carried] = -scale
        return mean[0, carried]
    value = cells[np.uintp(place), 0]
    for j in range(len(M)):
        z = cells[np.uintp(place), 1 + j]
        value, out[np.uintp(first + j)] = fma(-z, mean[0, np.uintp(first + j)], value), scale * z
    return value


@inlined
def _value_reverse(
    M: Size,
    cells: Array,
    place: int,
    mean: Array,
    first: int,
    scale: float,
    d_out: Array,
    d_residual: float,
    d_cells: Array,
) -> float:
    """Add to the cell's gradient; return that of the scale, which multiplies the value too."""
    if len(d_out) > 2 * len(M) and place >= len(cells):
        carried = np.uintp(first + len(M) + place - len(cells))
        return d_residual * mean[0, carried] - d_out[carried]
    i = np.uintp(place)
    d_scale = d_residual * cells[i, 0]
    d_cells[i, 0] = fma(scale, d_residual, d_cells[i, 0])
    for j in range(len(M)):
        d_z = fma(-d_residual, mean[0, np.uintp(first + j)], d_out[np.uintp(first + j)])
        d_scale = fma(d_z, cells[i, 1 + j], d_scale)
        d_cells[i, 1 + j] = fma(scale, d_z, d_cells[i, 1 + j])
    return d_scale


@inlined
def link_values(
    M: Size, links: Array, t: int, lookup: Lookup, now: Moments, kept: int, phi: float, chain: Chain
) -> None:
    """Write each link's level or change. The last date's state begins at ``kept``."""
    today, yesterday, n = cells_of(M, lookup, t), cells_of(M, lookup, t + 1), len(now.prior)
    values, residuals, zero = chain.values, chain.residuals, np.intp(0)
    clear(values)
    residuals[0, 0] = 0.0
    for k in range(len(links)):
        row = block(values, (1 + k) * values.shape[1], 1, n)[0]
        value = _value(M, today, links[k, PLACE], now.mean, zero, 1.0, row)
        if links[k, ROLE] == CHANGE:
            before = _value(M, yesterday, links[k, BEFORE], now.mean, kept, -phi, row)
            value = fma(-phi, before, value)
        residuals[1 + k, 0] = value


@inlined
def link_values_reverse(
    M: Size,
    links: Array,
    t: int,
    lookup: Lookup,
    now: Moments,
    kept: int,
    phi: float,
    chain: Chain,
    d_lookup: Lookup,
) -> float:
    """Add to the gradients of two dates' cells; return that of phi."""
    today, yesterday, n = cells_of(M, lookup, t), cells_of(M, lookup, t + 1), len(now.prior)
    d_today, d_yesterday = cells_of(M, d_lookup, t), cells_of(M, d_lookup, t + 1)
    d_phi, zero = 0.0, np.intp(0)
    for k in range(len(links)):
        d_row = block(chain.weighted, k * chain.weighted.shape[1], 1, n)[0]
        d_value = chain.residuals[1 + k, 3]
        _value_reverse(M, today, links[k, PLACE], now.mean, zero, 1.0, d_row, d_value, d_today)
        if links[k, ROLE] == CHANGE:
            d_phi -= _value_reverse(
                M, yesterday, links[k, BEFORE], now.mean, kept, -phi, d_row, d_value, d_yesterday
            )
    return d_phi


@inlined
def front_sd(front: Array, links: Array, k: int, noise: Noise) -> float:
    """Return by how much the front's own variance stretches a change."""
    return fma(front[np.uintp(links[k, MATURITY])], noise.front, 1.0) if len(front) else 1.0


@helper
def standardize(front: Array, links: Array, noise: Noise, chain: Chain) -> float:
    """Divide each change by its `front_sd`; return the sum of the logs of their squares."""
    logs, product = 0.0, 1.0
    for k in range(len(links)):
        if links[k, ROLE] == CHANGE:
            sd = front_sd(front, links, k, noise)
            product, inverse = product * sd, 1.0 / sd
            if not 1e-100 < product < 1e100:
                logs, product = logs + math.log(product), 1.0
            chain.residuals[1 + k, 0] *= inverse
            for j in range(0, chain.values.shape[1], WIDTH):
                write(chain.values, 1 + k, j, inverse * read(chain.values, 1 + k, j))
    return 2 * (logs + math.log(product))


@helper
def standardize_reverse(
    front: Array, links: Array, noise: Noise, chain: Chain, d_logs: float, d_front: Array
) -> float:
    """Carry the gradients of the changes back; return that of the front's sd."""
    values, _, d_values, residuals = chain
    d_sd = 0.0
    for k in range(len(links)):
        if links[k, ROLE] == CHANGE:
            inverse, stretch = 1.0 / front_sd(front, links, k, noise), zero_lanes()
            for j in range(0, values.shape[1], WIDTH):
                stretch = fused(read(d_values, k, j), read(values, 1 + k, j), stretch)
                write(d_values, k, j, inverse * read(d_values, k, j))
            d_own = 2 * d_logs - fma(residuals[1 + k, 3], residuals[1 + k, 0], total(stretch))
            residuals[1 + k, 3] *= inverse
            d_front[np.uintp(links[k, MATURITY])] += d_own * inverse * noise.front
            d_sd = fma(d_own * inverse, front[np.uintp(links[k, MATURITY])], d_sd)
    return d_sd


@inlined
def difference(
    links: Array, lookup: Lookup, noise: Noise, chain: Chain
) -> tuple[float, float, int]:
    """Write each link's row; return q0, the sum of log(1 - r^2), and the net count of levels."""
    (values, rows, weighted, residuals), table = chain, block(lookup.correlation, 0, 0, 3)
    change, level = 1.0 / noise.shock, 1.0 / noise.level
    distance, logs, levels = 0.0, 0.0, 0
    for k in range(len(links)):
        gap = np.uintp(links[k, GAP] + 1)
        r, log, precision = table[gap, 0], table[gap, 1], table[gap, 2] * change
        if links[k, ROLE] != CHANGE:
            power = min(links[k, ROLE], 1)
            log, precision, levels = log * power, table[gap, 2] * level * power, levels + power
        residual = fma(-r, residuals[k, 0], residuals[1 + k, 0])
        distance, logs = fma(precision * residual, residual, distance), logs + log
        residuals[1 + k, 1], residuals[1 + k, 2] = residual, precision
        for j in range(0, values.shape[1], WIDTH):
            row = fused(-r, read(values, k, j), read(values, 1 + k, j))
            write(rows, k, j, row)
            write(weighted, k, j, precision * row)
    return distance, logs, levels


@inlined
def sum_squares(chain: Chain, form: Quadratic) -> None:
    """Write the g and S of the links."""
    _, rows, weighted, residuals = chain
    cross_product(weighted, rows, form.square)
    multiply(block(residuals, 5, len(rows), 4).T, weighted, form.linear)


@inlined
def sum_squares_reverse(
    links: Array,
    lookup: Lookup,
    chain: Chain,
    d_form: Quadratic,
    d_distance: float,
    d_log_determinant: float,
    d_lookup: Lookup,
) -> tuple[float, float]:
    """Write the gradients of the links' values; return those of the logs of shock and level."""
    values, rows, d_values, residuals = chain
    table, d_table = block(lookup.correlation, 0, 0, 3), block(d_lookup.correlation, 0, 0, 3)
    d_shock, d_level, later_r, later_d_row = 0.0, 0.0, 0.0, 0.0
    multiply(rows, d_form.square, d_values)
    n, width = d_form.square.shape
    for j in range(n, width):  # the sums below run over the padding
        d_form.linear[0, j] = 0.0
        for i in range(len(links)):
            d_values[i, j] = 0.0
    for back in range(len(links)):
        k = np.uintp(len(links) - 1 - back)
        own = k + np.uintp(1)
        residual, precision = residuals[own, 1], residuals[own, 2]
        linear, square, left = zero_lanes(), zero_lanes(), zero_lanes()
        for j in range(0, width, WIDTH):
            row, d_g, pulled = read(rows, k, j), read(d_form.linear, 0, j), read(d_values, k, j)
            half = fused(residual, d_g, pulled)
            d_row = precision * (half + pulled)
            linear, square = fused(row, d_g, linear), fused(row, half, square)
            left = fused(d_row, read(values, k, j), left)
            # The later link's row is spent, and holds its gradient.
            write(rows, k, j, d_row)
            write(d_values, k, j, fused(-later_r, read(rows, own, j), d_row) if back else d_row)
        d_residual = precision * fma(2 * d_distance, residual, total(linear))
        d_log = -precision * fma(d_distance * residual, residual, total(square))
        if links[k, ROLE] == CHANGE:
            d_log += d_log_determinant
            d_shock += d_log
        else:
            d_log += d_log_determinant * min(links[k, ROLE], 1)
            d_level += d_log
        gap = np.uintp(links[k, GAP] + 1)
        d_table[gap, 0] -= fma(d_residual, residuals[k, 0], total(left))
        d_table[gap, 1] += d_log
        residuals[own, 3] = fma(-later_r, later_d_row, d_residual)
        later_r, later_d_row = table[gap, 0], d_residual
    return d_shock, d_level
