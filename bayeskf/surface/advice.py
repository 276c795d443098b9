"""The two ways in which the price surface misleads."""

import numpy as np
from scipy.special import exprel

from bayeskf.core.abilities.advice import Advice, Remedies
from bayeskf.core.engine import Engine
from bayeskf.core.graphs.batches import Values
from bayeskf.data import Panel
from bayeskf.surface.grid import neighbour_correlation

_SPOT_GAP = 0.2


class SurfaceAdvice(Advice):
    """Warns of intervals that are too narrow, and of a spot path that has left the curve."""

    remedies = Remedies(*["Try bk.JointSurface()."] * len(Remedies._fields))

    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    def warnings(self, panel: Panel, values: Values, robust: bool = False) -> list[str]:
        params, warnings = {name: value[0] for name, value in values.items()}, []
        correlation = neighbour_correlation(self.engine.residuals.at(panel, params)["standardized"])
        if correlation and not robust:
            warnings.append(
                "Innovations of neighbouring contracts on one date correlate at "
                f"{correlation:.2f}, but Surface takes them to be independent, so its intervals "
                "are too narrow and cannot be trusted. Use bk.JointSurface(), which has one shock "
                "for the whole curve, or bk.mle(..., standard_errors='clustered')."
            )
        # The recursion follows the spot price's changes, and nothing ties it to the curve's level.
        grid, h = panel.grid, params["kappa"] + params["lambda_s"]
        tau, pull = grid.maturities[:, 0], params["kappa"] * params["s_m"]
        implied = grid.prices[:, 0] * np.exp(h * tau) - pull * tau * exprel(h * tau)
        gaps = np.abs(
            self.engine.states.estimates(panel, params, smoothed=False)["spot"].to_numpy() - implied
        )
        gap = np.quantile(np.nan_to_num(gaps), 0.9) / self.engine.prepare(panel).inputs["level"]
        if gap > _SPOT_GAP:
            warnings.append(
                f"On a tenth of the dates the spot path is {gap:.0%} of the price level or more "
                "away from what the nearest contract implies, so it and its forecasts cannot be "
                "read as the spot price. Take the spot from bk.JointSurface() or a curve model."
            )
        return warnings

    def ignored_correlation(self, standardized: np.ndarray) -> float:
        return neighbour_correlation(standardized)
