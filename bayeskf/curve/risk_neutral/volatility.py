"""What a curve model's own matrices imply in continuous time."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.parameter import Params
from bayeskf.curve.factor_engine import FactorEngine
from bayeskf.curve.system import System
from bayeskf.exceptions import ModelError

# W is differentiated at the first step, which keeps sqrt(dt) finite, and checked at the second.
_VANISHING_STEP, _SHORT_STEP = 1e-30, 1e-7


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


def yearly_covariance(engine: FactorEngine, values: Values, times: np.ndarray) -> Callable:
    """Return the function from draws to Sigma = dW / dt at dt = 0, (draws, times, m, m).

    A derivative is exact where a difference of exponentials would lose its digits. There is a
    single time unless the transition depends on the time of year.
    """
    system, m = engine.curve, engine.factors

    def graph(p: Params, inputs: Mapping[str, Tensor]) -> list[Tensor]:
        vanishing, short, time = inputs["vanishing_step"], inputs["short_step"], inputs["time"]
        sigma = slopes(transition(system, p, vanishing, time)[1], vanishing)
        rates = (pt.stack(transition(system, p, dt, time)[1]) / dt for dt in (short, 1 + short))
        return [x.T for x in (sigma, *rates)]

    def at(time: np.ndarray) -> Callable:
        steps = {"vanishing_step": _VANISHING_STEP + 0 * time, "short_step": _SHORT_STEP + 0 * time}
        return engine.function(graph, values, steps | {"time": time})

    if system.time_varying:
        function = at(times)
    else:  # it is kept, since recording its tape would be most of the time that a price takes
        key = "yearly_covariance", *((name, x.shape[1:]) for name, x in sorted(values.items()))
        function = engine.graph(key, lambda: at(np.zeros(1)))

    def evaluate(draws: Values) -> np.ndarray:
        sigma, short, yearly = function(draws)
        size = abs(sigma).max(axis=(1, 2), keepdims=True)
        stepwise = (size == 0) & (abs(yearly) > 0)
        if stepwise.any() or not (abs(short - sigma) <= 0.01 * size).all():
            raise ModelError(
                f"W of {type(system.model).__name__} is not proportional to dt over short steps, "
                "so its factors have no volatility in continuous time, which prices need. Write W "
                "as a function of dt, such as sigma**2 * dt."
            )
        return sigma.reshape(len(sigma), -1, m, m)

    return evaluate


def _vectors(entries: Iterable[Tensor], along: Tensor) -> list[Tensor]:
    return [entry + 0 * along for entry in entries]
