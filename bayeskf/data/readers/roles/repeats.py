"""Long tables that stand side by side under the same headers, put one under another."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskf.data.calendars.grammars import may_be_month, readings_of
from bayeskf.data.calendars.labels import parse_codes
from bayeskf.data.readers.tables.headers import meaning
from bayeskf.data.readers.tables.table import Column, Table
from bayeskf.data.wording import quoted, shown
from bayeskf.exceptions import DataError

_OF_CONTRACTS = {"contract", "month", "maturity", "expiry"}


def holds_codes(column: Column) -> bool:
    """Return whether every label is a code. A short number is more likely a price or a volume."""
    numbers = [text for text in column.texts if text.isdecimal()]
    words = [text for text in column.texts if not text.isdecimal()]
    return all(len(x) >= 6 and may_be_month(x) for x in numbers) and all(
        readings_of(x).other or may_be_month(x) for x in words
    )


def stacked(table: Table) -> Table:
    """Return the blocks as one table, so that no price can meet another block's contract."""
    groups = _by_header(table)
    repeated = [same for same in groups if len(same) > 1]
    chosen = table.request.chosen
    told = [column for role in chosen.keys() & _OF_CONTRACTS for column in table.find(role)]
    naming = (x for x in repeated if any(c in told or _names_contracts(table, c) for c in x))
    names = next(naming, None)
    if not names or not all(isinstance(header, str) for header in chosen.values()):
        return table
    count, picked = len(names), [column for role in chosen for column in table.find(role)]
    if later := [k for same in repeated for k, c in enumerate(same) if k and c in picked]:
        return _one_block(table, groups, later[0], picked)
    prices = [same for same in groups if same[0] in table.find("price")]
    if len(repeated) < 2 or (prices and all(len(same) == 1 for same in prices)):
        return table
    for same in repeated:
        if len(same) != count and (same[0].role not in ("", "other") or same[0] in picked):
            raise DataError(
                f"There are {count} columns {shown(names[0].header)} and {len(same)} columns "
                f"{shown(same[0].header)}. Give every block the same columns."
            )
    table.request.note(f"{count} blocks side by side, each with its own {shown(names[0].header)}")
    if uneven := [same[0].header for same in repeated if len(same) != count]:
        table.request.note(f"not used, as some blocks lack them: {quoted(uneven)}")
    for row in table.context:
        if len(titles := set(row) - {""}) == count and not any(parse_codes(titles)):
            table.request.doubt(f"the blocks {quoted(sorted(titles))} were taken for one product")
    whole = [same * (count // len(same)) for same in groups if len(same) in (1, count)]
    columns = [
        replace(same[0], position=k, cells=pd.concat([c.cells for c in same], ignore_index=True))
        for k, same in enumerate(whole)
    ]
    files = None if table.files is None else np.tile(table.files, count)
    rows = np.tile(table.rows, count)
    return replace(table, columns=columns, rows=rows, files=files, context=(), widths=None)


def _by_header(table: Table) -> list[list[Column]]:
    """Return the columns by their header, in which pandas numbers a repeat: Date, Date.1."""
    groups: dict[object, list[Column]] = defaultdict(list)
    for column in table.columns:
        header = column.header.casefold()
        first = re.sub(r"\.[0-9]+$", "", header)
        if header or not column.is_blank:
            groups[first if first in groups else header or column.position].append(column)
    return list(groups.values())


def _names_contracts(table: Table, column: Column) -> bool:
    if column.is_blank:
        return False
    if column.role in ("maturity", "expiry"):
        # In a wide table these are fields, under a row that names each contract.
        return not table.context
    unknown = not column.role and holds_codes(column) and not column.spells_dates
    return unknown or column.role in _OF_CONTRACTS


def _one_block(table: Table, groups: list[list[Column]], k: int, picked: list[Column]) -> Table:
    """Return the block whose column the caller named, such as "Settle.1"."""
    kept = []
    for same in groups:
        named = [column for column in same if column in picked]
        kept += [(x, same[0]) for x in named or (same[k : k + 1] if len(same) > 1 else same)]
    columns = [
        Column(j, table.name(column), column.cells, meaning(first.header), column.in_file)
        for j, (column, first) in enumerate(kept)
    ]
    table.request.note(f"only block {k + 1} of those side by side")
    return replace(table, columns=columns, context=(), widths=None)
