"""Which data set a panel was cut from. A panel does not record that, so its quotes must show it."""

import numpy as np

from bayeskf.data.datasets import cache
from bayeskf.data.datasets.catalog import DATASETS
from bayeskf.data.grid import Grid

_FEWEST_QUOTES = 20  # fewer might agree by chance


def dataset_of(grid: Grid) -> str | None:
    """Return the name of a data set in the cache that has every quote. Nothing is downloaded."""
    quoted = ~np.isnan(grid.prices)
    if grid.dates.dtype.kind != "M" or quoted.sum() < _FEWEST_QUOTES:
        return None
    for name in DATASETS:
        if (parts := cache.kept(name)) is None:
            continue
        rows = parts.dates.get_indexer(grid.dates)
        columns = parts.contracts.get_indexer(grid.contracts)
        known = (rows >= 0)[:, None] & (columns >= 0)
        if (known & (parts.prices[np.ix_(rows, columns)] == grid.prices))[quoted].all():
            return name
    return None
