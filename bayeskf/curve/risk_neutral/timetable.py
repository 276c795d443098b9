"""Follow the cells of a forecast back to the contracts that they hold on the last date."""

from typing import NamedTuple

import numpy as np

from bayeskf.core.cells import Cells
from bayeskf.curve.risk_neutral.martingales import Timetable
from bayeskf.curve.risk_neutral.quadrature import gauss_legendre
from bayeskf.data import Panel
from bayeskf.data.calendars import clock
from bayeskf.data.panel import parts_of
from bayeskf.exceptions import DataError

# Two nodes on such an interval give the variance at a speed of 10 to within 1e-6.
_LONGEST = 0.01
_SAME_EXPIRY = 1e-6
_MOST_PAIRS = 5e7
# Beyond this many distinct maturities, they are rounded to a thousandth of (themselves + 0.01).
_MOST_MATURITIES, _GRAIN, _OFFSET = 8000, 1e-3, 0.01


class Plan(NamedTuple):
    """What pricing paths need, whatever the parameters."""

    years: np.ndarray  # (dates,) from the last date of the panel
    nodes: np.ndarray  # the same, of the shocks
    contracts: Cells  # (contracts,) as they are on that last date
    columns: np.ndarray  # (contracts,) the column that holds each on that date, or -1
    quotes: np.ndarray  # (dates, width) each cell's contract's last quote, or NaN
    table: Timetable


def years_after(panel: Panel, ahead: Panel) -> np.ndarray:
    """Return the years to each further date, on the clock of the maturities."""
    ticks = clock.to_ticks(ahead.dates[len(panel) - 1 :])
    return (ticks[1:] - ticks[0]) / clock.ticks_a_year(panel.dates)


def plan_paths(
    panel: Panel, years: np.ndarray, cells: Cells, columns: np.ndarray, step_ends: np.ndarray
) -> Plan:
    """Return the plan for cells (dates, width), each in one of the panel's ``columns`` or in -1.

    The variances may change at ``step_ends``. A cell of constant maturity holds another contract
    on each date.
    """
    grid = panel.grid
    same = abs(cells.expiries[:, :, None] - grid.expiries[-1]) < _SAME_EXPIRY
    # Beside contracts that age, a constant column is none of them, whatever day it points to.
    constant = parts_of(panel).schedule.constant
    same &= ~constant | constant.all()
    # Of two columns with one expiry, a cell takes its own, or else one with a quote.
    merit = same * (1 + (grid.prices[-1] > 0) + 2 * (columns[:, None] == range(panel.shape[1])))
    listed, column = same.any(axis=2), merit.argmax(axis=2)
    quotes = np.where(listed & (grid.prices[-1, column] > 0), grid.prices[-1, column], np.nan)
    now = np.where(listed, grid.maturities[-1, column], years[:, None] + cells.maturities)
    _, first, held = np.unique(now.round(10).ravel(), return_index=True, return_inverse=True)
    contracts = Cells(now.ravel()[first], cells.expiries.ravel()[first])
    last_date = np.zeros(len(first), int)
    np.maximum.at(last_date, held, np.arange(now.size) // now.shape[1])

    nodes, weights = gauss_legendre(np.r_[0, years, step_ends], 2, _LONGEST)
    if len(nodes) * len(first) > _MOST_PAIRS:
        raise DataError(
            f"These pricing paths would follow {len(first):,} contracts over {len(years):,} dates, "
            "which is too many: a constant maturity is another contract on each date. Take fewer "
            "steps, or choose fewer dates by giving maturities= a DataFrame indexed by them."
        )
    first_node, step = nodes.searchsorted(np.append(0, years)), np.searchsorted(step_ends, nodes)
    totals = np.cumsum(weights)
    remaining = totals[np.searchsorted(step, step, side="right") - 1] - totals + weights
    table = Timetable(weights, first_node, step, remaining, last_date, held.reshape(now.shape))
    return Plan(years, nodes, contracts, np.where(listed, column, -1).ravel()[first], quotes, table)


def node_maturities(plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Return `distinct_maturities` of every contract at every node that it lives to see."""
    alive = plan.nodes[:, None] < plan.years[plan.table.last_date]
    rows = np.zeros(alive.shape, np.int32)
    tau, rows[alive] = distinct_maturities((plan.contracts.maturities - plan.nodes[:, None])[alive])
    return tau, rows


def distinct_maturities(tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the maturities at which loadings are needed, and the row of each of these."""
    tau = tau.clip(min=0).round(12)
    if len(np.unique(tau)) > _MOST_MATURITIES:
        tau = _OFFSET * np.expm1(np.round(np.log1p(tau / _OFFSET) / _GRAIN) * _GRAIN)
    distinct, rows = np.unique(tau, return_inverse=True)
    return distinct, rows.reshape(tau.shape)
