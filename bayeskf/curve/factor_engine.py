"""What the engines of all models with a curve's factors share, whatever their errors."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from bayeskf.core.cells import Cells, first_quoted, spot_and_curve_cells
from bayeskf.core.checks import require_panel
from bayeskf.core.engine import Engine, Prepared, Traits
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Batch, Data, Values
from bayeskf.core.graphs.functions import Inputs, Tensor
from bayeskf.core.leads import Leads
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.registry import is_built_in
from bayeskf.curve.covariates import Covariates
from bayeskf.curve.leaders import Leaders
from bayeskf.curve.rules import CurveRules
from bayeskf.curve.system import Definition, System
from bayeskf.curve.units import Units
from bayeskf.curve.user_checks import check_matrices
from bayeskf.data import Panel

# A user's own start is wide in a factor if it has the variance of this many years of its shocks.
_WIDE_YEARS = 10.0


class FactorEngine(Engine):
    """The engine of a model whose factors follow a `CurveModel`. A family adds its errors."""

    curve: System
    rules: CurveRules

    def __init__(self, model: object, curve: Definition, units: Units) -> None:
        super().__init__(model)
        self.curve, self.rules, self.units = System(curve), CurveRules(curve), units
        self.factors, self.built_in = len(curve.states), self.built_in and is_built_in(curve)
        self.traits = Traits(
            log_scale=curve.log_prices,
            state_names=self.curve.states,
            covariate_lags=curve.covariates._lags if curve.covariates else {},
            leads=curve.covariates._leads if curve.covariates else Leads(),
            proportional_shocks=units.proportional_shocks,
        )

    def error_parameters(self, panel: Panel | None) -> list[Parameter]:
        """Return the parameters that follow the factors'."""
        raise NotImplementedError

    def prepare(self, panel: Panel, future: int = 0, extra: Cells | None = None) -> Prepared:
        """Index the quoted cells, all those of the last ``future`` rows, and any ``extra`` ones."""
        raise NotImplementedError

    def parameters(self, panel: Panel | None) -> list[Parameter]:
        listed = self.curve.parameters(panel) + self.error_parameters(panel)
        return listed if panel is None else [self.units.sized(x, panel) for x in listed]

    def following(self, leads: Leads) -> Any:
        if not self.curve.log_prices or self.curve.model is not self.model:
            return super().following(leads)
        own = self.curve.covariates
        options = {x.name: getattr(own, x.name) for x in fields(Covariates)} if own else {}
        covariates = Covariates(**options) if own and own._names else None
        if leads.moves:
            covariates = Leaders(**options, **leads._asdict())
        return replace(self.curve.model, covariates=covariates)  # type: ignore[type-var]

    def sized_by_panel(self, name: str) -> bool:
        return name.startswith(("covariate_", "lead_gap")) or self.units.sizes(name)

    def check_users_code(self, values: Values, inputs: Mapping[str, np.ndarray]) -> None:
        check_matrices(self.curve, values, inputs)

    def sizes(self, panel: Panel, y: np.ndarray) -> dict[str, np.ndarray]:
        """Return the inputs that size the start and the priors."""
        return {"level": np.array(np.nanmean(y[first_quoted(y)]))} | self.units.inputs(panel)

    def start_table(self, p: Params, inputs: Inputs) -> Tensor:
        """Return the law of the factors on the first date, in which random walks are wide."""
        return self.curve.start_table(p, inputs, self.units.wide_variance(inputs))

    def simulation_start(self, p: Params, inputs: Inputs) -> Tensor:
        return self.curve.start_table(p, inputs, 0)

    def for_simulation(self, batch: Batch, values: Values, prepared: Prepared) -> Batch:
        """Return a batch with the start that simulations use."""

        def start(p: Params, inputs: Inputs) -> list[Tensor]:
            return [self.simulation_start(p, inputs)]

        return batch._replace(start=self.function(start, values, prepared.inputs)(values)[0])

    def wide_variances(self, values: Values, prepared: Prepared) -> np.ndarray:
        batch, m = self.batch(values, prepared), self.factors
        if "initial" in prepared.inputs:
            shocks = batch.transition[0, m + m * m :: m + 1] / prepared.inputs["dt"]
            variances = np.diag(batch.start[0, 1:])
            wide = np.where(variances > _WIDE_YEARS * shocks.mean(axis=1), variances, 0)
        else:
            narrow = self.for_simulation(batch, values, prepared)
            wide = np.diag((batch.start - narrow.start)[0, 1:])
        return np.vstack([np.zeros(m), np.diag(wide)])

    def tabulated(self, panel: Panel, params: Params) -> tuple[Prepared, Batch]:
        """Return the panel, indexed with the spot and every known contract, and a batch of one."""
        prepared = self.prepare(panel, extra=spot_and_curve_cells(require_panel(panel)))
        return prepared, self.batch(self.values(panel, params), prepared)

    def last_laws(self, batch: Batch, data: Data, dates: int) -> np.ndarray:
        """Return the filtered mean over the covariance of the whole state after the first dates.

        That is the second matrix of the kernel's record. It is NaN where that is undefined.
        """
        run, known = self.likelihood().runner(), rows_of(data, slice(dates))
        n = self.state_size(batch)
        laws = np.full((len(batch.start), 1 + n, n), np.nan)
        for law, tables in zip(laws, batches.each(batch), strict=True):
            terms, _, (_, last) = run(tables, known, False)
            if np.isfinite(terms.sum()):
                law[:] = last
        return laws

    def state_size(self, batch: Batch) -> int:
        """Return the length of that state."""
        return self.factors


def rows_of(data: Data, rows: slice) -> Data:
    """Return some dates of a kernel's data."""
    by_date = {name: x[rows] for name, x in data._asdict().items() if name != "weights"}
    return data._replace(**by_date)
