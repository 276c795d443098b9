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
from bayeskf.data.calendars.grammars import is_symbol, readings_of
from bayeskf.data.calendars.labels import parse_codes
from bayeskf.data.readers.request import Request, Source
from bayeskf.data.readers.tables.files import MissingFile, is_file
from bayeskf.data.wording import quoted
from bayeskf.exceptions import DataError

_SUFFIXES = re.compile(r"(\.(csv|tsv|tab|txt|dat|prn|xls[xm]?|parquet|pq|gz))+$", re.IGNORECASE)
# A folder gives these only if it has none of those, since they are often copies or saved sessions.
_OTHER_SUFFIXES = re.compile(r"(\.(rda|rdata|rds|mat|dta)|(\.\w+)?\.(bz2|xz))$", re.IGNORECASE)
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
    return Member(source, _name(source, fallback), contract_in(path.name, request.symbol))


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
        files = [p for p in data if _SUFFIXES.search(p.name)]
        files = files or [p for p in data if _OTHER_SUFFIXES.search(p.name)]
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


def contract_in(file_name: str, product: str = "") -> str:
    """Return the part of a file's name that is a contract's code, if exactly one part is."""
    stem = _OTHER_SUFFIXES.sub("", _SUFFIXES.sub("", file_name))
    # The day of a download is no delivery month.
    stem = re.sub(r"[0-9]{4}([-_][0-9]{2}){2}|([0-9]{2}[-_]){2}[0-9]{4}", "", stem)
    words = re.findall("[0-9]{4}-[0-9]{2}(?![0-9])|[A-Za-z0-9]+", stem)
    codes = [word for word in words if _is_contract(word, product) and _has_root(word)]
    if len(codes) == 1:
        return codes[0]
    if not codes and len(words) == 3 and words[0].upper() == "CFE":  # CFE_K24_VX
        words = [words[2], words[1]]
    for size in (3, 2, 1):
        runs = ("_".join(words[k : k + size]) for k in range(len(words) - size + 1))
        if fitting := {run for run in runs if _is_contract(run, product)}:
            return fitting.pop() if len(fitting) == 1 and not codes else ""
    return ""


def _has_root(word: str) -> bool:
    readings = readings_of(word)
    return any(
        code.root for code in (readings.delivery or readings.other, readings.numbered) if code
    )


def _is_contract(text: str, product: str) -> bool:
    readings, (code,) = readings_of(text), parse_codes([text])
    if code.month or (readings.numbered and readings.numbered.root):
        return True
    # MWK4 is a code, but Book1 is not.
    if readings.delivery and (len(readings.delivery.year) > 1 or text.isupper()):
        return True
    # CL1 is a rank, but part1 and v2 are not.
    own = code.root == product or (len(code.root) > 1 and is_symbol(code.root))
    return bool(code.rank and code.root and own)
