"""From starting Python to a first result, with cold and warm caches."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import workloads
from benchmarks.timing import row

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


def run(caches: Path, model: str) -> list[float]:
    """Return the seconds to a summary and those of what follows, the lowest ESS and top R-hat."""
    environment = {"NUMBA_CACHE_DIR": str(caches), "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
    command = [sys.executable, "-c", PROGRAM, model, str(time.time()), caches.parent / "oil.csv"]
    done = subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    """Print the table."""
    with tempfile.TemporaryDirectory() as name:
        workloads.small().panel.to_long().to_csv(Path(name, "oil.csv"), index=False)
        row("run", "to `summary()`", "afterwards", "lowest ESS", "highest R-hat")
        for title, caches, model in [
            ("cold caches", "a", FIRST),
            ("warm caches", "a", FIRST),
            ("a second model, on a compiled kernel", "a", SECOND),
            ("AR(1) errors, cold caches", "b", AUTOREGRESSIVE),
            ("AR(1) errors, warm caches", "b", AUTOREGRESSIVE),
        ]:
            fit, afterwards, ess, r_hat = run(Path(name, caches), model)
            row(title, f"{fit:.1f} s", f"{afterwards:.1f} s", f"{ess:,.0f}", f"{r_hat:.3f}")


if __name__ == "__main__":
    main()
