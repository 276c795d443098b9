"""Weekly inventories, moved from the Friday that they describe to the day of their report."""

import numpy as np
import pandas as pd

from bayeskf.data.readers.series import Dated

GAS = "NGLower48"
_WEDNESDAY, _THURSDAY, _FRIDAY = 5, 6, 7  # days after the Friday
# Federal offices also closed for inaugurations, days of mourning, a hurricane and a week of snow.
_SNOW = "2010-02-08", "2010-02-09", "2010-02-10", "2010-02-11"
_CLOSED = "2007-01-02", "2009-01-20", *_SNOW, "2012-10-30", "2018-12-05", "2021-01-20"
# A shutdown or work on the agency's computers held these up, so the next report replaces each.
_HELD_UP = "2013-10-11", "2023-11-03"
_PETROLEUM_HELD_UP = (*_HELD_UP, "2022-06-17")
_LAST_REPORT_STANDS = 6  # days, until the next would have come


def report_days(fridays: pd.DatetimeIndex, series: str) -> pd.DatetimeIndex:
    """Return the day by which each week's report was out. In a holiday's week it errs late.

    Petroleum is reported on Wednesday and gas on Thursday. A holiday on Monday moves petroleum to
    Thursday, and a later one, up to the usual day, moves either to Friday at the latest.
    """
    import holidays

    federal = holidays.country_holidays("US", years=range(1990, fridays.max().year + 2))
    closed = pd.to_datetime([*map(str, federal), *_CLOSED])
    usual = _THURSDAY if series == GAS else _WEDNESDAY
    monday, *midweek = ((fridays + pd.Timedelta(days=k)).isin(closed) for k in range(3, usual + 1))
    wait = np.select([np.any(midweek, axis=0), monday], [_FRIDAY, _THURSDAY], usual)
    return fridays + pd.to_timedelta(wait, unit="D")


def known_on(dates: pd.Index, stocks: pd.DataFrame, series: str) -> np.ndarray:
    """Return the figure last reported on each date, or NaN outside the span of the reports."""
    weekly = stocks[stocks["series"] == series].set_index("date")["value"].sort_index()
    weekly = weekly.drop(pd.to_datetime(_HELD_UP if series == GAS else _PETROLEUM_HELD_UP))
    reports = Dated(report_days(pd.DatetimeIndex(weekly.index), series), weekly.to_numpy(float))
    ended = dates > reports.dates[-1] + pd.Timedelta(days=_LAST_REPORT_STANDS)
    return np.where(ended, np.nan, reports.last_known(dates))
