"""Whether anybody may be watching standard error."""

import sys

_NOTEBOOKS = "ipykernel", "marimo"  # whose streams are watched, though they are no terminals


def is_watched() -> bool:
    """Return whether standard error is a terminal or a notebook, and not a log or missing."""
    try:
        return type(sys.stderr).__module__.startswith(_NOTEBOOKS) or sys.stderr.isatty()
    except (AttributeError, ValueError):  # it is None, a bare writer, or closed
        return False
