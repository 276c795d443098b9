"""A second process leaves in the cache what a fit's results will need."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import bayeskf as bk
from bayeskf.curve.linear.likelihood import LinearLikelihood
from bayeskf.inference import compiling_ahead
from bayeskf.inference.objective import Objective


@pytest.mark.slow
def test_the_simulator_is_compiled_by_another_process(panel, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    compiling_ahead._start(Objective(bk.GBM(), panel, "nuts"))
    assert any("paths" in path.name for path in tmp_path.glob("*.code"))


@pytest.fixture
def starts(panel, monkeypatch):
    """Count the processes that a kernel starts, under a clock that only a slow kernel moves."""
    started, pending = [], []

    class Timer(threading.Timer):
        def start(self):
            pending.append(self)

        def cancel(self):
            pending.clear()

    def time_passes():
        for timer in pending:
            timer.function(*timer.args)

    def count(cores=2, slow=True):
        monkeypatch.setattr(compiling_ahead, "cores", lambda: cores)
        monkeypatch.setattr(LinearLikelihood, "kernel", lambda _: slow and time_passes())
        compiling_ahead.load_kernel(Objective(bk.GBM(), panel, "nuts"))
        assert not pending
        return len(started)

    monkeypatch.setattr(threading, "Timer", Timer)
    monkeypatch.setattr(compiling_ahead, "_start", started.append)
    return count


def test_it_starts_only_beside_a_kernel_that_is_slow_to_come(starts):
    assert (starts(slow=False), starts(cores=1), starts()) == (0, 0, 1)


def test_no_worker_of_a_pool_starts_one(starts, monkeypatch):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(starts).result() == 0
    monkeypatch.setattr(multiprocessing, "parent_process", multiprocessing.current_process)
    assert starts() == 0
