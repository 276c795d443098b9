"""The parameter draws behind a result, and how many there are."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.core.graphs.batches import Values
from bayeskf.core.sizes import draw_count

# Draws are thinned by default to keep a result within this many numbers (1 GB).
MOST_NUMBERS = 2**27


@dataclass(frozen=True)
class Selection:
    """The parameter draws behind a result; a single one stands for them all."""

    values: Values
    chains: int
    draws: np.ndarray  # the labels within each chain

    @property
    def count(self) -> int:
        """The number of draws in the result."""
        return self.chains * len(self.draws)

    def dataset(
        self, arrays: dict[str, np.ndarray], dates: pd.Index, columns: pd.Index
    ) -> xr.Dataset:
        """Return arrays of (draws, dates) or (draws, dates, columns), labelled."""
        dims = "chain", "draw", "date", str(columns.name)
        variables = {
            name: (dims[: x.ndim + 1], x.reshape(self.chains, -1, *x.shape[1:]))
            for name, x in arrays.items()
        }
        coords = {"chain": np.arange(self.chains), "draw": self.draws, "date": dates}
        if any(x.ndim == 3 for x in arrays.values()):
            coords[dims[3]] = columns.to_numpy(str)
        return xr.Dataset(variables, coords)


def wanted_draws(draws: int | None, usual: int, numbers: int) -> int:
    """Return how many draws a result gets."""
    if draws is None:
        return max(min(usual, MOST_NUMBERS // max(numbers, 1)), 1)
    return draw_count("draws", draws, 1, numbers)
