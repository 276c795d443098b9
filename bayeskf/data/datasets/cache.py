"""The folder of published files, and the panels kept there.

A panel is kept as NumPy's zip, whose members have checksums. Importing what reads netCDF would
take longer than all the rest of a load.
"""

import os
import uuid
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import pandas as pd
import platformdirs

from bayeskf import __version__
from bayeskf.data.calendars import clock
from bayeskf.data.calendars.schedule import Schedule
from bayeskf.data.parts import Parts

_REVISION = 1  # raise it when a conversion changes, so that kept panels are made again


def folder() -> Path:
    """Return the folder that BAYESKF_CACHE names, or else the user's own cache."""
    named = os.environ.get("BAYESKF_CACHE") or platformdirs.user_cache_dir("bayeskf", False)
    return Path(named).expanduser().absolute()


def _path(name: str) -> Path:
    return folder() / f"panels-{__version__}-{_REVISION}" / f"{name}.npz"


def keep(name: str, parts: Parts) -> None:
    """Rename the file into place, so that another process sees all of it or none."""
    path, schedule = _path(name), parts.schedule
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}.npz")
    try:
        np.savez(
            partial,
            maturities=schedule.maturities,
            expiries=schedule.expiries,
            ids=schedule.ids,
            constant=schedule.constant,
            named=schedule.named,
            dates=clock.to_ticks(parts.dates),
            contracts=list(parts.contracts),
            prices=parts.prices,
            dt=parts.dt or 0.0,
            symbol=parts.symbol,
            names=list(parts.covariates),
            covariates=list(parts.covariates.values()),
        )
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def kept(name: str) -> Parts | None:
    """Return the panel that an earlier call kept, unless it is missing or damaged."""
    try:
        with _path(name).open("rb") as file:
            x = dict(np.load(file))
        return Parts(
            clock.to_index(x["dates"], dated=True),
            pd.Index(x["contracts"].tolist(), name="contract"),
            x["prices"],
            Schedule(x["maturities"], x["expiries"], x["ids"], x["constant"], bool(x["named"])),
            float(x["dt"]) or None,
            np.full(len(x["dates"]), np.nan),
            str(x["symbol"]),
            covariates=dict(zip(x["names"].tolist(), x["covariates"], strict=True)),
        )
    except (BadZipFile, EOFError, KeyError, NotImplementedError, OSError, ValueError):
        return None
