"""Seasonality by delivery date."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.checks import whole_number
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.domains import POSITIVE
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.parameters.rules import Derived
from bayeskf.core.registry import register_part

_MOST_HARMONICS = 365


@register_part("seasonal")
@dataclass(frozen=True)
class Seasonal:
    """season(T) = sum over k of season_cos[k] cos(k w T) + season_sin[k] sin(k w T).

    Here w = 2 pi / season_period, and T is the expiry in calendar years since 1 January of the
    panel's first year. The period is fixed at 1 unless it is given a prior.

    Parameters
    ----------
    harmonics : int
        The number of terms k.

    Examples
    --------
    >>> for_gas = bk.SchwartzSmith(seasonal=bk.Seasonal(harmonics=2))
    """

    harmonics: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "harmonics", whole_number("harmonics", self.harmonics, 1, _MOST_HARMONICS)
        )

    def _parameters(self) -> list[Parameter]:
        """Return the season's parameters."""
        prior, labels = Prior("Normal", mu=0, sigma=0.1), {"harmonic": range(1, self.harmonics + 1)}
        return [
            Parameter("season_cos", prior, scale=0.02, labels=labels),
            Parameter("season_sin", prior, scale=0.02, labels=labels),
            Parameter("season_period", 1.0, POSITIVE),
        ]

    def _table(self, p: Params, expiry: Tensor) -> Tensor:
        """Return the season at each expiry."""
        angle = (
            2 * np.pi * np.arange(1, self.harmonics + 1) * (expiry / p["season_period"])[:, None]
        )
        return (p["season_cos"] * pt.cos(angle) + p["season_sin"] * pt.sin(angle)).sum(axis=-1)

    def _derived(self, values: Values) -> dict[str, Derived]:
        """Return the amplitude and the month of the peak."""
        terms = values["season_cos"] - 1j * values["season_sin"]
        (peak, top), (_, depth) = _summit(terms), _summit(-terms)
        # Draws on either side of New Year are kept together, so that their mean makes sense.
        peak = unwrap(peak, 2 * np.pi) / (2 * np.pi) * values["season_period"]
        return {
            "season_amplitude": Derived((top + depth) / 2, positive=True),
            "season_peak_month": Derived(1 + 12 * peak),
        }


def unwrap(angles: np.ndarray, period: float) -> np.ndarray:
    """Return the angles within half a period of their circular mean, itself in [0, period)."""
    turn = 2 * np.pi / period
    centre = np.angle(np.exp(1j * turn * angles).sum()) / turn % period
    return centre + (angles - centre + period / 2) % period - period / 2


def _summit(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the angle and height of the maximum of Re sum_k terms[:, k] exp(i k angle)."""
    k = np.arange(1, terms.shape[1] + 1)
    grid = np.linspace(0, 2 * np.pi, 96 * len(k), endpoint=False)
    angle = grid[(terms @ np.exp(1j * np.outer(k, grid))).real.argmax(axis=1)]
    for _ in range(4):  # Newton steps
        waves = terms * np.exp(1j * np.outer(angle, k))
        bend = waves.real @ k**2
        angle -= np.clip(waves.imag @ k / np.where(bend > 0, bend, np.inf), -grid[1], grid[1])
    return angle, (terms * np.exp(1j * np.outer(angle, k))).real.sum(axis=1)
