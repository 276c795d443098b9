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
from bayeskf.data.calendars import clock
from bayeskf.data.contracts import contracts_of
from bayeskf.data.grid import date_label
from bayeskf.exceptions import DataError, ModelError
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.followed import Followed

_ROUNDING = 1e-6  # of maturities that were written to six decimals


class Terms(NamedTuple):
    """Options on one contract or two that differ only in their strikes."""

    followed: Followed  # the contracts, on the panel's last date alone
    strikes: np.ndarray  # as they were given: one number, or a vector
    expiry: float  # years after the last date
    kind: str
    style: str
    rate: float

    @property
    def maturities(self) -> np.ndarray:
        """The contracts' years to expiry."""
        return self.followed.located.maturities[0]

    @property
    def sign(self) -> float:
        """1 for a call and -1 for a put."""
        return 1.0 if self.kind == "call" else -1.0

    @property
    def discount(self) -> float:
        """What one unit at the expiry is worth now."""
        return float(np.exp(-self.rate * self.expiry))


def checked_terms(
    followed: Followed,
    strike: ArrayLike,
    expiry: Date,
    kind: str,
    style: str,
    rate: float,
) -> Terms:
    """Return the terms, or raise the error that names what is wrong with them."""
    one_of("kind", kind, "call", "put")
    one_of("style", style, "european", "american")
    strikes = _strikes(strike, len(followed.contracts) == 1)
    return Terms(followed, strikes, _years(followed, expiry), kind, style, yearly_rate(rate))


def underlying(fit: Fit, keys: Sequence) -> Followed:
    """Return the contracts that options are on, as they are on the panel's last date."""
    panel, day = fit.panel, date_label(fit.panel.dates[-1])
    contracts = contracts_of(panel, keys, "legs")
    if len(set(contracts)) < len(contracts) and len({*keys} & {*panel.contracts}) < len(keys):
        raise DataError(f"legs must be two different contracts, and {keys!r} are one.")
    followed = Followed(fit.model.engine, panel, panel, contracts, "pricing")
    for contract, price in zip(contracts, followed.located.quotes[0], strict=True):
        if price <= 0:
            raise DataError(
                f"{contract.label} is {price:g} on {day}, and a lognormal price is positive."
            )
    followed.require_both_ends()
    return followed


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
    if isinstance(expiry, np.ndarray | xr.DataArray) and not expiry.ndim:
        expiry = np.asarray(expiry)[()]  # such as one of a forecast's dates
    counts_years = not isinstance(expiry, bool | np.timedelta64)
    if counts_years and isinstance(expiry, Real) and np.isfinite(float(expiry)):
        years = float(expiry)
        shown, late = f"in {years:.6g} years", years > maturity + _ROUNDING
    else:
        day = _day(expiry, dated)
        years, shown = (day.date() - dates[-1].date()).days / clock.DAYS_A_YEAR, f"on {day.date()}"
        late = day > last_day  # type: ignore[operator]
    if years <= 0:
        raise ModelError(
            f"The option must expire after the panel's last date, {today}, not {shown}. At its "
            "expiry it is worth its payoff, and needs no model."
        )
    if late or maturity <= 0:
        when = f", on {date_label(last_day)}" if dated else ""
        raise DataError(
            f"An option that expires {shown} outlives {followed.contracts[nearest].label}, which "
            f"expires {maturity:.6g} years after {today}{when}. Choose a later contract or an "
            "earlier expiry."
        )
    return min(years, maturity)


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
