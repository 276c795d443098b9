"""Tables in which each column of prices has a column that names its contract."""

import re

from bayeskf.data.readers import long, records
from bayeskf.data.readers.cells import as_text
from bayeskf.data.readers.headers import meaning
from bayeskf.data.readers.records import Records
from bayeskf.data.readers.request import Request, listing
from bayeskf.data.readers.table import Table
from bayeskf.exceptions import DataError

_CONTRACT_WORDS = {"contract", "symbol", "ticker"}

Pair = tuple[int, int]  # the columns of a price and of its contract


def find_pairs(table: Table, request: Request) -> list[Pair]:
    """Return columns such as CARRY with CARRY_CONTRACT, or settle_1 with contract_1."""
    chosen = request.columns or {}
    prices, contracts = (
        table.find(r, request) if r in chosen else [] for r in ("price", "contract")
    )
    if len(contracts) > 1 and prices:
        if len(prices) != len(contracts):
            raise DataError("columns= must list one contract column for each price column.")
        return list(zip(prices, contracts, strict=True))
    if (prices and contracts) or any(table.find(role, request) for role in ("maturity", "expiry")):
        return []
    words = [_words(header) for header in table.header]
    pairs = []
    for contract, own in enumerate(words):
        if (
            own & _CONTRACT_WORDS
            and (stem := own - _CONTRACT_WORDS)
            and _names_months(table, contract)
        ):
            rests = {k: " ".join(other - stem) for k, other in enumerate(words) if stem <= other}
            fitting = [k for k, rest in rests.items() if not rest or meaning(rest).role == "price"]
            fitting = [k for k in fitting if k in prices or not prices]
            best = min((meaning(rests[k]).tier for k in fitting), default=0)
            pairs += [(k, contract) for k in fitting if meaning(rests[k]).tier == best]
    named = {contract for _, contract in pairs}
    # Beside a plain contract column, a pair is a side remark such as "next contract".
    return pairs if set(table.find("contract", request)) <= named else []


def _words(header: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).casefold()
    return set(re.findall(r"[^\W\d_]+|\d+", spaced))


def _names_months(table: Table, column: int) -> bool:
    labels = [as_text(value) for value in records.first_values(table.columns[column])]
    return bool(labels) and all(records.may_be_month(label) for label in labels)


def read_pairs(table: Table, date: int, pairs: list[Pair], request: Request) -> Records:
    table, product = long.one_product(table, request)
    used = [date, *(column for pair in pairs for column in pair)]
    long.check_row_lengths(table, used, request)
    note = f"prices from {listing(table.header[k] for k, _ in pairs)}, each with its own contract"
    unused = [header for k, header in enumerate(table.header) if header and k not in used]
    request.note(f"{note}; not used: {listing(unused, 5)}" if unused else note)

    style = records.date_style(table, [date], request)
    ticks, dated, counted = records.read_axis(table, date, style, request)
    parts = []
    values = records.read_columns(table, [price for price, _ in pairs], request)
    for (_, contract), prices in zip(pairs, values, strict=True):
        records.refuse_undated(table, date, ticks, prices)
        columns, labels = long.read_labels(table, [contract])
        found = Records(dated, ticks, labels, columns, prices, product=product, counted=counted)
        parts.append(long.only_labelled(found, table, contract))
    return records.concatenate(parts)
