"""The engine of a curve model with normal shocks and `Errors`."""

from functools import cached_property

import numpy as np

from bayeskf.core.abilities.advice import Remedies
from bayeskf.core.cells import Cells
from bayeskf.core.engine import Prepared
from bayeskf.core.graphs.batches import Batch
from bayeskf.core.graphs.functions import Inputs
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.curve.advice import BY_CURVE, CurveAdvice
from bayeskf.curve.factor_engine import FactorEngine
from bayeskf.curve.linear.errors import Errors
from bayeskf.curve.linear.forecasts import LinearForecasts
from bayeskf.curve.linear.kernels.tables import LinearData, LinearTables
from bayeskf.curve.linear.likelihood import AutoregressiveLikelihood, LinearLikelihood
from bayeskf.curve.linear.residuals import LinearResiduals
from bayeskf.curve.linear.states import LinearStates
from bayeskf.curve.risk_neutral.normal import RiskNeutral
from bayeskf.curve.system import Definition
from bayeskf.curve.units import Units
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError


class LinearEngine(FactorEngine):
    """States and quotes are jointly normal."""

    def __init__(self, model: Definition, units: Units) -> None:
        super().__init__(model, model, units)
        assert isinstance(model.errors, Errors)
        self.errors, self.advice = model.errors, _Advice(self, model.errors)
        self.states, self.forecasts = LinearStates(self), LinearForecasts(self, self.errors)
        self.residuals = LinearResiduals(self)

    @cached_property
    def prices(self) -> RiskNeutral:
        return RiskNeutral(self)

    def error_parameters(self, panel: Panel | None) -> list[Parameter]:
        return self.errors._parameters(() if panel is None else panel.contracts, self.units.error)

    def likelihood(self) -> LinearLikelihood:
        if self.errors._independent:
            return LinearLikelihood(factors=self.factors)
        return AutoregressiveLikelihood(factors=self.factors, lags=self.errors.ar)

    def prepare(self, panel: Panel, future: int = 0, extra: Cells | None = None) -> Prepared:
        y = self.observations(panel)
        if self.errors.correlation and y.shape[1] < 2:
            raise ModelError("Correlated errors need at least two contracts; the panel has one.")
        wanted = ~np.isnan(y)
        wanted[len(y) - future :] = True
        inputs, indices, more = self.curve.index(panel, wanted, extra)
        inputs |= self.sizes(panel, y) | {"ones": np.ones(y.shape[1])}
        data = LinearData._make([y, *indices, self.curve.regressors(panel)])
        return Prepared(inputs, data, panel.contracts, more)

    def tables(self, p: Params, inputs: Inputs) -> LinearTables:
        factors = *self.curve.tables(p, inputs), self.start_table(p, inputs)
        errors = self.errors._tables(p, inputs["ones"])
        return LinearTables._make([*factors, *errors, self.curve.forcing_table(p, inputs)])

    def state_size(self, batch: Batch) -> int:
        return self.factors + batch.stationary.shape[1]


class _Advice(CurveAdvice):
    def __init__(self, engine: LinearEngine, errors: Errors) -> None:
        field = "Try errors=bk.ErrorField()"
        student = f"{field} with shocks={BY_CURVE}, as in the ready model 'futures-betas'"
        sizes = "another factor" if errors.per_contract else "errors=bk.Errors(per_contract=True)"
        shared = "another factor"
        if errors.correlation != "full":
            richer = "full" if errors.correlation else "factor"
            shared += f", or errors=bk.Errors(per_contract=True, correlation={richer!r})"
        remedies = Remedies(
            f"{field}, which follows each contract, or errors=bk.Errors(ar={errors.ar + 1}).",
            f"{field}, which is larger near expiry, or {sizes}.",
            f"{field}, which neighbours share, or {shared}.",
            f"{student}, and look in residuals() for bad quotes.",
            f"{student}, whose variances move.",
        )
        super().__init__(engine, remedies)
        if not errors.ar:
            self.volatility_remedy = "errors=bk.Errors(ar=1)"
