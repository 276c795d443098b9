"""The public way in: `read_panel`."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Literal

from bayeskf.data.calendars.clock import StepRule
from bayeskf.data.panel import Panel
from bayeskf.data.readers import advice, paths, pipeline
from bayeskf.data.readers.request import Request, SideData, Unit, naming


def read_panel(
    path: paths.Sources,
    *,
    dt: StepRule = None,
    maturities: SideData | None = None,
    unit: Unit | None = None,
    expiries: SideData | None = None,
    product: str | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    delivery_months: str | Collection[int] | None = None,
) -> Panel:
    """Read futures prices, long or wide, from text, Excel, Parquet, R, MATLAB or Stata files.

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
        A list is in the order of the file's columns, or of ``columns={"price": [...]}``.
    unit : {"years", "months", "days", "business days"}, optional
        Of the maturities, if neither their header nor the way they fall shows it. It also
        makes labels such as 3, 6 or M3, M6 constant maturities.
    expiries : mapping, sequence, DataFrame, path, sheet name or "approximate", optional
        Last trading days by contract, a plain list, or a table like the prices. For a product
        with a built-in rule none is needed, and a few correct the rule. "approximate" takes the
        15th of the delivery month, or the last quote of a contract that stops before the file does.
    product : str, optional
        The symbol to keep among several, such as "CL", or the one that the labels belong to.
        "month", "quarter", "season" or "year" keeps that kind of contract, as does "TTF:quarter".
    columns : mapping, optional
        Headers by role, such as ``{"price": "Close"}``. The roles are date, contract, price,
        maturity, expiry, product, month and year. In a wide table "price" may list several, and
        "Close.1" is the second column headed "Close".
    sheet : str or int, optional
        The name, or position from 0, of a workbook's sheet or of an object in an R or MATLAB file.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February, if no date in the file shows it.
    decimal : {".", ","}, optional
        The decimal mark, if no number in the file shows it.
    encoding : str, optional
        Of a text file.
    delivery_months : str or list of int, optional
        The months that ranks count, such as "GJMQVZ" or ``[3, 6, 9, 12]``, if they are not all
        that the product lists. "3+GJMQVZ" is three months in a row, and then those.

    Returns
    -------
    Panel

    Raises
    ------
    DataError
        If the input is damaged, ambiguous, contradictory or past the limits.

    Examples
    --------
    >>> panel.to_long().to_csv("prices.csv", index=False)
    >>> bk.read_panel("prices.csv")
    """
    request = Request(
        dt=dt,
        maturities=maturities,
        unit=unit,
        expiries=expiries,
        product=product,
        columns=columns,
        sheet=sheet,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        delivery_months=delivery_months,
    )
    several = paths.is_collection(path)
    source = list(path) if several and isinstance(path, Iterator) else path
    read = partial(pipeline.read_files if several else pipeline.read_file, source)
    call = f"bk.read_panel({advice.literal(source, 'data')}"
    with naming(source):
        return Panel(advice.with_advice(read, request, call, source))
