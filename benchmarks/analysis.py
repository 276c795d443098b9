"""A whole analysis of WTI with every call at its defaults: its time, growth and Monte Carlo error.

``python -m benchmarks.analysis [PART ...] [--models NAME ...] [--against COMMIT]`` runs each ready
model, and in turn with them `futures` at that commit of this checkout.
"""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import analysis_calls
from benchmarks.processes import RELEASE, Package, wti
from benchmarks.timing import row

CALLS, SEEDS = list(analysis_calls.CALLS), 8


class Runner(NamedTuple):
    """A ready model, and the package that runs it."""

    title: str
    model: str
    package: Package

    def run(self, dates: int, contracts: int, calls: list[str], seeds: int = 1) -> dict:
        """Return the record of a new process."""
        panel = wti(dates, contracts)
        return self.package.run(analysis_calls.__file__, panel, self.model, seeds, *calls)

    def compile(self) -> None:
        """Fill the caches. Refits need nothing that the sampler does not."""
        self.run(250, 12, [x for x in CALLS if x != "lfo"], seeds=0)


def times(runners: list[Runner]) -> None:
    """Print each call's time on 1,000 dates x 12 contracts, once compiled."""
    records = [runner.compile() or runner.run(1000, 12, CALLS) for runner in runners]
    for call in ["sample", *CALLS]:
        row(call, *(f"{x['seconds'][call]:.1f} s" for x in records))
    totals = [sum(x["seconds"].values()) for x in records]
    row("all", *(f"{total:.0f} s" for total in totals))
    row("times sooner than the last", *(f"{totals[-1] / total:.2f}" for total in totals))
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
    """Print the parts that are asked for, or all."""
    parts = {part.__name__: part for part in (times, growth, errors)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--models", nargs="+", metavar="NAME", default=["futures-betas"])
    parser.add_argument("--against", metavar="COMMIT", default=RELEASE)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}, not {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as name:
        today, commit = Package.today(Path(name)), arguments.against
        runners = [Runner(f"`{x}`", x, today) for x in arguments.models]
        runners.append(Runner(f"`futures` at {commit}", "futures", Package.at(commit, Path(name))))
        row("", *(x.title for x in runners))
        for part in filter(lambda x: x in (arguments.parts or parts), parts):
            parts[part](runners)


if __name__ == "__main__":
    main()
