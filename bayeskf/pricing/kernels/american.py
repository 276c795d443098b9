"""The right to exercise early, on a trinomial grid in variance time.

A put's price over its strike depends on x = log(F / K) alone, so one grid serves every strike.
The European put runs on the same grid. Most of the grid's error cancels in the ratio of the two,
which then multiplies Black's price.

Where the variance arrives late, today's price has almost a kink at the edge of exercise. So the
grid is halved several times on the way back, as the variance left to smooth its errors runs out.
"""

import math

from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import allocating, helper
from bayeskf.jit.matrices import Array

RATIO, SLOPE, BEND, EXERCISED = range(4)
_PAYOFF, _AMERICAN, _EUROPEAN, _NEXT_AMERICAN, _NEXT_EUROPEAN, _ROWS = range(6)
_WIDTH = 8  # sds on either side of the strike
# Steps are even in the share of the variance plus this much of the share of the time, so that a
# long quiet spell has dates of exercise too.
_CALENDAR = 0.25
# The spacing is halved this often, each time with this share left of the variance before.
_HALVINGS, _LEFT = 3, 1 / 16


def early_exercise(
    years: Array,
    shares: Array,
    sds: Array,
    moneyness: Array,
    rate: float,
    fineness: int,
    out: Array,
) -> None:
    """Write American over European, its two derivatives in x, and whether to exercise a put.

    ``shares`` (draws, knots) is how much of the variance has built up by ``years``. ``sds`` and
    ``moneyness`` are (draws, strikes), and ``fineness`` is the nodes in one sd at the expiry.
    """
    grid = zeros((_ROWS, 1))
    for draw in range(len(sds)):
        solved = 0.0
        for k in range(sds.shape[1]):
            sd, x = sds[draw, k], moneyness[draw, k]
            out[RATIO, draw, k], out[EXERCISED, draw, k] = 1.0, x < 0
            out[SLOPE, draw, k] = out[BEND, draw, k] = 0.0
            if not 1e-12 < sd < 100:
                continue
            if sd != solved:
                grid, solved = _solve(years, shares[draw], sd, fineness, rate), sd
            nodes, finest = grid.shape[1], fineness << _HALVINGS
            dx = sd / finest
            place = min(x / dx + nodes // 2, nodes - 1.0 - finest)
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
                out[SLOPE, draw, k], out[BEND, draw, k] = (slope + u * bend) / dx, bend / dx**2


@allocating
def _solve(years: Array, shares: Array, sd: float, fineness: int, rate: float) -> Array:
    """Return the grid of today's prices."""
    grid, dx = zeros((_ROWS, 2 * int(fineness * (_WIDTH + sd / 2)) + 1)), sd / fineness
    _set_payoff(grid, dx)
    for row in range(_AMERICAN, _ROWS):
        for i in range(grid.shape[1]):
            grid[row, i] = grid[_PAYOFF, i]
    later = years[-1], 1.0
    for level in range(_HALVINGS + 1):
        if level:
            grid, dx = _halved(grid, dx / 2), dx / 2
        earlier = _moment(years, shares, 0.0, later[1] * _LEFT) if level < _HALVINGS else (0.0, 0.0)
        pace = _CALENDAR / 4**level / years[-1]
        _step_back(years, shares, earlier, later, pace, sd, dx, rate, grid)
        later = earlier
    return grid


@helper
def _set_payoff(grid: Array, dx: float) -> None:
    nodes = grid.shape[1]
    for i in range(nodes):
        grid[_PAYOFF, i] = max(-math.expm1((i - nodes // 2) * dx), 0.0)


@allocating
def _halved(coarse: Array, dx: float) -> Array:
    """Return the prices at half the spacing, by cubic interpolation."""
    nodes = coarse.shape[1]
    fine = zeros((_ROWS, 2 * nodes - 1))
    _set_payoff(fine, dx)
    for row in range(_AMERICAN, _NEXT_AMERICAN):
        for i in range(fine.shape[1]):
            left, right = i // 2, (i + 1) // 2
            value = (coarse[row, left] + coarse[row, right]) / 2
            if 0 < left < right < nodes - 1:
                value += (2 * value - coarse[row, left - 1] - coarse[row, right + 1]) / 16
            least = fine[_PAYOFF, i] if row == _AMERICAN else 0.0
            fine[row, i] = fine[row + 2, i] = max(value, least)
    return fine


@helper
def _moment(years: Array, shares: Array, pace: float, clock: float) -> tuple[float, float]:
    """Return the years and the share at which share + pace years reaches this value."""
    low, high = 0, len(years) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if shares[middle] + pace * years[middle] > clock:
            high = middle
        else:
            low = middle
    gained, passed = shares[high] - shares[low], years[high] - years[low]
    part = (clock - shares[low] - pace * years[low]) / (gained + pace * passed)
    return years[low] + part * passed, shares[low] + part * gained


@helper
def _step_back(
    years: Array,
    shares: Array,
    earlier: tuple[float, float],
    start: tuple[float, float],
    pace: float,
    sd: float,
    dx: float,
    rate: float,
    grid: Array,
) -> None:
    """Carry the prices from one moment back to another, each being its years and its share."""
    (later, share_later), nodes, payoff = start, grid.shape[1], grid[_PAYOFF]
    end = earlier[1] + pace * earlier[0]
    span = share_later + pace * later - end
    # No step has more variance than dx^2 / 3. They are even in number, to end in the first rows.
    steps = 2 * int(1.5 * span * (sd / dx) ** 2 + 1)
    up_by_share, lift = sd**2 / (2 * dx * math.expm1(dx)), math.exp(dx)
    for step in range(steps):
        now, share = _moment(years, shares, pace, end + span * (1 - (step + 1) / steps))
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
