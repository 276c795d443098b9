"""A whole analysis of WTI with every call at its defaults: its time, growth and Monte Carlo error.

``python -m benchmarks.analysis [PART ...] [--against COMMIT]`` also runs `market` at that commit of
this checkout, in turn with today's code.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import bayeskf as bk
from benchmarks import analysis_calls, workloads
from benchmarks.timing import row

ROOT, CALLS = Path(__file__).parents[1], list(analysis_calls.CALLS)
SEEDS = 8


class Runner(NamedTuple):
    """A ready model, the folder of the package that runs it, and one for its caches."""

    title: str
    model: str
    package: Path
    caches: Path

    def run(self, dates: int, contracts: int, calls: list[str], seeds: int = 1) -> dict:
        """Return the record of a new process. WTI's dates end in 2017."""
        wti = workloads.real("wti")
        panel = wti.sel(end="2017-12-19") if wti else bk.example_panel(dates=dates, contracts=12)
        self.caches.mkdir(exist_ok=True)
        path = self.caches / "panel.csv"
        panel.rows(-dates, None).sel(contracts=contracts).to_long().to_csv(path, index=False)
        folders = {"PYTHONPATH": str(self.package), "NUMBA_CACHE_DIR": str(self.caches)}
        folders["PYTENSOR_FLAGS"] = f"base_compiledir={self.caches}"
        command = [sys.executable, "-P", analysis_calls.__file__, self.model, path, str(seeds)]
        start = time.perf_counter()
        done = subprocess.run([*command, *calls], env=os.environ | folders, capture_output=True)
        if done.returncode:
            sys.exit(done.stderr.decode())
        return json.loads(done.stdout.splitlines()[-1]) | {"whole": time.perf_counter() - start}

    def compile(self) -> None:
        """Fill the caches. Refits need nothing that the sampler does not."""
        self.run(250, 12, [x for x in CALLS if x != "lfo"], seeds=0)


def cold(runners: list[Runner]) -> None:
    """Print the time from starting Python, with empty caches, to the end of the first diagnosis."""
    row("cold caches", *(f"{x.run(1000, 12, ['diagnose'])['whole']:.0f} s" for x in runners))


def times(runners: list[Runner]) -> None:
    """Print each call's time on 1,000 dates x 12 contracts, once compiled."""
    records = [runner.compile() or runner.run(1000, 12, CALLS) for runner in runners]
    for call in ["sample", *CALLS]:
        row(call, *(f"{x['seconds'][call]:.1f} s" for x in records))
    row("all", *(f"{sum(x['seconds'].values()):.0f} s" for x in records))
    row("lowest ESS", *(f"{x['ess']:,.0f}" for x in records))
    row("peak memory", *(f"{x['peak']:.2f} GB" for x in records))


def growth(runners: list[Runner]) -> None:
    """Print the time of each call that has no refits on 2,500 dates, over that on 250."""
    calls = [x for x in CALLS if x not in ("lfo", "backtest")]
    pairs = [x.compile() or [x.run(n, 12, calls)["seconds"] for n in (250, 2500)] for x in runners]
    for call in ["sample", *calls]:
        row(f"{call}, ten times the dates", *(f"{b[call] / a[call]:.1f}x" for a, b in pairs))


def errors(runners: list[Runner]) -> None:
    """Print the sd over seeds of each call's headline number, on 250 dates x 6 contracts."""
    calls = CALLS[1:]
    records = [runner.run(250, 6, calls, SEEDS)["results"] for runner in runners]
    for call in calls:
        row(f"{call}, sd", *(f"{np.sum(x[call], axis=1).std(ddof=1):.2g}" for x in records))
    by_date = (np.var(x["lfo"], axis=0, ddof=1).mean() ** 0.5 for x in records)
    row("lfo, sd of one date's score", *(f"{x:.2g}" for x in by_date))


def main() -> None:
    """Print the parts that are asked for, or all. The caches are empty only for the first."""
    parts = {part.__name__: part for part in (cold, times, growth, errors)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--against", metavar="COMMIT")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}, not {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        runners = [Runner(f"`{x}`", x, ROOT, folder / x) for x in ("market", "futures")]
        if commit := arguments.against:
            archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder / "package", filter="data")
            runners.append(Runner(commit, "market", folder / "package", folder / "earlier"))
        row("", *(x.title for x in runners))
        for part in filter(lambda x: x in (arguments.parts or parts), parts):
            parts[part](runners)


if __name__ == "__main__":
    main()
