"""The right to exercise early, on a trinomial grid in variance time.

A put's price over its strike depends on x = log(F / K) alone, so one grid serves every strike.
The European put runs on the same grid. Most of the grid's error cancels in the ratio of the two,
which then multiplies Black's price.
"""

import math

from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import helper
from bayeskf.jit.matrices import Array

RATIO, SLOPE, EXERCISED = range(3)
_PAYOFF, _AMERICAN, _EUROPEAN, _NEXT_AMERICAN, _NEXT_EUROPEAN, _ROWS = range(6)
_WIDTH = 8  # sds on either side of the strike
# Steps are even in the share of the variance plus this much of the share of the time, so that a
# long quiet spell has dates of exercise too.
_CALENDAR = 0.25


def early_exercise(
    years: Array,
    shares: Array,
    sds: Array,
    moneyness: Array,
    rate: float,
    fineness: int,
    out: Array,
) -> None:
    """Write American over European, its slope in x, and whether to exercise now, for puts.

    ``shares`` (draws, knots) is how much of the variance has built up by ``years``. ``sds`` and
    ``moneyness`` are (draws, strikes), and ``fineness`` is the number of nodes in one sd.
    """
    grid = zeros((_ROWS, 1))
    for draw in range(len(sds)):
        solved = 0.0
        for k in range(sds.shape[1]):
            sd, x = sds[draw, k], moneyness[draw, k]
            out[RATIO, draw, k], out[SLOPE, draw, k], out[EXERCISED, draw, k] = 1.0, 0.0, x < 0
            if not 1e-12 < sd < 100:
                continue
            dx = sd / fineness
            if sd != solved:
                grid, solved = zeros((_ROWS, 2 * int(fineness * (_WIDTH + sd / 2)) + 1)), sd
                _solve(years, shares[draw], sd, dx, rate, grid)
            nodes = grid.shape[1]
            place = min(x / dx + nodes // 2, nodes - 1.0 - fineness)
            if place < 1:
                continue
            i, above = int(place + 0.5), int(place) + 1
            american, european = grid[_AMERICAN], grid[_EUROPEAN]
            out[EXERCISED, draw, k] = 0 < american[above] <= grid[_PAYOFF, above]
            if european[i + 1] > 0:
                low, high = american[i - 1] / european[i - 1], american[i + 1] / european[i + 1]
                middle, u = american[i] / european[i], place - i
                slope, bend = (high - low) / 2, high - 2 * middle + low
                out[RATIO, draw, k] = middle + u * (slope + u * bend / 2)
                out[SLOPE, draw, k] = (slope + u * bend) / dx


@helper
def _solve(years: Array, shares: Array, sd: float, dx: float, rate: float, grid: Array) -> None:
    nodes, knot = grid.shape[1], len(years) - 2
    payoff, expiry = grid[_PAYOFF], years[-1]
    for i in range(nodes):
        payoff[i] = max(-math.expm1((i - nodes // 2) * dx), 0.0)
        for row in range(_AMERICAN, _ROWS):
            grid[row, i] = payoff[i]
    # No step has more variance than dx^2 / 3. They are even in number, to end in the first rows.
    steps, later, share_later = 2 * int(1.5 * (1 + _CALENDAR) * (sd / dx) ** 2 + 1), expiry, 1.0
    up_by_share, lift = sd**2 / (2 * dx * math.expm1(dx)), math.exp(dx)
    for step in range(steps):
        clock = (1 + _CALENDAR) * (1 - (step + 1) / steps)
        while knot and shares[knot] + _CALENDAR * years[knot] / expiry > clock:
            knot -= 1
        gained, passed = shares[knot + 1] - shares[knot], years[knot + 1] - years[knot]
        part = clock - shares[knot] - _CALENDAR * years[knot] / expiry
        part /= gained + _CALENDAR * passed / expiry
        now, share = years[knot] + part * passed, shares[knot] + part * gained
        # These chances give F no drift, and log F its own.
        discount, up = math.exp(-rate * (later - now)), up_by_share * max(share_later - share, 0.0)
        stay, down, up = discount * (1 - up - up * lift), discount * up * lift, discount * up
        old, new = (_NEXT_AMERICAN, _AMERICAN) if step % 2 else (_AMERICAN, _NEXT_AMERICAN)
        source, target = grid[old], grid[new]
        for i in range(nodes - 2):
            held = down * source[i] + stay * source[i + 1] + up * source[i + 2]
            target[i + 1] = held if held > payoff[i + 1] else payoff[i + 1]
        source, target = grid[old + 1], grid[new + 1]
        for i in range(nodes - 2):
            target[i + 1] = down * source[i] + stay * source[i + 1] + up * source[i + 2]
        target[0] = discount * source[0]
        later, share_later = now, share
