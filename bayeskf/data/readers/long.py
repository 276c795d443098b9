"""Tables with one row per quote."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskf.data.calendars.grammars import (
    Code,
    is_symbol,
    month_name,
    month_number,
    product_symbol,
)
from bayeskf.data.calendars.labels import parse_codes
from bayeskf.data.readers import diagnosis, records
from bayeskf.data.readers.cells import as_text, distinct, is_missing
from bayeskf.data.readers.dates import looks_like_date
from bayeskf.data.readers.headers import meaning
from bayeskf.data.readers.records import Records
from bayeskf.data.readers.request import Request, listing, shown
from bayeskf.data.readers.table import Table
from bayeskf.data.refusal import Refusal, each
from bayeskf.exceptions import DataError


def is_long(table: Table, request: Request) -> bool:
    if table.find("contract", request):
        return True
    describes_contract = any(table.find(role, request) for role in ("maturity", "expiry", "month"))
    return describes_contract and len(table.find("price", request)) == 1


def read_long(table: Table, dates: list[int], request: Request) -> Records:
    date = dates[0] if len(dates) == 1 else table.one("date", request)
    if date is None:
        raise diagnosis.no_dates(table)
    price = table.one("price", request)
    if price is None:
        raise diagnosis.no_prices(table, dates)
    table, product = one_product(named_by_contents(table, request), request)
    maturity, expiry = _maturity_and_expiry(table, request)
    label_columns = contract_columns(table, request)
    if not label_columns and maturity is None and expiry is None and request.maturities is None:
        raise diagnosis.no_contracts(table, dates, request)
    used = [k for k in (date, price, maturity, expiry, *label_columns) if k is not None]
    check_row_lengths(table, used, request)
    if unused := [h for k, h in enumerate(table.header) if h and k not in used]:
        request.note(f"prices from {shown(table.header[price])}; not used: {listing(unused, 5)}")

    style = records.date_style(table, [date] if expiry is None else [date, expiry], request)
    ticks, dated, counted = records.read_axis(table, date, style, request)
    tenors = None if maturity is None else _tenors(table.columns[maturity])
    numeric = [price] if maturity is None or tenors is not None else [price, maturity]
    prices, *rest = records.read_columns(table, numeric, request)
    records.refuse_undated(table, date, ticks, prices)
    maturities, unit = tenors, None if tenors is None else "years"
    if rest and maturity is not None:
        maturities, unit = rest[0], meaning(table.header[maturity]).unit

    expiries = None
    if expiry is not None and dated:
        expiries = records.read_days(table, expiry, style, request)
    elif expiry is not None:
        raise DataError("There are expiry dates but time is numeric. Give dates or maturities.")
    columns, labels = read_labels(table, label_columns)
    found = Records(
        dated, ticks, labels, columns, prices, maturities, unit, expiries, None, product, counted
    )
    return only_labelled(found, table, label_columns[0]) if label_columns else found


def only_labelled(found: Records, table: Table, column: int) -> Records:
    """Leave out the rows with no contract, which must have no price either."""
    if "" not in found.labels:
        return found
    unlabelled = found.columns == found.labels.index("")
    for row in np.flatnonzero(unlabelled & ~np.isnan(found.prices))[:1]:
        raise DataError(
            f"There is a price but no contract in {table.where(column, row)}. Fill in the contract "
            "or remove the row."
        )
    return found.take(~unlabelled)


def several_products(wanted: str, products: list[str]) -> Refusal:
    problem = f"There is no product {wanted!r}" if wanted else "There are several products"
    return Refusal(
        f"{problem}. Choose one with product=, from {listing(products, 30)}.",
        each("product", products),
    )


def one_product(table: Table, request: Request) -> tuple[Table, str]:
    """Return the rows of the product asked for, if a column tells products apart."""
    found = table.find("product", request)
    if not found:
        return table, ""
    codes, values = distinct(table.columns[found[0]])
    symbols = np.array([product_symbol(as_text(value)) for value in values], dtype=object)
    products = sorted(set(symbols) - {""})
    wanted = product_symbol(request.product or "")
    if wanted in products:
        keep = np.isin(symbols, [wanted, ""])[codes]
        if not keep.all():
            request.note(f"{wanted} only: {(~keep).sum():,} rows are of other products")
        return table.take(keep), wanted
    if len(products) > 1:
        raise several_products(wanted, products)
    return table, products[0] if products and re.fullmatch("[A-Z0-9]{1,4}", products[0]) else ""


def named_by_contents(table: Table, request: Request) -> Table:
    """Rename columns whose header misleads: a "symbol" of CL, or a "maturity" of Mar-24."""
    header = list(table.header)
    chosen = [k for role in request.columns or () for k in table.find(role, request)]
    roles = {k: meaning(name) for k, name in enumerate(header) if k not in chosen}
    describing = [k for k, m in roles.items() if m.role in ("contract", "month")]
    for column, said in roles.items():
        role = said.role
        if role not in ("contract", "maturity", "expiry"):
            continue
        sample = records.first_values(table.columns[column])
        codes = parse_codes(map(as_text, sample))
        if role != "contract":
            if sample and all(c.month for c in codes) and not any(map(looks_like_date, sample)):
                header[column] = "delivery month"
        elif said.tier and not table.find("product", request) and set(codes) == {Code()}:
            values = [as_text(v) for v in distinct(table.columns[column])[1] if not is_missing(v)]
            short = all(re.fullmatch("[A-Za-z0-9]{1,4}", value) for value in values)
            if all(map(is_symbol, values)) or (short and len(describing) > 1):
                header[column] = "product"
    return replace(table, header=header)


def contract_columns(table: Table, request: Request) -> list[int]:
    """Return the column that names contracts, or the month and year columns that do."""
    month, year = table.one("month", request), table.one("year", request)
    if month is not None and "contract" not in (request.columns or {}):
        named = table.find("contract", request)
        # A plain "month" and "year" beside a contract may be those of the trade date.
        if not named or (year is not None and meaning(table.header[month]).tier == 0):
            return [month] if year is None else [month, year]
    contract = table.one("contract", request)
    return [] if contract is None else [contract]


def read_labels(table: Table, columns: list[int]) -> tuple[np.ndarray, list[str]]:
    """Return each row's position in a list of labels, and that list. A blank label is empty."""
    if not columns:
        return np.zeros(len(table), dtype=int), []
    codes, values = distinct(table.columns[columns[0]])
    texts = ["" if is_missing(value) else as_text(value) for value in values]
    if len(columns) == 2:
        year_codes, years = distinct(table.columns[columns[1]])
        codes, pairs = pd.factorize(codes * len(years) + year_codes)
        months, texts = texts, []
        for position, pair in enumerate(pairs):
            month, year = months[pair // len(years)], as_text(years[pair % len(years)])
            number = month_number(month)
            if month and not (number and re.fullmatch("(19|20|21)?[0-9]{2}", year)):
                where = table.where(columns[0], int((codes == position).argmax()))
                raise DataError(f"{listing([month, year])} in {where} is not a month and a year.")
            # By name, since M24 could be a rank.
            texts.append(f"{month_name(number)[:3]} {year}" if number else "")
    merged, labels = pd.factorize(np.array(texts, dtype=object))
    return merged[codes], list(labels)


def _maturity_and_expiry(table: Table, request: Request) -> tuple[int | None, int | None]:
    """Return at most one of the two columns, going by what they hold and not only their names."""
    if request.maturities is not None or request.expiries is not None:
        return None, None
    chosen = [role for role in ("maturity", "expiry") if role in (request.columns or {})]
    found = [table.one(role, request) for role in chosen or ("maturity", "expiry")]
    columns = [k for k in found if k is not None and not table.is_blank(k)]
    for column in reversed(columns):
        values = table.columns[column]
        serial = _tenors(values) is None and meaning(table.header[column]).unit is None
        # Anything but a date among maturities is a faulty maturity, and will be reported as one.
        if records.spells_dates(values) or (serial and records.holds_counts(values)):
            return None, column
    return (columns[0] if columns else None), None


def _tenors(column: pd.Series) -> np.ndarray | None:
    """Return years, if a column is written as 3M, 1Y or 30 days throughout."""
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(days=365)).to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind != "O":
        return None
    codes, values = distinct(column)
    years = []
    for value in values:
        tenor = np.nan if is_missing(value) else parse_codes([as_text(value)])[0].tenor
        if tenor is None:
            return None
        years.append(tenor)
    return np.array(years)[codes]


