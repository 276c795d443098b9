"""A curve model over many draws of its parameters: states, forecasts and leave-one-out."""

from typing import Any

import numpy as np

from bayeskf.core import batches
from bayeskf.core.batches import Values
from bayeskf.curve.kernels import simulation as draws
from bayeskf.curve.kernels.leave_one_out import deletion
from bayeskf.curve.states import signal, spot_cells
from bayeskf.data import Panel


def rows_of(data: Any, rows: slice) -> tuple:
    """Return some dates of a kernel's data."""
    fields = zip(data._fields, data, strict=True)
    return tuple(array if name == "weights" else array[rows] for name, array in fields)


def last_laws(model: Any, batch: Any, data: Any, dates: int) -> np.ndarray:
    """Return the filtered mean and covariance of (x, v, its lags) after the first ``dates``."""
    n = batch.start.shape[2] + (batch.stationary.shape[1] if "ar" in batch._fields else 0)
    laws, kernel = np.empty((len(batch.start), 1 + n, n)), model._op().kernel().address
    draws.loop(draws.records)(kernel, tuple(batch), rows_of(data, slice(dates)), 1, laws)
    return laws


def continued(
    batch: Any, data: tuple, laws: np.ndarray, rows: slice, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return paths of the factors and of the observations that step out of ``laws``."""
    count, (dates, contracts) = rows.stop - rows.start, data[0].shape
    x, y = np.empty((count, dates, batch.start.shape[2])), np.empty((count, dates, contracts))
    draws.loop(draws.paths)(tuple(batch), data, laws, rng, x, y)
    return x, y


def drawn_states(
    model: Any, curve: Any, loop: Any, panel: Panel, values: Values, count: int, seed: Any
) -> dict[str, np.ndarray]:
    """Return the factors that a compiled loop draws, and the spot price that they imply."""
    prepared, kernel = model._prepare(panel, extra=spot_cells(panel)), model._op().kernel().address
    x, spot = np.empty((count, len(panel), len(curve.states))), np.empty((count, len(panel)))

    def work(batch: Any, rows: slice, rng: np.random.Generator) -> None:
        loop(kernel, tuple(batch), tuple(prepared.data), rng, x[rows])
        spot[rows] = curve._prices(signal(batch, x[rows], *prepared.extra)[:, :, 0])

    model._over_draws(values, prepared, count, seed, work)
    return {**{name: x[:, :, j] for j, name in enumerate(curve.states)}, "spot": spot}


def states(
    model: Any, panel: Panel, values: Values, count: int, seed: Any
) -> dict[str, np.ndarray]:
    """Implement `Model._states`."""
    return drawn_states(model, model, draws.loop(draws.states), panel, values, count, seed)


def with_other(cells: tuple, other: tuple | None) -> tuple:
    """Return (maturities, expiries) with columns added for contracts of the last dates alone."""
    if not other:
        return cells
    past = np.full((len(cells[0]) - len(other[0]), other[0].shape[1]), np.nan)
    return tuple(
        np.hstack([own, np.vstack([past, later])]) for own, later in zip(cells, other, strict=True)
    )


def forecast(
    model: Any,
    panel: Panel,
    ahead: Panel,
    values: Values,
    count: int,
    seed: Any,
    other: tuple[np.ndarray, np.ndarray] | None = None,
) -> dict[str, np.ndarray]:
    """Implement `Model._forecast`.

    ``other`` gives the maturities and expiries (steps, L) of contracts to price in place of the
    panel's. Each takes the error of the nearest column, unless errors are independent and shared.
    """
    known, steps = len(panel), len(ahead) - len(panel)
    prepared = model._prepare(ahead, steps, with_other(spot_cells(ahead), other))
    future, extra = rows_of(prepared.data, slice(known, None)), [x[known:] for x in prepared.extra]
    price = np.empty((count, steps, other[0].shape[1] if other else panel.shape[1]))
    factors, spot = np.empty((count, steps, len(model.states))), np.empty((count, steps))

    def work(batch: Any, rows: slice, rng: np.random.Generator) -> None:
        x, y = continued(batch, future, last_laws(model, batch, prepared.data, known), rows, rng)
        exact = signal(batch, x, *extra)
        if other and model.errors._independent and not model.errors.per_contract:
            noise = rng.standard_normal(exact[:, :, 1:].shape)
            y = exact[:, :, 1:] + np.sqrt(batch.variance[:, :1, None]) * noise
        elif other:
            gaps = np.abs(other[0][:, :, None] - ahead.grid.maturities[known:, None, :])
            errors = y - signal(batch, x, *future[1:3])
            y = exact[:, :, 1:] + np.take_along_axis(errors, gaps.argmin(axis=2)[None], axis=2)
        price[rows], spot[rows], factors[rows] = model._prices(y), model._prices(exact[:, :, 0]), x

    model._over_draws(values, prepared, count, seed, work)
    named = {name: factors[:, :, j] for j, name in enumerate(model.states)}
    return {"price": price, "spot": spot, **named}


def replicate(model: Any, panel: Panel, values: Values, seed: Any) -> np.ndarray:
    """Implement `Model._replicate`."""
    prepared = model._prepare(panel)
    given = first_quoted(prepared.data.y) + 1
    out = np.empty((batches.count(values), *panel.shape))
    out[:, :given] = prepared.data.y[:given]

    def work(batch: Any, rows: slice, rng: np.random.Generator) -> None:
        laws = last_laws(model, batch, prepared.data, given)
        later = rows_of(prepared.data, slice(given, None))
        out[rows, given:] = continued(batch, later, laws, rows, rng)[1]

    model._over_draws(values, prepared, len(out), seed, work)
    return out


def first_quoted(y: np.ndarray) -> int:
    """Return the first row that holds an observation."""
    return int((~np.isnan(y)).any(axis=1).argmax())


def left_out(
    model: Any, panel: Panel, values: Values, dates: slice, *, by_date: bool, dtype: Any = float
) -> np.ndarray:
    """Return log p(quote | all other quotes) as (draws, dates, N); by date, N is 1."""
    prepared, run = model._prepare(panel), deletion()
    shape = batches.count(values), dates.stop - dates.start, 1 if by_date else panel.shape[1]
    out = np.full(shape, np.nan, dtype)

    def work(batch: Any, rows: slice, _: Any) -> None:
        run(tuple(batch), tuple(prepared.data), by_date, dates.start, out[rows])

    model._over_draws(values, prepared, len(out), 0, work)
    return out


def log_price_law(
    model: Any, panel: Panel, ahead: Panel, values: Values, cells: tuple, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean (draws, L) and covariance of L log prices on the last date of ``ahead``.

    ``cells`` are their maturities and expiries, and ``columns`` those whose errors they take. A
    spread model's errors are not of log prices, and are left out.
    """
    extra = [np.vstack([np.full((len(ahead) - 1, len(x)), np.nan), x]) for x in cells]
    prepared, m, n = model._prepare(ahead, extra=extra), len(model.states), len(columns)
    maturity, expiry = (index[-1] for index in prepared.extra)
    mean, cov = np.empty((batches.count(values), n)), np.empty((batches.count(values), n, n))

    def work(batch: Any, rows: slice, _: Any) -> None:
        laws = last_laws(model, batch, prepared.data, len(panel))
        a, P, Z = laws[:, 0, :, None], laws[:, 1:], np.zeros((len(laws), n, laws.shape[2]))
        c, G, W = np.zeros(a.shape), np.zeros(P.shape), np.zeros(P.shape)
        Z[:, :, :m], noise = batch.curve[:, 1:, maturity].mT, np.zeros(1)
        if "ar" in batch._fields:
            V, (contracts, lags) = _error_covariances(batch), batch.ar.shape[1:]
            if lags:
                own, state = m + np.arange(contracts), m + np.arange(contracts * lags)
                G[:, np.tile(own, lags), state] = batch.ar.mT.reshape(len(G), -1)
                G[:, state[contracts:], state[:-contracts]] = Z[:, np.arange(n), m + columns] = 1
                W[:, own[:, None], own] = V
            else:
                noise = V[:, columns[:, None], columns]
        for step in prepared.data.step[len(panel) :]:
            c[:, :m, 0] = batch.transition[:, :m, step]
            G[:, :m, :m], W[:, :m, :m] = (
                batch.transition[:, m:, step].reshape(-1, 2, m, m).swapaxes(0, 1)
            )
            a, P = c + G @ a, G @ P @ G.mT + W
        intercept = signal(batch, np.zeros((len(a), 1, m)), maturity[None], expiry[None])[:, 0]
        mean[rows], cov[rows] = intercept + (Z @ a)[:, :, 0], Z @ P @ Z.mT + noise

    model._over_draws(values, prepared, len(mean), 0, work)
    return mean, cov


def _error_covariances(batch: Any) -> np.ndarray:
    V = batch.variance[:, :, None] * np.eye(batch.variance.shape[1])
    if batch.common.size:
        V += batch.common[:, :, None] * batch.common[:, None, :]
    return V + batch.dense if batch.dense.size else V
