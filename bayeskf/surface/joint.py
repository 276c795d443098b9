"""The price surface's economics, with one shock for the whole curve."""

from dataclasses import dataclass

import pytensor.tensor as pt

from bayeskf.core.description import Equation
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.registry import register_model
from bayeskf.curve.catalog.factors import integral
from bayeskf.curve.field.errors import ErrorField
from bayeskf.curve.field.shocks import Student
from bayeskf.curve.model import CurveModel
from bayeskf.curve.units import PriceUnits
from bayeskf.exceptions import ModelError
from bayeskf.surface.spot import SpotRules, check_reversion, spot_parameters


class _JointUnits(PriceUnits):
    proportional_shocks = True

    def error(self, p: Params, level: Tensor) -> Tensor:
        return 0.01 * (1 + abs(level))


@register_model
@dataclass(frozen=True, kw_only=True, repr=False)
class JointSurface(CurveModel):
    """dS = kappa (s_m - S) dt + sigma_eta S dW, and F(tau) = F_inf + (S - F_inf) exp(-h tau) + v.

    The economics of `Surface`, as a one-factor curve model in prices, which may be negative. Here
    h = kappa + ``lambda_s`` and F_inf = kappa s_m / h. A shock to S moves the whole curve at once,
    with a variance proportional to the last filtered mean of S^2, and v is an error field. It
    reports ``half_life``, ``pricing_speed`` (h) and ``equilibrium_price`` (F_inf). Fixing kappa at
    0 removes the mean reversion, and ``s_m`` with it.

    Parameters
    ----------
    errors : ErrorField
    shocks : Student
    seasonal, covariates, initial, priors
        As for `CurveModel`. A season and a shift are in price units, and S includes the shift.

    Examples
    --------
    >>> bk.JointSurface(priors={"s_m": bk.Prior("Normal", mu=60, sigma=20)})
    """

    states = ("spot_factor",)
    log_prices = False
    rules = SpotRules

    errors: ErrorField = ErrorField()  # noqa: RUF009  # it is frozen
    shocks: Student = Student()  # noqa: RUF009

    def __post_init__(self) -> None:
        if not isinstance(self.errors, ErrorField) or self.shocks is None:
            raise ModelError(
                "JointSurface needs errors=bk.ErrorField() and shocks=bk.Student(), not "
                f"{self.errors!r} and {self.shocks!r}."
            )
        super().__post_init__()
        check_reversion(self)

    def _factor_equations(self) -> list[Equation]:
        return [
            Equation("Spot factor", r"dx = \kappa (s_m - x) dt + \sigma_{\eta} x dW"),
            Equation("In the filter", "x^{2} in the shock's variance is its last filtered mean"),
            Equation(
                "Curve", r"Z = e^{-h\tau}, d = (1 - Z) \kappa s_m / h, h = \kappa + \lambda_{s}"
            ),
        ]

    def parameters(self) -> list[Parameter]:
        return spot_parameters(self)

    def measurement(self, p: Params, tau: Tensor) -> tuple[Tensor, list]:
        h = p["kappa"] + p["lambda_s"]
        return p["kappa"] * p["s_m"] * integral(h, tau), [pt.exp(-h * tau)]

    def transition(self, p: Params, dt: Tensor, time: Tensor) -> tuple[list, list, list]:
        c = p["kappa"] * p["s_m"] * integral(p["kappa"], dt)
        return [c], [[pt.exp(-p["kappa"] * dt)]], [[p["sigma_eta"] ** 2 * dt]]

    def _units(self) -> PriceUnits:
        return _JointUnits()
