"""The likelihood of a panel under the price surface, and its draws."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.checks import require_panel
from bayeskf.core.engine import Engine, Prepared, Traits
from bayeskf.core.graphs.batches import Batch, Draws, Values
from bayeskf.core.graphs.functions import Inputs
from bayeskf.core.parameters.domains import NONNEGATIVE, Interval
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.seeds import Seed
from bayeskf.curve.catalog.factors import integral
from bayeskf.curve.linear.errors import error_sd
from bayeskf.data import Panel
from bayeskf.exceptions import DataError
from bayeskf.jit import compiler
from bayeskf.surface import kernel as cell
from bayeskf.surface.grid import conditional_grid, paper_grid
from bayeskf.surface.kernel import SurfaceTables
from bayeskf.surface.likelihood import SurfaceLikelihood
from bayeskf.surface.spot import spot_parameters

_SCORED_TWICE = (
    "with boundary='paper': it builds its boundary from quotes that it then scores, so it is not a "
    "density. Use the default boundary."
)


class SurfaceFilter(Engine):
    """A filter that runs over cells, along time and along maturity."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        flaw = _SCORED_TWICE if model.boundary == "paper" else ""
        self.traits = Traits(state_names=model.states, scores_first_date=False, not_a_density=flaw)

    def parameters(self, panel: Panel | None) -> list[Parameter]:
        return [
            *spot_parameters(self.model),
            Parameter(
                "sigma_zeta",
                lambda _, level: Prior("HalfNormal", sigma=0.2 * level),
                NONNEGATIVE,
                lambda _, level: 0.03 * level,
            ),
            error_sd(lambda _, level: 0.004 * level, {}),
            Parameter("gamma1", 0.5, Interval(0, 1, closed=True)),
        ]

    def likelihood(self) -> SurfaceLikelihood:
        return SurfaceLikelihood()

    def prepare(self, panel: Panel, known: int | None = None) -> Prepared:
        """Index the cells. Those after the first ``known`` rows are marked for simulation."""
        grid = require_panel(panel).grid
        if len(panel) < 2:
            raise DataError("Surface needs at least two dates: the first is its boundary.")
        layout = paper_grid if self.model.boundary == "paper" else conditional_grid
        inputs, data = layout(grid, known)
        return Prepared(inputs, data, panel.contracts)

    def tables(self, p: Params, inputs: Inputs) -> SurfaceTables:
        kappa, premium, noise = p["kappa"], p["lambda_s"], p["error_sd"] ** 2
        h, pull, gap, first = kappa + premium, kappa * p["s_m"], inputs["gap"], inputs["first"]
        # The spot price that the nearest contract implies.
        tau = inputs["front_tau"]
        spot = inputs["front"] * pt.exp(h * tau) - pull * integral(-h, tau)
        zeros, left = 0 * first, np.zeros(0)
        top = [spot[0] + zeros, first, zeros, zeros, noise + zeros]
        if self.model.boundary == "paper":
            dt = inputs["first_dt"]
            before = (spot[0] - pull * dt) / (1 - kappa * dt)
            trend = first - before * premium * dt * pt.exp(-h * inputs["first_tau"])
            top, left = [before + zeros, trend, zeros, zeros, zeros], spot
        return SurfaceTables(
            constants=pt.stack([kappa, pull, premium, p["sigma_eta"] ** 2, noise, p["gamma1"]]),
            decay=pt.exp(-h * inputs["tau"]),
            carry=pt.stack([pt.exp(-h * gap), pull * integral(h, gap), p["sigma_zeta"] ** 2 * gap]),
            top=pt.stack(top),
            left=left,
        )

    def scored(self, prepared: Prepared) -> np.ndarray:
        scored = prepared.data.role == cell.QUOTED
        scored[0] &= self.model.boundary == "paper"
        return scored

    def filtered(self, panel: Panel, params: Params) -> tuple[Prepared, np.ndarray, np.ndarray]:
        """Return the prepared panel, each date's log density, and what each cell holds."""
        prepared, tables = self.tables_at(panel, params)
        terms, _, record = self.run_defined(panel, tables, prepared.data)
        return prepared, terms, record[0].reshape(len(panel) + 1, panel.shape[1], -1)[1:]

    def drawn(
        self, prepared: Prepared, dates: int, values: Values, count: int, seed: Seed
    ) -> Draws:
        """Return draws of the last dates' prices, trends and spot prices."""
        shape = count, dates, len(prepared.columns)
        price = np.full(shape, np.nan)
        trend = np.full(shape, np.nan)
        spot = np.full(shape[:2], np.nan)
        kernel = self.likelihood().kernel().address

        def work(batch: Batch, rows: slice, rng: np.random.Generator) -> None:
            arguments = kernel, batch, prepared.data, rng, price[rows], trend[rows], spot[rows]
            compiler.run(cell.surface_draws, *arguments, what="the surface's simulator")

        self.over_draws(values, prepared, count, seed, work)
        return {"price": price, "spot": spot, "trend": trend}
