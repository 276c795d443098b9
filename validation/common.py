"""Real panels, worker processes and Markdown tables."""

import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

import bayeskf as bk


class NoRealData(Exception):
    """The study needs the real panels, and there are none."""


def real(name: str, **options: Any) -> bk.Panel:
    """Return the real panel of this name, whether it is compressed or not."""
    folder = os.environ.get("BAYESKF_DATA")
    if not folder:
        raise NoRealData("set BAYESKF_DATA to the folder of real panels (see docs/validation.md).")
    plain = Path(folder) / f"{name}.csv"
    return bk.read_panel(plain if plain.exists() else f"{plain}.gz", **options)


def latest(name: str, dates: int) -> bk.Panel:
    """Return the last dates of a real panel's twelve nearest contracts."""
    panel = real(name)
    return panel.sel(start=panel.dates[-dates], contracts=12)


def in_parallel(function: Callable, jobs: Iterable[tuple]) -> list:
    """Return ``function(*job)`` for each job, using a process for each core."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(mp_context=context, initializer=_prepare_worker) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def _prepare_worker() -> None:
    threadpool_limits(1)
    warnings.simplefilter("ignore", bk.FitWarning)  # each study reports them in its table


def show(rows: Any, title: str = "") -> None:
    """Print dicts or a DataFrame of text as a Markdown table."""
    table = pd.DataFrame(rows).fillna("")
    print(f"\n{title}\n" if title else "")
    for cells in (table.columns, ["---"] * table.shape[1], *table.to_numpy()):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
