"""Variances move once on each date, so a long gap is filtered as the blank dates that it omits.

Every ability fills its panel first, and reports on the panel's own dates.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from bayeskf.data import Panel
from bayeskf.data.gaps import with_gaps_filled

_Method = TypeVar("_Method", bound=Callable)


class Filled(NamedTuple):
    """A panel with no long gap."""

    panel: Panel
    rows: np.ndarray  # of the original dates

    @classmethod
    def of(cls, panel: Panel, moving: bool) -> "Filled":
        """Fill a panel's gaps if the variances move. Otherwise a step of any length is exact."""
        if not moving:
            return cls(panel, np.arange(len(panel)))
        parts, rows = with_gaps_filled(panel._parts, panel.steps)
        return cls(panel if len(parts.dates) == len(panel) else Panel(parts), rows)

    def reported(self, result: Any, axis: int) -> Any:
        """Return arrays, whose last dates lie along an axis, without the dates that were added."""
        if len(self.rows) == len(self.panel) or result is None:
            return result
        if isinstance(result, xr.Dataset):
            return result.isel(date=self.rows)
        if isinstance(result, dict):
            return {name: self.reported(x, axis) for name, x in result.items()}
        if isinstance(result, tuple):
            return tuple(self.reported(x, axis) for x in result)
        rows = self.rows - len(self.panel) + result.shape[axis]
        return result.take(rows[rows >= 0], axis)


def across_gaps(axis: int) -> Callable[[_Method], _Method]:
    """Have an ability's method of a panel, whose results have dates along this axis, fill it."""

    def decorate(method: Any) -> Any:
        @functools.wraps(method)
        def on_filled(self: Any, panel: Panel, *arguments: object, **options: object) -> Any:
            filled = self.engine.filled(panel)
            return filled.reported(method(self, filled.panel, *arguments, **options), axis)

        return on_filled

    return decorate
