"""The engine of a curve model with an `ErrorField`, with normal shocks or Student ones."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayeskf.core.engine import Cells, Normals, Remedies, Step, first_quoted
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.rules import Derived
from bayeskf.core.statement import Prepared
from bayeskf.curve.advice import WholeCurveEngine
from bayeskf.curve.field import forecasts, moments, states
from bayeskf.curve.field import residuals as one_step
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.tables import FieldData, FieldTables
from bayeskf.curve.field.layout import lay_out
from bayeskf.curve.field.likelihood import FieldLikelihood
from bayeskf.curve.field.positions import (
    Followed,
    axis_of,
    link_table,
    require_distinct,
)
from bayeskf.curve.field.risk_neutral import FieldRiskNeutral
from bayeskf.curve.field.state_space import field_steps
from bayeskf.curve.system import (
    spot_cells,
)
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError

_CANCELLING = 0.25


class FieldEngine(WholeCurveEngine):
    """The filter is the model: each date's law follows from the quotes before it."""

    rerun_allowance = 2  # enough for four years of a dozen contracts
    singular_hint = "Are error_sd and error_front_sd both zero, or the reactions very large?"

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.shocks = model.shocks
        self.price_has_mean = not (self.shocks and self.log_scale)
        self.moving = self.shocks.moving if self.shocks else ()
        parts = (*self.state_names, *self.moving[1:]) if self.moving else ()
        self.volatility_names = tuple(f"{name}_volatility" for name in parts)

    def parameters(self, contracts: Sequence) -> list[Parameter]:
        shocks = self.shocks.parameters() if self.shocks else []
        return self.curve.parameters() + self.errors.parameters(self.error_unit) + shocks

    def likelihood(self) -> FieldLikelihood:
        return FieldLikelihood(factors=len(self.state_names))

    def prepare(self, panel: Panel, future: int = 0, extra: Cells | None = None) -> Prepared:
        return self.follow(panel, future, extra).prepared

    def follow(
        self, panel: Panel, future: int = 0, extra: Cells | None = None, held: Any = None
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
        inputs |= of_links | {"level": np.array(np.nanmean(y[first_quoted(y)]))}
        inputs["dimensions"] = np.arange(1.0 + y.shape[1])
        counts = (x.astype(np.int32) for x in (layout.first_link, layout.changes, layout.carried))
        data = FieldData._make([y, *indices, links, *counts, self.curve.regressors(panel)])
        return Followed(Prepared(inputs, data, panel.contracts, more), axis, layout)

    def tables(self, p: Params, inputs: Mapping[str, Tensor]) -> FieldTables:
        shocks, share = (np.zeros(0), np.zeros((2, 0)), np.zeros((2, 0))), np.zeros(0)
        if self.shocks:
            shocks = self.shocks.tables(p, inputs, len(self.state_names))
        if "front" in self.moving:
            share = self.errors.front_share(p, inputs["front_tau"])
        factors = *self.curve.tables(p, inputs), self.start_table(p, inputs)
        last = np.ones(int(self.proportional_shocks)), self.curve.forcing_table(p, inputs)
        return FieldTables._make([*factors, *self.errors.tables(p, inputs), *shocks, share, *last])

    def derived(self, values: Values) -> dict[str, Derived]:
        return super().derived(values) | self.errors.derived(values)

    def irregular_null(self, added: Collection[str], null: Mapping[str, Any]) -> list[str]:
        reasons = super().irregular_null(added, null)
        if "factor_dof" in added and "factor_dof" not in null:
            reasons += ["normal shocks are the limit of infinite 'factor_dof', on a boundary"]
        for part in self.moving:
            if f"{part}_reaction" in added and not null.get(f"{part}_reaction", 0):
                reasons += [f"'{part}_persistence' vanishes when '{part}_reaction' is zero"]
        return reasons

    def shock_warnings(self, tables: FieldTables) -> list[str]:
        m, Z = len(self.state_names), tables.curve[1:]
        W = tables.transition[m + m * m :].mean(axis=1).reshape(m, m)
        apart, together = np.sum(np.diag(W) @ Z**2), np.sum(W @ Z * Z)
        if not (self.moving and together < _CANCELLING * apart):
            return []
        return [
            f"The factors nearly cancel: together they give prices {together / apart:.0%} of the "
            "variance that they would give apart. Their volatilities then follow the curve's slope "
            "and not its level, so forecasts can stay narrow while prices grow wild. Add longer "
            "contracts, keep the factors' correlation from -1 with a prior, or use "
            "bk.Student(volatility='constant')."
        ]

    @property
    def remedies(self) -> Remedies:
        factor = "Try another factor."
        remedies = Remedies(factor, factor, factor)
        if not self.shocks:
            remedies = remedies._replace(fat_tails="Try shocks=bk.Student().")
        if not self.moving:
            remedies = remedies._replace(changing_variance="Try shocks=bk.Student().")
        return remedies

    def state_estimates(self, panel: Panel, params: Params, *, smoothed: bool) -> xr.Dataset:
        return states.estimates(self, panel, params, smoothed)

    def simulate(
        self, panel: Panel, params: Params, rng: np.random.Generator
    ) -> tuple[Panel, xr.Dataset]:
        return states.simulate(self, panel, params, rng)

    def state_width(self, panel: Panel) -> int:
        return super().state_width(panel) + len(self.volatility_names)

    def state_draws(
        self, panel: Panel, values: Values, count: int, seed: Any, smoothed: bool = True
    ) -> dict:
        reader = states.Reader(self, self.follow(panel, extra=spot_cells(panel)), values)
        return reader.draw(count, seed, smoothed=smoothed)

    def draw_factors(
        self, batch: Any, data: Any, rng: np.random.Generator, x: np.ndarray, smoothed: bool
    ) -> None:
        options = {"known": len(data.y), "places": np.zeros((len(data.y), 0)), "rng": rng}
        self.likelihood().batch_paths(batch, data, Outputs(states=x), smoothed=smoothed, **options)

    def state_space(self, panel: Panel, params: Params) -> Iterator[Step]:
        return field_steps(self, panel, params)

    def degrees_of_freedom(self, params: Params) -> tuple[float, float]:
        return (params["factor_dof"], params["error_dof"]) if self.shocks else (np.inf, np.inf)

    def forecast_moments(
        self, panel: Panel, ahead: Panel, values: Values, other: Any = None
    ) -> dict[str, Normals]:
        return {"price": moments.forecast_moments(self, panel, ahead, values, other)}

    def forecast(
        self, panel: Panel, ahead: Panel, values: Values, count: int, seed: Any, other: Any = None
    ) -> dict[str, np.ndarray]:
        return forecasts.forecast(self, panel, ahead, values, count, seed, other)

    def replicate(self, panel: Panel, values: Values, seed: Any) -> np.ndarray:
        return forecasts.replicate(self, panel, values, seed)

    def predictive_mixture(
        self, panel: Panel, ahead: Panel, values: Values, count: int, seed: Any, weights: np.ndarray
    ) -> Normals | None:
        return forecasts.predictive_mixture(self, panel, ahead, values, count, seed, weights)

    def residuals(self, panel: Panel, params: Params) -> dict[str, np.ndarray]:
        return one_step.residuals(self, panel, params)

    def one_step_replicates(
        self, panel: Panel, values: Values, seed: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        return one_step.replicates(self, panel, values, seed)

    def pricing_law(self) -> FieldRiskNeutral:
        return FieldRiskNeutral(self)

    def leave_one_out(
        self, panel: Panel, values: Values, dates: slice, *, by_date: bool, dtype: Any = float
    ) -> np.ndarray:
        reason = "is not implemented for an error field"
        if self.shocks:
            reason = "does not exist under Student shocks, where each date's law depends on the "
            reason += "innovations before it"
        raise ModelError(
            f"Exact leave-one-out (kind={'date' if by_date else 'quote'!r}) {reason}. Use "
            "kind='predictive', or bk.lfo."
        )
