"""When each contract of a pricing path is brought up to date, where the recursion is by contract.

The spot is another contract on each date, so moving them all on every date would take the square of
the steps. But given the chain's shocks, the contracts between two of its members are independent of
all others. So each such segment waits until one of its prices is wanted, or until so much time has
passed that its loadings have changed, and then takes the sum of the shocks that it missed.
"""

import numpy as np

from bayeskf.curve.field.future_variances import FutureChain
from bayeskf.curve.field.kernels.chain_returns import Updates
from bayeskf.curve.risk_neutral.timetable import Plan, distinct_maturities

_SAME = 1e-7  # years
_BLOCK = 0.009  # years, after which a date's block is split. A weekend's is not.
# A segment waits for at most this share of its least maturity, and these years.
_SHARE, _LONGEST = 1 / 4, 0.25
_GAUSS = np.array([-1, 1]) / np.sqrt(12)


def plan_updates(plan: Plan, chain: FutureChain) -> tuple[Updates, np.ndarray, np.ndarray]:
    """Return the updates, the maturities of their loadings, and the maturities of their places.

    A block is a run of nodes within one date, over which the chain has the same members.
    """
    table, now, members = plan.table, plan.contracts.maturities, chain.maturities
    dates = np.repeat(np.arange(len(plan.years)), np.diff(table.first_node))
    clock = np.r_[0, np.cumsum(table.weights)]
    piece = (clock[:-1:2].repeat(2) - np.r_[0, plan.years][dates] + _SAME) // _BLOCK
    marks = np.column_stack([dates, piece, chain.spans[table.step]])
    starts = np.flatnonzero(np.r_[True, np.diff(marks, axis=0).any(axis=1)])
    first_node = np.r_[starts, len(dates)]
    edges, date, spans = clock[first_node], dates[starts], chain.spans[table.step[starts]]

    # By block and contract: the members on either side, or -1. A member has itself on both.
    ranks, (first, stop) = np.searchsorted(members, now + _SAME), spans.T[:, :, None]
    left, right = np.minimum(ranks, stop) - 1, np.maximum(ranks, first)
    own = (abs(members[ranks - 1] - now) < _SAME) & (first < ranks) & (ranks <= stop)
    left, right = np.where(left < first, -1, left), np.where(right < stop, right, -1)
    right, alive = np.where(own, left, right), table.last_date >= date[:, None]

    due, ends = np.zeros(alive.shape, bool), np.flatnonzero(np.diff(date, append=len(plan.years)))
    due[ends[:, None], table.cells] = True
    due[:-1] |= (left[1:] != left[:-1]) | (right[1:] != right[:-1])
    tau = np.where(due, 0, now - edges[1:, None])
    # Waits are powers of two, and end on their own multiples, which needs no loop over time.
    least = np.full((len(date), 1 + len(members)), np.inf)
    blocks, loose = np.nonzero(alive & ~own)
    np.minimum.at(least, (blocks, left[blocks, loose]), tau[blocks, loose])
    wait = 2 ** np.floor(np.log2(np.clip(_SHARE * least, _SAME, _LONGEST)))
    ended = edges[1:, None] // wait < np.r_[edges[2:], 2 * edges[-1] + 1][:, None] // wait
    due = alive & (own | np.take_along_axis(ended, left, axis=1))

    since = np.maximum.accumulate(due * np.arange(1, 1 + len(date))[:, None])
    blocks, k = np.nonzero(due)
    order = np.lexsort([k, own[blocks, k], blocks])
    blocks, k = blocks[order], k[order]
    begun, sides = np.where(blocks, since[blocks - 1, k], 0), (left[blocks, k], right[blocks, k])
    follows = np.r_[False, ~np.diff([blocks, *sides]).any(axis=0)]
    middle, length = (edges[blocks + 1] + edges[begun]) / 2, edges[blocks + 1] - edges[begun]
    times = middle[:, None] + length[:, None] * _GAUSS
    maturities, rows = distinct_maturities(now[k, None] - times)

    places, place = np.unique(np.r_[members, now], return_inverse=True)
    by_block = first_node, spans, np.searchsorted(blocks, np.arange(1 + len(date)))
    by_update = k, begun, np.column_stack(sides), follows, rows, times
    first_block, (of_members, of_contracts) = np.r_[0, ends + 1], np.split(place, [len(members)])
    updates = Updates(first_block, *by_block, *by_update, of_members, of_contracts, plan.nodes)
    return updates, maturities, places
