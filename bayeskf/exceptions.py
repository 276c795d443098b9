"""What bayeskf raises and warns with."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class DataError(ValueError):
    """A file, frame or panel cannot be used as it is.

    Examples
    --------
    >>> try:
    ...     bk.read_panel("missing.csv")
    ... except bk.DataError as error:
    ...     print(error)
    """


class WriteError(DataError, OSError):
    """A file cannot be written. ``except OSError`` catches this too."""


class ModelError(ValueError):
    """A model, prior, parameter value or fitting option cannot be used as it is.

    Examples
    --------
    >>> try:
    ...     bk.SchwartzSmith(priors={"kapa": 1})
    ... except bk.ModelError as error:
    ...     print(error)
    """


class FitWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=bk.FitWarning):
    ...     reasons = bk.mle(bk.OneFactor(), panel).warnings
    """


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Hold back the warnings of several like calls, and then raise each different one."""
    with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
        yield
    for x in {str(x.message): x for x in caught}.values():
        warnings.warn_explicit(x.message, x.category, x.filename, x.lineno)


def warn(*messages: str) -> None:
    """Raise each as a `FitWarning` from the line that called bayeskf, however deep this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "bayeskf":
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=level)


def suggest(name: object, valid: Iterable[str]) -> str:
    """Return a sentence giving the valid name nearest to a mistyped one, and all the others."""
    valid = list(valid)
    nearest = difflib.get_close_matches(str(name), valid, n=1, cutoff=0.5)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}Valid names: {', '.join(valid)}."


def listing(names: Iterable[str], most: int = 6) -> str:
    """Return names for a sentence, cut short if there are many."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
