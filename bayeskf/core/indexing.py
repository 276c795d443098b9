"""Turn a panel's maturities, expiries and steps into short tables of distinct values."""

import numpy as np

from bayeskf.data.grid import Grid


def distinct(values: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct wanted values, and each cell's position among them or else -1."""
    table, positions = np.unique(values[wanted], return_inverse=True)
    index = np.full(values.shape, -1, np.int32)
    index[wanted] = positions
    return table if len(table) else np.ones(1), index


def season_origin(grid: Grid) -> float:
    """Return 1 January of the first year, from which a season's phase counts."""
    return float(np.floor(grid.times[0] + 1 / 365))


def index_curves(
    grid: Grid,
    maturities: np.ndarray,
    expiries: np.ndarray,
    *,
    seasonal: bool,
    by_time: bool,
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
    """Return the tables' inputs, and the maturity, expiry and step indices.

    A cell is left out where ``maturities`` is NaN. ``by_time`` tells steps apart by their date too.
    """
    wanted, origin = ~np.isnan(maturities), season_origin(grid)
    tau, maturity = distinct(maturities, wanted)
    inputs, expiry = {"tau": tau}, np.zeros(maturity.shape, np.int32)
    if seasonal:
        inputs["expiry"], expiry = distinct(np.round(expiries - origin, 12), wanted)
    keys = grid.steps + 1j * (np.round(grid.times[1:] % 1, 12) if by_time else 0)
    steps, step = distinct(keys, np.ones(len(keys), bool))
    inputs["dt"], inputs["time"] = steps.real.copy(), steps.imag.copy()
    return inputs, maturity, np.maximum(expiry, 0), np.r_[-1, step].astype(np.int32)
