"""Draws of a model's parameters and replicates, as the groups that ArviZ reads."""

import numpy as np
import xarray as xr

from bayeskf.core.finite import checked_finite
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.model import Model
from bayeskf.core.pymc_model import OBSERVED, free_variables, prior_values
from bayeskf.data import Panel
from bayeskf.inference.quantities import Quantity, as_dataset, quantities, varying
from bayeskf.inference.results.selection import Selection


def variables(model: Model, panel: Panel, values: Values, chains: int) -> xr.Dataset:
    """Return the reported quantities, and the free variables that stand behind some."""
    listed = varying(quantities(model, panel, values))
    bases = free_variables(model.engine, panel, values)
    hidden = [x for x in model.engine.parameter_set(panel).free if x._base_name != x.name]
    listed += [
        Quantity(x._base_name, bases[x._base_name], x._base_labels, x.domain) for x in hidden
    ]
    return as_dataset(listed, chains) if listed else xr.Dataset()


def observed_data(model: Model, panel: Panel) -> xr.Dataset:
    """Return the observations on the model's scale."""
    prepared = model.engine.prepare(panel)
    coords = {"date": panel.dates, str(prepared.columns.name): prepared.columns.to_numpy(str)}
    return xr.Dataset({OBSERVED: (tuple(coords), prepared.data.y)}, coords)


def replicates(
    model: Model, panel: Panel, chosen: Selection, rng: np.random.Generator
) -> xr.Dataset:
    """Return new observations that run on freely from the first date's, one for each draw."""
    drawn = model.engine.forecasts.replicates(panel, chosen.values, rng)
    prepared = model.engine.prepare(panel)
    result = chosen.dataset({OBSERVED: drawn}, panel.dates, prepared.columns)
    return checked_finite(result, panel, np.isnan(prepared.data.y))


def prior_groups(
    model: Model, panel: Panel, count: int, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Return the groups prior and prior_predictive."""
    values = prior_values(model.engine, panel, count, rng)
    chosen = Selection(values, 1, np.arange(batches.count(values)))
    return {
        "prior": variables(model, panel, values, 1),
        "prior_predictive": replicates(model, panel, chosen, rng),
    }
