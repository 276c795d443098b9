"""The delivery month of each cell: from the labels, a table of expiries, or the exchange's rule."""

import numpy as np
import pandas as pd

from bayeskf.data.calendars import deliveries
from bayeskf.data.calendars.products import Product
from bayeskf.data.calendars.schedule import SAME_TIME, Schedule
from bayeskf.data.readers.contracts.expiry_tables import ExpiryTable
from bayeskf.data.readers.roles.records import Records


def of_named(found: Records, rows: np.ndarray, years: np.ndarray, schedule: Schedule) -> np.ndarray:
    """Return the months that the labels spell, given each entry's row and maturity."""
    entries = pd.DataFrame({"month": found.delivery, "quoted": found.quoted})[np.isfinite(years)]
    # One entry is enough to find a contract, and a quoted one is sure to have a cell.
    last = entries.sort_values("quoted", kind="stable").drop_duplicates("month", keep="last").index
    which, columns = np.nonzero(
        abs(schedule.maturities[rows[last]] - years[last, None]) < SAME_TIME
    )
    months = np.full(schedule.ids.shape, np.nan)
    months[rows[last][which], columns] = found.delivery[last][which]
    return deliveries.by_contract(schedule.ids, np.where(schedule.constant, np.nan, months))


def of_ranks(
    schedule: Schedule, table: ExpiryTable | None, product: Product | None, sure: bool
) -> np.ndarray | None:
    """Return the months that a table's labels or the rule give, but none where they differ."""
    ruled = deliveries.by_rule(product, schedule, sure)
    if table is None:
        return ruled
    days = pd.Series(table.by_month(None), dtype=float).dropna().drop_duplicates(keep=False)
    stated = deliveries.by_expiry(
        schedule, schedule.expiries, dict(zip(days, days.index, strict=True))
    )
    if ruled is None:
        return stated
    return np.where(abs(stated - ruled) > 0, np.nan, np.fmin(stated, ruled))
