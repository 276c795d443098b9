"""The engine of a curve model with an `ErrorField`, with normal shocks or Student ones."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayeskf.core.cells import (
    Cells,
)
from bayeskf.core.engine import Prepared
from bayeskf.core.graphs.functions import Inputs
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.curve.factor_engine import FactorEngine
from bayeskf.curve.field.advice import FieldAdvice
from bayeskf.curve.field.errors import ErrorField
from bayeskf.curve.field.forecasts import FieldForecasts
from bayeskf.curve.field.kernels.tables import FieldData, FieldTables
from bayeskf.curve.field.layout import lay_out
from bayeskf.curve.field.likelihood import FieldLikelihood
from bayeskf.curve.field.positions import (
    Followed,
    axis_of,
    link_table,
    require_distinct,
)
from bayeskf.curve.field.residuals import FieldResiduals
from bayeskf.curve.field.risk_neutral import FieldRiskNeutral
from bayeskf.curve.field.states import FieldStates
from bayeskf.curve.units import Units
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError

if TYPE_CHECKING:
    from bayeskf.curve.model import CurveModel


class FieldEngine(FactorEngine):
    """The filter is the model: each date's law follows from the quotes before it."""

    def __init__(self, model: "CurveModel", units: Units) -> None:
        super().__init__(model, model, units)
        assert isinstance(model.errors, ErrorField)
        self.errors, self.shocks = model.errors, model.shocks
        self.moving = self.shocks.moving if self.shocks else ()
        self.traits = self.traits._replace(
            student=bool(self.shocks),
            rerun_allowance=2,  # enough for four years of a dozen contracts
            singular_hint="Are error_sd and error_front_sd both zero, or the reactions very large?",
        )
        self.states, self.forecasts = FieldStates(self), FieldForecasts(self)
        self.residuals, self.advice = FieldResiduals(self), FieldAdvice(self)

    @cached_property
    def prices(self) -> FieldRiskNeutral:
        return FieldRiskNeutral(self)

    def error_parameters(self, panel: Panel | None) -> list[Parameter]:
        shocks = self.shocks.parameters() if self.shocks else []
        return self.errors.parameters(self.units.error) + shocks

    def likelihood(self) -> FieldLikelihood:
        return FieldLikelihood(factors=self.factors)

    def prepare(self, panel: Panel, future: int = 0, extra: Cells | None = None) -> Prepared:
        return self.follow(panel, future, extra).prepared

    def follow(
        self,
        panel: Panel,
        future: int = 0,
        extra: Cells | None = None,
        held: np.ndarray | None = None,
    ) -> Followed:
        """Prepare a panel, and have the filter hold the positions ``held`` on its last dates."""
        y, grid = self.observations(panel), panel.grid
        wanted, axis = ~np.isnan(y), axis_of(grid, len(y) - future)
        wanted[len(y) - future :] = True
        if self.errors.harmonics and not axis.rolls:
            raise ModelError(
                f"{self.errors} needs contracts with delivery months, and this panel's maturities "
                "are constant. Use bk.ErrorField()."
            )
        positions = np.where(wanted, axis.cells, np.nan)
        require_distinct(grid, positions)
        if held is not None:
            before = np.full((len(y) - len(held), held.shape[1]), np.nan)
            positions = np.hstack([positions, np.vstack([before, held])])
        layout = lay_out(positions, wanted)
        inputs, indices, more = self.curve.index(panel, wanted, extra)
        seasonal, front = self.errors.harmonics > 0, "front" in self.moving
        of_links, links = link_table(grid, axis, layout, seasonal=seasonal, front=front)
        inputs |= of_links | self.sizes(panel, y)
        inputs["dimensions"] = np.arange(1.0 + y.shape[1])
        counts = (x.astype(np.int32) for x in (layout.first_link, layout.changes, layout.carried))
        data = FieldData._make([y, *indices, links, *counts, self.curve.regressors(panel)])
        return Followed(Prepared(inputs, data, panel.contracts, more), axis, layout)

    def tables(self, p: Params, inputs: Inputs) -> FieldTables:
        shocks, share = (np.zeros(0), np.zeros((2, 0)), np.zeros((2, 0))), np.zeros(0)
        if self.shocks:
            shocks = self.shocks.tables(p, inputs, self.factors)
        if "front" in self.moving:
            share = self.errors.front_share(p, inputs["front_tau"])
        factors = *self.curve.tables(p, inputs), self.start_table(p, inputs)
        last = np.ones(int(self.traits.proportional_shocks)), self.curve.forcing_table(p, inputs)
        return FieldTables._make([*factors, *self.errors.tables(p, inputs), *shocks, share, *last])
