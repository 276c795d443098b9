"""Keep machine code on disk so that the worst that can happen is to compile again.

Numba's own cache has an index that two processes can cross, and runs whatever a damaged file
holds. Here each entry is one file, which is named after its key, begins with its checksum, and
appears whole or not at all.
"""

import contextlib
import hashlib
import os
import pickle
import secrets
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps

from bayeskf.jit.emitting import Context, Signature
from bayeskf.jit.fingerprint import digest

_VERSIONS = sys.version, numba.__version__, llvmlite.__version__, np.__version__
_SETTINGS = "OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE"
_CHECKSUM_BYTES = 32


class CheckedCache(NullCache):
    """The cache of one function with one signature, whose qualified name describes both."""

    def __init__(self, function: Callable, on_miss: Callable[[], None]) -> None:
        self._name, self._on_miss = function.__qualname__, on_miss
        try:
            self._numba = FunctionCache(function)  # it picks the folder, and (un)packs the code
        except RuntimeError:  # no folder can be written
            self._numba = None

    def load_overload(self, signature: Signature, context: Context) -> Any:
        """Return the stored code, or None if there is none that can be trusted."""
        context.refresh()
        with contextlib.suppress(OSError):
            if self._numba:
                path = self._path(context.codegen())
                stored = path.read_bytes()
                checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if checksum == _checksum(path, content):
                    return self._numba._impl.rebuild(context, pickle.loads(content))
        self._on_miss()
        return None

    def save_overload(self, signature: Signature, result: Any) -> None:
        """Store the code if the disk allows it."""
        if not (self._numba and self._numba._impl.check_cachable(result)):
            return
        path, content = self._path(result.codegen), dumps(self._numba._impl.reduce(result))
        partial = path.with_suffix(f".{secrets.token_hex(8)}.partial")
        with contextlib.suppress(OSError):
            try:
                partial.write_bytes(_checksum(path, content) + content)
                os.replace(partial, path)
            finally:
                partial.unlink(missing_ok=True)

    def _path(self, codegen: Any) -> Path:
        assert self._numba
        settings = [getattr(numba.config, name) for name in _SETTINGS]
        machine = digest(repr((_VERSIONS, settings, codegen.magic_tuple())))
        # A name says all that the code depends on, so installations may share a chosen folder.
        folder = Path(self._numba.cache_path)
        shared = numba.config.CACHE_DIR and folder.parent == Path(numba.config.CACHE_DIR)
        return (folder.parent if shared else folder) / f"{self._name}.{machine}.code"


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()
