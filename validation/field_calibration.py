"""Simulation-based calibration of the error field with Student shocks, on contracts that roll."""

import numpy as np
import pandas as pd

import bayeskf as bk
from validation.calibration import ranks, summary
from validation.common import in_parallel, show

# The default priors of a model in prices are scaled by the data, so cannot be drawn before them.
_IN_PRICES = {
    "s_m": bk.Prior("Normal", mu=70, sigma=20),
    "error_sd": bk.Prior("LogNormal", mu=0, sigma=1),
    "error_front_sd": bk.Prior("LogNormal", mu=1, sigma=1),
}
# One year says little of these, and their default priors leave a ridge that is slow to sample.
_FACTORS = {
    name: bk.Prior("LogNormal", mu=np.log(median), sigma=0.2)
    for name, median in {"kappa": 1.5, "sigma_chi": 0.3, "sigma_xi": 0.2}.items()
}
FAMILIES = {
    "SchwartzSmith, field, Student": bk.SchwartzSmith(
        errors=bk.ErrorField(),
        shocks=bk.Student(),
        initial=([0, 4], 0.05 * np.eye(2)),
        priors=_FACTORS,
    ),
    "JointSurface": bk.JointSurface(priors=_IN_PRICES, initial=(70, 100)),
}
FITS, SAMPLER = 100, {"chains": 2, "tune": 150, "draws": 250, "target_accept": 0.9, "maxdepth": 6}


def template() -> bk.Panel:
    """Return 50 weeks of five quarterly contracts, with a hole, a lone quote and a blank date."""
    dates = pd.date_range("2020-01-07", periods=50, freq="7D")
    days = (-7 * np.arange(1, 51)[:, None]) % 91 + 91 * np.arange(5)
    prices = pd.DataFrame(60.0, dates, list("ABCDE"))
    panel = bk.Panel.from_wide(prices, pd.DataFrame(days / 365, dates, prices.columns), dt=1 / 52)
    prices.iloc[7, 1] = prices.iloc[20, 1:] = prices.iloc[33] = np.nan
    return panel.with_prices(prices)


def run(name: str) -> tuple:
    """Return one family's ranks, and how many fits the sampler warned of."""
    return ranks(FAMILIES[name], FITS, SAMPLER, template())


def main() -> None:
    """Print the table."""
    done = in_parallel(run, zip(FAMILIES))
    rows = [summary(name, *result) for name, result in zip(FAMILIES, done, strict=True)]
    show(pd.DataFrame(rows).drop(columns="warned"))  # so few draws always warn of a low ESS
