"""What one covariate adds to the cost of the log posterior and its gradient."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

import bayeskf as bk
from bayeskf.data.example import EXAMPLE_PARAMS
from bayeskf.inference.objective import Objective
from benchmarks import field
from benchmarks.timing import best_times, ms, row
from benchmarks.workloads import CORRELATED, NELSON_SIEGEL, Workload, simulated

ROLES = {
    "shift": bk.Covariates(shift="z"),
    "drift": bk.Covariates(drift="z"),
    "both": bk.Covariates(shift="z", drift="z"),
}


def posterior(workload: Workload, covariates: bk.Covariates | None) -> Callable:
    """Return one call of the density that the sampler takes, with a simulated covariate."""
    dates = workload.panel.dates
    z = pd.Series(np.random.default_rng(0).standard_normal(len(dates)), dates, name="z")
    model = replace(workload.model, covariates=covariates)
    objective = Objective(model, workload.panel.with_covariates(z), "nuts")
    point = objective.coordinates(workload.params)
    if not np.isfinite(objective(point)[0]):
        raise RuntimeError(f"The density of {workload} is undefined, and would stop early.")
    return lambda: objective(point)


def main() -> None:
    """Print each workload's cost with no covariate, and the share that one adds."""
    correlated = bk.SchwartzSmith(errors=bk.Errors(ar=1, correlation="factor"))
    row("workload", "no covariate", *ROLES)
    for workload in (
        simulated("Schwartz-Smith", bk.SchwartzSmith(), EXAMPLE_PARAMS, 268, 5),
        simulated("Schwartz-Smith", bk.SchwartzSmith(), EXAMPLE_PARAMS, 5000, 5),
        simulated("Schwartz-Smith", bk.SchwartzSmith(), EXAMPLE_PARAMS, 5000, 24),
        simulated("Nelson-Siegel", bk.NelsonSiegel(), NELSON_SIEGEL, 5000, 24),
        simulated("AR(1) correlated errors", correlated, CORRELATED, 5000, 10),
        simulated("error field, Student shocks", field.MODEL, field.PARAMS, 5000, 24),
    ):
        calls = {name: posterior(workload, x) for name, x in ({"none": None} | ROLES).items()}
        t = best_times(calls, rounds=15)
        row(workload, ms(t["none"]), *(f"{t[name] / t['none'] - 1:+.0%}" for name in ROLES))


if __name__ == "__main__":
    main()
