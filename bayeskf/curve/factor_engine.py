"""What the engines of all models with a curve's factors share, whatever their errors."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from bayeskf.core.checks import require_panel
from bayeskf.core.engine import Cells, Engine
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.indexing import season_origin
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.rules import Derived, Rules
from bayeskf.core.registry import is_built_in
from bayeskf.core.statement import Prepared
from bayeskf.curve.covariate_checks import require_identified, uncentred_warnings
from bayeskf.curve.system import System, signal, spot_and_curve_cells, spot_cells
from bayeskf.curve.user_checks import check_statement
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError


class FactorEngine(Engine):
    """The engine of a model whose factors follow a `CurveModel`."""

    curve: System

    def __init__(self, model: Any, curve: Any) -> None:
        super().__init__(model)
        self.curve = System(curve)
        self.state_names = self.curve.states
        self.covariate_names = curve.covariates.names if curve.covariates else ()

    def prepare(self, panel: Panel, future: int = 0, extra: Cells | None = None) -> Prepared:
        """Index the quoted cells, all those of the last ``future`` rows, and any ``extra`` ones."""
        raise NotImplementedError

    @property
    def rules(self) -> Rules:
        return self.curve.rules

    @property
    def built_in(self) -> bool:
        return is_built_in(self.model) and is_built_in(self.curve.model)

    @property
    def lineage(self) -> tuple[Any, Any]:
        return (type(self.curve.model), self.state_names), self.curve.initial

    def check_statement(self, values: Values, inputs: Mapping[str, np.ndarray]) -> None:
        check_statement(self.curve, values, inputs)

    def parameters_on(self, panel: Panel) -> list[Parameter]:
        listed, covariates = super().parameters_on(panel), self.curve.covariates
        if not covariates:
            return listed
        y = panel.grid.prices
        # What stands for a change of 1 in a log price, also where quotes hover at zero.
        unit = 1.0 if self.curve.log_prices else max(np.nanmean(abs(y)), 5 * np.nanstd(y))
        sized = {x.name: x for x in covariates.parameters(self.state_names, panel.grid, unit)}
        return [sized.get(x.name, x) for x in listed]

    def check_estimable(self, panel: Panel, free: Collection[str]) -> None:
        super().check_estimable(panel, free)
        if self.curve.covariates:
            require_identified(self.curve.covariates, panel.grid, free)

    def covariates_needed(self, steps: int) -> dict[str, int]:
        return self.curve.covariates.steps_needed(steps) if self.curve.covariates else {}

    def covariate_warnings(self, panel: Panel) -> list[str]:
        covariates = self.curve.covariates
        return uncentred_warnings(covariates, panel.grid) if covariates else []

    def check_transfer(self, source: Panel, target: Panel, params: Params) -> None:
        years = season_origin(target.grid) - season_origin(source.grid)
        if abs((turns := years / params.get("season_period", 1.0)) - round(turns)) > 1e-9:
            raise ModelError(
                "The season's phase counts from the panel's first year, and its period is not a "
                "year, so it would shift on this panel. Begin both panels in the same year."
            )
        super().check_transfer(source, target, params)

    def derived(self, values: Values) -> dict[str, Derived]:
        return self.curve.derived(values)

    def irregular_null(self, added: Collection[str], null: Mapping[str, Any]) -> list[str]:
        return self.curve.irregular_null(added, null)

    def tabulated(self, panel: Panel, params: Params) -> tuple[Prepared, Any]:
        """Return the panel, indexed with the spot and every known contract, and a batch of one."""
        prepared = self.prepare(panel, extra=spot_and_curve_cells(require_panel(panel)))
        return prepared, self.batch(self.values(panel, params), prepared)

    def draw_factors(
        self, batch: Any, data: Any, rng: np.random.Generator, x: np.ndarray, smoothed: bool
    ) -> None:
        """Write draws (draws, T, m) of the factors that prices load on, any shift included."""
        raise NotImplementedError

    def state_draws(
        self, panel: Panel, values: Values, count: int, seed: Any, smoothed: bool = True
    ) -> dict:
        prepared = self.prepare(panel, extra=spot_cells(panel))
        x = np.empty((count, len(panel), len(self.state_names)))
        spot = np.empty((count, len(panel)))

        def work(batch: Any, rows: slice, rng: np.random.Generator) -> None:
            self.draw_factors(batch, prepared.data, rng, x[rows], smoothed)
            spot[rows] = self.curve.prices(signal(batch, x[rows], *prepared.extra)[:, :, 0])
            x[rows] = self.curve.unshifted(x[rows], batch, prepared.data.covariates)

        self.over_draws(values, prepared, count, seed, work)
        return {**self.curve.by_name(x), "spot": spot}

    def curve_draws(
        self, panel: Panel, values: Values, count: int, seed: Any, rows: np.ndarray, cells: Cells
    ) -> np.ndarray:
        placed = np.full((2, len(panel), cells.maturities.shape[1]), np.nan)
        placed[:, rows] = cells
        prepared = self.prepare(panel, extra=Cells(*placed))
        indices, prices = [x[rows] for x in prepared.extra], np.empty((count, *cells[0].shape))

        def work(batch: Any, draws: slice, rng: np.random.Generator) -> None:
            x = np.empty((draws.stop - draws.start, len(panel), len(self.state_names)))
            self.draw_factors(batch, prepared.data, rng, x, True)
            prices[draws] = self.curve.prices(signal(batch, x[:, rows], *indices))

        self.over_draws(values, prepared, count, seed, work)
        return prices

    def last_laws(self, batch: Any, data: Any, dates: int) -> np.ndarray:
        """Return the filtered mean over the covariance of the whole state after the first dates.

        That is the second matrix of the kernel's record. It is NaN where that is undefined.
        """
        run, known = self.likelihood().runner(), rows_of(data, slice(dates))
        laws = np.full((len(batch.start), *self.law_shape(batch)), np.nan)
        for law, tables in zip(laws, batches.each(batch), strict=True):
            terms, _, (_, last) = run(tables, known, False)
            if np.isfinite(terms.sum()):
                law[:] = last
        return laws

    def law_shape(self, batch: Any) -> tuple[int, ...]:
        """Return the shape of one of the `last_laws`."""
        return batch.start.shape[1:]


def rows_of(data: Any, rows: slice) -> Any:
    """Return some dates of a kernel's data."""
    by_date = {name: x[rows] for name, x in data._asdict().items() if name != "weights"}
    return data._replace(**by_date)
