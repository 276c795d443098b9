"""Messages to stderr, and tables and figures to stdout or a file."""

import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from bayeskf.exceptions import suggest
from bayeskf.writing import check_target, replacing

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

STDOUT = "-"
_FORMULA_STARTS = "=", "+", "-", "@", "\t", "\r"
_ARGUMENT = re.compile(
    r"\b(dt|maturities|unit|expiries|product|columns|sheet|dayfirst|decimal|encoding|start|end"
    r"|contracts|delivery_months|covariates)=|\b(?:with_)?(drop_nonpositive|drop_stale|covariates)\("
)
_PAIR = re.compile(r"(?<=Write it as )\('(.*)', '?(.*?)'?\)")  # a product and its contract


class UsageError(Exception):
    """The options contradict each other."""


def say(message: object) -> None:
    """Write progress, a warning or an error to stderr."""
    print(message, file=sys.stderr, flush=True)


def with_flags(message: str) -> str:
    """Return a library message, followed by the flags for the Python arguments that it names."""
    message = _PAIR.sub(r"\1:\2", message)
    flags = dict.fromkeys(f"--{a or b}".replace("_", "-") for a, b in _ARGUMENT.findall(message))
    return f"{message} (On the command line: {', '.join(flags)}.)" if flags else message


def check_writable(output: str | None, *others: object) -> None:
    """Raise, before any long work, if this cannot be written or is one of the other files."""
    if output is None or output == STDOUT:
        return
    path = Path(output).expanduser()
    for other in (Path(x).expanduser() for x in others if isinstance(x, str | Path)):
        both_exist = os.path.exists(path) and os.path.exists(other)
        if path.resolve() == other.resolve() or (both_exist and path.samefile(other)):
            raise UsageError(f"Writing {output} would overwrite {other}. Choose another name.")
    check_target(output)


def prepare_figure(output: str | None, *others: object) -> None:
    """Check that a figure can be written here, and have Matplotlib open no window."""
    if output is None:
        return
    check_writable(output, *others)
    import matplotlib

    formats = ".pdf", ".png", ".svg"
    if Path(output).suffix.lower() not in formats:
        raise UsageError(
            f"Cannot draw to {output}: it needs an image's suffix. {suggest('', formats)}"
        )
    matplotlib.use("agg")


def write_figure(figure: "Figure", output: str) -> None:
    """Save a figure, and say so."""
    with replacing(output) as draft:
        figure.savefig(draft, dpi=100)
    say(f"Wrote {output}")


def write_table(table: "pd.DataFrame", output: str | None) -> None:
    """Print the columns aligned or, given an output, write them as CSV in full precision."""
    if output is None:
        print(table.to_string(index=False, float_format="{:.6g}".format))
        return
    labels = [name for name, kind in table.dtypes.items() if kind.kind == "O"]
    table = table.assign(**{str(name): table[name].map(_as_text) for name in labels})
    if output == STDOUT:
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
    else:
        with replacing(output) as draft:
            table.to_csv(draft, index=False)
        say(f"Wrote {output}")


def _as_text(cell: object) -> object:
    """Return a label so that no spreadsheet takes it for a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell
