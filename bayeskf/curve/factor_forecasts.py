"""What the forecasts of all curve models share, whatever their errors."""

import numpy as np

from bayeskf.core.abilities.forecasts import NOT_LINEAR, Forecasts, Holdings, Transfer
from bayeskf.core.cells import on_rows
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Inputs, Tensor
from bayeskf.core.parameters.parameter import Params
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
        G, Z, _ = self.transfer(ahead, values, held)
        r = np.pad(shocks, ((0, 0), (1, 0), (0, 0))).reshape(len(G), -1, len(ahead), G.shape[2])
        for t in range(2, len(ahead)):
            r[:, :, t] += r[:, :, t - 1] @ G[:, t - 1].mT
        effect = np.matvec(Z[:, None], r[:, :, held.steps]).reshape(prices.shape)
        return prices * np.exp(effect) if self.engine.curve.log_prices else prices + effect

    def transfer(self, ahead: Panel, values: Values, held: Holdings) -> Transfer:
        engine, curve, m = self.engine, self.engine.curve, self.engine.factors
        if engine.traits.proportional_shocks:
            raise ModelError(NOT_LINEAR)

        def graph(p: Params, inputs: Inputs) -> list[Tensor]:
            return [*curve.tables(p, inputs), curve.level_direction(p, inputs)]

        cells = on_rows(ahead, held.steps, held.cells)
        inputs, (_, _, step), (maturity, _) = curve.index(ahead, np.zeros(ahead.shape, bool), cells)
        measurement, _, transition, direction = engine.function(graph, values, inputs)(values)
        G = transition[:, m : m + m * m, step[1:]].mT.reshape(len(transition), -1, m, m)
        Z = np.moveaxis(measurement[:, 1:, maturity[held.steps]], 1, -1)
        return Transfer(G, Z, direction[:, :, step[1:]].mT)
