"""Counts far above real use, past which a call is refused instead of exhausting memory."""

from bayeskf.core.checks import whole_number
from bayeskf.exceptions import ModelError

MOST_DRAWS = 10**7
MOST_FITS = 10**5
_MOST_NUMBERS = 2 * 10**9  # 16 GB


def draw_count(name: str, value: object, least: int, numbers: int = 1) -> int:
    """Return a count of draws or paths, each of which holds so many numbers, or raise."""
    count = whole_number(name, value, least, MOST_DRAWS)
    if count * int(numbers) > _MOST_NUMBERS:
        raise ModelError(
            f"{name}={count:,} would take {count * int(numbers) / 1.25e8:,.0f} GB here, and the "
            f"limit is {_MOST_NUMBERS / 1.25e8:.0f} GB. Ask for at most "
            f"{_MOST_NUMBERS // int(numbers):,}, or for fewer dates or contracts."
        )
    return count
