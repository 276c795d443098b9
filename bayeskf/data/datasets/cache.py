"""The folder of published files, and the panels kept there.

A panel is kept as NumPy's zip, since importing what reads netCDF would take longer than all the
rest of a load. A SHA-256 of the whole follows it, as NumPy can stop short of a member's checksum.
"""

import hashlib
import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import platformdirs

from bayeskf import __version__
from bayeskf.data.calendars import clock
from bayeskf.data.calendars.schedule import Schedule
from bayeskf.data.parts import Parts
from bayeskf.writing import replacing

_DIGEST_BYTES = 32
_REVISION = 3  # raise it when a conversion changes, so that kept panels are made again


def folder() -> Path:
    """Return the folder that BAYESKF_CACHE names, or else the user's own cache."""
    named = os.environ.get("BAYESKF_CACHE") or platformdirs.user_cache_dir("bayeskf", False)
    return Path(named).expanduser().absolute()


def _path(name: str) -> Path:
    return folder() / f"panels-{__version__}-{_REVISION}" / f"{name}.npz"


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def keep(name: str, parts: Parts) -> None:
    """Write a panel, so that another process sees all of it or none."""
    path, schedule, content = _path(name), parts.schedule, io.BytesIO()
    np.savez(
        content,
        maturities=schedule.maturities,
        expiries=schedule.expiries,
        ids=schedule.ids,
        constant=schedule.constant,
        named=schedule.named,
        dates=clock.to_ticks(parts.dates),
        contracts=list(parts.contracts),
        prices=parts.prices,
        deliveries=np.nan if parts.deliveries is None else parts.deliveries,
        dt=parts.dt or 0.0,
        symbol=parts.symbol,
        names=list(parts.covariates),
        covariates=list(parts.covariates.values()),
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        draft.write_bytes(content.getvalue() + _digest(name, content.getvalue()))


def kept(name: str) -> Parts | None:
    """Return the panel that an earlier call kept, unless it is missing or damaged."""
    try:
        whole = _path(name).read_bytes()
    except OSError:
        return None
    content, digest = whole[:-_DIGEST_BYTES], whole[-_DIGEST_BYTES:]
    if digest != _digest(name, content):
        return None
    x = dict(np.load(io.BytesIO(content)))
    return Parts(
        clock.to_index(x["dates"], dated=True),
        pd.Index(x["contracts"].tolist(), name="contract"),
        x["prices"],
        Schedule(x["maturities"], x["expiries"], x["ids"], x["constant"], bool(x["named"])),
        float(x["dt"]) or None,
        np.full(len(x["dates"]), np.nan),
        str(x["symbol"]),
        covariates=dict(zip(x["names"].tolist(), x["covariates"], strict=True)),
        deliveries=x["deliveries"],
    )
