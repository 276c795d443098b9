"""Whether one forecaster's lead over another is more than chance."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayeskf.inference.robust import long_run_covariance

_LEAST_ORIGINS = 10
# Bartlett's weights lose a third of the overlap's share of the lags, so here a twelfth at most.
_LAGS_AN_OVERLAP = 4


class Lead(NamedTuple):
    """A mean lead, its standard error, and the two-sided p-value of no lead."""

    lead: float
    se: float
    p: float


def diebold_mariano(leads: pd.Series, rows: pd.DataFrame) -> Lead:
    """Test mean(leads) / se against Student's law, after Diebold and Mariano (1995).

    ``rows`` has the ``origin`` and ``date`` of each, and those of one origin count as one
    observation. The variance is Newey and West's, whose lags are a share b of the origins. It is
    divided by its bias, 1 - b + b^2 / 3, and has 1.5 / b degrees of freedom. With too few origins,
    or a lead that is not finite or never varies, there is no test.
    """
    mean = leads.mean(skipna=False)
    if not np.isfinite(mean):
        return Lead(mean, np.nan, np.nan)
    sums = (leads - mean).groupby(rows["origin"]).sum()
    ends, n = rows["date"].groupby(rows["origin"]).max(), len(sums)
    overlap = np.max(sums.index.searchsorted(ends) - np.arange(n)) - 1
    lags = max(int(1.3 * np.sqrt(n)), _LAGS_AN_OVERLAP * int(overlap))
    if n < _LEAST_ORIGINS or lags >= n / 2 or leads.min() == leads.max():
        return Lead(mean, np.nan, np.nan)
    b, variance = (lags + 1) / n, long_run_covariance(sums.to_numpy()[:, None], lags).item()
    se = np.sqrt(variance / (1 - b + b**2 / 3)) / len(leads)
    return Lead(mean, se, 2 * stats.t.sf(abs(mean) / se, 1.5 / b))
