"""The models and panels that are timed: real where they can be downloaded, else simulated."""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayeskf as bk
from bayeskf.data.datasets.sources import DownloadError
from bayeskf.data.example import EXAMPLE_PARAMS

SURFACE = {
    "s_m": 72,
    "kappa": 0.5,
    "lambda_s": 0.1,
    "sigma_eta": 0.33,
    "sigma_zeta": 0.5,
    "error_sd": 0.113,
}
SPREAD = {"kappa": 0.8, "alpha": 3.3, "sigma": 0.35, "lambda_x": 0.2, "error_sd": 0.05}
CORRELATED = EXAMPLE_PARAMS | {"error_ar": 0.9, "error_loading": 0.7}
NELSON_SIEGEL = {"decay": 2.0, "factor_sd": [0.2, 0.3, 0.3], "error_sd": 0.004}
NELSON_SIEGEL["factor_corr"] = [[1, 0.2, 0.1], [0.2, 1, 0.3], [0.1, 0.3, 1]]


@dataclass(frozen=True)
class Workload:
    """A model at given parameters on a panel."""

    name: str
    model: bk.Model
    panel: bk.Panel
    params: dict

    def __str__(self) -> str:
        return f"{self.name}, {len(self.panel):,} x {self.panel.shape[1]}"


def real(name: str) -> bk.Panel | None:
    """Return a data set, or say why it cannot be had."""
    try:
        return bk.load_dataset(name)
    except DownloadError as error:
        print(f"{error} Simulated prices are timed instead.", file=sys.stderr)
        return None


def simulated(name: str, model: bk.Model, params: dict, dates: int, contracts: int) -> Workload:
    """Return a workload on rolling monthly contracts, with no holes, which one peer cannot take."""
    template = bk.example_panel(dates=dates, contracts=contracts, seed=1)
    template = bk.Panel.from_wide(template.prices.ffill().bfill(), template.grid.maturities)
    return Workload(f"{name} (simulated)", model, model.simulate(template, params, seed=0), params)


def small() -> Workload:
    """Return Schwartz and Smith's set-up: 268 weeks of five constant maturities."""
    model = bk.SchwartzSmith(errors=bk.Errors(per_contract=True))
    params = EXAMPLE_PARAMS | {"error_sd": [0.042, 0.006, 0.003, 0.001, 0.004]}
    if panel := real("ss-oil"):
        return Workload("Schwartz-Smith (oil)", model, panel, params)
    flat = pd.DataFrame(20.0, pd.date_range("1990-01-02", periods=268, freq="7D"), list("ABCDE"))
    template = bk.Panel.from_wide(flat, np.arange(1, 18, 4) / 12, dt=5 / 265)
    return Workload(
        "Schwartz-Smith (simulated)", model, model.simulate(template, params, seed=0), params
    )


def rolling(dates: int = 5000, contracts: int = 24) -> Workload:
    """Return Schwartz-Smith with independent errors."""
    return simulated("Schwartz-Smith", bk.SchwartzSmith(), EXAMPLE_PARAMS, dates, contracts)


def correlated(dates: int = 5000, contracts: int = 10) -> Workload:
    """Return Schwartz-Smith with AR(1) errors that share a shock."""
    model = bk.SchwartzSmith(errors=bk.Errors(ar=1, correlation="factor"))
    return simulated("AR(1) correlated errors", model, CORRELATED, dates, contracts)


def nelson_siegel() -> Workload:
    """Return the three-factor workload."""
    return simulated("Nelson-Siegel", bk.NelsonSiegel(), NELSON_SIEGEL, 5000, 24)


def surface(dates: int = 250) -> Workload:
    """Return the price surface."""
    return simulated("Surface", bk.Surface(), SURFACE, dates, 35)


def spread(dates: int = 250) -> Workload:
    """Return one calendar spread on one factor."""
    return simulated("Spread", bk.Spread(), SPREAD, dates, 2)
