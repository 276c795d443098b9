"""From a refusal to calls that work: each is run, and shown with the maturities that it gives."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from itertools import islice

import numpy as np

from bayeskf.data.grid import date_label
from bayeskf.data.parts import Parts
from bayeskf.data.readers.request import Request
from bayeskf.data.refusal import Arguments, Offer, Refusal
from bayeskf.exceptions import DataError

_MOST_CALLS, _MOST_TRIALS, _MOST_STEPS = 4, 16, 4
# Past these sizes, reading again would keep the caller waiting for a mere message.
_TRIED_BYTES, _TRIED_CELLS = 5_000_000, 1_000_000

Reader = Callable[[Request], Parts]


def with_advice(read: Reader, request: Request, call: str, source: object = None) -> Parts:
    """Return what ``read`` gives, or add to its refusal the calls that get past it.

    ``call`` is how the caller's call begins, such as ``bk.read_panel("oil.csv"``.
    """
    try:
        return read(request)
    except Refusal as refusal:
        given, tally = request.arguments, request.log.tally
        offers: Iterator[Offer] = (Offer(_merged(given, remedy)) for remedy in refusal.remedies)
        small = tally.unpacked <= _TRIED_BYTES and tally.cells <= _TRIED_CELLS
        if small and not _is_stream([source, given]):
            offers = _working(read, given, refusal.remedies, iter(range(_MOST_TRIALS)))
        refusal.offers = list(islice(offers, _MOST_CALLS))
        if calls := [_spelled(call, offer) for offer in refusal.offers]:
            refusal.advice = "\n    ".join([refusal.heading, *calls])
        raise


def _is_stream(source: object) -> bool:
    """Return whether reading something uses it up."""
    if isinstance(source, Mapping | list | tuple | set):
        return any(map(_is_stream, source.values() if isinstance(source, Mapping) else source))
    return isinstance(source, Iterator) or callable(getattr(source, "read", None))


def _merged(given: Arguments, remedy: Arguments) -> Arguments:
    result = given | remedy
    for name in remedy.keys() & given.keys():
        if isinstance(given[name], Mapping) and isinstance(remedy[name], Mapping):
            result[name] = {**given[name], **remedy[name]}
    return {name: value for name, value in result.items() if value is not None}


def _working(
    read: Reader,
    given: Arguments,
    remedies: list[Arguments],
    trials: Iterator[int],
    earlier: tuple[Arguments, ...] = (),
) -> Iterator[Offer]:
    """Yield the calls that end in a panel, following one refusal to the next."""
    # A remedy that takes back an earlier one leads to a call that is tried anyway.
    settled = set().union(*earlier) - {"columns"}
    narrower = f"{given.get('product')}:"  # as "TTF:quarter" is than "TTF"
    fresh = [
        remedy
        for remedy in remedies
        if not settled & remedy.keys() or remedy.get("product", "").startswith(narrower)
    ]
    for remedy, _ in zip(fresh if len(earlier) < _MOST_STEPS else [], trials, strict=False):
        arguments = _merged(given, remedy)
        try:
            parts = read(Request(**arguments))
        except Refusal as refusal:
            yield from _working(read, arguments, refusal.remedies, trials, (*earlier, remedy))
        except DataError:
            continue
        else:
            if np.nan_to_num(parts.prices).any():
                yield Offer(arguments, _outcome(parts))


def _outcome(parts: Parts) -> str:
    """Say which maturities a panel has, on the first of its fullest dates."""
    row = int(np.isfinite(parts.prices).sum(axis=1).argmax())
    years = [f"{x:.3g}" for x in parts.schedule.maturities[row] if np.isfinite(x)]
    listed = ", ".join(years if len(years) <= 6 else [*years[:4], "...", years[-1]])
    if parts.schedule.constant.all():
        return f"constant maturities of {listed} years"
    return f"maturities of {listed} years on {date_label(parts.dates[row])}"


def _spelled(call: str, offer: Offer) -> str:
    given = (f"{name}={literal(value, name)}" for name, value in offer.arguments.items())
    return f"{', '.join([call, *given])})" + (f"  # {offer.outcome}" if offer.outcome else "")


def literal(value: object, name: str) -> str:
    """Return a value as Python source, or a variable's name for one that cannot be written out."""
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, float) and 1e-3 < value < 1 and 1 / round(1 / value) == value:
        return f"1/{round(1 / value)}" if len(repr(value)) > 6 else repr(value)
    try:
        text = json.dumps(value, ensure_ascii=False, allow_nan=False, default=os.fspath)
    except (TypeError, ValueError):
        return name
    return text if len(text) <= 2_000 else name
