"""The quasi-likelihood of weighted sums of futures prices."""

from dataclasses import dataclass

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.graphs.likelihood import Likelihood
from bayeskf.curve.linear.kernels.tables import LinearData, LinearTables
from bayeskf.curve.linear.likelihood import (
    condition,
    factor_indices,
    factor_shapes,
    is_empty,
    measurement,
    sized_like,
    symmetric,
    transition,
)
from bayeskf.curve.linear.paths import simulate_panel
from bayeskf.jit.compiler import Kernel
from bayeskf.spread.kernel import SpreadData, SpreadTables, spread_kernel


@dataclass(frozen=True, kw_only=True)
class SpreadLikelihood(Likelihood):
    """y[t] = weights exp(d + Z x[t]) + noise, scored as normal with its exact mean and variance."""

    Tables = SpreadTables
    Data = SpreadData

    factors: int

    def kernel(self) -> Kernel:
        return spread_kernel(self.factors)

    def shapes(self, tables: SpreadTables, data: SpreadData) -> dict[str, list[tuple]]:
        (dates, spreads), legs = data.y.shape, data.weights.shape[1]
        own: dict[str, list[tuple]] = {"variance": [(spreads,)], "weights": [(spreads, legs)]}
        own |= {"seen": [data.y.shape], "resets": [(dates,)]}
        own["reset"] = [(dates,)] if data.resets.any() else [(dates,), (0,)]
        return factor_shapes(self.factors, (dates, legs), tables, data) | own

    def indices(self, tables: SpreadTables, data: SpreadData) -> dict[str, range]:
        return factor_indices(tables)

    def scan(self, tables: SpreadTables, data: SpreadData) -> Tensor:
        def date(*arguments: Tensor) -> tuple[Tensor, ...]:
            y, seen, d, Z, c, G, W, resets, reset, a, P, weights, variance = arguments
            a, P = c + G @ a, G @ P @ G.T + W
            log_cov = Z @ P @ Z.T
            legs = weights * pt.exp(d + Z @ a + pt.diagonal(log_cov) / 2)
            S = legs @ pt.expm1(log_cov) @ legs.T + pt.diag(variance)
            a, P, term = condition(a, P, y - legs.sum(axis=1), S, legs @ Z @ P, seen)
            return pt.switch(resets, reset, a), pt.switch(resets, 0.0, P), term

        reset = pt.zeros(data.resets.shape) if is_empty(tables.reset) else tables.reset
        sequences = [
            pt.switch(data.seen, data.y, 0.0),
            data.seen.astype("float64"),
            *measurement(tables, data),
            *transition(tables, data, self.factors),
            data.resets,
            reset,
        ]
        start = sized_like(sequences[5], tables.start[0], symmetric(tables.start[1:]))
        constant = [data.weights, tables.variance]
        return pytensor.scan(date, sequences, [*start, None], constant, return_updates=False)[2]

    def simulate(
        self, tables: SpreadTables, data: SpreadData, rng: np.random.Generator
    ) -> np.ndarray:
        indices = data.maturity, data.expiry, data.step
        legs = LinearData(np.zeros(data.maturity.shape), *indices, data.covariates)
        log_prices = simulate_panel(without_errors(tables, data.weights.shape[1]), legs, rng)[1]
        spreads = np.nan_to_num(np.exp(log_prices)) @ data.weights.T
        noise = np.sqrt(tables.variance) * rng.standard_normal(spreads.shape)
        return np.where(data.seen, spreads + noise, np.nan)


def without_errors(tables: SpreadTables, contracts: int) -> LinearTables:
    """Return the linear model of the legs' exact log prices; a leading axis of draws is kept."""
    shapes = (contracts,), (0,), (0, 0), (contracts, 0), (0, 0)
    errors = (np.zeros(tables.start.shape[:-2] + shape) for shape in shapes)
    return LinearTables._make([*tables[:4], *errors, tables.forcing])
