"""From a refusal to calls that work: each is tried before it is shown."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from bayeskf.data.parts import Parts
from bayeskf.data.readers.request import Request
from bayeskf.data.refusal import Refusal, Remedy
from bayeskf.exceptions import DataError

_MOST_CALLS, _MOST_TRIALS, _MOST_STEPS = 4, 16, 4
# Past these sizes, reading again would keep the caller waiting for a mere message.
_TRIED_BYTES, _TRIED_CELLS = 5_000_000, 1_000_000

Options = dict[str, Any]


def with_advice(
    read: Callable[[Request], Parts], options: Options, call: str, *, repeatable: bool = True
) -> Parts:
    """Return what ``read`` gives, or add to its refusal the calls that get past it.

    ``call`` is how the caller's call begins, such as ``bk.read_panel("oil.csv"``.
    """
    request = Request(**options)
    try:
        return read(request)
    except Refusal as refusal:
        small = request.tally.unpacked <= _TRIED_BYTES and request.tally.cells <= _TRIED_CELLS
        tried = repeatable and small and not any(map(is_stream, options.values()))
        if tried:
            trials = iter(range(_MOST_TRIALS))
            working = _working(read, options, {}, refusal.remedies, trials, _MOST_STEPS)
            refusal.remedies = [r for _, r in zip(range(_MOST_CALLS), working, strict=False)]
        refusal.remedies, refusal.tried = refusal.remedies[:_MOST_CALLS], tried
        if calls := [_spelled(call, merged(options, remedy)) for remedy in refusal.remedies]:
            refusal.advice = "\n    ".join([refusal.heading, *calls])
        raise


def is_stream(source: Any) -> bool:
    """Return whether reading something uses it up."""
    if isinstance(source, Mapping | list | tuple | set):
        return any(map(is_stream, source.values() if isinstance(source, Mapping) else source))
    return isinstance(source, Iterator) or callable(getattr(source, "read", None))


def merged(options: Options, remedy: Remedy) -> Options:
    result = options | remedy
    if "columns" in remedy and options.get("columns"):
        result["columns"] = {**options["columns"], **remedy["columns"]}
    if isinstance(remedy.get("expiries"), Mapping) and isinstance(options.get("expiries"), Mapping):
        result["expiries"] = {**options["expiries"], **remedy["expiries"]}
    return result


def _working(
    read: Callable[[Request], Parts],
    options: Options,
    so_far: Remedy,
    remedies: list[Remedy],
    trials: Iterator[int],
    steps: int,
) -> Iterator[Remedy]:
    """Yield the remedies that end in a panel, following one refusal to the next."""
    for remedy, _ in zip(remedies if steps else [], trials, strict=False):
        added = merged(so_far, remedy)
        try:
            read(Request(**merged(options, added)))
        except Refusal as refusal:
            # A remedy that takes back an earlier one leads to a call that is tried anyway.
            further = [r for r in refusal.remedies if not (r.keys() & added.keys()) - {"columns"}]
            yield from _working(read, options, added, further, trials, steps - 1)
        except DataError:
            continue
        else:
            yield added


def _spelled(call: str, options: Options) -> str:
    given = (
        f"{name}={literal(value, name)}" for name, value in options.items() if value is not None
    )
    return f"{', '.join([call, *given])})"


def literal(value: Any, name: str) -> str:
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
