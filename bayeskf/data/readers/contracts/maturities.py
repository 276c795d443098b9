"""Maturities that are given, in the ``maturities`` argument or in the labels, and their unit."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskf.data.readers.request import APPROXIMATE, UNITS_A_YEAR, Request, naming
from bayeskf.data.readers.roles.records import Records
from bayeskf.data.readers.tables import files
from bayeskf.data.readers.tables.cells import Sheet, as_text, clean, distinct
from bayeskf.data.readers.tables.numbers import read_numbers
from bayeskf.data.readers.tables.sheets import without_asides
from bayeskf.data.readers.tables.table import Column, Table
from bayeskf.data.refusal import Arguments, Refusal, each
from bayeskf.data.wording import quoted, shown
from bayeskf.exceptions import DataError

# How far a maturity in each unit falls in one year.
_FALLS = {"years": (0.4, 2), "months": (9, 17), "business days": (200, 320), "days": (360, 370)}
_LONGEST_UNSTATED, _LONGEST_BY_DEFAULT = 10, 30
# What the numbers may count in labels such as M3, M6, M12, if they are not ranks.
_COUNTED_UNITS = {"": ["months", "years"], "M": ["months"], "Y": ["years"], "D": ["days"]}
_COUNTED_UNITS |= {"F": ["months"], "T": ["months", "years"], "X": ["months", "years"]}


def attach_maturities(found: Records, request: Request) -> Records:
    """Return the records with the caller's maturities."""
    given = request.maturities
    found = replace(found, maturities=None, expiries=None, unit=None)
    with naming(given, "maturities"):
        if isinstance(given, pd.Series):
            if found.shape == (len(given), 1) and len(given) > 1:
                given = given.to_frame()
            else:
                given = given.tolist() if given.index.dtype.kind in "iu" else dict(given.items())
        if isinstance(given, Mapping):
            labels = [as_text(clean(label)) for label in given]
            return _constants(found, _numbers(list(given.values()), request), labels)
        if isinstance(given, pd.DataFrame | Sheet) or files.is_file(given):
            return attach_table(found, files.side_table(given, request))
        try:
            values = np.atleast_1d(np.asarray(given))
        except ValueError:
            raise DataError("Its rows differ in length. Give a full table.") from None
        if values.ndim == 1:
            return _constants(found, _numbers(values, request))
        if values.shape != found.shape:
            raise _misfit(values.shape, found)
        return replace(found, maturities=_numbers(values.ravel(order="F"), request))


def _misfit(shape: tuple[int, ...], found: Records) -> DataError:
    if found.shape is None:
        return DataError("For a long table, give maturities by label: {contract: years}.")
    return DataError(
        f"Its shape is {shape} and that of the prices {found.shape}. Give one maturity for each "
        f"of the {found.shape[1]} columns, or a table of the same shape."
    )


def _numbers(given: list[object] | np.ndarray, request: Request) -> np.ndarray:
    cells = pd.Series(given)
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(float, na_value=np.nan)
    codes, values = distinct(cells)

    def describe(k: int) -> str:
        return f"{shown(values[k])} in position {(codes == k).argmax() + 1}"

    return read_numbers(values, describe, request.decimal)[codes]


def _constants(found: Records, values: np.ndarray, labels: list[str] | None = None) -> Records:
    if labels is not None:
        by_label = dict(zip(map(str.casefold, labels), values, strict=True))
        absent = [label for label in found.labels if label.casefold() not in by_label]
        if absent or not found.labels:
            raise DataError(f"It has no maturity for {quoted(absent)}. Give one for each contract.")
        values = np.array([by_label[label.casefold()] for label in found.labels])
    elif len(values) != len(found.labels) or (found.shape is None and len(values) > 1):
        raise _misfit(values.shape, found)
    return replace(found, maturities=values[found.columns], constant=True)


