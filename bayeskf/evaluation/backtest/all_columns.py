"""Several products' columns side by side, so that a backtest scores them as it does one panel's."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayeskf.data import Panel
from bayeskf.data.grid import Grid


@dataclass(frozen=True, eq=False)
class AllColumns:
    """Panels that have the same dates. It has as much of a `Panel` as scoring needs."""

    panels: dict[str, Panel]

    @cached_property
    def starts(self) -> dict[str, int]:
        """Each product's first column."""
        widths = [x.shape[1] for x in self.panels.values()]
        return dict(zip(self.panels, np.cumsum([0, *widths[:-1]]).tolist(), strict=True))

    @cached_property
    def grid(self) -> Grid:
        """Contracts of different products are never the same one."""
        grids, n = [x.grid for x in self.panels.values()], len(self.panels)
        labels = [self.label(name, x) for name, own in self.panels.items() for x in own.contracts]
        before = zip(grids, self.starts.values(), strict=True)
        return replace(
            grids[0],
            contracts=pd.Index(labels, name="contract"),
            prices=np.hstack([x.prices for x in grids]),
            maturities=np.hstack([x.maturities for x in grids]),
            expiries=np.hstack([x.expiries for x in grids]),
            ids=np.hstack([np.where(x.ids < 0, -1, n * x.ids + k) for k, x in enumerate(grids)]),
            previous=np.hstack([np.where(x.previous < 0, -1, x.previous + k) for x, k in before]),
        )

    @property
    def dates(self) -> pd.Index:
        return self.grid.dates

    @property
    def contracts(self) -> pd.Index:
        return self.grid.contracts

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.prices.shape

    def __len__(self) -> int:
        return len(self.dates)

    def rows(self, start: int, stop: int | None) -> "AllColumns":
        """Return some dates."""
        return AllColumns({name: x.rows(start, stop) for name, x in self.panels.items()})

    def label(self, product: str, label: str) -> str:
        """Return a label with its product's name before it, unless it is one column's alone."""
        alone = sum(label in x.contracts for x in self.panels.values()) == 1
        return label if alone else f"{product} {label}"

    def keys(self, columns: np.ndarray) -> list[tuple[str, str]]:
        """Return the (product, label) of some columns."""
        every = [(name, x) for name, own in self.panels.items() for x in own.contracts]
        return [every[k] for k in columns]
