"""States, residuals, simulation and forecasts of a spread model."""

from typing import Any

import numpy as np
import xarray as xr

from bayeskf.core import batches
from bayeskf.core.batches import Values
from bayeskf.core.parameter import Params
from bayeskf.core.weights import weighted_sums
from bayeskf.curve.draws import continued, drawn_states, first_quoted, last_laws, with_other
from bayeskf.curve.kernels import simulation as draws
from bayeskf.curve.kernels.tables import LinearData
from bayeskf.curve.likelihood import simulate_linear
from bayeskf.curve.states import (
    signal,
    spot_and_curve_cells,
    states_dataset,
    tabulated,
    with_simulated,
)
from bayeskf.data import Panel
from bayeskf.spread.kernel import spread_states
from bayeskf.spread.likelihood import without_errors


def _factors_only(step: np.ndarray) -> LinearData:
    nothing = np.zeros((len(step), 0), np.int32)
    return LinearData(np.zeros(nothing.shape), nothing, nothing, step)


def _noisy(weights: np.ndarray, prices: np.ndarray, variance: np.ndarray, rng: Any) -> np.ndarray:
    """Return the prices, moved as little as will give each spread its error."""
    noise = np.sqrt(variance) * rng.standard_normal((*prices.shape[:-1], len(weights)))
    return prices + noise @ np.linalg.pinv(weights).T


def _run(model: Any, panel: Panel, params: Params, smoothed: bool) -> tuple[xr.Dataset, Any, Any]:
    prepared, batch = tabulated(model, panel, params)
    tables, m = batches.first(batch), len(model.states)
    terms, _, (record, _) = model._defined(panel, tables, prepared.data)
    laws = record[:, : 2 * m * (1 + m)].reshape(-1, 2, 1 + m, m)
    predicted, mean, cov = laws[:, 0], laws[:, 1, 0].copy(), laws[:, 1, 1:].copy()
    if smoothed:  # Rauch, Tung and Striebel (1965)
        G = tables.transition[m : m + m * m, prepared.data.step[1:]].T.reshape(-1, m, m)
        gains = cov[:-1] @ G.transpose(0, 2, 1) @ np.linalg.pinv(predicted[1:, 1:], hermitian=True)
        for t in range(len(mean) - 2, -1, -1):
            mean[t] += gains[t] @ (mean[t + 1] - predicted[t + 1, 0])
            cov[t] += gains[t] @ (cov[t + 1] - predicted[t + 1, 1:]) @ gains[t].T
    states = states_dataset(model.curve, panel, batch, prepared.extra, mean, cov)
    fitted = weighted_sums(model._weights(panel.contracts).to_numpy(), states["fitted"].to_numpy())
    states = states.assign(loglik=("date", terms), fitted_spread=(("date", "spread"), fitted))
    shown = record[:, 2 * m * (1 + m) :].reshape(len(record), 3, -1)
    return states.assign_coords(spread=prepared.columns.to_numpy(str)), prepared.data, shown


def estimates(model: Any, panel: Panel, params: Params, *, smoothed: bool) -> xr.Dataset:
    """Return the filtered or the smoothed states."""
    return _run(model, panel, params, smoothed)[0]


def residuals(model: Any, panel: Panel, params: Params) -> dict[str, np.ndarray]:
    """Implement `Model._residuals`."""
    states, data, shown = _run(model, panel, params, True)
    shown = np.where(data.seen[:, None, :], shown, np.nan)
    return {
        "innovation": shown[:, 0],
        "innovation_sd": np.sqrt(shown[:, 1]),
        "standardized": shown[:, 2],
        "error": data.y - states["fitted_spread"].to_numpy(),
    }


def simulate(
    model: Any, panel: Panel, params: Params, rng: np.random.Generator
) -> tuple[Panel, xr.Dataset]:
    """Implement `Model._simulate`."""
    prepared, batch = tabulated(model, panel, params)
    tables = batches.first(batch)
    x = simulate_linear(without_errors(tables, 0), _factors_only(prepared.data.step), rng)[0]
    truth = states_dataset(model.curve, panel, batch, prepared.extra, x, None)
    weights = model._weights(panel.contracts).to_numpy()
    prices = _noisy(weights, truth["fitted"].to_numpy(), tables.variance, rng)
    return with_simulated(panel, np.where(panel.prices.isna(), np.nan, prices), truth), truth


def states(
    model: Any, panel: Panel, values: Values, count: int, seed: Any
) -> dict[str, np.ndarray]:
    """Implement `Model._states`."""
    return drawn_states(model, model.curve, draws.loop(spread_states), panel, values, count, seed)


def _continue(
    model: Any, panel: Panel, known: int, cells: Any, values: Values, count: int, seed: Any
) -> dict[str, np.ndarray]:
    """Return paths of the factors and of the prices of ``cells`` after ``known`` dates."""
    prepared, steps = model._prepare(panel, extra=cells), len(panel) - known
    weights, columns = model._weights(panel.contracts).to_numpy(), panel.shape[1]
    x, prices = (
        np.empty((count, steps, len(model.states))),
        np.empty((count, steps, cells[0].shape[1])),
    )

    def work(batch: Any, rows: slice, rng: np.random.Generator) -> None:
        laws = last_laws(model, batch, prepared.data, known)
        later = tuple(_factors_only(prepared.data.step[known:]))
        x[rows] = continued(without_errors(batch, 0), later, laws, rows, rng)[0]
        prices[rows] = model.curve._prices(
            signal(batch, x[rows], *(i[known:] for i in prepared.extra))
        )
        own = prices[rows, :, 1 : 1 + columns]
        own[:] = _noisy(weights, own, batch.variance[:, None], rng)

    model._over_draws(values, prepared, count, seed, work)
    own, others = prices[:, :, 1 : 1 + columns], prices[:, :, 1 + columns :]
    return {
        "price": others if others.size else own,
        "spot": prices[:, :, 0],
        "spread_price": weighted_sums(weights, own),
        **{name: x[:, :, j] for j, name in enumerate(model.states)},
    }


def forecast(
    model: Any, panel: Panel, ahead: Panel, values: Values, count: int, seed: Any, other: Any = None
) -> dict[str, np.ndarray]:
    """Implement `Model._forecast`; ``other`` is as for a curve model."""
    cells = with_other(spot_and_curve_cells(ahead), other)
    return _continue(model, ahead, len(panel), cells, values, count, seed)


def replicate(model: Any, panel: Panel, values: Values, seed: Any) -> np.ndarray:
    """Implement `Model._replicate`."""
    y, count = model._prepare(panel).data.y, batches.count(values)
    given = first_quoted(y) + 1
    later = _continue(model, panel, given, spot_and_curve_cells(panel), values, count, seed)
    drawn = np.concatenate([np.tile(y[:given], (count, 1, 1)), later["spread_price"]], axis=1)
    return np.where(np.isnan(y), np.nan, drawn)
