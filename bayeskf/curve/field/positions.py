"""Where a panel's contracts lie along the error field, and the links between them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeskf.core.abilities.forecasts import Holdings
from bayeskf.core.engine import Prepared
from bayeskf.core.indexing import distinct
from bayeskf.curve.field.kernels.tables import CHANGE, ROLES
from bayeskf.curve.field.layout import FieldLayout
from bayeskf.data.calendars.clock import calendar_pace
from bayeskf.data.grid import Grid, date_label
from bayeskf.exceptions import DataError

# Constant maturities lie this many years before every expiry, so the two have unrelated errors.
_APART = 1000.0
MONTHS = 12


class Axis(NamedTuple):
    """A contract lies at its expiry, in days / 365, and a constant maturity at that maturity."""

    cells: np.ndarray  # (T, N) each cell's position, NaN where its contract is unknown
    today: np.ndarray  # (T,) the position of a contract that expires on each date
    origin: float  # that of a constant maturity of zero
    rolls: bool  # whether any contract ages
    slides: bool  # whether a column of the dates to come moves along the field
    stretch: float  # the field's years in a calendar year

    def of(self, maturities: np.ndarray, expiries: np.ndarray) -> np.ndarray:
        """Return the positions of further cells, which are of the same kind as the panel's."""
        return expiries * self.stretch if self.rolls else self.origin + maturities

    def of_holdings(self, held: Holdings, row: int) -> np.ndarray:
        """Return the positions (D, L) of contracts whose first date is this row; NaN once expired.

        Among constant maturities, a contract that ages moves along the field.
        """
        (years, expiries), columns = held.cells, held.columns[0]
        first = np.where(columns < 0, self.of(years[0], expiries[0]), self.cells[row, columns])
        positions = first + (years - years[0]) * (not self.rolls)
        # A position that only rounding tells from one of the panel's would make the field singular.
        own = np.unique(self.cells[~np.isnan(self.cells)])
        nearest = own[np.searchsorted(own, positions - 1e-7).clip(max=len(own) - 1)]
        return np.where(abs(nearest - positions) < 1e-7, nearest, positions)

    def maturities(self, positions: np.ndarray, rows: np.ndarray | np.integer) -> np.ndarray:
        """Return the years from some dates to some positions, negative after an expiry."""
        constant = positions < self.origin + _APART / 2 if self.rolls else True
        return positions - np.where(constant, self.origin, self.today[rows])


class LaidOut(NamedTuple):
    """A prepared panel, and where the filter holds its contracts."""

    prepared: Prepared
    axis: Axis
    layout: FieldLayout


def axis_of(grid: Grid, known: int | None = None) -> Axis:
    """Return a panel's axis, whose kind the first ``known`` dates decide.

    A contract stays where it was first seen, so that later dates change nothing.
    """
    stretch = 1 / calendar_pace(grid.dates)
    listed = grid.ids >= 0
    ids, maturities = grid.ids[listed], grid.maturities[listed]
    first = np.full(ids.max() + 1, len(ids) - 1)
    np.minimum.at(first, ids, np.arange(len(ids)))
    ages = np.bincount(ids, abs(maturities - maturities[first][ids]) > 1e-9) > 0
    # A rank's new contract can repeat a maturity, as over a holiday. It does not stay.
    past, history = ids[: listed[:known].sum()], grid.ids[:known]
    ranks = ((history >= 0) & (history != history.max(axis=0))).any(axis=0)
    stays = ~ages & (np.bincount(ids) > 1)
    stays[history[:, ranks][listed[:known, ranks]]] = False
    rolls = bool(ages[past].any() or not stays[past].any())
    today = grid.times * stretch
    origin = today[0] - _APART if rolls else 0.0
    expiries = grid.expiries[listed][first] * stretch
    cells = np.full(listed.shape, np.nan)
    cells[listed] = np.where(stays | (not rolls), origin + maturities[first], expiries)[ids]
    slides = stays[np.setdiff1d(ids[len(past) :], past)].any() if rolls else ages.any()
    return Axis(cells, today, origin, rolls, bool(slides), stretch)


def stand_ins(axis: Axis, quoted: np.ndarray) -> np.ndarray:
    """Return, for each date with no chain, the position of the nearest live contract; else NaN.

    That is among the listed contracts of the last date with quotes. If all have expired, it is the
    last of them.
    """
    rows = np.nonzero(quoted)[0]
    listed, first = np.unique(axis.cells[quoted], return_index=True)
    debuts, out = rows[first], np.full(len(quoted), np.nan)
    chained = quoted.sum(axis=1) > np.bincount(debuts, minlength=len(quoted))
    for t in np.flatnonzero(~chained & (np.arange(len(quoted)) > rows[0])):
        known = np.intersect1d(axis.cells[rows[rows.searchsorted(t) - 1]], listed[debuts < t])
        live = known[axis.maturities(known, t) > -1e-9]
        out[t] = live[0] if len(live) else known[-1]
    return out


