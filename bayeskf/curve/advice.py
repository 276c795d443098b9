"""What the engines of the whole curve share, whether its shocks are normal or not."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from bayeskf.core.checks import observations
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.statement import Prepared
from bayeskf.curve.factor_engine import FactorEngine
from bayeskf.data import Panel

# Of a log price: a factor of 20,000 either way.
_WIDE_VARIANCE = 100.0
# A user's own start is wide in a factor if it has the variance of this many years of its shocks.
_WIDE_YEARS = 10.0
# Over 20 dates, chance halves a volatility about once in 4,000 times.
_TOO_VOLATILE, _FEWEST_CHANGES = 2.0, 20


class WholeCurveEngine(FactorEngine):
    """The engine of a `CurveModel`, which observes each contract's price or log price."""

    volatility_remedy = "another model"

    def __init__(self, model: Any) -> None:
        super().__init__(model, model)
        self.log_scale, self.errors = model.log_prices, model.errors

    def observations(self, panel: Panel) -> np.ndarray:
        """Return the quotes on the model's scale."""
        return observations(panel, self.model, self.log_scale)

    def error_unit(self, p: Params, level: Tensor) -> Any:
        """Return the size of a 1% error."""
        return 0.01 if self.log_scale else 0.05 * (1 + abs(level))

    def start_table(self, p: Params, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return the law of the factors on the first date, in which random walks are wide."""
        wide = _WIDE_VARIANCE if self.log_scale else 1e4 * (1 + abs(inputs["level"])) ** 2
        return self.curve.start_table(p, inputs, wide)

    def simulation_start(self, p: Params, inputs: Mapping[str, Tensor]) -> Tensor:
        return self.curve.start_table(p, inputs, 0)

    def for_simulation(self, batch: Any, values: Values, inputs: Mapping[str, np.ndarray]) -> Any:
        """Return a batch with the start that simulations use."""

        def start(p: Params, inputs: Mapping[str, Tensor]) -> list[Tensor]:
            return [self.simulation_start(p, inputs)]

        return batch._replace(start=self.function(start, values, inputs)(values)[0])

    def wider_start(self, values: Values, prepared: Prepared, times: float) -> Callable | None:
        batch, m = self.batch(values, prepared), len(self.state_names)
        if "initial" in prepared.inputs:
            shocks = batch.transition[0, m + m * m :: m + 1] / prepared.inputs["dt"]
            variances = np.diag(batch.start[0, 1:])
            wide = np.where(variances > _WIDE_YEARS * shocks.mean(axis=1), variances, 0)
        else:
            narrow = self.for_simulation(batch, values, prepared.inputs)
            wide = np.diag((batch.start - narrow.start)[0, 1:])
        added = (times - 1) * np.vstack([np.zeros(m), np.diag(wide)])
        return (lambda batch: batch._replace(start=batch.start + added)) if wide.any() else None

    def mirror_images(self, values: Values, free: Collection[str], turns: int) -> list[Values]:
        """Return `Rules.mirror_images`, with either sign of the errors' common shock."""
        images = self.rules.mirror_images(values, free, turns)
        if "error_loading" not in free:
            return images
        return images + [{**x, "error_loading": -x["error_loading"]} for x in images]

    def fit_warnings(self, panel: Panel, values: Values, robust: bool = False) -> list[str]:
        prepared = self.prepare(panel)
        tables = batches.first(self.batch(values, prepared))
        warnings = self._too_few_contracts(prepared.data.y)
        if not self.volatility_names:  # where volatilities move, the tables hold typical ones
            warnings += self._too_volatile(panel, tables, prepared.data)
        warnings += self.shock_warnings(tables)
        return warnings + self.rules.loading_warnings(values, tables.curve[1:])

    def shock_warnings(self, tables: Any) -> list[str]:
        """Return the reasons to doubt the law of the shocks at these tables."""
        return []

    def _too_few_contracts(self, y: np.ndarray) -> list[str]:
        m, widest = len(self.state_names), int((~np.isnan(y)).sum(axis=1).max())
        if widest >= m or not self.rules.needs_a_contract_for_each_factor:
            return []
        quoted = "a single contract" if widest == 1 else f"only {widest} contracts"
        return [
            f"The panel has {quoted} on each date, but {type(self.model).__name__} has {m} "
            "factors, which it tells apart by the shape of the curve. So their speeds, "
            "volatilities and premia are barely determined. Add contracts, or use a model with "
            "fewer factors, such as bk.OneFactor()."
        ]

    def _too_volatile(self, panel: Panel, tables: Any, data: Any) -> list[str]:
        m, changes = len(self.state_names), panel.grid.changes(data.y)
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
        have, y = (
            self.curve.seasonal.harmonics if self.curve.seasonal else 0,
            self.observations(panel),
        )

        def standardized(shift: Any) -> np.ndarray:
            shifted = panel.with_prices(self.curve.prices(y + shift))
            return self.residuals(shifted, params)["standardized"]

        # Innovations are linear in the data, so a small wave shows what that season would do.
        angles = [2 * np.pi * k * panel.grid.expiries for k in (have + 1, have + 2)]
        moved = [standardized(1e-4 * wave(x)) for x in angles for wave in (np.cos, np.sin)]
        return have + 2, 100 * (np.stack(moved, axis=-1) - standardized(0)[:, :, None])
