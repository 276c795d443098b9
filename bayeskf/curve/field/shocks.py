"""Shocks with fat tails and moving variances."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.checks import one_of
from bayeskf.core.graphs.functions import Inputs, Tensor
from bayeskf.core.parameters.domains import Interval
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.registry import register_part
from bayeskf.curve.field.recursions import RECURSIONS
from bayeskf.curve.system import LEVEL_MATURITY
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
    volatility : "moving", "curve" or "constant"
        "curve" forecasts real curves best. The factors then have one variance for the curve's level
        and one for its shape, and each spread between neighbouring contracts has its own. It adds
        ``leverage``, ``shape_reaction``, ``shape_persistence``, ``spread_reaction``,
        ``spread_persistence``, ``spread_front`` and ``error_smoothness``.
    front : bool
        Give the errors near expiry a variance of their own, with ``front_reaction`` and
        ``front_persistence``. It reacts to the nearest contract.
    level_maturity : float
        With "curve", the maturity in years of the price that stands for the level.
    betas : bool
        With "curve", let how far each contract follows the level move too, which hedges need. It
        adds ``beta_reaction`` and ``beta_persistence``, and no simulated path can explode.

    Examples
    --------
    >>> bk.SchwartzSmith(errors=bk.ErrorField(), shocks=bk.Student(volatility="curve", betas=True))
    """

    volatility: str = "moving"
    front: bool = False
    level_maturity: float = LEVEL_MATURITY
    betas: bool = False

    def __post_init__(self) -> None:
        one_of("volatility", self.volatility, *RECURSIONS, "constant")
        one_of("front", self.front, False, True)
        object.__setattr__(self, "front", bool(self.front))
        if self.front and not (self._moving and RECURSIONS[self.volatility].takes_front):
            raise ModelError(
                "front=True gives the front a moving variance: drop "
                f"volatility={self.volatility!r}."
            )
        one_of("betas", self.betas, False, True)
        object.__setattr__(self, "betas", bool(self.betas))
        if self.betas and self.volatility != "curve":
            raise ModelError("betas=True is for volatility='curve', which has a level to follow.")
        years = self.level_maturity
        if isinstance(years, bool) or not isinstance(years, Real) or not 0 <= years < np.inf:
            raise ModelError(f"level_maturity must be a number of years, not {years!r}.")
        object.__setattr__(self, "level_maturity", float(years))
        if years != LEVEL_MATURITY and not self._has_level:
            raise ModelError("level_maturity= is for volatility='curve', which has a level.")

    def __repr__(self) -> str:
        changed = (f"{k}={x!r}" for k, x in vars(self).items() if x != getattr(Student, k))
        return f"Student({', '.join(changed)})"

    @property
    def _has_level(self) -> bool:
        """Whether the curve's level has a variance of its own."""
        return self._moving and RECURSIONS[self.volatility].has_level

    @property
    def _moving(self) -> bool:
        """Whether the variances move."""
        return self.volatility != "constant"

    def _parameters(self) -> list[Parameter]:
        """Return the degrees of freedom."""
        # This prior reaches far enough for tails that are all but normal.
        tails = Prior("Gamma", alpha=2, beta=0.1)
        return [Parameter(f"{x}_dof", tails, Interval(2), 5.0) for x in ("factor", "error")]

    def _tables(self, p: Params, inputs: Inputs) -> dict[str, Tensor]:
        """Return the dof and constants tables."""
        dof, half = pt.stack([p["factor_dof"], p["error_dof"]]), inputs["dimensions"] / 2
        constants = pt.gammaln(dof[:, None] / 2 + half) - pt.gammaln(dof[:, None] / 2)
        return {"dof": dof, "constants": constants - half * pt.log(np.pi * (dof[:, None] - 2))}
