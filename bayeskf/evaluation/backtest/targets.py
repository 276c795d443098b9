"""What a backtest predicts, and a model's predictive law of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, repeat

import numpy as np
import pandas as pd
from scipy import special

from bayeskf.core.abilities.forecasts import Mixtures, as_known
from bayeskf.core.engine import Engine
from bayeskf.core.model import Model
from bayeskf.core.weights import frozen_weights, spread_name, weight_matrix, weighted_sums
from bayeskf.data import Panel
from bayeskf.data.contracts import Key
from bayeskf.data.grid import Grid
from bayeskf.evaluation.backtest import scoring
from bayeskf.evaluation.backtest.keys import codes_at, key_held, same_contracts, side_by_side
from bayeskf.evaluation.refit import observed_weights
from bayeskf.exceptions import DataError, ModelError
from bayeskf.inference.results.selection import Selection

Spreads = bool | Sequence[Key] | Sequence[Sequence[Key]] | None


@dataclass(frozen=True, eq=False)
class Targets:
    """Weighted sums of a date's prices: those that the model observes, then calendar spreads.

    A spread whose legs move from column to column has a sum for each pair that they occupy.
    """

    weights: pd.DataFrame
    observed: int  # how many are of the first kind
    scale: str
    applies: pd.DataFrame | None = None  # by date, whether each calendar sum is its spread

    @classmethod
    def of(
        cls, model: Model, panel: Panel, scale: str, spreads: Spreads, first: int = 1
    ) -> "Targets":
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
                f"spreads must be True, a pair of contracts or a list of pairs, not {spreads!r}."
            )
        sums, applies = [own], dict[tuple, np.ndarray]()
        for pair in spreads if pd.api.types.is_list_like(spreads[0]) else [spreads]:
            frozen_weights(pair, None)  # raises unless it is two
            keys = [str(x) if str(x) in labels else x for x in pair]  # type: ignore[union-attr]
            legs = side_by_side([key_held(panel, x, first, "A spread") for x in keys])
            others = [x for x in legs.labels if x not in labels]
            name = weight_matrix(legs.labels, None, labels, others).index[0]
            if scale == "log" and legs.columns.shape[1] > 2:
                raise ModelError(
                    f"On the log scale a spread is a difference of two contracts' logs, which "
                    f"{name} is not. Score a spread of strips with scale='price'."
                )
            in_column = legs.columns[:, :, None] == np.arange(len(labels))
            rows = np.vecmat(legs.weights[:, 0] - legs.weights[:, 1], in_column)
            rows[(legs.columns < 0).any(axis=1)] = 0
            # In the order of their columns.
            places = np.unique(np.hstack([legs.columns, rows])[first:], True, axis=0)[1]
            if not (held := [x for x in rows[first:][places] if x.any()]):
                raise DataError(
                    f"The legs of {name} are never two columns of a date that is scored."
                )
            for x in (x for x in held if (name, *x) not in applies):
                sums.append(pd.DataFrame([x], [name], labels))
                applies[name, *x] = (rows == x).all(axis=1)
        marks = pd.DataFrame(np.column_stack(list(applies.values())), panel.dates)
        return cls(pd.concat(sums), len(own), scale, marks)

    def scored_on(self, date: object) -> np.ndarray:
        """Return which of the sums are targets on a date."""
        spreads = [] if self.applies is None else self.applies.loc[date]  # type: ignore[call-overload]
        return np.array([True] * self.observed + list(spreads))

    def codes(self, panel: Panel, dates: pd.Series, targets: np.ndarray) -> np.ndarray:
        """Return some targets' names in the codes of their dates, or "" where one is not known."""
        found = np.full(len(targets), "", object)
        for k in np.unique(targets):
            weights, own = self.weights.to_numpy()[k], targets == k
            legs = (codes_at(panel, dates[own], x) for x in np.flatnonzero(weights).tolist())
            codes, row = list(zip(*legs, strict=True)), weights[weights != 0]
            names = {x: spread_name(row, x, x) if all(x) else "" for x in set(codes)}
            found[own] = [names[x] for x in codes]
        return found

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
        return self.values(same_contracts(grid, rows, -back)[1])

    def changes(self, grid: Grid) -> np.ndarray:
        """Return each target's change into each date after the first, to which a roll adds none."""
        return self.values(grid.prices[1:]) - self.earlier(grid, np.arange(1, len(grid.dates)), 1)


