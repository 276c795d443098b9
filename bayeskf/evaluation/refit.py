"""What the comparisons and tests share: quiet refits, and checks of their arguments."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeskf.core.arguments import Date
from bayeskf.core.model import Model
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel
from bayeskf.exceptions import DataError, ModelError
from bayeskf.inference.estimation import maximise
from bayeskf.inference.nuts import Settings, draw_posterior
from bayeskf.inference.results.estimate import Estimate
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.posterior import Posterior


def refit(
    model: Model, panel: Panel, method: str, seed: Seed, options: Mapping[str, Any]
) -> Posterior | Estimate:
    """Return the fit by "nuts", "mle" or "map"."""
    if method == "nuts":
        return draw_posterior(model, panel, seed, Settings.checked(**options))
    return maximise(model, panel, method, seed=seed, point_only=True, **options)


def require(fit: object, kind: type, purpose: str) -> None:
    """Raise unless this is a posterior, or a maximum-likelihood estimate, as asked."""
    require_fitted(fit, purpose)
    if not isinstance(fit, kind) or getattr(fit, "method", "mle") != "mle":
        maker = "bk.sample" if kind is Posterior else "bk.mle"
        got = "bk.find_map" if getattr(fit, "method", "") == "map" else f"a {type(fit).__name__}"
        raise ModelError(f"{purpose} needs a result of {maker}, not {got}.")


def require_fitted(fit: object, purpose: str) -> None:
    """Raise if the parameters were not fitted to the fit's own panel."""
    if isinstance(fit, Fit) and not fit._was_fitted:
        raise ModelError(
            f"{purpose} needs parameters that were fitted to the panel, but these came from at() "
            "or apply(). Use the original fit, or fit this panel."
        )


def first_held_out(panel: Panel, start: Date | None, share: float) -> int:
    """Return the row of the first date to predict: ``start`` is a count of dates, or a date."""
    if start is None:
        row = int(share * len(panel))
    elif isinstance(start, int | np.integer):
        row = int(start)
    else:
        row = len(panel) - len(panel.sel(start=start))
    if not 0 < row < len(panel):
        raise DataError(
            f"start={start!r} must leave dates on both sides; the panel has {len(panel)}."
        )
    return row


def observed_weights(model: Model, panel: Panel) -> pd.DataFrame:
    """Return what the model observes as weights of the contracts: its spreads, or each price."""
    spreads = model.engine.observed_spreads(panel.contracts)
    return pd.DataFrame(np.eye(panel.shape[1]), panel.contracts) if spreads is None else spreads
