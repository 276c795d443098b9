"""A fit's forecast as a Dataset: paths, or their exact moments."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.core.arguments import Maturities, Scenario
from bayeskf.core.cells import Cells
from bayeskf.core.finite import checked_finite
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel
from bayeskf.data.covariates import HELD
from bayeskf.exceptions import ModelError, warn
from bayeskf.inference.diagnostics.fit_warnings import Fitted, volatility_warnings
from bayeskf.inference.results.schedule import schedule, with_future_covariates
from bayeskf.inference.results.selection import Selection


class Plan(NamedTuple):
    """What is to be forecast."""

    ahead: Panel
    other: Cells | None
    contracts: pd.Index
    dates: pd.Index

    @property
    def numbers(self) -> int:
        """How many one path holds."""
        return len(self.dates) * (len(self.contracts) + 5)

    @property
    def maturity(self) -> tuple:
        """The coordinate of that name."""
        own = self.ahead.grid.maturities[-len(self.dates) :].copy()
        return ("date", "contract"), self.other.maturities if self.other else own


def plan(
    fit: Fitted,
    steps: int,
    maturities: Maturities | None,
    covariates: Scenario | None,
    measure: str,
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


def paths(fit: Fitted, plan: Plan, chosen: Selection, seed: Seed, measure: str) -> xr.Dataset:
    """Implement `Fit.forecast`."""
    engine = fit.model.engine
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


def moments(fit: Fitted, plan: Plan, values: Values) -> xr.Dataset:
    """Implement `Fit.forecast_moments`."""
    engine = fit.model.engine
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
