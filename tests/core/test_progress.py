"""Slow work shows one bar, and quick work none."""

from bayeskf.core import progress
from bayeskf.core.graphs.batches import in_chunks


def test_only_the_outermost_bar_of_slow_work_is_shown(capsys, monkeypatch):
    def shown():
        in_chunks(600, 0, lambda *_: None)
        return "/600" in capsys.readouterr().err

    assert not shown()
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    assert shown()
    with progress.progress("silenced", "fit", shown=False):
        assert not shown()
    assert shown()
