"""The warnings that every kind of fit gives, and how they are raised."""

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.core.abilities.advice import SMALL_HALF_LIFE
from bayeskf.core.cells import Cells
from bayeskf.core.engine import Engine
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.model import Model
from bayeskf.data import Panel
from bayeskf.data.grid import date_label
from bayeskf.data.stale import describe_stale
from bayeskf.exceptions import listing, warn

_TOO_NARROW = 2.0
_FAR_FROM_QUOTES = 0.05
_STALE = "Stale quotes can distort volatilities, forecasts and prices."
# Warnings are saved as text. All but those with these words are taken to bear on volatilities.
_BESIDE_VOLATILITY = (
    "spot prices do not enter",
    "of its sds from zero",
    "loadings are nearly collinear",
    "effective sample size",
    SMALL_HALF_LIFE,
)


class Fitted(Protocol):
    """A `Fit`, as the checks that it is built on read it. That class documents each."""

    @property
    def model(self) -> Model: ...
    @property
    def panel(self) -> Panel: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    @property
    def params(self) -> dict[str, float | np.ndarray]: ...
    @property
    def _values(self) -> Values: ...
    @property
    def _fitted_panel(self) -> Panel: ...
    def residuals(self) -> xr.Dataset: ...


def stale_warning(panel: Panel) -> list[str]:
    """Name a panel's stale quotes. Every fit gives this warning first."""
    found = describe_stale(panel)
    return [f"{_STALE} {found}"] if found else []


def without_stale(messages: Iterable[str]) -> list[str]:
    """Return a fit's warnings but that one, which goes with its panel."""
    return [message for message in messages if not message.startswith(_STALE)]


def empty_column_warning(engine: Engine, panel: Panel) -> list[str]:
    """Name the columns with no quote, if they have free parameters of their own."""
    empty = panel.contracts[np.isnan(panel.grid.prices).all(axis=0)]
    free = engine.parameter_set(panel).free if len(empty) else []
    if not (own := [x.name for x in free if empty[0] in x.labels.get("contract", ())]):
        return []
    first, last = map(date_label, panel.dates[[0, -1]])
    return [
        f"There is no quote of {listing(empty)} from {first} to {last}. The data say nothing of an "
        f"empty column's {listing(own)}, so the likelihood has no maximum. Leave it out with "
        "panel.sel(contracts=...)."
    ]


def volatility_warnings(messages: Iterable[str]) -> list[str]:
    """Return those of a fit's warnings that a price must repeat."""
    return [
        f"The fit behind these prices warned: {message}"
        for message in messages
        if not any(words in message for words in _BESIDE_VOLATILITY)
    ]


def model_warnings(fit: Fitted, robust: bool = False) -> list[str]:
    """Return the reasons to doubt a fit that do not depend on how it was found."""
    engine = fit.model.engine
    found = engine.advice.warnings(fit.panel, batches.single(fit.params), robust)
    if fit.panel.spot is not None and not engine.traits.uses_spot:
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
    """Raise a result's warnings, and return it."""
    warn(*result.warnings)
    return result


def far_curve_warning(panel: Panel, rows: np.ndarray, cells: Cells, curve: np.ndarray) -> list[str]:
    """Warn if some dates' curves (rows, L) lie far from the line through their quotes."""
    gaps = np.zeros(len(rows))
    for k, row in enumerate(rows):
        tau, quotes = panel.grid.maturities[row], panel.grid.prices[row]
        order = np.argsort(tau)
        if len(order := order[~np.isnan(quotes[order])]):
            line = np.interp(cells.maturities[k], tau[order], quotes[order], np.nan, np.nan)
            gaps[k] = np.nan_to_num(abs(curve[k] - line)).max() / (abs(quotes[order]).mean() or 1)
    if not gaps.max() > _FAR_FROM_QUOTES:
        return []
    return [
        f"This curve leaves out the error field, and lies {gaps.max():.0%} from the quotes of "
        f"{date_label(panel.dates[rows[gaps.argmax()]])}. For the curve that a contract would be "
        "quoted on, pass errors=True."
    ]
