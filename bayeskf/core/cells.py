"""Contracts by date, which need not be in the panel."""

from typing import NamedTuple

import numpy as np

from bayeskf.data import Panel


class Cells(NamedTuple):
    """Contracts by date. Both are NaN where there is none."""

    maturities: np.ndarray
    expiries: np.ndarray  # in calendar years


def first_quoted(y: np.ndarray) -> int:
    """Return the first row that holds an observation."""
    return int((~np.isnan(y)).any(axis=1).argmax())


def own_cells(panel: Panel, first: int = 0) -> Cells:
    """Return the panel's known contracts, from some row on."""
    return Cells(panel.grid.maturities[first:], panel.grid.expiries[first:])


def spot_cells(panel: Panel) -> Cells:
    """Return a contract that delivers on each date, as (T, 1)."""
    return Cells(np.zeros((len(panel), 1)), panel.grid.times[:, None])


def spot_and_curve_cells(panel: Panel) -> Cells:
    """Return the spot and every known contract, (T, 1 + N)."""
    return side_by_side(spot_cells(panel), own_cells(panel))


def side_by_side(cells: Cells, other: Cells | None) -> Cells:
    """Return the cells with further columns, which may have rows for the last dates alone."""
    if other is None:
        return cells
    past = np.full((len(cells[0]) - len(other[0]), other[0].shape[1]), np.nan)
    pairs = zip(cells, other, strict=True)
    return Cells(*(np.hstack([own, np.vstack([past, later])]) for own, later in pairs))


def on_rows(panel: Panel, rows: np.ndarray | slice, cells: Cells) -> Cells:
    """Return cells that belong to some of a panel's dates, with blank rows for the others."""
    placed = np.full((2, len(panel), cells.maturities.shape[1]), np.nan)
    placed[:, rows] = cells
    return Cells(*placed)


def on_last_dates(panel: Panel, cells: Cells) -> Cells:
    """Return `on_rows` of the last dates."""
    return on_rows(panel, slice(len(panel) - len(cells.maturities), None), cells)


def nearest_columns(ahead: Panel, other: Cells) -> np.ndarray:
    """Return the column that is nearest in maturity to each of some cells of the last dates."""
    own = ahead.grid.maturities[len(ahead) - len(other.maturities) :]
    return np.abs(other.maturities[:, :, None] - own[:, None, :]).argmin(axis=2)
