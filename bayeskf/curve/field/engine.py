"""The engine of a curve model with an `ErrorField`, with normal shocks or Student ones."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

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
from bayeskf.curve.field.recursions import RECURSIONS
from bayeskf.curve.field.residuals import FieldResiduals
from bayeskf.curve.field.risk_neutral import FieldRiskNeutral
from bayeskf.curve.field.shocks import Student
from bayeskf.curve.field.states import FieldStates
from bayeskf.curve.risk_neutral import volatility
from bayeskf.curve.units import Units
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError
from bayeskf.jit.matrices import size

if TYPE_CHECKING:
    from bayeskf.curve.model import CurveModel


class FieldEngine(FactorEngine):
    """The filter is the model: each date's law follows from the quotes before it."""

    def __init__(self, model: "CurveModel", units: Units) -> None:
        super().__init__(model, model, units)
        assert isinstance(model.errors, ErrorField)
        self.errors, self.shocks = model.errors, model.shocks
        shocks = self.shocks or Student(volatility="constant")
        self.moving, self.front = shocks.moving, shocks.front
        recursion = RECURSIONS[shocks.volatility if self.moving else "moving"]
        self.recursion = recursion(size(self.factors))  # type: ignore[call-arg]
        self.traits = self.traits._replace(
            error_field=True,
            student=bool(self.shocks),
            unbounded_variances=self.recursion.by_contract,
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
        variances = self.recursion.parameters(self.front) if self.moving else []
        return self.errors.parameters(self.units.error) + shocks + variances

    def likelihood(self) -> FieldLikelihood:
        return FieldLikelihood(factors=self.factors, recursion=type(self.recursion))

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
        y, grid, covariates = self.observations(panel), panel.grid, self.curve.covariates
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
        by_contract = self.recursion.by_contract
        layout = lay_out(positions, wanted, by_contract)
        inputs, indices, more = self.curve.index(panel, wanted, extra)
        seasonal, front = self.errors.harmonics > 0, self.front or by_contract
        of_links, links = link_table(grid, axis, layout, seasonal=seasonal, front=front)
        inputs |= of_links | self.sizes(panel, y)
        inputs["dimensions"] = np.arange(1.0 + y.shape[1])
        if covariates and covariates.volatility:
            inputs["volatility_covariates"] = covariates.before_each_step(grid)
        counts = layout.first_link, layout.changes, layout.chained, layout.carried
        integers = (x.astype(np.int32) for x in counts)
        data = FieldData._make([y, *indices, links, *integers, self.curve.regressors(panel)])
        return Followed(Prepared(inputs, data, panel.contracts, more), axis, layout)

    def tables(self, p: Params, inputs: Inputs) -> FieldTables:
        factors = *self.curve.tables(p, inputs), self.start_table(p, inputs)
        parts = {"forcing": self.curve.forcing_table(p, inputs)}
        if self.shocks:
            parts |= self.shocks.tables(p, inputs)
        if self.moving:
            parts["feedback"] = self.recursion.feedback(p)
        if self.shocks and self.shocks.has_level:
            tau = pt.constant(np.array([self.shocks.level_maturity]))
            parts["level"] = pt.concatenate(volatility.measurement(self.curve, p, tau)[1:])
        if "volatility_covariates" in inputs:
            effects = inputs["volatility_covariates"] * p["covariate_volatility"]
            parts["level_shift"] = effects.sum(axis=1)
        if self.recursion.by_contract:
            parts["spreads"] = self.recursion.spreads(p)
            parts["spread_front"] = self.errors.spread_front(p, inputs["front_tau"])
        if self.front:
            parts["front"] = self.errors.front_share(p, inputs["front_tau"])
        if self.traits.proportional_shocks:
            parts["proportional"] = np.ones(1)
        return FieldTables(*factors, *self.errors.tables(p, inputs), **parts)
