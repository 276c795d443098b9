"""What must be settled before work is shared among threads, and what a worker must leave alone."""

import importlib
import multiprocessing
import sys
import threading

_LOCK = threading.RLock()


def is_worker() -> bool:
    """Return whether this is a thread or a process of some pool, and not the program's own."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    return not on_main_thread or multiprocessing.parent_process() is not None


def finish_imports(*modules: str) -> None:
    """Import some modules, and then JAX if one of them or any other has left it half imported.

    ArviZ puts a lazy JAX in ``sys.modules``, and SciPy wakes it by asking whether an array is
    JAX's. If two threads ask at once, one can fail.
    """
    with _LOCK:
        for name in modules:
            importlib.import_module(name)
        getattr(sys.modules.get("jax"), "Array", None)
