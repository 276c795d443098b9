"""Worksheets of xlsx and xls workbooks, as cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bayeskf.data.limits import Tally, check_bytes
from bayeskf.data.readers.cells import Sheet, gather
from bayeskf.exceptions import DataError

_UNCALCULATED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")


@contextmanager
def reading_as(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a DataError."""
    try:
        yield
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"It cannot be read as {kind}: it is damaged, cut short or protected by a password "
            f"({type(error).__name__}: {error}). Export it again."
        ) from error


class Xlsx:
    def __init__(self, data: bytes, tally: Tally) -> None:
        self._data = data
        with reading_as("a workbook"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            check_bytes(size)
            tally.add(unpacked=size)
            if "xl/workbook.xml" not in archive.namelist():
                raise DataError("It is a zip archive but no xlsx workbook. Unpack or convert it.")
            sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
            self._uncalculated = any(_UNCALCULATED.search(archive.read(name)) for name in sheets)
            self._book = self._open(values=True)
            self.names = [sheet.title for sheet in self._book.worksheets]

    def _open(self, values: bool) -> Any:
        import openpyxl

        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
            return openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=values)

    def sheet(self, name: str) -> Sheet:
        with (
            reading_as("a workbook"),
            warnings.catch_warnings(action="ignore", category=UserWarning),
        ):
            rows = self._rows(self._book[name])
            if self._uncalculated:
                # A formula with no stored result must not pass for a missing quote.
                formulas = self._rows(self._open(values=False)[name], values_only=True)
                rows = (
                    [
                        formula if value is None else value
                        for value, formula in zip(*pair, strict=True)
                    ]
                    for pair in zip(rows, formulas, strict=True)
                )
            return Sheet(gather(rows)[0], from_1904=self._book.epoch.year == 1904)

    @staticmethod
    def _rows(sheet: Any, values_only: bool = False) -> Iterator[Any]:
        sheet.reset_dimensions()  # the stated size is often wrong, and would cut rows off
        if values_only:
            return sheet.iter_rows(values_only=True)
        return (
            ["" if cell.value is None and cell.data_type == "str" else cell.value for cell in row]
            for row in sheet.iter_rows()
        )


class Xls:
    def __init__(self, data: bytes) -> None:
        import xlrd

        with reading_as("a workbook"):
            self._book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())
            self.names = self._book.sheet_names()

    def sheet(self, name: str) -> Sheet:
        import xlrd

        def value(cell: Any) -> Any:
            if cell.ctype == xlrd.XL_CELL_DATE:
                return xlrd.xldate_as_datetime(cell.value, self._book.datemode)
            if cell.ctype == xlrd.XL_CELL_ERROR:  # stored as a number, which is no price
                return xlrd.error_text_from_code[cell.value]
            return str(bool(cell.value)) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

        with reading_as("a workbook"):
            rows = ([value(cell) for cell in row] for row in self._book.sheet_by_name(name))
            return Sheet(gather(rows)[0], from_1904=bool(self._book.datemode))
