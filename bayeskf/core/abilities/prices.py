"""The ability behind options, convenience yields and ``forecast(measure="pricing")``."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from bayeskf.core.cells import Cells
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Draws, Values
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel


class Mixture(NamedTuple):
    """The law of some contracts' log returns: normal given the path of the variances.

    The paths come in independent replicates of equal length, each of which estimates the whole
    law. Normal shocks have one replicate of one path.
    """

    covariances: np.ndarray  # (draws, replicates, paths, L, L)
    shifts: np.ndarray  # (draws, replicates, paths, L): the log of what multiplies each forward
    weights: np.ndarray  # (paths,), which sum to one

    @property
    def laws(self) -> "Laws":
        """The same, to be read a few draws at a time."""
        return Laws(lambda rows: Mixture(self.covariances[rows], self.shifts[rows], self.weights))


class Laws(NamedTuple):
    """A `Mixture` that is found a few draws at a time, since all might not fit in memory."""

    at: Callable[[slice], Mixture]  # of some rows of the draws
    # If the draws keep only some paths: an average draw's law on all of them, and on those.
    control: Callable[[], tuple[Mixture, Mixture]] | None = None

    def whole(self, count: int) -> Mixture:
        """Return the law at all of so many draws."""
        parts: dict[int, Mixture] = {}
        batches.in_chunks(count, 0, lambda rows, _: parts.update({rows.start: self.at(rows)}))
        covariances, shifts, weights = zip(*(parts[k] for k in sorted(parts)), strict=True)
        return Mixture(np.concatenate(covariances), np.concatenate(shifts), weights[0])


class Basket(NamedTuple):
    """L terms, each a weighted mean of one contract's log returns up to some of n times."""

    maturities: np.ndarray  # (L,) now
    years: np.ndarray  # (n,) rising
    shares: np.ndarray  # (L, n); each row sums to one
    sizes: np.ndarray  # (L,): about what each counts for in the payoff, which guides the sampling

    @classmethod
    def at(cls, maturities: np.ndarray, expiry: float) -> "Basket":
        """Return some contracts' returns at one time, for the first less the others."""
        sizes = np.r_[1.0, -np.ones(len(maturities) - 1)]
        return cls(maturities, np.array([expiry]), np.ones((len(maturities), 1)), sizes)

    def remaining(self, years: np.ndarray) -> np.ndarray:
        """Return the share of each term (L, times) that a shock at these times still moves."""
        return self.shares @ (self.years[:, None] >= years)


class VarianceCurve(NamedTuple):
    """How the variance of one contract's log return builds up."""

    years: np.ndarray  # (knots,) from zero to the option's expiry
    variances: np.ndarray  # (draws, knots)


class Prices(Protocol):
    """d log F = sigma(t, T) dW - sigma(t, T)^2 dt / 2, so that no futures price has a drift.

    All times are years after the panel's last date, on the clock of its maturities. ``values`` is
    as in `Engine`, and every result has one row for each of its draws unless ``count`` is given.
    """

    @property
    def lognormal(self) -> bool:
        """Whether sigma is known in advance, so that nothing has to be simulated."""

    def variance_warnings(self, panel: Panel, values: Values) -> list[str]:
        """Return the reasons to doubt the variances of `mixture` and `paths`."""

    def mixture(
        self,
        panel: Panel,
        values: Values,
        maturities: np.ndarray,
        expiry: float,
        paths: int,
        seed: Seed,
    ) -> Mixture:
        """Return the law at ``expiry`` of the contracts that have these maturities now."""

    def mixtures(
        self, panel: Panel, values: Values, basket: Basket, paths: int, seed: Seed, keep: int = 1
    ) -> Laws:
        """Return the law of a basket's terms. ``keep`` multiplies the paths that draws keep."""

    def variance_rates(
        self, panel: Panel, values: Values, maturity: float, years: np.ndarray
    ) -> np.ndarray:
        """Return a contract's sigma^2 (draws, times); if that is random, on a typical path."""

    def variance_curve(
        self, panel: Panel, values: Values, maturity: float, expiry: float
    ) -> VarianceCurve:
        """Return the integral of `variance_rates` up to ``expiry``."""

    def paths(
        self,
        panel: Panel,
        ahead: Panel,
        values: Values,
        count: int,
        seed: Seed,
        other: Cells | None = None,
    ) -> Draws:
        """Return paths under this measure, laid out as by `Forecasts.paths`."""

    def convenience_yield(
        self, panel: Panel, values: Values, count: int, seed: Seed, rate: float | pd.Series
    ) -> np.ndarray:
        """Return draws (count, T) of rate - d log F / d tau at tau = 0."""
