"""The unit of a column of maturities: stated, or proved by how fast they fall."""

import numpy as np

from bayeskf.data.readers.records import Records
from bayeskf.data.readers.request import UNITS_A_YEAR, Request
from bayeskf.data.refusal import Refusal, each

# How far a maturity in each unit falls in one year.
_FALLS = {"years": (0.4, 2), "months": (9, 17), "business days": (200, 320), "days": (360, 370)}
_LONGEST_UNSTATED, _LONGEST_BY_DEFAULT = 10, 30


def in_years(
    records: Records, values: np.ndarray, request: Request, default: str | None
) -> np.ndarray:
    """Return the maturities in years. ``default`` is the unit when nothing speaks against it."""
    unit = request.unit or _unit(records, values, default)
    if unit != "years":
        request.note(f"maturities in {unit}, divided by {UNITS_A_YEAR[unit]}")
    return values / UNITS_A_YEAR[unit]


def _unit(records: Records, values: np.ndarray, default: str | None) -> str:
    choices = 'Pass unit="years", "months", "days" or "business days".'
    proved = _unit_by_ageing(records, values)
    if records.unit and proved not in (None, records.unit):
        raise Refusal(
            f"The maturities are said to be in {records.unit}, but from date to date they fall "
            f"like {proved}. {choices}",
            each("unit", [proved, records.unit]),
        )
    if unit := records.unit or proved:
        return unit
    known = values[np.isfinite(values)]
    longest = known.max(initial=0)
    whole = longest > 1 and (known == np.rint(known)).all()
    if default and not (whole and longest > _LONGEST_BY_DEFAULT):
        return default
    if whole or longest > _LONGEST_UNSTATED:
        raise Refusal(
            f"The maturities run from {known.min():.6g} to {longest:.6g}, and nothing says in what "
            f"unit. {choices}",
            each("unit", UNITS_A_YEAR),
        )
    return "years"


def _unit_by_ageing(records: Records, values: np.ndarray) -> str | None:
    # Numeric time has a unit of its own, so it proves nothing.
    if not records.dated or not records.labels:
        return None
    cells = np.flatnonzero(np.isfinite(values) & (values > 0))
    cells = cells[np.lexsort((records.ticks[cells], records.columns[cells]))]
    columns = records.columns[cells]
    fall, days = -np.diff(values[cells]), np.diff(records.ticks[cells])
    pairs = (np.diff(columns) == 0) & (days > 0)
    pairs &= np.isin(columns[1:], columns[1:][pairs & (fall != 0)])  # not constant maturities
    # A roll hides the fall between its two dates; dates a month apart may all have one.
    ageing = pairs & (fall >= 0)
    if not ageing.any() or ageing.sum() < 0.7 * pairs.sum():
        return None
    rate = 365 * fall[ageing].sum() / days[ageing].sum()
    unit = next((name for name, (low, high) in _FALLS.items() if low <= rate <= high), None)
    # Within one week, business days fall exactly like calendar days.
    if unit == "days" and days[ageing].max() < 2:
        return None
    if unit == "business days" and (fall[ageing] > days[ageing]).any():
        return None
    return unit
