"""What a key means on each date of a backtest, and where a date's contracts are on another."""

import re
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeskf.core.linked import owned
from bayeskf.data import Panel
from bayeskf.data.calendars.deliveries import code_of
from bayeskf.data.contracts import contracts_of, locate, split_strips
from bayeskf.data.grid import Grid, date_label
from bayeskf.data.panel import parts_of
from bayeskf.data.strips import Strip, strip_in
from bayeskf.evaluation.backtest.all_columns import AllColumns
from bayeskf.exceptions import DataError


class Held(NamedTuple):
    """What some keys mean on each date: weighted sums of columns, of which -1 is none."""

    labels: list[str]
    columns: np.ndarray  # (dates, singles)
    weights: np.ndarray  # (dates, keys, singles)

    def only(self, keys: np.ndarray) -> "Held":
        """Return the keys that a mask marks, and the columns that those need."""
        used = self.weights[:, keys].any(axis=(0, 1))
        labels = [x for x, wanted in zip(self.labels, keys, strict=True) if wanted]
        return Held(labels, self.columns[:, used], self.weights[:, keys][:, :, used])


def side_by_side(parts: Sequence[Held]) -> Held:
    """Return several sets of keys as one."""
    columns, labels = np.hstack([x.columns for x in parts]), [x for y in parts for x in y.labels]
    weights, key, single = np.zeros((len(columns), len(labels), columns.shape[1])), 0, 0
    for part in parts:
        _, keys, singles = part.weights.shape
        weights[:, key : key + keys, single : single + singles] = part.weights
        key, single = key + keys, single + singles
    return Held(labels, columns, weights)


def columns_held(panel: Panel, keys: Iterable[object], first: int, source: str) -> Held:
    """Return what several keys mean on each date. They may be strips."""
    held = side_by_side([key_held(panel, x, first, source) for x in keys])
    if twice := [x for x in held.labels if held.labels.count(x) > 1]:
        raise DataError(f"{source} names {twice[0]} twice.")
    return held


def key_held(panel: Panel | AllColumns, key: object, first: int, source: str) -> Held:
    """Return what a key means on each date.

    It means what it would to a fit that ended on that date. So a label or a maturity rolls, and
    any other key is one contract. It must have a quote once the ``first`` dates are known.
    """
    if isinstance(key, str) and key in panel.contracts:
        label, columns = key, np.full(len(panel), panel.contracts.get_loc(key))
    elif isinstance(panel, AllColumns):
        name, own = owned(panel.panels, key, partial(key_held, first=first, source=source))
        columns = np.where(own.columns < 0, -1, own.columns + panel.starts[name])
        return Held([panel.label(name, own.labels[0])], columns, own.weights)
    elif strip := strip_in(key):
        return _strip_held(panel, strip, first, source)
    else:
        label, columns = _contract_held(panel, key, first, source)
    return Held([label], columns[:, None], np.ones((len(panel), 1, 1)))


def _strip_held(panel: Panel, strip: Strip, first: int, source: str) -> Held:
    """Its months are those between its ends, so it is resolved again whenever one of them rolls."""
    ends = columns_held(panel, dict.fromkeys([strip.first, strip.last]), first, source).columns
    ids, found = np.take_along_axis(panel.grid.ids, ends, axis=1), []
    rows = np.flatnonzero((ends >= 0).all(axis=1) & (ids >= 0).all(axis=1))
    rows = rows[rows >= first - 1]
    for pair in np.unique(ids[rows], axis=0):
        own = rows[(ids[rows] == pair).all(axis=1)]
        months, weights = split_strips(contracts_of(panel.rows(0, own[0] + 1), [strip]))
        found.append((own, months, weights[0], locate(panel, months, own[0])))
    width = max((len(months) for _, months, _, _ in found), default=1)
    held = Held([str(strip)], np.full((len(panel), width), -1), np.zeros((len(panel), 1, width)))
    lacking, scored = "ends that are never quoted together", False
    for own, months, weights, located in found:
        # A shorter strip is filled up with its first month, at no weight.
        columns, spare = located.columns[own - own[0]], (0, width - len(months))
        held.columns[own] = columns[:, np.pad(np.arange(len(months)), spare)]
        held.weights[own, 0] = np.pad(weights, spare)
        unquoted = np.isnan(located.quotes[own - own[0]])
        scored |= not unquoted.any(axis=1).all()
        lacking = f"no quote of {months[unquoted.sum(axis=0).argmax()].label}"
    if not scored:
        raise DataError(
            f"{source} holds the strip {strip}, which has {lacking} from "
            f"{date_label(panel.dates[first - 1])} on. A backtest has nothing to score it by."
        )
    return held


def _contract_held(panel: Panel, key: object, first: int, source: str) -> tuple[str, np.ndarray]:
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
    months = np.where(np.less(columns, 0), np.nan, months)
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
