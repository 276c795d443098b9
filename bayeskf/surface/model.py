"""The price surface: a filter that runs along time and along maturity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from scipy.special import exprel

from bayeskf.core import batches
from bayeskf.core.batches import Values
from bayeskf.core.domains import NONNEGATIVE, Interval
from bayeskf.core.likelihood import Tensor
from bayeskf.core.model import Derived, Model, Prepared, require_panel
from bayeskf.core.parameter import Parameter, Params
from bayeskf.core.priors import Prior
from bayeskf.curve.catalog.factors import half_life, integral, volatility
from bayeskf.curve.errors import error_sd, one_of
from bayeskf.curve.kernels import simulation as draws
from bayeskf.data import Panel
from bayeskf.exceptions import DataError, ModelError
from bayeskf.surface import kernel as cell
from bayeskf.surface.grid import conditional_grid, neighbour_correlation, paper_grid
from bayeskf.surface.kernel import SurfaceData, SurfaceTables
from bayeskf.surface.likelihood import SurfaceLikelihood

_SPOT_GAP = 0.2


@dataclass(frozen=True, kw_only=True, repr=False)
class Surface(Model):
    """dS = kappa (s_m - S) dt + sigma_eta S dW, and F(tau) = F_inf + (S - F_inf) exp(-h tau).

    The model of Fernández-Macho (2011), in prices, which may be negative. Here h = kappa +
    ``lambda_s`` and F_inf = kappa s_m / h. Each price is predicted from the same contract a date
    earlier, with weight ``gamma1`` (1/2 unless it has a prior), and from the shorter contract,
    with noise ``sigma_zeta``; it is quoted with noise ``error_sd``. Fixing kappa at 0 removes the
    mean reversion, and ``s_m`` with it.

    Parameters
    ----------
    boundary : "conditional" or "paper"
        "conditional" takes the first date as given and scores the others. "paper" scores again
        the quotes that its boundary is built from, so it is not a density and cannot be compared.
    priors : dict, optional
        By parameter name, a `Prior`, or a number that fixes the parameter.
    """

    states = ("spot", "trend")

    boundary: str = "conditional"

    def __post_init__(self) -> None:
        one_of("boundary", self.boundary, "conditional", "paper")
        super().__post_init__()
        if not self._reverts and isinstance(self.priors.get("s_m"), Prior):
            raise ModelError("With 'kappa' fixed at 0, 's_m' has no effect: give it no prior.")

    def filter(self, panel: Panel, params: Params) -> xr.Dataset:
        """Return the ``spot`` path, the ``trend`` surface, their sds and each date's ``loglik``."""
        prepared, terms, cells = self._filtered(panel, params)
        return self._dataset(panel, prepared.data, cells).assign(loglik=("date", terms))

    def smooth(self, panel: Panel, params: Params) -> xr.Dataset:
        """Refuse: the recursion defines no joint law of the states to smooth over."""
        raise ModelError(
            "Surface has no smoother, because its recursion keeps no covariance between cells. "
            "Use filter()."
        )

    @property
    def _reverts(self) -> bool:
        return bool(self.priors.get("kappa") != 0)

    def _parameters(self, contracts: Sequence) -> list[Parameter]:
        # The data pin down h and kappa s_m, so those are the coordinates.
        return [
            Parameter("kappa", Prior("LogNormal", mu=np.log(0.5), sigma=1), NONNEGATIVE, 0.5),
            Parameter(
                "lambda_s",
                Prior("Normal", mu=0, sigma=1),
                scale=0.25,
                _centre=lambda p, _: 0.5 - p["kappa"],
            ),
            Parameter(
                "s_m",
                (lambda _, level: Prior("Normal", mu=level, sigma=level)) if self._reverts else 0.0,
                scale=lambda p, level: 0.25 * level / p["kappa"],
                _centre=lambda p, level: 0.5 * level / p["kappa"],
            ),
            volatility("sigma_eta", 0.4, 0.75),
            Parameter(
                "sigma_zeta",
                lambda _, level: Prior("HalfNormal", sigma=0.2 * level),
                NONNEGATIVE,
                lambda _, level: 0.03 * level,
            ),
            error_sd(lambda _, level: 0.004 * level, {}),
            Parameter("gamma1", 0.5, Interval(0, 1, closed=True)),
        ]

    def _op(self) -> SurfaceLikelihood:
        return SurfaceLikelihood()

    def _prepare(self, panel: Panel, known: int | None = None) -> Prepared:
        """Index the cells. Those after the first ``known`` rows are marked for simulation."""
        grid = require_panel(panel).grid
        if len(panel) < 2:
            raise DataError("Surface needs at least two dates: the first is its boundary.")
        inputs, data = (paper_grid if self.boundary == "paper" else conditional_grid)(grid, known)
        return Prepared(inputs, data, panel.contracts)

    def _tables(self, p: Params, inputs: Mapping[str, Tensor]) -> SurfaceTables:
        kappa, premium, noise = p["kappa"], p["lambda_s"], p["error_sd"] ** 2
        h, pull, gap, first = kappa + premium, kappa * p["s_m"], inputs["gap"], inputs["first"]
        # The spot price that the nearest contract implies.
        tau = inputs["front_tau"]
        spot = inputs["front"] * pt.exp(h * tau) - pull * integral(-h, tau)
        zeros, left = 0 * first, np.zeros(0)
        top = [spot[0] + zeros, first, zeros, zeros, noise + zeros]
        if self.boundary == "paper":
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

    def _derived(self, values: Values) -> dict[str, Derived]:
        kappa = values["kappa"]
        h = kappa + values["lambda_s"]
        if not self._reverts:
            return {}
        return {
            "half_life": half_life(kappa),
            "pricing_speed": Derived(h),
            "equilibrium_price": Derived(kappa * values["s_m"] / h),
        }

    def _doubts(self, panel: Panel, values: Values, clustered: bool = False) -> list[str]:
        params, doubts = {name: value[0] for name, value in values.items()}, []
        correlation = neighbour_correlation(self._residuals(panel, params)["standardized"])
        if correlation and not clustered:
            doubts.append(
                "Innovations of neighbouring contracts on one date correlate at "
                f"{correlation:.2f}, but Surface takes them to be independent, so its intervals "
                "are too narrow and cannot be trusted. Use bk.mle(..., "
                "standard_errors='clustered'), or a curve model."
            )
        # The recursion follows the spot price's changes, and nothing ties it to the curve's level.
        grid, h = panel.grid, params["kappa"] + params["lambda_s"]
        tau, pull = grid.maturities[:, 0], params["kappa"] * params["s_m"]
        implied = grid.prices[:, 0] * np.exp(h * tau) - pull * tau * exprel(h * tau)
        gaps = np.abs(self.filter(panel, params)["spot"].to_numpy() - implied)
        gap = np.quantile(np.nan_to_num(gaps), 0.9) / self._prepare(panel).inputs["level"]
        if gap > _SPOT_GAP:
            doubts.append(
                f"On a tenth of the dates the spot path is {gap:.0%} of the price level or more "
                "away from what the nearest contract implies, so it and its forecasts cannot be "
                "read as the spot price. Take the spot from a curve model."
            )
        return doubts

    def _scored(self, prepared: Prepared) -> np.ndarray:
        scored = prepared.data.role == cell.QUOTED
        scored[0] &= self.boundary == "paper"
        return scored

    def _filtered(self, panel: Panel, params: Params) -> tuple[Prepared, np.ndarray, np.ndarray]:
        prepared, tables = self._at(panel, params)
        terms, _, record = self._defined(panel, tables, prepared.data)
        return prepared, terms, record[0].reshape(len(panel) + 1, panel.shape[1], -1)[1:]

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

    def _simulate(
        self, panel: Panel, params: Params, rng: np.random.Generator
    ) -> tuple[Panel, xr.Dataset]:
        self._require_density("simulate")
        prepared, tables = self._at(panel, params)
        self._defined(panel, tables, prepared.data)
        cells = self._op().simulated(tables, prepared.data, rng)
        prices = np.where(prepared.data.role == cell.HOLE, np.nan, cells[:, :, cell.QUOTE])
        simulated = panel.with_prices(prices)
        return simulated, self._dataset(panel, prepared.data, cells)

    def _require_density(self, purpose: str) -> None:
        if self.boundary == "paper":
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
        run, kernel = draws.loop(cell.surface_draws), self._op().kernel().address

        def work(batch: Any, rows: slice, rng: np.random.Generator) -> None:
            run(
                kernel,
                tuple(batch),
                tuple(prepared.data),
                rng,
                price[rows],
                trend[rows],
                spot[rows],
            )

        self._over_draws(values, prepared, count, seed, work)
        return {"price": price, "spot": spot, "trend": trend}

    def _states(self, panel: Panel, values: Values, count: int, seed: Any) -> dict[str, np.ndarray]:
        drawn = self._drawn(self._prepare(panel), len(panel), values, count, seed)
        return {"spot": drawn["spot"], "trend": drawn["trend"]}

    def _forecast(
        self, panel: Panel, ahead: Panel, values: Values, count: int, seed: Any, other: Any = None
    ) -> dict[str, np.ndarray]:
        if other is not None:
            raise ModelError(
                f"Surface carries each of its {panel.shape[1]} columns forward, so maturities= "
                "needs that many."
            )
        # The paper's left boundary would need future quotes, so forecasts use the conditional one.
        model = Surface(priors=self.priors)
        prepared = model._prepare(ahead, len(panel))
        drawn = model._drawn(prepared, len(ahead) - len(panel), values, count, seed)
        return {"price": drawn["price"], "spot": drawn["spot"]}

    def _replicate(self, panel: Panel, values: Values, seed: Any) -> np.ndarray:
        self._require_density("draw replicates")
        prepared = self._prepare(panel)
        role = np.where(self._scored(prepared), cell.SIMULATED, prepared.data.role).astype(np.int32)
        prepared = prepared._replace(data=prepared.data._replace(role=role))
        return self._drawn(prepared, len(panel), values, batches.count(values), seed)["price"]

    def _residuals(self, panel: Panel, params: Params) -> dict[str, np.ndarray]:
        prepared, _, cells = self._filtered(panel, params)
        cells = np.where(self._scored(prepared)[:, :, None], cells, np.nan)
        sd = np.sqrt(cells[:, :, cell.PRIOR_VAR] + self._values(panel, params)["error_sd"] ** 2)
        innovation = cells[:, :, cell.INNOVATION]
        return {
            "innovation": innovation,
            "innovation_sd": sd,
            "standardized": innovation / sd,
            "error": prepared.data.y - cells[:, :, cell.TREND],
        }
