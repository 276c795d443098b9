"""Small made-up curves, and ways to write them."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from bayeskf.data import Panel, read_panel
from bayeskf.data.calendars.products import MONTH_LETTERS, find_product, listed_months

CASES = Path(__file__).parent / "cases"
# Last trading days of WTI for delivery from February to July 2024.
EXPIRIES = {
    "CLG24": "2024-01-22",
    "CLH24": "2024-02-20",
    "CLJ24": "2024-03-20",
    "CLK24": "2024-04-22",
    "CLM24": "2024-05-21",
    "CLN24": "2024-06-20",
}
DATES = pd.to_datetime(["2024-01-11", "2024-01-19", "2024-01-22", "2024-01-23", "2024-01-24"])


def quotes():
    """Three ranks over five dates, with a roll after the third."""
    rows = []
    for row, date in enumerate(DATES):
        alive = [(name, pd.Timestamp(day)) for name, day in EXPIRIES.items() if day >= f"{date:%F}"]
        for rank, (name, expiry) in enumerate(alive[:3], 1):
            price = 1000.25 + 10 * row + rank
            rows.append((date, f"CL{rank:02d}", name, expiry, (expiry - date).days / 365, price))
    return pd.DataFrame(rows, columns=["date", "contract", "code", "expiry", "maturity", "price"])


def long():
    return quotes()[["date", "contract", "maturity", "price"]]


def wide(values="price", columns="contract"):
    return quotes().pivot(index="date", columns=columns, values=values)


def clean():
    return Panel.from_long(long())


def read(content, **options):
    data = content.encode() if isinstance(content, str) else content
    return read_panel(io.BytesIO(data), **options)


def rolling(dates, expiries, ranks, labels=None):
    """A panel of the given ranks among dated expiries, every price 50."""
    dates, expiries = pd.DatetimeIndex(dates), pd.DatetimeIndex(expiries)
    cells = expiries.to_numpy()[expiries.searchsorted(dates)[:, None] + np.array(ranks) - 1]
    maturities = (cells - dates.to_numpy()[:, None]) / np.timedelta64(365, "D")
    labels = labels or [f"C{rank:02d}" for rank in ranks]
    return Panel.from_wide(pd.DataFrame(50.0, dates, labels), maturities)


def assert_same_quotes(panel, expected):
    pd.testing.assert_frame_equal(panel.prices, expected.prices)
    pd.testing.assert_frame_equal(panel.maturities, expected.maturities, rtol=1e-12)


def assert_same_grid(panel, expected):
    for name, value in vars(expected.grid).items():
        found = getattr(panel.grid, name)
        if name == "ids":  # their numbers are arbitrary: only which cells share one matters
            found, value = (
                np.where(x < 0, -1, pd.factorize(x.ravel())[0].reshape(x.shape))
                for x in (found, value)
            )
        np.testing.assert_array_equal(found, value, err_msg=name)


def days_left(panel):
    """Each row's maturities as whole days, None at a hole."""
    days = np.rint(365 * panel.maturities.to_numpy())
    return [[None if np.isnan(day) else int(day) for day in row] for row in days]


def expiries_of(panel, row=0):
    return panel.expiries.iloc[row].dropna().dt.strftime("%Y-%m-%d").tolist()


def suggested(refused, **variables):
    """Run each call that a refusal shows, and return the panels."""
    with pytest.raises(bk.DataError) as caught:
        refused()
    calls = [line.strip() for line in str(caught.value).splitlines() if line.startswith("    bk.")]
    return [eval(call, {"bk": bk, **variables}) for call in calls]


def coded(root="NG", start="2024-01-02", dates=30, months=12, letters="FGHJKMNQUVXZ", seed=0):
    """Simulated quotes of named contracts, with their months, and expiries by the rule for gas."""
    listed = listed_months(648, 720, letters)  # from January 2024
    expiries = pd.to_datetime(find_product("NG").expiries(listed), unit="D")
    rows = [
        (date, f"{root}{MONTH_LETTERS[month % 12]}{month // 12 - 30}", expiry, month)
        for date in pd.bdate_range(start, periods=dates)
        for month, expiry in [x for x in zip(listed, expiries, strict=True) if x[1] >= date][
            :months
        ]
    ]
    frame = pd.DataFrame(rows, columns=["date", "contract", "expiry", "ordinal"])
    return frame.assign(price=np.random.default_rng(seed).uniform(3, 3.1, len(frame)))


def read_coded(frame, **options):
    return read_panel(frame.drop(columns="ordinal"), **options)
