"""From parsed options to a panel and the sampler's settings."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

import bayeskf as bk
from bayeskf.cli.output import UsageError
from bayeskf.serialization.ready import locate

if TYPE_CHECKING:
    from bayeskf.data import Panel

_READER = (
    "dt",
    "maturities",
    "unit",
    "expiries",
    "product",
    "columns",
    "sheet",
    "dayfirst",
    "decimal",
    "encoding",
)
_SAMPLER = "draws", "tune", "chains", "target_accept"


def input_files(arguments: Namespace) -> list[Any]:
    """Return what may name a file that the command reads."""
    model = locate(arguments.model) if arguments.model is not None else None
    return [arguments.data, model, arguments.maturities, arguments.expiries]


def chosen_panel(arguments: Namespace, default: "Panel | None" = None) -> "Panel":
    """Return the chosen part of the data file, or of the default if there is no file."""
    options = _given(arguments, _READER)
    if arguments.data is None and default is not None:
        _refuse(options, "a data file, given with --like")
        panel = default
    else:
        if "columns" in options:
            options["columns"] = _roles(options["columns"])
        panel = bk.read_panel(arguments.data, **options)
    start, end = (date_in(panel, text) for text in (arguments.start, arguments.end))
    panel = panel.sel(start=start, end=end, contracts=arguments.contracts)
    return panel.drop_nonpositive() if arguments.drop_nonpositive else panel


def date_in(panel: "Panel", text: str | None) -> str | float | None:
    """Return a date as this panel takes it: 2021 is a year, unless its time is numeric."""
    if text is None or panel.dates.dtype.kind == "M":
        return text
    try:
        return float(text)
    except ValueError:
        raise UsageError(f"Time in this panel is a number of years, and {text!r} is not.") from None


def sampler_options(arguments: Namespace) -> dict[str, Any]:
    """Return the NUTS settings that were given."""
    options = _given(arguments, _SAMPLER)
    if getattr(arguments, "method", "nuts") != "nuts":
        _refuse(options, "--method nuts")
    return options


def _given(arguments: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _refuse(options: dict[str, Any], needed: str) -> None:
    for name in options:
        raise UsageError(f"--{name.replace('_', '-')} applies only to {needed}.")


def _roles(pairs: list[tuple[str, str]]) -> dict[str, Any]:
    headers = {role: [header for name, header in pairs if name == role] for role, _ in pairs}
    return {role: names[0] if len(names) == 1 else names for role, names in headers.items()}
