"""A user's book, checked, and its contracts followed to the end of a horizon."""

import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayeskf.core.abilities.forecasts import Holdings
from bayeskf.core.cells import Cells
from bayeskf.data import Panel
from bayeskf.data.calendars.clock import calendar_pace
from bayeskf.data.grid import date_label
from bayeskf.data.limits import MAX_YEARS
from bayeskf.data.readers.tables.headers import meaning
from bayeskf.exceptions import DataError, ModelError, suggest, warn
from bayeskf.inference.diagnostics.fit_warnings import volatility_warnings
from bayeskf.inference.results.fit import Fit

# A label of the panel, or a maturity in years.
Contract = str | float
Book: TypeAlias = Mapping[str, float] | Mapping[float, float] | Mapping[Contract, float] | pd.Series
Levels = float | Iterable[float]

_YEARS = re.compile(r"\d+\.?\d*y")
_HALF_A_DAY = 0.5 / 365


class Followed(NamedTuple):
    """Some contracts, of which several may be one and the same."""

    labels: list[str]
    held: Holdings
    entries: np.ndarray  # each one's place among those held
    quotes: np.ndarray  # on the last date, of those held; NaN where there is none


def checked_fit(fit: object, purpose: str) -> None:
    """Raise unless this is a fit, and repeat those of its warnings that bear on volatility."""
    if not isinstance(fit, Fit):
        raise ModelError(
            f"bk.{purpose} needs a result of bk.sample, bk.mle, bk.find_map or "
            f"model.at(panel, params), not a {type(fit).__name__}."
        )
    warn(*(x.replace("these prices", f"this {purpose}") for x in volatility_warnings(fit.warnings)))


def checked_book(panel: Panel, book: Book) -> tuple[list[Contract], np.ndarray]:
    """Return a book's contracts and the units of each."""
    if not isinstance(book, Mapping | pd.Series):
        example = {panel.contracts[-1]: 1000}
        raise DataError(f"A book maps contracts to units, such as {example}; got {book!r}.")
    if isinstance(book, pd.Series) and book.index.dtype.kind in "iu":
        _doubt_row_numbers(book.index)
    items = list(book.items())
    for key, units in items:
        if not _is_number(units):
            raise DataError(f"The book holds {units!r} of {key!r}. Units must be a finite number.")
    if not any(units for _, units in items):
        raise DataError("The book is empty: it holds no units of any contract.")
    contracts = checked_contracts(panel, [key for key, _ in items], "The book")
    return contracts, np.array([units for _, units in items], float)


def _doubt_row_numbers(index: pd.Index) -> None:
    """Whole numbers may be years, or what pandas gives rows that have no labels."""
    if meaning(str(index.name)).role == "maturity" or index.empty:
        return
    remedy = "Index it by the panel's contracts or, for maturities, by floats such as 1.0."
    if 0 in index:
        raise DataError(f"The book is a Series with no labels, only row numbers. {remedy}")
    warn(f"The book's index of whole numbers is taken for years, and not for rows. {remedy}")


def checked_contracts(panel: Panel, keys: list, source: str) -> list[Contract]:
    """Return labels and maturities. A result's label for a maturity, such as "2.5y", is one."""
    labels, contracts = list(panel.contracts), list[Contract]()
    for key in keys:
        if isinstance(key, str) and key in labels:
            contracts.append(str(key))
        elif isinstance(key, str) and _YEARS.fullmatch(key):
            contracts.append(float(key[:-1]))
        elif not _is_number(key):
            raise DataError(
                f"The panel has no contract {key!r}. {suggest(key, labels)} A maturity is a number "
                "of years."
            )
        elif str(key) in labels:
            raise DataError(f"{key} could be a label or years. Write '{key}' or '{key}y'.")
        else:
            contracts.append(float(key))
        if not isinstance(last := contracts[-1], str) and not 0 <= last <= MAX_YEARS:
            raise DataError(f"A maturity must be from 0 to {MAX_YEARS} years, not {key!r}.")
        if label_of(last) in map(label_of, contracts[:-1]):
            raise DataError(f"{source} names {label_of(last)} twice.")
    return contracts


