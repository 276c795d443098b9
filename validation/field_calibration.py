"""Simulation-based calibration of the error field with Student shocks, on contracts that roll."""

from dataclasses import replace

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
_SHARED = {"initial": ([0, 4], 0.05 * np.eye(2)), "priors": _FACTORS}
# The default priors in price units are centred by the data, and cannot be drawn from before them.
_PRICES = {
    "s_m": bk.Prior("Normal", mu=60, sigma=10),
    "lambda_s": bk.Prior("Normal", mu=0, sigma=0.2),
}
_PRICES |= {
    name: bk.Prior("LogNormal", mu=np.log(median), sigma=0.5)
    for name, median in {"kappa": 0.5, "sigma_eta": 0.3, "error_sd": 1, "error_front_sd": 3}.items()
}
MODELS = {
    "market": replace(bk.read_model("market"), seasonal=None, **_SHARED),
    "futures-betas": replace(bk.read_model("futures-betas"), **_SHARED),
    "futures": replace(bk.read_model("futures"), **_SHARED),
    "JointSurface": bk.JointSurface(initial=(60, 25), priors=_PRICES),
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


def main() -> None:
    """Print the table."""
    done = in_parallel(ranks, [(model, FITS, SAMPLER, template()) for model in MODELS.values()])
    show([summary(name, found) for name, (found, _) in zip(MODELS, done, strict=True)])
