"""The ability behind ``residuals``, ``diagnose``, ``outliers`` and exact leave-one-out."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from bayeskf.core.abilities.forecasts import Normals
from bayeskf.core.graphs.batches import Values
from bayeskf.core.parameters.parameter import Params
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError


class Step(NamedTuple):
    """One date of a linear Gaussian model: the state steps to c + G state + N(0, W), and is seen.

    The factors come first in the state, whose length may change. Before the first date it is empty.
    Each array but ``columns`` has a leading axis of draws.
    """

    c: np.ndarray
    G: np.ndarray
    W: np.ndarray
    columns: np.ndarray  # those that are quoted
    target: np.ndarray  # their quotes, less the intercepts
    Z: np.ndarray
    variance: np.ndarray  # of the errors that are not in the state


class Residuals(Protocol):
    """Each quote against its law given others. Only the first two methods are needed."""

    def at(self, panel: Panel, params: Params) -> dict[str, np.ndarray]:
        """Return "innovation", "innovation_sd", "standardized" and "error", each (T, columns).

        Under the model, "standardized" are independent standard normals. A model whose one-step
        law is not normal adds "pit", each quote's place in its law given the earlier dates.
        """

    def replicates(
        self, panel: Panel, values: Values, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a draw from each observation's one-step law, and its own log density in that."""

    def standardized(self, panel: Panel, params: Params) -> np.ndarray:
        """Return that entry of `at` alone."""
        return self.at(panel, params)["standardized"]

    def state_space(self, panel: Panel, values: Values) -> Iterator[Step] | None:
        """Return the model as a linear Gaussian one, given any variance paths, if it is one."""
        return None

    def leave_one_out(
        self, panel: Panel, values: Values, dates: slice, *, by_date: bool, dtype: type = float
    ) -> np.ndarray:
        """Return log p(quote | all other quotes) as (draws, dates, N); by date, N is 1."""
        raise ModelError(
            f"This model cannot give kind={'date' if by_date else 'quote'!r}: it is defined by its "
            "one-step predictions, and has no joint normal law to delete from. Use 'predictive', "
            "or bk.lfo."
        )


def normal_replicates(
    y: np.ndarray, laws: Normals, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return `Residuals.replicates` of observations whose one-step laws are these."""
    mean, sd = laws
    with np.errstate(all="ignore"):
        density = -0.5 * ((y - mean) / sd) ** 2 - np.log(np.sqrt(2 * np.pi) * sd)
    return mean + sd * rng.standard_normal(sd.shape), density
