"""The ``expiries`` argument: last trading days by contract, or as a plain list."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.clock import day_label
from bayeskf.data.calendars.grammars import Code, month_label
from bayeskf.data.calendars.labels import delivery_months, parse_codes
from bayeskf.data.calendars.products import Product, find_product, listed_months, nearest
from bayeskf.data.readers import long, records, sources
from bayeskf.data.readers.records import Records
from bayeskf.data.readers.request import Request, listing, shown
from bayeskf.data.readers.table import Table
from bayeskf.exceptions import DataError

# A date with no label corrects the rule's expiry that lies within this many days of it.
CORRECTION_DAYS = 10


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
        found: dict[int, float] = {}
        for month, day in zip(months[known].tolist(), self.days[known], strict=True):
            # NaN marks a contradiction, which matters only if that contract is needed.
            found[month] = day if found.get(month, day) == day else np.nan
        return found

    def by_label(self) -> dict[str, float]:
        found: dict[str, float] = {}
        for label, day in zip(map(str.casefold, self.labels), self.days, strict=False):
            found[label] = day if found.get(label, day) == day else np.nan
        return found


def load(request: Request) -> Table:
    source: Any = request.expiries
    if isinstance(source, pd.Series):
        source = source.tolist() if source.index.dtype.kind in "iu" else dict(source.items())
    if isinstance(source, Mapping):
        source = pd.DataFrame({"contract": list(source), "expiry": list(source.values())})
    elif isinstance(source, np.ndarray) and source.ndim == 2:
        source = pd.DataFrame(source, columns=[f"column {k + 1}" for k in range(source.shape[1])])
    elif isinstance(source, list | tuple | np.ndarray | pd.Index):
        source = pd.DataFrame({"expiry": list(source)})
    return sources.side_table(source, request.for_side_table())


def is_matrix(table: Table, found: Records) -> bool:
    """Return whether a table has a column of expiries for each column of prices."""
    if table.find("expiry", Request()) or not found.labels:
        return False
    dated = [
        name for name, c in zip(table.header, table.columns, strict=True) if records.spells_dates(c)
    ]
    if {label.casefold() for label in found.labels} <= set(map(str.casefold, dated)):
        return True
    return found.shape is not None and len(dated) > 1 and len(dated) - found.shape[1] in (0, 1)


def read_list(table: Table, product: str, request: Request) -> ExpiryTable:
    """Read a table with one row for each contract."""
    request = replace(request.for_side_table(), product=product or None)
    table, _ = long.one_product(long.named_by_contents(table, request), request)
    column = table.one("expiry", request)
    if column is None:
        dated = [k for k, c in enumerate(table.columns) if records.spells_dates(c)]
        if len(dated) != 1:
            raise DataError(
                f'No one column of {listing(table.header)} is the expiry. Name it "expiry", or '
                "give a column of expiries for each column of prices."
            )
        column = dated[0]
    days = records.read_days(table, column, records.date_style(table, [column], request), request)
    label_columns = long.contract_columns(table, request)
    if not label_columns and len(table.header) == 2 and not records.numbers_rows(table, 0):
        label_columns = [1 - column]
    positions, labels = long.read_labels(table, label_columns)
    days, positions = days[~np.isnan(days)], positions[~np.isnan(days)]
    if not len(days):
        raise DataError("It holds no dates.")
    if not labels:
        return ExpiryTable([], [], days)

    labels = [labels[k] for k in positions]
    spans = [(month, month) for month in clock.to_months(days).tolist()]
    codes = parse_codes(labels, spans, product)
    names = known.symbols if (known := find_product(product)) else (product,)
    roots = {code.root for code in codes} - {""}
    if len(roots) > 1:
        if not roots & set(names):
            raise DataError(f"It has several products, {listing(sorted(roots))}. Pass product=.")
        own = [k for k, code in enumerate(codes) if code.root in names]
        return ExpiryTable([labels[k] for k in own], [codes[k] for k in own], days[own])
    others = {code.root for code in codes if code.month} - {"", *names}
    if len(product) > 1 and others:
        raise DataError(f"The expiries are for {listing(others)}, the prices for {product!r}.")
    return ExpiryTable(labels, codes, days)


def pair_with_months(days: np.ndarray, months: np.ndarray) -> dict[int, float]:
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


def lacking(label: str, contradictory: bool) -> DataError:
    problem = "several expiries" if contradictory else "no expiry"
    return DataError(f"The table has {problem} for {shown(label)}. Give it exactly one.")


def count_along(found: Records, listed: np.ndarray) -> np.ndarray:
    """Count along the table, which must then skip no contract."""
    places = np.searchsorted(listed, found.ticks)
    places += np.array([code.rank or 1 for code in found.codes])[found.columns] - 1
    for cell in np.flatnonzero((places >= len(listed)) & ~np.isnan(found.prices))[:1]:
        raise DataError(
            f"The expiries end on {day_label(listed[-1])}, too soon for "
            f"{found.labels[found.columns[cell]]} on {day_label(found.ticks[cell])}. Add later "
            "ones."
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
