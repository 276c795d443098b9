"""The commands ``inspect`` and ``datasets``, which load no model and so no PyMC."""

import sys
from argparse import Namespace
from typing import TYPE_CHECKING

import bayeskf as bk
from bayeskf.cli.inputs import chosen_panel
from bayeskf.cli.output import check_writable, write_table

if TYPE_CHECKING:
    import pandas as pd

_MOST_DATES, _MOST_CONTRACTS = 6, 8


def inspect(arguments: Namespace) -> None:
    """Print the panel's summary, and the corners of its prices, maturities and expiries."""
    panel = chosen_panel(arguments)
    tables = {"Prices": panel.prices, "Maturities, in years": panel.maturities.round(4)}
    if panel.dates.dtype.kind == "M":
        tables["Expiries"] = panel.expiries.apply(lambda days: days.dt.strftime("%Y-%m-%d"))
    text = "\n\n".join([repr(panel), *(f"{name}\n{_corners(x)}" for name, x in tables.items())])
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


def datasets(arguments: Namespace) -> None:
    """List the real data sets. Only the CSV has every column."""
    check_writable(arguments.output)
    table = bk.list_datasets().reset_index()
    if arguments.output is None:
        table = table.drop(columns=["unit", "inventory", "authors"])
        table["source"] = table["source"].str.removeprefix("R package ")
    write_table(table, arguments.output)


def _corners(table: "pd.DataFrame") -> str:
    return table.to_string(
        max_rows=_MOST_DATES, max_cols=_MOST_CONTRACTS, na_rep="-", index_names=False
    )
