"""A simulated, oil-like panel for examples and tests."""

from numbers import Integral

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.schedule import Schedule
from bayeskf.data.panel import Panel
from bayeskf.data.parts import Parts
from bayeskf.exceptions import DataError

#: The Schwartz-Smith parameters that `example_panel` is simulated from.
EXAMPLE_PARAMS = {
    "kappa": 1.5,
    "sigma_chi": 0.29,
    "lambda_chi": 0.1,
    "mu_xi": 0.02,
    "mu_xi_star": 0.01,
    "sigma_xi": 0.16,
    "rho": 0.3,
    "error_sd": 0.004,
}
_FIRST_DATE = np.array(["2023-01-02"], dtype="M8[D]")
_FIRST_PRICE = 70.0
_HOLE_SHARE = 0.003


def example_panel(seed: int | None = 0, *, dates: int = 500, contracts: int = 8) -> Panel:
    """Return a simulated daily panel of rolling monthly contracts, with a few holes.

    Prices follow the Schwartz-Smith model with the values in ``EXAMPLE_PARAMS``. Each contract
    expires on the last weekday up to the 20th of its month.

    Parameters
    ----------
    seed : int or None
        The same seed gives the same panel.
    dates : int
        The number of weekdays, up to 50,000.
    contracts : int
        The number of contracts, ``CL01`` onwards, up to 360.

    Returns
    -------
    Panel

    Examples
    --------
    >>> bk.example_panel(seed=1, dates=250, contracts=12)
    """
    for name, value, most in (("dates", dates, 50_000), ("contracts", contracts, 360)):
        if not isinstance(value, Integral) or not 1 <= value <= most:
            raise DataError(f"{name} must be a whole number from 1 to {most:,}, not {value!r}.")
    dates, contracts = int(dates), int(contracts)
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise DataError(f"seed must be a whole number of at least 0, not {seed!r}.") from error
    days = np.busday_offset(_FIRST_DATE, np.arange(dates))
    months = days[0].astype("M8[M]") + np.arange(dates // 20 + contracts + 2) * clock.MONTH
    last_days = np.busday_offset(months.astype("M8[D]") + 19 * clock.DAY, 0, roll="backward")
    ids = (np.searchsorted(last_days, days)[:, None] + np.arange(contracts)).astype(np.int32)
    expiries, ticks = last_days.astype(float)[ids], days.astype(float)
    maturities = (expiries - ticks[:, None]) / clock.DAYS_A_YEAR

    prices = np.exp(_log_prices(maturities, rng))
    # The first and last curves stay whole, as examples start and forecast from them.
    inner = prices[1:-1].reshape(-1)
    inner[rng.choice(inner.size, int(_HOLE_SHARE * inner.size), replace=False)] = np.nan

    labels = pd.Index([f"CL{rank + 1:02d}" for rank in range(contracts)], name="contract")
    schedule = Schedule(maturities, expiries, ids, np.zeros(contracts, dtype=bool))
    index, no_spot = clock.to_index(ticks, True), np.full(dates, np.nan)
    notes = ("simulated from a Schwartz-Smith model",)
    return Panel(Parts(index, labels, prices, schedule, None, no_spot, notes=notes))


def _log_prices(maturities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    p = EXAMPLE_PARAMS
    kappa, dt = p["kappa"], 1 / clock.WEEKDAYS_A_YEAR

    def decayed(speed: float, years: np.ndarray | float) -> np.ndarray:
        return -np.expm1(-speed * np.asarray(years)) / speed

    def covariances(years: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cross = p["rho"] * p["sigma_chi"] * p["sigma_xi"] * decayed(kappa, years)
        long_term = p["sigma_xi"] ** 2 * np.asarray(years)
        return p["sigma_chi"] ** 2 * decayed(2 * kappa, years), cross, long_term

    short, cross, long = covariances(dt)
    root = np.linalg.cholesky(np.array([[short, cross], [cross, long]]))
    shocks = rng.standard_normal((len(maturities), 2)) @ root.T
    xi = np.log(_FIRST_PRICE) + np.cumsum(p["mu_xi"] * dt + shocks[:, 1])
    chi, persistence = shocks[:, 0].copy(), np.exp(-kappa * dt)
    for row in range(1, len(chi)):
        chi[row] += persistence * chi[row - 1]

    short, cross, long = covariances(maturities)
    intercept = p["mu_xi_star"] * maturities - p["lambda_chi"] * decayed(kappa, maturities)
    intercept += (short + 2 * cross + long) / 2
    errors = p["error_sd"] * rng.standard_normal(maturities.shape)
    return intercept + np.exp(-kappa * maturities) * chi[:, None] + xi[:, None] + errors
