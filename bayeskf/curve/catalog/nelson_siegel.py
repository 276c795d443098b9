"""Level, slope and curvature as random walks."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.batches import Values
from bayeskf.core.checks import one_of
from bayeskf.core.domains import POSITIVE
from bayeskf.core.graphs import Tensor
from bayeskf.core.parameter import Parameter, Params
from bayeskf.core.priors import Prior
from bayeskf.core.registry import register_model
from bayeskf.core.rules import Rules
from bayeskf.curve.catalog.factors import drift, integral, volatility
from bayeskf.curve.catalog.n_factor import factor_corr, factor_cov
from bayeskf.curve.model import CurveModel
from bayeskf.curve.seasonal import unwrap

# Of the loadings, scaled to unit length. A decay of 1.2 on twelve monthly contracts gives about 60.
_COLLINEAR = 300


class _Rules(Rules):
    needs_a_contract_for_each_factor = True

    def identify(self, values: Values, free: Collection[str]) -> Values:
        """Keep the phase within half a turn: (a, phase) and (-a, phase + pi) are one model."""
        if "drift_phase" not in free:
            return values
        phase = unwrap(values["drift_phase"], np.pi if "drift_amplitude" in free else 2 * np.pi)
        sign = np.sign(np.cos(phase - values["drift_phase"]))[:, None]
        return {**values, "drift_phase": phase, "drift_amplitude": values["drift_amplitude"] * sign}

    def loading_warnings(self, values: Values, loadings: np.ndarray) -> list[str]:
        loadings = loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-300)
        extent = np.sqrt(np.abs(np.linalg.eigvalsh(loadings @ loadings.T)))
        if extent[-1] < _COLLINEAR * extent[0]:
            return []
        remedy = (
            "Add longer contracts, or fix decay."
            if self.model.seasonal
            else "A season by delivery month does this: try seasonal=bk.Seasonal(harmonics=2)."
        )
        return [
            f"At decay = {values['decay'][0]:.3g} the three loadings are nearly collinear over "
            f"these maturities, so the factors offset each other and mean little apart. {remedy}",
        ]

    def irregular_null(self, added: Collection[str], null: Mapping[str, Any]) -> list[str]:
        if "drift_phase" in added and not np.any(null.get("drift_amplitude", 0)):
            return ["'drift_phase' vanishes under the null, which makes the test too lenient"]
        return []


@register_model
@dataclass(frozen=True, kw_only=True, repr=False)
class NelsonSiegel(CurveModel):
    """log F = level + slope (1 - e^-u) / u + curvature ((1 - e^-u) / u - e^-u), u = decay tau.

    The factors are random walks whose yearly shocks have the sds ``factor_sd`` and correlations
    ``factor_corr``. It takes the options of `CurveModel` too.

    Parameters
    ----------
    seasonal_drift : bool
        Give the factors the drift ``drift_amplitude`` cos(2 pi t + ``drift_phase``), t being the
        calendar time. For a season by delivery month, use ``seasonal=`` instead.
    """

    rules = _Rules
    states = ("level", "slope", "curvature")

    seasonal_drift: bool = False

    def __post_init__(self) -> None:
        one_of("seasonal_drift", self.seasonal_drift, False, True)
        super().__post_init__()

    @property
    def time_varying(self) -> bool:  # type: ignore[override]
        """Whether the transition depends on the date."""
        return self.seasonal_drift

    def parameters(self) -> list[Parameter]:
        each = {"factor": self.states}
        parameters = [
            Parameter("decay", Prior("LogNormal", mu=np.log(2), sigma=0.75), POSITIVE, 2.0),
            volatility("factor_sd", 0.35, 0.75, labels=each),
            factor_corr(self.states),
        ]
        if self.seasonal_drift:
            # Wrapped onto half a turn, this normal law is uniform to within 1e-7.
            phase = Parameter("drift_phase", Prior("Normal", mu=0, sigma=3))
            parameters += [drift("drift_amplitude", 1.0, labels=each), phase]
        return parameters

    def measurement(self, p: Params, tau: Tensor) -> tuple[Any, list]:
        u = p["decay"] * tau
        slope = integral(u, 1.0)
        return 0, [1, slope, slope - pt.exp(-u)]

    def transition(self, p: Params, dt: Tensor, time: Tensor) -> tuple[list, list, list]:
        c = [0] * 3
        if self.seasonal_drift:
            wave = dt * pt.cos(2 * np.pi * time + p["drift_phase"])
            c = [p["drift_amplitude"][k] * wave for k in range(3)]
        return c, np.eye(3).tolist(), [[dt * entry for entry in row] for row in factor_cov(p, 3)]
