"""The panel: futures prices by date and contract."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeskf.data import description, joining, selection, storage
from bayeskf.data.calendars import clock, continuation
from bayeskf.data.calendars.clock import StepRule
from bayeskf.data.calendars.schedule import Schedule
from bayeskf.data.grid import Grid, date_label
from bayeskf.data.layout import Layout
from bayeskf.data.limits import MAX_DATES
from bayeskf.exceptions import DataError

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Futures prices by date and contract, nearest contract first. Immutable.

    Columns are nearby ranks or constant maturities. Make one with `read_panel`, `Panel.from_long`
    or `Panel.from_wide`. Two panels are equal when their dates, labels, quotes, ``dt`` and spot
    prices are.
    """

    _dates: pd.Index
    _contracts: pd.Index
    _prices: np.ndarray
    _schedule: Schedule
    _dt: StepRule
    _spot: np.ndarray
    _notes: tuple[str, ...] = ()  # what the reader did, for the repr

    def __post_init__(self) -> None:
        self._prices.setflags(write=False)
        self._spot.setflags(write=False)

    @classmethod
    def _from_layout(cls, layout: Layout, dt: object, notes: Iterable[str] = ()) -> "Panel":
        dates = layout[0]
        return cls(*layout, clock.check_rule(dt, dates), np.full(len(dates), np.nan), tuple(notes))

    @classmethod
    def from_long(cls, frame: pd.DataFrame, *, dt: StepRule = None, **options: Any) -> "Panel":
        """Make a panel from a table with one row per quote.

        Parameters
        ----------
        frame : DataFrame
            With columns such as date (or a numeric time), contract, maturity and price.
        dt : None, "calendar" or float
            Years between rows, as in `read_panel`.
        **options
            Any other argument of `read_panel`, such as ``unit`` or ``expiries``.
        """
        from bayeskf.data.readers import frames, request

        return frames.long_panel(frame, request.from_options(dt, None, options))

    @classmethod
    def from_wide(
        cls, prices: Any, maturities: Any, *, dt: StepRule = None, **options: Any
    ) -> "Panel":
        """Make a panel from a table with one row per date and one column per contract.

        Parameters
        ----------
        prices : DataFrame
            Indexed by date, or by time in years. Blank rows and columns are kept.
        maturities : DataFrame, array or mapping
            Years to expiry: a table of the same shape, or one constant for each column.
        dt : None, "calendar" or float
            Years between rows, as in `read_panel`. A number is needed if rows are only numbered.
        **options
            Any other argument of `read_panel`, such as ``unit`` or ``dayfirst``.
        """
        from bayeskf.data.readers import frames, request

        return frames.wide_panel(prices, request.from_options(dt, maturities, options))

    @property
    def dates(self) -> pd.Index:
        """The dates in order, or the times in years if time is numeric."""
        return self._dates.copy(deep=True)

    @property
    def contracts(self) -> pd.Index:
        """The column labels, nearest first."""
        return self._contracts.copy(deep=True)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of dates and of contracts."""
        return len(self._dates), len(self._contracts)

    @property
    def prices(self) -> pd.DataFrame:
        """Prices, date by contract; NaN where there is no quote."""
        return self._frame(self._prices.copy())

    @property
    def maturities(self) -> pd.DataFrame:
        """Years to expiry, date by contract; NaN where there is no quote."""
        return self._frame(np.where(np.isnan(self._prices), np.nan, self._schedule.maturities))

    @property
    def expiries(self) -> pd.DataFrame:
        """Each cell's expiry date (or time), quoted or not; missing if its contract is unknown."""
        ticks = self._schedule.expiries
        dated = clock.is_dated(self._dates)
        return self._frame(clock.to_days(ticks).astype("M8[ns]") if dated else ticks.copy())

    @property
    def steps(self) -> np.ndarray:
        """Years from each date to the next: one fewer than the dates."""
        return clock.steps_between(self._dates, self._dt)

    @property
    def spot(self) -> pd.Series | None:
        """The spot prices attached by `with_spot`, or None if there are none."""
        if np.isnan(self._spot).all():
            return None
        return pd.Series(self._spot.copy(), index=self.dates, name="spot")

    def sel(
        self, *, start: Any = None, end: Any = None, contracts: int | Iterable[str] | None = None
    ) -> "Panel":
        """Return part of the panel.

        Parameters
        ----------
        start, end : date, str or float, optional
            Both are included. ``end="2021"`` runs to the end of that year.
        contracts : int or list of str, optional
            A count of the nearest contracts, or labels. They stay nearest first.
        """
        rows = selection.select_rows(self._dates, start, end)
        return self._take(rows, selection.select_columns(self._contracts, contracts))

    def drop_nonpositive(self) -> "Panel":
        """Return the panel with every price <= 0 missing, spot prices included."""
        prices, spot = (
            np.where(values > 0, values, np.nan) for values in (self._prices, self._spot)
        )
        return replace(self, _prices=prices, _spot=spot)

    def with_spot(self, spot: "pd.Series | Panel") -> "Panel":
        """Return the panel with observed spot prices, matched to its own dates.

        Parameters
        ----------
        spot : Series or Panel
            Prices indexed by date, or a panel of one column.
        """
        from bayeskf.data.readers import frames

        series = spot.prices if isinstance(spot, Panel) else spot
        return replace(self, _spot=frames.spot_on(self._dates, series))

    def to_long(self) -> pd.DataFrame:
        """Return a table of date, contract, maturity and price that `from_long` reads back.

        It has a row for each quote, and one with no price for each blank date or column. With
        numeric time the first column is ``time``. Spot prices and ``dt`` are not in it.
        """
        keep = ~np.isnan(self._prices)
        keep[~keep.any(axis=1), 0] = True
        keep[0, ~keep.any(axis=0)] = True
        rows, columns = np.nonzero(keep)
        frame = pd.DataFrame(
            {
                "date" if clock.is_dated(self._dates) else "time": self._dates[rows],
                "contract": self._contracts[columns],
                "maturity": self._schedule.maturities[keep],
                "price": self._prices[keep],
            }
        )
        # Tells from_long that these are years, even if they are whole numbers.
        frame.attrs["longest_maturity"] = float(frame["maturity"].fillna(0).max())
        return frame

    def __len__(self) -> int:
        return len(self._dates)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Panel):
            return NotImplemented
        quoted = ~np.isnan(self._prices)
        return (
            self._dt == other._dt
            and self._dates.equals(other._dates)
            and self._contracts.equals(other._contracts)
            and np.array_equal(self._prices, other._prices, equal_nan=True)
            and np.array_equal(self._spot, other._spot, equal_nan=True)
            and np.array_equal(
                self._schedule.maturities[quoted], other._schedule.maturities[quoted]
            )
        )

    def __hash__(self) -> int:
        return hash((self.shape, self._dates[0], self._dates[-1], *self._contracts))

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that arrays are read-only again and no cache travels.
        state = self._dates, self._contracts, self._prices, self._schedule, self._dt, self._spot
        return Panel, (*state, self._notes)

    def __repr__(self) -> str:
        return description.as_text(self)

    def _repr_html_(self) -> str:
        return description.as_html(self)

    def _frame(self, cells: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(cells, index=self.dates, columns=self.contracts, copy=False)

    @cached_property
    def grid(self) -> Grid:
        """The panel as read-only NumPy arrays, with what is known of unquoted cells too."""
        dated = clock.is_dated(self._dates)
        arrays = {
            "prices": self._prices,
            "maturities": self._schedule.maturities,
            "expiries": clock.calendar_years(self._schedule.expiries, dated),
            "times": clock.calendar_years(clock.to_ticks(self._dates), dated),
            "steps": self.steps,
            "previous": self._schedule.previous(),
            "spot": self._spot,
        }
        for array in arrays.values():
            array.setflags(write=False)
        return Grid(self.dates, self.contracts, **arrays)

    @property
    def _rolls(self) -> bool:
        return not self._schedule.constant.all()

    def _take(self, rows: slice, columns: slice | np.ndarray) -> "Panel":
        prices = np.ascontiguousarray(self._prices[rows, columns])
        schedule = self._schedule.take(rows, columns)
        dates, contracts = self._dates[rows], self._contracts[columns]
        return Panel(dates, contracts, prices, schedule, self._dt, self._spot[rows], self._notes)

    def rows(self, start: int | None, stop: int | None) -> "Panel":
        """Return the rows at these positions, as in a slice."""
        if not range(len(self))[start:stop]:
            raise DataError(f"Rows {start} to {stop} of a panel of {len(self)} dates hold nothing.")
        return self._take(slice(start, stop), slice(None))

    def with_prices(self, prices: ArrayLike) -> "Panel":
        """Return the same dates, schedule and spot series with other prices."""
        values = np.array(prices, dtype=float, order="C")
        if values.shape != self.shape:
            raise DataError(f"The prices have shape {values.shape}, but the panel {self.shape}.")
        unplaced = ~np.isnan(values) & np.isnan(self._schedule.maturities)
        for row, column in np.argwhere(np.isinf(values) | unplaced)[:1]:
            fault = "a price but no maturity" if unplaced[row, column] else "an infinite price"
            where = f"{self._contracts[column]} on {date_label(self._dates[row])}"
            raise DataError(f"{where} has {fault}. Leave it blank.")
        return replace(self, _prices=values, _notes=())

    def append(self, later: "Panel") -> "Panel":
        """Return this panel followed by the dates of ``later`` that come after it.

        Shared dates must agree. Contracts that ``later`` lacks become holes; extras are refused.
        """
        if not isinstance(later, Panel):
            raise DataError(f"Expected a Panel of later dates, not {type(later).__name__}.")
        layout, spot = joining.join(self, later)
        return Panel(*layout, self._dt, spot)

    def ahead(self, steps: int, maturities: Any = None) -> "Panel":
        """Return this panel followed by ``steps`` unquoted dates whose contracts are all known."""
        if isinstance(steps, bool) or not isinstance(steps, Integral) or not 0 < steps <= MAX_DATES:
            raise DataError(f"steps must be a whole number from 1 to {MAX_DATES:,}, not {steps!r}.")
        past = self._schedule
        future = continuation.future_dates(self._dates, self._dt, steps, maturities)
        if maturities is None:
            cells = continuation.continue_schedule(self._dates, self._contracts, past, future)
        else:
            cells = continuation.impose_schedule(
                self._dates, self._contracts, past, future, maturities
            )
        years, expiries, ids = (np.vstack(pair) for pair in zip(past.cells, cells, strict=True))
        constant = past.constant & (ids[len(self) :] == past.ids[-1]).all(axis=0)
        schedule = Schedule(years, expiries, ids, constant, past.named)
        prices = np.vstack([self._prices, np.full(cells[0].shape, np.nan)])
        spot = np.r_[self._spot, np.full(steps, np.nan)]
        return Panel(self._dates.append(future), self._contracts, prices, schedule, self._dt, spot)

    def _to_dataset(self) -> "xr.Dataset":
        """Return everything as plain netCDF variables; `bayeskf.data.storage` lists them."""
        return storage.to_dataset(self)

    @classmethod
    def _from_dataset(cls, dataset: "xr.Dataset") -> "Panel":
        layout, dt, spot = storage.from_dataset(dataset)
        return cls(*layout, dt, spot)
