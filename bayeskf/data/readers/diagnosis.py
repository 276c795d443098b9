"""Why a table has no layout that can be read, and which of its columns might give it one."""

from bayeskf.data.calendars.grammars import Code, readings_of
from bayeskf.data.readers import records
from bayeskf.data.readers.cells import as_text, distinct
from bayeskf.data.readers.headers import meaning
from bayeskf.data.readers.numbers import looks_like_number
from bayeskf.data.readers.request import Request, listing
from bayeskf.data.readers.table import Table
from bayeskf.data.refusal import Refusal, Remedy


def _free_columns(table: Table, taken: list[int]) -> list[int]:
    """Return the named columns whose header gives them no role."""
    names = enumerate(table.header)
    return [k for k, name in names if name and k not in taken and not meaning(name).role]


def _as_role(table: Table, role: str, columns: list[int]) -> list[Remedy]:
    return [{"columns": {role: table.name(column)}} for column in columns]


def _holds_numbers(table: Table, column: int) -> bool:
    values = records.first_values(table.columns[column])
    return (
        bool(values) and all(map(looks_like_number, values)) and not _names_contracts(table, column)
    )


def _names_contracts(table: Table, column: int) -> bool:
    labels = [as_text(value) for value in records.first_values(table.columns[column])]

    def is_code(label: str) -> bool:
        other = readings_of(label).other
        lettered = other != Code() and not label.isdecimal()
        return lettered or (
            records.may_be_month(label) and not (label.isdecimal() and len(label) < 6)
        )

    return bool(labels) and all(map(is_code, labels))


def no_dates(table: Table) -> Refusal:
    dated = [k for k in _free_columns(table, []) if records.spells_dates(table.columns[k])]
    start = f"No date column was found among {listing(table.header, 30)}"
    if not dated:
        return Refusal(
            f'{start}. Add a column "date" with the day of each price, even if there is only one '
            'day; or name a column of times in years with columns={"date": ...}.'
        )
    return Refusal(
        f'{start}. Name it with columns={{"date": ...}}.', _as_role(table, "date", dated)
    )


def no_prices(table: Table, dates: list[int]) -> Refusal:
    own = table.header[: len(table.header) - table.added]
    numeric = [k for k in _free_columns(table, dates) if _holds_numbers(table, k)]
    return Refusal(
        f"No price column was found among {listing(own, 30)}. Name it with "
        'columns={"price": ...}.',
        _as_role(table, "price", numeric),
    )


def repeats_dates(table: Table, dates: list[int]) -> bool:
    """Return whether dates recur as they do with one row for each quote."""
    return len(dates) == 1 and len(distinct(table.columns[dates[0]])[1]) <= 0.7 * len(table)


def no_contracts(table: Table, dates: list[int], request: Request) -> Refusal:
    """Explain a table that has prices, but nothing known to say of which contract."""
    if request.expiries is not None and any(table.find(r, request) for r in ("maturity", "expiry")):
        return Refusal(
            "No column names the contracts that expiries= would date, but the table has maturities "
            "or expiries of its own. Leave expiries= out.",
            [{"expiries": None}],
        )
    free = _free_columns(table, [*dates, *table.find("price", request)])
    contracts = [k for k in free if _names_contracts(table, k)]
    expiries = [k for k in free if k not in contracts and records.spells_dates(table.columns[k])]
    remedies = _as_role(table, "expiry", expiries) + _as_role(table, "contract", contracts)
    if remedies or repeats_dates(table, dates):
        return Refusal(
            f"No contract or expiry column was found among {listing(table.header, 30)}. Name one "
            'with columns={"contract": ...}, columns={"expiry": ...} or columns={"maturity": ...}.',
            remedies,
        )
    return Refusal(
        f"No column among {listing(table.header, 30)} names the contract, and no file name does. "
        'Name the file after it, as in CLK2024.csv, or pass {"CLK2024": path} in place of the '
        "path. If the maturity is constant, pass maturities=."
    )
