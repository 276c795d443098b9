"""Follow a panel's contracts along the error field: which to carry, and each date's links."""

from bisect import bisect
from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels.tables import ANCHOR, BEYOND, CHANGE, NEW, OUTSIDE, REMOVED
from bayeskf.exceptions import DataError

# The filter keeps about 32 bytes times the square of what a date and the one before it carry.
# Smoothing keeps that for each of four draws.
_MOST_BYTES = 1e9


class FieldLayout(NamedTuple):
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
    chained: np.ndarray  # (T,)
    quiet: np.ndarray  # (T,)
    own_link: np.ndarray  # (nodes,) the link of each one's change, or -1

    def chain(self, t: int) -> np.ndarray:
        """Return the entries of positions that are in a date's chain."""
        return self.contracts[self.nodes[self.first_link[t] :][: self.chained[t]]]


def layout_of(
    positions: np.ndarray,
    quoted: np.ndarray,
    quoted_chain: bool = False,
    stand_ins: np.ndarray | None = None,
    front: bool = False,
) -> FieldLayout:
    """Return the layout of cells at these positions along the field, NaN where none is wanted.

    ``quoted`` (T, N) covers the first N columns. The contract of any other cell is carried. The
    chain is every contract that was held on the date before, unless it is a ``quoted_chain``, of
    those that are quoted and were quoted before. ``stand_ins`` (T,) has the position of a contract
    that is a date's whole chain, or NaN. A quiet date's chain is its quotes, which gives the same
    law. None is quiet if the ``front`` has a variance of its own.
    """
    dates, columns = quoted.shape
    cell_rows, cell_columns = np.nonzero(~np.isnan(positions))
    distinct, owners = np.unique(positions[cell_rows, cell_columns], return_inverse=True)
    first, last = np.full(len(distinct), dates), np.zeros(len(distinct), int)
    np.minimum.at(first, owners, cell_rows)
    np.maximum.at(last, owners, cell_rows)
    stand_ins = np.full(dates, np.nan) if stand_ins is None else stand_ins
    (blank,) = np.nonzero(~np.isnan(stand_ins))
    np.maximum.at(last, distinct.searchsorted(stand_ins[blank]), blank)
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
    alike = (places[changes] < columns) == (places[changes - 1] < columns)
    same = np.bincount(rows[changes], alike, dates)
    quiet = (same == held[:-1]) & (same == np.r_[0, held[:-2]]) & (carried > 0)
    quiet &= quoted.any(axis=1) & (not front)
    in_chain = (places[changes] < columns) | ~quiet[rows[changes]]
    if quoted_chain:
        debuts = np.full(len(distinct), dates)
        np.minimum.at(debuts, owners[seen], cell_rows[seen])
        in_chain = (places[changes] < columns) & (rows[changes] > debuts[contracts[changes]])
    in_chain |= distinct[contracts[changes]] == stand_ins[rows[changes]]
    chain = changes[in_chain]
    follows = np.diff(rows[chain], prepend=-1) == 0
    outside = _outside(rows[changes], contracts[changes], in_chain)
    when, which, neighbour, role = np.vstack([outside, listings]).T
    nodes = np.r_[chain, origins[which] + when]
    left = np.r_[np.where(follows, np.roll(contracts[chain], 1), -1), neighbour]
    order = np.argsort(rows[nodes], kind="stable")
    nodes, left, roles = nodes[order], left[order], np.r_[np.full(len(chain), CHANGE), role][order]
    own_link, own = np.full(len(rows), -1), np.isin(roles, (CHANGE, OUTSIDE + NEW))
    own_link[nodes[own]] = np.flatnonzero(own)
    first_link = np.searchsorted(rows[nodes], np.arange(dates + 1))
    counts = (np.bincount(rows[x], None, dates) for x in (changes, chain))
    links = nodes, left, roles, first_link, *counts, quiet, own_link
    return FieldLayout(distinct, rows, contracts, places, cells, carried, *links)


def _insertions(
    dates: np.ndarray, own: np.ndarray, left: np.ndarray, right: np.ndarray, first_role: int = 0
) -> np.ndarray:
    """Return the (date, contract, neighbour, role) that put contracts between two others, or -1."""
    anchor = left, np.full(len(left), -1), ANCHOR
    links = [anchor, (own, left, NEW), (right, own, BEYOND), anchor, (right, left, REMOVED)]
    table = np.array([np.broadcast_arrays(dates, a, b, first_role + role) for a, b, role in links])
    needed = [left >= 0, own >= 0, right >= 0, (left >= 0) & (right >= 0), right >= 0]
    return table.transpose(2, 0, 1)[np.transpose(needed)]


def _outside(dates: np.ndarray, contracts: np.ndarray, in_chain: np.ndarray) -> np.ndarray:
    """Return the links that bring in the changes outside the chain, from left to right."""
    chain, own = np.append(np.flatnonzero(in_chain), -1), np.flatnonzero(~in_chain)
    left, right = (
        np.where((x >= 0) & (dates[x] == dates[own]), contracts[x], -1)
        for x in (own - 1, chain[np.searchsorted(chain[:-1], own)])
    )
    return _insertions(dates[own], contracts[own], left, right, OUTSIDE)


def _listings(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return the (date, contract, neighbour, role) of the links that bring in each new contract.

    It depends on the nearest that were listed before it, so ``last`` is extended to hold them.
    """
    listed: list[int] = []
    places: list[tuple] = []
    for contract in np.argsort(first, kind="stable").tolist():
        date, rank = first[contract], bisect(listed, contract)
        left, right = listed[rank - 1] if rank else -1, listed[rank] if rank < len(listed) else -1
        places.append((date, contract, left, right))
        for neighbour in listed[max(rank - 1, 0) : rank + 1]:
            last[neighbour] = max(last[neighbour], date)
        listed.insert(rank, contract)
    return _insertions(*np.transpose(places))
