"""The tables, matrices and vectors in files of R, MATLAB and Stata, as DataFrames."""

import io
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np
import pandas as pd

from bayeskf.data.calendars.labels import parse_codes
from bayeskf.data.limits import Tally
from bayeskf.data.readers.tables.cells import Book
from bayeskf.data.readers.tables.dates import looks_like_date
from bayeskf.data.readers.tables.headers import meaning
from bayeskf.exceptions import DataError

_DATENUM_1970 = 719_529
_DATENUMS = 693_962, 767_011  # MATLAB's days from 1900 to 2100


def read_stata(data: bytes, tally: Tally) -> Book:
    tally.add(unpacked=len(data))
    frame, raw = (pd.read_stata(io.BytesIO(data), convert_dates=x) for x in (True, False))
    for name, column in frame.items():
        if column.dtype == np.float32:  # 78.74 is stored as 78.739998
            frame[name] = column.to_numpy().astype(str).astype(float)
        elif column.dtype.kind == "M":
            months = 12 * (column.dt.year - 1960) + column.dt.month - 1
            if (months == raw[name]).any():  # pandas gave each month its first day
                frame[name] = column.dt.to_period("M")
    return {"": frame.copy}


def read_matlab(data: bytes, tally: Tally) -> Book:
    from scipy.io import loadmat, whosmat

    if data.startswith(b"MATLAB 7.3"):
        raise DataError("It is in MATLAB's format 7.3. Save it again with save(..., '-v7').")
    listed = whosmat(io.BytesIO(data))
    tally.add(unpacked=sum(8 * int(np.prod(shape)) for _, shape, _ in listed))
    frames = dict(_frames(loadmat(io.BytesIO(data), simplify_cells=True)))
    for frame in frames.values():
        first = frame.iloc[:, 0]
        in_order = first.is_monotonic_increasing or first.is_monotonic_decreasing
        if first.dtype.kind in "iuf" and in_order and first.between(*_DATENUMS).all():
            frame["V1"] = pd.to_datetime(first.astype(int) - _DATENUM_1970, unit="D")
            frame.columns = ["date", *frame.columns[:-1]]
    return _book(frames, "MATLAB's tables are not read: save one with writetable, as CSV.")


def read_r(data: bytes, tally: Tally) -> Book:
    tally.add(unpacked=len(data))
    return _book(_r_frames(data), "Save a data frame, a matrix or an xts object.")


# Parsing is slow, and a refusal that lists the objects is followed by a call for one of them.
@lru_cache(maxsize=1)
def _r_frames(data: bytes) -> dict[str, pd.DataFrame]:
    import rdata

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(np.ma.filled(days.astype(float), np.nan), unit="D"),
        "POSIXct": _r_times,
        "yearmon": lambda years, _: _months(years),
        "zoo": _r_series,
        "ts": _r_regular_series,
    }
    parsed = rdata.parser.parse_data(data, extension=".rda" if data[:2] == b"RD" else ".rds")
    return dict(_frames(rdata.conversion.convert(parsed, classes, default_encoding="utf-8")))


def _r_times(seconds: np.ndarray, attributes: Mapping[str, np.ndarray]) -> pd.DatetimeIndex:
    times = pd.to_datetime(seconds, unit="s", utc=True)
    if zone := str(attributes.get("tzone", [""])[0]):
        return times.tz_convert(zone).tz_localize(None)
    # The writer's zone is unknown. East of Greenwich, Monday begins on a Sunday in UTC.
    return min(times, times.ceil("D"), key=lambda x: (x.day_of_week > 4).sum()).tz_localize(None)


def _months(years: np.ndarray) -> pd.PeriodIndex:
    return pd.PeriodIndex.from_ordinals(np.rint(12 * (years - 1970)).astype(int), freq="M")


def _r_series(values: object, attributes: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Return a zoo object by its index. That of an xts object is in plain seconds."""
    index = attributes["index"]
    if "xts" in attributes["class"] and not isinstance(index, pd.Index):
        index = _r_times(index, attributes)
    return _frame(values).set_axis(index)


def _r_regular_series(values: object, attributes: Mapping[str, np.ndarray]) -> pd.DataFrame:
    frame, (start, _, a_year) = _frame(values), attributes["tsp"]
    years = start + np.arange(len(frame)) / a_year
    if start == 1:  # R's default, so the rows are only numbered
        return frame
    return frame.set_axis(_months(years) if a_year == 12 else pd.Index(years, name="time"))


def _frames(value: object, path: str = "") -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each table, matrix and vector by its path through lists and structs."""
    if isinstance(value, Mapping):
        for name, inner in value.items():
            if not name.startswith("__"):
                yield from _frames(inner, f"{path}/{name}" if path else str(name))
    elif len(shape := getattr(value, "shape", ())) in (1, 2) and np.prod(shape) > 1:
        opaque = isinstance(value, np.ndarray) and value.dtype.kind == "V"  # MATLAB's own classes
        if not opaque:
            yield path, _frame(value)


def _frame(value: object) -> pd.DataFrame:
    """Return an array with its own names for rows and columns, or else R's: V1, V2."""
    frame = pd.DataFrame(value.to_pandas() if hasattr(value, "to_pandas") else value)
    if frame.columns.dtype.kind in "iu":
        frame.columns = [f"V{k + 1}" for k in range(frame.shape[1])]
    return frame.rename_axis(index=None, columns=None) if hasattr(value, "dims") else frame


def _book(frames: dict[str, pd.DataFrame], remedy: str) -> Book:
    """Return the frames, where a vector of dates or of contracts labels those beside it."""
    pages = dict(frames)
    vectors = {path: x.iloc[:, 0] for path, x in frames.items() if x.shape[1] == 1}
    roles = {path: meaning(path.rpartition("/")[2]).role for path in vectors}
    for path, frame in frames.items():
        folder, (height, width) = path.rpartition("/")[0], frame.shape
        beside = {k: x for k, x in vectors.items() if k != path and k.rpartition("/")[0] == folder}
        dates = [k for k, x in beside.items() if len(x) == height and roles[k] == "date"][:1]
        if not dates and 1 < width != height:
            unknown = (k for k, x in beside.items() if len(x) == height and not roles[k])
            dates = [k for k in unknown if all(map(looks_like_date, beside[k].iloc[:20]))]
        if len(dates) == 1 and frame.index.dtype.kind in "iu" and "date" not in frame:
            frame = frame.set_axis(pd.Index(beside[dates[0]], name="date"))
            pages.pop(dates[0], None)
        unnamed = [name for name in frame if re.fullmatch("V[0-9]+", str(name))]
        names = [k for k, x in beside.items() if 1 < len(unnamed) == len(x) and _are_codes(x)]
        if len(names) == 1:
            frame = frame.rename(columns=dict(zip(unnamed, beside[names[0]], strict=True)))
        if path in pages and roles.get(path) != "date":
            pages[path] = frame
        else:
            pages.pop(path, None)
    if not pages:
        raise DataError(f"It holds no table, matrix or vector. {remedy}")
    return {path: frame.copy for path, frame in pages.items()}


def _are_codes(labels: pd.Series) -> bool:
    return all(isinstance(x, str) for x in labels) and all(parse_codes(labels))
