"""Follow a panel's contracts along the error field: which to carry, and each date's links."""

from bisect import bisect
from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels.tables import ANCHOR, BEYOND, CHANGE, NEW, REMOVED
from bayeskf.exceptions import DataError

# The filter keeps about 32 bytes times the square of what a date and the one before it carry.
_MOST_BYTES = 1e9


class Layout(NamedTuple):
    """The contracts that the filter holds on each date ("nodes"), and the links between them."""

    positions: np.ndarray  # (contracts,) along the field, rising
    rows: np.ndarray  # (nodes,) each one's date
    contracts: np.ndarray  # (nodes,) its entry of positions
    places: np.ndarray  # (nodes,) its column if it is quoted, else N plus its rank among those not
    cells: np.ndarray  # the place of each cell's contract, or -1
    carried: np.ndarray  # (T,)
    nodes: np.ndarray  # (links,) each link's node
    left: np.ndarray  # (links,) its neighbour's entry of positions, or -1
    roles: np.ndarray  # (links,)
    first_link: np.ndarray  # (T + 1,)
    changes: np.ndarray  # (T,)


def lay_out(positions: np.ndarray, quoted: np.ndarray) -> Layout:
    """Return the layout of cells at these positions along the field, NaN where none is wanted.

    ``quoted`` (T, N) covers the first N columns. The contract of any other cell is carried.
    """
    dates, columns = quoted.shape
    cell_rows, cell_columns = np.nonzero(~np.isnan(positions))
    distinct, owners = np.unique(positions[cell_rows, cell_columns], return_inverse=True)
    first, last = np.full(len(distinct), dates), np.zeros(len(distinct), int)
    np.minimum.at(first, owners, cell_rows)
    np.maximum.at(last, owners, cell_rows)
    listings = _listings(first, last)
    held = np.cumsum(
        np.bincount(first, minlength=dates + 1) - np.bincount(last + 1, None, dates + 1)
    )
    carried = held[:-1] - quoted.sum(axis=1)
    if 32 * np.sum(np.convolve(carried, [1.0, 1.0]) ** 2) > _MOST_BYTES:
        raise DataError(
            "An error field follows each contract from its first quote to its last, and here up to "
            f"{carried.max()} at once would be without a quote, too many for so long a panel. "
            "Check that the maturities count down to fixed expiries or else stay constant, and "
            "leave out contracts that are seldom quoted."
        )

    # A contract's nodes are consecutive, so that the one before is its last date's.
    spans = last - first + 1
    origins = np.cumsum(spans) - spans - first
    contracts = np.repeat(np.arange(len(distinct)), spans)
    rows = np.arange(len(contracts)) - origins[contracts]
    cell_nodes, places = origins[owners] + cell_rows, np.full(len(rows), -1)
    seen = (cell_columns < columns) & quoted[cell_rows, np.minimum(cell_columns, columns - 1)]
    places[cell_nodes[seen]] = cell_columns[seen]
    by_date = np.argsort(rows, kind="stable")
    holes = by_date[places[by_date] < 0]
    places[holes] = columns + np.arange(len(holes)) - (np.cumsum(carried) - carried)[rows[holes]]
    cells = np.full(positions.shape, -1, np.int32)
    cells[cell_rows, cell_columns] = places[cell_nodes]

    changes = by_date[rows[by_date] > first[contracts[by_date]]]
    follows = np.diff(rows[changes], prepend=-1) == 0
    when, which, neighbour, role = listings.T
    nodes = np.r_[changes, origins[which] + when]
    left = np.r_[np.where(follows, np.roll(contracts[changes], 1), -1), neighbour]
    roles, order = (
        np.r_[np.full(len(changes), CHANGE), role],
        np.argsort(rows[nodes], kind="stable"),
    )
    first_link = np.searchsorted(rows[nodes[order]], np.arange(dates + 1))
    links = (
        nodes[order],
        left[order],
        roles[order],
        first_link,
        np.bincount(rows[changes], None, dates),
    )
    return Layout(distinct, rows, contracts, places, cells, carried, *links)


def _listings(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return the (date, contract, neighbour, role) of the links that bring in each new contract.

    It depends on the nearest that were listed before it, so ``last`` is extended to hold them.
    """
    listed: list[int] = []
    links: list[tuple[int, int, int, int]] = []
    for contract in np.argsort(first, kind="stable").tolist():
        date, rank = first[contract], bisect(listed, contract)
        left = listed[rank - 1] if rank else -1
        anchor = [(date, left, -1, ANCHOR)] if rank else []
        links += [*anchor, (date, contract, left, NEW)]
        if rank < len(listed):
            right = listed[rank]
            links += [(date, right, contract, BEYOND), *anchor, (date, right, left, REMOVED)]
        for neighbour in listed[max(rank - 1, 0) : rank + 1]:
            last[neighbour] = max(last[neighbour], date)
        listed.insert(rank, contract)
    return np.array(links)
