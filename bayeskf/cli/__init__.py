"""The ``bayeskf`` command. Heavy imports wait until a command needs them."""

import os
import sys
import warnings
from collections.abc import Sequence

from bayeskf.cli.output import UsageError, say, with_flags
from bayeskf.cli.parser import build_parser
from bayeskf.exceptions import DataError, ModelError, WriteError

# As a shell reports a process that SIGINT or SIGPIPE ended.
_INTERRUPTED, _BROKEN_PIPE = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status.

    Parameters
    ----------
    argv : list of str, optional
        By default, the process's arguments.
    """
    try:
        try:
            arguments = build_parser().parse_args(argv)
            with warnings.catch_warnings():
                # ArviZ 0.23 announces its successor once a day, to those who program with it.
                warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
                warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
                arguments.run(arguments)
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes again as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except KeyboardInterrupt:
        return _INTERRUPTED
    except (UsageError, WriteError) as error:
        return _fail(str(error), 2)
    except (DataError, ModelError) as error:
        return _fail(with_flags(str(error)))
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except MemoryError:
        return _fail("Out of memory. Take fewer dates, contracts, steps or draws.")
    return 0


def _fail(message: str, status: int = 1) -> int:
    say(f"bayeskf: error: {message}")
    return status
