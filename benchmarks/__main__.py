"""``python -m benchmarks [part ...]`` runs the named parts, or all of them."""

import subprocess
import sys

PARTS = [
    "analysis",
    "waits",
    "linked",
    "gradients",
    "kernels",
    "field",
    "covariates",
    "maximum",
    "options",
    "paths",
    "start_up",
    "whole_process",
    "large",
    "reading",
]

for part in sys.argv[1:] or PARTS:
    if part not in PARTS:
        sys.exit(f"Unknown part {part!r}. The parts are {', '.join(PARTS)}.")
    print(f"\n## {part}\n", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{part}"], check=True)
