"""Shocks with fat tails and moving variances."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.checks import one_of
from bayeskf.core.graphs.functions import Inputs, Tensor
from bayeskf.core.parameters.domains import Interval
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.registry import register_part
from bayeskf.curve.field.recursions import RECURSIONS
from bayeskf.exceptions import ModelError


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
        one_of("volatility", self.volatility, *RECURSIONS, "constant")
        one_of("front", self.front, False, True)
        object.__setattr__(self, "front", bool(self.front))
        if self.front and not (self.moving and RECURSIONS[self.volatility].takes_front):
            raise ModelError(
                "front=True gives the front a moving variance: drop "
                f"volatility={self.volatility!r}."
            )

    def __repr__(self) -> str:
        changed = [f"volatility={self.volatility!r}"] if self.volatility != "moving" else []
        return f"Student({', '.join(changed + ['front=True'] * self.front)})"

    @property
    def moving(self) -> bool:
        """Whether the variances move."""
        return self.volatility != "constant"

    def parameters(self) -> list[Parameter]:
        """Return the degrees of freedom."""
        # This prior reaches far enough for tails that are all but normal.
        tails = Prior("Gamma", alpha=2, beta=0.1)
        return [Parameter(f"{x}_dof", tails, Interval(2), 5.0) for x in ("factor", "error")]

    def tables(self, p: Params, inputs: Inputs) -> dict[str, Tensor]:
        """Return the dof and constants tables."""
        dof, half = pt.stack([p["factor_dof"], p["error_dof"]]), inputs["dimensions"] / 2
        constants = pt.gammaln(dof[:, None] / 2 + half) - pt.gammaln(dof[:, None] / 2)
        return {"dof": dof, "constants": constants - half * pt.log(np.pi * (dof[:, None] - 2))}
