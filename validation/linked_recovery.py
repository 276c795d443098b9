"""Whether a follower's posterior intervals hold its coefficients, on simulated pairs."""

import pandas as pd

import bayeskf as bk
from bayeskf.data.example import EXAMPLE_PARAMS
from validation import field_calibration
from validation.calibration import ranks, summary
from validation.common import in_parallel, show
from validation.linked import MODEL, shared

PAIRS, DATES, LEVELS = 50, 500, (0.5, 0.9)
SAMPLER = {"chains": 2, "draws": 250, "cores": 1, "progressbar": False}


def covered(truth: bk.LinkedFit, seed: int) -> pd.DataFrame:
    """Return whether each level's interval holds each coefficient of one simulated follower."""
    panels = truth.model.simulate(truth.panels, truth.params, seed=seed)
    _, (name, (model, panel)) = truth.model._parts(panels)[0].items()
    post = bk.sample(model, panel, seed=seed, **SAMPLER)
    true = truth[name].summary()["estimate"].filter(like="lead_")
    tables = {level: post.summary(level).loc[true.index] for level in LEVELS}
    return pd.DataFrame({k: true.between(x["lower"], x["upper"]) for k, x in tables.items()})


def calibration() -> list[dict]:
    """Return the rows of a follower whose parameters are drawn from its prior."""
    model, shape = field_calibration.MODELS["futures-betas"], field_calibration.template()
    leader = bk.SchwartzSmith().simulate(shape, EXAMPLE_PARAMS, seed=0)
    follower, panel = bk.Linked(model)._parts({"leader": leader, "follower": shape})[0]["follower"]
    found = ranks(follower, field_calibration.FITS, field_calibration.SAMPLER, panel)[0]
    return [summary("a follower", found), summary("its leads", found.filter(like="lead_"))]


def main() -> None:
    """Print both tables. The second's truth is the mode of WTI and diesel on their last dates."""
    show(calibration())
    panels = {k: x.rows(-DATES, None) for k, x in shared(["wti", "diesel"]).items()}
    truth = bk.find_map(bk.Linked(MODEL), panels)
    found = pd.concat(in_parallel(covered, [(truth, seed) for seed in range(PAIRS)]))
    shares = found.groupby(found.index.str.partition("[").get_level_values(0)).mean()
    show(shares.map("{:.0%}".format).reset_index(names="parameter"))
