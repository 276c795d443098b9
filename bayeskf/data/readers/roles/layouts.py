"""Which columns of a table hold what. Every layout comes down to a list of blocks.

A long table is one block, whose labels are in a column. A table of pairs has several such blocks.
A wide table has one block for each contract, whose label is in the header.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from bayeskf.data.calendars.grammars import is_symbol, may_be_month, product_symbol
from bayeskf.data.calendars.labels import parse_codes
from bayeskf.data.readers.roles import wide
from bayeskf.data.readers.roles.records import Block, Layout, tenors_in
from bayeskf.data.readers.roles.repeats import holds_codes, stacked
from bayeskf.data.readers.tables.cells import as_text, is_missing
from bayeskf.data.readers.tables.headers import meaning, words_of
from bayeskf.data.readers.tables.numbers import looks_like_number
from bayeskf.data.readers.tables.sheets import without_asides
from bayeskf.data.readers.tables.table import Column, Table
from bayeskf.data.refusal import Refusal, each, several_products
from bayeskf.data.wording import quoted, shown
from bayeskf.exceptions import DataError

_CONTRACT_WORDS = {"contract", "symbol", "ticker"}
_NEARLY = 0.05  # of a last trade, within which the settlement mostly lies


def find_layout(table: Table, *, must_be_long: bool = False) -> Layout:
    """Return the rows that are data of the product asked for, and their blocks."""
    table = without_asides(table)
    if (long := stacked(table)) is not table:
        table = without_asides(long)
    if len(table.dates) == 1 and (pairs := _find_pairs(table)):
        return _paired(one_product(table), pairs)
    if must_be_long or _is_long(table):
        return _long(table)
    request = table.request
    undated = not table.dates and not isinstance(request.dt, Real)
    if undated and (refusal := _lacking(table, "date")).remedies:
        raise refusal
    blocks = wide.find_blocks(table)
    described = request.maturities is not None or any(b.maturity or b.expiry for b in blocks)
    if table.dates and not described and not _name_contracts(blocks):
        single = table.has("price") and not request.has_expiry_table
        if single or _repeats_dates(table):
            raise _no_contracts(table)
    return Layout(table, blocks)


def lacks_contracts(table: Table, *, coded: bool) -> bool:
    """Return whether a table is one series of prices that does not say of which contract.

    If the file's name is surely a code, a plain "month" and "year" are those of the trade date.
    """
    chosen = table.request.chosen
    if "contract" in chosen or _find_pairs(table):
        return False
    table = by_contents(stacked(replace(table, request=table.request.aside())))
    if columns := contract_columns(table):
        plain = columns[0].role == "month" and columns[0].meaning.tier > 0
        return coded and plain and "month" not in chosen and not table.has("contract")
    if _is_long(table):
        return True
    # Several quotes a day, told apart by another column, are of several contracts.
    if _repeats_dates(table) and _lacking(table, "contract", "expiry").remedies:
        return False
    return len(table.dates) == 1 and not _name_contracts(wide.find_blocks(table))


def _name_contracts(blocks: list[Block]) -> bool:
    labels = [block.label for block in blocks]
    return any(label[:1].isdigit() for label in labels) or any(parse_codes(labels))


def _is_long(table: Table) -> bool:
    described = table.has("maturity", "expiry", "month")
    return table.has("contract") or (described and len(table.find("price")) == 1)


def _long(table: Table) -> Layout:
    date = table.dates[0] if len(table.dates) == 1 else table.one("date")
    if date is None:
        raise _lacking(table, "date")
    price = table.one("price")
    if price is None:
        raise _lacking(table, "price")
    _refuse_last_trades(table, price)
    table = one_product(by_contents(table))
    maturity, expiry = _maturity_and_expiry(table)
    contracts = contract_columns(table)
    if not (contracts or maturity or expiry) and table.request.maturities is None:
        raise _no_contracts(table)
    date, price = table.columns[date.position], table.columns[price.position]
    unit = maturity.meaning.unit if maturity else None
    blocks = [Block(date, price, "", contracts, maturity, expiry, unit)]
    if unused := _unused(table, blocks):
        table.request.note(f"prices from {shown(price.header)}{unused}")
    return Layout(table, blocks, long=True)


def _refuse_last_trades(table: Table, price: Column) -> None:
    """Ask, if the price is zero on days with no trade and a column much like it goes on."""
    if "price" in table.request.chosen or not price.meaning.tier:
        return
    if not any(re.fullmatch("0([.,]0*)?", as_text(value)) for value in price.distinct[1]):
        return
    rivals = []
    for column in table.columns:
        if column.header and not column.role and column.sample and _LOOKS["price"](column):
            with suppress(DataError):
                last, other = table.numbers([price, column])
                alike = abs(other - last) < _NEARLY * abs(last)
                if (other[last == 0] > 0).any() and 2 * alike.sum() >= (abs(last) > 0).sum():
                    rivals.append(column)
    if rivals:
        raise Refusal(
            f"{shown(price.header)} is 0 on days when {quoted(c.header for c in rivals)} has a "
            'price, which may be the settlement. Choose with columns={"price": ...}.',
            each("columns", ({"price": table.name(column)} for column in (*rivals, price))),
        )


def _paired(table: Table, pairs: list[tuple[int, int]]) -> Layout:
    columns = table.columns
    blocks = [Block(table.dates[0], columns[k], contracts=(columns[j],)) for k, j in pairs]
    prices, unused = quoted(block.price.header for block in blocks), _unused(table, blocks)
    table.request.note(f"prices from {prices}, each with its own contract{unused}")
    return Layout(table, blocks, long=True)


def _unused(table: Table, blocks: list[Block]) -> str:
    """Check that every row reaches the blocks' columns, and return a clause naming the others."""
    used = {column for block in blocks for column in block.columns}
    in_file = [column for column in table.columns if column.in_file]
    named = max(c.position for c in in_file if c.header or c in used) + 1
    if table.widths is not None:
        short = table.widths <= max(c.position for c in used if c.in_file)
        if short.any():
            raise DataError(
                f"There are {table.widths[short][0]} fields in {table.row_name(short.argmax())} "
                f"and {named} in the header. Complete or remove the row."
            )
    for column in in_file[named:]:
        wide.skip_unnamed(table, column, aside=True)
    others = [c.header for c in table.columns if c.header and c not in used]
    return f"; not used: {quoted(others, 5)}" if others else ""


