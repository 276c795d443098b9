"""A second process leaves in the cache what a fit's results will need."""

import time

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


@pytest.mark.parametrize(("cores", "wait", "starts"), [(2, 0, 1), (2, 60, 0), (1, 0, 0)])
def test_it_starts_only_beside_a_kernel_that_is_slow_to_come(
    cores, wait, starts, panel, monkeypatch
):
    started = []
    monkeypatch.setattr(compiling_ahead, "_start", started.append)
    monkeypatch.setattr(compiling_ahead, "cores", lambda: cores)
    monkeypatch.setattr(compiling_ahead, "_LOADING", wait)
    monkeypatch.setattr(LinearLikelihood, "kernel", lambda _: time.sleep(0.3))
    compiling_ahead.load_kernel(Objective(bk.GBM(), panel, "nuts"))
    assert len(started) == starts
