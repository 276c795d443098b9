"""Black's (1976) formula: its derivatives, and the formula read backwards."""

import numpy as np
from scipy import special

_LEAST, _MOST, _HALVINGS = 1e-12, 40.0, 50


def delta_and_gamma(
    forward: np.ndarray, strike: np.ndarray, sd: np.ndarray, sign: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the undiscounted derivatives in the forward. A NaN sd stands for a vanishing one."""
    sd = np.fmax(sd, _LEAST)
    d = np.log(forward / strike) / sd + sd / 2
    return sign * special.ndtr(sign * d), np.exp(-(d**2) / 2) / (np.sqrt(2 * np.pi) * forward * sd)


def implied_sd(time_value: np.ndarray, forward: np.ndarray, strike: np.ndarray) -> np.ndarray:
    """Return the sd of the log price at which Black's undiscounted time value is this one.

    It is NaN where the time value is zero, which every small enough sd gives.
    """
    # By symmetry, the option that is out of the money is a call on the lesser of the two.
    lesser, greater = np.minimum(forward, strike), np.maximum(forward, strike)
    x, width = np.log(lesser / greater), np.log(_MOST / _LEAST)
    low = np.full(time_value.shape, np.log(_LEAST))
    for _ in range(_HALVINGS):  # bisection, since vega vanishes far from the money
        width /= 2
        sd = np.exp(low + width)
        value = lesser * special.ndtr(x / sd + sd / 2) - greater * special.ndtr(x / sd - sd / 2)
        low += width * (value < time_value)
    return np.where(time_value > 1e-290, np.exp(low + width / 2), np.nan)
