"""Linked products beside separate fits: NUTS on three, and the growth to ten."""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial, reduce

import pandas as pd

import bayeskf as bk
from bayeskf.data.panel import on_dates
from benchmarks import field, workloads
from benchmarks.timing import row

MODEL, DATES, CONTRACTS = bk.read_model("futures-betas"), 1000, 8
REFINED = "wti", "diesel", "gasoline"
OTHERS = "brent", "natural-gas", "copper", "corn", "wheat", "soybean", "soybean-meal"


def panels_of(names: tuple[str, ...], dates: int, contracts: int) -> dict[str, bk.Panel]:
    """Return the products' last shared dates."""
    panels = {x: workloads.real(x) or field.simulated(dates, contracts, holes=True) for x in names}
    panels = {k: x.sel(contracts=contracts).drop_nonpositive() for k, x in panels.items()}
    shared = reduce(pd.Index.intersection, (x.dates for x in panels.values()))[-dates:]
    return {name: on_dates(panel, shared) for name, panel in panels.items()}


def timed(call: Callable) -> tuple[object, float]:
    """Return a call's result and its seconds."""
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def posteriors() -> None:
    """Print default NUTS on the three, linked and apart."""
    panels, options = panels_of(REFINED, DATES, CONTRACTS), {"seed": 1, "progressbar": False}
    bk.find_map(MODEL, panels["wti"].rows(0, 100), starts=1).forecast(1)  # compile first
    row(f"NUTS, {DATES:,} x {CONTRACTS}", "time", "lowest ESS", "highest R-hat", "divergences")
    for name, call in {
        "linked": partial(bk.sample, bk.Linked(MODEL), panels, **options),
        "apart": lambda: {k: bk.sample(MODEL, x, **options) for k, x in panels.items()},
    }.items():
        fits, seconds = timed(call)
        table = pd.concat([x.summary() for x in fits.values()])
        diverging = sum(int(x._sample_stats["diverging"].sum()) for x in fits.values())
        health = f"{table['ess_bulk'].min():,.0f}", f"{table['r_hat'].max():.3f}", diverging
        row(name, f"{seconds:.0f} s", *health)


def growth() -> None:
    """Print the time and memory that each product takes, as there come to be more."""
    panels = panels_of(REFINED + OTHERS, DATES // 2, 5)
    row("products", "the mode, a product", "ten days' risk, a product", "its memory, a product")
    for count in (2, 4, 7, 10):
        some = dict(list(panels.items())[:count])
        fit, fitting = timed(partial(bk.find_map, bk.Linked(MODEL), some, progressbar=False))
        book = {(name, panel.contracts[2]): 1 for name, panel in some.items()}
        risk = partial(bk.risk, fit, book, 10, draws=20_000)
        tracemalloc.start()
        risk()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        times = (f"{x / count:.1f} s" for x in (fitting, timed(risk)[1]))
        row(count, *times, f"{peak / 1e6 / count:.0f} MB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bk.FitWarning)
    posteriors()
    print()
    growth()
