"""The study of Han, Kordzakhia, Shevchenko and Trück: two-step against joint estimation."""

import itertools

import numpy as np
import pandas as pd

import bayeskf as bk
from validation.common import in_parallel, show

REPLICATES = 10
TRUTH = {"kappa": 0.2462, "sigma_chi": 0.0748, "lambda_chi": 0.00622, "mu_xi": 0.4973}
TRUTH |= {"sigma_xi": 0.5077, "mu_xi_star": 0.4973 - 0.4527, "rho": 0.296}
TRUTH |= {"error_sd": 0.01, "error_ar": 0.95, "error_loading": 0.9}
SIMULATED = bk.SchwartzSmith(errors=bk.Errors(ar=1, correlation="factor"))
ESTIMATORS = {
    name: bk.SchwartzSmith(errors=bk.Errors(per_contract=True, ar=lags, correlation="factor"))
    for name, lags in (("two-step", 0), ("joint", 1))
}


def template(contracts: int, dates: int) -> bk.Panel:
    """Return contracts that expire at equal intervals over five years, at 260 dates a year."""
    rows, gap = np.arange(dates), 5 * 260 // contracts
    maturities = (gap * np.arange(1, contracts + 1) - 1 - rows[:, None] % gap) / 260
    frame = pd.DataFrame(maturities, (rows + 1) / 260, [f"F{k + 1}" for k in range(contracts)])
    return bk.Panel.from_wide(0 * frame + 2, frame)


def replicate(contracts: int, dates: int, seed: int) -> list[dict]:
    """Return each estimator's errors on one simulated panel."""
    rng = np.random.default_rng([contracts, dates, seed])
    panel, states = SIMULATED.simulate(template(contracts, dates), TRUTH, seed=rng, states=True)
    rows = []
    for name, model in ESTIMATORS.items():
        fit = bk.mle(model, panel, starts=2)
        filtered, v = model.filter(panel, fit.params), fit.residuals()["error"].to_numpy()
        # The second step is least squares on the first one's pricing errors.
        phi = fit.params.get("error_ar", (v[1:] * v[:-1]).sum(axis=0) / (v[:-1] ** 2).sum(axis=0))
        row = {x: abs(fit.params[x] - TRUTH[x]) for x in ("kappa", "sigma_chi", "sigma_xi", "rho")}
        row["phi"] = np.abs(phi - TRUTH["error_ar"]).mean()
        row |= {f"MSE {x}": float(((filtered[x] - states[x]) ** 2).mean()) for x in model.states}
        row |= {"AIC": fit.aic, "converged": fit.converged}
        rows.append({"N": contracts, "n": dates, "estimator": name, **row})
    return rows


def main() -> None:
    """Print the medians over the replicates."""
    jobs = itertools.product((5, 10), (200, 500, 1000, 2000, 5000), range(REPLICATES))
    results = pd.DataFrame(itertools.chain(*in_parallel(replicate, jobs)))
    groups = results.groupby(["N", "n", "estimator"], sort=False)
    medians = groups.median()
    table = medians.map("{:.2g}".format).assign(
        AIC=medians["AIC"].map("{:,.0f}".format), converged=groups["converged"].sum()
    )
    show(table.reset_index())
