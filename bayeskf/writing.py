"""The one way in which a file is written: whole, or not at all."""

import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayeskf.exceptions import WriteError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft to write, which takes the file's place if all goes well.

    The draft has the file's own name, since libraries choose a format or a compression by it.
    An old file passes on its mode and owner, and a symbolic link goes on pointing to it.

    Raises
    ------
    WriteError
        If the file cannot be written. Any old one is then as it was.
    """
    check_target(path)
    given = Path(path).expanduser()
    with _plainly(path), _scratch(given) as folder:
        draft = Path(folder, given.name)
        yield draft
        if _is_stream(given):
            with draft.open("rb") as source, given.open("ab") as stream:
                shutil.copyfileobj(source, stream)
        else:
            _put_in_place(draft, given.resolve())


def check_target(path: str | os.PathLike[str]) -> None:
    """Raise a `WriteError` if it is already clear that this cannot be written."""
    given = Path(path).expanduser()
    with _plainly(path):
        if given.is_dir() or os.fspath(path).endswith(os.sep):
            raise OSError("it is a folder, and not a file in a folder that exists")
        if given.exists() and not os.access(given, os.W_OK):
            raise OSError("it is read-only")
        if not _is_stream(given) and not given.resolve().parent.is_dir():
            raise OSError("it must name a file in a folder that exists")
        _scratch(given).cleanup()


@contextmanager
def _plainly(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:  # the reader has had enough, which is no failure
        raise
    except OSError as error:
        failure = WriteError(f"Cannot write {path}: {error.strerror or error}.")
        failure.errno = error.errno
        raise failure from error


def _scratch(path: Path) -> "tempfile.TemporaryDirectory[str]":
    # Only a rename within one file system is atomic.
    beside = None if _is_stream(path) else path.resolve().parent
    return tempfile.TemporaryDirectory(".partial", ".", beside, ignore_cleanup_errors=True)


def _is_stream(path: Path) -> bool:
    """Return whether this is a pipe, a device or an open descriptor, which no rename can reach."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            return True
    except FileNotFoundError:
        return False
    # /dev/stdout may lead to an ordinary file, which the shell holds open.
    if re.fullmatch("/dev/fd|/proc/.*/fd", str(path.parent.resolve())):
        return True
    return path.is_symlink() and _is_stream(path.parent / path.readlink())


def _put_in_place(draft: Path, target: Path) -> None:
    with draft.open("rb+") as written:
        os.fsync(written.fileno())
    if target.exists():
        old = target.stat()
        # Anyone may keep the group, but only root the owner. Windows has neither.
        with suppress(OSError, AttributeError):
            os.chown(draft, -1, old.st_gid)
            os.chown(draft, old.st_uid, -1)
        shutil.copymode(target, draft)
    draft.replace(target)
