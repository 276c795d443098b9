"""Each cell's two neighbours on the price surface, and the quotes behind its boundary."""

import numpy as np

from bayeskf.core.indexing import distinct
from bayeskf.data.grid import Grid, date_label
from bayeskf.exceptions import DataError
from bayeskf.surface.kernel import HOLE, QUOTED, SIMULATED, SurfaceData


def conditional_grid(grid: Grid, known: int | None) -> tuple[dict[str, np.ndarray], SurfaceData]:
    """Return the inputs and data for a surface that is conditional on its first date."""
    tau, quoted = grid.maturities, ~np.isnan(grid.prices)
    if not quoted[0].any():
        raise DataError(
            f"Surface starts from the first date, but {date_label(grid.dates[0])} has no quote. "
            "Begin later, with panel.sel(start=...)."
        )
    listed = ~np.isnan(tau)
    if (unknown := ~listed.any(axis=1)).any():
        row = unknown.argmax()
        raise DataError(
            f"No contract is known on {date_label(grid.dates[row])}, so Surface cannot step "
            "through it. Leave that date out, or give its maturities."
        )
    shorter = _shorter(listed)
    earlier = np.where(listed, grid.previous, -1)
    # The front has no shorter contract to lean on, so it takes the nearest of the date before.
    for row, column in np.argwhere((listed & (shorter < 0) & (earlier < 0))[1:]):
        earlier[row + 1, column] = np.nanargmin(np.abs(tau[row] - tau[row + 1, column]))
    front = quoted[0].argmax()
    first = np.interp(np.nan_to_num(tau[0]), tau[0, quoted[0]], grid.prices[0, quoted[0]])
    inputs = {
        "first": np.where(quoted[0], grid.prices[0], first),
        "front": grid.prices[:1, front].copy(),
        "front_tau": tau[:1, front].copy(),
    }
    role = np.where(quoted, QUOTED, HOLE)
    if known is not None:
        role[known:] = SIMULATED
    return _assemble(grid, inputs, role, earlier, shorter, listed & (shorter >= 0))


def paper_grid(grid: Grid, known: int | None) -> tuple[dict[str, np.ndarray], SurfaceData]:
    """Return the inputs and data for the paper's surface: a complete grid, linked by column."""
    if len(holes := np.argwhere(np.isnan(grid.prices))):
        row, column = holes[0]
        raise DataError(
            f"boundary='paper' needs a complete grid, but {grid.contracts[column]} is missing on "
            f"{date_label(grid.dates[row])}. Use the default boundary."
        )
    everywhere = np.ones(grid.prices.shape, bool)
    inputs = {
        "first": grid.prices[0].copy(),
        "first_tau": grid.maturities[0].copy(),
        "first_dt": np.array(grid.steps[0]),
        "front": grid.prices[:, 0].copy(),
        "front_tau": grid.maturities[:, 0].copy(),
    }
    earlier = everywhere * np.arange(grid.prices.shape[1])
    return _assemble(grid, inputs, QUOTED * everywhere, earlier, earlier - 1, everywhere)


def _shorter(listed: np.ndarray) -> np.ndarray:
    latest = np.maximum.accumulate(np.where(listed, np.arange(listed.shape[1]), -1), axis=1)
    return np.hstack([np.full((len(listed), 1), -1), latest[:, :-1]])


def _assemble(
    grid: Grid,
    inputs: dict[str, np.ndarray],
    role: np.ndarray,
    earlier: np.ndarray,
    shorter: np.ndarray,
    carried: np.ndarray,
) -> tuple[dict[str, np.ndarray], SurfaceData]:
    tau = grid.maturities
    beside = np.where(shorter < 0, 0, np.take_along_axis(tau, np.maximum(shorter, 0), axis=1))
    inputs["tau"], maturity = distinct(tau, ~np.isnan(tau))
    inputs["gap"], gap = distinct(np.round(np.maximum(tau - beside, 0), 14), carried)
    inputs["level"] = np.array(np.nanmean(np.abs(grid.prices[0])) or 1.0)
    indices = (np.ascontiguousarray(x, np.int32) for x in (role, maturity, gap, earlier, shorter))
    return inputs, SurfaceData(grid.prices.copy(), np.r_[grid.steps[0], grid.steps], *indices)


def neighbour_correlation(standardized: np.ndarray) -> float:
    """Return the correlation of each innovation with the next contract's; 0 if it is negligible."""
    near, far = standardized[:, :-1], standardized[:, 1:]
    both = ~np.isnan(near + far)
    scale = np.sqrt((near[both] ** 2).sum() * (far[both] ** 2).sum())
    correlation = float(near[both] @ far[both] / scale) if scale else 0.0
    return correlation if correlation > max(0.15, 4 / np.sqrt(1 + both.sum())) else 0.0
