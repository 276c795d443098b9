"""What the price surface can do."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from scipy.special import exprel

from bayeskf.core.checks import require_panel
from bayeskf.core.engine import Cells, Engine, Normals, Remedies, nearest_columns
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.domains import NONNEGATIVE, Interval
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.parameters.rules import Derived
from bayeskf.core.statement import Prepared
from bayeskf.curve.catalog.factors import integral
from bayeskf.curve.linear.errors import error_sd
from bayeskf.data import Panel
from bayeskf.exceptions import DataError, ModelError
from bayeskf.jit import compiler
from bayeskf.surface import kernel as cell
from bayeskf.surface.grid import conditional_grid, neighbour_correlation, paper_grid
from bayeskf.surface.kernel import SurfaceData, SurfaceTables
from bayeskf.surface.likelihood import SurfaceLikelihood
from bayeskf.surface.spot import spot_derived, spot_parameters

_SPOT_GAP = 0.2


class SurfaceEngine(Engine):
    """The recursion keeps no covariance between cells, so there is a filter but no smoother."""

    scores_first_date = False
    state_names = ("spot", "trend")

    def parameters(self, contracts: Sequence) -> list[Parameter]:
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
        inputs, data = (paper_grid if self.model.boundary == "paper" else conditional_grid)(
            grid, known
        )
        return Prepared(inputs, data, panel.contracts)

    def tables(self, p: Params, inputs: Mapping[str, Tensor]) -> SurfaceTables:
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
            bridge=pt.stack(
                [pt.exp(-h * gap), pull * integral(h, gap), p["sigma_zeta"] ** 2 * gap]
            ),
            top=pt.stack(top),
            left=left,
        )

    def derived(self, values: Values) -> dict[str, Derived]:
        return spot_derived(self.model, values)

    @property
    def remedies(self) -> Remedies:
        return Remedies(*["Try bk.JointSurface()."] * len(Remedies._fields))

    def fit_warnings(self, panel: Panel, values: Values, robust: bool = False) -> list[str]:
        params, warnings = {name: value[0] for name, value in values.items()}, []
        correlation = neighbour_correlation(self.residuals(panel, params)["standardized"])
        if correlation and not robust:
            warnings.append(
                "Innovations of neighbouring contracts on one date correlate at "
                f"{correlation:.2f}, but Surface takes them to be independent, so its intervals "
                "are too narrow and cannot be trusted. Use bk.JointSurface(), which has one shock "
                "for the whole curve, or bk.mle(..., standard_errors='clustered')."
            )
        # The recursion follows the spot price's changes, and nothing ties it to the curve's level.
        grid, h = panel.grid, params["kappa"] + params["lambda_s"]
        tau, pull = grid.maturities[:, 0], params["kappa"] * params["s_m"]
        implied = grid.prices[:, 0] * np.exp(h * tau) - pull * tau * exprel(h * tau)
        gaps = np.abs(
            self.state_estimates(panel, params, smoothed=False)["spot"].to_numpy() - implied
        )
        gap = np.quantile(np.nan_to_num(gaps), 0.9) / self.prepare(panel).inputs["level"]
        if gap > _SPOT_GAP:
            warnings.append(
                f"On a tenth of the dates the spot path is {gap:.0%} of the price level or more "
                "away from what the nearest contract implies, so it and its forecasts cannot be "
                "read as the spot price. Take the spot from bk.JointSurface() or a curve model."
            )
        return warnings

    def scored(self, prepared: Prepared) -> np.ndarray:
        scored = prepared.data.role == cell.QUOTED
        scored[0] &= self.model.boundary == "paper"
        return scored

    def _filtered(self, panel: Panel, params: Params) -> tuple[Prepared, np.ndarray, np.ndarray]:
        prepared, tables = self.tables_at(panel, params)
        terms, _, record = self.run_defined(panel, tables, prepared.data)
        return prepared, terms, record[0].reshape(len(panel) + 1, panel.shape[1], -1)[1:]

    def state_estimates(self, panel: Panel, params: Params, *, smoothed: bool) -> xr.Dataset:
        if smoothed:
            raise ModelError(
                "Surface has no smoother, because its recursion keeps no covariance between cells. "
                "Use filter(), or bk.JointSurface()."
            )
        prepared, terms, cells = self._filtered(panel, params)
        return self._dataset(panel, prepared.data, cells).assign(loglik=("date", terms))

    def fitted_prices(self, panel: Panel, params: Params) -> np.ndarray:
        return self.state_estimates(panel, params, smoothed=False)["trend"].to_numpy()

    def state_width(self, panel: Panel) -> int:
        return 2 * panel.shape[1]

    def ignored_correlation(self, standardized: np.ndarray) -> float:
        return neighbour_correlation(standardized)

    def _dataset(self, panel: Panel, data: SurfaceData, cells: np.ndarray) -> xr.Dataset:
        listed = data.maturity >= 0
        cells = np.where(listed[:, :, None], cells, np.nan)
        front, grid = cells[np.arange(len(cells)), listed.argmax(axis=1)], ("date", "contract")
        return xr.Dataset(
            {
                "spot": ("date", front[:, cell.SPOT]),
                "spot_sd": ("date", np.sqrt(np.maximum(front[:, cell.SPOT_VAR], 0))),
                "trend": (grid, cells[:, :, cell.TREND]),
                "trend_sd": (grid, np.sqrt(cells[:, :, cell.TREND_VAR])),
            },
            {"date": panel.dates, "contract": panel.contracts.to_numpy(str)},
        )

    def simulate(
        self, panel: Panel, params: Params, rng: np.random.Generator
    ) -> tuple[Panel, xr.Dataset]:
        self.require_density("simulate")
        prepared, tables = self.tables_at(panel, params)
        self.run_defined(panel, tables, prepared.data)
        cells = self.likelihood().simulated(tables, prepared.data, rng)
        prices = np.where(prepared.data.role == cell.HOLE, np.nan, cells[:, :, cell.QUOTE])
        simulated = panel.with_prices(prices)
        return simulated, self._dataset(panel, prepared.data, cells)

    def require_density(self, purpose: str) -> None:
        if self.model.boundary == "paper":
            raise ModelError(
                f"Cannot {purpose} with boundary='paper': it builds its boundary from quotes that "
                "it then scores, so it is not a density. Use the default boundary."
            )

    def _drawn(
        self, prepared: Prepared, dates: int, values: Values, count: int, seed: Any
    ) -> dict[str, np.ndarray]:
        shape = count, dates, len(prepared.columns)
        price, trend, spot = (
            np.full(shape, np.nan),
            np.full(shape, np.nan),
            np.full(shape[:2], np.nan),
        )
        kernel = self.likelihood().kernel().address

        def work(batch: Any, rows: slice, rng: np.random.Generator) -> None:
            arguments = kernel, batch, prepared.data, rng, price[rows], trend[rows], spot[rows]
            compiler.run(cell.surface_draws, *arguments, what="the surface's simulator")

        self.over_draws(values, prepared, count, seed, work)
        return {"price": price, "spot": spot, "trend": trend}

    def state_draws(
        self, panel: Panel, values: Values, count: int, seed: Any, smoothed: bool = True
    ) -> dict[str, np.ndarray]:
        drawn = self._drawn(self.prepare(panel), len(panel), values, count, seed)
        return {"spot": drawn["spot"], "trend": drawn["trend"]}

    def curve_draws(
        self, panel: Panel, values: Values, count: int, seed: Any, rows: np.ndarray, cells: Cells
    ) -> np.ndarray:
        """Each cell is the nearest column's filtered trend, carried along the model's curve."""
        first = rows.min()
        prepared = self.prepare(panel if rows.max() < 1 else panel.rows(0, rows.max() + 1))
        own = np.where(
            prepared.data.maturity >= 0, panel.grid.maturities[: len(prepared.data.y)], np.nan
        )
        trend = self._drawn(prepared, len(own) - first, values, count, seed)["trend"]
        gaps = cells.maturities[:, :, None] - own[rows, None]
        nearest = np.nan_to_num(abs(gaps), nan=np.inf).argmin(axis=2)
        prices = np.take_along_axis(trend[:, rows - first], nearest[None], 2)
        return _carried(prices, np.take_along_axis(gaps, nearest[:, :, None], 2)[:, :, 0], values)

    def forecast(
        self, panel: Panel, ahead: Panel, values: Values, count: int, seed: Any, other: Any = None
    ) -> dict[str, np.ndarray]:
        """Each of ``other`` is the nearest column, carried along the model's curve."""
        # The paper's left boundary would need future quotes, so forecasts use the conditional one.
        engine = SurfaceEngine(replace(self.model, boundary="conditional"))
        prepared = engine.prepare(ahead, len(panel))
        drawn = engine._drawn(prepared, len(ahead) - len(panel), values, count, seed)
        price = drawn["price"]
        if other is not None:
            nearest = nearest_columns(ahead, other)
            gap = other.maturities - np.take_along_axis(
                ahead.grid.maturities[len(panel) :], nearest, 1
            )
            price = _carried(np.take_along_axis(price, nearest[None], 2), gap, values)
        return {"price": price, "spot": drawn["spot"]}

    def replicate(self, panel: Panel, values: Values, seed: Any) -> np.ndarray:
        self.require_density("draw replicates")
        prepared = self.prepare(panel)
        role = np.where(self.scored(prepared), cell.SIMULATED, prepared.data.role).astype(np.int32)
        prepared = prepared._replace(data=prepared.data._replace(role=role))
        return self._drawn(prepared, len(panel), values, batches.count(values), seed)["price"]

    def residuals(self, panel: Panel, params: Params) -> dict[str, np.ndarray]:
        prepared, _, cells = self._filtered(panel, params)
        cells = np.where(self.scored(prepared)[:, :, None], cells, np.nan)
        sd = np.sqrt(cells[:, :, cell.PRIOR_VAR] + self.values(panel, params)["error_sd"] ** 2)
        innovation = cells[:, :, cell.INNOVATION]
        return {
            "innovation": innovation,
            "innovation_sd": sd,
            "standardized": innovation / sd,
            "error": prepared.data.y - cells[:, :, cell.TREND],
        }

    def one_step_laws(self, panel: Panel, values: Values) -> Normals:
        self.require_density("draw replicates")
        data, run = (prepared := self.prepare(panel)).data, self.likelihood().runner()
        out = Normals(*np.empty((2, batches.count(values), *panel.shape)))

        def work(batch: Any, rows: slice, _: Any) -> None:
            for row, tables in enumerate(batches.each(batch), rows.start):
                cells = run(tables, data, False)[2][0].reshape(-1, panel.shape[1], cell.FIELDS)[1:]
                out.mean[row] = data.y - cells[:, :, cell.INNOVATION]
                out.sd[row] = np.sqrt(cells[:, :, cell.PRIOR_VAR] + values["error_sd"][row] ** 2)

        self.over_draws(values, prepared, len(out.mean), 0, work)
        return out


def _carried(prices: np.ndarray, gap: np.ndarray, values: Values) -> np.ndarray:
    """Return prices (draws, dates, cells) moved this many years along the model's curve."""
    kappa, premium, mean = (values[x][:, None, None] for x in ("kappa", "lambda_s", "s_m"))
    decay = -(kappa + premium) * gap
    return prices * np.exp(decay) + kappa * mean * gap * exprel(decay)