def predictions(
    engine: Engine,
    panel: Panel,
    origins: np.ndarray,
    horizons: np.ndarray,
    chosen: Selection,
    targets: Targets,
    rng: np.random.Generator,
) -> Iterator["Prediction"]:
    """Yield the prediction from each origin, which is counted by the dates known at it."""
    (shared, *streams), weights = rng.spawn(1 + len(origins)), targets.weights.to_numpy()
    if engine.traits.log_scale and targets.scale == "price":
        weights = weights[: targets.observed]
    given = chosen.values, chosen.count, shared, np.ascontiguousarray(weights)
    laws = engine.forecasts.mixtures(panel, origins, horizons, *given)
    if targets.scale == "log" and not engine.traits.log_scale:
        laws = repeat(None)  # a normal law of prices reaches below zero
    for known, law, stream in zip(origins, laws, streams, strict=False):
        yield Prediction(engine, panel, known, horizons, law, chosen, targets, stream)


@dataclass(frozen=True, eq=False)
class Prediction:
    """A model's law of the targets from one origin: a mixture of normals if it can be, or draws.

    Its methods take the number of a horizon among ``horizons``.
    """

    engine: Engine
    panel: Panel
    known: int
    horizons: np.ndarray
    mixture: Mixtures | None  # of the first targets: sums on the model's scale, or prices in it
    chosen: Selection
    targets: Targets
    rng: np.random.Generator

    @property
    def _exponentiated(self) -> bool:
        return self.engine.traits.log_scale and self.targets.scale == "price"

    def prices(self, k: int) -> np.ndarray:
        """Return draws (paths, contracts) of the prices."""
        if self.engine.curve and self.mixture and self.mixture.observations is not None:
            return self.engine.curve.prices(self.mixture.observations[:, k])
        return self._paths[:, self.horizons[k] - 1]

    @cached_property
    def _paths(self) -> np.ndarray:
        ahead = as_known(self.panel, self.known, self.horizons[-1])
        given = self.chosen.values, self.chosen.count, self.rng
        return self.engine.forecasts.paths(self.panel.rows(0, self.known), ahead, *given)["price"]

    def scores(
        self, k: int, cells: np.ndarray, observed: np.ndarray, tail: float
    ) -> scoring.Scores:
        """Score some targets, in rising order.

        "from_draws" marks those that had only draws, and "unreliable" a doubtful log score.
        """
        law, parts = self.mixture, []
        exact = cells < (0 if law is None else law.mean.shape[2])
        median = self._exponentiated and not self.engine.traits.price_has_mean
        median |= self.engine.traits.unbounded_variances
        if law is not None and exact.any():
            mean, sd = (x[:, k, cells[exact]] for x in (law.mean, law.sd))
            if self._exponentiated:
                count = self.chosen.count // len(mean) * len(mean)
                normals = self.rng.permuted(special.ndtri((np.arange(count) + 0.5) / count))
                found = scoring.of_log_mixture(
                    mean, sd, observed[exact], tail, normals, median=median
                )
            else:
                found = scoring.of_mixture(mean, sd, observed[exact], tail, median=median)
            y = np.log(observed[exact]) if self._exponentiated else observed[exact]
            if self.horizons[k] == 1 and law.first_log_density:
                density = law.first_log_density(cells[exact], y)
                found["log_score"] = density - y if self._exponentiated else density
                found["unreliable"][:] = False
            parts.append(found)
        if not exact.all():
            draws = self.targets.values(self.prices(k))[:, cells[~exact]]
            point = np.median(draws, axis=0) if median else None
            found = scoring.of_draws(draws, observed[~exact], tail, point=point)
            parts.append(found | {"unreliable": scoring.beyond_the_draws(draws, observed[~exact])})
        joined = {name: np.concatenate([x[name] for x in parts]) for name in parts[0]}
        return joined | {"from_draws": ~exact}
