"""The variances of `ByCurve`, and moving betas on the level: `kernels.betas` has the equations."""

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.domains import NONNEGATIVE, Interval
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.curve.field.recursions.by_curve import ByCurve

_TYPICAL_REACTION = 0.02
_FIRST_GAP = 30 / 365  # the chain's first shock is the size of a link across this many years


class WithBetas(ByCurve, option=None):
    """``Student(volatility="curve", betas=True)``."""

    has_betas = True

    def parameters(self, front: bool) -> list[Parameter]:
        reaction = Prior("LogNormal", mu=np.log(_TYPICAL_REACTION), sigma=0.8)
        memory = Prior("LogitNormal", mu=4.0, sigma=1.0)
        return [
            *super().parameters(front),
            Parameter("beta_reaction", reaction, NONNEGATIVE, _TYPICAL_REACTION),
            Parameter("beta_persistence", memory, Interval(0, 1, closed=True)),
        ]


def betas_table(p: Params) -> Tensor:
    """Return the table ``betas``."""
    first = pt.log(-pt.expm1(-2 * _FIRST_GAP / p["error_span"]))
    return pt.stack([p["beta_reaction"], p["beta_persistence"], first])
