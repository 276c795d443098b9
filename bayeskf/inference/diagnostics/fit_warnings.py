"""The warnings that every kind of fit gives, and how they are raised."""

import warnings
from typing import Any

import pandas as pd

from bayeskf.core.graphs import batches
from bayeskf.exceptions import FitWarning, listing

_TOO_NARROW = 2.0


def model_warnings(fit: Any, robust: bool = False) -> list[str]:
    """Return the reasons to doubt a fit that do not depend on how it was found."""
    engine = fit.model.engine
    found = engine.fit_warnings(fit.panel, batches.single(fit.params), robust)
    found += engine.covariate_warnings(fit.panel)
    if fit.panel.spot is not None and not engine.uses_spot:
        found.append(
            f"The panel's spot prices do not enter this fit: {type(fit.model).__name__} reads the "
            "futures alone, and only bk.Spread(reset_to_spot=True) and the plots use with_spot(). "
            "To fit a curve model to the spot price too, give it as a contract of maturity 0."
        )
    return found


def narrow_warning(widening: pd.Series, margin: float = 1.0) -> list[str]:
    """Warn of the numbers whose robust sd is more than twice the reported one, times a margin."""
    narrow = widening[widening > margin * _TOO_NARROW].sort_values(ascending=False, kind="stable")
    if narrow.empty:
        return []
    return [
        "The data depart from the model, so some intervals are too narrow: those of "
        f"{listing(f'{name} ({factor:.1f} times)' for name, factor in narrow.items())}. Quote "
        "summary(robust=True), and see diagnose() for a model that fits better."
    ]


def announced(result: Any) -> Any:
    """Raise a result's warnings in the caller of the public function; return the result."""
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return result