def check_row_lengths(table: Table, used: list[int], request: Request) -> None:
    in_file = range(len(table.header) - table.added)
    used = [k for k in used if k in in_file]
    named = max(k for k in in_file if table.header[k] or k in used) + 1
    if table.widths is not None:
        for row in np.flatnonzero(table.widths <= max(used))[:1]:
            raise DataError(
                f"There are {table.widths[row]} fields in {table.row_name(row)} and {named} in the "
                "header. Complete or remove the row."
            )
    for column in in_file[named:]:
        skip_unnamed(table, column, request, aside=True)


def skip_unnamed(table: Table, column: int, request: Request, *, aside: bool) -> None:
    """Pass over a column with no header, if it is ``aside`` and no stray delimiter made it."""
    if table.is_blank(column):
        return
    # Rows as long as the header have every cell under its own heading.
    aligned = table.widths is None or (
        column < table.header_width and (table.widths == table.header_width).all()
    )
    if aside and aligned:
        request.note(f"not used: column {column + 1}, which has no header")
        return
    row = next(k for k, cell in enumerate(table.columns[column]) if not is_missing(cell))
    start = f"{shown(table.columns[column].iloc[row])} in {table.where(column, row)} has no header."
    if not aligned:
        raise DataError(
            f"{start} Name the column or, if a value there holds the delimiter, put it in quotes."
        )
    roles = ("", "price")
    named = [
        table.name(k) for k, h in enumerate(table.header) if k and h and meaning(h).role in roles
    ]
    raise Refusal(
        f'{start} Name the column, or list those to read with columns={{"price": [...]}}.',
        [{"columns": {"price": named}}],
    )
