"""Where each draw's filter stands after a panel's last date."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.tables import LEVEL, SDS, FieldTables
from bayeskf.curve.field.positions import Followed

if TYPE_CHECKING:
    from bayeskf.curve.field.engine import FieldEngine

_NONE = np.zeros(0)


class LastState(NamedTuple):
    """Each has a leading axis of draws, and is NaN for a draw whose filter breaks down."""

    mean: np.ndarray  # of the factors, and then of the field at some places
    cov: np.ndarray
    logs: np.ndarray  # the next step's row of `Filter.logs`
    spreads: np.ndarray  # its log variance of each spread


def last_state(
    engine: "FieldEngine",
    batch: FieldTables,
    followed: Followed,
    places: np.ndarray = _NONE,
    chain: np.ndarray = _NONE,
) -> LastState:
    """Return it with the field at ``places``, and the spreads of contracts at ``chain``.

    Those are positions along the field, of contracts that the filter holds on the last date.
    """
    draws, m, layout = len(batch.start), engine.factors, followed.layout
    nodes, n = np.flatnonzero(layout.rows == layout.rows.max()), m + places.size
    links = layout.own_link[
        nodes[np.searchsorted(layout.positions[layout.contracts[nodes]], chain)]
    ]
    first = links[links >= 0].min(initial=len(layout.nodes))
    out = Outputs(
        last=np.empty((draws, 1 + n, n)),
        next_logs=np.empty((draws, 2 * m + SDS + LEVEL)),
        next_spreads=np.empty((draws, len(layout.nodes) - first)),
    )
    data, places = followed.prepared.data, places.reshape(1, -1)
    engine.likelihood().batch_paths(batch, data, out, known=len(data.y), places=places)
    spreads = np.zeros((draws, len(links)))
    spreads[:, links >= 0] = out.next_spreads[:, links[links >= 0] - first]
    return LastState(out.last[:, 0], out.last[:, 1:], out.next_logs, spreads)
