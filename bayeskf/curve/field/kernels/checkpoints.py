"""All that a filter takes from one date to the next, as a row of numbers."""

from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels.filter import Filter, state_of
from bayeskf.curve.field.kernels.spreads import LATER, LATER_BETA
from bayeskf.curve.field.kernels.tables import FieldData
from bayeskf.curve.field.kernels.variances import row_length
from bayeskf.jit.blocks import loops_are_short
from bayeskf.jit.compiler import helper, inlined
from bayeskf.jit.matrices import Array, Size, extent

WRITE, READ = range(2)


class Checkpoint(NamedTuple):
    """Where each draw's filter is after so many dates. Without any, it is at its start."""

    dates: int = 0
    rows: Array = np.zeros((0, 0))
    digest: str = ""  # of what led up to it

    def of_draws(self, rows: slice) -> "Checkpoint":
        """Return a view of some draws'."""
        return self._replace(rows=self.rows[rows])


def checkpoint_length(m: int, carried: int, links: int) -> int:
    """Return how many numbers there are after a date that has so many of each."""
    return (2 + m + carried) * (m + carried) + row_length(m) + 2 * links


@helper
def exchange(M: Size, data: FieldData, work: Filter, dates: int, row: Array, reading: int) -> None:
    """Write the row of a filter that has taken in so many dates, or else set the filter from it."""
    loops_are_short()
    state, kept = state_of(M, data, work, dates - 1), len(M) + data.carried[dates - 1]
    used = _copy(work.variances[dates], row, extent(0), reading)
    used = _copy(state.mean[0, :kept], row, used, reading)
    used = _copy(state.shift[0, :kept], row, used, reading)
    for i in range(kept):
        used = _copy(state.posterior[i, :kept], row, used, reading)
    first, stop = data.first_link[dates - 1], data.first_link[dates]
    for k in (LATER, LATER_BETA):
        if k < len(work.spreads):
            used = _copy(work.spreads[k, first:stop], row, used, reading)


@inlined
def _copy(own: Array, row: Array, used: int, reading: int) -> int:
    for j in range(len(own)):
        own[j] = row[used + j] = row[used + j] if reading else own[j]
    return used + len(own)
