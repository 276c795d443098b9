"""The arrays that describe a model with an error field to its kernels.

    y[t, i] = d + Z x[t] + season + s u(t, T)        x[t] = c + G x[t-1] + w
    u(t, .) = phi u(t-1, .) + eps                    Corr(eps(T), eps(T')) = r(|T - T'|)

The field is Markov along expiry, so its density on a date is a product of links. A link says that
a value, less r times the value of the link before it, is normal with variance (1 - r^2) times
that of the field's shock (for a change since the last date) or of the field (for a new listing).

A contract that matters later but has no quote is carried in the state beside the factors.
"""

from typing import NamedTuple

import numpy as np

from bayeskf.jit.compiler import Table, floats, indices


class FieldTables(NamedTuple):
    """What depends on the parameters. A part that the model lacks is empty."""

    curve: Table  # (1 + m, maturities): d, then Z
    season: Table  # (expiries,)
    transition: Table  # (m + 2 m m, steps): c, G, W
    start: Table  # (1 + m, m): mean and covariance of x on the first date, before its quotes
    scale: Table  # (maturities,): s
    decay: Table  # (2, steps): phi, and the variance of eps when its log variance is 0
    correlation: Table  # (2, gaps): r and 1 - r^2
    forcing: Table  # as in `LinearTables`
    dof: Table = np.zeros(0)  # (2,): of the factors' shocks and of the errors'
    constants: Table = np.zeros((2, 0))  # (2, 1 + N): each one's log density at zero, by dimension
    feedback: Table = np.zeros((2, 0))  # (coefficients, variances): see `Recursion`
    level: Table = np.zeros(0)  # (m,): b, the loading of the level
    level_shift: Table = np.zeros(0)  # (T + 1,): covariates add this to the first log variance
    spreads: Table = np.zeros(0)  # (3,): the smoothness, then the spreads' own feedback
    spread_front: Table = np.zeros(0)  # (maturities,): adds to the next spread's log variance
    betas: Table = np.zeros(0)  # (3,): BETA_REACTION, BETA_PERSISTENCE and FIRST_LOG
    leading: Table = np.zeros(0)  # (2,): see `leads`
    direction: Table = np.zeros((0, 0))  # (m, steps): in which a' z moves the factors
    front: Table = np.zeros(0)  # (maturities,): the share of s that has the front's own variance
    proportional: Table = np.zeros(0)  # (1,): W has this times the first factor's last mean square


class FieldData(NamedTuple):
    """What does not. The T rows are the panel's dates, and the blank ones that fill its gaps."""

    y: Table  # (dates, N); never read at a hole
    maturity: Table  # (T, N): column of curve, -1 at a hole
    expiry: Table  # (T, N): entry of season
    step: Table  # (T,): column of transition that leads to this date; -1 on the first
    links: Table  # (5, links): PLACE, BEFORE, KIND, MATURITY and EARLIER
    first_link: Table  # (T + 1,): where each date's links begin
    changes: Table  # (T,): how many contracts were held on the date before too
    chained: Table  # (T,): how many of those are in the chain, whose links come first
    carried: Table  # (T,): how many contracts are in the state
    quiet: Table  # (T,): 1 where the quotes cannot tell of those, as in `quiet`
    covariates: Table  # as in `LinearData`
    leads: Table  # (T, 2 k): see `leads`
    date: Table  # (T,): the row of y, which for a blank row is the next date's


TABLE_TYPES = FieldTables(*floats(2, 1, 2, 2, 1, 2, 2, 2, 1, 2, 2, 1, 1, 1, 1, 1, 1, 2, 1, 1))
DATA_TYPES = FieldData(*floats(2), *indices(2, 2, 1, 2, 1, 1, 1, 1, 1), *floats(2, 2), *indices(1))

# FIRST_LOG is the log variance of the chain's first shock, over the field's, far from expiry.
BETA_REACTION, BETA_PERSISTENCE, FIRST_LOG = range(3)

# A link's contract is at a PLACE on this date: its column if it is quoted, or else N plus its rank
# among those carried. A change has one BEFORE too, and a listing has -1. The KIND is its role plus
# ROLES times its gap, which is 0 for no neighbour and otherwise one more than its column of
# `correlation`. MATURITY is an entry of `front` or `spread_front`. EARLIER is the link of the same
# contract's change on the date before, or -1.
PLACE, BEFORE, KIND, MATURITY, EARLIER, LINK_FIELDS = range(6)

# A CHANGE is that of a contract in the chain; these come first, in order of expiry. A NEW
# contract's u follows its left neighbour's, which an ANCHOR names and does not score. If it has
# a right neighbour, that one's density given it (BEYOND) replaces its density given the left one
# (REMOVED). The change of a contract OUTSIDE the chain comes in likewise: its links have those four
# roles plus that number.
REMOVED, ANCHOR, NEW, BEYOND, CHANGE, OUTSIDE = range(6)
POWERS = -1, 0, 1, 1, 1, -1, 0, 1, 1  # to which each role's density is raised
ROLES = len(POWERS)
