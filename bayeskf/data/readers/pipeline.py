"""The reader's steps in order: a table, its layout, its records, and a panel's parts."""

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.grid import date_label
from bayeskf.data.parts import Parts
from bayeskf.data.readers import collection, paths
from bayeskf.data.readers.contracts.assembly import assemble, spot_prices
from bayeskf.data.readers.request import Request, Source
from bayeskf.data.readers.roles import layouts
from bayeskf.data.readers.roles.records import Block, Layout, Records, read_records
from bayeskf.data.readers.tables import files, sheets
from bayeskf.exceptions import DataError


def read_file(source: Source, request: Request) -> Parts:
    book, member = files.load(source, request), paths.member(source, request)
    table = collection.with_contract(files.main_table(book, request), member, several=False)
    request.log.tally.add(cells=len(table) * len(table.columns))
    found = read_records(layouts.find_layout(table))
    collection.refuse_month_of_data(found, table, [member])
    request, default_unit = files.with_sheets(request, book), table.stated_unit
    del book, table  # the raw cells are most of the memory in use
    return assemble(found, request, default_unit)


def read_files(source: paths.Sources, request: Request) -> Parts:
    return assemble(collection.read_together(paths.members(source, request), request), request)


def read_long_frame(frame: pd.DataFrame, request: Request) -> Parts:
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"Expected a DataFrame, not {type(frame).__name__}. For a file, use read_panel."
        )
    request.log.tally.add(cells=frame.size)
    table = sheets.from_frame(frame, request)
    found = read_records(layouts.find_layout(table, must_be_long=True))
    return assemble(found, request, table.stated_unit)


def read_wide_frame(prices: pd.DataFrame, request: Request) -> Parts:
    if request.maturities is None:
        raise DataError("Give maturities, or let read_panel work them out from the labels.")
    found = _every_column(prices, request)
    request.log.tally.add(cells=len(found.prices))
    return assemble(found, request, "years")


def spot_on(dates: pd.Index, spot: pd.Series | pd.DataFrame) -> np.ndarray:
    """Return the spot price on each of ``dates``."""
    if not isinstance(spot, pd.Series) and not (
        isinstance(spot, pd.DataFrame) and spot.shape[1] == 1
    ):
        raise DataError("The spot prices must be a Series by date, or a panel of one column.")
    found = _every_column(spot, Request())
    ticks = clock.to_ticks(dates)
    rows = np.searchsorted(ticks, found.ticks - 1e-9).clip(max=len(ticks) - 1)
    shared = (abs(ticks[rows] - found.ticks) <= 1e-9) & found.quoted
    if found.dated != clock.is_dated(dates) or not shared.any():
        raise DataError(
            "No spot price falls on a date of the panel, which runs from "
            f"{date_label(dates[0])} to {date_label(dates[-1])}. Index them by those dates."
        )
    return spot_prices(dates, rows[shared], found.prices[shared])


def _every_column(prices: pd.DataFrame | pd.Series, request: Request) -> Records:
    """Read each column as a contract, whatever it is called."""
    try:
        frame = pd.DataFrame(prices)
    except (TypeError, ValueError) as error:
        raise DataError(f"The prices must be a table of dates by contracts ({error}).") from None
    table = sheets.from_frame(frame, request, index=True)
    if frame.index.nlevels > 1:
        raise DataError("The index must be the dates alone. For one row per quote, use from_long.")
    if isinstance(frame.index, pd.RangeIndex) and table.columns[1].spells_dates:
        table = sheets.from_frame(frame, request, index=False)
    labels = table.header[1:]
    if not labels:
        raise DataError("There are dates but no prices.")
    if len(set(labels)) < len(labels) and table.context:
        labels = table.context[0][1:]
    date, *columns = table.columns
    blocks = [Block(date, price, label) for price, label in zip(columns, labels, strict=True)]
    return read_records(Layout(table, blocks))
