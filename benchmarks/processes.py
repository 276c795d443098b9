"""Run a script in a new process, on today's package or on a release's, each with its own caches."""

import io
import json
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from typing import NamedTuple

import bayeskf as bk
from benchmarks import workloads

ROOT, RELEASE = Path(__file__).parents[1], "70a600b"


class Package(NamedTuple):
    """The folder of a package, and one for its caches."""

    folder: Path
    caches: Path

    @classmethod
    def today(cls, scratch: Path) -> "Package":
        """Return this checkout's."""
        return cls(ROOT, scratch / "today")

    @classmethod
    def at(cls, commit: str, scratch: Path) -> "Package":
        """Return that of a commit of this checkout."""
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(scratch / commit, filter="data")
        return cls(scratch / commit, scratch / f"{commit}-caches")

    def run(self, script: str, panel: bk.Panel, *arguments: object) -> dict:
        """Return the JSON that a script of a panel's file prints last, and its "whole" seconds."""
        self.caches.mkdir(exist_ok=True)
        panel.to_long().to_csv(path := self.caches / "panel.csv", index=False)
        folders = {"PYTHONPATH": str(self.folder), "NUMBA_CACHE_DIR": str(self.caches)}
        folders["PYTENSOR_FLAGS"] = f"base_compiledir={self.caches}"
        command, start = (
            [sys.executable, "-P", script, path, *map(str, arguments)],
            time.perf_counter(),
        )
        done = subprocess.run(command, env=os.environ | folders, capture_output=True)
        if done.returncode:
            sys.exit(done.stderr.decode())
        return json.loads(done.stdout.splitlines()[-1]) | {"whole": time.perf_counter() - start}


def wti(dates: int, contracts: int) -> bk.Panel:
    """Return WTI's nearest contracts on some dates that end in 2017, or else simulated prices."""
    panel = workloads.real("wti")
    panel = panel.sel(end="2017-12-19") if panel else bk.example_panel(dates=dates, contracts=24)
    return panel.rows(-dates, None).sel(contracts=contracts)
