"""What the data did to each prior: left it as it was, or contradicted it."""

import numpy as np
import pandas as pd
from scipy import special

from bayeskf.core.graphs import batches
from bayeskf.core.pymc_model import prior_values
from bayeskf.exceptions import listing
from bayeskf.inference.diagnostics.fit_warnings import Fitted
from bayeskf.inference.quantities import as_columns, quantities

_DRAWS, _QUARTILES = 1000, np.array([0.25, 0.5, 0.75])
_UNMOVED = 0.7  # the posterior's interquartile range over the prior's, in the prior's normal scores
_BEYOND = 0.005  # the prior's mass past a posterior median that conflicts with it


def against_priors(fit: Fitted) -> tuple[pd.Series | None, list[str]]:
    """Return each parameter's interquartile range over its prior's, and notes, if there are draws.

    The notes place the posterior's quartiles among the prior's draws, so they hold on any scale.
    """
    if batches.count(fit._values) < 2:
        return None, []
    drawn = prior_values(fit.model.engine, fit._fitted_panel, _DRAWS, np.random.default_rng(0))
    free, priors = (
        [x for x in quantities(fit.model, fit.panel, values) if not x.derived]
        for values in (fit._values, drawn)
    )
    (labels, draws), prior = as_columns(free), as_columns(priors)[1]
    after, before = (np.quantile(x, _QUARTILES, axis=0) for x in (draws, prior))
    places = (np.sum(prior[:, None] < after, axis=0) + 0.5) / (_DRAWS + 1)
    scores = special.ndtri(places)
    width = np.ptp(scores, axis=0) / np.ptp(special.ndtri(_QUARTILES))
    unmoved = (width > _UNMOVED) & (abs(scores[1]) < 1)
    # An angle has no tails, and the prior of an sd that may be zero is highest there.
    owners = [x for x in free for _ in x.entries()]
    low = (places[1] < _BEYOND) & [not x.domain.closed for x in owners]
    conflict = (low | (places[1] > 1 - _BEYOND)) & np.isnan([x.period for x in owners])
    notes = []
    if unmoved.any():
        notes.append(
            f"The data barely moved {listing(np.array(labels)[unmoved])} from the prior, so what "
            "is reported of them is mostly that prior. Drifts and risk premia need many years."
        )
    if conflict.any():
        moves = (
            f"{labels[k]} from {before[1, k]:.2g} to {after[1, k]:.3g}"
            for k in np.flatnonzero(conflict)
        )
        notes.append(
            f"The data conflict with the prior: they moved the median of {listing(moves)}, outside "
            "the prior's central 99%. The prior may still be holding it back, so compare a fit "
            "with a wider one in priors=."
        )
    return pd.Series((after[2] - after[0]) / (before[2] - before[0]), labels), notes
