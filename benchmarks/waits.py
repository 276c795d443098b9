"""Ordinary jobs at which a user could be kept waiting, beside their neighbours or a release."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import bayeskf as bk
from benchmarks import waits_calls, workloads
from benchmarks.processes import RELEASE, Package, wti
from benchmarks.timing import best_times, ms, row

SPACED = 1, 2, 3, 6, 9, 12, 18, 24


def spaced_ranks() -> None:
    """Print the time of a search for the mode on spaced ranks, over that on the first eight."""
    whole = wti(1000, max(SPACED))
    spaced = whole.sel(contracts=[whole.contracts[rank - 1] for rank in SPACED])
    row("the mode, from one start", "spaced ranks", "ranks 1 to 8", "ratio")
    for name in ("futures", "futures-betas", "market"):
        search = partial(bk.find_map, bk.read_model(name), starts=1, progressbar=False)
        panels = {"spaced": spaced, "first": whole.sel(contracts=len(SPACED))}
        slow, quick = best_times({k: partial(search, x) for k, x in panels.items()}, 1).values()
        row(f"`{name}`", ms(slow), ms(quick), f"{slow / quick:.1f}")


def beside_release(scratch: Path) -> None:
    """Print three jobs' times. The first finds the caches empty."""
    packages, real = (Package.today(scratch), Package.at(RELEASE, scratch)), workloads.real("wti")
    readme = real.sel(start="2023", contracts=8) if real else wti(540, 8)
    row("job", "today", RELEASE, "times sooner")
    for title, job, models, panel, key in [
        (
            "the README's posterior, from empty caches",
            "posterior",
            "futures-betas",
            readme,
            "whole",
        ),
        ("value and gradient of `futures`", "gradient", "futures", wti(1000, 12), "seconds"),
        ("a night's `extend` and `risk`", "night", "futures", wti(1020, 12), "seconds"),
    ]:
        pairs = zip(packages, (models, "futures"), strict=True)
        now, then = (x.run(waits_calls.__file__, panel, job, model) for x, model in pairs)
        row(title, ms(now[key]), ms(then[key]), f"{then[key] / now[key]:.2f}")
    errors = (", ".join(f"{error:.2%}" for error in x["errors"]) for x in (now, then))
    row("its errors at 95% and 99%", *errors, "")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bk.FitWarning)
    spaced_ranks()
    print()
    with tempfile.TemporaryDirectory() as name:
        beside_release(Path(name))
