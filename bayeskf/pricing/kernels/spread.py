"""An option on F1 - F2 for two lognormal prices, as one integral of Black's formula.

Given the standard normal z behind F2, F1 is lognormal with some sd s, and the strike is F2 + K.
Their log ratio g(z) is concave if K >= 0. Where |g| is many times s, exercise is certain or
impossible, and the integral has a closed form. Quadrature covers the bands between, however thin.
So the price stays accurate as the correlation goes to one, as that of a calendar spread does.

A simulated path needs fewer digits, and its g is seldom far from straight. There a few lines
across the edge of exercise serve, each with a closed form.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import helper, inlined
from bayeskf.jit.matrices import Array
from bayeskf.pricing.kernels.european import normal_cdf, normal_mass

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_TAIL = 8.5  # sds beyond which a normal law has no mass in double precision
_LONGEST = 6.0  # of an interval in z
_LINES, _LINE_WEIGHTS = np.polynomial.hermite_e.hermegauss(4)
# They give four digits or more if the slope of g within this reach, and the sds, are under these.
_REACH, _MOST_TURN, _MOST_SD = 5.5, 0.9, 0.5


class _Legs(NamedTuple):
    """g(z) = first + b1 z - log(exp(second + b2 z) + exp(strike))."""

    first: float
    b1: float
    second: float
    b2: float
    strike: float
    s: float


def spread_time_values(
    forwards: Array,
    strikes: Array,
    cov: Array,
    shifts: Array,
    weights: Array,
    sign: float,
    out: Array,
) -> None:
    """Write the rows of `time_values`, with the two deltas in place of the delta and the gamma.

    The law is a `Mixture` of two legs, and ``sign`` is 1 for a call and -1 for a put.
    """
    edges, weighted, chances, simulated = zeros(6), zeros(3), zeros(3), len(weights) > 1
    for draw in range(len(cov)):
        for k in range(len(strikes)):
            # A negative strike is a positive one on the opposite spread.
            i, j, wanted = (0, 1, sign) if strikes[k] >= 0 else (1, 0, -sign)
            long, short, strike = forwards[draw, i], forwards[draw, j], abs(strikes[k])
            side = -1.0 if long - short > strike else 1.0
            for replicate in range(cov.shape[1]):
                for n in range(3):
                    chances[n] = 0.0
                value, squares = 0.0, 0.0
                for path in range(len(weights)):
                    shift, law = shifts[draw, replicate, path], cov[draw, replicate, path]
                    first, second = math.exp(shift[i]), math.exp(shift[j])
                    weighted[0], weighted[1] = weights[path] * first, weights[path] * second
                    weighted[2] = weights[path]
                    legs = _legs(long * first, short * second, strike, law, i, j)
                    if not (simulated and _add_lines(legs, side, weighted, edges, chances)):
                        _add_chances(legs, side, weighted, edges, chances)
                    total = side * (long * chances[0] - short * chances[1] - strike * chances[2])
                    value, squares = total, squares + (total - value) ** 2
                out[0, draw, k, replicate], out[3, draw, k, replicate] = max(value, 0.0), squares
                for n in range(2):
                    chance = chances[n] if side == wanted else 1 - chances[n]
                    out[1 + (j if n else i), draw, k, replicate] = (1 - 2 * n) * wanted * chance


@inlined
def _legs(long: float, short: float, strike: float, cov: Array, i: int, j: int) -> _Legs:
    b2 = math.sqrt(max(cov[j, j], 0.0))
    b1 = cov[i, j] / b2 if b2 > 0 else 0.0
    # A trace of variance puts an option with none, at the money, halfway between its two deltas.
    s = math.sqrt(max(cov[i, i] - b1 * b1, 1e-28))
    level = math.log(strike) if strike > 0 else -np.inf
    return _Legs(math.log(long) - b1 * b1 / 2, b1, math.log(short) - b2 * b2 / 2, b2, level, s)


@inlined
def _moneyness(legs: _Legs, z: float) -> tuple[float, float]:
    """Return g and its slope."""
    second = legs.second + legs.b2 * z
    smaller = math.exp(-abs(second - legs.strike))
    share = (1.0 if second > legs.strike else smaller) / (1 + smaller)
    g = legs.first + legs.b1 * z - max(second, legs.strike) - math.log1p(smaller)
    return g, legs.b1 - legs.b2 * share


@helper
def _crossing(legs: _Legs, level: float, z: float, peak: float) -> float:
    """Return where g first reaches a level on the way from z to its peak, or else the peak."""
    direction = 1.0 if peak > z else -1.0
    for _ in range(100):  # on a concave function, Newton's steps from below never overshoot
        g, slope = _moneyness(legs, z)
        if g >= level:
            break
        step = (level - g) / (direction * slope) if direction * slope > 0 else np.inf
        if step >= direction * (peak - z):
            return peak
        z += direction * step
        if step < 1e-11:
            break
    return z


@helper
def _add_lines(legs: _Legs, side: float, weights: Array, edges: Array, chances: Array) -> bool:
    """Do as `_add_chances`, if the edge of exercise is straight enough; return whether it is.

    A call is exercised where g(z) + s w > s^2 / 2, for a second standard normal w. The plane is
    turned so that u runs across that edge, and v along it.
    """
    s, (g, slope) = legs.s, _moneyness(legs, 0.0)
    z = (
        (s * s / 2 - g) * slope / (slope * slope + s * s)
    )  # at the point of the edge that is nearest
    g, slope = _moneyness(legs, z)
    size = math.sqrt(slope * slope + s * s)
    cos, sin = slope / size, s / size
    turn = max(_moneyness(legs, -_REACH)[1] - slope, slope - _moneyness(legs, _REACH)[1])
    if not (turn < _MOST_TURN * size and max(abs(legs.b1), legs.b2, s) < _MOST_SD):
        return False
    guess = (s * s / 2 - g + slope * z) / size
    for q in range(len(_LINES)):
        u, v, step = guess, _LINES[q], np.inf
        for _ in range(6):
            g, slope = _moneyness(legs, cos * u + sin * v)
            step = (g + s * (sin * u - cos * v - s / 2)) / max(slope * cos + s * sin, 0.0)
            u -= step
            if abs(step) < 1e-3:
                break
        if not abs(step) < 1e-3:
            return False
        edges[q] = u
    for n in range(3):
        of_z, of_w = (legs.b1, s) if n == 0 else (legs.b2 if n == 1 else 0.0, 0.0)
        of_u, of_v = cos * of_z + sin * of_w, sin * of_z - cos * of_w
        for q in range(len(_LINES)):
            mass = _LINE_WEIGHTS[q] / math.sqrt(2 * math.pi)
            mass *= math.exp(of_v * (_LINES[q] - of_v / 2)) if n < 2 else 1.0
            chances[n] += weights[n] * mass * normal_cdf(side * (of_u - edges[q]))
    return True


@helper
def _add_chances(legs: _Legs, side: float, weights: Array, edges: Array, chances: Array) -> None:
    """Add the chances of exercise with F1, with F2 and with cash as the numeraire."""
    b1, b2, s = legs.b1, legs.b2, legs.s
    low, high, band = min(b1, 0.0) - _TAIL, max(b1, b2) + _TAIL, s * (_TAIL + s / 2)
    peak = high if b1 >= b2 else low
    if 0 < b1 < b2 and legs.strike > -np.inf:
        peak = min(max((legs.strike - legs.second + math.log(b1 / (b2 - b1))) / b2, low), high)
    for n in range(3):
        edges[n] = _crossing(legs, (n - 1) * band, edges[n - 1] if n else low, peak)
        edges[5 - n] = _crossing(legs, (n - 1) * band, edges[6 - n] if n else high, peak)
    for n in range(3):
        shift = b1 if n == 0 else b2 if n == 1 else 0.0
        if side > 0:
            chances[n] += weights[n] * normal_mass(edges[2] - shift, edges[3] - shift)
        else:
            chances[n] += weights[n] * (normal_cdf(edges[0] - shift) + normal_cdf(shift - edges[5]))
    for n in (0, 1, 3, 4):
        length = edges[n + 1] - edges[n]
        # The bend of g is 1 / b2 wide.
        pieces = int(min(length * max(1 / _LONGEST, b2 / 3), 200)) + 1 if length > 0 else 0
        for piece in range(pieces):
            for q in range(len(_NODES)):
                z = edges[n] + length * (piece + (_NODES[q] + 1) / 2) / pieces
                mass = _WEIGHTS[q] * length / (2 * pieces * math.sqrt(2 * math.pi))
                d = _moneyness(legs, z)[0] / s
                in_kind, in_cash = (
                    mass * normal_cdf(side * (d + s / 2)),
                    mass * normal_cdf(side * (d - s / 2)),
                )
                chances[0] += weights[0] * in_kind * math.exp(-((z - b1) ** 2) / 2)
                chances[1] += weights[1] * in_cash * math.exp(-((z - b2) ** 2) / 2)
                chances[2] += weights[2] * in_cash * math.exp(-z * z / 2)
