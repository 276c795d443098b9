"""Black's (1976) formula, averaged over paths of the variance."""

import math

from bayeskf.jit.compiler import inlined
from bayeskf.jit.matrices import Array


@inlined
def normal_cdf(z: float) -> float:
    """Return Phi(z), to full relative precision in the lower tail."""
    return 0.5 * math.erfc(-z / math.sqrt(2.0))


def time_values(
    forwards: Array, strikes: Array, sds: Array, weights: Array, sign: float, out: Array
) -> None:
    """Write the time value and the delta, as (2, draws, strikes, replicates).

    ``sds`` is (draws, replicates, paths), and ``sign`` is 1 for a call and -1 for a put. The time
    value is the price of the option that is out of the money, which loses no digits to the payoff.
    """
    for draw in range(len(sds)):
        for k in range(len(strikes)):
            forward, strike = forwards[draw], strikes[k]
            x = math.log(forward / strike)
            side = -1.0 if x > 0 else 1.0
            for replicate in range(sds.shape[1]):
                value, chance = 0.0, 0.0
                for path in range(len(weights)):
                    sd = max(sds[draw, replicate, path], 1e-150)
                    first = normal_cdf(side * (x / sd + sd / 2))
                    second = normal_cdf(side * (x / sd - sd / 2))
                    value += weights[path] * max(side * (forward * first - strike * second), 0.0)
                    chance += weights[path] * first
                out[0, draw, k, replicate] = value
                out[1, draw, k, replicate] = sign * (chance if side == sign else 1 - chance)
