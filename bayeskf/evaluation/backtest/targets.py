"""What a backtest predicts, and a model's predictive law of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import special

from bayeskf.core.abilities.forecasts import Mixtures
from bayeskf.core.engine import Engine
from bayeskf.core.model import Model
from bayeskf.core.weights import frozen_weights, weight_matrix, weighted_sums
from bayeskf.data import Panel, with_covariate_values
from bayeskf.data.grid import Grid
from bayeskf.evaluation.backtest import scoring
from bayeskf.evaluation.refit import observed_weights
from bayeskf.exceptions import DataError, ModelError
from bayeskf.inference.results.selection import Selection

Spreads = bool | Sequence[str] | Sequence[Sequence[str]] | None
_Law = TypeVar("_Law")


@dataclass(frozen=True, eq=False)
class Targets:
    """Weighted sums of a date's prices: those that the model observes, then calendar spreads."""

    weights: pd.DataFrame
    observed: int  # how many are of the first kind
    scale: str

    @classmethod
    def of(cls, model: Model, panel: Panel, scale: str, spreads: Spreads) -> "Targets":
        """Return the targets that the arguments of `backtest` name."""
        own = observed_weights(model, panel).set_axis(panel.contracts, axis=1)
        labels = panel.contracts
        if spreads is None or spreads is False:
            return cls(own, len(own), scale)
        if model.engine.observed_spreads(labels) is not None:
            raise ModelError(
                f"{type(model).__name__} is scored on its own spreads. spreads= is for a model of "
                "the whole curve."
            )
        if spreads is True:
            if len(labels) < 2:
                raise DataError("A spread needs two contracts; the panel has one.")
            spreads = list(pairwise(labels))
        if not isinstance(spreads, list | tuple) or not spreads:
            raise ModelError(
                "spreads must be True, a pair of contract labels or a list of pairs, not "
                f"{spreads!r}."
            )
        pairs = [spreads] if isinstance(spreads[0], str) else spreads
        rows = pd.concat([weight_matrix(*frozen_weights(x, None), labels) for x in pairs])
        return cls(pd.concat([own, rows[~rows.index.duplicated()]]), len(own), scale)

    def values(self, prices: np.ndarray) -> np.ndarray:
        """Return the targets at prices (..., contracts). In logs a spread is a log ratio."""
        own, spreads = np.split(self.weights.to_numpy(), [self.observed])
        y = weighted_sums(own, prices)
        if self.scale == "log":
            if np.any(y <= 0):
                raise ModelError(
                    "A forecast reaches prices <= 0, which have no log. Use scale='price'."
                )
            y = np.log(y)
        return np.concatenate([y, weighted_sums(spreads, y)], axis=-1) if len(spreads) else y

    def earlier(self, grid: Grid, rows: np.ndarray, back: int) -> np.ndarray:
        """Return the targets as they stood ``back`` dates earlier, for the same contracts."""
        columns = np.tile(np.arange(grid.prices.shape[1]), (len(rows), 1))
        for k in range(back):
            columns = np.where(columns < 0, -1, grid.previous[rows[:, None] - k, columns])
        prices = grid.prices[rows[:, None] - back, columns]
        return self.values(np.where(columns < 0, np.nan, prices))

    def changes(self, grid: Grid) -> np.ndarray:
        """Return each target's change into each date after the first, to which a roll adds none."""
        return self.values(grid.prices[1:]) - self.earlier(grid, np.arange(1, len(grid.dates)), 1)


def hold_covariates(panel: Panel, known: int) -> Panel:
    """Return a panel whose covariates stay as they were on the last of its first dates."""
    rows = np.arange(len(panel)).clip(max=known - 1)
    return with_covariate_values(panel, {k: x[rows] for k, x in panel.grid.covariates.items()})


@dataclass(frozen=True, eq=False)
class Prediction:
    """A model's law of the targets from one origin: a mixture of normals if it can be, or draws."""

    engine: Engine
    past: Panel
    ahead: Panel
    chosen: Selection
    targets: Targets
    rng: np.random.Generator

    @property
    def _exponentiated(self) -> bool:
        return self.engine.traits.log_scale and self.targets.scale == "price"

    @cached_property
    def _mixture(self) -> Mixtures | None:
        """The law of the first targets, which are sums on the model's scale, or prices in it."""
        if self.targets.scale == "log" and not self.engine.traits.log_scale:
            return None  # a normal law of prices reaches below zero
        weights = self.targets.weights.to_numpy()
        weights = weights[: self.targets.observed] if self._exponentiated else weights
        return self._ask(self.engine.forecasts.mixture, np.ascontiguousarray(weights))

    @cached_property
    def _prices(self) -> np.ndarray:
        return self._ask(self.engine.forecasts.paths)["price"]

    def _ask(self, method: Callable[..., _Law], *more: np.ndarray) -> _Law:
        return method(self.past, self.ahead, self.chosen.values, self.chosen.count, self.rng, *more)

    def scores(
        self, horizon: int, cells: np.ndarray, observed: np.ndarray, tail: float
    ) -> scoring.Scores:
        """Score some targets, in rising order.

        "from_draws" marks those that had only draws, and "unreliable" a doubtful log score.
        """
        law, parts = self._mixture, []
        exact = cells < (0 if law is None else law.mean.shape[2])
        median = self._exponentiated and not self.engine.traits.price_has_mean
        median |= self.engine.traits.unbounded_variances
        if law is not None and exact.any():
            mean, sd = (x[:, horizon - 1, cells[exact]] for x in (law.mean, law.sd))
            if self._exponentiated:
                count = self.chosen.count // len(mean) * len(mean)
                normals = self.rng.permuted(special.ndtri((np.arange(count) + 0.5) / count))
                found = scoring.of_log_mixture(
                    mean, sd, observed[exact], tail, normals, median=median
                )
            else:
                found = scoring.of_mixture(mean, sd, observed[exact], tail, median=median)
            y = np.log(observed[exact]) if self._exponentiated else observed[exact]
            if horizon == 1 and law.first_log_density:
                density = law.first_log_density(cells[exact], y)
                found["log_score"] = density - y if self._exponentiated else density
                doubt = np.zeros(len(y), bool)
            else:
                doubt = (len(mean) > 1) & scoring.rests_on_few(scoring.log_normal(y - mean, sd))
            parts.append(found | {"unreliable": doubt})
        if not exact.all():
            draws = self.targets.values(self._prices[:, horizon - 1])[:, cells[~exact]]
            point = np.median(draws, axis=0) if median else None
            found = scoring.of_draws(draws, observed[~exact], tail, point=point)
            parts.append(found | {"unreliable": scoring.beyond_the_draws(draws, observed[~exact])})
        joined = {name: np.concatenate([x[name] for x in parts]) for name in parts[0]}
        return joined | {"from_draws": ~exact}
