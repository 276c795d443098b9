import errno
import gzip
import os
import stat
import sys
from unittest import mock

import pytest

import bayeskf as bk
from bayeskf.cli import main
from bayeskf.writing import replacing

resource = pytest.importorskip("resource")


def write(path, text="new"):
    with replacing(path) as draft:
        draft.write_text(text)


def with_a_full_disk(call):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (512, limits[1]))
    try:
        # A lazy import would leave its bytecode cut short, for every later process.
        with mock.patch.object(sys, "dont_write_bytecode", True):
            return call()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_the_mode_and_a_link_are_kept(tmp_path):
    file, link, usual = tmp_path / ("x" * 250), tmp_path / "link", tmp_path / "usual"
    link.symlink_to(file.name)
    write(link, "old")
    usual.touch()
    assert file.stat().st_mode == usual.stat().st_mode
    file.chmod(0o640)
    write(link)
    assert (link.is_symlink(), file.read_text()) == (True, "new")
    assert stat.S_IMODE(file.stat().st_mode) == 0o640
    assert len(list(tmp_path.iterdir())) == 3


def test_pipes_and_open_descriptors_are_written_directly(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write(pipe)
        assert reader.read() == "new"
    with open(tmp_path / "log", "a+") as log:
        print("old", file=log, flush=True)
        (tmp_path / "link").symlink_to(f"/dev/fd/{log.fileno()}")
        write(tmp_path / "link")
        log.seek(0)
        assert log.read() == "old\nnew"


def test_a_failed_save_keeps_the_old_fit(best, tmp_path):
    (path := tmp_path / "fit.nc").write_text("old")
    with pytest.raises(OSError, match=r"Cannot write .*fit\.nc: File too large") as raised:
        with_a_full_disk(lambda: best.save(path))
    assert raised.value.errno == errno.EFBIG
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_a_failed_figure_keeps_the_old_one(tmp_path):
    from matplotlib.figure import Figure

    from bayeskf.cli.output import write_figure

    for path in (tmp_path / f"fan.{kind}" for kind in ("png", "svg", "pdf")):
        path.write_text("old")
        with pytest.raises(bk.DataError, match="Cannot write"):
            with_a_full_disk(lambda path=path: write_figure(Figure(), str(path)))
        assert path.read_text() == "old"


def test_a_failed_table_keeps_the_old_one(tmp_path, capsys):
    command = ["datasets", "-o", str(path := tmp_path / "out.csv.gz")]
    assert main(command) == 0
    assert with_a_full_disk(lambda: main(command)) == 2
    assert "Cannot write" in capsys.readouterr().err
    assert gzip.decompress(path.read_bytes()).count(b"\n") == len(bk.list_datasets()) + 1
