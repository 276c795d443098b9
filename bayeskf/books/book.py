"""A user's book, and what else its risk and its hedge are given, checked."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayeskf.core.abilities.forecasts import NO_JOINT_LAW
from bayeskf.core.engine import Engine
from bayeskf.data import Panel
from bayeskf.data.contracts import Contract, is_number
from bayeskf.data.readers.tables.headers import meaning
from bayeskf.exceptions import DataError, ModelError, warn
from bayeskf.inference.diagnostics.fit_warnings import volatility_warnings
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.linked import LinkedFit

Book: TypeAlias = Mapping[Any, float] | pd.Series  # units by key
Levels = float | Iterable[float]


def require_joint_law(engine: Engine, panel: Panel) -> None:
    """Raise unless a model says how all of the curve's contracts move together."""
    if not engine.curve or engine.observed_spreads(panel.contracts) is not None:
        raise ModelError(NO_JOINT_LAW)


def checked_fit(fit: object, purpose: str) -> None:
    """Raise unless this is a fit of the whole curve, and repeat its warnings about volatility."""
    if not isinstance(fit, Fit | LinkedFit):
        raise ModelError(
            f"bk.{purpose} needs a result of bk.sample, bk.mle, bk.find_map or "
            f"model.at(panel, params), not a {type(fit).__name__}."
        )
    if isinstance(fit, Fit):
        require_joint_law(fit.model.engine, fit.panel)
    warn(*(x.replace("these prices", f"this {purpose}") for x in volatility_warnings(fit.warnings)))


def checked_book(fit: Fit | LinkedFit, book: Book) -> tuple[list[Contract], np.ndarray]:
    """Return a book's contracts on the fit's last date, and the units of each."""
    keys, units = positions_of(
        (fit if isinstance(fit, Fit) else next(iter(fit.values()))).panel, book
    )
    return fit._contracts(keys, "The book"), units


def positions_of(panel: Panel, book: Book) -> tuple[list, np.ndarray]:
    """Return a book's keys and the units of each."""
    if not isinstance(book, Mapping | pd.Series):
        example = {panel.contracts[-1]: 1000}
        raise DataError(f"A book maps contracts to units, such as {example}; got {book!r}.")
    if isinstance(book, pd.Series) and book.index.dtype.kind in "iu":
        _doubt_row_numbers(book.index)
    items = list(book.items())
    for key, units in items:
        if not is_number(units):
            raise DataError(f"The book holds {units!r} of {key!r}. Units must be a finite number.")
    if not any(units for _, units in items):
        raise DataError("The book is empty: it holds no units of any contract.")
    return [key for key, _ in items], np.array([units for _, units in items], float)


def _doubt_row_numbers(index: pd.Index) -> None:
    """Whole numbers may be years, or what pandas gives rows that have no labels."""
    if meaning(str(index.name)).role == "maturity" or index.empty:
        return
    remedy = "Index it by the panel's contracts or, for maturities, by floats such as 1.0."
    if 0 in index:
        raise DataError(f"The book is a Series with no labels, only row numbers. {remedy}")
    warn(f"The book's index of whole numbers is taken for years, and not for rows. {remedy}")


def checked_levels(levels: Levels) -> np.ndarray:
    """Return the levels of a value at risk."""
    listed = list(levels) if pd.api.types.is_list_like(levels) else [levels]  # type: ignore[arg-type]
    for level in listed or [levels]:
        if not (is_number(level) and 0.5 < level < 1):  # type: ignore[operator]
            raise ModelError(f"A level must lie between 0.5 and 1, such as 0.99, not {level!r}.")
    return np.array(list(dict.fromkeys(listed)), float)
