"""No thread of ours is the first to touch a lazily imported JAX."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from bayeskf.core.graphs.batches import on_threads
from bayeskf.evaluation import jobs


def as_jobs(function, items):
    with ThreadPoolExecutor(2) as pool:
        return jobs.run(function, {x: (x,) for x in items}, pool, False, "test")[0]


@pytest.mark.parametrize("share_out", [on_threads, as_jobs])
def test_a_lazy_jax_is_woken_before_the_threads_start(share_out, monkeypatch):
    touched = []

    class Lazy:
        def __getattr__(self, name):
            touched.append(threading.current_thread())

    monkeypatch.setitem(sys.modules, "jax", Lazy())
    list(share_out(lambda _: sys.modules["jax"].Array, range(2)))
    assert touched[0] is threading.current_thread()
    assert len(touched) == 3
