"""The public way in: `read_panel`."""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import IO, Any, Literal, TypeAlias

import pandas as pd

from bayeskf.data.calendars.clock import StepRule
from bayeskf.data.panel import Panel
from bayeskf.data.parts import Parts
from bayeskf.data.readers import advice, collection, files, paths, sources
from bayeskf.data.readers.assembly import assemble
from bayeskf.data.readers.frames import stated_unit
from bayeskf.data.readers.request import Request

Source: TypeAlias = str | os.PathLike[str] | IO[Any] | pd.DataFrame


def read_panel(
    path: Source | Iterable[Source] | Mapping[str, Source],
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

    Most files need no argument. Where one can be read in two ways, the error shows the calls
    that settle it. The panel's repr lists what was chosen or skipped, and what looks odd.

    Parameters
    ----------
    path : path, open file or DataFrame, or several
        Several are a folder, a pattern such as ``"data/CL*.csv"``, a list, or a mapping from
        contracts to files. A file with no contract column is named after its contract.
    dt : None, "calendar" or float
        Years between rows. None: weekdays elapsed / 261, or the differences of a numeric time.
        "calendar": days / 365. A number: that constant.
    maturities : sequence, mapping, DataFrame, path or sheet name, optional
        One constant for each contract, or a table of the same shape as a wide table of prices.
    unit : {"years", "months", "days", "business days"}, optional
        Of the maturities, if neither their header nor the way they fall shows it.
    expiries : mapping, sequence, DataFrame, path, sheet name or "approximate", optional
        Last trading days by contract, a plain list, or a table like the prices. For a product
        with a built-in rule none is needed, and a few correct the rule. "approximate" takes the
        15th of the delivery month, or the last quote of a contract that stops before the file does.
    product : str, optional
        The symbol to keep among several, such as "CL", or the one that the labels belong to.
    columns : mapping, optional
        Headers by role, such as ``{"price": "Close"}``. The roles are date, contract, price,
        maturity, expiry, product, month and year. In a wide table "price" may list several, and
        "Close.1" is the second column headed "Close".
    sheet : str or int, optional
        The name, or position from 0, of a workbook's sheet.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February, if no date in the file shows it.
    decimal : {".", ","}, optional
        The decimal mark, if no number in the file shows it.
    encoding : str, optional
        Of a text file.
    delivery_months : str or list of int, optional
        The months that ranks count, such as "GJMQVZ" or ``[3, 6, 9, 12]``, if they are not all
        that the product lists.

    Returns
    -------
    Panel

    Raises
    ------
    DataError
        If the input is damaged, ambiguous, contradictory or past the limits.
    """
    options = {
        "dt": dt,
        "maturities": maturities,
        "unit": unit,
        "expiries": expiries,
        "product": product,
        "columns": columns,
        "sheet": sheet,
        "dayfirst": dayfirst,
        "decimal": decimal,
        "encoding": encoding,
        "delivery_months": delivery_months,
    }
    source = list(path) if isinstance(path, Iterator) and paths.is_collection(path) else path
    read = _read_several if paths.is_collection(source) else _read_one
    call = f"bk.read_panel({advice.literal(source, 'data')}"
    with sources.naming(source):
        parts = advice.with_advice(
            lambda request: read(source, request),
            options,
            call,
            repeatable=not advice.is_stream(source),
        )
    return Panel(parts)


def _read_one(source: Any, request: Request) -> Parts:
    contents, member = files.load(source, request), paths.member(source, request)
    table = sources.main_table(contents, request)
    request.tally.add(cells=len(table) * len(table.header))
    named = collection.with_contract(table, member, request, several=False)
    found = sources.read_records(named, request)
    if named is not table:
        collection.refuse_month_of_data(found, [member])
    request, default_unit = sources.with_sheets(request, contents), stated_unit(contents)
    del contents, table, named  # the raw cells are most of the memory in use
    return assemble(found, request, default_unit)


def _read_several(source: Any, request: Request) -> Parts:
    return assemble(collection.read_files(paths.members(source, request), request), request)
