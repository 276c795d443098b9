"""The covariance of the next changes of a panel's columns, from each of many origins."""

from collections.abc import Iterator, Mapping

import numpy as np

from bayeskf.core.abilities.forecasts import as_known
from bayeskf.core.engine import Engine
from bayeskf.core.graphs.batches import Values
from bayeskf.core.interventions import filtered
from bayeskf.data import Panel
from bayeskf.data.contracts import contracts_of
from bayeskf.data.gaps import with_gaps_filled
from bayeskf.data.panel import parts_of
from bayeskf.evaluation.backtest.keys import same_contracts
from bayeskf.inference.results.followed import Followed

_DATES_AN_ORIGIN = 60  # the shared pass takes in about so many in the time of one origin alone


def covariances(
    engine: Engine, values: Values, panel: Panel, wanted: Mapping[int, np.ndarray], steps: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each row and the covariance (draws, K, K), on the model's scale, in any order.

    ``wanted`` has some rows' K columns, whose contracts are quoted there and ``steps`` later.
    """
    grid, left = panel.grid, dict(wanted)
    # Under an error field a date's holes change the law of its quotes, and no origin knows of them.
    holes = (np.isnan(grid.prices) & (grid.ids >= 0)).any(axis=1) & engine.traits.error_field
    # Nor does one know that a long gap comes next, so it takes the usual dates, as `hedge` does.
    gaps = np.diff(with_gaps_filled(parts_of(panel), panel.steps)[1]) > 1
    shared = {row for row in wanted if steps == 1 and not (holes[row + 1] or gaps[row])}
    if shared and max(shared) <= _DATES_AN_ORIGIN * len(shared):
        system = engine.residuals.state_space(panel.rows(0, max(shared) + 2), values)
        for row, (step, F, _, _) in enumerate(filtered(system or []), -1):
            if row in shared:
                later = same_contracts(grid, np.array([row]), 1)[0][0, left.pop(row)]
                cells = (later[:, None] == step.columns).argmax(axis=1)
                yield row, F[:, cells[:, None], cells]
    for row, columns in left.items():
        past, n = panel.rows(0, row + 1), len(columns)
        contracts = contracts_of(past, panel.contracts[columns])
        ahead = (
            past.ahead(steps) if gaps[row : row + steps].any() else as_known(panel, row + 1, steps)
        )
        yield row, Followed(engine, past, ahead, contracts).ends(values).cov[:, n:, n:]