def attach_table(found: Records, table: Table) -> Records:
    """Return the records with a table's maturities or expiries: a vector, a row or a matrix."""
    if len(table.columns) > 2 and table.columns[0].numbers_rows and table.has("date"):
        table = replace(table, columns=table.columns[1:])  # R's row numbers, before the dates
    # The first column may be a contract's expiries, and not the dates of the rows.
    only_expiries = (len(table), len(table.columns)) == found.shape and not table.has("date")
    date = None
    if table.dates and not (only_expiries and all(c.spells_dates for c in table.columns)):
        table = without_asides(table)
        date = table.dates[0]
    height, width = found.shape or (0, len(found.labels))
    dated = date is not None and date.holds_dates
    narrow = len(table.columns) <= 2 and (len(table) > 1 or width == 1)
    narrow = narrow and not table.columns[-1].spells_dates
    if narrow and not dated and (width > 2 or len(table) != height):
        return _vector(found, table)

    columns = _matching(found, table, [column for column in table.columns if column is not date])
    dayfirst = table.dayfirst(filter(None, [date, *columns]))
    as_expiries = found.dated and any(column.spells_dates for column in columns)
    cells = np.array(
        [table.days(c, dayfirst) for c in columns] if as_expiries else table.numbers(columns)
    )
    lone_row = len(table) == 1 and not dated
    if lone_row and height != 1 and not as_expiries:
        return _constants(found, cells[:, 0], found.labels)

    ticks, time = table.axis(date, dayfirst)
    if time == "row numbers" or lone_row:
        if (len(table), len(columns)) != found.shape:
            raise _misfit((len(table), len(columns)), found)
        values = cells.ravel()
    elif (time == "dates") != found.dated:
        raise DataError("Only one of it and the prices has dates. Index both the same way.")
    else:
        by_date = pd.DataFrame(cells.T, index=ticks)[~np.isnan(ticks)].groupby(level=0)
        lowest = by_date.min()
        if (by_date.max() > lowest).any(axis=None):
            raise DataError(
                "It has a date twice, with different maturities. Keep one row for each."
            )
        rows = lowest.index.get_indexer(found.ticks)
        values = np.vstack([lowest.to_numpy(), np.full(len(columns), np.nan)])[rows, found.columns]
    return replace(found, expiries=values) if as_expiries else replace(found, maturities=values)


def _vector(found: Records, table: Table) -> Records:
    """Read one column of maturities, after one of labels or row numbers if there are two."""
    (values,) = table.numbers(table.columns[-1:])
    labels = [as_text(clean(cell)) for cell in table.columns[0].cells]
    numbered = labels in ([str(k + start) for k in range(len(labels))] for start in (0, 1))
    by_label = len(table.columns) == 2 and (not numbered or set(labels) == set(found.labels))
    found = _constants(found, values, labels if by_label else None)
    return replace(found, unit=table.columns[-1].meaning.unit)


def _matching(found: Records, table: Table, columns: list[Column]) -> list[Column]:
    """Return the table's column for each contract: by label, or in order if no label is shared."""
    if not columns:
        raise DataError("It has dates but no maturities.")
    by_label = {column.header.casefold(): column for column in columns}
    absent = [label for label in found.labels if label.casefold() not in by_label]
    if not absent and found.labels:
        return [by_label[label.casefold()] for label in found.labels]
    if len(absent) < len(found.labels):
        raise DataError(f"It has no column for {quoted(absent)}. Give one for each contract.")
    if found.shape is None or len(columns) != found.shape[1]:
        raise _misfit((len(table), len(columns)), found)
    return columns


def from_labels(found: Records, request: Request) -> Records:
    """Return the records with constant maturities, if the labels spell them: 3M, Spot or 0.25."""
    codes, labels = found.codes, found.labels
    if request.expiries is not None or not codes:
        return found
    if all(code.spot or code.tenor is not None for code in codes):
        if request.unit not in (None, "years"):
            raise DataError("The labels carry their own unit. Leave unit= out.")
        years = [code.tenor or 0.0 for code in codes]
        _refuse_shared(labels, years)
        return replace(_constants(found, np.array(years), labels), unit="years")
    if all(label.replace(",", ".").replace(".", "", 1).isdecimal() for label in labels):
        months = all(code.month and not (code.numbered and request.unit) for code in codes)
        if months or (found.product and not request.unit):
            return found
        if all(code.rank for code in codes) and not request.unit:
            raise Refusal(
                f"The labels {quoted(labels, 4)} may be ranks or maturities. For ranks pass "
                "product= or expiries=; for maturities pass unit=.",
                ranks_or_tenors(found),
            )
        values = [float(label.replace(",", ".")) for label in labels]
    elif request.unit and not found.product and _counted_units(found):
        values = [code.rank or 0 for code in codes]
    else:
        return found
    return replace(_constants(found, np.array(values, dtype=float), labels), unit=None)


