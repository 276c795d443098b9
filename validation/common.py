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

COMMODITIES = "wti", "natural_gas", "heating_oil", "copper", "corn", "soybean"


class NoRealData(Exception):
    """The study needs a file that is no data set, and it is not there."""


def data_folder() -> Path:
    """Return the folder of the files that are no data sets."""
    if not (folder := os.environ.get("BAYESKF_DATA")):
        raise NoRealData("set BAYESKF_DATA to the folder of other files (see docs/validation.md).")
    return Path(folder)


def real(name: str, dt: float | None = None) -> bk.Panel:
    """Return the data set of this name, in which an underscore may stand for a hyphen."""
    return bk.load_dataset(name.replace("_", "-"), dt=dt)


def latest(name: str, dates: int) -> bk.Panel:
    """Return the last dates of a real panel's nearest contracts, up to twelve."""
    panel = real(name)
    return panel.sel(start=panel.dates[-dates], contracts=min(panel.shape[1], 12))


def in_parallel(function: Callable, jobs: Iterable[tuple]) -> list:
    """Return ``function(*job)`` for each job, using a process for each core."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(mp_context=context, initializer=_prepare_worker) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def _prepare_worker() -> None:
    threadpool_limits(1)
    warnings.simplefilter("ignore", bk.FitWarning)  # each study reports them in its table


def mean_and_error(scores: pd.Series, digits: int) -> str:
    """Return the mean of scores by date, with a standard error that takes years as independent."""
    scores = scores.dropna()
    yearly = (scores - scores.mean()).groupby(scores.index.year).sum()
    error = yearly.std() * len(yearly) ** 0.5 / len(scores)
    return f"{scores.mean():+.{digits}f} ({error:.{digits}f})"


def show(rows: Any, title: str = "") -> None:
    """Print dicts or a DataFrame of text as a Markdown table."""
    table = pd.DataFrame(rows).fillna("")
    print(f"\n{title}\n" if title else "")
    for cells in (table.columns, ["---"] * table.shape[1], *table.to_numpy()):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
