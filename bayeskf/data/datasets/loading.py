"""The public way to real data: `load_dataset` and `list_datasets`."""

import sys
from dataclasses import replace

import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.datasets import cache, sources
from bayeskf.data.datasets.catalog import DATASETS
from bayeskf.data.panel import Panel
from bayeskf.data.parts import Parts
from bayeskf.data.readers.request import Request
from bayeskf.data.readers.tables import files
from bayeskf.exceptions import DataError, suggest, warn


def list_datasets() -> pd.DataFrame:
    """List the real data sets that `load_dataset` gives. Nothing is downloaded.

    Returns
    -------
    DataFrame
        Indexed by ``name``, with the columns ``description``, ``unit``, ``start``, ``end``,
        ``contracts``, ``inventory`` (what that covariate measures, if there is one), ``source``,
        ``authors`` and ``licence``.

    Examples
    --------
    >>> bk.list_datasets()[["start", "end", "contracts", "licence"]]
    """
    rows = {
        name: {
            "description": entry.description,
            "unit": entry.unit,
            "start": pd.Timestamp(entry.start),
            "end": pd.Timestamp(entry.end),
            "contracts": entry.contracts,
            "inventory": entry.inventory,
            "source": str(entry.files[0].package),
            "authors": entry.files[0].package.authors,
            "licence": entry.files[0].package.licence,
        }
        for name, entry in DATASETS.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")


def load_dataset(name: str, *, dt: clock.StepRule = None) -> Panel:
    """Return a panel of real prices, with its expiries, delivery months and exchange's calendar.

    The first call downloads the file that an R package publishes, checks its SHA-256, prints its
    credit and licence, and keeps the panel. The files are in the folder that the environment
    variable ``BAYESKF_CACHE`` names, or else in your own cache folder. A published file that is
    already there is checked and not fetched.

    Parameters
    ----------
    name : str
        One of `list_datasets`, such as "wti" or "treasury-yields".
    dt : "calendar" or float, optional
        Years between rows, as in `read_panel`. By default: weekdays / 261 for daily prices,
        5 / 265 for Schwartz and Smith's weeks, and 1 / 12 for the yields.

    Returns
    -------
    Panel
        With the prices as published: stale ones stay, and so does WTI's negative one. "wti",
        "natural-gas", "diesel" and "gasoline" have the covariate ``inventory``, which is the
        figure last reported on each date.

    Raises
    ------
    DataError
        If the name is unknown, or a file cannot be downloaded intact. The message then gives its
        address, and the folder to put it in.

    Examples
    --------
    >>> panel = bk.load_dataset("wti").sel(start="2021", contracts=12).drop_stale()
    """
    if not isinstance(name, str) or name not in DATASETS:
        raise DataError(f"There is no data set {name!r}. {suggest(name, DATASETS)}")
    parts = cache.kept(name) or _convert(name)
    return Panel(parts if dt is None else replace(parts, dt=clock.check_rule(dt, parts.dates)))


def _convert(name: str) -> Parts:
    """Make and keep every panel of this one's files, since reading those is the slow part."""
    needed = DATASETS[name].files
    paths = [sources.fetch(source) for source in needed]
    print(
        f"Converting {needed[0].file}, once. It can take half a minute.",
        file=sys.stderr,
        flush=True,
    )
    books = [files.load(path, Request()) for path in paths]
    tables = {title: page() for book in books for title, page in book.items()}
    made = {key: x.convert(tables).unremarked() for key, x in DATASETS.items() if x.files == needed}
    try:
        for key, parts in made.items():
            cache.keep(key, parts)
    except OSError as error:
        warn(
            f"The panel cannot be kept ({error}), so each call will convert it again. Set "
            "BAYESKF_CACHE to a folder that can be written."
        )
    return made[name]
