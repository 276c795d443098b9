"""The jobs of `waits` that a release runs too: ``python waits_calls.py PANEL.csv JOB MODEL``."""

import json
import sys
import time
import timeit
import warnings

import numpy as np

import bayeskf as bk

NIGHTS = 20


def posterior(model: bk.Model, panel: bk.Panel) -> dict:
    """Sample as the README does."""
    return {"ess": bk.sample(model, panel, seed=1).summary()["ess_bulk"].min()}


def gradient(model: bk.Model, panel: bk.Panel) -> dict:
    """Time the log posterior and its gradient at the mode, as NUTS evaluates them."""
    from bayeskf.inference.objective import Objective

    objective = Objective(model, panel, "nuts")
    z = objective.coordinates(bk.find_map(model, panel, starts=1).params)
    return {"seconds": min(timeit.repeat(lambda: objective(z), number=50, repeat=40)) / 50}


def night(model: bk.Model, panel: bk.Panel) -> dict:
    """Time a date's `extend` and one day's `risk`, and give that risk's relative errors."""
    fit, book = bk.sample(model, panel.rows(0, -NIGHTS), draws=250, seed=1), {"CL03": 1000}
    bk.risk(fit, book)
    seconds, errors = [], []
    for row in range(len(panel) - NIGHTS, len(panel)):
        start = time.perf_counter()
        found = bk.risk(fit := fit.extend(panel.rows(row, row + 1)), book, seed=row)
        seconds.append(time.perf_counter() - start)
        errors.append(found["value_at_risk_mcse"] / found["value_at_risk"])
    return {"seconds": np.median(seconds), "errors": np.mean(errors, axis=0).tolist()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", bk.FitWarning)
    path, job, name = sys.argv[1:]
    run = {x.__name__: x for x in (posterior, gradient, night)}[job]
    print(json.dumps(run(bk.read_model(name), bk.read_panel(path))))
