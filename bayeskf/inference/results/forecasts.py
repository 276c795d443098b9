"""A fit's forecast as a Dataset: paths, or their exact moments."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.core.arguments import Maturities, Scenario
from bayeskf.core.cells import Cells
from bayeskf.core.finite import checked_finite
from bayeskf.core.graphs import batches
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel
from bayeskf.data.covariates import HELD
from bayeskf.exceptions import ModelError, warn
from bayeskf.inference.diagnostics.fit_warnings import volatility_warnings
from bayeskf.inference.results.schedule import schedule, with_future_covariates
from bayeskf.inference.results.selection import Selection

if TYPE_CHECKING:
    from bayeskf.inference.results.fit import Fit


class Plan(NamedTuple):
    """What is to be forecast."""

    ahead: Panel
    other: Cells | None
    contracts: pd.Index
    dates: pd.Index

    @property
    def maturity(self) -> tuple:
        """The coordinate of that name."""
        own = self.ahead.grid.maturities[-len(self.dates) :].copy()
        return ("date", "contract"), self.other.maturities if self.other else own


def plan(
    fit: "Fit", steps: int, maturities: Maturities | None, covariates: Scenario | None, measure: str
) -> Plan:
    """Return the dates, the contracts and the covariates that a forecast's arguments name."""
    ahead, other, contracts = schedule(fit.panel, steps, maturities)
    if measure != "pricing":
        ahead = with_future_covariates(fit.model.engine, fit.panel, ahead, covariates)
    elif covariates is not None and not (isinstance(covariates, str) and covariates == HELD):
        raise ModelError(
            "Under the pricing measure futures have no drift, so no scenario can move them. Leave "
            "covariates= out."
        )
    return Plan(ahead, other, contracts, ahead.dates[len(fit.panel) :])


def _draws(fit: "Fit", plan: Plan, draws: int | None, uncertain: bool) -> Selection:
    numbers = len(plan.dates) * (len(plan.contracts) + 5)
    return fit.select_draws(draws, numbers, uncertain=uncertain, central=True)


def paths(
    fit: "Fit", plan: Plan, draws: int | None, uncertain: bool, seed: Seed, measure: str
) -> xr.Dataset:
    """Implement `Fit.forecast`."""
    engine, chosen = fit.model.engine, _draws(fit, plan, draws, uncertain)
    law = engine.prices if measure == "pricing" else engine.forecasts
    if measure == "pricing":
        doubts = engine.prices.variance_warnings(fit.panel, chosen.values)
        warn(*volatility_warnings(fit.warnings), *doubts)
    arrays = law.paths(fit.panel, plan.ahead, chosen.values, chosen.count, seed, plan.other)
    spreads = arrays.pop("spread_price", None)
    result = chosen.dataset(arrays, plan.dates, plan.contracts)
    if spreads is not None:
        columns = engine.prepare(fit.panel).columns
        result = result.merge(chosen.dataset({"spread_price": spreads}, plan.dates, columns))
    result.attrs["parameter_uncertainty"] = int(batches.count(chosen.values) > 1)
    return checked_finite(
        result.assign_coords(maturity=plan.maturity).assign_attrs(measure=measure), fit.panel
    )


def moments(fit: "Fit", plan: Plan, uncertain: bool) -> xr.Dataset:
    """Implement `Fit.forecast_moments`."""
    engine, values = fit.model.engine, _draws(fit, plan, None, uncertain).values
    result = xr.Dataset(coords={"date": plan.dates, "maturity": plan.maturity})
    result.attrs["scale"] = "log" if engine.traits.log_scale else "price"
    result.attrs["parameter_uncertainty"] = int(batches.count(values) > 1)
    for name, law in engine.forecasts.moments(fit.panel, plan.ahead, values, plan.other).items():
        columns = plan.contracts if name == "price" else engine.prepare(fit.panel).columns
        dims, prefix = ("date", str(columns.name)), name.removesuffix("price")
        result[f"{prefix}mean"] = dims, law.mean.mean(axis=0)
        result[f"{prefix}sd"] = dims, np.sqrt(np.mean(law.sd**2, axis=0) + law.mean.var(axis=0))
        result.coords[dims[1]] = columns.to_numpy(str)
    return checked_finite(result, fit.panel)
