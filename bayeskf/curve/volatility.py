"""What a curve model's own statement implies in continuous time, as PyTensor graphs."""

from collections.abc import Iterable, Mapping

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.graphs import Tensor
from bayeskf.core.parameter import Params
from bayeskf.curve.system import System
from bayeskf.exceptions import ModelError

# W is differentiated at the first step, which keeps sqrt(dt) finite, and checked at the second.
VANISHING_STEP, SHORT_STEP = 1e-30, 1e-7


def measurement(system: System, p: Params, tau: Tensor) -> list[Tensor]:
    """Return d and each loading, as vectors."""
    return _vectors(system.measurement_entries(p, tau).values(), tau)


def transition(system: System, p: Params, dt: Tensor, time: Tensor) -> tuple[list, list]:
    """Return the entries of G and of W, row by row, as vectors."""
    m, entries = len(system.states), _vectors(system.transition_entries(p, dt, time).values(), dt)
    return entries[m : m + m * m], entries[m + m * m :]


def slopes(entries: Iterable[Tensor], along: Tensor) -> Tensor:
    """Return a row with the derivative of each elementwise function of a vector."""
    return pt.stack([pt.grad(entry.sum(), along) for entry in entries])


def shock_rates(system: System, p: Params, inputs: Mapping[str, Tensor]) -> list[Tensor]:
    """Return Sigma = dW / dt at dt = 0, and W / dt over a short step, each (m m, times).

    A derivative is exact where a difference of exponentials would lose its digits.
    """
    vanishing, short, time = inputs["vanishing_step"], inputs["short_step"], inputs["time"]
    sigma = slopes(transition(system, p, vanishing, time)[1], vanishing)
    return [sigma, pt.stack(transition(system, p, short, time)[1]) / short]


def require_diffusion(system: System, sigma: np.ndarray, ratio: np.ndarray) -> None:
    """Raise unless the two results of `shock_rates` agree in every draw."""
    if not (abs(ratio - sigma) <= 0.01 * abs(sigma).max(axis=1, keepdims=True)).all():
        raise ModelError(
            f"W of {type(system.model).__name__} is not proportional to dt over short steps, so "
            "its factors have no volatility in continuous time, which prices need. Write W as a "
            "function of dt, such as sigma**2 * dt."
        )


def square_root(cov: np.ndarray) -> np.ndarray:
    """Return R with R R' = cov, for matrices that may be singular."""
    variances, axes = np.linalg.eigh(cov)
    return axes * np.sqrt(variances.clip(min=0))[..., None, :]


def _vectors(entries: Iterable[Tensor], along: Tensor) -> list[Tensor]:
    return [entry + 0 * along for entry in entries]
