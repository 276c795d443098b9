"""The panel: futures prices by date and contract."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Integral
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeskf.data import covariates, description, joining, resampling, selection, storage
from bayeskf.data.calendars import clock, deliveries
from bayeskf.data.calendars.clock import StepRule
from bayeskf.data.calendars.schedule import expiry_ticks
from bayeskf.data.grid import Grid, date_label
from bayeskf.data.limits import MAX_DATES
from bayeskf.data.parts import Parts
from bayeskf.data.readers import pipeline
from bayeskf.data.readers.advice import with_advice
from bayeskf.data.readers.request import FrameOptions, Request, SideData, frame_request
from bayeskf.data.readers.series import SeriesSource
from bayeskf.data.stale import find_stale
from bayeskf.exceptions import DataError

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Futures prices by date and contract, nearest contract first. Immutable.

    Columns are nearby ranks or constant maturities. Make one with `load_dataset`, `read_panel`,
    `Panel.from_long` or `Panel.from_wide`. Two panels are equal when their dates, labels, quotes,
    ``dt``, spot prices and covariates are.

    Examples
    --------
    >>> print(panel)  # what it holds, and what looks odd
    >>> panel.prices.tail()
    """

    _parts: Parts

    @classmethod
    def from_long(
        cls, frame: pd.DataFrame, *, dt: StepRule = None, **options: Unpack[FrameOptions]
    ) -> "Panel":
        """Make a panel from a table with one row per quote.

        Parameters
        ----------
        frame : DataFrame
            With columns such as date (or a numeric time), contract, maturity and price.
        dt : None, "calendar" or float
            Years between rows, as in `read_panel`.
        **options
            Any other argument of `read_panel`, such as ``unit`` or ``expiries``.

        Returns
        -------
        Panel

        Examples
        --------
        >>> bk.Panel.from_long(panel.to_long())
        """
        request = frame_request(dt, {**options})
        read = partial(pipeline.read_long_frame, frame)
        parts = with_advice(read, request, "bk.Panel.from_long(frame")
        if parts.deliveries is None and (stated := frame.attrs.get("deliveries")):
            implied = expiry_ticks(parts.dates, parts.schedule.maturities)
            parts = replace(
                parts, deliveries=deliveries.by_expiry(parts.schedule, implied, dict(stated))
            )
        return cls(parts)

    @classmethod
    def from_wide(
        cls,
        prices: pd.DataFrame,
        maturities: SideData,
        *,
        dt: StepRule = None,
        **options: Unpack[FrameOptions],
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

        Returns
        -------
        Panel

        Examples
        --------
        >>> bk.Panel.from_wide(panel.prices, panel.maturities)
        """
        request = frame_request(dt, {"maturities": maturities, **options})
        read = partial(pipeline.read_wide_frame, prices)
        return cls(with_advice(read, request, "bk.Panel.from_wide(prices"))

    @property
    def dates(self) -> pd.Index:
        """The dates in order, or the times in years if time is numeric."""
        return self._parts.dates.copy(deep=True)

    @property
    def contracts(self) -> pd.Index:
        """The column labels, nearest first."""
        return self._parts.contracts.copy(deep=True)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of dates and of contracts."""
        return len(self._parts.dates), len(self._parts.contracts)

    @property
    def prices(self) -> pd.DataFrame:
        """Prices, date by contract; NaN where there is no quote."""
        return self._frame(self._parts.prices.copy())

    @property
    def maturities(self) -> pd.DataFrame:
        """Years to expiry, date by contract; NaN where there is no quote."""
        return self._frame(
            np.where(np.isnan(self._parts.prices), np.nan, self._parts.schedule.maturities)
        )

    @property
    def expiries(self) -> pd.DataFrame:
        """Each cell's expiry date (or time), quoted or not; missing if its contract is unknown."""
        ticks = self._parts.schedule.expiries
        dated = clock.is_dated(self._parts.dates)
        return self._frame(clock.to_days(ticks).astype("M8[ns]") if dated else ticks.copy())

    @property
    def deliveries(self) -> pd.DataFrame | None:
        """Each cell's delivery month as a Period, quoted or not; None if no month is known.

        The months are those that the file names or the product's rule gives, and are never guessed.
        """
        if self._parts.deliveries is None:
            return None
        months = clock.to_days(self._parts.deliveries).view(np.int64)  # NaT where it was NaN
        columns = [pd.arrays.PeriodArray(x.copy(), dtype=pd.PeriodDtype("M")) for x in months.T]
        return pd.DataFrame(dict(enumerate(columns)), self.dates).set_axis(self.contracts, axis=1)

    @property
    def steps(self) -> np.ndarray:
        """Years from each date to the next: one fewer than the dates."""
        return clock.steps_between(self._parts.dates, self._parts.dt)

    @property
    def spot(self) -> pd.Series | None:
        """The spot prices attached by `with_spot`, or None if there are none."""
        if np.isnan(self._parts.spot).all():
            return None
        return pd.Series(self._parts.spot.copy(), index=self.dates, name="spot")

    @property
    def covariates(self) -> pd.DataFrame | None:
        """The covariates attached by `with_covariates`, on each date, or None if there are none."""
        if not self._parts.covariates:
            return None
        return pd.DataFrame(self._parts.covariates, self.dates, copy=True)

    @property
    def stale(self) -> pd.DataFrame:
        """Whether each quote is stale, date by contract.

        A quote is stale if it repeats its contract's last price while its neighbours move by much
        more than a tick, or if the whole curve repeats in a market too lively for that to be
        chance. The first quote of such a run is not stale.
        """
        return self._frame(find_stale(self.grid))

    def sel(
        self,
        *,
        start: selection.Bound = None,
        end: selection.Bound = None,
        contracts: int | Iterable[str] | None = None,
    ) -> "Panel":
        """Return part of the panel.

        Parameters
        ----------
        start, end : date, str or float, optional
            Both are included. ``end="2021"`` runs to the end of that year.
        contracts : int or list of str, optional
            A count of the nearest contracts, or labels. They stay nearest first.

        Returns
        -------
        Panel

        Examples
        --------
        >>> panel.sel(start="2023-03", end="2023-06", contracts=4)
        """
        rows = selection.select_rows(self._parts.dates, start, end)
        return Panel(
            self._parts.take(rows, selection.select_columns(self._parts.contracts, contracts))
        )

    def resample(self, rule: str | pd.DateOffset, *, dt: StepRule = None) -> "Panel":
        """Return the panel on the last quoted date of each period.

        A row keeps its own date, quotes, spot price and covariates, and nothing is carried into it
        from another date. A period with no quote has no row, and the last may be incomplete.

        Parameters
        ----------
        rule : str or DateOffset
            As in pandas: "W-WED" is weeks that end on Wednesday, and "ME" is months.
        dt : "calendar" or float, optional
            Years between the new rows. By default the panel's own way of counting time is kept,
            and a fixed ``dt`` is multiplied by the number of rows in a period.

        Returns
        -------
        Panel

        Warns
        -----
        FitWarning
            If ``dt`` is fixed and the periods differ in their numbers of rows. The dates then give
            the steps.

        Examples
        --------
        >>> panel.resample("W-WED").steps
        """
        return Panel(resampling.resample(self._parts, rule, dt))

    def drop_nonpositive(self) -> "Panel":
        """Return the panel with every price <= 0 missing, spot prices included.

        Returns
        -------
        Panel

        Examples
        --------
        >>> panel.drop_nonpositive()
        """
        prices, spot = (
            np.where(values > 0, values, np.nan)
            for values in (self._parts.prices, self._parts.spot)
        )
        return Panel(replace(self._parts, prices=prices, spot=spot))

    def drop_stale(self) -> "Panel":
        """Return the panel with every `stale` quote missing. Its dates and contracts stay.

        Returns
        -------
        Panel

        Examples
        --------
        >>> panel.drop_stale()
        """
        prices = np.where(find_stale(self.grid), np.nan, self._parts.prices)
        return Panel(replace(self._parts, prices=prices))

    def with_spot(self, spot: "pd.Series | Panel") -> "Panel":
        """Return the panel with observed spot prices, matched to its own dates.

        Parameters
        ----------
        spot : Series or Panel
            Prices indexed by date, or a panel of one column.

        Returns
        -------
        Panel

        Examples
        --------
        >>> panel.with_spot(panel.prices["CL01"]).spot
        """
        series = spot.prices if isinstance(spot, Panel) else spot
        return Panel(replace(self._parts, spot=pipeline.spot_on(self._parts.dates, series)))

    def with_covariates(
        self,
        frame: SeriesSource,
        names: str | Iterable[str] | None = None,
        *,
        sheet: str | int | None = None,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> "Panel":
        """Return the panel with covariates, each date taking the last value dated on or before it.

        So date each value by the day on which it was published. A month with no day counts as its
        last day. The panel keeps those of its covariates that have other names.

        Parameters
        ----------
        frame : DataFrame, Series or path
            A named column for each covariate, by date and at any frequency. Blanks are skipped.
        names : list of str, optional
            The columns to read. By default, all.
        sheet, dayfirst, decimal, encoding : optional
            For a file, as in `read_panel`.

        Returns
        -------
        Panel

        Raises
        ------
        DataError
            If a covariate starts after the panel does.

        Warns
        -----
        FitWarning
            If a regular series has a long hole, or ends long before the panel does.

        Examples
        --------
        >>> import pandas as pd
        >>> dummy = pd.Series({"2020-01-01": 0, "2023-06-01": 1}, name="break")
        >>> panel.with_covariates(dummy).covariates
        """
        request = Request(sheet=sheet, dayfirst=dayfirst, decimal=decimal, encoding=encoding)
        added = covariates.joined(self._parts.dates, frame, names, request)
        return with_covariate_values(self, added)

    def to_long(self) -> pd.DataFrame:
        """Return a table of date, contract, maturity and price that `from_long` reads back.

        It has a row for each quote, and one with no price for each blank date or column. With
        numeric time the first column is ``time``. It has no spot prices, covariates or ``dt``.
        Delivery months travel in its ``attrs``, so a CSV keeps only those that a rule gives.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> panel.to_long().head()
        """
        keep = ~np.isnan(self._parts.prices)
        keep[~keep.any(axis=1), 0] = True
        keep[0, ~keep.any(axis=0)] = True
        rows, columns = np.nonzero(keep)
        frame = pd.DataFrame(
            {
                "date" if clock.is_dated(self._parts.dates) else "time": self._parts.dates[rows],
                "contract": self._parts.contracts[columns],
                "maturity": self._parts.schedule.maturities[keep],
                "price": self._parts.prices[keep],
            }
        )
        # Tells from_long that these are years, even if they are whole numbers.
        frame.attrs["longest_maturity"] = float(frame["maturity"].fillna(0).max())
        if self._parts.deliveries is not None:
            implied = expiry_ticks(self._parts.dates, self._parts.schedule.maturities)
            known = ~np.isnan(self._parts.deliveries)
            days, first = np.unique(implied[known], return_index=True)
            pairs = np.column_stack([days, self._parts.deliveries[known][first]])
            frame.attrs["deliveries"] = pairs.tolist()
        return frame

    def __len__(self) -> int:
        return len(self._parts.dates)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Panel):
            return NotImplemented
        quoted = ~np.isnan(self._parts.prices)
        return (
            self._parts.dt == other._parts.dt
            and self._parts.dates.equals(other._parts.dates)
            and self._parts.contracts.equals(other._parts.contracts)
            and np.array_equal(self._parts.prices, other._parts.prices, equal_nan=True)
            and np.array_equal(self._parts.spot, other._parts.spot, equal_nan=True)
            and self._parts.covariates.keys() == other._parts.covariates.keys()
            and all(
                np.array_equal(x, other._parts.covariates[name], equal_nan=True)
                for name, x in self._parts.covariates.items()
            )
            and np.array_equal(
                self._parts.schedule.maturities[quoted], other._parts.schedule.maturities[quoted]
            )
        )

    def __hash__(self) -> int:
        return hash(
            (self.shape, self._parts.dates[0], self._parts.dates[-1], *self._parts.contracts)
        )

    def __reduce__(self) -> tuple[type, tuple[Parts]]:
        # Through the constructor, so that no cache travels.
        return Panel, (self._parts,)

    def __repr__(self) -> str:
        return description.as_text(self._parts, self.grid)

    def _repr_html_(self) -> str:
        return description.as_html(self._parts, self.grid)

    def _frame(self, cells: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(cells, index=self.dates, columns=self.contracts, copy=False)

    @cached_property
    def grid(self) -> Grid:
        """The panel as read-only NumPy arrays, with what is known of unquoted cells too."""
        dated = clock.is_dated(self._parts.dates)
        arrays = {
            "prices": self._parts.prices,
            "maturities": self._parts.schedule.maturities,
            "expiries": clock.calendar_years(self._parts.schedule.expiries, dated),
            "times": clock.calendar_years(clock.to_ticks(self._parts.dates), dated),
            "steps": self.steps,
            "ids": self._parts.schedule.ids,
            "previous": self._parts.schedule.previous(),
            "spot": self._parts.spot,
        }
        for array in arrays.values():
            array.setflags(write=False)
        return Grid(self.dates, self.contracts, **arrays, covariates=dict(self._parts.covariates))

    def rows(self, start: int | None, stop: int | None) -> "Panel":
        """Return the rows at these positions, as in a slice.

        Parameters
        ----------
        start, stop : int or None

        Returns
        -------
        Panel

        Examples
        --------
        >>> panel.rows(-100, None)  # the last hundred dates
        """
        if not range(len(self))[start:stop]:
            raise DataError(f"Rows {start} to {stop} of a panel of {len(self)} dates hold nothing.")
        return Panel(self._parts.take(slice(start, stop), slice(None)))

    def with_prices(self, prices: ArrayLike) -> "Panel":
        """Return the same dates, schedule, spot series and covariates with other prices.

        Parameters
        ----------
        prices : array or DataFrame
            Of the shape of the panel, and read by position. NaN is no quote.

        Returns
        -------
        Panel

        Examples
        --------
        >>> panel.with_prices(panel.prices / 42)  # from barrels to gallons
        """
        values = np.array(prices, dtype=float, order="C")
        if values.shape != self.shape:
            raise DataError(f"The prices have shape {values.shape}, but the panel {self.shape}.")
        unplaced = ~np.isnan(values) & np.isnan(self._parts.schedule.maturities)
        if (faulty := np.isinf(values) | unplaced).any():
            row, column = np.argwhere(faulty)[0]
            fault = "a price but no maturity" if unplaced[row, column] else "an infinite price"
            where = f"{self._parts.contracts[column]} on {date_label(self._parts.dates[row])}"
            raise DataError(f"{where} has {fault}. Leave it blank.")
        return Panel(replace(self._parts.unremarked(), prices=values))

    def append(self, later: "Panel", *, revise: bool = False) -> "Panel":
        """Return this panel followed by the dates of ``later`` that come after it.

        Shared dates must agree, and the maturities must run on. Contracts are matched by expiry,
        so one that ``later`` lacks becomes a hole and shifts no other. The columns stay this
        panel's: other labels are refused, and named contracts beyond them are left out with a
        warning.

        Parameters
        ----------
        later : Panel
        revise : bool
            Take the prices of ``later`` where shared dates disagree. A blank replaces nothing.

        Returns
        -------
        Panel

        Warns
        -----
        FitWarning
            Naming the prices that were revised, and the contracts that were left out.

        Examples
        --------
        >>> panel.rows(0, 50).append(panel.rows(50, None))
        """
        if not isinstance(later, Panel):
            raise DataError(f"Expected a Panel of later dates, not {type(later).__name__}.")
        if not isinstance(revise, bool | np.bool_):
            raise DataError(f"revise must be True or False, not {revise!r}.")
        return Panel(joining.join(self._parts, later._parts, revise))

    def ahead(self, steps: int, maturities: ArrayLike | pd.DataFrame | None = None) -> "Panel":
        """Return this panel followed by ``steps`` unquoted dates whose contracts are all known.

        Covariates stay at their last values.

        Parameters
        ----------
        steps : int
        maturities : array or DataFrame, optional
            In years, for each column or for each cell. By default the contracts age and roll.

        Returns
        -------
        Panel

        Examples
        --------
        >>> panel.ahead(20).expiries.tail(20)
        """
        if isinstance(steps, bool) or not isinstance(steps, Integral) or not 0 < steps <= MAX_DATES:
            raise DataError(f"steps must be a whole number from 1 to {MAX_DATES:,}, not {steps!r}.")
        return Panel(joining.run_on(self._parts, int(steps), maturities))


def parts_of(panel: Panel) -> Parts:
    """Return what a panel is made of, for the modules of this package that are built on it."""
    return panel._parts


def with_covariate_values(panel: Panel, columns: Mapping[str, np.ndarray]) -> Panel:
    """Return the panel with these values of some covariates, one for each of its dates."""
    return Panel(replace(panel._parts, covariates=panel._parts.covariates | dict(columns)))


def checked_panels(panels: object, owner: str) -> dict[str, Panel]:
    """Return a user's dict of two or more panels."""
    if not isinstance(panels, Mapping) or len(panels) < 2:
        got = f"{len(panels)}" if isinstance(panels, Mapping) else f"a {type(panels).__name__}"
        raise DataError(f"{owner} needs a dict of two or more panels by name, not {got}.")
    for name, panel in panels.items():
        if not isinstance(name, str):
            raise DataError(f"A panel's name must be text, not {name!r}.")
        if not isinstance(panel, Panel):
            raise DataError(f"{name!r} must be a Panel, not a {type(panel).__name__}.")
    return dict(panels)


def without_covariates(panel: Panel, names: Iterable[str]) -> Panel:
    """Return the panel without some of its covariates."""
    kept = {k: x for k, x in panel._parts.covariates.items() if k not in set(names)}
    return Panel(replace(panel._parts, covariates=kept))


def on_dates(panel: Panel, dates: pd.Index) -> Panel:
    """Return the rows of some of a panel's own dates."""
    if len(dates) == len(panel):
        return panel
    return Panel(panel._parts.take(panel.dates.get_indexer(dates), slice(None)))


def panel_to_dataset(panel: Panel) -> "xr.Dataset":
    """Return a panel as plain netCDF variables, which `bayeskf.data.storage` lists."""
    return storage.to_dataset(panel._parts)


def panel_from_dataset(dataset: "xr.Dataset") -> Panel:
    """Return the panel that `panel_to_dataset` stored, in this release or an earlier one.

    Raises
    ------
    DataError
        If the dataset is incomplete, or from a newer release.
    """
    return Panel(storage.from_dataset(dataset))
