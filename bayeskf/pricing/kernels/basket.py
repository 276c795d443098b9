"""An option on a weighted sum of lognormal prices, by conditioning (Curran, 1994).

Given the standard normal z behind a weighted geometric mean, the sum has the mean

    f(z) = sum of a_i exp(b_i z - b_i^2 / 2)

and the option on f has a closed form between the roots of f(z) = K. The weights of the geometric
mean are the terms of f at the root, so the sum's remaining variance v is of second order there. It
adds v p / 2 to the price, where p is the density of f at K. Before all this, the largest factors
that z leaves are integrated by quadrature (Choi, 2018), which a sum with both signs needs.
"""

import math

import numpy as np

from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import helper, inlined
from bayeskf.jit.matrices import Array, dot
from bayeskf.pricing.kernels.european import normal_mass

_TAIL = 12.0  # sds, beyond which no root is sought
_CELLS = 32  # on either side of zero, between which f may change its sign
# Rows of work, by term: a_i; a_i over today's; b_i; the term of f at a root, over a_i; that term;
# and its covariance with the sum there, over the term.
_MEAN, _GROWTH, _LOADING, _EDGE, _TERM, _SHARE, _ROWS = range(7)


def basket_time_values(
    forwards: Array,
    strikes: Array,
    cov: Array,
    shifts: Array,
    weights: Array,
    sign: float,
    nodes: Array,
    masses: Array,
    out: Array,
) -> None:
    """Write the rows of `time_values`, with a delta in each of the L terms before the gamma.

    ``forwards`` (draws, L) are the terms, weights included, and the law is their `Mixture`. The
    gamma is the derivative in the strike, twice. ``nodes`` (nodes, factors) and ``masses`` are a
    rule for standard normals.
    """
    L = forwards.shape[1]
    C, work, growths = zeros((L, L)), zeros((_ROWS, L)), zeros((len(nodes), L))
    grid, roots, sums = zeros(2 * _CELLS + 1), zeros(2 * _CELLS + 1), zeros(L + 2)
    out[:] = 0.0
    for draw in range(len(cov)):
        today, total = forwards[draw], 0.0
        for i in range(L):
            total += today[i]
        for replicate in range(cov.shape[1]):
            for path in range(len(weights)):
                law, shift = cov[draw, replicate, path], shifts[draw, replicate, path]
                _take_factors(today, law, shift, nodes, masses, work, C, growths)
                for k in range(len(strikes)):
                    side = -1.0 if total > strikes[k] else 1.0
                    for n in range(L + 2):
                        sums[n] = 0.0
                    for q in range(len(nodes)):
                        for i in range(L):
                            work[_GROWTH, i] = growths[q, i]
                            work[_MEAN, i] = growths[q, i] * today[i]
                        mass = weights[path] * masses[q]
                        _add_option(C, strikes[k], side, mass, work, grid, roots, sums)
                    for n in range(L + 2):
                        out[n, draw, k, replicate] += sums[n]
                    out[L + 2, draw, k, replicate] += sums[0] ** 2
            for k in range(len(strikes)):
                if (total > strikes[k]) == (sign > 0):  # parity gives the option in the money
                    for i in range(L):
                        out[1 + i, draw, k, replicate] += sign


@helper
def _loadings(C: Array, weights: Array, least: float, out: Array) -> None:
    """Write each term's covariance with a standardised weighted sum, or zeros if that is fixed."""
    L = len(weights)
    for i in range(L):
        out[i] = 0.0
    for j in range(L):
        weight, row = weights[j], C[j]
        for i in range(L):
            out[i] += weight * row[i]
    variance = dot(weights, out, L)
    scale = 1 / math.sqrt(variance) if variance > least * dot(weights, weights, L) else 0.0
    for i in range(L):
        out[i] *= scale


