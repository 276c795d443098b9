"""What a command does differently for several linked products."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import bayeskf as bk
from bayeskf.cli import values
from bayeskf.cli.inputs import chosen_panel, saved_fit
from bayeskf.cli.output import UsageError


def chosen_panels(arguments: Namespace) -> "dict[str, bk.Panel]":
    """Return a panel for each DATA, under its name without any folder or suffix."""
    names = [Path(path).stem for path in arguments.data]
    if len(set(names)) < max(len(names), 2):
        raise UsageError(
            "A linked model takes one DATA for each product, and at least two. Their names must "
            f"differ, and are {names}."
        )
    each = (Namespace(**vars(arguments) | {"data": [path]}) for path in arguments.data)
    return dict(zip(names, map(chosen_panel, each), strict=True))


def saved_products(path: str) -> Any:
    """Return a file's fit of one product, or of linked ones."""
    return saved_fit(path, bk.LinkedFit)


def fits_in(saved: Any) -> list:
    """Return the fit of each product. They share their dates."""
    return list(saved.values()) if isinstance(saved, bk.LinkedFit) else [saved]


def labels_in(saved: Any) -> list[str]:
    """Return the labels of a panel's columns, or of all of a fit's."""
    panels = [saved] if isinstance(saved, bk.Panel) else [x.panel for x in fits_in(saved)]
    return [label for panel in panels for label in panel.contracts]


def key_in(saved: Any, text: str | float) -> Any:
    """Read a contract, which in a linked fit may be written PRODUCT:CONTRACT."""
    if not isinstance(text, str):
        return text
    product, _, own = text.partition(":")
    if own and isinstance(saved, bk.LinkedFit) and text not in labels_in(saved):
        return product, values.key(own, labels_in(saved))
    return values.key(text, labels_in(saved))
