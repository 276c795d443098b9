"""The engine of a curve model with an `ErrorField`, with normal shocks or Student ones."""

from functools import cached_property

from bayeskf.curve.field.advice import FieldAdvice
from bayeskf.curve.field.filtering import FieldFilter
from bayeskf.curve.field.forecasts import FieldForecasts
from bayeskf.curve.field.residuals import FieldResiduals
from bayeskf.curve.field.risk_neutral import FieldRiskNeutral
from bayeskf.curve.field.states import FieldStates
from bayeskf.curve.system import Definition
from bayeskf.curve.units import Units


class FieldEngine(FieldFilter):
    """The filter, with every ability."""

    def __init__(self, model: Definition, units: Units) -> None:
        super().__init__(model, units)
        self.states, self.forecasts = FieldStates(self), FieldForecasts(self)
        self.residuals, self.advice = FieldResiduals(self), FieldAdvice(self)

    @cached_property
    def prices(self) -> FieldRiskNeutral:
        return FieldRiskNeutral(self)