def require_distinct(grid: Grid, positions: np.ndarray) -> None:
    """Raise if two columns hold one contract on a date, NaN standing for no quote."""
    order = np.argsort(positions, axis=1, kind="stable")
    same = np.diff(np.take_along_axis(positions, order, axis=1)) < 1e-9
    if same.any():
        row, rank = np.argwhere(same)[0]
        one, other = grid.contracts[order[row, rank : rank + 2]]
        raise DataError(
            f"{one} and {other} have the same expiry on {date_label(grid.dates[row])}, so an error "
            "field gives them the same price. Leave one out with panel.sel(contracts=...)."
        )


def link_table(
    grid: Grid, axis: Axis, layout: FieldLayout, *, seasonal: bool, front: bool
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the inputs of the tables that links index, and the links.

    ``seasonal`` tells gaps apart by the time of year at which they end, and ``front`` asks for
    each link's maturity.
    """
    nodes, columns = layout.nodes, grid.prices.shape[1]
    rows, places, own = layout.rows[nodes], layout.places[nodes], layout.contracts[nodes]
    # There are few pairs of neighbours, however many dates they last.
    count = len(layout.positions)
    which, pairs = pd.factorize(own * (count + 1) + layout.left + 1)
    right, left = layout.positions[pairs // (count + 1)], pairs % (count + 1) - 1
    gaps = np.round(right - layout.positions[left], 11)
    keys = gaps + 1j * (np.round(right / axis.stretch % 1, 11) if seasonal else 0)
    keys, gap = distinct(keys, (left >= 0) & (gaps < _APART / 2))
    inputs = gap_inputs(axis, keys.real.copy(), keys.imag * axis.stretch, seasonal)
    maturity = np.zeros(len(nodes), np.int32)
    if front:
        years = axis.maturities(layout.positions[own], rows).clip(min=0)
        years = np.where(
            places < columns, grid.maturities[rows, places.clip(max=columns - 1)], years
        )
        maturity, inputs["front_tau"] = pd.factorize(np.round(years, 11))
    before = np.where(layout.roles >= CHANGE, layout.places[nodes - 1], -1)
    earlier = np.where(
        layout.own_link[nodes] == np.arange(len(nodes)), layout.own_link[nodes - 1], -1
    )
    links = places, before, layout.roles + ROLES * (gap[which] + 1), maturity, earlier
    return inputs, np.stack(links, dtype=np.int32, casting="unsafe")


def gap_inputs(axis: Axis, gaps: np.ndarray, ends: np.ndarray, seasonal: bool) -> dict:
    """Return the gaps, and if asked how much of each lies in each twelfth of the year."""
    if not seasonal:
        return {"gap": gaps}
    years, fraction = np.divmod(np.stack([ends - gaps, ends])[:, :, None] / axis.stretch, 1)
    spent = (years + np.clip(MONTHS * fraction - np.arange(MONTHS), 0, 1)) / MONTHS
    return {"gap_months": axis.stretch * (spent[1] - spent[0])}


def nearest_to_expiry(axis: Axis, layout: FieldLayout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each date's nearest contract's place or -1, the spot's position, and its own."""
    positions = layout.positions[layout.contracts]
    years = axis.maturities(positions, layout.rows)
    order = np.lexsort([abs(years), layout.rows])
    nodes = order[np.diff(layout.rows[order], prepend=-1) > 0]
    places, start, end = np.full(len(axis.today), -1), *np.zeros((2, len(axis.today)))
    rows = layout.rows[nodes]
    places[rows], end[rows] = layout.places[nodes], positions[nodes]
    start[rows] = positions[nodes] - years[nodes]
    return places, start, end


def neighbours_of(cells: np.ndarray, listed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return rising positions, and the entries (dates, 3, L) of some cells and their neighbours.

    The neighbours are the nearest listed positions on the left and on the right, or -1. A cell that
    is listed is its own left neighbour.
    """
    ends = np.r_[np.nan, np.unique(listed), np.nan]
    rank = np.searchsorted(ends[1:-1], cells, side="right")
    three = np.stack(
        [cells, ends[rank], np.where(ends[rank] == cells, np.nan, ends[rank + 1])], axis=1
    )
    return distinct(three, ~np.isnan(three))
