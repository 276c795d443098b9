"""The one way from a key to a contract, and from contracts to a panel's cells."""

import datetime
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.deliveries import History, code_of, to_period
from bayeskf.data.calendars.grammars import readings_of
from bayeskf.data.calendars.labels import delivery_month
from bayeskf.data.calendars.listing import trading_days
from bayeskf.data.calendars.products import MONTH_LETTERS
from bayeskf.data.calendars.schedule import last_expiries
from bayeskf.data.grid import date_label
from bayeskf.data.limits import MAX_DATES, MAX_YEARS
from bayeskf.data.panel import Panel, parts_of
from bayeskf.data.parts import Parts
from bayeskf.data.selection import Bound, bounds
from bayeskf.data.strips import SingleKey, Strip, strip_in
from bayeskf.exceptions import DataError, suggest

_YEARS = re.compile(r"\d+\.?\d*y")
_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_HALF_A_DAY = 0.5 / 365  # years
_HALF_A_MONTH = 15  # days
_ROUNDING = 1e-6  # years


@dataclass(frozen=True)
class Contract:
    """One contract, or a strip of them. Two are equal if they are the same, whatever their keys."""

    label: str = field(compare=False)  # what results show: its key, as text
    expiry: float | None = None  # days since 1970, or numeric time; None at a constant maturity
    maturity: float | None = None  # years, if it is constant
    delivery: pd.Period | None = field(default=None, compare=False)
    code: str = field(default="", compare=False)  # "NGF26"; the month if the product has no name
    product: str = ""  # the exchange's symbol, if it is known
    column: str = ""  # its column's label, if that is constant or shares its expiry with another
    owner: str = ""  # among several panels, the name of its own
    months: tuple[tuple["Contract", float], ...] = ()  # a strip's, with weights that sum to one


Key: TypeAlias = SingleKey | Strip | Contract


class Located(NamedTuple):
    """Some contracts on a panel's dates from an origin on. Each array is (dates, contracts)."""

    maturities: np.ndarray  # years; NaN once expired
    expiries: np.ndarray  # calendar years, as in `Grid`; NaN once expired
    columns: np.ndarray  # the column that holds it on that date, or -1
    quotes: np.ndarray  # NaN where there is none


def contracts_of(panel: Panel, keys: Iterable[object], source: str = "") -> list[Contract]:
    """Return the contract that each key means on the panel's last date.

    ``source`` names the keys in a message, as "The book" does. No label may come twice, though
    different keys may mean one contract.
    """
    today, contracts = _LastDate(parts_of(panel)), dict[str, Contract]()
    for key in keys:
        contract = today.contract(key)
        if contract.label in contracts:
            raise DataError(f"{source or 'The list of contracts'} names {contract.label} twice.")
        contracts[contract.label] = contract
    return list(contracts.values())


def nearest_contracts(panel: Panel, days: np.ndarray) -> list[Contract]:
    """Return the contract that is next to expire on each of some rising days since 1970.

    A contract is the nearest through its last day. Without delivery months, only those that the
    panel holds, or will roll into, are known.
    """
    today = _LastDate(parts_of(panel))
    if history := today.history:
        first, last = clock.to_months(days[[0, -1]])
        months = [x for x in range(first - 12, last + 25) if today.is_listed(x)]
        found = [today.ageing(code_of(today.roots, x), history.expiry_of(x), x) for x in months]
    else:
        ahead = parts_of(panel.ahead(max(int(days[-1] - today.tick), 1))).schedule
        expiries = last_expiries(ahead.ids, np.where(ahead.constant, np.nan, ahead.expiries))
        known = np.unique(expiries[~np.isnan(expiries)])
        found = [today.ageing(clock.day_label(np.rint(x)), x, np.nan) for x in known]
    places = np.searchsorted([x.expiry or 0.0 for x in found], days - _ROUNDING * today.year)
    if (beyond := places == len(found)).any():
        raise DataError(
            f"The panel knows no nearest contract on {clock.day_label(days[beyond][0])}. "
            "It needs columns that age and roll."
        )
    return [found[k] for k in places]


def split_strips(contracts: Sequence[Contract]) -> tuple[list[Contract], np.ndarray]:
    """Return single contracts, and the weights (keys, singles) that give these keys' prices."""
    if not any(x.months for x in contracts):
        return list(contracts), np.eye(len(contracts))
    rows = [{replace(own, owner=x.owner): w for own, w in x.months} or {x: 1.0} for x in contracts]
    singles = list(dict.fromkeys(x for row in rows for x in row))
    return singles, np.array([[row.get(x, 0.0) for x in singles] for row in rows])


