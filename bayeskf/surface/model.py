"""The price surface: a filter that runs along time and along maturity."""

from dataclasses import dataclass

import xarray as xr

from bayeskf.core.checks import one_of
from bayeskf.core.description import Equation
from bayeskf.core.engine import Engine
from bayeskf.core.model import Model
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.registry import register_model
from bayeskf.data import Panel
from bayeskf.surface.advice import SurfaceAdvice
from bayeskf.surface.filtering import SurfaceFilter
from bayeskf.surface.forecasts import SurfaceForecasts
from bayeskf.surface.spot import SpotRules, check_reversion
from bayeskf.surface.states import SurfaceResiduals, SurfaceStates


@register_model
@dataclass(frozen=True, kw_only=True, repr=False)
class Surface(Model):
    """dS = kappa (s_m - S) dt + sigma_eta S dW, and F(tau) = F_inf + (S - F_inf) exp(-h tau).

    The model of Fernández-Macho (2011), in prices, which may be negative. Here h = kappa +
    ``lambda_s`` and F_inf = kappa s_m / h. Each price is predicted from the same contract a date
    earlier, with weight ``gamma1`` (1/2 unless it has a prior), and from the shorter contract,
    with noise ``sigma_zeta``; it is quoted with noise ``error_sd``. Fixing kappa at 0 removes the
    mean reversion, and ``s_m`` with it.

    Parameters
    ----------
    boundary : "conditional" or "paper"
        "conditional" takes the first date as given and scores the others. "paper" scores again
        the quotes that its boundary is built from, so it is not a density and cannot be compared.
    priors : dict, optional
        By parameter name, a `Prior`, or a number that fixes the parameter.

    Examples
    --------
    >>> bk.mle(bk.Surface(), panel, standard_errors="clustered").summary()
    """

    states = ("spot", "trend")
    rules = SpotRules

    boundary: str = "conditional"

    def __post_init__(self) -> None:
        one_of("boundary", self.boundary, "conditional", "paper")
        super().__post_init__()
        check_reversion(self)

    def _equations(self) -> list[Equation]:
        earlier = r"F_{t-1,i} + \lambda_{s} \Delta exp(-h \tau_{i}) S_{t-1}"
        nearer = r"F_{\infty} + (F_{t,i-1} - F_{\infty}) exp(-h (\tau_{i} - \tau_{i-1}))"
        curve = r"F(\tau) = F_{\infty} + (S - F_{\infty}) e^{-h\tau}"
        return [
            Equation("Spot price", r"dS = \kappa (s_m - S) dt + \sigma_{\eta} S dW"),
            Equation("Curve", curve + r", h = \kappa + \lambda_{s}, F_{\infty} = \kappa s_m / h"),
            Equation("A cell's prediction", r"gamma1 \cdot A + (1 - gamma1) B"),
            Equation(r"From a step \Delta earlier", f"A = {earlier}"),
            Equation("From the next nearer contract", f"B = {nearer}"),
            Equation(
                "Noise of B", r"Normal with variance \sigma_{\zeta}^{2} (\tau_{i} - \tau_{i-1})"
            ),
            Equation("Noise of a quote", "Normal with sd error_sd"),
        ]

    def filter(self, panel: Panel, params: Params) -> xr.Dataset:
        """Return the ``spot`` path, the ``trend`` surface, their sds and each date's ``loglik``."""
        return super().filter(panel, params)

    def smooth(self, panel: Panel, params: Params) -> xr.Dataset:
        """Refuse: the recursion defines no joint law of the states to smooth over."""
        return super().smooth(panel, params)

    @property
    def engine(self) -> Engine:
        """What does this model's work for the rest of bayeskf. It is not a public interface."""
        return SurfaceEngine(self)


class SurfaceEngine(SurfaceFilter):
    """The filter, with every ability."""

    def __init__(self, model: Surface) -> None:
        super().__init__(model)
        self.states, self.forecasts = SurfaceStates(self), SurfaceForecasts(self)
        self.residuals, self.advice = SurfaceResiduals(self), SurfaceAdvice(self)
