"""Name compiled code after the Python code that is loaded, not after the files on disk.

A file can change under a running notebook. Code objects cannot, so a name that is made from them
always describes what would be compiled.
"""

import hashlib
from collections.abc import Callable, Iterator
from enum import Enum
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types

# Operators and overloads are registered with Numba here, so no kernel refers to them by name.
_EXTENSIONS = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_PLAIN = int | float | complex | str | bytes | range | slice | Enum | np.generic | np.dtype | None


def digest(content: str | bytes) -> str:
    """Return a short name for this content."""
    data = content.encode() if isinstance(content, str) else content
    return hashlib.sha256(data).hexdigest()[:20]


def fingerprint(function: Callable, signature: object = ()) -> str:
    """Return a digest of a function, of all that it can reach, and of its arguments' types."""
    described = _describe([function, getattr(signature, "args", signature)], set())
    return digest(_EXTENSIONS + "\0".join(described).encode())


def _describe(value: Any, seen: set[int]) -> Iterator[str]:
    if hasattr(value, "py_func"):  # a Numba dispatcher
        yield repr(sorted(value.targetoptions.items()))
        value = value.py_func
    if isinstance(value, tuple | list):
        yield f"{len(value)} items"
        if hasattr(value, "_fields"):
            yield from _describe(type(value), seen)
        for item in value:
            yield from _describe(item, seen)
    elif isinstance(value, frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, dict):
        yield from _describe(list(value.items()), seen)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, digest(value.tobytes())))
    elif isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, types.Type):
        yield str(value)
        if isinstance(value, types.BaseTuple):  # Numba's text leaves out its fields and methods
            yield from _describe([getattr(value, "instance_class", None), *value], seen)
    elif isinstance(value, CodeType):
        yield repr((value.co_code, value.co_names))
        yield from _describe(value.co_consts, seen)
    elif isinstance(value, FunctionType):
        yield value.__name__
        if id(value) not in seen and not value.__module__.startswith(("numba", "numpy")):
            seen.add(id(value))
            yield from _describe([value.__code__, value.__defaults__, _reached(value)], seen)
    elif isinstance(value, ModuleType):  # Numba's have two names, by the order of imports
        yield value.__name__.partition(".")[0]
    elif hasattr(value, "_defn"):  # a Numba intrinsic
        yield from _describe(value._defn, seen)
    elif isinstance(value, type) and hasattr(
        value, "_fields"
    ):  # compiled code may call its methods
        own = {k: x for base in value.__mro__[-3::-1] for k, x in vars(base).items() if k[0] != "_"}
        yield from _describe([value.__name__, value._fields, own], seen)
    else:
        yield repr(getattr(value, "__name__", type(value)))


def _reached(function: FunctionType) -> list:
    """Return the globals that a function names, their attributes that it names, and its closure."""
    names = sorted(set(_names(function.__code__)))
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    ours = [x for x in values if isinstance(x, ModuleType) and x.__name__.startswith("bayeskf")]
    values += [vars(module)[name] for module in ours for name in names if name in vars(module)]
    return values + [cell.cell_contents for cell in function.__closure__ or ()]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
