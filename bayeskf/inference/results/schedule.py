"""The dates, contracts and covariates of a forecast, and those of a fitted curve."""

from typing import Any

import numpy as np
import pandas as pd

from bayeskf.core.arguments import Date, Dates, Scenario
from bayeskf.core.cells import Cells
from bayeskf.core.engine import Engine
from bayeskf.data import Panel, with_covariate_values
from bayeskf.data.calendars.clock import calendar_pace
from bayeskf.data.contracts import contracts_of, locate, split_strips, steps_until
from bayeskf.data.covariates import HELD, future_values
from bayeskf.data.selection import select_rows
from bayeskf.exceptions import DataError, ModelError, listing


def horizon(panel: Panel, steps: int | None, until: Date | None, usual: int | None = 1) -> int:
    """Return how many dates ahead ``steps`` or ``until`` is, or the usual if neither is given."""
    return steps_until(panel, usual if steps is None and until is None else steps, until)


def schedule(panel: Panel, steps: int, maturities: Any) -> tuple[Panel, Cells | None, pd.Index]:
    """Return the panel continued, any other contracts to price, and the forecast's labels.

    Only a label ties a maturity to one of the panel's columns. Its position never does.
    """
    if maturities is None:
        return panel.ahead(steps), None, panel.contracts
    if isinstance(maturities, dict):
        maturities = pd.Series(maturities)
    framed = isinstance(maturities, pd.DataFrame)
    names = maturities.columns if framed else getattr(maturities, "index", None)
    named = isinstance(names, pd.Index) and (framed or not isinstance(names, pd.RangeIndex))
    if named and sorted(map(str, names)) == sorted(panel.contracts):  # type: ignore[arg-type]
        return panel.ahead(steps, maturities), None, panel.contracts
    table = _as_years(maturities)
    if not table.shape[-1] or table.ndim > 2:
        raise DataError(
            f"maturities must be one row or one row a step, not of shape {table.shape}."
        )
    front, columns = panel.sel(contracts=1), range(table.shape[-1])
    parts = [maturities.iloc[:, [k]] if framed else table[..., [k]] for k in columns]
    grids = [front.ahead(steps, part).grid for part in parts]
    other = Cells(*(np.hstack([getattr(g, x)[len(panel) :] for g in grids]) for x in Cells._fields))
    labels = names if named else [f"{x:g}y" for x in other.maturities[0]]
    return _continued(panel, grids[0].dates[len(panel) :]), other, pd.Index(labels, name="contract")


def _as_years(maturities: object) -> np.ndarray:
    try:
        return np.atleast_1d(np.asarray(maturities, float))
    except (TypeError, ValueError) as error:
        raise DataError(f"maturities must be numbers, in years: {error}") from error


def _continued(panel: Panel, dates: pd.Index) -> Panel:
    """Return the panel continued on these dates. Its columns roll only on the usual ones."""
    usual = panel.ahead(len(dates))
    if usual.dates[len(panel) :].equals(dates):
        return usual
    held = np.tile(usual.grid.maturities[len(panel)], (len(dates), 1))
    return panel.ahead(len(dates), pd.DataFrame(held, dates, panel.contracts))


def with_future_covariates(
    engine: Engine, panel: Panel, ahead: Panel, source: Scenario | None, measure: str
) -> Panel:
    """Return a continued panel with the covariates that a forecast was given, or refuse."""
    held = isinstance(source, str) and source == HELD
    if measure == "pricing":
        if not (source is None or held):
            raise ModelError(
                "Under the pricing measure futures have no drift, so no scenario can move them. "
                "Leave covariates= out."
            )
        return ahead
    dates, past = ahead.dates[len(panel) :], panel.grid.covariates
    lags = engine.traits.covariate_lags
    needed = {name: len(dates) - lag for name, lag in lags.items() if len(dates) > lag}
    if source is None and needed:
        raise ModelError(
            f"This forecast depends on future values of {listing(map(repr, needed))}. Pass "
            f"covariates=, as a frame by date or a dict of numbers, or {HELD!r} to hold each at "
            "its last value."
        )
    if not (source is None or held or lags):
        raise ModelError(
            f"covariates= was given, but {engine.model!r} has none, so the values would be ignored."
        )
    if held or not needed:
        return ahead
    future = future_values(panel.grid, dates, needed, source)
    return with_covariate_values(ahead, {k: np.r_[past[k], x] for k, x in future.items()})


def curve_cells(
    panel: Panel, keys: Any, dates: Dates | None
) -> tuple[np.ndarray, Cells, list[str] | None, np.ndarray]:
    """Return the rows of some of a panel's dates, the cells that keys mean there, and any labels.

    A maturity is the same on every date. Any other key is the contract that it means on the latest.
    The last result is the weights (keys, cells), since a strip has a cell for each month.
    """
    rows = np.array([len(panel) - 1]) if dates is None else _rows_of(panel.dates, dates)
    keys_listed = list(keys) if pd.api.types.is_list_like(keys) else [keys]
    stated = [_stated_years(panel, key) for key in keys_listed]
    named = [k for k, years in enumerate(stated) if years is None]
    years = np.array([x or 0.0 for x in stated])
    if not len(years) or not np.all((years >= 0) & (years < np.inf)):
        raise DataError(f"maturities must be a list of years, none negative; got {keys!r}.")
    expiries = panel.grid.times[rows, None] + calendar_pace(panel.dates) * years
    cells = Cells(np.tile(years, (len(rows), 1)), expiries)
    if not named:
        return rows, cells, None, np.eye(len(years))
    known, first = panel.rows(0, rows.max() + 1), rows.min()
    contracts = contracts_of(known, [keys_listed[k] for k in named])
    singles, of_named = split_strips(contracts)
    found, weights = locate(known, singles, first), np.zeros((len(years), len(singles)))
    weights[named] = of_named
    weights = np.hstack([np.delete(np.eye(len(years)), named, axis=1), weights])
    both = zip(cells, (found.maturities, found.expiries), strict=True)
    cells = Cells(*(np.hstack([np.delete(x, named, axis=1), y[rows - first]]) for x, y in both))
    labels = {k: contract.label for k, contract in zip(named, contracts, strict=True)}
    return rows, cells, [labels.get(k, f"{x:g}y") for k, x in enumerate(years)], weights


def _stated_years(panel: Panel, key: Any) -> float | None:
    """Return the years that a key states, or None if it is of another kind."""
    if pd.api.types.is_list_like(key):
        return np.nan
    if isinstance(key, np.datetime64 | np.timedelta64):
        return None
    if isinstance(key, str) and key in panel.grid.contracts:
        return None
    try:
        return float(key.removesuffix("y") if isinstance(key, str) else key)
    except (TypeError, ValueError):
        return None


def _rows_of(index: pd.Index, dates: Any) -> np.ndarray:
    """Return the rows of some dates. "2021" stands for all those of that year."""
    listed = list(dates) if pd.api.types.is_list_like(dates) else [dates]
    if not listed:
        raise DataError("dates is empty. Leave it out for the last date.")
    return np.concatenate([np.arange(len(index))[select_rows(index, x, x)] for x in listed])
