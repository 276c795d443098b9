"""Worksheets of xlsx and xls workbooks, as cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from functools import cache, partial

from bayeskf.data.limits import Tally
from bayeskf.data.readers.tables.cells import Book, Sheet, gather, reading_as
from bayeskf.exceptions import DataError

_UNCALCULATED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")


def read_xlsx(data: bytes, tally: Tally) -> Book:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        tally.add(unpacked=sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise DataError("It is a zip archive but no xlsx workbook. Unpack or convert it.")
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        uncalculated = any(_UNCALCULATED.search(archive.read(name)) for name in sheets)

    @cache
    def book(results: bool) -> "openpyxl.Workbook":
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)

    def rows(name: str, results: bool) -> Iterable[list[object]]:
        sheet = book(results)[name]
        sheet.reset_dimensions()  # the stated size is often wrong, and would cut rows off
        for row in sheet.iter_rows():
            yield ["" if x.value is None and x.data_type == "str" else x.value for x in row]

    def read(name: str) -> Sheet:
        with reading_as("a workbook"), warnings.catch_warnings(action="ignore"):  # about styles
            cells = rows(name, True)
            if uncalculated:  # a formula with no stored result must not pass for a missing quote
                pairs = (zip(*x, strict=True) for x in zip(cells, rows(name, False), strict=True))
                cells = ([formula if x is None else x for x, formula in row] for row in pairs)
            return Sheet(gather(cells)[0], from_1904=book(True).epoch.year == 1904)

    return {sheet.title: partial(read, sheet.title) for sheet in book(True).worksheets}


def read_xls(data: bytes, tally: Tally) -> Book:
    import xlrd

    tally.add(unpacked=len(data))
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO())

    def value(cell: "xlrd.sheet.Cell") -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:  # stored as a number, which is no price
            return xlrd.error_text_from_code[cell.value]
        return str(bool(cell.value)) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def read(name: str) -> Sheet:
        with reading_as("a workbook"):
            rows = ([value(cell) for cell in row] for row in book.sheet_by_name(name))
            return Sheet(gather(rows)[0], from_1904=bool(book.datemode))

    return {name: partial(read, name) for name in book.sheet_names()}
