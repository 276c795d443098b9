"""A curve model at one value of its parameters: filter, smoother, residuals and simulation."""

from typing import Any

import numpy as np
import xarray as xr

from bayeskf.core import batches
from bayeskf.core.model import Prepared, require_panel
from bayeskf.core.parameter import Params
from bayeskf.curve.kernels.smoother import smoother
from bayeskf.curve.likelihood import simulate_linear
from bayeskf.data import Panel

FILTERED, SMOOTHED = 1, 2


def spot_cells(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Return the maturity and expiry of a contract that delivers on each date, as (T, 1)."""
    return np.zeros((len(panel), 1)), panel.grid.times[:, None]


def spot_and_curve_cells(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Return the maturities and expiries of the spot and of every known contract, (T, 1 + N)."""
    grid, (maturity, expiry) = panel.grid, spot_cells(require_panel(panel))
    return np.hstack([maturity, grid.maturities]), np.hstack([expiry, grid.expiries])


def signal(batch: Any, x: np.ndarray, maturity: np.ndarray, expiry: np.ndarray) -> np.ndarray:
    """Return d + Z x + season, (draws, T, cells), for factors x (draws, T, m)."""
    total = batch.curve[:, 0][:, maturity] + np.where(maturity < 0, np.nan, 0)
    if batch.season.shape[1]:
        total += batch.season[:, expiry]
    for j in range(x.shape[2]):
        total = total + batch.curve[:, 1 + j][:, maturity] * x[:, :, j, None]
    return total


def states_dataset(
    curve: Any, panel: Panel, batch: Any, extra: tuple, mean: np.ndarray, cov: np.ndarray | None
) -> xr.Dataset:
    """Return the factors and the prices that they imply, labelled."""
    prices = curve._prices(signal(batch, mean[None], *extra)[0])
    variables: dict[str, Any] = {name: ("date", mean[:, j]) for j, name in enumerate(curve.states)}
    coords: dict[str, Any] = {"date": panel.dates, "contract": panel.contracts.to_numpy(str)}
    if cov is not None:
        sd = np.sqrt(np.maximum(np.einsum("tjj->jt", cov), 0))
        variables |= {f"{name}_sd": ("date", sd[j]) for j, name in enumerate(curve.states)}
        variables["cov"] = ("date", "state", "other_state"), cov
        coords |= {"state": list(curve.states), "other_state": list(curve.states)}
    variables |= {"spot": ("date", prices[:, 0]), "fitted": (("date", "contract"), prices[:, 1:])}
    return xr.Dataset(variables, coords)


def tabulated(model: Any, panel: Panel, params: Params) -> tuple[Prepared, Any]:
    """Return the panel, indexed with the spot and every known contract, and a batch of one."""
    prepared = model._prepare(panel, extra=spot_and_curve_cells(require_panel(panel)))
    return prepared, model._batch(model._values(panel, params), prepared.inputs)


def _run(model: Any, panel: Panel, params: Params) -> tuple:
    prepared, batch = tabulated(model, panel, params)
    tables = batches.first(batch)
    terms = model._defined(panel, tables, prepared.data)[0]
    return prepared, batch, terms, *smoother()(tuple(tables), tuple(prepared.data))


def estimates(model: Any, panel: Panel, params: Params, *, smoothed: bool) -> xr.Dataset:
    """Return the filtered or the smoothed states."""
    prepared, batch, terms, means, covs, _ = _run(model, panel, params)
    which = SMOOTHED if smoothed else FILTERED
    states = states_dataset(model, panel, batch, prepared.extra, means[which], covs[which])
    return states.assign(loglik=("date", terms))


def residuals(model: Any, panel: Panel, params: Params) -> dict[str, np.ndarray]:
    """Implement `Model._residuals`."""
    prepared, batch, _, means, _, quotes = _run(model, panel, params)
    data = prepared.data
    return {
        "innovation": quotes[0],
        "innovation_sd": np.sqrt(quotes[1]),
        "standardized": quotes[2] / np.sqrt(quotes[3]),
        "error": data.y - signal(batch, means[SMOOTHED][None], data.maturity, data.expiry)[0],
    }


def simulation_tables(model: Any, panel: Panel, params: Params) -> tuple[Prepared, Any]:
    """Return `tabulated`, with the start that simulations use."""
    prepared, batch = tabulated(model, panel, params)
    (start,) = batches.evaluate(
        (model._structure(), "simulation"),
        lambda p, inputs: [model._simulation_start(p, inputs)],
        model._values(panel, params),
        prepared.inputs,
    )
    return prepared, batch._replace(start=start)


def simulate(
    model: Any, panel: Panel, params: Params, rng: np.random.Generator
) -> tuple[Panel, xr.Dataset]:
    """Implement `Model._simulate`."""
    prepared, batch = simulation_tables(model, panel, params)
    x, y = simulate_linear(batches.first(batch), prepared.data, rng)
    truth = states_dataset(model, panel, batch, prepared.extra, x, None)
    return with_simulated(panel, model._prices(y), truth), truth


def with_simulated(panel: Panel, prices: np.ndarray, truth: xr.Dataset) -> Panel:
    """Return the panel with simulated prices, and a simulated spot wherever it has a real one."""
    simulated, spot = panel.with_prices(prices), panel.spot
    if spot is None:
        return simulated
    return simulated.with_spot(truth["spot"].to_series().where(spot.notna()))
