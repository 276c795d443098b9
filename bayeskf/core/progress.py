"""Progress bars, of which only the outermost is shown."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_PATIENCE = 3  # seconds
_INSIDE = ContextVar("inside", default=False)


@contextmanager
def progress(
    title: str, unit: str, total: int | None = None, *, shown: bool = True, slow: bool = False
) -> Iterator[tqdm]:
    """Yield a bar. Unless the work is known to be ``slow``, it shows only once it proves so."""
    outermost = not _INSIDE.get() and threading.current_thread() is threading.main_thread()
    options = {
        "delay": 0 if slow else _PATIENCE,
        "leave": slow,
        "disable": not (shown and outermost),
    }
    token = _INSIDE.set(True)
    try:
        with tqdm(total=total, desc=title, unit=unit, **options) as bar:
            yield bar
    finally:
        _INSIDE.reset(token)
