"""The command ``report``."""

from argparse import Namespace

from bayeskf.cli.inputs import saved_fit
from bayeskf.cli.output import STDOUT, UsageError, check_writable, say


def report(arguments: Namespace) -> None:
    """Write a saved fit as one HTML file."""
    if arguments.output == STDOUT:
        raise UsageError("A report is written to a file. Name one, as in -o fit.html.")
    check_writable(arguments.output, arguments.fit)
    import matplotlib

    matplotlib.use("agg")
    saved = saved_fit(arguments.fit)
    saved.report(arguments.output, title=arguments.title, source=arguments.source)
    say(f"Wrote {arguments.output}")
