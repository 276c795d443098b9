"""From starting Python to a first result, beside the first release, with cold and warm caches.

It needs a git checkout, from which it takes that release.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks import workloads
from benchmarks.timing import row

ROOT, RELEASE, WARM_RUNS = Path(__file__).parents[1], "1a60caf", 2
# It uses public names alone, so that both releases can run it.
PROGRAM = """
import json, sys, time, warnings
began = float(sys.argv[2])
import bayeskf as bk
warnings.simplefilter("ignore", bk.FitWarning)
panel = bk.read_panel(sys.argv[3], dt=5 / 265)
post = bk.sample(eval(sys.argv[1]), panel, seed=1, progressbar=False)
table, fitted = post.summary(), time.time()
post.forecast(20, seed=1), post.states(seed=1), post.diagnose()
health = [table["ess_bulk"].min(), table["r_hat"].max()]
print(json.dumps([fitted - began, time.time() - fitted, *health]))
"""
FIRST = "bk.SchwartzSmith(errors=bk.Errors(per_contract=True))"
SECOND = 'bk.SchwartzSmith(long_term="mean_reverting", errors=bk.Errors(per_contract=True))'
AUTOREGRESSIVE = "bk.SchwartzSmith(errors=bk.Errors(ar=1))"


def run(package: Path, caches: Path, model: str) -> list[float]:
    """Return the seconds to a summary and those of what follows, the lowest ESS and top R-hat."""
    environment = {"NUMBA_CACHE_DIR": str(caches), "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
    command = [sys.executable, "-c", PROGRAM, model, str(time.time()), caches.parent / "oil.csv"]
    done = subprocess.run(
        command, cwd=package, env=os.environ | environment, check=True, capture_output=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    """Print the table. The two releases take turns, so that a busy machine slows them alike."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        workloads.small().panel.to_long().to_csv(folder / "oil.csv", index=False)
        archive = subprocess.check_output(["git", "archive", RELEASE, "bayeskf"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as release:
            release.extractall(folder / "release", filter="data")
        packages = {"release": folder / "release", "now": ROOT}
        row("run", "step", "release", "now", "ratio", "lowest ESS", "highest R-hat")
        for title, caches, model, repeats in [
            ("cold caches", "a", FIRST, 1),
            ("warm caches", "a", FIRST, WARM_RUNS),
            ("a second model, on a compiled kernel", "a", SECOND, 1),
            ("AR(1) errors, cold caches", "b", AUTOREGRESSIVE, 1),
            ("AR(1) errors, warm caches", "b", AUTOREGRESSIVE, WARM_RUNS),
        ]:
            rounds = [
                [run(path, folder / f"{key}-{caches}", model) for key, path in packages.items()]
                for _ in range(repeats)
            ]
            health = f"{rounds[0][1][2]:.0f}", f"{rounds[0][1][3]:.3f}"
            for k, step in enumerate(("to the summary", "forecast, states and diagnose")):
                before, now = (min(x[which][k] for x in rounds) for which in (0, 1))
                row(title, step, f"{before:.1f} s", f"{now:.1f} s", f"{before / now:.1f}x", *health)


if __name__ == "__main__":
    main()
