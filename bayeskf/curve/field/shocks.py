"""Shocks with fat tails and moving variances."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.checks import one_of
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.domains import NONNEGATIVE, Interval
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.registry import register_part
from bayeskf.exceptions import ModelError

_TYPICAL_REACTION = {"factor": 0.1, "error": 0.25, "front": 0.1}


@register_part("shocks", "student")
@dataclass(frozen=True, kw_only=True)
class Student:
    """g <- persistence g + reaction (weight surprise^2 - 1), for each log variance g.

    A date's innovation splits into a move of the factors and the rest. These have Student laws
    with ``factor_dof`` and ``error_dof`` degrees of freedom. Each factor's log variance reacts to
    its own move, with ``factor_reaction`` and ``factor_persistence``, and the error field's reacts
    to the rest, with ``error_reaction`` and ``error_persistence``. The weight discounts outliers
    (Creal, Koopman and Lucas, 2013; Harvey, 2013). The model's own volatilities are then typical
    ones. It needs ``errors=bk.ErrorField()``.

    Parameters
    ----------
    volatility : "moving" or "constant"
    front : bool
        Give the errors near expiry a variance of their own, with ``front_reaction`` and
        ``front_persistence``. It reacts to the nearest contract.
    """

    volatility: str = "moving"
    front: bool = False

    def __post_init__(self) -> None:
        one_of("volatility", self.volatility, "moving", "constant")
        one_of("front", self.front, False, True)
        object.__setattr__(self, "front", bool(self.front))
        if self.front and self.volatility == "constant":
            raise ModelError(
                "front=True gives the front a moving variance: drop volatility='constant'."
            )

    def __repr__(self) -> str:
        changed = "volatility='constant'" * (not self.moving) + "front=True" * self.front
        return f"Student({changed})"

    @property
    def moving(self) -> tuple[str, ...]:
        """The parts whose variances move."""
        return (
            () if self.volatility == "constant" else ("factor", "error", "front")[: 2 + self.front]
        )

    def parameters(self) -> list[Parameter]:
        """Return the parameters."""
        # This prior reaches far enough for tails that are all but normal.
        tails = Prior("Gamma", alpha=2, beta=0.1)
        parameters = [Parameter(f"{x}_dof", tails, Interval(2), 5.0) for x in ("factor", "error")]
        for part in self.moving:
            typical, memory = _TYPICAL_REACTION[part], Prior("Beta", alpha=10, beta=1)
            reaction = Prior("HalfNormal", sigma=2 * typical)
            parameters.append(Parameter(f"{part}_reaction", reaction, NONNEGATIVE, typical))
            parameters.append(Parameter(f"{part}_persistence", memory, Interval(0, 1, closed=True)))
        return parameters

    def tables(self, p: Params, inputs: Mapping[str, Tensor], factors: int) -> tuple[Tensor, ...]:
        """Return the dof, constants and feedback tables."""
        dof, half = pt.stack([p["factor_dof"], p["error_dof"]]), inputs["dimensions"] / 2
        constants = pt.gammaln(dof[:, None] / 2 + half) - pt.gammaln(dof[:, None] / 2)
        constants -= half * pt.log(np.pi * (dof[:, None] - 2))
        if not self.moving:
            return dof, constants, np.zeros((2, 0))
        parts = ["factor"] * (factors - 1) + list(self.moving)
        rows = [pt.stack([p[f"{x}_{name}"] for x in parts]) for name in ("reaction", "persistence")]
        return dof, constants, pt.stack(rows)
