"""Delimited text: its encoding, its delimiter and its cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from bayeskf.data.limits import check_table
from bayeskf.data.readers.request import Request
from bayeskf.data.readers.tables.cells import Sheet, clean, gather
from bayeskf.data.readers.tables.dates import is_value, looks_like_date
from bayeskf.data.readers.tables.numbers import looks_like_number
from bayeskf.exceptions import DataError

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949"]
# A few characters do not tell these apart, so all that fit are offered.
_TWO_BYTE_PAGES = ["gbk", "big5", "cp932", "cp949"]
# Date, contract, settlement, close, and a date's year and month: no other code page spells these.
_CHINESE = re.compile("\u65e5\u671f|\u5408\u7ea6|\u7ed3\u7b97|\u6536\u76d8|[0-9]\u5e74[0-9]+\u6708")
# In a tie the earlier wins: a comma may be a decimal mark, a tab may not.
_DELIMITERS = "\t;|,"
_SAMPLE_LINES = 150


def read_text(data: bytes, request: Request) -> Sheet:
    encoding = request.encoding or _encoding(data, request)
    check_table(data.count(b"\n"), 1)

    def lines() -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(data), encoding=encoding, newline="")

    try:
        sample = [line[:20_000] for line in islice(lines(), _SAMPLE_LINES)]
        # Without a NUL in its first line, the encoding is not one that has them.
        _refuse_other_formats("".join(sample), b"\0" in data and b"\0" not in data[:100])
        delimiter = _delimiter(sample)
        source = (
            (line.strip().replace("\t", " ") for line in lines()) if delimiter == " " else lines()
        )
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
        cells, widths = gather(reader)
    except (UnicodeError, LookupError) as error:
        raise DataError(f"It is not {encoding} text ({error}). Pass its encoding=.") from None
    except csv.Error as error:
        raise DataError(f"It is not a table ({error}). Look for an unclosed quote.") from None
    if reader.line_num > len(cells):
        _refuse_swallowed_rows(cells, delimiter)
    unfinished = not data.rstrip(b"\0").endswith((b"\n", b"\r")) and looks_like_date(cells[-1, 0])
    if unfinished and len(widths) > 2 and widths[-1] < widths[-2]:
        raise DataError(f"Row {len(cells)} is cut short. Complete or remove it.")
    if cells[-1, 0] == "\x1a":  # the end-of-file mark of old Windows programs
        cells[-1, 0] = ""
    return Sheet(cells, widths, delimiter)


def _encoding(data: bytes, request: Request) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4:
            return encoding
    if data.isascii():
        return "utf-8"
    try:
        data.decode()
    except UnicodeDecodeError as error:
        from charset_normalizer import from_bytes

        loose = data.decode(errors="replace")
        if len(re.findall("[^\0-\x7f\ufffd]", loose)) > 3 * loose.count("\ufffd"):
            row = data.count(b"\n", 0, error.start) + 1
            raise DataError(
                f"It is UTF-8 but for a stray byte in row {row}. Retype it, or pass encoding=."
            ) from None
        if _decodes(data, "gb18030") and _CHINESE.search(data[:20_000].decode("gb18030", "ignore")):
            request.note("text taken to be GBK; encoding= overrides that")
            return "gb18030"
        # Digits are the same in every code page, so a wrong guess can only misspell a label.
        start = data.rfind(b"\n", 0, error.start) + 1
        sample = data[start : data.find(b"\n", error.start + 20_000) + 1 or None]
        fitting = [
            name
            for match in from_bytes(sample, cp_isolation=_CODE_PAGES)
            for name in match.could_be_from_charset
        ]
        guess = fitting[0] if fitting and "cp1252" not in fitting else "cp1252"
        if guess != "cp1252":
            pages = [page for page in _TWO_BYTE_PAGES if _decodes(data, page)]
            likeliest = [] if guess in (*pages, "gb18030") and pages else [guess]
            request.log.encodings[:] = [*likeliest, *pages]
        request.note(f"text taken to be {guess}; encoding= overrides that")
        return guess
    return "utf-8"


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _refuse_other_formats(sample: str, stray_nul: bool) -> None:
    remedy = "Save it as CSV, xlsx, xls or Parquet."
    if "\0" in sample or stray_nul:
        raise DataError(f"It is damaged, or a binary file of an unknown kind. {remedy}")
    if re.match(r'\s*(<(\?xml|!doctype|html|table)|\[?\s*\{\s*")', sample, re.IGNORECASE):
        raise DataError(f"It holds HTML, XML or JSON, whatever its name says. {remedy}")


def _delimiter(sample: list[str]) -> str:
    """Return the delimiter that cuts the most lines into dates and numbers."""
    if sample and (declared := re.match(r'\ufeff?"?sep=([^\w"\r\n])', sample[0], re.IGNORECASE)):
        return declared[1]

    def votes(delimiter: str) -> Iterator[bool]:
        rows = (next(csv.reader([line.strip("\r\n")], delimiter=delimiter)) for line in sample)
        return (len(row) > 1 and any(is_value(clean(f)) for f in row[:20]) for row in rows)

    text = "".join(sample)
    fitting = [
        delimiter for delimiter in _DELIMITERS if delimiter in text and any(votes(delimiter))
    ]
    if fitting:
        return max(fitting, key=lambda d: sum(votes(d))) if len(fitting) > 1 else fitting[0]
    # A single column may have spaces inside its values.
    spaced = any(votes(" ")) and not any(is_value(clean(line)) for line in sample)
    return " " if spaced else ","


def _refuse_swallowed_rows(rows: Iterable[Iterable[str]], delimiter: str) -> None:
    for number, row in enumerate(rows, 1):
        for cell in row:
            inner = cell.splitlines()[1:]
            fields = (
                field for line in inner if delimiter in line for field in line.split(delimiter)
            )
            if inner and any(looks_like_number(field) for field in fields):
                raise DataError(f"An unclosed quote in row {number} swallows later rows. Close it.")