def _find_pairs(table: Table) -> list[tuple[int, int]]:
    """Return the positions of CARRY and CARRY_CONTRACT, or of settle_1 and contract_1."""
    prices, contracts = (
        [column.position for column in table.find(role)] if role in table.request.chosen else []
        for role in ("price", "contract")
    )
    if len(contracts) > 1 and prices:
        if len(prices) != len(contracts):
            raise DataError("columns= must list one contract column for each price column.")
        return list(zip(prices, contracts, strict=True))
    if (prices and contracts) or table.has("maturity", "expiry"):
        return []
    words = [set(words_of(header)) for header in table.header]
    pairs = []
    for column, own in zip(table.columns, words, strict=True):
        stem = own - _CONTRACT_WORDS
        if stem and stem != own and column.texts and all(map(may_be_month, column.texts)):
            rests = {k: " ".join(other - stem) for k, other in enumerate(words) if stem <= other}
            tiers = {
                k: meaning(rest).tier
                for k, rest in rests.items()
                if (not rest or meaning(rest).role == "price") and (k in prices or not prices)
            }
            pairs += [(k, column.position) for k in tiers if tiers[k] == min(tiers.values())]
    # Beside a plain contract column, a pair is a side remark such as "next contract".
    paired = {contract for _, contract in pairs}
    return pairs if all(column.position in paired for column in table.find("contract")) else []


def by_contents(table: Table) -> Table:
    """Give another role where a header misleads: a "symbol" of CL, or a "maturity" of Mar-24."""
    chosen = [column for role in table.request.chosen for column in table.find(role)]
    free = [column for column in table.columns if column not in chosen]
    rivals = sum(column.role in ("contract", "month") for column in free) > 1
    columns = list(table.columns)
    for column in free:
        if column.role in ("maturity", "expiry") and column.sample and not column.spells_dates:
            if all(code.month for code in parse_codes(column.texts)):
                columns[column.position] = replace(column, meaning=meaning("delivery month"))
        elif column.role == "contract" and _names_products(table, column, rivals):
            columns[column.position] = replace(column, meaning=meaning("product"))
    return replace(table, columns=columns)


def _names_products(table: Table, column: Column, rivals: bool) -> bool:
    if column.is_blank or table.has("product") or any(parse_codes(column.texts)):
        return False
    names = [as_text(value) for value in column.distinct[1] if not is_missing(value)]
    short = all(re.fullmatch("[A-Za-z0-9]{1,4}", name) for name in names)
    if column.meaning.tier and (all(map(is_symbol, names)) or (short and rivals)):
        return True
    # A name that mostly has several expiries on one date is no contract.
    ends = table.find("expiry") or table.find("maturity")
    if not ends or not table.dates:
        return False
    rows = pd.DataFrame(dict(enumerate(c.distinct[0] for c in (table.dates[0], column, ends[0]))))
    return bool((rows.groupby([0, 1])[2].transform("nunique") > 1).mean() > 0.5)


