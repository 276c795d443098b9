"""Whatever happens to the cache, the worst outcome is compiling again."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from bayeskf.core.graphs import likelihood
from bayeskf.curve.linear.likelihood import LinearLikelihood
from bayeskf.jit.compiler import Kernel
from bayeskf.jit.fingerprint import fingerprint

HELPERS = """
from bayeskf.jit.compiler import inlined

FACTOR = {factor}

@inlined
def scaled(x):
    return FACTOR * x
"""
PROGRAM = """
from bayeskf.jit import compiler
from helpers import scaled

def outer(x):
    return scaled(x) + 1

{meanwhile}
print(compiler.run(outer, {argument}, what="the example"))
"""


class Folder:
    def __init__(self, path):
        self.path, self.cache = path, path / "cache"
        self.environment = os.environ | {"NUMBA_CACHE_DIR": str(self.cache)}
        self.environment |= {
            "PYTHONPATH": str(Path(__file__).parents[2]),
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        self.write_helpers(2)

    def write_helpers(self, factor):
        (self.path / "helpers.py").write_text(HELPERS.format(factor=factor))

    def start(self, argument="10", meanwhile="", name="program.py"):
        (self.path / name).write_text(PROGRAM.format(argument=argument, meanwhile=meanwhile))
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(
            [sys.executable, name], cwd=self.path, env=self.environment, **pipes
        )

    def run(self, process=None, **options):
        """Return what the program printed, and whether it had to compile."""
        out, err = (process or self.start(**options)).communicate()
        assert "Traceback" not in err
        return out.strip(), "compiling the example" in err


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


@pytest.mark.slow
def test_an_update_under_a_running_program_leaves_no_stale_code(folder):
    update = f"open('helpers.py', 'w').write({HELPERS.format(factor=3)!r})"
    assert folder.run(meanwhile=update) == ("21", True)  # it had loaded the old helper
    assert folder.run() == ("31", True)
    assert folder.run() == ("31", False)


@pytest.mark.slow
def test_a_damaged_entry_is_compiled_again(folder):
    folder.run()
    (entry,) = folder.cache.rglob("*.code")
    whole = entry.read_bytes()
    middle = len(whole) // 2
    for damaged in (
        whole[:middle],
        whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :],
    ):
        entry.write_bytes(damaged)
        assert folder.run() == ("21", True)
    assert folder.run() == ("21", False)


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_only_costs_time(folder):
    # Permissions do not stop every user, but nobody can write below a file, or over a folder.
    folder.run()
    (entry,) = folder.cache.rglob("*.code")
    entry.unlink()
    entry.mkdir()
    assert folder.run() == ("21", True)
    assert [x for x in folder.cache.rglob("*") if x.is_file()] == []
    (blocked := folder.path / "__pycache__").touch()
    folder.environment |= dict.fromkeys(
        ["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(blocked / "x")
    )
    assert folder.run() == ("21", True)


@pytest.mark.slow
def test_processes_that_compile_at_once_keep_their_own_code(folder):
    programs = {"a.py": "10", "b.py": "10", "c.py": "0.25"}
    started = [folder.start(argument, name=name) for name, argument in programs.items()]
    assert [folder.run(process)[0] for process in started] == ["21", "21", "1.5"]
    assert [folder.run(argument=x) for x in ("10", "0.25")] == [("21", False), ("1.5", False)]


def test_pytensors_key_follows_the_kernels_code(monkeypatch):
    op = LinearLikelihood(factors=2)
    kernel, key = op.kernel(), likelihood._in_numba(op, None)[1]
    assert kernel.symbol != LinearLikelihood(factors=1).kernel().symbol
    monkeypatch.setattr(
        LinearLikelihood, "kernel", lambda _: Kernel(kernel.run, 0, kernel.symbol + "2")
    )
    assert likelihood._in_numba(op, None)[1] != key


@pytest.mark.parametrize(
    "values",
    [(np.arange(3.0), np.arange(1.0, 4)), (np.float32(1), np.float32(2)), ({"a": 1}, {"a": 2})],
    ids=["array", "NumPy number", "dict"],
)
def test_a_name_changes_with_any_constant(values):
    assert len({fingerprint(lambda x=x: x) for x in values}) == 2