@inlined
def _add_square(C: Array, b: Array, sign: float) -> None:
    for i in range(len(b)):
        row, own = C[i], sign * b[i]
        for j in range(len(b)):
            row[j] += own * b[j]


@helper
def _take_factors(
    today: Array,
    law: Array,
    shift: Array,
    nodes: Array,
    masses: Array,
    work: Array,
    C: Array,
    growths: Array,
) -> None:
    """Write what multiplies each term at each node, and the covariance C that is then left."""
    L, least = len(today), 0.0
    a, b, u, r = work[_MEAN], work[_LOADING], work[_TERM], work[_EDGE]
    for i in range(L):
        growth, least = math.exp(shift[i]), max(least, 1e-10 * law[i, i])
        a[i] = today[i] * growth
        for q in range(len(nodes)):
            growths[q, i] = growth
        for j in range(L):
            C[i, j] = law[i, j]
    if not nodes.shape[1]:
        return
    _loadings(C, a, least, b)
    _add_square(C, b, -1.0)
    for factor in range(nodes.shape[1]):
        for i in range(L):
            r[i] = 1 + math.cos((1 + factor) * math.pi * (i + 0.3) / L)
        for _ in range(4):  # the power method. Any direction is exact, and the largest is best.
            for i in range(L):
                u[i] = abs(a[i]) * r[i]
            _loadings(C, u, least, r)
        _add_square(C, r, -1.0)
        for i in range(L):
            mean = 0.0
            for q in range(len(nodes)):
                mean += masses[q] * math.exp(r[i] * nodes[q, factor])
            for q in range(len(nodes)):  # so the rule keeps each forward exactly
                growths[q, i] *= math.exp(r[i] * nodes[q, factor]) / mean
    _add_square(C, b, 1.0)


@helper
def _root(a: Array, b: Array, strike: float, low: float, high: float, rising: float) -> float:
    """Return the root of f - K in a bracket, by Newton's steps on the log ratio of its parts."""
    z = min(max(0.0, low), high)
    for _ in range(100):
        plus, minus, of_plus, of_minus = max(-strike, 0.0), max(strike, 0.0), 0.0, 0.0
        for i in range(len(a)):
            term = a[i] * math.exp(min(b[i] * (z - b[i] / 2), 300.0))
            if term > 0:
                plus, of_plus = plus + term, of_plus + term * b[i]
            else:
                minus, of_minus = minus - term, of_minus - term * b[i]
        low, high = (low, z) if rising * (plus - minus) > 0 else (z, high)
        later = z - math.log(plus / minus) / (of_plus / plus - of_minus / minus)
        if not low <= later <= high:
            later = (low + high) / 2
        elif abs(later - z) < 1e-6:
            return later
        if high - low < 1e-9:
            break
        z = later
    return z


@helper
def _roots(a: Array, b: Array, strike: float, grid: Array, roots: Array) -> tuple[int, float]:
    """Write the roots of f - K, rising. Return their number, and its sign to the left of them."""
    reach, rises, above, below = _TAIL, True, strike < 0, strike > 0
    for i in range(len(a)):
        reach, rises = max(reach, _TAIL + abs(b[i])), rises and a[i] * b[i] > 0
        above, below = above or a[i] > 0, below or a[i] < 0
    if not (above and below):
        return 0, 1.0 if above else -1.0
    if rises:
        roots[0] = _root(a, b, strike, -reach, reach, 1.0)
        return 1, -1.0
    width, count = reach / _CELLS, 0
    for n in range(len(grid)):
        grid[n] = -strike
    for i in range(len(a)):
        up = down = a[i] * math.exp(-b[i] * b[i] / 2)
        grid[_CELLS] += up
        more, less = math.exp(b[i] * width), math.exp(-b[i] * width)
        for n in range(1, _CELLS + 1):
            up, down = up * more, down * less
            grid[_CELLS + n] += up
            grid[_CELLS - n] += down
    for n in range(2 * _CELLS):
        if (grid[n] > 0) != (grid[n + 1] > 0):
            low, rising = (n - _CELLS) * width, -1.0 if grid[n] > 0 else 1.0
            roots[count], count = _root(a, b, strike, low, low + width, rising), count + 1
    return count, 1.0 if grid[0] > 0 else -1.0


