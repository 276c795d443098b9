"""A fit's forecast as a Dataset: paths, or their exact moments."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.core.arguments import Keys, Maturities, Scenario
from bayeskf.core.cells import Cells
from bayeskf.core.finite import checked_finite
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel
from bayeskf.data.calendars.deliveries import code_of
from bayeskf.data.contracts import contracts_of
from bayeskf.data.panel import parts_of
from bayeskf.exceptions import ModelError, warn
from bayeskf.inference.diagnostics.fit_warnings import Fitted, volatility_warnings
from bayeskf.inference.results.followed import Followed, labels_of, listed_keys
from bayeskf.inference.results.schedule import schedule, with_future_covariates
from bayeskf.inference.results.selection import Selection
from bayeskf.inference.results.strips import with_strips


class Plan(NamedTuple):
    """What is to be forecast."""

    ahead: Panel
    other: Cells | None
    contracts: pd.Index
    dates: pd.Index
    followed: Followed | None = None

    @property
    def numbers(self) -> int:
        """How many one path holds."""
        columns = 0
        if self.followed:
            columns = self.ahead.shape[1] + sum(len(x.months) for x in self.followed.contracts)
        return len(self.dates) * (len(self.contracts) + columns + 5)

    @property
    def maturities(self) -> np.ndarray:
        """Those of each date and contract, NaN once it has expired."""
        if self.followed:
            return self.followed.maturities[1:]
        own = self.ahead.grid.maturities[-len(self.dates) :].copy()
        return self.other.maturities if self.other else own

    @property
    def coords(self) -> dict[str, tuple]:
        """The coordinate ``maturity``, and ``code`` if any is known."""
        coords, parts = {"maturity": (("date", "contract"), self.maturities)}, parts_of(self.ahead)
        if self.followed:
            return coords | labels_of(self.followed.contracts)
        if self.other or parts.deliveries is None:
            return coords
        months = parts.deliveries[-len(self.dates) :]
        distinct, which = np.unique(months, return_inverse=True)
        codes = np.array(["" if np.isnan(x) else code_of(parts.roots, x) for x in distinct])
        return coords | {"code": (("date", "contract"), codes[which.reshape(months.shape)])}


def plan(
    fit: Fitted,
    steps: int,
    maturities: Maturities | None,
    keys: Keys | None,
    covariates: Scenario | None,
    measure: str,
) -> Plan:
    """Return the dates, the contracts and the covariates that a forecast's arguments name."""
    if keys is not None and maturities is not None:
        raise ModelError("Give contracts=, which age, or maturities=, which stay, but not both.")
    engine, panel = fit.model.engine, fit.panel
    engine.traits.require_no_leaders()
    ahead, other, labels = schedule(panel, steps, maturities)
    ahead = with_future_covariates(engine, panel, ahead, covariates, measure)
    if keys is None:
        return Plan(ahead, other, labels, ahead.dates[len(panel) :])
    contracts = contracts_of(panel, listed_keys(keys, "contracts"), "contracts")
    labels = pd.Index([x.label for x in contracts], name="contract")
    followed = with_strips(partial(Followed, engine, panel, ahead, measure=measure), contracts)
    return Plan(ahead, None, labels, followed.dates[1:], followed)


def paths(fit: Fitted, plan: Plan, chosen: Selection, seed: Seed, measure: str) -> xr.Dataset:
    """Implement `Fit.forecast`."""
    engine = fit.model.engine
    law = engine.prices if measure == "pricing" else engine.forecasts
    if measure == "pricing":
        doubts = engine.prices.variance_warnings(fit.panel, chosen.values)
        warn(*volatility_warnings(fit.warnings), *doubts)
    if plan.followed:
        arrays = {"price": plan.followed.paths(chosen, seed)[:, 1:]}
    else:
        arrays = law.paths(fit.panel, plan.ahead, chosen.values, chosen.count, seed, plan.other)
    spreads = arrays.pop("spread_price", None)
    result = chosen.dataset(arrays, plan.dates, plan.contracts)
    if spreads is not None:
        columns = engine.prepare(fit.panel).columns
        result = result.merge(chosen.dataset({"spread_price": spreads}, plan.dates, columns))
    result.attrs["parameter_uncertainty"] = int(batches.count(chosen.values) > 1)
    result = result.assign_coords(plan.coords).assign_attrs(measure=measure)
    return checked_finite(result, fit.panel, np.isnan(plan.maturities))


def moments(fit: Fitted, plan: Plan, values: Values) -> xr.Dataset:
    """Implement `Fit.forecast_moments`."""
    engine = fit.model.engine
    result = xr.Dataset(coords={"date": plan.dates, **plan.coords})
    result.attrs["scale"] = "log" if engine.traits.log_scale else "price"
    result.attrs["parameter_uncertainty"] = int(batches.count(values) > 1)
    if plan.followed:
        laws = {"price": plan.followed.marginals(values)}
    else:
        laws = engine.forecasts.moments(fit.panel, plan.ahead, values, plan.other)
    for name, law in laws.items():
        columns = plan.contracts if name == "price" else engine.prepare(fit.panel).columns
        dims, prefix = ("date", str(columns.name)), name.removesuffix("price")
        result[f"{prefix}mean"] = dims, law.mean.mean(axis=0)
        result[f"{prefix}sd"] = dims, np.sqrt(np.mean(law.sd**2, axis=0) + law.mean.var(axis=0))
        result.coords[dims[1]] = columns.to_numpy(str)
    return checked_finite(result, fit.panel, np.isnan(plan.maturities))