def one_product(table: Table) -> Table:
    """Return the rows of the product asked for, if a column tells products apart."""
    if not (found := table.find("product")):
        return table
    wanted = table.request.symbol or table.request.period.upper()
    spelled = {c: [product_symbol(as_text(value)) for value in c.distinct[1]] for c in found}
    column = next((c for c in found if wanted and wanted in spelled[c]), found[0])
    symbols, products = spelled[column], sorted(set(spelled[column]) - {""})
    if wanted in products:
        keep = np.isin(symbols, [wanted, ""])[column.distinct[0]]
        if not keep.all():
            table.request.note(f"{wanted} only: {(~keep).sum():,} rows are of other products")
        return replace(table.take(keep), product=wanted)
    if len(products) > 1:
        raise several_products(table.request.symbol, products)
    symbol = products and re.fullmatch("[A-Z0-9]{1,4}", products[0])
    return replace(table, product=products[0] if symbol else "")


def contract_columns(table: Table) -> tuple[Column, ...]:
    """Return the column that names contracts, or the month and year columns that do."""
    month, year = table.one("month"), table.one("year")
    # A plain "month" and "year" beside a contract may be those of the trade date.
    if (
        month
        and "contract" not in table.request.chosen
        and (not table.has("contract") or (year and month.meaning.tier == 0))
    ):
        return (month, year) if year else (month,)
    contract = table.one("contract")
    return (contract,) if contract else ()


def _maturity_and_expiry(table: Table) -> tuple[Column | None, Column | None]:
    """Return at most one of the two columns, going by what they hold and not only their names."""
    request = table.request
    if request.maturities is not None or request.expiries is not None:
        return None, None
    roles = [role for role in ("maturity", "expiry") if role in request.chosen]
    found = [table.one(role) for role in roles or ("maturity", "expiry")]
    columns = [column for column in found if column and not column.is_blank]
    for column in reversed(columns):
        # Anything but a date among maturities is a faulty maturity, and will be reported as one.
        serial = column.holds_serials and not column.meaning.unit and tenors_in(column) is None
        if column.spells_dates or serial:
            return None, column
    return (columns[0] if columns else None), None


# What a column of each role looks like, for one whose header is unknown.
_LOOKS: dict[str, Callable[[Column], bool]] = {
    "date": lambda c: c.spells_dates,
    "expiry": lambda c: c.spells_dates and not holds_codes(c),
    "contract": holds_codes,
    "price": lambda c: all(map(looks_like_number, c.sample)) and not holds_codes(c),
}


def _lacking(table: Table, *roles: str) -> Refusal:
    """Say that no column has one of these roles, and offer those that look the part."""
    taken = [*table.dates, *table.find("price")]
    free = [c for c in table.columns if c.header and c.sample and not c.role and c not in taken]
    fitting = [{role: table.name(c)} for role in reversed(roles) for c in free if _LOOKS[role](c)]
    headers = quoted((column.header for column in table.columns if column.in_file), 30)
    ways = " or ".join(f'columns={{"{role}": ...}}' for role in roles)
    cause = f"No {' or '.join(roles)} column was found among {headers}. Name it with {ways}."
    if roles == ("date",) and not fitting:
        cause += ' Add a column "date" if there is none, even for prices of only one day.'
    return Refusal(cause, each("columns", fitting))


def _repeats_dates(table: Table) -> bool:
    """Return whether dates recur as they do with one row for each quote."""
    return len(table.dates) == 1 and len(table.dates[0].distinct[1]) <= 0.7 * len(table)


def _no_contracts(table: Table) -> Refusal:
    """Explain a table that has prices, but nothing known to say of which contract."""
    if table.request.expiries is not None and table.has("maturity", "expiry"):
        return Refusal(
            "No column names the contracts that expiries= would date, but the table has maturities "
            "or expiries of its own. Leave expiries= out.",
            [{"expiries": None}],
        )
    refusal = _lacking(table, "contract", "expiry")
    if refusal.remedies or _repeats_dates(table):
        return refusal
    return Refusal(
        f"No column among {quoted(table.header, 30)} names the contract, and no file name does. "
        'Name the file after it, as in CLK2024.csv, or pass {"CLK2024": path} in place of the '
        "path. If the maturity is constant, pass maturities=."
    )
