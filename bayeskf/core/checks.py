"""Checks of the arguments that users pass."""

from numbers import Integral

import numpy as np

from bayeskf.data import Panel
from bayeskf.exceptions import DataError, ModelError


def whole_number(name: str, value: object, least: int, most: float = np.inf) -> int:
    """Return an option that must be a whole number, or raise."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise ModelError(f"{name} is {int(value):,}, and the limit is {most:,}.")
    return int(value)


def one_of(name: str, value: object, *choices: object) -> None:
    """Raise unless an option is one of its choices."""
    if not isinstance(value, str | int | np.bool_ | None) or value not in choices:
        raise ModelError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def tail_probability(level: float) -> float:
    """Return the mass outside each end of an interval."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise ModelError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2


def require_panel(panel: object) -> Panel:
    """Return the argument if it is a panel with a quote in it."""
    if not isinstance(panel, Panel):
        raise DataError(
            f"Expected a Panel, not {type(panel).__name__}. Make one with bk.read_panel, "
            "bk.Panel.from_long or bk.Panel.from_wide."
        )
    if np.isnan(panel.grid.prices).all():
        raise DataError("The panel holds no quote.")
    return panel
