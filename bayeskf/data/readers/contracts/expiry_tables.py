"""The ``expiries`` argument: last trading days by contract, or as a plain list."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.clock import day_label
from bayeskf.data.calendars.grammars import Code, month_label
from bayeskf.data.calendars.labels import delivery_months, parse_codes
from bayeskf.data.calendars.products import (
    MONTH_LETTERS,
    Product,
    find_product,
    listed_months,
    nearest,
)
from bayeskf.data.readers.contracts.expiry_rules import CORRECTION_DAYS, by_rule
from bayeskf.data.readers.request import Request
from bayeskf.data.readers.roles import layouts
from bayeskf.data.readers.roles.records import Records, read_labels
from bayeskf.data.readers.tables import files
from bayeskf.data.readers.tables.table import Table
from bayeskf.data.wording import quoted, shown
from bayeskf.exceptions import DataError

Key = TypeVar("Key", int, str)


@dataclass(frozen=True)
class ExpiryTable:
    labels: list[str]  # one for each expiry, or none
    codes: list[Code]
    days: np.ndarray

    def by_month(self, product: Product | None) -> dict[int, float]:
        """Return the expiries whose delivery month a label or the product's rule shows."""
        seen = clock.to_months(self.days)
        if any(code.month for code in self.codes):
            known = np.array([bool(code.month) for code in self.codes])
            months = delivery_months(self.codes, np.arange(len(seen)), seen)
        elif product:
            listed = listed_months(seen.min() - 12, seen.max() + 12, product.months)
            months = listed[nearest(product.expiries(listed), self.days)]
            known = abs(product.expiries(months) - self.days) <= CORRECTION_DAYS
            # Weekly dates are no corrections of monthly ones.
            known &= known.all() and len(set(months)) == len(set(self.days))
        else:
            return {}
        return _one_each(months[known].tolist(), self.days[known])

    def by_label(self) -> dict[str, float]:
        return _one_each(map(str.casefold, self.labels), self.days)


def _one_each(keys: Iterable[Key], days: np.ndarray) -> dict[Key, float]:
    """Return each key's day. NaN marks a contradiction, which matters only if it is needed."""
    found: dict[Key, float] = {}
    for key, day in zip(keys, days, strict=False):
        found[key] = day if found.get(key, day) == day else np.nan
    return found


def load(request: Request) -> Table:
    source = request.expiries
    if isinstance(source, pd.Series):
        source = source.tolist() if source.index.dtype.kind in "iu" else dict(source.items())
    if isinstance(source, Mapping):
        source = pd.DataFrame({"contract": list(source), "expiry": list(source.values())})
    elif isinstance(source, np.ndarray) and source.ndim == 2:
        source = pd.DataFrame(source, columns=[f"column {k + 1}" for k in range(source.shape[1])])
    elif isinstance(source, list | tuple | np.ndarray | pd.Index):
        source = pd.DataFrame({"expiry": list(source)})
    return files.side_table(source, request)


def is_matrix(table: Table, found: Records) -> bool:
    """Return whether a table has a column of expiries for each column of prices."""
    if table.has("expiry") or not found.labels:
        return False
    dated = [column.header for column in table.columns if column.spells_dates]
    if {label.casefold() for label in found.labels} <= set(map(str.casefold, dated)):
        return True
    return found.shape is not None and len(dated) > 1 and len(dated) - found.shape[1] in (0, 1)


def read_list(table: Table, product: str) -> ExpiryTable:
    """Read a table with one row for each contract."""
    table = replace(table, request=replace(table.request, product=product or None))
    table = layouts.one_product(layouts.by_contents(table))
    named = table.one("expiry")
    dated = [named] if named else [column for column in table.columns if column.spells_dates]
    if len(dated) != 1:
        raise DataError(
            f'No one column of {quoted(table.header)} is the expiry. Name it "expiry", or give a '
            "column of expiries for each column of prices."
        )
    days, contracts = table.days(dated[0], table.dayfirst(dated)), layouts.contract_columns(table)
    if not contracts and len(table.columns) == 2 and not table.columns[0].numbers_rows:
        contracts = (table.columns[1 - dated[0].position],)
    positions, labels = read_labels(table, contracts)
    days, positions = days[~np.isnan(days)], positions[~np.isnan(days)]
    if not len(days):
        raise DataError("It holds no dates.")
    if not labels:
        return ExpiryTable([], [], days)

    labels = [labels[k] for k in positions]
    spans = [(month, month) for month in clock.to_months(days).tolist()]
    codes = parse_codes(labels, spans, product)
    # A quarter shares its first month with another contract, so it goes by its label.
    codes = [code if code.months == 1 else Code(code.root) for code in codes]
    names = known.symbols if (known := find_product(product)) else (product,)
    roots = {code.root for code in codes} - {""}
    if len(roots) > 1:
        if not roots & set(names):
            raise DataError(f"It has several products, {quoted(sorted(roots))}. Pass product=.")
        own = [k for k, code in enumerate(codes) if code.root in names]
        return ExpiryTable([labels[k] for k in own], [codes[k] for k in own], days[own])
    others = {code.root for code in codes if code.month} - {"", *names}
    if len(product) > 1 and others:
        raise DataError(f"The expiries are for {quoted(others)}, the prices for {product!r}.")
    return ExpiryTable(labels, codes, days)


