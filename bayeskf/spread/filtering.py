"""The likelihood of a panel's spreads."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayeskf.core.cells import Cells, first_quoted, side_by_side, spot_cells
from bayeskf.core.checks import require_panel
from bayeskf.core.engine import Prepared
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Inputs, Tensor
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.weights import weight_matrix, weighted_sums
from bayeskf.curve.factor_engine import FactorEngine
from bayeskf.curve.linear.errors import error_sd
from bayeskf.curve.units import Units
from bayeskf.data import Panel
from bayeskf.data.grid import date_label
from bayeskf.exceptions import DataError
from bayeskf.spread.kernel import SpreadData, SpreadTables
from bayeskf.spread.likelihood import SpreadLikelihood

# A curve model's wide start would put exp(50) into the lognormal moments.
_WIDE_VARIANCE = 0.1
_LEVEL_VARIANCE = 0.02**2


class SpreadFilter(FactorEngine):
    """The filter matches moments, and all that follows treats its laws as normal."""

    def __init__(self, model: Any) -> None:
        super().__init__(model, model.curve, Units())
        self.traits = self.traits._replace(log_scale=False, uses_spot=model.reset_to_spot)
        self.given_priors = {**model.curve.priors, **model.priors}

    def observed_spreads(self, contracts: Sequence) -> pd.DataFrame:
        return weight_matrix(self.model.legs, self.model.weights, contracts)

    def error_parameters(self, panel: Panel | None) -> list[Parameter]:
        labels: dict[str, Sequence] = {}
        if getattr(self.model.curve.errors, "per_contract", False):
            labels["spread"] = () if panel is None else self.observed_spreads(panel.contracts).index
        return [error_sd(lambda _, level: 0.004 * pt.exp(level), labels)]

    def likelihood(self) -> SpreadLikelihood:
        return SpreadLikelihood(factors=self.factors)

    def prepare(self, panel: Panel, future: int = 0, extra: Cells | None = None) -> Prepared:
        grid, weights = require_panel(panel).grid, self.observed_spreads(panel.contracts)
        used = weights.to_numpy() != 0
        y = weighted_sums(weights.to_numpy(), grid.prices)
        seen = ~np.isnan(y)
        if not seen.any():
            raise DataError(f"No date has a quote for every leg of {weights.index[0]}.")
        legs, row = np.flatnonzero(used.any(axis=0)), first_quoted(y)
        wanted = ~np.isnan(grid.prices) & used.any(axis=0)
        anchors = wanted[row] & (grid.prices[row] > 0)
        if not anchors.any():
            raise DataError(
                f"Spread takes the price level from its legs on {date_label(grid.dates[row])}, but "
                "none is positive. Begin on another date, with panel.sel(start=...)."
            )
        wanted[len(y) - future :, legs] = True
        # The spot's cell goes first, so that a reset can read its season.
        cells = side_by_side(spot_cells(panel), extra) if extra or self.traits.uses_spot else None
        inputs, (maturity, expiry, step), more = self.curve.index(panel, wanted, cells)
        inputs["level"] = np.log(grid.prices[row, anchors]).mean()[...]
        inputs["ones"] = np.ones(len(used))
        inputs["anchor"] = (
            np.bincount(maturity[row, anchors], minlength=len(inputs["tau"])) / anchors.sum()
        )
        if self.curve.seasonal:
            counts = np.bincount(expiry[row, anchors], minlength=len(inputs["expiry"]))
            inputs["anchor_season"] = counts / anchors.sum()
        resets = np.zeros(len(y), bool)
        if self.traits.uses_spot:
            resets = self._reset_dates(panel)
            inputs["log_spot"] = np.log(np.where(resets, grid.spot, 1.0))
            inputs["spot_expiry"] = more[1][:, 0].copy()
        indices = seen, maturity[:, legs], expiry[:, legs], step, resets
        integers = (np.array(x, np.int32, order="C") for x in indices)
        of_legs = weights.to_numpy()[:, legs].copy()
        data = SpreadData._make([y, of_legs, *integers, self.curve.regressors(panel)])
        return Prepared(inputs, data, weights.index, tuple(x[:, 1:] for x in more))

    def _reset_dates(self, panel: Panel) -> np.ndarray:
        spot = panel.grid.spot
        if np.isnan(spot).all():
            raise DataError("reset_to_spot needs spot prices. Attach them with panel.with_spot().")
        if (spot <= 0).any():
            row = np.argmax(spot <= 0)
            raise DataError(
                f"The spot price on {date_label(panel.dates[row])} is {spot[row]:g}, which has no "
                "logarithm. Use panel.drop_nonpositive() to treat it as missing."
            )
        return ~np.isnan(spot)

    def tables(self, p: Params, inputs: Inputs) -> SpreadTables:
        curve, season, transition = self.curve.tables(p, inputs)
        start, reset = self.curve.start_table(p, inputs, _WIDE_VARIANCE), np.zeros(0)
        if "initial" not in inputs:
            # A spread says little of the level, so the start is told the legs' mean log price.
            legs = (curve * inputs["anchor"]).sum(axis=-1)
            gap = inputs["level"] - legs[0] - (legs[1:] * start[0]).sum()
            gap -= (season * inputs["anchor_season"]).sum() if self.curve.seasonal else 0
            Pz = (start[1:] * legs[1:]).sum(axis=-1)
            change = pt.concatenate([gap[None], -Pz])[:, None] * Pz
            start += change / ((Pz * legs[1:]).sum() + _LEVEL_VARIANCE)
        if "log_spot" in inputs:  # maturity zero is the first column of the curve table
            reset = inputs["log_spot"] - curve[0, 0]
            reset -= season[inputs["spot_expiry"]] if self.curve.seasonal else 0
            reset /= curve[1, 0]
        variance, forcing = p["error_sd"] ** 2 * inputs["ones"], self.curve.forcing_table(p, inputs)
        return SpreadTables(curve, season, transition, start, variance, reset, forcing)

    def simulation_start(self, p: Params, inputs: Inputs) -> Tensor:
        return self.tables(p, inputs).start

    def wide_variances(self, values: Values, prepared: Prepared) -> np.ndarray:
        return np.zeros((0, 0))