@inlined
def _set_edge(work: Array, z: float) -> None:
    a, b = work[_MEAN], work[_LOADING]
    for i in range(len(a)):
        work[_EDGE, i] = math.exp(min(b[i] * (z - b[i] / 2), 300.0))
        work[_TERM, i] = a[i] * work[_EDGE, i]


@helper
def _add_option(
    C: Array,
    strike: float,
    side: float,
    mass: float,
    work: Array,
    grid: Array,
    roots: Array,
    sums: Array,
) -> None:
    """Add a call's or a put's value, deltas and gamma, at one node of one path."""
    a, b, L = work[_MEAN], work[_LOADING], len(C)
    _loadings(C, a, 0.0, b)
    count, sign = _roots(a, b, strike, grid, roots)
    if count:
        nearest = roots[0]
        for n in range(count):
            nearest = roots[n] if abs(roots[n]) < abs(nearest) else nearest
        _set_edge(work, nearest)
        _loadings(C, work[_TERM], 0.0, b)
        count, sign = _roots(a, b, strike, grid, roots)
    for n in range(count + 1):
        low, high = roots[n - 1] if n else -np.inf, roots[n] if n < count else np.inf
        if sign == side:
            value = -strike * normal_mass(low, high)
            for i in range(L):
                chance = normal_mass(low - b[i], high - b[i])
                value += a[i] * chance
                sums[1 + i] += mass * side * work[_GROWTH, i] * chance
            sums[0] += mass * max(side * value, 0.0)
        if n < count and abs(high) < _TAIL - 1e-6:
            _add_remainder(C, high, mass, work, sums)
        sign = -sign


@helper
def _add_remainder(C: Array, z: float, mass: float, work: Array, sums: Array) -> None:
    """Add v p / 2 at a root, its derivatives, and the density. A digit counts derivatives in z."""
    _set_edge(work, z)
    L, b, A = len(C), work[_LOADING], work[_TERM]
    density = mass * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    f1 = f2 = f3 = v = v1 = v2 = 0.0
    for i in range(L):
        f1, f2, f3 = f1 + A[i] * b[i], f2 + A[i] * b[i] ** 2, f3 + A[i] * b[i] ** 3
    for i in range(L):
        own = moved = 0.0
        for j in range(L):
            # Two terms of exp(left) - 1, which unlike it stay small on a path of wild variances.
            left = C[i, j] - b[i] * b[j]
            part = A[j] * left * (1 + left / 2)
            own, moved = own + part, moved + part * b[j]
        v, v1 = v + A[i] * own, v1 + 2 * A[i] * b[i] * own
        v2 += 2 * A[i] * b[i] * (b[i] * own + moved)
        work[_SHARE, i] = own
    # Where f all but touches K, the noise smooths over the root and its slope says little.
    sd = math.sqrt(max(v, 0.0))
    slope = max(abs(f1), math.sqrt(abs(f2) * sd), sd / 2)
    if not slope > 0:
        return
    f1, p = math.copysign(slope, f1), density / slope
    turn = -z - f2 / f1  # of log p
    first = (v1 + v * turn) / f1
    second = (v2 + 2 * v1 * turn + v * (turn**2 - 1 - f3 / f1 + (f2 / f1) ** 2)) / f1**2
    sums[0] += p * max(v, 0.0) / 2
    sums[1 + L] += p * max(1 + (second - first * f2 / f1**2) / 2, 0.0)
    for i in range(L):
        by_term = work[_SHARE, i] - (v * b[i] / f1 + first) / 2
        sums[1 + i] += p * work[_EDGE, i] * work[_GROWTH, i] * by_term
