"""The public way in: `read_panel`."""

import os
from collections.abc import Collection, Mapping
from typing import IO, Any, Literal

import pandas as pd

from bayeskf.data.calendars.clock import StepRule
from bayeskf.data.panel import Panel
from bayeskf.data.readers import files, sources
from bayeskf.data.readers.assembly import assemble
from bayeskf.data.readers.frames import stated_unit
from bayeskf.data.readers.request import Request


def read_panel(
    path: str | os.PathLike[str] | IO[Any] | pd.DataFrame,
    *,
    dt: StepRule = None,
    maturities: Any = None,
    unit: Literal["years", "months", "days", "business days"] | None = None,
    expiries: Any = None,
    product: str | None = None,
    columns: Mapping[str, Any] | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    delivery_months: str | Collection[int] | None = None,
) -> Panel:
    """Read futures prices, long or wide, from CSV, TSV, gzip, xlsx, xls or Parquet.

    Most files need no argument. Where one can be read in two ways, the error names the argument
    that settles it. The panel's repr lists what was chosen or skipped.

    Parameters
    ----------
    path : path, open file or DataFrame
    dt : None, "calendar" or float
        Years between rows. None: weekdays elapsed / 261, or the differences of a numeric time.
        "calendar": days / 365. A number: that constant.
    maturities : sequence, mapping, DataFrame, path or sheet name, optional
        One constant for each contract, or a table of the same shape as a wide table of prices.
    unit : {"years", "months", "days", "business days"}, optional
        Of the maturities, if neither their header nor the way they fall shows it.
    expiries : mapping, sequence, DataFrame, path, sheet name or "approximate", optional
        Last trading days by contract; for ranks a plain list will do. "approximate" takes the 15th
        of the delivery month. Not needed for WTI, Henry Hub gas, heating oil and gasoline.
    product : str, optional
        The symbol to keep among several, such as "CL", or the one that unnamed ranks belong to.
    columns : mapping, optional
        Headers by role, such as ``{"price": "Close"}``. The roles are date, contract, price,
        maturity, expiry, product, month and year. In a wide table "price" may list several.
    sheet : str or int, optional
        The name, or position from 0, of a workbook's sheet.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February, if no date in the file shows it.
    decimal : {".", ","}, optional
        The decimal mark, if no number in the file shows it.
    encoding : str, optional
        Of a text file.

    Returns
    -------
    Panel

    Raises
    ------
    DataError
        If the input is damaged, ambiguous, contradictory or past the limits.
    """
    request = Request(
        dt,
        maturities,
        unit,
        expiries,
        product,
        columns,
        sheet,
        dayfirst,
        decimal,
        encoding,
        delivery_months,
    )
    with sources.naming(path):
        contents = files.load(path, request)
        found = sources.read_records(sources.main_table(contents, request), request)
        request, default_unit = sources.with_sheets(request, contents), stated_unit(contents)
        del contents  # the raw cells are most of the memory in use
        return Panel(assemble(found, request, default_unit))
