"""Simulation-based calibration of a hierarchy, and its convergence on real markets and periods.

The hierarchy is drawn from with NumPy, as the manual states it, and not with the package's priors.
"""

import time
import warnings

import numpy as np
import pandas as pd

import bayeskf as bk
from bayeskf.data.example import EXAMPLE_PARAMS
from validation.calibration import KEPT, summary, template
from validation.common import real, show

FITS, PANELS = 100, ("a", "b", "c")
FREE = "kappa", "mu_xi", "rho", "error_sd"
MODEL = bk.SchwartzSmith(priors={k: x for k, x in EXAMPLE_PARAMS.items() if k not in FREE})
# The data fix the speed well and the drift hardly at all, so both kinds of pooling are tried.
POOLED = bk.Pooled(MODEL, partial=["kappa", "mu_xi"], common=["rho"])
GRAINS = "corn", "wheat", "soybean", "soybean-meal"


def one_fit(seed: int) -> tuple[pd.Series, bool]:
    """Return the true values' ranks among the draws, and whether any draw diverged."""
    rng, shape = np.random.default_rng(seed), template().rows(0, 30)
    top = {"kappa_centre": rng.lognormal(), "kappa_between": abs(rng.normal())}
    top |= {"mu_xi_centre": rng.normal(0, 0.25), "mu_xi_between": abs(rng.normal(0, 0.25))}
    top["rho"] = rng.uniform(-1, 1)
    truths = {
        name: {
            "kappa": top["kappa_centre"] * rng.lognormal(0, top["kappa_between"]),
            "mu_xi": rng.normal(top["mu_xi_centre"], top["mu_xi_between"]),
            "rho": top["rho"],
            "error_sd": abs(rng.normal(0, 0.05)),
        }
        for name in PANELS
    }
    panels = {name: MODEL.simulate(shape, x, seed=rng) for name, x in truths.items()}
    fit = bk.sample(POOLED, panels, seed=rng, chains=1, draws=5 * KEPT, cores=1, progressbar=False)
    gaps = {name: fit._population[name] - x for name, x in top.items()}
    for name, truth in truths.items():
        gaps |= {f"{k} of {name}": fit[name]._values[k] - truth[k] for k in FREE if k != "rho"}
    gaps["difference in kappa"] = gaps["kappa of a"] - gaps["kappa of b"]
    gaps["log-likelihood"] = sum(
        x._pointwise.sum(axis=1) - MODEL.loglik(panels[name], truths[name])
        for name, x in fit.items()
    )
    return (pd.DataFrame(gaps)[::5] < 0).sum(), bool(fit._first._sample_stats["diverging"].any())


def calibration() -> None:
    """Print the coverage and the least uniform histogram."""
    ranks, diverged = zip(*map(one_fit, range(FITS)), strict=True)
    show([summary("Pooled", pd.DataFrame(ranks)) | {"fits that diverge": sum(diverged)}])


def convergence() -> None:
    """Print how the default settings do with ``kappa`` partially pooled."""
    wti, rows = real("wti").sel(contracts=8), []
    periods = {"before": ("2018", "2019"), "after": ("2021", "2022")}
    cases = {
        "two periods of WTI": {k: wti.sel(start=a, end=b) for k, (a, b) in periods.items()},
        "four grains": {name: real(name).sel(start="2009") for name in GRAINS},
    }
    for model in bk.SchwartzSmith(seasonal=bk.Seasonal(2)), bk.read_model("futures-betas"):
        for name, panels in cases.items():
            began, pooled = time.process_time(), bk.Pooled(model, partial=["kappa"])
            fit = bk.sample(pooled, panels, seed=1, cores=1, progressbar=False)
            row, table = {"model": repr(model), "panels": name}, fit.summary()
            row["divergences"] = int(fit._first._sample_stats["diverging"].sum())
            row["least ESS"] = f"{table[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}"
            row["highest R-hat"] = f"{table['r_hat'].max():.3f}"
            rows.append(row | {"CPU seconds": f"{time.process_time() - began:.0f}"})
    show(rows)


def main() -> None:
    """Print both tables."""
    warnings.simplefilter("ignore", bk.FitWarning)
    calibration()
    convergence()
