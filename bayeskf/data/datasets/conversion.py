"""From the tables of each published file to the parts of a panel."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock, deliveries
from bayeskf.data.calendars.grammars import rank_label
from bayeskf.data.calendars.products import find_product
from bayeskf.data.datasets import inventories
from bayeskf.data.parts import Parts
from bayeskf.data.readers import pipeline
from bayeskf.data.readers.request import Request

Tables = Mapping[str, pd.DataFrame]  # by their paths through R's lists

_NFCP_WEEK = 5 / 265  # stored with the data; its help page's 5 / 262 misses the published figures


def stitched_oil(tables: Tables) -> Parts:
    years = tables["SS_oil/stitched_TTM"].iloc[:, 0].to_list()
    request = Request(dt=_NFCP_WEEK, maturities=years)
    return replace(
        pipeline.read_wide_frame(tables["SS_oil/stitched_futures"], request), symbol="CL"
    )


def oil_contracts(tables: Tables) -> Parts:
    """Keep NFCP's maturities, which count business days, beside the true expiries."""
    request = Request(dt=_NFCP_WEEK, maturities=tables["SS_oil/contract_maturities"])
    parts = pipeline.read_wide_frame(tables["SS_oil/contracts"], request)
    days = np.sort(clock.to_ticks(pd.DatetimeIndex(tables["SS_oil/final_trading_days"].iloc[:, 0])))
    expiries = np.r_[days, np.nan][parts.schedule.ids]  # ids are in order of expiry
    return _of_product(replace(parts, schedule=replace(parts.schedule, expiries=expiries)), "CL")


def energy(root: str, stocks: str | None, tables: Tables) -> Parts:
    """Take expiries from the exchange's rule. RTL's table agrees with it, but has gaps."""
    prices = tables["dfwide"].set_index("date").filter(regex=rf"^{root}\d+$").dropna(how="all")
    parts = pipeline.read_file(prices, Request())
    if stocks is None:
        return parts
    inventory = inventories.known_on(parts.dates, tables["eiaStocks"], stocks)
    return replace(parts, covariates={"inventory": inventory})


def commodity(market: str, symbol: str, tables: Tables) -> Parts:
    """Read ``ttm`` as the calendar days that it is, though the package divides it by 260."""
    prices, days = (tables[f"futures/{market}/{name}"] for name in ("price", "ttm"))
    labels = [rank_label(symbol.rpartition(":")[2], k + 1) for k in range(prices.shape[1])]
    quoted = prices.notna().any(axis=1)
    prices, days = (x[quoted].set_axis(labels, axis=1) for x in (prices, days))
    parts = pipeline.read_wide_frame(prices, Request(maturities=days, unit="days"))
    return _of_product(parts, symbol)


def _of_product(parts: Parts, symbol: str) -> Parts:
    """Name the product of a source's own expiries, some of which are a few days from the rule's."""
    months = deliveries.by_rule(find_product(symbol), parts.schedule, sure=True)
    return replace(parts, symbol=symbol, deliveries=months)


def treasury_yields(tables: Tables) -> Parts:
    """Date each month's average by its last day. The file has its first, in European time."""
    yields = tables["FedYieldCurve"].rename(columns=lambda label: label.removeprefix("R_"))
    ends = pd.DatetimeIndex(yields.index).round("D") + pd.offsets.MonthEnd()
    return pipeline.read_file(yields.set_axis(ends), Request(dt=1 / 12))