def _pair_with_months(days: np.ndarray, months: np.ndarray) -> dict[int, float]:
    """Give each delivery month its date from a plain list, if only one pairing is possible."""
    days = np.unique(days)
    seen = clock.to_months(days)
    if len(days) == len(months) and ((seen - months >= -3) & (seen - months <= 1)).all():
        return dict(zip(months.tolist(), days, strict=True))
    shifts = [k for k in (0, -1, -2) if ((seen[:, None] == months + k).sum(axis=0) == 1).all()]
    if len(shifts) != 1:
        raise DataError(
            f"The list of {len(days):,} expiries does not show which belongs to each of the "
            f"{len(months):,} contracts, from {month_label(months[0])} on. Give exactly one date "
            "for each, or pass expiries={contract: date}."
        )
    return {month: days[seen == month + shifts[0]][0] for month in months.tolist()}


def _count_along(found: Records, listed: np.ndarray) -> np.ndarray:
    """Count along the table, which must then skip no contract."""
    places = np.searchsorted(listed, found.ticks) + found.ranks - 1
    if (beyond := (places >= len(listed)) & found.quoted).any():
        raise DataError(
            f"The expiries end on {day_label(listed[-1])}, too soon for {found.label(beyond)} on "
            f"{day_label(found.ticks[beyond][0])}. Add later ones."
        )
    gaps = np.diff(listed)
    usual = np.quantile(gaps, 0.8, method="lower") if len(gaps) else np.inf
    if listed[0] - found.ticks.min() > 1.15 * gaps.max(initial=0) > 0:
        raise DataError(
            f"The expiries start on {day_label(listed[0])}, long after the first date, "
            f"{day_label(found.ticks.min())}. Add the earlier ones, or the last before that date."
        )
    needed = (listed[1:] >= found.ticks.min()) & (np.arange(len(gaps)) < places.max())
    # A gap that comes back every year is the listing's own, as in the grains.
    for k in np.flatnonzero((gaps > 1.7 * usual) & needed):
        if not (abs(abs(listed[:-1] - listed[k]) - 365) < 15)[gaps > 1.7 * usual].any():
            raise DataError(
                f"The expiries jump from {day_label(listed[k])} to {day_label(listed[k + 1])}. "
                "Ranks are counted along them, so add the missing contract, or pass maturities=."
            )
    return np.r_[listed, np.nan][places.clip(max=len(listed))]


def apply(
    found: Records, table: ExpiryTable, product: Product | None, request: Request
) -> np.ndarray:
    """Return the expiry of each entry, from the table and, where that has none, the rule."""
    by_label, by_month = table.by_label(), table.by_month(product)
    labelled = all(label.casefold() in by_label for label in found.labels)
    if all(code.rank for code in found.codes) and not labelled:
        return _ranks_from_table(found, table, product, request)

    named, priced = found.named, found.quoted
    delivery = np.where(named, found.delivery, 0)
    if not table.labels and not by_month and named.all() and priced.any():
        by_month = _pair_with_months(table.days, np.unique(delivery[priced]))
    # One-digit years come round again, so a label's expiry depends on the date too.
    recurring = any(code.month for code in table.codes)
    days, lacking = np.full(len(found.ticks), np.nan), False
    groups = pd.DataFrame({"column": found.columns, "month": delivery})[priced]
    for (column, month), cells in groups.groupby(["column", "month"]).groups.items():
        label, is_month = found.labels[column], bool(found.codes[column].month)
        day = by_month.get(month) if is_month else None
        if day is None and not (is_month and recurring and product):
            day = by_label.get(label.casefold())
        if day is None and product and by_month and named.all():
            lacking = True
        elif day is None or np.isnan(day):
            problem = "no expiry" if day is None else "several expiries"
            raise DataError(f"The table has {problem} for {shown(label)}. Give it exactly one.")
        else:
            days[cells] = day
    if lacking and product:
        given = {month: day for month, day in by_month.items() if not np.isnan(day)}
        return by_rule(found, product, given, request)
    request.note("expiries from the table")
    return days


def _ranks_from_table(
    found: Records, table: ExpiryTable, product: Product | None, request: Request
) -> np.ndarray:
    """Count ranks along a table that is the whole listing; let any other correct the rule."""
    listed, by_month = np.unique(table.days), table.by_month(product)
    if not (product and by_month):
        if request.month_letters:
            raise DataError("Ranks are counted along this table. Leave delivery_months= out.")
        request.note("ranks counted along the table of expiries")
        return _count_along(found, listed)
    if request.month_letters:
        return by_rule(found, product, by_month, request)
    try:
        counted = _count_along(found, listed)
    except DataError:
        if _own_months(by_month, product, least=4):
            raise
        return by_rule(found, product, by_month, request)

    months = np.array(sorted(by_month))
    skips = len(listed_months(months[0], months[-1], product.months)) > len(months)
    first_listed = listed_months(months[0] - 12, months[0] - 1, product.months)[-1:]
    skips |= bool(product.expiries(first_listed)[0] >= found.ticks.min())
    # Months with labels are more often corrections, unless the product's vendors skip some.
    least = 4 if table.labels and not product.main_months else 1
    whole = not skips or product.sparse or _own_months(by_month, product, least=least)
    if skips and not product.sparse:
        taken = "the whole listing" if whole else "corrections of the rule"
        request.doubt(
            f"the expiries skip months that {product.name} lists, and were taken for {taken}: "
            "delivery_months= says which months the ranks count"
        )
    if not whole:
        return by_rule(found, product, by_month, request)
    request.note("ranks counted along the table of expiries")
    return counted


def _own_months(by_month: dict[int, float], product: Product, least: int) -> bool:
    """Return whether a table keeps to at least so many months of the year, and skips the rest."""
    months = np.array(sorted(by_month))
    letters = "".join(MONTH_LETTERS[k] for k in np.unique(months % 12))
    unbroken = len(listed_months(months[0], months[-1], letters)) == len(months)
    skips = len(listed_months(months[0], months[-1], product.months)) > len(months)
    return unbroken and skips and len(letters) >= least
