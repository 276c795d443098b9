"""A file's contents, told apart by their first bytes and not by its name."""

import gzip
import io
import os
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from bayeskf.data import limits
from bayeskf.data.readers.cells import Sheet
from bayeskf.data.readers.request import Request
from bayeskf.data.readers.text import read_text
from bayeskf.data.readers.workbooks import Xls, Xlsx, reading_as
from bayeskf.exceptions import DataError

Contents: TypeAlias = pd.DataFrame | Sheet | Xlsx | Xls


class MissingFile(DataError, FileNotFoundError):
    """Bad input that ``except FileNotFoundError`` catches too."""


def is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike | io.IOBase) or (
        not isinstance(source, pd.DataFrame | pd.Series) and hasattr(source, "read")
    )


def load(source: Any, request: Request) -> Contents:
    if isinstance(source, pd.DataFrame):
        return source
    if not is_file(source):
        raise DataError(
            "Expected a path, an open file, a DataFrame or a list of them, not "
            f"{type(source).__name__}."
        )
    data = _bytes(source)
    if data.startswith(b"\x1f\x8b"):
        data = _unpack(data)
    if data.startswith(b"PK\x03\x04"):
        return Xlsx(data, request.tally)
    if data.startswith(b"PAR1"):
        return _parquet(data, request.tally)
    request.tally.add(unpacked=len(data))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return Xls(data)
    return read_text(data, request)


def _bytes(source: Any) -> bytes:
    try:
        if hasattr(source, "read"):
            data = source.read(limits.MAX_BYTES + 1)
        else:
            path = Path(source).expanduser()
            limits.check_bytes(path.stat().st_size)
            with path.open("rb") as file:  # a pipe has no size to check beforehand
                data = file.read() if path.is_file() else file.read(limits.MAX_BYTES + 1)
    except FileNotFoundError:
        raise MissingFile("There is no such file. Give the path of a local file.") from None
    except DataError:
        raise
    except (OSError, ValueError) as error:
        raise DataError(f"It cannot be opened ({error}).") from error
    limits.check_bytes(len(data))
    return data.encode(errors="replace") if isinstance(data, str) else data


def _unpack(data: bytes) -> bytes:
    with reading_as("gzip"), gzip.open(io.BytesIO(data)) as file:
        # Measured before it is kept, so that a file past the limit costs no memory.
        limits.check_bytes(file.seek(limits.MAX_BYTES + 1))
        file.seek(0)
        return file.read()


def _parquet(data: bytes, tally: limits.Tally) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with reading_as("Parquet"):
        file = pq.ParquetFile(pa.BufferReader(data))
        meta = file.metadata
        limits.check_table(meta.num_rows, meta.num_columns)
        groups = (meta.row_group(k).total_byte_size for k in range(meta.num_row_groups))
        size = sum(groups)
        limits.check_bytes(size)
        tally.add(unpacked=size)
        return file.read().to_pandas()
