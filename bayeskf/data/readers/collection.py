"""Several files as one set of records: one for each contract, day or year."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.grammars import MONTH_NAMES, product_symbol, readings_of
from bayeskf.data.calendars.labels import delivery_months
from bayeskf.data.readers import files, records, sources
from bayeskf.data.readers.cells import Sheet
from bayeskf.data.readers.headers import meaning
from bayeskf.data.readers.paths import Member
from bayeskf.data.readers.records import Records
from bayeskf.data.readers.request import Request, listing, shown
from bayeskf.data.readers.table import Table, date_columns, stack, without_asides
from bayeskf.exceptions import DataError

_CONTRACT = "contract"
_MOST_NOTES = 5


def read_files(members: list[Member], request: Request) -> Records:
    """Read files alike in one go, so that any one can settle the date order and decimal mark."""
    alike: dict[object, list[tuple[Member, Table]]] = defaultdict(list)
    remarks: dict[str, list[str]] = defaultdict(list)
    empty, by_name = [], 0
    for member in members:
        own = replace(request, notes=[])
        with sources.naming(member.name):
            contents = files.load(member.source, own)
            if _is_only_a_header(contents):
                empty.append(member.name)
                continue
            table = sources.main_table(contents, own)
            request.tally.add(cells=len(table) * len(table.header))
            table = without_asides(table, date_columns(table, own), own)
            named = with_contract(table, member, own, several=True)
        by_name += named is not table
        alike[_shape_of(named)].append((member, named))
        for note in own.notes:
            remarks[note].append(member.name)
    if not alike:
        raise DataError("Every file is empty, or has a header and nothing else.")

    count = len(members) - len(empty)
    share = "" if by_name == count else f"{by_name:,} of them "
    how = f", {share}named by contract" if by_name else ""
    request.note(f"{count:,} file{'s' * (count > 1)}{how}")
    if empty:
        request.note(f"skipped as empty: {listing(empty, 3)}")
    for note, names in list(remarks.items())[:_MOST_NOTES]:
        request.note(f"{note} (in {listing(names, 1)})")
    if len(remarks) > _MOST_NOTES:
        request.note(f"{len(remarks) - _MOST_NOTES:,} more such remarks on single files")
    return _together(list(alike.values()), request)


def _is_only_a_header(contents: files.Contents) -> bool:
    """Vendors export such a file for a contract that has not traded yet."""
    if isinstance(contents, Sheet):
        rows = contents.cells[(contents.cells != "").any(axis=1)]
        return len(rows) == 1 and any(meaning(cell).role for cell in rows[0])
    return isinstance(contents, pd.DataFrame) and not len(contents)


def _shape_of(table: Table) -> object:
    # The rows around a header can name contracts only where no column does.
    context = () if table.find("contract", Request()) else tuple(map(tuple, table.context))
    kinds = tuple(str(column.dtype) for column in table.columns)
    return tuple(table.header), context, kinds, table.delimiter, table.from_1904, table.header_width


def _together(groups: list[list[tuple[Member, Table]]], request: Request) -> Records:
    tables = [stack([t for _, t in group], [m.name for m, _ in group]) for group in groups]
    orders = {
        records.date_style(table, date_columns(table, request), request).dayfirst
        for table in tables
    }
    parts = []
    for group, table in zip(groups, tables, strict=True):
        own = request
        if len(orders - {None}) == 1 and request.dayfirst is None and None in orders:
            own = replace(request, dayfirst=(orders - {None}).pop())
        with sources.naming(group[0][0].name if len(group) == 1 else None):
            parts.append(sources.read_records(table, own))
        refuse_month_of_data(parts[-1], [member for member, _ in group])
    for group, part in zip(groups, parts, strict=True):
        if _kind(part) != _kind(parts[0]):
            raise DataError(
                f"{shown(groups[0][0][0].name)} has {_kind(parts[0])}, but "
                f"{shown(group[0][0].name)} has {_kind(part)}. Give files of one kind."
            )
    if len(products := sorted({part.product for part in parts} - {""})) > 1:
        parts = sources.of_one_product(parts, products, request)
    return records.concatenate(parts)


def _kind(part: Records) -> str:
    axis = "dates" if part.dated else "row numbers" if part.counted else "numeric time"
    facts = [axis, "labels" if part.labels else "no labels"]
    if part.maturities is not None:
        facts.append(f"maturities in {part.unit}" if part.unit else "maturities")
    return ", ".join(facts + ["expiries"] * (part.expiries is not None))


def with_contract(table: Table, member: Member, request: Request, *, several: bool) -> Table:
    """Return the table with a column for the contract in its file's name, if it needs one."""
    if not member.contract:
        return table
    coded = member.stated or _is_lettered(member.contract)
    if not sources.lacks_contracts(table, request, coded=coded):
        if member.stated:
            raise DataError(
                "It names its own contracts, or has no one column of prices. Give such files as a "
                'list, or name the prices with columns={"price": ...}.'
            )
        return table
    described = any(table.find(role, request) for role in ("maturity", "expiry"))
    if not several and (described or request.maturities is not None):
        return table
    if not several:
        request.note(f"contract {shown(member.contract)} from the file's name")
        if not coded and readings_of(member.contract).delivery:
            request.doubt("the month in the file's name was taken for that of delivery: check it")
        table = without_asides(table, date_columns(table, request), request)
    labels = pd.Series(np.full(len(table), member.contract, dtype=object), dtype=object)
    return table.with_column(_CONTRACT, labels)


def refuse_month_of_data(found: Records, members: list[Member]) -> None:
    """A file called 2024-03.csv may hold the March contract, or one series during March."""
    if not found.dated:
        return
    positions = {label: k for k, label in enumerate(found.labels)}
    for member in members:
        code = readings_of(member.contract).delivery
        if (
            member.stated
            or not code
            or _is_lettered(member.contract)
            or member.contract not in positions
        ):
            continue
        ticks = found.ticks[found.columns == positions[member.contract]]
        months = np.unique(clock.to_months(ticks[~np.isnan(ticks)]))
        if len(months) == 1 and months[0] == delivery_months([code], np.zeros(1, int), months)[0]:
            raise DataError(
                f"{shown(member.name)} holds dates of the month in its name alone, so that name "
                f'need not be a contract. If it is, pass {{"{member.contract}": path}} in place of '
                "the path; if not, add a contract column."
            )


def _is_lettered(label: str) -> bool:
    """Return whether a month is written as its letter, which only contracts' codes do."""
    words = re.findall("[A-Z]+", label.upper())
    named = any(word in MONTH_NAMES for word in words)
    code = readings_of(label).delivery
    return not named and code is not None and product_symbol("".join(words)) != code.root
