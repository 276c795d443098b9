"""Several files as one set of records, and files that are named after their contracts."""

from collections import defaultdict
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.grammars import product_symbol, readings_of
from bayeskf.data.calendars.labels import delivery_month, parse_codes
from bayeskf.data.readers.names import products_in
from bayeskf.data.readers.paths import Member
from bayeskf.data.readers.request import Request, naming
from bayeskf.data.readers.roles import layouts
from bayeskf.data.readers.roles.records import Records, concatenate, read_records, with_labels_once
from bayeskf.data.readers.tables import files
from bayeskf.data.readers.tables.cells import Empty
from bayeskf.data.readers.tables.headers import meaning
from bayeskf.data.readers.tables.sheets import without_asides
from bayeskf.data.readers.tables.table import Column, Table
from bayeskf.data.refusal import Refusal, several_products
from bayeskf.data.wording import counted, quoted, shown
from bayeskf.exceptions import DataError

_MOST_NOTES = 5

Group = list[tuple[Member, Table]]  # files whose tables are laid out alike


def read_together(members: list[Member], request: Request) -> Records:
    """Read files alike in one go, so that any one can settle the date order and decimal mark."""
    groups = _alike(members, request)
    tables = [_stacked(group, request) for group in groups]
    orders = {table.dayfirst(table.dates) for table in tables}
    if None in orders and len(orders) == 2:
        settled = replace(request, dayfirst=True in orders)
        tables = [replace(table, request=settled) for table in tables]
    parts: list[Records] = []
    for group, table in zip(groups, tables, strict=True):
        first = group[0][0].name
        with naming(first if len(group) == 1 else None):
            parts.append(read_records(layouts.find_layout(table)))
        refuse_month_of_data(parts[-1], table, [member for member, _ in group])
        if _kind(parts[-1]) != _kind(parts[0]):
            raise DataError(
                f"{shown(groups[0][0][0].name)} has {_kind(parts[0])}, but {shown(first)} has "
                f"{_kind(parts[-1])}. Give files of one kind."
            )
    names = [part.product or _named_product(x) for part, x in zip(parts, tables, strict=True)]
    parts = list(compress(parts, _of_one_product(names, request)))
    return parts[0] if len(parts) == 1 else with_labels_once(concatenate(parts))


def _named_product(table: Table) -> str:
    """Return the product that a column spells out, if it is no symbol."""
    texts = (text for column in table.find("product")[:1] for text in column.texts)
    return table.request.symbol if len(names := set(texts)) > 1 else product_symbol("".join(names))


def _of_one_product(names: list[str], request: Request) -> list[bool]:
    """Return which to keep of some files' products, where an empty name fits any."""
    products, wanted = sorted(set(names) - {""}), request.symbol
    if len(products) < 2:
        return [True] * len(names)
    if wanted not in products:
        raise several_products(wanted, products)
    request.note(f"{wanted} only; not used: {quoted(p for p in products if p != wanted)}")
    return [name in ("", wanted) for name in names]


def _by_file_names(read: Group, request: Request) -> Group:
    """Keep one product's files, where their names tell products apart and their codes do not."""
    named = [k for k, (x, table) in enumerate(read) if not (table.columns[-1].in_file or x.stated)]
    contracts = [read[k][0].contract for k in named]
    products = products_in([read[k][0].name for k in named], contracts)
    if products == [code.root for code in parse_codes(contracts)]:
        return read
    names = dict(zip(named, products, strict=True))
    try:
        keep = _of_one_product([names.get(k, "") for k in range(len(read))], request)
    except Refusal as refusal:
        merge = "If the files are of one product, pass {contract: path} in place of their paths."
        raise Refusal(f"{refusal.cause} {merge}", refusal.remedies) from None
    return list(compress(read, keep))


