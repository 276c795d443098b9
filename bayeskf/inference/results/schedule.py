"""The dates and the contracts of a forecast."""

from typing import Any

import numpy as np
import pandas as pd

from bayeskf.core.engine import Cells
from bayeskf.data import Panel
from bayeskf.exceptions import DataError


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
    try:
        table = np.atleast_1d(np.asarray(maturities, float))
    except (TypeError, ValueError) as error:
        raise DataError(f"maturities must be numbers, in years: {error}") from error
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


def _continued(panel: Panel, dates: pd.Index) -> Panel:
    """Return the panel continued on these dates. Its columns roll only on the usual ones."""
    usual = panel.ahead(len(dates))
    if usual.dates[len(panel) :].equals(dates):
        return usual
    held = np.tile(usual.grid.maturities[len(panel)], (len(dates), 1))
    return panel.ahead(len(dates), pd.DataFrame(held, dates, panel.contracts))
