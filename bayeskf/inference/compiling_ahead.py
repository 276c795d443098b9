"""While a first fit compiles its filter, compile on another core what its results will need.

Numba compiles one function at a time in a process. So a second process does this, and leaves the
machine code in the cache. If it fails or is late, the code is compiled when it is needed, as usual.
"""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import threading

from bayeskf.core.graphs.batches import cores
from bayeskf.core.threads import is_worker
from bayeskf.inference.objective import Objective

_LOADING = 2.0  # seconds, within which a kernel comes from the cache


def load_kernel(objective: Objective) -> None:
    """Load or compile the objective's kernel, and in the second case its model's smoother too."""
    timer = threading.Timer(_LOADING, _start, [objective])
    timer.daemon = True
    # Another process cannot import a user's class, and a pool's workers would each start one.
    if objective.engine.built_in and cores() > 1 and not is_worker():
        timer.start()
    try:
        objective.engine.likelihood().kernel()
    finally:
        timer.cancel()


def _start(objective: Objective) -> None:
    if getattr(sys, "frozen", False):  # the executable is then the user's own program
        return
    with contextlib.suppress(OSError):
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        atexit.register(child.kill)
        child.communicate(pickle.dumps(objective))


if __name__ == "__main__":
    sent: Objective = pickle.load(sys.stdin.buffer)
    sent.engine.states.draws(sent.panel, sent.values(sent.space.origin[None]), 1, 0)
