"""Slow work shows one bar, and quick work none."""

import io
import sys

import pytest

import bayeskf as bk
from bayeskf.core import progress
from bayeskf.core.graphs.batches import in_chunks


def test_only_the_outermost_bar_of_slow_work_is_shown(capsys, monkeypatch):
    def shown():
        in_chunks(600, 0, lambda *_: None)
        return "/600" in capsys.readouterr().err

    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert not shown()
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    assert shown()
    with progress.progress("silenced", "fit", shown=False):
        assert not shown()
    assert shown()


def written(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    with progress.progress("fits", "fit", 2, slow=True) as bar:
        bar.update(2)
    return bar.n


def test_a_bar_goes_to_a_notebook_but_not_to_a_log_or_a_missing_stream(monkeypatch):
    log, closed = io.StringIO(), io.StringIO()
    closed.close()
    assert [written(x, monkeypatch) for x in (log, closed, None)] == [0, 0, 0]
    assert not log.getvalue()
    notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    assert written(notebook, monkeypatch) == 2
    assert "2/2" in notebook.getvalue()


@pytest.mark.parametrize("method", [bk.mle, bk.find_map])
def test_a_search_s_bar_can_be_stopped(method, panel, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for shown in (False, True):
        method(bk.SchwartzSmith(), panel, starts=1, progressbar=shown)
        assert ("searching" in capsys.readouterr().err) == shown
