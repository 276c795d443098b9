"""Panels and spot series from DataFrames, by the same rules as from files."""

from typing import Any

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.grid import date_label
from bayeskf.data.parts import Parts
from bayeskf.data.readers import advice, records, sources, wide
from bayeskf.data.readers.assembly import assemble, spot_prices
from bayeskf.data.readers.records import Records
from bayeskf.data.readers.request import Request, frame_options
from bayeskf.data.readers.table import from_frame
from bayeskf.exceptions import DataError


def stated_unit(frame: object) -> str | None:
    """Return "years" for a frame from ``Panel.to_long``, unless it was converted since."""
    if not isinstance(frame, pd.DataFrame) or "longest_maturity" not in frame.attrs:
        return None
    column = frame.get("maturity")
    numeric = isinstance(column, pd.Series) and column.dtype.kind == "f"
    return "years" if numeric and not (column > frame.attrs["longest_maturity"]).any() else None


def read_long_frame(frame: pd.DataFrame, dt: clock.StepRule, options: dict[str, Any]) -> Parts:
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"Expected a DataFrame, not {type(frame).__name__}. For a file, use read_panel."
        )

    def read(request: Request) -> Parts:
        request.tally.add(cells=frame.size)
        found = sources.read_records(from_frame(frame), request, must_be_long=True)
        return assemble(found, request, stated_unit(frame))

    return advice.with_advice(read, frame_options(dt, None, options), "bk.Panel.from_long(frame")


def read_wide_frame(
    prices: Any, maturities: Any, dt: clock.StepRule, options: dict[str, Any]
) -> Parts:
    def read(request: Request) -> Parts:
        if request.maturities is None:
            raise DataError("Give maturities, or let read_panel work them out from the labels.")
        found = _every_column(prices, request)
        request.tally.add(cells=len(found.prices))
        return assemble(found, request, "years")

    options = frame_options(dt, maturities, options)
    return advice.with_advice(read, options, "bk.Panel.from_wide(prices")


def spot_on(dates: pd.Index, spot: Any) -> np.ndarray:
    """Return the spot price on each of ``dates``."""
    if not isinstance(spot, pd.Series) and not (
        isinstance(spot, pd.DataFrame) and spot.shape[1] == 1
    ):
        raise DataError("The spot prices must be a Series by date, or a panel of one column.")
    found = _every_column(spot, Request())
    ticks = clock.to_ticks(dates)
    rows = np.searchsorted(ticks, found.ticks - 1e-9).clip(max=len(ticks) - 1)
    shared = (abs(ticks[rows] - found.ticks) <= 1e-9) & ~np.isnan(found.prices)
    if found.dated != clock.is_dated(dates) or not shared.any():
        raise DataError(
            "No spot price falls on a date of the panel, which runs from "
            f"{date_label(dates[0])} to {date_label(dates[-1])}. Index them by those dates."
        )
    return spot_prices(dates, rows[shared], found.prices[shared])


def _every_column(prices: Any, request: Request) -> Records:
    """Read each column as a contract, whatever it is called."""
    try:
        frame = pd.DataFrame(prices)
    except (TypeError, ValueError) as error:
        raise DataError(f"The prices must be a table of dates by contracts ({error}).") from None
    table = from_frame(frame, index=True)
    if frame.index.nlevels > 1:
        raise DataError("The index must be the dates alone. For one row per quote, use from_long.")
    if isinstance(frame.index, pd.RangeIndex) and records.spells_dates(table.columns[1]):
        table = from_frame(frame, index=False)
    labels = table.header[1:]
    if not labels:
        raise DataError("There are dates but no prices.")
    if len(set(labels)) < len(labels) and table.context:
        labels = table.context[0][1:]
    return wide.read_wide(table, [wide.Series(t, 0, k) for k, t in enumerate(labels, 1)], request)