def _alike(members: list[Member], request: Request) -> list[Group]:
    """Return the files' tables in groups, having noted what was done to which file."""
    groups: dict[object, Group] = defaultdict(list)
    remarks: dict[str, list[str]] = defaultdict(list)
    empty, read = [], []
    for member in members:
        own = request.aside()
        with naming(member.name):
            try:
                table = files.main_table(files.load(member.source, own), own)
            except Empty:
                empty.append(member.name)
                continue
            request.log.tally.add(cells=len(table) * len(table.columns))
            table = with_contract(without_asides(table), member, several=True)
        read.append((member, table))
        for note in own.log.notes:
            remarks[note].append(member.name)
    if not read:
        raise DataError("Every file is empty, or has a header and nothing else.")
    read = _by_file_names(read, request)
    for member, table in read:
        groups[_shape_of(table)].append((member, table))

    count, by_name = len(read), sum(not table.columns[-1].in_file for _, table in read)
    share = "" if by_name == count else f"{by_name:,} of them "
    request.note(counted(count, "file") + (f", {share}named by contract" if by_name else ""))
    if empty:
        request.note(f"skipped as empty: {quoted(empty, 3)}")
    for note, names in list(remarks.items())[:_MOST_NOTES]:
        request.note(f"{note} (in {quoted(names, 1)})")
    if len(remarks) > _MOST_NOTES:
        request.note(f"{len(remarks) - _MOST_NOTES:,} more such remarks on single files")
    return list(groups.values())


def _shape_of(table: Table) -> object:
    # The rows around a header can name contracts only where no column does.
    named = any(column.role == "contract" for column in table.columns)
    context = () if named else tuple(map(tuple, table.context))
    columns = tuple((column.header, str(column.cells.dtype)) for column in table.columns)
    return columns, context, table.delimiter, table.from_1904, table.header_width


def _stacked(group: Group, request: Request) -> Table:
    """Return the tables as one, whose rows remember their files."""
    tables = [table for _, table in group]
    if len(tables) == 1:
        return replace(tables[0], request=request)
    columns = [
        replace(same[0], cells=pd.concat([column.cells for column in same], ignore_index=True))
        for same in zip(*(table.columns for table in tables), strict=True)
    ]
    widths = [table.widths for table in tables if table.widths is not None]
    names = np.array([member.name for member, _ in group], dtype=object)
    return replace(
        tables[0],
        request=request,
        columns=columns,
        rows=np.concatenate([table.rows for table in tables]),
        widths=np.concatenate(widths) if widths else None,
        files=np.repeat(names, list(map(len, tables))),
    )


def _kind(part: Records) -> str:
    facts = [part.time, "labels" if part.labels else "no labels"]
    if part.maturities is not None:
        facts.append(f"maturities in {part.unit}" if part.unit else "maturities")
    return ", ".join(facts + ["expiries"] * (part.expiries is not None))


def with_contract(table: Table, member: Member, *, several: bool) -> Table:
    """Return the table with a column for the contract in its file's name, if it needs one."""
    if not member.contract:
        return table
    request, month = table.request, readings_of(member.contract).delivery
    coded = member.stated or bool(month and month.lettered)
    if not layouts.lacks_contracts(table, coded=coded):
        if member.stated:
            raise DataError(
                "It names its own contracts, or has no one column of prices. Give such files as a "
                'list, or name the prices with columns={"price": ...}.'
            )
        return table
    if not several:
        if table.has("maturity", "expiry") or request.maturities is not None:
            return table
        request.note(f"contract {shown(member.contract)} from the file's name")
        if month and not coded:
            request.doubt("the month in the file's name was taken for that of delivery: check it")
        table = without_asides(table)
    labels = pd.Series(np.full(len(table), member.contract, dtype=object), dtype=object)
    added = Column(len(table.columns), "contract", labels, meaning("contract"), in_file=False)
    return replace(table, columns=[*table.columns, added], context=())


def refuse_month_of_data(found: Records, table: Table, members: list[Member]) -> None:
    """A file called 2024-03.csv may hold the March contract, or one series during March."""
    if not found.dated or table.columns[-1].in_file:
        return
    for member in members:
        label, code = member.contract, readings_of(member.contract).delivery
        if not code or member.stated or code.lettered or label not in found.labels:
            continue
        ticks = found.ticks[found.columns == found.labels.index(label)]
        months = np.unique(clock.to_months(ticks[~np.isnan(ticks)]))
        if len(months) == 1 and months[0] == delivery_month(code, months[0]):
            raise DataError(
                f"{shown(member.name)} holds dates of the month in its name alone, so that name "
                f'need not be a contract. If it is, pass {{"{label}": path}} in place of the path; '
                "if not, add a contract column."
            )
