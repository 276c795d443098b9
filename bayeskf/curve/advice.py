"""The ways in which a model of the whole curve fails, whatever its errors."""

import numpy as np

from bayeskf.core.abilities.advice import SMALL_HALF_LIFE, Advice, Remedies
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Data, Tables, Values
from bayeskf.core.parameters.parameter import Params
from bayeskf.curve.covariate_checks import uncentred_warnings
from bayeskf.curve.factor_engine import FactorEngine
from bayeskf.data import Panel

# Over 20 dates, chance halves a volatility about once in 4,000 times.
_TOO_VOLATILE, _FEWEST_CHANGES = 2.0, 20
_SMALL_SHARE = 0.1
BY_CURVE = "bk.Student(volatility='curve', betas=True)"  # the shocks of the model that we recommend


class CovariateAdvice(Advice):
    """Warns of covariates that are far from zero."""

    def __init__(self, engine: FactorEngine, remedies: Remedies) -> None:
        self.engine, self.remedies = engine, remedies

    def warnings(self, panel: Panel, values: Values, robust: bool = False) -> list[str]:
        covariates = self.engine.curve.covariates
        return uncentred_warnings(covariates, panel.grid) if covariates else []


class CurveAdvice(CovariateAdvice):
    """Warns too of factors that the curve cannot determine, and looks for a missing season."""

    volatility_remedy = "another model"

    def warnings(self, panel: Panel, values: Values, robust: bool = False) -> list[str]:
        engine, prepared = self.engine, self.engine.prepare(panel)
        tables = batches.first(engine.batch(values, prepared))
        return [
            *self._too_few_contracts(prepared.data.y),
            *self.volatility_warnings(panel, tables, prepared.data),
            *engine.rules.own.loading_warnings(values, tables.curve[1:]),
            *self._small_half_life(values, tables, prepared.inputs["dt"][0]),
            *super().warnings(panel, values),
        ]

    @np.errstate(all="ignore")
    def _small_half_life(self, values: Values, tables: Tables, dt: float) -> list[str]:
        """Warn if the one ``half_life`` is that of a small part of every contract's variance."""
        m, life = self.engine.factors, self.engine.rules.derived(values).get("half_life")
        if life is None or life.draws.size > 1 or not np.isfinite(tables.transition).all():
            return []
        # That part is the eigenvector of G which decays so, whatever basis the factors are in.
        G, W = tables.transition[m:, 0].reshape(2, m, m)
        kept, vectors = np.linalg.eig(G)
        gaps = abs(kept - 0.5 ** (dt / life.draws.item()))
        if not gaps[k := np.argmin(gaps)] < 1e-9:  # a user's class may mean something else by it
            return []
        Z = tables.curve[1:]
        own = np.outer(np.linalg.pinv(vectors)[k], vectors[:, k]).real @ Z
        # Its covariance with the other parts counts for it, but never against it.
        variance = np.maximum(np.sum(W @ own * own, axis=0), np.sum(W @ own * Z, axis=0))
        total = np.sum(W @ Z * Z, axis=0)
        if not np.all(variance < _SMALL_SHARE * total):
            return []
        return [
            f"{SMALL_HALF_LIFE}: the factor that it describes makes at most "
            f"{np.max(variance / total):.0%} of a contract's variance, and the rest does not die "
            "away at that rate. See reversion() for how much of a shock is left after a time."
        ]

    def _too_few_contracts(self, y: np.ndarray) -> list[str]:
        m, widest = self.engine.factors, int((~np.isnan(y)).sum(axis=1).max())
        if widest >= m or not self.engine.rules.own.needs_a_contract_for_each_factor:
            return []
        quoted = "a single contract" if widest == 1 else f"only {widest} contracts"
        return [
            f"The panel has {quoted} on each date, but {type(self.engine.model).__name__} has {m} "
            "factors, which it tells apart by the shape of the curve. So their speeds, "
            "volatilities and premia are barely determined. Add contracts, or use a model with "
            "fewer factors, such as bk.OneFactor()."
        ]

    def volatility_warnings(self, panel: Panel, tables: Tables, data: Data) -> list[str]:
        """Warn if the factors are far more volatile than the prices."""
        m, changes = self.engine.factors, panel.grid.changes(data.y)
        seen = ~np.isnan(changes)
        if seen.any(axis=1).sum() < _FEWEST_CHANGES or not (moved := np.sum(changes[seen] ** 2)):
            return []
        W = tables.transition[m + m * m :, data.step[1:]] @ seen.sum(axis=1) / seen.sum()
        variances = np.sum(W.reshape(m, m) @ tables.curve[1:] * tables.curve[1:], axis=0)
        ratio = np.sqrt(abs(variances[data.maturity[1:][seen]].sum()) / moved)
        if not ratio > _TOO_VOLATILE:
            return []
        return [
            f"The fitted factors are {ratio:.1f} times as volatile as the prices, so the "
            "volatilities are too large and forecasts too wide. They may have been bent to fit "
            f"the curve's shape. Try {self.volatility_remedy}."
        ]

    def season_effects(self, panel: Panel, params: Params) -> tuple[int, np.ndarray] | None:
        if np.ptp(panel.grid.times) < 0.5:
            return None
        curve, y = self.engine.curve, self.engine.observations(panel)
        have = curve.seasonal.harmonics if curve.seasonal else 0

        def standardized(shift: np.ndarray | float) -> np.ndarray:
            shifted = panel.with_prices(curve.prices(y + shift))
            return self.engine.residuals.standardized(shifted, params)

        # Innovations are linear in the data, so a small wave shows what that season would do.
        angles = [2 * np.pi * k * panel.grid.expiries for k in (have + 1, have + 2)]
        moved = [standardized(1e-4 * wave(x)) for x in angles for wave in (np.cos, np.sin)]
        return have + 2, 100 * (np.stack(moved, axis=-1) - standardized(0)[:, :, None])
