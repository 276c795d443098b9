"""What a panel is made of: the readers make it, and `Panel` wraps it."""

from dataclasses import dataclass, field, fields, replace

import numpy as np
import pandas as pd

from bayeskf.data.calendars.clock import StepRule
from bayeskf.data.calendars.deliveries import History, roots_of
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
    covariates: dict[str, np.ndarray] = field(default_factory=dict)  # (T,) each; NaN if unknown
    deliveries: np.ndarray | None = None  # (T, N) months since 1970; NaN if unknown

    def __post_init__(self) -> None:
        for array in (self.prices, self.spot, *self.covariates.values()):
            array.setflags(write=False)
        if self.deliveries is not None:
            self.deliveries.setflags(write=False)
            if np.isnan(self.deliveries).all():
                object.__setattr__(self, "deliveries", None)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # Through the constructor, so that arrays are read-only again.
        return Parts, tuple(getattr(self, x.name) for x in fields(self))

    @property
    def product(self) -> Product | None:
        return find_product(self.symbol)

    @property
    def roots(self) -> list[str]:
        """The roots that its contracts' codes may have, the one to show first."""
        return roots_of(self.contracts, self.product, self.schedule.named)

    @property
    def months(self) -> np.ndarray:
        """``deliveries``, or NaN throughout if none is known."""
        return (
            np.broadcast_to(np.nan, self.prices.shape)
            if self.deliveries is None
            else self.deliveries
        )

    def history(self) -> History | None:
        """Return the contracts whose delivery months are known, if any are."""
        if self.deliveries is None:
            return None
        return History.of(self.schedule, self.deliveries, self.product)

    def take(self, rows: slice | np.ndarray, columns: slice | np.ndarray) -> "Parts":
        return replace(
            self,
            dates=self.dates[rows],
            contracts=self.contracts[columns],
            prices=np.ascontiguousarray(self.prices[rows, columns]),
            schedule=self.schedule.take(rows, columns),
            spot=self.spot[rows],
            covariates={name: x[rows] for name, x in self.covariates.items()},
            deliveries=None if self.deliveries is None else self.deliveries[rows, columns],
        )

    def unremarked(self) -> "Parts":
        """Return the parts without the reader's remarks, which do not hold of other contents."""
        return replace(self, notes=(), doubts=())
