"""How often a true model is told that its intervals are too narrow, and how robust ones cover."""

import numpy as np
import pandas as pd

import bayeskf as bk
from bayeskf.data.example import EXAMPLE_PARAMS
from bayeskf.inference.diagnostics.fit_warnings import narrow_warning
from bayeskf.inference.estimation import maximise
from bayeskf.inference.objective import Objective
from bayeskf.inference.optimizer import search
from bayeskf.inference.robust import posterior_widening
from bayeskf.inference.whitening import Whitened
from validation.common import show

FITS, SEEDS = 150, range(1000, 1100)
AR = bk.SchwartzSmith(errors=bk.Errors(ar=1))
STUDENT = bk.SchwartzSmith(errors=bk.ErrorField(), shocks=bk.Student())
FIELD = {"error_sd": 0.01, "error_front_sd": 0.04, "error_front_span": 0.15}
FIELD |= {"error_speed": 3.0, "error_span": 1.5}
SHOCKS = {"factor_dof": 7.0, "factor_reaction": 0.1, "factor_persistence": 0.98}
SHOCKS |= {"error_dof": 4.0, "error_reaction": 0.3, "error_persistence": 0.96}
TRUE_MODELS = {
    "SchwartzSmith": (bk.SchwartzSmith(), EXAMPLE_PARAMS, [(20, 4), (60, 6), (250, 6)]),
    "SchwartzSmith, AR(1)": (AR, EXAMPLE_PARAMS | {"error_ar": 0.9}, [(60, 6)]),
    "error field, Student": (STUDENT, EXAMPLE_PARAMS | FIELD | SHOCKS, [(60, 6)]),
}


def warned(model: bk.Model, params: dict, panel: bk.Panel) -> tuple[bool, bool]:
    """Return whether `bk.mle` warns, and whether `bk.sample` does, which it knows before NUTS."""
    estimate = maximise(model, panel, starts=1, start=params)
    objective = Objective(model, panel, "nuts")
    mode = search(objective, 1, np.random.default_rng(0), params)[0].z
    widening = posterior_widening(Whitened.at_mode(objective, mode))
    return any("robust=True" in x for x in estimate.warnings), bool(narrow_warning(widening))


def false_alarms() -> list[dict]:
    """Count the warnings on panels that are simulated from the fitted model."""
    rows = []
    for name, (model, params, shapes) in TRUE_MODELS.items():
        for dates, contracts in shapes:
            like = bk.example_panel(dates=dates, contracts=contracts)
            panels = (model.simulate(like, params, seed=seed) for seed in SEEDS)
            mle, nuts = np.sum([warned(model, params, panel) for panel in panels], axis=0)
            row = {"model": name, "panel": f"{dates} x {contracts}", "fits": len(SEEDS)}
            rows.append(row | {"`mle` warns": mle, "`sample` warns": nuts})
    return rows


def coverage() -> list[dict]:
    """Fit independent errors to AR(1) ones. The target is the mean of the estimates."""
    like, truth = bk.example_panel(dates=1000, contracts=12), EXAMPLE_PARAMS | {"error_ar": 0.9}
    fits = [
        maximise(bk.SchwartzSmith(), AR.simulate(like, truth, seed=seed), starts=1)
        for seed in range(FITS)
    ]
    names, rows = ["kappa", "sigma_chi", "sigma_xi", "mu_xi_star", "error_sd"], []
    target = pd.DataFrame([fit.params for fit in fits])[names].mean()
    for label, robust in [("usual", False), ("robust", True)]:
        tables = [fit.summary(robust=robust).loc[names] for fit in fits]
        covered = np.mean([target.between(x["lower"], x["upper"]) for x in tables], axis=0)
        rows.append(
            {"95% intervals": label} | dict(zip(names, np.round(100 * covered), strict=True))
        )
    print(f"\n{sum('robust=True' in ' '.join(x.warnings) for x in fits)} of {FITS} fits warn.")
    return rows


def main() -> None:
    """Print both tables."""
    show(false_alarms())
    show(coverage())
