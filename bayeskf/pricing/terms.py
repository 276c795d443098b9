"""What is to be priced, checked against a fit's panel."""

import datetime
from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayeskf.core.arguments import Date
from bayeskf.core.checks import one_of
from bayeskf.core.rates import yearly_rate
from bayeskf.data import Panel
from bayeskf.data.calendars import clock
from bayeskf.data.contracts import Contract, contracts_of, locate, split_strips
from bayeskf.data.grid import date_label
from bayeskf.exceptions import DataError, ModelError, listing, warn
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.followed import Followed
from bayeskf.pricing.periods import NEAREST, Period, is_nearest, period_of

_ROUNDING = 1e-6  # of maturities that were written to six decimals


class Underlying(NamedTuple):
    """What options are on: one key, or the legs of a spread, as weights of K single contracts."""

    named: list[Contract]
    followed: Followed  # the K, on the panel's last date alone
    weights: np.ndarray  # (keys, K); for an average, of what is still to be fixed
    period: Period | None = None

    @property
    def is_basket(self) -> bool:
        """Whether it has a strip or an average, and so results by contract."""
        return self.period is not None or any(x.months for x in self.named)


class Terms(NamedTuple):
    """Options that differ only in their strikes."""

    underlying: Underlying
    strikes: np.ndarray  # as they were given: one number, or a vector
    expiry: float  # years after the last date
    kind: str
    style: str
    rate: float

    @property
    def maturities(self) -> np.ndarray:
        """The single contracts' years to expiry."""
        return self.underlying.followed.maturities[0]

    @property
    def fixings(self) -> tuple[np.ndarray, np.ndarray]:
        """The years at which prices are read, and their weights in the payoff (times, K)."""
        named, followed, weights, period = self.underlying
        if period:
            today = clock.to_ticks(followed.dates)[0]
            return (period.days - today) / clock.DAYS_A_YEAR, period.weights
        return np.array([self.expiry]), np.array([[1, -1][: len(named)]]) @ weights

    @property
    def known(self) -> float:
        """What past fixings add to an average."""
        return self.underlying.period.known if self.underlying.period else 0.0

    @property
    def sign(self) -> float:
        """1 for a call and -1 for a put."""
        return 1.0 if self.kind == "call" else -1.0

    @property
    def discount(self) -> float:
        """What one unit at the expiry is worth now."""
        return float(np.exp(-self.rate * self.expiry))


def checked_terms(
    on: Underlying, strike: ArrayLike, expiry: Date | None, kind: str, style: str, rate: float
) -> Terms:
    """Return the terms, or raise the error that names what is wrong with them."""
    one_of("kind", kind, "call", "put")
    one_of("style", style, "european", "american")
    if expiry is None and not on.period:
        raise ModelError("Give the option's expiry, in years or as a date.")
    if style == "american" and on.period:
        raise ModelError("An option on an average is priced only with style='european'.")
    strikes, followed = _strikes(strike, len(on.named) == 1), on.followed
    years = _payment(followed, on.period, expiry) if on.period else _years(followed, expiry)
    return Terms(on, strikes, years, kind, style, yearly_rate(rate))


def underlying(fit: Fit, keys: Sequence, average: object = None) -> Underlying:
    """Return what options are on, as it is on the panel's last date."""
    panel, day = fit.panel, date_label(fit.panel.dates[-1])
    if period := None if average is None else period_of(panel, keys[0], average):
        named, contracts = [period.named], period.contracts
        weights = period.weights.sum(axis=0, keepdims=True)
    else:
        if any(map(is_nearest, keys)) and NEAREST not in panel.contracts:
            raise DataError(f"{NEAREST!r} rolls, so it is a key only with average=(start, end).")
        contracts, weights = split_strips(named := contracts_of(panel, keys, "legs"))
        same = len(set(named)) < len(named) and len({*keys} & {*panel.contracts}) < len(keys)
        if same or (len(named) == 2 and np.allclose(*weights)):
            raise DataError(f"legs must be two different contracts, and {keys!r} are one.")
    followed = Followed(fit.model.engine, panel, panel, contracts, "pricing")
    for contract, price in zip(contracts, followed.located.quotes[0], strict=True):
        if price <= 0:
            raise DataError(
                f"{contract.label} is {price:g} on {day}, and a lognormal price is positive."
            )
    followed.require_both_ends()
    if (on := Underlying(named, followed, weights, period)).is_basket:
        warn_of_months_outside(panel, contracts)
    return on


