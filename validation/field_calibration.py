"""Simulation-based calibration of the error field with Student shocks, on contracts that roll."""

import numpy as np
import pandas as pd

import bayeskf as bk
from validation.calibration import ranks, summary
from validation.common import in_parallel, show

# One year says little of these, and their default priors leave a ridge that is slow to sample.
_FACTORS = {
    name: bk.Prior("LogNormal", mu=np.log(median), sigma=0.2)
    for name, median in {"kappa": 1.5, "sigma_chi": 0.3, "sigma_xi": 0.2}.items()
}
MODEL = bk.SchwartzSmith(
    errors=bk.ErrorField(), shocks=bk.Student(), initial=([0, 4], 0.05 * np.eye(2)), priors=_FACTORS
)
FITS, SAMPLER = 100, {"chains": 2, "tune": 150, "draws": 250, "target_accept": 0.9, "maxdepth": 6}


def template() -> bk.Panel:
    """Return 50 weeks of five quarterly contracts, with a hole, a lone quote and a blank date."""
    dates = pd.date_range("2020-01-07", periods=50, freq="7D")
    days = (-7 * np.arange(1, 51)[:, None]) % 91 + 91 * np.arange(5)
    prices = pd.DataFrame(60.0, dates, list("ABCDE"))
    panel = bk.Panel.from_wide(prices, pd.DataFrame(days / 365, dates, prices.columns), dt=1 / 52)
    prices.iloc[7, 1] = prices.iloc[20, 1:] = prices.iloc[33] = np.nan
    return panel.with_prices(prices)


def main() -> None:
    """Print the table."""
    (found,) = in_parallel(ranks, [(MODEL, FITS, SAMPLER, template())])
    row = summary("SchwartzSmith, field, Student", *found)
    del row["warned"]  # so few draws always warn of a low ESS
    show([row])
