"""A linked fit's laws from each origin, in the forms that a backtest takes of one product's."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeskf.core.engine import Engine
from bayeskf.data.covariates import HELD
from bayeskf.evaluation.backtest.all_columns import AllColumns
from bayeskf.evaluation.backtest.hedges import DRAWS
from bayeskf.evaluation.backtest.keys import same_contracts
from bayeskf.evaluation.backtest.targets import Prediction
from bayeskf.evaluation.backtest.whole_curve import model_scores
from bayeskf.inference.results.linked import LinkedFit


def _knowing(fit: LinkedFit, columns: AllColumns, known: int) -> LinkedFit:
    fitted = len(fit._dates)
    return fit if known == fitted else fit.extend(columns.rows(fitted, known).panels)


@dataclass(frozen=True, eq=False)
class LinkedPrediction(Prediction):
    """Joint paths of the contracts that are quoted at the origin, in the columns they move to."""

    fit: LinkedFit

    @cached_property
    def _paths(self) -> np.ndarray:
        columns: Any = self.panel
        origin, horizons = self.known - 1, self.horizons[self.known + self.horizons <= len(columns)]
        quoted = np.flatnonzero(~np.isnan(columns.grid.prices[origin]))
        fit = _knowing(self.fit, columns, self.known)
        followed = fit._follow(
            columns.keys(quoted), None, columns.dates[origin + horizons[-1]], HELD
        )
        drawn = followed.paths(fit._select_draws(self.chosen.count, 0, uncertain=False), self.rng)
        found = np.full((len(drawn), horizons[-1], columns.shape[1]), np.nan)
        for h in horizons:
            later = same_contracts(columns.grid, np.array([origin]), h)[0][0, quoted]
            # The forecast is on the products' own calendars, which may have other holidays.
            step = max(followed.dates.searchsorted(columns.dates[origin + h], "right") - 1, 1)
            found[:, h - 1, later[later >= 0]] = drawn[:, step, later >= 0]
        return found


def covariances(
    _: Engine, fit: LinkedFit, columns: AllColumns, wanted: Mapping[int, np.ndarray], steps: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Do as `covariances.covariances`."""
    for row, held in wanted.items():
        known, n = _knowing(fit, columns, row + 1), len(held)
        followed = known._follow(columns.keys(held), None, columns.dates[row + steps], HELD)
        values = known._select_draws(DRAWS, 0, uncertain=False).values
        yield row, followed.ends(values).cov[:, n:, n:]


def joint_scores(_: Engine, fit: LinkedFit, columns: AllColumns, rows: np.ndarray) -> np.ndarray:
    """Do as `model_scores`. The products' posteriors are independent, so their scores add."""
    parts = fit.model._parts(columns.panels)[0].items()
    each = [model_scores(x.engine, fit[name]._values, panel, rows) for name, (x, panel) in parts]
    return np.sum(each, axis=0)
