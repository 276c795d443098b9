"""The data sets by name. To add one, add a row."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from bayeskf.data.datasets import conversion, sources
from bayeskf.data.datasets.inventories import GAS
from bayeskf.data.parts import Parts


@dataclass(frozen=True)
class Entry:
    """What is known of a data set without its files, and how they become a panel."""

    description: str
    unit: str
    start: str
    end: str
    contracts: int
    files: tuple[sources.Source, ...]
    convert: Callable[[conversion.Tables], Parts]
    inventory: str = ""


_INVENTORIES = {
    "CrudeCushing": "crude oil at Cushing, thousand barrels",
    GAS: "working gas in the Lower 48 states, billion cubic feet",
    "ULSD": "ultra-low sulphur distillate on the East Coast, thousand barrels",
    "Gasoline": "gasoline on the East Coast, thousand barrels",
}


def _oil(description: str, contracts: int, convert: Callable[[conversion.Tables], Parts]) -> Entry:
    span = "1990-01-02", "1995-02-14"
    return Entry(description, "$/bbl", *span, contracts, (sources.SS_OIL,), convert)


def _energy(
    description: str, unit: str, root: str, ranks: int, stocks: str | None, end: str = "2025-02-24"
) -> Entry:
    files = (sources.ENERGY, sources.STOCKS) if stocks else (sources.ENERGY,)
    convert, inventory = (
        partial(conversion.energy, root, stocks),
        _INVENTORIES.get(stocks or "", ""),
    )
    return Entry(description, unit, "2007-01-02", end, ranks, files, convert, inventory)


def _commodity(
    exchange: str, market: str, unit: str, symbol: str, ranks: int, start: str = "1995-01-03"
) -> Entry:
    convert = partial(conversion.commodity, market.replace(" ", "."), symbol)
    files = (sources.COMMODITIES,)
    return Entry(f"{exchange} {market}", unit, start, "2010-09-07", ranks, files, convert)


DATASETS = {
    "ss-oil": _oil("Schwartz and Smith's weekly WTI", 5, conversion.stitched_oil),
    "ss-oil-contracts": _oil("the same weeks, every contract", 22, conversion.oil_contracts),
    "wti": _energy("NYMEX WTI crude oil", "$/bbl", "CL", 36, "CrudeCushing"),
    "brent": _energy("ICE Brent crude oil", "$/bbl", "BRN", 36, None, end="2025-02-25"),
    "natural-gas": _energy("NYMEX Henry Hub gas", "$/MMBtu", "NG", 36, GAS),
    "diesel": _energy("NYMEX diesel, once heating oil", "$/gal", "HO", 18, "ULSD"),
    "gasoline": _energy("NYMEX RBOB gasoline", "$/gal", "RB", 18, "Gasoline"),
    "heating-oil": _commodity("NYMEX", "heating oil", "cents/gal", "HO", 10),
    "copper": _commodity("COMEX", "copper", "cents/lb", "HG", 8, "1996-01-02"),
    "corn": _commodity("CBOT", "corn", "cents/bu", "C", 6, "1997-01-02"),
    "wheat": _commodity("CBOT", "wheat", "cents/bu", "W", 5),
    "soybean": _commodity("CBOT", "soybean", "cents/bu", "S", 7),
    "soybean-meal": _commodity("CBOT", "soybean meal", "$/ton", "SM", 6, "2000-01-03"),
    "soybean-oil": _commodity("CBOT", "soybean oil", "cents/lb", "BO", 6),
    "coffee": _commodity("ICE", "coffee", "cents/lb", "ICE:KC", 5),
    "lumber": _commodity("CME", "lumber", "$/1,000 board ft", "CME:LB", 4),
    "live-cattle": _commodity("CME", "live cattle", "cents/lb", "CME:LC", 6, "2004-07-01"),
    "treasury-yields": Entry(
        "monthly US Treasury yields",
        "percent",
        "1982-01-31",
        "2012-12-31",
        8,
        (sources.YIELDS,),
        conversion.treasury_yields,
    ),
}
