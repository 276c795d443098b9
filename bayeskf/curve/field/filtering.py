"""The likelihood of a panel under an error field, and where its filter ends."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.cells import (
    Cells,
)
from bayeskf.core.engine import Prepared
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Inputs, Tensor
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.curve.factor_engine import FactorEngine
from bayeskf.curve.field.errors import ErrorField
from bayeskf.curve.field.gaps import Filled
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.tables import FIRST_LOG, FieldData, FieldTables
from bayeskf.curve.field.kernels.variances import Variances, row_length, variances_in
from bayeskf.curve.field.layout import layout_of
from bayeskf.curve.field.likelihood import FieldLikelihood
from bayeskf.curve.field.positions import (
    Axis,
    LaidOut,
    axis_of,
    gap_inputs,
    link_table,
    require_distinct,
    stand_ins,
)
from bayeskf.curve.field.recursions import RECURSIONS
from bayeskf.curve.field.recursions.with_betas import WithBetas, betas_table
from bayeskf.curve.field.shocks import Student
from bayeskf.curve.leaders import moves_and_past, moving_parameters
from bayeskf.curve.system import Definition
from bayeskf.curve.units import Units
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError
from bayeskf.jit.matrices import size

_NONE = np.zeros(0)


class LastState(NamedTuple):
    """Each has a leading axis of draws, and is NaN for a draw whose filter breaks down."""

    mean: np.ndarray  # of the factors, and then of the field at some places
    cov: np.ndarray
    variances: Variances  # of the next step
    spreads: np.ndarray  # the same step's log variance of each spread
    betas: np.ndarray  # and its beta, which is zero in a model without them


class FieldFilter(FactorEngine):
    """The filter is the model: each date's law follows from the quotes before it."""

    def __init__(self, model: Definition, units: Units) -> None:
        super().__init__(model, model, units)
        assert isinstance(model.errors, ErrorField)
        self.errors, self.shocks = model.errors, model.shocks
        shocks = self.shocks or Student(volatility="constant")
        self.moving, self.front = shocks._moving, shocks.front
        recursion = RECURSIONS[shocks.volatility if self.moving else "moving"]
        recursion = WithBetas if shocks.betas else recursion
        self.recursion = recursion(size(self.factors))  # type: ignore[call-arg]
        self.moving_leads = bool(self.traits.leads.moves) and self.recursion.has_level
        self.traits = self.traits._replace(
            error_field=True,
            student=bool(self.shocks),
            moving_variances=self.moving,
            unbounded_variances=self.recursion.by_contract and not shocks.betas,
            rerun_allowance=2,  # enough for four years of a dozen contracts
            singular_hint="Are error_sd and error_front_sd both zero, or the reactions very large?",
        )

    def error_parameters(self, panel: Panel | None) -> list[Parameter]:
        shocks = self.shocks._parameters() if self.shocks else []
        variances = self.recursion.parameters(self.front) if self.moving else []
        leads = moving_parameters() if self.moving_leads else []
        return self.errors._parameters(self.units.error) + shocks + variances + leads

    def likelihood(self) -> FieldLikelihood:
        return FieldLikelihood(factors=self.factors, recursion=type(self.recursion))

    def prepare(self, panel: Panel, future: int = 0, extra: Cells | None = None) -> Prepared:
        filled, rows = self.filled(panel)
        prepared = self.lay_out(filled, future, extra).prepared
        date = np.searchsorted(rows, np.arange(len(filled))).astype(np.int32)
        return prepared._replace(data=prepared.data._replace(y=prepared.data.y[rows], date=date))

    def filled(self, panel: Panel) -> Filled:
        """Return the panel that the filter runs on."""
        return Filled.of(panel, self.moving)

    def lay_out(
        self,
        panel: Panel,
        future: int = 0,
        extra: Cells | None = None,
        held: np.ndarray | None = None,
    ) -> LaidOut:
        """Prepare a `filled` panel. The filter holds the positions ``held`` on its last dates."""
        y, grid, covariates = self.observations(panel), panel.grid, self.curve.covariates
        wanted, axis = ~np.isnan(y), axis_of(grid, len(y) - future)
        wanted[len(y) - future :] = grid.ids[len(y) - future :] >= 0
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
        nearest = stand_ins(axis, wanted) if self.recursion.has_betas else None
        layout = layout_of(positions, wanted, by_contract, nearest, self.front)
        inputs, indices, more = self.curve.index(panel, wanted, extra)
        seasonal, front = self.errors.harmonics > 0, self.front or by_contract
        of_links, links = link_table(grid, axis, layout, seasonal=seasonal, front=front)
        inputs |= of_links | self.sizes(panel, y)
        inputs["dimensions"] = np.arange(1.0 + y.shape[1])
        if covariates and covariates.volatility:
            inputs["volatility_covariates"] = covariates._before_each_step(grid)
        leads = np.zeros((len(y), 0))
        if self.moving_leads:
            z, (pulls, logs) = moves_and_past(grid, self.traits.leads)
            leads, inputs["lead_log_variances"] = np.hstack([z, pulls]), np.r_[logs, logs[-1]]
        counts = layout.first_link, layout.changes, layout.chained, layout.carried, layout.quiet
        integers = (x.astype(np.int32) for x in counts)
        regressors, date = self.curve.regressors(panel), np.arange(len(y), dtype=np.int32)
        data = FieldData._make([y, *indices, links, *integers, regressors, leads, date])
        return LaidOut(Prepared(inputs, data, panel.contracts, more), axis, layout)

    def tables(self, p: Params, inputs: Inputs) -> FieldTables:
        factors = *self.curve.tables(p, inputs), self.start_table(p, inputs)
        parts = {"forcing": self.curve.forcing_table(p, inputs)}
        if self.shocks:
            parts |= self.shocks._tables(p, inputs)
        if self.moving:
            parts["feedback"] = self.recursion.feedback(p)
        if self.shocks and self.shocks._has_level:
            parts["level"] = self.curve.level_loading(p)
        if "volatility_covariates" in inputs:
            effects = inputs["volatility_covariates"] * p["covariate_volatility"]
            parts["level_shift"] = effects.sum(axis=1)
        if self.moving_leads:
            following = p["lead_volatility"] * inputs["lead_log_variances"]
            parts["level_shift"] = parts.get("level_shift", 0) + following
            parts["leading"] = pt.stack([p["lead_reaction"], p["lead_persistence"]])
            parts["direction"] = self.curve.level_direction(p, inputs)
        if self.recursion.by_contract:
            parts["spreads"] = self.recursion.spreads(p)
            parts["spread_front"] = self.errors._spread_front(p, inputs["front_tau"])
        if self.recursion.has_betas:
            parts["betas"] = betas_table(p)
        if self.front:
            parts["front"] = self.errors._front_share(p, inputs["front_tau"])
        if self.traits.proportional_shocks:
            parts["proportional"] = np.ones(1)
        return FieldTables(*factors, *self.errors._tables(p, inputs), **parts)

    def last_state(
        self,
        batch: FieldTables,
        laid_out: LaidOut,
        places: np.ndarray = _NONE,
        chain: np.ndarray = _NONE,
    ) -> LastState:
        """Return it with the field at ``places``, and the spreads of contracts at ``chain``.

        Those are positions along the field, of contracts that the filter holds on the last date.
        """
        draws, m, layout = len(batch.start), self.factors, laid_out.layout
        nodes, n = np.flatnonzero(layout.rows == layout.rows.max()), m + places.size
        links = layout.own_link[
            nodes[np.searchsorted(layout.positions[layout.contracts[nodes]], chain)]
        ]
        first = links[links >= 0].min(initial=len(layout.nodes))
        out = Outputs(
            last=np.empty((draws, 1 + n, n)),
            next_variances=np.empty((draws, row_length(m))),
            next_spreads=np.empty((draws, len(layout.nodes) - first)),
            next_betas=np.empty((draws, (len(layout.nodes) - first) * self.recursion.has_betas)),
        )
        data, places = laid_out.prepared.data, places.reshape(1, -1)
        self.likelihood().batch_paths(batch, data, out, known=len(data.y), places=places)
        spreads, betas = np.zeros((2, draws, len(links)))
        spreads[:, links >= 0] = out.next_spreads[:, links[links >= 0] - first]
        if self.recursion.has_betas:
            betas[:, links >= 0] = out.next_betas[:, links[links >= 0] - first]
        variances = variances_in(m, out.next_variances)
        return LastState(out.last[:, 0], out.last[:, 1:], variances, spreads, betas)

    def distances(
        self, values: Values, axis: Axis, start: np.ndarray | float, end: np.ndarray
    ) -> Callable[[Values], np.ndarray]:
        """Return a function of draws like these: the distances between positions."""

        def distance(p: Params, inputs: Inputs) -> list[Tensor]:
            return [self.errors._distance(p, inputs)]

        ends = np.maximum(start, end)
        inputs = gap_inputs(axis, abs(end - start), ends, self.errors.harmonics > 0)
        function = self.function(distance, values, inputs)
        return lambda draws: function(draws)[0]

    def link_offsets(
        self, values: Values, maturities: np.ndarray, first: np.ndarray
    ) -> Callable[[Values], np.ndarray]:
        """Return a function of draws: what nearness to expiry adds to each link's log variance.

        ``maturities`` are those of contracts in order, along their last axis. ``first`` marks the
        one with which the chain begins.
        """

        def offsets(p: Params, inputs: Inputs) -> list[Tensor]:
            front = self.errors._spread_front(p, inputs["tau"])
            if self.recursion.has_betas:
                return [front + inputs["first"] * betas_table(p)[FIRST_LOG]]
            return [front * (1 - inputs["first"])]

        tau = np.where(first, maturities, np.roll(maturities, 1, axis=-1)).clip(min=0)
        inputs = {"tau": tau.ravel(), "first": 1.0 * np.broadcast_to(first, tau.shape).ravel()}
        function = self.function(offsets, values, inputs)
        return lambda draws: function(draws)[0].reshape(-1, *tau.shape)