def checked_levels(levels: Levels) -> np.ndarray:
    """Return the levels of a value at risk."""
    listed = list(levels) if pd.api.types.is_list_like(levels) else [levels]  # type: ignore[arg-type]
    for level in listed or [levels]:
        if not (_is_number(level) and 0.5 < level < 1):  # type: ignore[operator]
            raise ModelError(f"A level must lie between 0.5 and 1, such as 0.99, not {level!r}.")
    return np.array(list(dict.fromkeys(listed)), float)


def label_of(contract: Contract) -> str:
    """Return a contract's name in a result."""
    return contract if isinstance(contract, str) else f"{contract:g}y"


def follow(panel: Panel, ahead: Panel, contracts: list[Contract]) -> Followed:
    """Return where some contracts are on the last date of a panel, and on that of a horizon."""
    places = [_ends(ahead, len(panel), x) for x in contracts]
    distinct = list(dict.fromkeys(places))
    maturities, expiries, columns = np.moveaxis(np.array(distinct), 0, -1)
    held = Holdings(Cells(maturities, expiries), columns.astype(int))
    quotes = np.where(columns[0] < 0, np.nan, panel.grid.prices[-1, held.columns[0]])
    for column in held.columns[0, np.isnan(quotes) & (columns[0] >= 0)]:
        warn(
            f"{panel.contracts[column]} has no quote on {date_label(panel.dates[-1])}. Its changes "
            "are counted from the price that the model gives it there, and not from its last quote."
        )
    entries = np.array([distinct.index(x) for x in places])
    return Followed([label_of(x) for x in contracts], held, entries, quotes)


def _is_number(x: object) -> bool:
    return isinstance(x, Real) and not isinstance(x, bool) and bool(np.isfinite(float(x)))


def _ends(ahead: Panel, known: int, contract: Contract) -> tuple[tuple[float, float], ...]:
    """Return a contract's maturities, its expiries and its columns, or -1, at both ends."""
    grid, pace, rows = ahead.grid, calendar_pace(ahead.dates), [known - 1, -1]
    ids, today = grid.ids[known - 1 :], date_label(grid.dates[known - 1])
    passed = (grid.times[known - 1 :] - grid.times[known - 1]) / pace
    constant = (ids == ids[0]).all() and np.ptp(grid.maturities[known - 1 :], axis=0).max() < 1e-9
    ageing = passed * (not constant)
    # Each cell's maturity as it was on the last date.
    now = grid.maturities[known - 1 :] + ageing[:, None]
    if isinstance(contract, str):
        cell = 0, list(grid.contracts).index(contract)
        if ids[cell] < 0:
            raise DataError(
                f"{contract} has neither a quote nor a known expiry on {today}, the panel's last "
                "date. Give its maturity in years in place of its label."
            )
    else:
        near = np.argwhere(abs(now - contract) < _HALF_A_DAY)
        cell = tuple(near[0]) if len(near) else ()  # type: ignore[assignment]
    years = now[cell] if cell else contract
    maturities, columns = years - ageing[[0, -1]], np.full(2, -1)
    expiries = grid.times[rows] + pace * maturities
    if cell:
        expiries = expiries if constant else np.full(2, grid.expiries[known - 1 :][cell])
        for end, row in enumerate(rows):
            if (same := grid.ids[row] == ids[cell]).any():
                columns[end] = column = same.argmax()
                maturities[end], expiries[end] = (
                    x[row, column] for x in (grid.maturities, grid.expiries)
                )
    if columns[1] < 0 and maturities[1] < -1e-6:
        lasts = int(np.sum(ageing[1:] <= years + 1e-6))
        when = f"{years:.4g} years after {today}"
        if columns[0] >= 0:
            when = f"on {date_label(ahead.expiries.iloc[known - 1, columns[0]])}"
        remedy = f"Take steps={lasts} or fewer, or a" if lasts else "Take a"
        raise DataError(
            f"{label_of(contract)} expires {when}, within the horizon, which ends on "
            f"{date_label(grid.dates[-1])}. {remedy} later contract."
        )
    return tuple(maturities.clip(min=0)), tuple(expiries), tuple(columns)