def warn_of_months_outside(panel: Panel, contracts: Sequence[Contract]) -> None:
    """Warn of contracts in a strip or an average that no column holds on the last date."""
    columns = locate(panel, contracts, len(panel) - 1).columns[0]
    if outside := [x.label for x, column in zip(contracts, columns, strict=True) if column < 0]:
        warn(
            f"The panel has no column for {listing(outside)} on {date_label(panel.dates[-1])}, so "
            "the forward rests in part on the model's own prices. The intervals leave out the "
            "doubt about those. See contract_forward, or give the panel more contracts."
        )


def _strikes(strike: ArrayLike, outright: bool) -> np.ndarray:
    usage = f"strike must be a finite number or a list of them, not {strike!r}."
    try:
        strikes = np.array(strike)
    except ValueError:
        raise ModelError(usage) from None
    if strikes.dtype.kind not in "fiu" or strikes.ndim > 1 or not strikes.size:
        raise ModelError(usage)
    if not np.isfinite(strikes).all():
        raise ModelError(usage)
    if outright and strikes.min() <= 0:
        raise ModelError(
            f"strike must be positive, not {strikes.min():g}: a model of log prices never reaches "
            "zero. Only bk.price_spread_option takes zero and negative strikes."
        )
    return strikes.astype(float)


def _years(followed: Followed, expiry: object) -> float:
    """Return the years to the option's expiry, which is no later than the nearest contract's."""
    panel, nearest = followed.panel, int(followed.located.maturities[0].argmin())
    maturity, column = (
        float(followed.located.maturities[0, nearest]),
        followed.located.columns[0, nearest],
    )
    dates, last_day = panel.grid.dates, panel.expiries.iloc[-1, column]
    if column < 0 and clock.is_dated(dates):
        last_day = dates[-1] + pd.Timedelta(days=(maturity + _ROUNDING) * clock.DAYS_A_YEAR)
    dated, today = clock.is_dated(dates), date_label(dates[-1])
    years, day, shown = _when(dates, expiry)
    late = years > maturity + _ROUNDING if day is None else day > last_day  # type: ignore[operator]
    if late or maturity <= 0:
        when = f", on {date_label(last_day)}" if dated else ""
        raise DataError(
            f"An option that expires {shown} outlives {followed.contracts[nearest].label}, which "
            f"expires {maturity:.6g} years after {today}{when}. Choose a later contract or an "
            "earlier expiry."
        )
    return min(years, maturity)


def _payment(followed: Followed, period: Period, expiry: object) -> float:
    """Return the years until an average is paid: by default, until its last day."""
    last = (period.days[-1] - clock.to_ticks(followed.dates)[0]) / clock.DAYS_A_YEAR
    years, _, shown = _when(followed.dates, last if expiry is None else expiry)
    if years < last - _ROUNDING:
        raise ModelError(
            f"The option cannot expire {shown}, before the last day of its average, "
            f"{clock.day_label(period.days[-1])}. Leave expiry out, or give the day of payment."
        )
    return years


def _when(dates: pd.Index, expiry: object) -> tuple[float, pd.Timestamp | None, str]:
    """Return the years to an expiry, its day if it was given as one, and words for a message."""
    if isinstance(expiry, np.ndarray | xr.DataArray) and not expiry.ndim:
        expiry = np.asarray(expiry)[()]  # such as one of a forecast's dates
    counts_years = not isinstance(expiry, bool | np.timedelta64)
    if counts_years and isinstance(expiry, Real) and np.isfinite(float(expiry)):
        years, day, shown = float(expiry), None, f"in {float(expiry):.6g} years"
    else:
        day = _day(expiry, clock.is_dated(dates))
        years, shown = (day.date() - dates[-1].date()).days / clock.DAYS_A_YEAR, f"on {day.date()}"
    if years <= 0:
        raise ModelError(
            f"The option must expire after the panel's last date, {date_label(dates[-1])}, not "
            f"{shown}. At its expiry it is worth its payoff, and needs no model."
        )
    return years, day, shown


def _day(expiry: object, dated: bool) -> pd.Timestamp:
    if not dated:
        raise ModelError(
            f"The panel's time is numeric, so expiry must be the years after its last date, such "
            f"as 0.5, not {expiry!r}."
        )
    try:
        # Only ISO text is read: "0.5", "2025-06" and "01/02/2025" each leave the day in doubt.
        day = datetime.datetime.fromisoformat(expiry) if isinstance(expiry, str) else expiry
        if isinstance(day, datetime.date | np.datetime64) and not pd.isna(day):
            return pd.Timestamp(day).tz_localize(None).normalize()
    except ValueError:
        pass
    raise ModelError(
        f"expiry must be years, such as 0.5, or one date, such as '2025-06-17', not {expiry!r}."
    )
