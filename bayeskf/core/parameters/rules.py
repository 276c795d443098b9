"""What one model knows of its own parameters, beyond the range of each."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.domains import Interval
from bayeskf.core.parameters.parameter import Params
from bayeskf.data import Panel


class Derived(NamedTuple):
    """Draws of a function of the parameters, labelled ``like`` one of them if it is an array."""

    draws: np.ndarray
    positive: bool = False
    like: str | None = None
    domain: Interval | None = None  # if it is narrower than ``positive`` says


class JointCoordinates(Protocol):
    """Coordinates of a few parameters, in which their posterior is nearer to normal."""

    names: tuple[str, ...]
    kinds: tuple[str, ...]  # as in `Coordinates`

    def forward(self, z: list[Tensor], p: Params) -> tuple[list[Tensor], Tensor]:
        """Return the parameters and the log Jacobian. ``p`` has those listed before the first."""

    def inverse(self, values: list[Tensor], p: Params) -> list[Tensor]:
        """Return z."""


class Rules:
    """A model names a subclass as its ``rules``. This one has nothing to add."""

    nonpositive_advice = (
        "Use panel.drop_nonpositive() to treat such prices as missing, or bk.JointSurface or "
        "bk.Surface, which take them as they are."
    )
    # Whether the factors are meant to be told apart by their loadings across contracts.
    needs_a_contract_for_each_factor = False

    def __init__(self, model: Any) -> None:
        self.model = model

    def quote_name(self, panel: Panel) -> str:
        """Return what the model's quotes are called on an axis."""
        return "price"

    @property
    def lineage(self) -> tuple[object, object]:
        """What two models must share to be nested: their states' dynamics, and their start."""
        return type(self.model), None

    def joint_coordinates(self) -> list[JointCoordinates]:
        """Return what the sampler moves in place of some parameters' own coordinates."""
        return []

    def check_together(self, values: Mapping[str, np.ndarray]) -> None:
        """Raise if those parameters that are given contradict each other."""

    def guard_together(self, p: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the parameters with NaN where they contradict each other."""
        return p

    def check_estimable(self, panel: Panel, free: Collection[str]) -> None:
        """Raise if this panel cannot tell the free parameters apart."""

    def check_transfer(self, source: Panel, target: Panel, params: Params) -> None:
        """Raise unless parameters that belong to one panel mean the same on another."""

    def identify(self, values: Values, free: Collection[str]) -> Values:
        """Return the draws moved onto one of each set of equivalent parameter values."""
        return values

    def mirror_images(self, values: Values, free: Collection[str], turns: int) -> list[Values]:
        """Return all the values with the same likelihood as each draw, itself among them.

        The maps to them keep volume. A phase is listed within so many ``turns`` of zero.
        """
        return [values]

    def derived(self, values: Values) -> dict[str, Derived]:
        """Return further quantities to report."""
        return {}

    def periods(self, values: Values, free: Collection[str]) -> dict[str, float]:
        """Return the period of each parameter or derived quantity that goes round a circle."""
        return {}

    def loading_warnings(self, values: Values, loadings: np.ndarray) -> list[str]:
        """Return reasons to doubt one draw, whose loadings are (factors, maturities)."""
        return []

    def irregular_null(self, added: Collection[str], null: Params) -> list[str]:
        """Return why Wilks' law fails for freeing ``added`` from a smaller model's values."""
        return []
