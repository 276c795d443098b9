"""Sizes far above real use, past which input is refused instead of exhausting memory."""

from dataclasses import dataclass

from bayeskf.exceptions import DataError

MAX_DATES = 100_000
MAX_CONTRACTS = 500
MAX_BYTES = 10**9
MAX_ROWS = MAX_DATES * MAX_CONTRACTS + 1_000
MAX_COLUMNS = 20_000
MAX_CELLS = 250_000_000
MAX_FILES = 100_000
MAX_YEARS = 100


def check_shape(dates: int, contracts: int) -> None:
    if dates > MAX_DATES:
        raise DataError(
            f"There are {dates:,} dates and the limit is {MAX_DATES:,}. Keep a shorter period."
        )
    if contracts > MAX_CONTRACTS:
        raise DataError(
            f"There are {contracts:,} contracts side by side and the limit is {MAX_CONTRACTS}. "
            "Keep fewer contracts."
        )


def check_bytes(size: int) -> None:
    Tally().add(unpacked=size)


def check_table(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise DataError(
            f"A table of {rows:,} rows by {columns:,} columns is past the limit of {MAX_ROWS:,} "
            f"rows, {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells. Keep only what you need."
        )


@dataclass
class Tally:
    """The size of all the files of one call, since the limits apply to the total."""

    unpacked: int = 0
    cells: int = 0

    def add(self, *, unpacked: int = 0, cells: int = 0) -> None:
        self.unpacked += unpacked
        self.cells += cells
        if self.unpacked > MAX_BYTES or self.cells > MAX_CELLS:
            raise DataError(
                f"Unpacked and taken together, the input is past the limit of {MAX_BYTES:,} bytes "
                f"or {MAX_CELLS:,} cells. Keep only the files, products and columns that you need."
            )
