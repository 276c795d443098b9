"""Progress bars, of which only the outermost is shown, and only where somebody may be watching."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

from tqdm import tqdm

from bayeskf.core.threads import is_worker
from bayeskf.streams import is_watched

_PATIENCE = 3  # seconds
_INSIDE = ContextVar("inside", default=False)


def bars(shown: bool) -> AbstractContextManager:
    """Return a context in which no bar appears, unless they are to be ``shown``."""
    return nullcontext() if shown else progress("", "", shown=False)


@contextmanager
def progress(
    title: str, unit: str, total: int | None = None, *, shown: bool = True, slow: bool = False
) -> Iterator[tqdm]:
    """Yield a bar. Unless the work is known to be ``slow``, it shows only once it proves so."""
    outermost = not _INSIDE.get() and not is_worker()
    options = {
        "delay": 0 if slow else _PATIENCE,
        "leave": slow,
        "disable": not (shown and outermost and is_watched()),
    }
    token = _INSIDE.set(True)
    try:
        with tqdm(total=total, desc=title, unit=unit, **options) as bar:
            yield bar
    finally:
        _INSIDE.reset(token)
