"""What a key means on each date of a backtest, and where a date's contracts are on another."""

import re
from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

from bayeskf.core.linked import owned
from bayeskf.data import Panel
from bayeskf.data.calendars.deliveries import code_of
from bayeskf.data.contracts import contracts_of, locate
from bayeskf.data.grid import Grid, date_label
from bayeskf.data.panel import parts_of
from bayeskf.evaluation.backtest.all_columns import AllColumns
from bayeskf.exceptions import DataError


def columns_named(
    panel: Panel | AllColumns, key: object, first: int, source: str
) -> tuple[str, np.ndarray]:
    """Return a key's label, and the column that it names on each date, or -1.

    It means what it would to a fit that ended on that date. So a label or a maturity rolls, and
    any other key is one contract. It must have a quote once the ``first`` dates are known.
    """
    if isinstance(key, str) and key in panel.contracts:
        return key, np.full(len(panel), panel.contracts.get_loc(key))
    if isinstance(panel, AllColumns):
        find = partial(columns_named, first=first, source=source)
        name, (label, own) = owned(panel.panels, key, find)
        return panel.label(name, label), np.where(own < 0, -1, own + panel.starts[name])
    try:
        (contract,) = contracts_of(panel, [key])
    except DataError:  # it may have expired since the first origin
        (contract,) = contracts_of(panel.rows(0, first), [key])
    columns = locate(panel, [contract], 0).columns[:, 0]
    what, years = contract.label, re.fullmatch(r"([\d.]+)y", contract.label)
    if years:
        what = f"a maturity of {years[1]} years"
    if years and contract.expiry is not None:
        near = abs(panel.grid.maturities - float(years[1])) < 1 / 365
        columns = np.full(len(panel), -1)
        for row in np.flatnonzero(near.any(axis=1)).tolist():
            past = panel.rows(0, row + 1)
            columns[row] = locate(past, contracts_of(past, [key]), row).columns[0, 0]
    quoted = (columns >= 0) & ~np.isnan(panel.grid.prices[np.arange(len(panel)), columns])
    if not quoted[first - 1 :].any():
        raise DataError(
            f"{source} holds {what}, which was never quoted from "
            f"{date_label(panel.dates[first - 1])} on. A backtest has nothing to score it by."
        )
    return contract.label, columns


def columns_held(
    panel: Panel, keys: Iterable[object], first: int, source: str
) -> tuple[list[str], np.ndarray]:
    """Return `columns_named` of several keys, as their labels and an array (dates, keys)."""
    labels, columns = zip(*(columns_named(panel, x, first, source) for x in keys), strict=True)
    if twice := [x for x in labels if labels.count(x) > 1]:
        raise DataError(f"{source} names {twice[0]} twice.")
    return list(labels), np.column_stack(columns)


def codes_at(panel: Panel | AllColumns, dates: pd.Series, columns: np.ndarray | int) -> np.ndarray:
    """Return the code of the contract in each column on its date, or "" if that is not known."""
    if isinstance(panel, AllColumns):
        found = np.full(len(dates), "", object)
        for name, own in panel.panels.items():
            column = np.broadcast_to(columns, len(dates)) - panel.starts[name]
            inside = (column >= 0) & (column < own.shape[1])
            found[inside] = codes_at(own, dates[inside], column[inside])
        return found
    parts = parts_of(panel)
    months = parts.months[panel.dates.searchsorted(dates), columns]
    distinct, places = np.unique(months, return_inverse=True)
    codes = ["" if np.isnan(x) else code_of(parts.roots, x) for x in distinct]
    return np.array(codes, object)[places]


def same_contracts(grid: Grid, rows: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns and quotes of some rows' contracts so many dates later, or -1 and NaN.

    It is `locate` for every column of many dates at once.
    """
    ids = grid.ids[rows, :, None]
    same = (ids == grid.ids[rows + steps, None]) & (ids >= 0)
    columns = np.where(same.any(axis=2), same.argmax(axis=2), -1)
    columns = np.where(same.diagonal(axis1=1, axis2=2), np.arange(same.shape[1]), columns)
    return columns, np.where(columns < 0, np.nan, grid.prices[rows[:, None] + steps, columns])
