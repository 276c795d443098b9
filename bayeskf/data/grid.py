"""A panel as plain arrays: what the models read."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Grid:
    """Dates by contracts, with what is known of every cell whether it is quoted or not.

    Calendar years are ``1970 + days since 1970-01-01 / 365.25``, which puts 1 January within half
    a day of a whole number. On a panel with a numeric time index they are that index.
    """

    dates: pd.Index  # (T,) named "date": datetime64[ns], or floats for a numeric time column
    contracts: pd.Index  # (N,) named "contract": text
    prices: np.ndarray  # (T, N) NaN where there is no quote
    maturities: np.ndarray  # (T, N) years; also at a hole whose contract is known, else NaN
    expiries: np.ndarray  # (T, N) calendar years; NaN exactly where maturities is
    times: np.ndarray  # (T,) calendar years
    steps: np.ndarray  # (T - 1,) years from each date to the next, all positive
    ids: np.ndarray  # (T, N) equal in the cells that hold one contract, -1 where it is unknown
    previous: np.ndarray  # (T, N) column of the same contract one date earlier, or -1
    spot: np.ndarray  # (T,) observed spot price, NaN where there is none
    covariates: Mapping[str, np.ndarray]  # (T,) each: its last known value, or NaN

    def changes(self, y: np.ndarray) -> np.ndarray:
        """Return how y (T, N) changes within each contract (T - 1, N), so that a roll adds none."""
        previous = self.previous[1:]
        return np.where(previous < 0, np.nan, y[1:] - np.take_along_axis(y[:-1], previous, axis=1))


def date_label(date: object) -> str:
    """Return a panel's date as messages spell it: ``2020-04-20``, or ``time 0.25``."""
    if isinstance(date, int | float | np.integer | np.floating):
        return f"time {date:.10g}"
    return pd.Timestamp(date).date().isoformat()
