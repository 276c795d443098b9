"""The files that a folder, a pattern, a list or a mapping stands for."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from bayeskf.data import limits
from bayeskf.data.readers.names import OTHER_SUFFIXES, SUFFIXES, contract_in
from bayeskf.data.readers.request import Request, Source
from bayeskf.data.readers.tables.files import MissingFile, is_file
from bayeskf.data.wording import quoted
from bayeskf.exceptions import DataError

_NOT_DATA = re.compile(r"[.]|~\$|(readme|licen[cs]e)\b", re.IGNORECASE)

Sources: TypeAlias = Source | Iterable[Source] | Mapping[str, Source]


@dataclass(frozen=True)
class Member:
    """One of the files of a call."""

    source: Source
    name: str  # for messages
    contract: str = ""  # as the caller or the file's name says
    stated: bool = False  # by the caller


def is_collection(source: object) -> bool:
    if isinstance(source, str | os.PathLike):
        path = os.path.expanduser(source)
        return os.path.isdir(path) or (not os.path.exists(path) and _is_pattern(path))
    return isinstance(source, Mapping | list | tuple | set | Iterator) and not is_file(source)


def _is_pattern(path: str) -> bool:
    return bool(re.search(r"[*?\[]", path)) and "://" not in path


def members(source: Sources, request: Request) -> list[Member]:
    """Return the files to read, each once, having checked their number and their total size."""
    if isinstance(source, Mapping):
        found = [Member(item, _name(item, str(k)), str(k), True) for k, item in source.items()]
    else:
        items = list(source) if isinstance(source, list | tuple | set) else [source]
        items = sorted(items, key=str) if isinstance(source, set) else items
        flat = [one for item in items for one in _expanded(item, request)]
        once = {os.path.realpath(x) if isinstance(x, Path) else id(x): x for x in flat}
        found = [member(x, request, f"item {k + 1}") for k, x in enumerate(once.values())]
    if not found:
        raise DataError("There are no files in the list.")
    if len(found) > limits.MAX_FILES:
        raise DataError(f"There are {len(found):,} files and the limit is {limits.MAX_FILES:,}.")
    local = (m.source for m in found if isinstance(m.source, Path) and m.source.is_file())
    limits.check_bytes(sum(path.stat().st_size for path in local))
    return found


def local_files(paths: Iterable[str]) -> list[Source]:
    """Return the files that reading these would open. Reading reports any that has none."""
    found: list[Source] = []
    for path in paths:
        with suppress(DataError):
            found += _expanded(path, Request())
    return found


def member(source: Source, request: Request, fallback: str = "") -> Member:
    opened = getattr(source, "name", None) if is_file(source) else None
    path = Path(_name(source, _name(opened, "")))
    return Member(source, _name(source, fallback), contract_in(path, request.symbol))


def _name(source: object, fallback: str) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else fallback


def _expanded(item: Source, request: Request) -> Iterable[Source]:
    if not isinstance(item, str | os.PathLike):
        return [item]
    path = Path(item).expanduser()
    if not is_collection(item):
        return [path]
    if path.is_dir():
        entries = sorted(path.iterdir())
        data = [p for p in entries if not _NOT_DATA.match(p.name)]
        files = [p for p in data if SUFFIXES.search(p.name)]
        files = files or [p for p in data if OTHER_SUFFIXES.search(p.name)]
    else:
        entries = files = sorted(map(Path, glob.glob(os.fspath(path), recursive=True)))
    sides = (request.maturities, request.expiries)
    aside = {Path(s).expanduser().resolve() for s in sides if isinstance(s, str | os.PathLike)}
    entries = [p for p in entries if not (aside and p.resolve() in aside)]
    kept = {p for p in files if not p.is_dir()}.intersection(entries)
    if not kept and not path.is_dir():
        raise MissingFile("No file matches the pattern.")
    if not kept:
        raise DataError(
            "The folder has no CSV, text, xlsx, xls, Parquet, R, MATLAB or Stata file. For other "
            'names or for folders within it, give a pattern such as "folder/**/*.csv".'
        )
    if others := [p.name for p in entries if p not in kept and not p.name.startswith(".")]:
        request.note(f"not read: {quoted(others, 5)}")
    return sorted(kept)
