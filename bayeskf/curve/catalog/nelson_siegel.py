"""Level, slope and curvature as random walks, or as factors that revert."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.checks import one_of
from bayeskf.core.description import Equation
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.domains import POSITIVE
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.parameters.rules import Derived, Rules
from bayeskf.core.registry import register_model
from bayeskf.curve.catalog import reversion
from bayeskf.curve.catalog.factors import drift, integral, volatility
from bayeskf.curve.catalog.n_factor import factor_corr, factor_cov
from bayeskf.curve.model import CurveModel
from bayeskf.curve.seasonal import unwrap
from bayeskf.curve.units import DataUnits, Units
from bayeskf.data import Panel
from bayeskf.data.calendars.schedule import constant_columns
from bayeskf.exceptions import ModelError

# Of the loadings, scaled to unit length. A decay of 1.2 on twelve monthly contracts gives about 60.
_COLLINEAR = 300


def _phase_period(free: Collection[str]) -> float:
    return np.pi if "drift_amplitude" in free else 2 * np.pi


class _Rules(Rules):
    needs_a_contract_for_each_factor = True
    nonpositive_advice = (
        'Use bk.NelsonSiegel(scale="level"), which takes yields and prices as they are. Only if '
        "these are bad quotes, use panel.drop_nonpositive() to treat them as missing."
    )

    def quote_name(self, panel: Panel) -> str:
        constant = constant_columns(panel.grid.maturities).all()
        return "yield" if self.model.scale == "level" and constant else "price"

    def derived(self, values: Values) -> dict[str, Derived]:
        return {} if self.model.dynamics == "random_walk" else reversion.derived(values)

    def periods(self, values: Values, free: Collection[str]) -> dict[str, float]:
        return {"drift_phase": _phase_period(free)}

    def identify(self, values: Values, free: Collection[str]) -> Values:
        """Keep the phase within half a turn: (a, phase) and (-a, phase + pi) are one model."""
        if "drift_phase" not in free:
            return values
        phase = unwrap(values["drift_phase"], _phase_period(free))
        sign = np.sign(np.cos(phase - values["drift_phase"]))[:, None]
        return {**values, "drift_phase": phase, "drift_amplitude": values["drift_amplitude"] * sign}

    def mirror_images(self, values: Values, free: Collection[str], turns: int) -> list[Values]:
        if "drift_phase" not in free:
            return [values]
        phase, amplitude = values["drift_phase"] % (2 * np.pi), values["drift_amplitude"]
        halves = range(-2 * turns - 2, 2 * turns + 2, 1 if "drift_amplitude" in free else 2)
        return [
            {**values, "drift_phase": phase + k * np.pi, "drift_amplitude": (-1) ** k * amplitude}
            for k in halves
        ]

    def loading_warnings(self, values: Values, loadings: np.ndarray) -> list[str]:
        loadings = loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-300)
        extent = np.sqrt(np.abs(np.linalg.eigvalsh(loadings @ loadings.T)))
        if extent[-1] < _COLLINEAR * extent[0]:
            return []
        remedy = (
            "Add longer contracts, or fix decay."
            if self.model.seasonal or self.model.scale == "level"
            else "A season by delivery month does this: try seasonal=bk.Seasonal(harmonics=2)."
        )
        return [
            f"At decay = {values['decay'][0]:.3g} the three loadings are nearly collinear over "
            f"these maturities, so the factors offset each other and mean little apart. {remedy}",
        ]

    def irregular_null(self, added: Collection[str], null: Params) -> list[str]:
        if self.model.dynamics != "random_walk" and "kappa" not in null:
            return ["random walks have unit roots, a wide start and no 'factor_mean'"]
        if "drift_phase" in added and not np.any(null.get("drift_amplitude", 0)):
            return ["'drift_phase' vanishes under the null, which makes the test too lenient"]
        return []


@register_model
@dataclass(frozen=True, kw_only=True, repr=False)
class NelsonSiegel(CurveModel):
    """y = level + slope (1 - e^-u) / u + curvature ((1 - e^-u) / u - e^-u), u = decay tau.

    Here y is a log price or a yield. The factors x follow dx = -kappa (x - factor_mean) dt + dW,
    whose yearly shocks have the sds ``factor_sd`` and correlations ``factor_corr``. Factors that
    revert start from their stationary law. A fit then reports ``half_life``, ``stationary_sd``, and
    the ``monthly_transition``, ``monthly_shock_sd`` and ``monthly_shock_corr`` of the monthly
    autoregression (Diebold, Rudebusch and Aruoba, 2006).

    Parameters
    ----------
    scale : "log" or "level"
        "level" takes the quotes as they are, negative ones too. The default priors then follow
        their unit, be it percent, decimals or basis points.
    dynamics : "random_walk", "ar" or "var"
        ``kappa`` is zero, a speed for each factor, or a matrix whose eigenvalues have positive real
        parts. Its row is the factor that moves, and its column the factor that moves it.
    seasonal_drift : bool
        Give random walks the drift ``drift_amplitude`` cos(2 pi t + ``drift_phase``), t being the
        calendar time. For a season by delivery month, use ``seasonal=`` instead.
    errors, shocks, seasonal, covariates, initial, priors
        As for `CurveModel`.

    Examples
    --------
    >>> for_gas = bk.NelsonSiegel(seasonal=bk.Seasonal(2))
    >>> for_yields = bk.NelsonSiegel(scale="level", dynamics="var")
    """

    rules = _Rules
    states = ("level", "slope", "curvature")

    scale: str = "log"
    dynamics: str = "random_walk"
    seasonal_drift: bool = False

    def __post_init__(self) -> None:
        one_of("scale", self.scale, "log", "level")
        one_of("dynamics", self.dynamics, "random_walk", "ar", "var")
        one_of("seasonal_drift", self.seasonal_drift, False, True)
        if self.seasonal_drift and self.dynamics != "random_walk":
            raise ModelError(
                f"dynamics={self.dynamics!r} starts the factors from their stationary law, and "
                "with a seasonal drift they have none. Use dynamics='random_walk', or a season by "
                "maturity date, seasonal=bk.Seasonal(...)."
            )
        super().__post_init__()

    @property
    def log_prices(self) -> bool:  # type: ignore[override]
        """Whether the model is of the quotes' logarithms."""
        return self.scale == "log"

    @property
    def time_varying(self) -> bool:  # type: ignore[override]
        """Whether the transition depends on the date."""
        return self.seasonal_drift

    def _units(self) -> Units:
        return super()._units() if self.scale == "log" else DataUnits()

    def _factor_equations(self) -> list[Equation]:
        drifts = [r"-\kappa (x - factor_mean) dt"] * (self.dynamics != "random_walk")
        drifts += [r"drift_amplitude \cdot cos(2\pi t + drift_phase) dt"] * self.seasonal_drift
        slope = r"Z_{2} = (1 - e^{-u}) / u, Z_{3} = Z_{2} - e^{-u}, u = decay \cdot \tau"
        return [
            Equation("Level, slope and curvature", f"dx = {' + '.join([*drifts, 'dW'])}"),
            Equation("Their shocks", "dW has the sds factor_sd and the correlations factor_corr"),
            Equation("Curve", f"d = 0, Z_{{1}} = 1, {slope}"),
        ]

    def parameters(self) -> list[Parameter]:
        each = {"factor": self.states}
        # Yields run to longer maturities than futures do, and their size says less of their moves.
        decay, spread = (2.0, 0.75) if self.scale == "log" else (1.0, 1.0)
        parameters = [
            Parameter("decay", Prior("LogNormal", mu=np.log(decay), sigma=spread), POSITIVE, decay),
            volatility("factor_sd", 0.35, spread, labels=each),
            factor_corr(self.states),
        ]
        if self.dynamics != "random_walk":
            parameters += reversion.parameters(self.states, coupled=self.dynamics == "var")
        if self.seasonal_drift:
            # Wrapped onto half a turn, this normal law is uniform to within 1e-7.
            phase = Parameter("drift_phase", Prior("Normal", mu=0, sigma=3))
            parameters += [drift("drift_amplitude", 1.0, labels=each), phase]
        return parameters

    def measurement(self, p: Params, tau: Tensor) -> tuple[Tensor, list]:
        u = p["decay"] * tau
        slope = integral(u, 1.0)
        return 0, [1, slope, slope - pt.exp(-u)]

    def transition(self, p: Params, dt: Tensor, time: Tensor) -> tuple[list, list, list]:
        if self.dynamics != "random_walk":
            return reversion.transition(p, dt)
        c = [0] * 3
        if self.seasonal_drift:
            wave = dt * pt.cos(2 * np.pi * time + p["drift_phase"])
            c = [p["drift_amplitude"][k] * wave for k in range(3)]
        return c, np.eye(3).tolist(), [[dt * entry for entry in row] for row in factor_cov(p, 3)]

    def start(self, p: Params, level: Tensor) -> tuple[list, list, list[bool]]:
        return super().start(p, level) if self.dynamics == "random_walk" else reversion.start(p)
