"""Strips, followed as weighted sums of their months."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from bayeskf.core.abilities.forecasts import Ends, Legs
from bayeskf.core.graphs.batches import Values
from bayeskf.data.contracts import Contract, split_strips, strip_maturities, strip_prices
from bayeskf.exceptions import ModelError

_Follower = TypeVar("_Follower")


def with_strips(
    follow: Callable[[list[Contract]], _Follower], contracts: Sequence[Contract]
) -> _Follower:
    """Return ``follow(contracts)``, where ``follow`` itself takes no strips."""
    if not any(x.months for x in contracts):
        return follow(list(contracts))
    return cast(_Follower, FollowedStrips(follow, contracts))


class FollowedStrips:
    """`Followed` or `Chained`, for K keys of which some are strips."""

    def __init__(self, follow: Callable, contracts: Sequence[Contract]) -> None:
        self.contracts, (months, self._weights) = list(contracts), split_strips(contracts)
        self._months = own = follow(months)
        self.panel, self.dates, self.steps = own.panel, own.dates, own.steps
        self.traits, self.require_both_ends = own.traits, own.require_both_ends
        self.maturities = strip_maturities(self._weights, own.maturities)

    def today(self, values: Values) -> np.ndarray:
        """Return the last date's prices (draws, K)."""
        return strip_prices(self._weights, self._months.today(values))

    def paths(self, *arguments: Any, **options: Any) -> np.ndarray:
        """Return `Followed.paths`. A strip is NaN once its first month has expired."""
        return strip_prices(self._weights, self._months.paths(*arguments, **options))

    def legs(self, values: Values, weights: np.ndarray) -> tuple[Legs | None, np.ndarray]:
        """Return `Followed.legs`, which are the months."""
        return self._months.legs(values, weights @ self._weights)

    def ends(self, values: Values) -> Ends:
        """Return `Followed.ends`. In logs they are to first order about today's prices.

        So S^2 Var(change in log S) is the sum of w_i w_j F_i F_j Cov(changes in their logs), and a
        strip has the hedge that its months have.
        """
        (mean, cov), shares = self._months.ends(values), self._weights[None]
        level = np.zeros(1)
        if self.traits.log_scale:
            worth = shares * np.exp(mean[:, :1])
            shares = worth / worth.sum(axis=2, keepdims=True)
            level = np.log(worth.sum(axis=2))[:, None] - mean[:, :1] @ shares.mT
        both = np.kron(np.eye(2), shares)
        return Ends(level + mean @ shares.mT, both @ cov @ both.mT)

    def marginals(self, values: Values) -> Any:
        """Refuse, since the log of a sum of lognormal prices has no exact moments."""
        label = next(x.label for x in self.contracts if x.months)
        raise ModelError(
            f"There are exact moments of single contracts, and not of the strip {label}. Take them "
            "from the draws of forecast(contracts=...)."
        )
