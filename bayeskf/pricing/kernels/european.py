"""Black's (1976) formula, averaged over paths of the variance."""

import math

from bayeskf.jit.compiler import inlined
from bayeskf.jit.matrices import Array


@inlined
def normal_cdf(z: float) -> float:
    """Return Phi(z), to full relative precision in the lower tail."""
    return 0.5 * math.erfc(-z / math.sqrt(2.0))


@inlined
def normal_mass(low: float, high: float) -> float:
    """Return Phi(high) - Phi(low), to full relative precision in either tail."""
    if low > -high:
        return normal_cdf(-low) - normal_cdf(-high)
    return normal_cdf(high) - normal_cdf(low)


def time_values(
    forwards: Array,
    strikes: Array,
    cov: Array,
    shifts: Array,
    weights: Array,
    sign: float,
    out: Array,
) -> None:
    """Write the time value, the delta, the gamma, and the sum of the paths' squared time values.

    ``out`` is (4, draws, strikes, replicates). The law is a `Mixture` of one leg, and ``sign`` is 1
    for a call and -1 for a put. The time value is the price of the option that is out of the money,
    which loses no digits to the payoff.
    """
    for draw in range(len(cov)):
        for k in range(len(strikes)):
            forward, strike = forwards[draw, 0], strikes[k]
            x = math.log(forward / strike)
            side = -1.0 if x > 0 else 1.0
            for replicate in range(cov.shape[1]):
                value, chance, density, squares = 0.0, 0.0, 0.0, 0.0
                for path in range(len(weights)):
                    sd = math.sqrt(max(cov[draw, replicate, path, 0, 0], 1e-300))
                    shift = shifts[draw, replicate, path, 0]
                    d, growth = (x + shift) / sd + sd / 2, math.exp(shift)
                    first, second = growth * normal_cdf(side * d), normal_cdf(side * (d - sd))
                    density += weights[path] * growth * math.exp(-d * d / 2) / sd
                    part = weights[path] * max(side * (forward * first - strike * second), 0.0)
                    value, squares = value + part, squares + part * part
                    chance += weights[path] * first
                out[0, draw, k, replicate] = value
                out[1, draw, k, replicate] = sign * (chance if side == sign else 1 - chance)
                out[2, draw, k, replicate] = density / (math.sqrt(2 * math.pi) * forward)
                out[3, draw, k, replicate] = squares