def _refuse_shared(labels: list[str], years: list[float]) -> None:
    first: dict[float, str] = {}
    for label, maturity in zip(labels, years, strict=True):
        if first.setdefault(maturity, label).casefold() != label.casefold():
            raise DataError(
                f"{shown(first[maturity])} and {shown(label)} both read as {maturity:.4g} years. "
                'Give each its own in maturities=, or choose with columns={"price": [...]}.'
            )


def _counted_units(found: Records) -> list[str]:
    """Return the units of time that the labels' numbers may count, if they are not ranks."""
    roots = {code.root for code in found.codes}
    alike = len(roots) == 1 and all(code.rank for code in found.codes)
    return _COUNTED_UNITS.get(roots.pop(), []) if alike else []


def ranks_or_tenors(found: Records) -> list[Arguments]:
    """Return the remedies for labels with no expiries. Numbers that skip are more likely tenors."""
    rolling, tenors = each("expiries", [APPROXIMATE]), each("unit", _counted_units(found))
    skip = max(code.rank or 0 for code in found.codes) > 2 * len(found.codes)
    return tenors + rolling if skip else rolling + tenors


def in_years(
    found: Records, values: np.ndarray, request: Request, default: str | None
) -> np.ndarray:
    """Return the maturities in years. ``default`` is the unit when nothing speaks against it."""
    unit = request.unit or _unit(found, values, default)
    if unit != "years":
        request.note(f"maturities in {unit}, divided by {UNITS_A_YEAR[unit]}")
    return values / UNITS_A_YEAR[unit]


def _unit(found: Records, values: np.ndarray, default: str | None) -> str:
    choices = 'Pass unit="years", "months", "days" or "business days".'
    proved = _unit_by_ageing(found, values)
    if found.unit and proved not in (None, found.unit):
        raise Refusal(
            f"The maturities are said to be in {found.unit}, but from date to date they fall "
            f"like {proved}. {choices}",
            each("unit", [proved, found.unit]),
        )
    if unit := found.unit or proved:
        return unit
    known = values[np.isfinite(values)]
    longest = known.max(initial=0)
    whole = longest > 1 and (known == np.rint(known)).all()
    if default and not (whole and longest > _LONGEST_BY_DEFAULT):
        return default
    if whole or longest > _LONGEST_UNSTATED:
        raise Refusal(
            f"The maturities run from {known.min():.6g} to {longest:.6g}, and nothing says in what "
            f"unit. {choices}",
            each("unit", UNITS_A_YEAR),
        )
    return "years"


def _unit_by_ageing(found: Records, values: np.ndarray) -> str | None:
    # Numeric time has a unit of its own, so it proves nothing.
    if not found.dated or not found.labels:
        return None
    cells = np.flatnonzero(np.isfinite(values) & (values > 0))
    cells = cells[np.lexsort((found.ticks[cells], found.columns[cells]))]
    columns = found.columns[cells]
    fall, days = -np.diff(values[cells]), np.diff(found.ticks[cells])
    pairs = (np.diff(columns) == 0) & (days > 0)
    pairs &= np.isin(columns[1:], columns[1:][pairs & (fall != 0)])  # not constant maturities
    # A roll hides the fall between its two dates; dates a month apart may all have one.
    ageing = pairs & (fall >= 0)
    if not ageing.any() or ageing.sum() < 0.7 * pairs.sum():
        return None
    rate = 365 * fall[ageing].sum() / days[ageing].sum()
    unit = next((name for name, (low, high) in _FALLS.items() if low <= rate <= high), None)
    # Within one week, business days fall exactly like calendar days.
    if unit == "days" and days[ageing].max() < 2:
        return None
    if unit == "business days" and (fall[ageing] > days[ageing]).any():
        return None
    return unit
