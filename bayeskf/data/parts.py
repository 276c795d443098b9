"""What a panel is made of: the readers make it, and `Panel` wraps it."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeskf.data.calendars.clock import StepRule
from bayeskf.data.calendars.products import Product, find_product
from bayeskf.data.calendars.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Parts:
    """A panel's axes and read-only arrays, already checked."""

    dates: pd.Index  # (T,)
    contracts: pd.Index  # (N,)
    prices: np.ndarray  # (T, N)
    schedule: Schedule
    dt: StepRule
    spot: np.ndarray  # (T,)
    symbol: str = ""  # of the product, if its exchange's calendar applies
    notes: tuple[str, ...] = ()  # what the reader did, for the repr
    doubts: tuple[str, ...] = ()  # what the reader found odd

    def __post_init__(self) -> None:
        self.prices.setflags(write=False)
        self.spot.setflags(write=False)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that arrays are read-only again.
        return Parts, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def product(self) -> Product | None:
        return find_product(self.symbol)

    def take(self, rows: slice, columns: slice | np.ndarray) -> "Parts":
        return replace(
            self,
            dates=self.dates[rows],
            contracts=self.contracts[columns],
            prices=np.ascontiguousarray(self.prices[rows, columns]),
            schedule=self.schedule.take(rows, columns),
            spot=self.spot[rows],
        )

    def changed(self, **changes: Any) -> "Parts":
        """Return other contents, of which the reader's remarks no longer hold."""
        return replace(self, notes=(), doubts=(), **changes)
