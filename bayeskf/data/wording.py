"""How messages quote and count things."""

from collections.abc import Iterable

from bayeskf.exceptions import listing


def shown(item: object) -> str:
    """Quote one of a file's own words, cut short if it is long."""
    text = str(item)
    return repr(text if len(text) <= 80 else f"{text[:77]}...")


def quoted(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few of a file's own words."""
    return listing(map(shown, items), most)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
