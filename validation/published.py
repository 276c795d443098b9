"""Figures that others have published, beside ours."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import bayeskf as bk
from validation import han
from validation.common import data_folder, show

Rows = Iterator[tuple[str, str, str]]


def numbers(values: object, digits: int) -> str:
    """Return one number or several as text."""
    return ", ".join(f"{x:.{digits}f}" for x in np.ravel(values))


def two_factors() -> Rows:
    """Schwartz and Smith's estimates, in NFCP's set-up."""
    panel, start = bk.load_dataset("ss-oil"), np.array([0, np.log(22.89)])
    p = {"kappa": 1.49, "sigma_chi": 0.286, "lambda_chi": 0.157, "mu_xi": -0.0125, "rho": 0.3}
    p |= {"sigma_xi": 0.145, "mu_xi_star": 0.0115, "error_sd": [0.042, 0.006, 0.003, 0, 0.004]}
    model = bk.SchwartzSmith(errors=bk.Errors(per_contract=True), initial=(start, 100 * np.eye(2)))
    # NFCP predicts once before the first week, which a blank week reproduces.
    blank = pd.DataFrame(np.nan, panel.dates[:1] - pd.Timedelta(weeks=1), panel.contracts)
    years = panel.maturities.iloc[0].to_list()
    earlier = bk.Panel.from_wide(pd.concat([blank, panel.prices]), years, dt=5 / 265)
    yield "two factors: log-likelihood", "4018.632", numbers(model.loglik(earlier, p), 3)
    errors = np.log(model.filter(panel, p)["fitted"].to_pandas() / panel.prices)
    rmse = numbers(np.sqrt((errors**2).mean()), 4)
    yield "two factors: RMSE by contract", "0.0429, 0.0043, 0.0027, 0.0000, 0.0037", rmse
    fit, names = bk.mle(model, panel), ["kappa", "sigma_chi", "sigma_xi", "rho"]
    found = ", ".join(f"{x:.3f} ({se:.3f})" for x, se in fit.summary().loc[names].to_numpy()[:, :2])
    yield f"two factors: {', '.join(names)}", "1.49, 0.286, 0.145, 0.300", found
    yield "two factors: the maximum, with no blank week", "", numbers(fit.loglik, 2)


def one_factor() -> Rows:
    """FKF.SP's fit of a random walk."""
    panel = bk.load_dataset("ss-oil-contracts")
    model = bk.GBM(initial=(np.log(22.89), 100))
    p = {"mu": -0.02283278, "rate": 0.001236720, "sigma": 0.2070780, "error_sd": 0.03721549}
    yield "GBM: log-likelihood", "10221.345", numbers(model.loglik(panel, p), 3)
    fit = bk.mle(model, panel)
    yield "GBM: the maximum", "", numbers(fit.loglik, 3)
    found = numbers([fit.params[x] for x in ("mu", "rate", "sigma", "error_sd")], 4)
    yield "GBM: mu, rate, sigma, error_sd", "-0.0228, 0.0012, 0.2071, 0.0372", found


def autoregressive() -> Rows:
    """Han et al.'s joint estimates on their long simulated panel."""
    panel = bk.read_panel(data_folder() / "han_sim_n5000_N10.csv.gz")
    names = ["kappa", "sigma_chi", "sigma_xi", "rho"]
    p = bk.mle(han.ESTIMATORS["joint"], panel).params
    found = numbers([p[x] for x in names], 4)
    yield f"AR(1): {', '.join(names)}", "0.2319, 0.0787, 0.5231, 0.2852", found
    found = numbers([p["error_ar"].min(), p["error_ar"].max()], 4)
    yield "AR(1): least and greatest phi", "0.9446, 0.9592", found
    model = replace(han.SIMULATED, initial=([0, np.log(panel.prices.iloc[0, 0])], 100 * np.eye(2)))
    yield "AR(1): log-likelihood of the truth", "", numbers(model.loglik(panel, han.TRUTH), 2)


def main() -> None:
    """Print the tables. The last alone needs a file that is no data set."""
    with warnings.catch_warnings(action="ignore", category=bk.FitWarning):
        for study in (two_factors, one_factor, autoregressive):
            show(pd.DataFrame(study(), columns=["figure", "published", "ours"]))
