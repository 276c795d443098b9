"""What the forecasts of all curve models share, whatever their errors."""

import numpy as np

from bayeskf.core.abilities.forecasts import NOT_LINEAR, Forecasts, Holdings
from bayeskf.core.cells import on_rows
from bayeskf.core.graphs.batches import Values
from bayeskf.curve.factor_engine import FactorEngine
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError


class FactorForecasts(Forecasts):
    """A family adds its paths and its laws."""

    engine: FactorEngine

    def shocked(
        self, ahead: Panel, values: Values, held: Holdings, prices: np.ndarray, shocks: np.ndarray
    ) -> np.ndarray:
        """Add Z r[t] on the model's scale, where r[t] = G r[t-1] + shock[t] and r[0] = 0.

        A known input moves a prediction as it moves the quotes. So no innovation changes, and no
        variance does.
        """
        engine, curve, m = self.engine, self.engine.curve, self.engine.factors
        if engine.traits.proportional_shocks:
            raise ModelError(NOT_LINEAR)
        cells = on_rows(ahead, held.steps, held.cells)
        inputs, (_, _, step), (maturity, _) = curve.index(ahead, np.zeros(ahead.shape, bool), cells)
        measurement, _, transition = engine.function(curve.tables, values, inputs)(values)
        G = transition[:, m : m + m * m].reshape(len(transition), m, m, -1)
        r = np.pad(shocks, ((0, 0), (1, 0), (0, 0))).reshape(len(G), -1, len(ahead), m)
        for t in range(2, len(ahead)):
            r[:, :, t] += r[:, :, t - 1] @ G[..., step[t]].mT
        Z = measurement[:, 1:, maturity[held.steps]]
        effect = np.einsum("dptj,djtl->dptl", r[:, :, held.steps], Z).reshape(prices.shape)
        return prices * np.exp(effect) if curve.log_prices else prices + effect