def strip_prices(weights: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Return the keys' prices, given those (..., singles). A NaN spoils only its own strips."""
    return np.stack([prices[..., row > 0] @ row[row > 0] for row in weights], axis=-1)


def strip_maturities(weights: np.ndarray, maturities: np.ndarray) -> np.ndarray:
    """Return the keys' maturities likewise. A strip's is that of its first month."""
    return np.stack([maturities[..., row > 0].min(axis=-1) for row in weights], axis=-1)


def quotes_of(panel: Panel, contracts: Sequence[Contract], origin: int) -> np.ndarray:
    """Return the quotes (dates, keys) of contracts or strips, from row ``origin`` on."""
    singles, weights = split_strips(contracts)
    return strip_prices(weights, locate(panel, singles, origin).quotes)


def locate(panel: Panel, contracts: Sequence[Contract], origin: int) -> Located:
    """Return where single contracts are on each date from row ``origin`` on."""
    if strips := [x.label for x in contracts if x.months]:
        raise DataError(f"{strips[0]} is a strip, and only single contracts can be taken here.")
    parts = parts_of(panel).take(slice(origin, None), slice(None))
    schedule, ticks = parts.schedule, clock.to_ticks(parts.dates)
    year, shape = clock.ticks_a_year(parts.dates), (len(ticks), len(contracts))
    maturities, expiries, columns = np.empty(shape), np.empty(shape), np.full(shape, -1)
    for k, contract in enumerate(contracts):
        cell = _first_cell(parts, contract)
        if contract.maturity is not None:
            maturities[:, k], expiries[:, k] = contract.maturity, ticks + year * contract.maturity
        else:
            expiries[:, k] = schedule.expiries[cell] if cell else contract.expiry
            maturities[:, k] = (expiries[:, k] - ticks) / year
        if cell:
            same = schedule.ids == schedule.ids[cell]
            columns[:, k] = np.where(same.any(axis=1), same.argmax(axis=1), -1)
            columns[same[:, cell[1]], k] = cell[1]  # of two that hold it, its own
    held, cells = columns >= 0, (np.arange(len(ticks))[:, None], columns)
    maturities = np.where(held, schedule.maturities[cells], maturities)
    expiries = np.where(held, schedule.expiries[cells], expiries)
    expired = maturities < -_ROUNDING
    return Located(
        np.where(expired, np.nan, maturities.clip(min=0)),
        np.where(expired, np.nan, clock.calendar_years(expiries, clock.is_dated(parts.dates))),
        columns,
        np.where(held, parts.prices[cells], np.nan),
    )


def require_alive(panel: Panel, contracts: Sequence[Contract], origin: int) -> Located:
    """Return what `locate` does, or raise if a contract expires before the panel's last date."""
    found, dates = locate(panel, contracts, origin), panel.dates[origin:]
    for k in np.flatnonzero(np.isnan(found.maturities[-1])).tolist():
        contract, lasts = contracts[k], int(np.isfinite(found.maturities[1:, k]).sum())
        when = f"on {_expiry_label(dates, contract.expiry)}"
        if found.columns[0, k] < 0 and _YEARS.fullmatch(contract.label):
            when = f"{found.maturities[0, k]:.4g} years after {date_label(dates[0])}"
        remedy = f"Take steps={lasts} or fewer, or a" if lasts else "Take a"
        raise DataError(
            f"{contract.label} expires {when}, within the horizon, which ends on "
            f"{date_label(dates[-1])}. {remedy} later contract."
        )
    return found


def steps_until(panel: Panel, steps: int | None, until: Bound) -> int:
    """Return ``steps``, or else how many of the panel's future dates come up to ``until``.

    So a day that is not one of them, such as a holiday, means the last one before it, and a month
    means its last one.
    """
    if until is None:
        if steps is None:
            raise DataError("Give the horizon, as steps= or as a date in until=.")
        return steps
    if steps is not None:
        raise DataError(f"Give steps= or until=, not both; got {steps!r} and {until!r}.")
    parts = parts_of(panel)
    dates, end = parts.dates, bounds(parts.dates, until, "until")[1]
    if not end > dates[-1]:
        raise DataError(
            f"until={until!r} is not after the panel's last date, {date_label(dates[-1])}."
        )
    open_days, count = trading_days(parts.product, dates), 1
    while (future := clock.next_dates(dates, parts.dt, count, open_days))[-1] <= end:
        if count > MAX_DATES:
            raise DataError(f"until={until!r} is more than {MAX_DATES:,} steps ahead.")
        count = min(2 * count, MAX_DATES + 1)
    if not clock.is_dated(dates):  # times written to a few decimals add up inexactly
        end += 0.01 * (future[0] - dates[-1])
    if future[0] > end:
        raise DataError(
            f"until={until!r} comes before the panel's next date, {date_label(future[0])}."
        )
    return int((future <= end).sum())


def is_number(x: object) -> bool:
    """Return whether this is a finite number, which True and a time span are not."""
    real = isinstance(x, Real) and not isinstance(x, bool | np.timedelta64)
    return real and bool(np.isfinite(float(x)))  # type: ignore[arg-type]


def _first_cell(parts: Parts, contract: Contract) -> tuple[int, ...]:
    """Return the row and column in which a contract is first held, or nothing."""
    schedule = parts.schedule
    if contract.expiry is None:
        same = abs(schedule.maturities - contract.maturity) < _ROUNDING
        same &= parts.contracts == contract.column
    else:
        off = np.where(schedule.constant, np.nan, abs(schedule.expiries - contract.expiry))
        same = off < _HALF_A_DAY * clock.ticks_a_year(parts.dates)
        if contract.delivery is not None and parts.deliveries is not None:
            month = parts.deliveries == contract.delivery.ordinal
            same = month | (same & np.isnan(parts.deliveries))
        if (own := same & (parts.contracts == contract.column)).any():
            same = own
        if same.any():
            row = int(same.any(axis=1).argmax())
            return row, int(np.where(same[row], off[row], np.inf).argmin())
    return tuple(np.argwhere(same)[0]) if same.any() else ()


def _expiry_label(dates: pd.Index, expiry: float | None) -> str:
    return clock.day_label(np.floor(expiry or 0)) if clock.is_dated(dates) else date_label(expiry)


class _LastDate:
    """What keys mean on the last date of a panel."""

    def __init__(self, parts: Parts) -> None:
        self.parts, self.labels, self.roots = parts, list(parts.contracts), parts.roots
        self.maturities, self.expiries, self.ids = (x[-1] for x in parts.schedule.cells)
        self.months = parts.months[-1]
        self.constant, self.dated = parts.schedule.constant, clock.is_dated(parts.dates)
        self.tick, self.year = clock.to_ticks(parts.dates)[-1], clock.ticks_a_year(parts.dates)
        self.name = f"{date_label(parts.dates[-1])}, the panel's last date"
        self.product = parts.product.symbol if parts.product else "".join(self.roots)

    @cached_property
    def history(self) -> History | None:
        return self.parts.history()

    def contract(self, key: object) -> Contract:
        if isinstance(key, Contract):
            return self._again(key)
        if isinstance(key, Strip):
            return self._of_strip(key)
        if isinstance(key, str):
            return self._of_text(str(key))
        if isinstance(key, pd.Period):
            if key.freqstr != "M":
                raise DataError(f"A delivery month is a monthly Period, which {key!r} is not.")
            return self._of_month(str(key), key.ordinal)
        if isinstance(key, datetime.date | np.datetime64) and not pd.isna(key):
            return self._of_day(key)
        if not is_number(key):
            raise self._no_contract(key)
        if str(key) in self.labels:
            raise DataError(f"{key} could be a label or years. Write '{key}' or '{key}y'.")
        return self._of_maturity(key, float(key))  # type: ignore[arg-type]

    def is_listed(self, month: int) -> bool:
        """Return whether a month has a contract, other than one listed only near its expiry."""
        history, product = self._history_for(str(to_period(month))), self.parts.product
        usual = product.main_months if product and product.sparse else ""
        return month in history.months or MONTH_LETTERS[month % 12] in (usual or history.letters)

    def _of_strip(self, strip: Strip) -> Contract:
        first, last = (self._month_of_end(strip, x) for x in (strip.first, strip.last))
        if first > last:
            raise DataError(
                f"The strip {strip} runs backwards, from {to_period(first)} to {to_period(last)}."
            )
        every = range(first, last + 1)
        months = [x for x in every if x in (first, last) or self.is_listed(x)]
        if len(months) < len(every) and not self.parts.product and strip.weights is None:
            raise DataError(
                f"The strip {strip} spans {to_period(min({*every} - {*months}))}, and the panel "
                "does not show whether that month has a contract. Read it with product=, or give "
                f"weights= for the {len(months)} months that it knows."
            )
        days = [to_period(x).days_in_month for x in months]
        weights = np.array(days if strip.weights is None else strip.weights, float)
        if len(weights) != len(months):
            raise DataError(
                f"The strip {strip} has {len(months)} months, from {to_period(first)} to "
                f"{to_period(last)}, and {len(weights)} weights."
            )
        own = [self._of_month(code_of(self.roots, x), x) for x in months]
        held = [(x, float(w)) for x, w in zip(own, weights / weights.sum(), strict=True) if w]
        code, expiry = f"{own[0].code}..{own[-1].code}", held[0][0].expiry
        return Contract(str(strip), expiry, code=code, product=self.product, months=tuple(held))

    def _month_of_end(self, strip: Strip, key: object) -> int:
        end = self.contract(key)
        if end.delivery is None:
            raise DataError(
                f"The strip {strip} needs the delivery month of {end.label}, which is not known. "
                "Name its ends by month, on a panel that was read with product= or from named "
                "contracts."
            )
        return end.delivery.ordinal

    def _again(self, contract: Contract) -> Contract:
        if contract.product and self.product and contract.product != self.product:
            raise DataError(f"{contract.label} is of {contract.product}, not of {self.product}.")
        if contract.expiry is not None:
            self._require_unexpired(contract.label, contract.expiry)
        return contract

    def _of_text(self, key: str) -> Contract:
        if key in self.labels:
            return self._of_column(key, self.labels.index(key))
        if strip := strip_in(key):
            return self._of_strip(strip)
        if _YEARS.fullmatch(key):
            return self._of_maturity(key, float(key[:-1]))
        if _DAY.fullmatch(key):
            if key.endswith("-01"):
                raise DataError(
                    f"{key!r} could be a delivery month or an expiry. Write '{key[:-3]}' for the "
                    "month, or give the expiry as a date object."
                )
            return self._of_day(key)
        return self._of_month(key, self._month_in(key))

    def _month_in(self, key: str) -> int:
        """Return the delivery month that a code spells."""
        readings = readings_of(key)
        numbered = readings.numbered if readings.numbered and readings.numbered.root else None
        codes = [code for code in (readings.delivery, numbered) if code]
        # Beside NG01, NG26 is a rank that the panel lacks, and not N for February 2026.
        rank, ranks = readings.other, [readings_of(label).other for label in self.labels]
        ranked = rank.rank and any(x.rank and x.root == rank.root for x in ranks)
        if not codes or (ranked and not (numbered and self.parts.product is None)):
            raise self._no_contract(key)
        history = self._history_for(key)
        code = next((x for x in codes if x.root in ("", *self.roots)), None)
        if code is None and not self.roots:
            raise DataError(
                f"The panel does not name its product, so {key!r} may be of another. Give the "
                "delivery month, as in '2026-01', or read the panel with product=."
            )
        if code is None:
            raise DataError(
                f"The panel has no contract {key!r}, which is a code of {codes[0].root}. Its own "
                f"are of {self.roots[0]}, such as {code_of(self.roots, history.months[-1])}."
            )
        now = int(clock.to_months(np.array([self.tick]))[0])
        month = delivery_month(code, now)
        if len(code.year) == 1 and month > now + 60 and month not in history.months:
            raise DataError(
                f"{key!r} may be {to_period(month - 120)}, which has expired, or "
                f"{to_period(month)}. Write the year with two digits."
            )
        return month

    def _of_column(self, label: str, column: int) -> Contract:
        if self.ids[column] < 0:
            raise DataError(
                f"{label} has neither a quote nor a known expiry on {self.name}. Give its "
                "maturity in years in place of its label."
            )
        if self.constant[column]:
            years, own = float(self.maturities[column]), self.labels[column]
            return Contract(label, maturity=years, product=self.product, column=own)
        contract = self.ageing(label, self.expiries[column], self.months[column])
        alike = abs(self.expiries - self.expiries[column]) < _HALF_A_DAY * self.year
        shared = np.sum(alike & ~self.constant & (self.ids >= 0)) > 1
        return replace(contract, column=self.labels[column]) if shared else contract

    def _of_maturity(self, key: object, years: float) -> Contract:
        if not 0 <= years <= MAX_YEARS:
            raise DataError(f"A maturity must be from 0 to {MAX_YEARS} years, not {key!r}.")
        label, constant = f"{years:g}y", bool(self.constant.all())
        if (column := self._nearest(self.maturities - years, constant)) is not None:
            return self._of_column(label, column)
        if constant:
            return Contract(label, maturity=years, product=self.product)
        return self._of_expiry(label, self.tick + self.year * years)

    def _of_day(self, key: object) -> Contract:
        if not self.dated:
            raise DataError(
                f"Time in this panel is numeric, so the date {key} names no contract. Give a "
                "label, or a maturity in years."
            )
        day = pd.Index([bounds(self.parts.dates, key, "An expiry")[0]])
        return self._of_expiry(date_label(day[0]), clock.to_ticks(day)[0])

    def _of_expiry(self, label: str, expiry: float) -> Contract:
        """Return the listed contract that expires within half a day of this, or else its own."""
        if (column := self._nearest((self.expiries - expiry) / self.year, False)) is not None:
            return self._of_column(label, column)
        self._require_unexpired(label, expiry)
        if (history := self.history) and np.isfinite(
            month := history.months_of(np.array([expiry]))[0]
        ):
            days = [history.expiry_of(int(month))]
            if history.product:
                days.append(history.product.expiries(np.array([int(month)]))[0])
            listed = MONTH_LETTERS[int(month) % 12] in history.letters
            if listed and min(abs(day - expiry) for day in days) < 0.5:
                return self._of_month(label, int(month))
        return self.ageing(label, expiry, np.nan)

    def _of_month(self, label: str, month: int) -> Contract:
        history = self._history_for(label)
        if len(held := np.flatnonzero(self.months == month)):
            return self._of_column(label, held[0])
        if MONTH_LETTERS[month % 12] not in history.letters:
            raise DataError(
                f"There is no contract {label}: {to_period(month).strftime('%B')} is not one of "
                f"the delivery months, which are {history.letters}."
            )
        if abs(month / 12 - self.tick / 365.25) > MAX_YEARS:
            raise DataError(f"{label} is over {MAX_YEARS} years from {self.name}.")
        expiry = history.expiry_of(month)
        self._require_unexpired(label, expiry)
        unnamed = (
            np.isnan(self.months) & ~self.constant & (abs(self.expiries - expiry) < _HALF_A_MONTH)
        )
        if unnamed.any():
            raise DataError(
                f"{label} may be {self.labels[unnamed.argmax()]}, whose delivery month is not "
                "known. Give that label, or an expiry date."
            )
        return self.ageing(label, expiry, month)

    def ageing(self, label: str, expiry: float, month: float) -> Contract:
        contract = Contract(label, float(expiry), product=self.product)
        if np.isnan(month):
            return contract
        return replace(contract, delivery=to_period(month), code=code_of(self.roots, month))

    def _nearest(self, years_off: np.ndarray, constant: bool) -> int | None:
        """Return the constant or rolling column that is within half a day, if one is."""
        off = np.where((self.constant == constant) & (self.ids >= 0), abs(years_off), np.inf)
        return int(off.argmin()) if off.min() < _HALF_A_DAY else None

    def _require_unexpired(self, label: str, expiry: float) -> None:
        years = (expiry - self.tick) / self.year
        if years < -_ROUNDING:
            when = _expiry_label(self.parts.dates, expiry)
            raise DataError(f"The contract {label} expired on {when}, before {self.name}.")
        if years > MAX_YEARS + _ROUNDING:
            raise DataError(f"{label} is over {MAX_YEARS} years from {self.name}.")

    def _history_for(self, key: str) -> History:
        if self.history:
            return self.history
        reason = (
            "its file named none, and no exchange's rule is known to give its expiries. Read it "
            "with product= or from named contracts, or give a label, an expiry date or a maturity"
        )
        if self.constant.all() or not self.dated:
            kind = "its columns are constant maturities" if self.dated else "its time is numeric"
            reason = f"{kind}. Give a label or a maturity in years"
        raise DataError(
            f"The panel has no contract {key!r}, and its delivery months are not known: {reason}."
        )

    def _no_contract(self, key: object) -> DataError:
        return DataError(
            f"The panel has no contract {key!r}. {suggest(key, self.labels)} A maturity is a "
            "number of years."
        )
