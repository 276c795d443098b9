"""The forms in which users may give an argument."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeskf.data.contracts import Key

# A number is years where a panel's time is numeric.
Date = str | datetime.date | np.datetime64 | float
Dates = Date | Iterable[Date]
Keys = Key | Iterable[Key]
# In years: by position or by contract label, and in one row or in one for each date.
Maturities = ArrayLike | Mapping[str, float] | pd.Series | pd.DataFrame
# The future values of covariates: by date, by name, in a file, or "last".
Scenario = pd.DataFrame | pd.Series | Mapping[str, ArrayLike] | str | PathLike
# Of the contracts in one spread or in several: by position or by key, or "prices".
Weights = ArrayLike | Mapping[Any, float] | Sequence[Mapping[Any, float]] | pd.Series | pd.DataFrame
