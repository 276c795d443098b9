"""What a recursion declares beside its arithmetic: its parameters, and what a fit reports."""

import pytensor.tensor as pt

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.domains import NONNEGATIVE, Interval
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.curve.field.kernels.recursion import Recursion

RECURSIONS: dict[str, type["Volatility"]] = {}


class Volatility(Recursion):
    """A subclass names its option, as in ``class Mine(Volatility, option="mine")``."""

    takes_front = False  # whether it can move the front's log variance
    has_level = False  # whether it reads b, and its first log variance is the level's

    def __init_subclass__(cls, option: str | None) -> None:
        if option:
            RECURSIONS[option] = cls

    def parameters(self, front: bool) -> list[Parameter]:
        """Return the coefficients."""
        raise NotImplementedError

    def feedback(self, p: Params) -> Tensor:
        """Return the table of coefficients that the arithmetic reads."""
        raise NotImplementedError

    def spreads(self, p: Params) -> Tensor:
        """Return, if it is by contract, the smoothness and two coefficients of `react_spread`.

        Its parameters must then include ``spread_front``, which the error field reads.
        """
        raise NotImplementedError


def reaction_and_persistence(part: str, typical: float) -> list[Parameter]:
    """Return the two coefficients of a log variance, given a typical reaction."""
    reaction, memory = Prior("HalfNormal", sigma=2 * typical), Prior("Beta", alpha=10, beta=1)
    return [
        Parameter(f"{part}_reaction", reaction, NONNEGATIVE, typical),
        Parameter(f"{part}_persistence", memory, Interval(0, 1, closed=True)),
    ]


def feedback_rows(p: Params, parts: list[str]) -> list[Tensor]:
    """Return the reactions and the persistences of some parts."""
    return [pt.stack([p[f"{x}_{name}"] for x in parts]) for name in ("reaction", "persistence")]
